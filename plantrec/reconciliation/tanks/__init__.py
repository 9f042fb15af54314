"""Periods that tanks tie together: one period's closing stock opens the next."""
