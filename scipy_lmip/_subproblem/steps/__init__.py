"""Minimising the damped model over C. The solver is chosen once, before the first iteration."""

from ..._linalg.jacobian import Jacobian
from ..._region.custom import HullOracle
from ..._region.intersection import Intersection
from ..._region.region import Region
from ..programs.solver import is_small
from .base import Refiner, Steps
from .conditional import ConditionalRefiner
from .cuts import CutRefiner
from .gradient import GradientRefiner
from .newton import NewtonRefiner
from .polyhedral import PolyhedralSteps
from .refined import FromProjectedStep, RefinedSteps


def choose_steps(region: Region, jacobian: Jacobian) -> Steps:
    """The step solver that suits the set and the Jacobian."""
    if region.is_free:
        return Steps()
    if region.is_written:
        return PolyhedralSteps(region)
    return RefinedSteps(region, _refiners(region, is_small(jacobian.matrix.shape[0], region.outer)))


def _refiners(region: Region, small: bool) -> list[Refiner]:
    """Newton's method, unless a set's projections are far cheaper than their derivatives.

    On a small problem cuts are the reserve. They go first where it is badly scaled.
    """
    oracle = region.oracle
    sets = [piece.oracle for piece in region.pieces]
    if isinstance(oracle, HullOracle):
        return [ConditionalRefiner(oracle), *([CutRefiner(region, "last")] if small else [])]
    overlap = isinstance(oracle, Intersection)
    newton = NewtonRefiner(region)
    if not (overlap or all(each.is_exact for each in sets)):  # these let a projection stop early
        gradient = GradientRefiner(region)
        chain: list[Refiner] = [CutRefiner(region, "first"), gradient, CutRefiner(region, "last")]
        return [FromProjectedStep(region, each) for each in (chain if small else [gradient])]
    if small:
        return [CutRefiner(region, "if uneven"), newton, CutRefiner(region, "last")]
    trial = max(each.gradient_steps for each in sets)
    if overlap or not trial or region.has_needed_newton:
        return [newton]
    return [FromProjectedStep(region, GradientRefiner(region, trial)), newton]
