"""Findings as users get them: the Result, its JSON and its tables."""
