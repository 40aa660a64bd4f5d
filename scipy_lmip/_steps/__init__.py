"""Minimising the damped model over C. The solver is chosen once, before the first iteration."""

from .._linalg.jacobian import Jacobian
from .._oracles.custom import HullOracle
from .._oracles.intersection import Intersection
from .._oracles.region import Region
from .._qp.polyhedral import is_small
from .base import Refiner, Steps
from .conditional import ConditionalRefiner
from .cuts import CutRefiner, outer_polyhedron
from .gradient import GradientRefiner
from .polyhedral import PolyhedralSteps
from .refined import RefinedSteps
from .splitting import SplittingRefiner


def choose_steps(region: Region, jacobian: Jacobian) -> Steps:
    """The step solver that suits the set and the Jacobian."""
    if region.is_free:
        return Steps()
    if not region.pieces:
        return PolyhedralSteps(region)
    refiners: list[Refiner] = [SplittingRefiner(region)]
    m, n = jacobian.matrix.shape
    if n <= CutRefiner.LARGEST and is_small(m, outer_polyhedron(region)):
        refiners = [CutRefiner(region, False), *refiners, CutRefiner(region, True)]
    elif not isinstance(region.oracle, Intersection):
        refiners.insert(0, GradientRefiner(region))
    if isinstance(region.oracle, HullOracle):  # its projections are dear, so cuts are the reserve
        reserve = [refiner for refiner in refiners[:1] if isinstance(refiner, CutRefiner)]
        refiners = [ConditionalRefiner(region.oracle), *reserve]
    return RefinedSteps(region, refiners)
