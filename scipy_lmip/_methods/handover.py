"""Between a plain loop, which knows nothing of a run, and the run that it is part of."""

from functools import partial
from typing import Any

import numpy as np

from .._common import Array, Matrix
from .._judge import Stop
from .._problem.call import or_none
from .._problem.plain import Slopes, slopes_of
from .._problem.problem import Linearization, Point
from .convergence import Convergence
from .parts import FEW
from .plain import PlainLoop
from .run import Run


def is_small_fit(run: Run, matrix: Matrix) -> bool:
    """Whether this is plain least squares in a few unknowns, with a dense Jacobian and no rows."""
    region, settings, tolerances = run.region, run.settings, run.settings.tolerances
    return (
        type(matrix) is np.ndarray
        and matrix.shape[1] <= min(FEW, matrix.shape[0])
        and run.problem.algebra.tr_solver != "lsmr"
        and not (run.problem.loss or region.nonlinear or region.layout.is_matrix)
        and (region.is_free or region.box is not None)
        and not isinstance(settings.x_scale, np.ndarray)
        and tolerances.gtol <= tolerances.ftol
    )


def loop_at(run: Run, point: Point, matrix: Array, convergence: Convergence) -> PlainLoop:
    """A loop on the run's own functions, at a point with this Jacobian."""
    function, box = run.problem.function, run.region.box

    def trusted(matrix: Matrix) -> Slopes | None:
        return slopes_of(matrix, function.error) if function.stairs is None else None

    functions: Any = function.value, lambda x, f: trusted(function.jacobian(x, f))
    if function.context.caller.is_exploring:
        functions = [partial(or_none, each) for each in functions]
    loop = PlainLoop(point, functions, (box.lb, box.ub) if box else None, convergence)
    loop.slopes = trusted(matrix)
    return loop


def follow(run: Run, loop: PlainLoop, may_damp: bool) -> None:
    """Run a loop, whose iterations and evaluations count as the run's."""
    problem = run.problem

    def advance(point: Point) -> Stop | None:
        return run.progress.advance(point, problem.nfev + loop.nfev) or run.stop_at(point)

    loop.follow(problem.max_nfev - problem.nfev, may_damp, advance)
    count(run, loop)


def count(run: Run, loop: PlainLoop) -> None:
    """Add the evaluations of a loop that has run, and note its last trial."""
    run.problem.nfev += loop.nfev
    run.problem.njev += loop.njev
    if loop.passed_over:
        run.pass_over(loop.passed_over)


def linearization(run: Run, loop: PlainLoop) -> Linearization | None:
    """At the end of a loop."""
    if loop.slopes is None:
        return run.problem.linearize(loop.point)
    return run.problem.weigh(loop.point, loop.slopes.matrix())
