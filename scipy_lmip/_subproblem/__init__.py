"""The feasible set C, and a convex quadratic over it: the damped model, or a distance."""
