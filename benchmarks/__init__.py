"""Benchmarks: `python -m benchmarks <suite>` prints a Markdown table."""
