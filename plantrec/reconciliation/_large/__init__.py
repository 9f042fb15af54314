"""Periods of a large plant, solved and judged with sparse matrices. Imported late, since it needs SciPy."""
