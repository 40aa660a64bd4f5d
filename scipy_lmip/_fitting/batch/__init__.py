"""`curve_fit_batch`: many fits of one model. Start at `fit.py`."""
