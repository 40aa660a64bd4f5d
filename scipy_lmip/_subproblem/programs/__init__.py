"""A convex quadratic over bounds, rows and cones. Start at `solver.py`."""
