"""A convex quadratic over any intersection of sets and rows, by a semismooth Newton method.

It is the proximal point method, with each of its subproblems solved through the dual (Qi and Sun
2006; Li, Sun and Toh 2018). The dual's gradient takes one projection onto each set, and its Hessian
takes their derivatives.
"""

from .lifted import Lifted
from .quadratic import Quadratic
from .solver import Goal, Minimum, NewtonSolver

__all__ = ["Goal", "Lifted", "Minimum", "NewtonSolver", "Quadratic"]
