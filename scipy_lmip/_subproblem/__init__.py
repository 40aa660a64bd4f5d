"""A convex quadratic over C: the damped model, or a distance."""
