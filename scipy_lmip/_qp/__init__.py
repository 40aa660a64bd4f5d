"""Convex quadratic subproblems: the damped model, or a distance, minimised over a set."""
