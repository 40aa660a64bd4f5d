"""A convex quadratic over a polyhedron. Start at `solver.py`."""
