"""Large plants: the same statistics without a dense square matrix. Imported late, since it needs SciPy."""
