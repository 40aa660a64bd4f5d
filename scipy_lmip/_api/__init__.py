"""The public functions that stand in for SciPy's, and their results."""
