"""Convex sets for `constraints=`, and the protocols that a set of your own can follow."""

from ._block import Block
from ._matrix import NuclearNormBall, PSDCone, Spectrahedron
from ._protocols import InexactProjector, LinearMinimizer, Projector
from ._vector import Ball, L1Ball, SecondOrderCone, Simplex

__all__ = [
    "Ball",
    "Block",
    "InexactProjector",
    "L1Ball",
    "LinearMinimizer",
    "NuclearNormBall",
    "PSDCone",
    "Projector",
    "SecondOrderCone",
    "Simplex",
    "Spectrahedron",
]
