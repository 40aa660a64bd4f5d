"""The suites. Each is a function that yields tables."""
