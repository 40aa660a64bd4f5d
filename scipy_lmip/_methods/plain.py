"""A plain Gauss-Newton loop for small fits, which hands its point on when a guard trips.

Most fits damp their first step at most, stay well inside the bounds, and gain what the model
promised. They need none of the default method's set-up, only tests that none is needed. The tests
run on plain floats, for at this size a NumPy call costs more than a loop.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import ddot
from scipy.linalg.lapack import dposv

from .._common import Array, inner, norm
from .._judge import Stop
from .._judge.regular import at_regular_point
from .._linalg.dense import eigenpairs
from .._linalg.model import GRAM_RCOND, damping_for
from .._problem.plain import Linearize, Slopes
from .._problem.problem import Point
from .approach import TO_BOUNDARY
from .convergence import Convergence
from .damping import FIRST_RADIUS, GOOD, POOR
from .reach import ACROSS, DWARFED, LEAP
from .scaling import FADED, evened
from .secant import LARGE_RESIDUAL

INDEPENDENT = 1e-8  # least share of a column's squared norm that the earlier columns do not explain
SLOW_RATE = 0.2  # of linear convergence; below it, further steps cost less than a secant term
LARGE = 1e6  # entries of a Jacobian that is freed before the next is made, and seldom made again


class PlainLoop:
    """After `follow`, the run ends at `stop`. Without one the default method goes on from `point`.

    It then has `slopes`, unless those are None, and asks the judge at once if `converged`.
    """

    def __init__(
        self,
        point: Point,
        functions: tuple[Callable[[Array], Array | None], Linearize],
        box: tuple[Array, Array] | None,
        convergence: Convergence,
    ) -> None:
        self.point, self.first_cost, self.convergence = point, point.cost, convergence
        self.value_at, self.slopes_at = functions
        self.limits = box and list(zip(box[0].tolist(), box[1].tolist()))
        self.slopes: Slopes | None = None
        self.stop: Stop | None = None
        self.passed_over: Point | None = None  # a trial that was not good enough
        self.damped: tuple[Array, Array, float] | None = None  # the norms, |x| and radius there
        self.converged = False
        self.nfev = self.njev = self.nit = 0

    def follow(
        self, budget: float, may_damp: bool, advance: Callable[[Point], Stop | None] | None = None
    ) -> None:
        """Take steps until they converge, one needs care, or the `budget` of calls is spent."""
        convergence = self.convergence
        while self.slopes and not self.stop:
            x, residual, cost = self.point
            gram, squares, steps = self.slopes.gram, self.slopes.squares, self.slopes.steps
            gradient = self.slopes.rows.dot(residual)
            triangle, back, failed = dposv(gram, gradient)  # the step, in units of -steps
            xs, pivots, moves = x.tolist(), triangle.diagonal().tolist(), []
            terms = length = 0.0
            far = False
            for value, share, step, square, pivot in zip(xs, back.tolist(), steps, squares, pivots):
                move, size = -share * step, value / step
                moves.append(move)
                terms += square * size * size
                length += square * share * share
                if move * move * len(xs) > value * value:
                    far = True
                    allowed = ACROSS if move * value < 0 else LEAP
                    failed = failed or abs(move) > allowed * max(abs(value), 1.0)
                if not pivot * pivot > INDEPENDENT * square:
                    return
            if failed or not (terms + length < math.inf and cost):
                return
            predicted, terms, length = 0.5 * ddot(gradient, back), terms**0.5, length**0.5
            if self.converged or convergence.promises_nothing(predicted, cost, length, terms):
                self.converged = True
                if not convergence.suspects_jacobian:
                    model = self.slopes, triangle, gradient, predicted, terms
                    self.stop = at_regular_point(convergence.tolerances, self.point, moves, model)
                return

            d, is_whole = np.array(moves), True
            if far or self.limits:
                shortened = self._shortened(d, gradient, terms, far)
                if not (is_whole := shortened is d):
                    if shortened is None or self.nit or not may_damp:
                        return
                    d, back = shortened, shortened / np.negative(steps)
                    predicted = ddot(back, gradient - 0.5 * gram.dot(back))
            if not self.nfev + 1 < budget:
                return
            ratio = self._try(x + d, predicted, POOR if is_whole else GOOD, far)
            if ratio is None:
                return
            self.stop = advance and advance(self.point)
            if abs(ratio - 1) > SLOW_RATE and predicted < LARGE_RESIDUAL * cost:
                return  # the residuals are large and curved, or the Jacobian is wrong
            self.converged = convergence.has_converged(predicted, cost, length, terms) and is_whole

    def _shortened(self, d: Array, gradient: Array, terms: float, far: bool) -> Array | None:
        """The step within the first radius and short of the bounds, or None if it needs care."""
        assert self.slopes is not None
        x, size = self.point.x, math.sqrt(2 * self.point.cost)
        if far:
            steps, radius = np.array(self.slopes.steps), FIRST_RADIUS * max(terms, size)
            norms = np.sqrt(self.slopes.squares) / steps
            scale = evened(norms, abs(x), size, d)
            if norm(scale * d) > radius:
                if self.nit or size > DWARFED * terms:  # the default method asks for proofs
                    return None
                units = scale * steps
                squares, vectors, failed = eigenpairs(self.slopes.gram / (units * units[:, None]))
                if failed or not squares[0] > GRAM_RCOND * squares[-1]:
                    return None
                self.damped = norms, abs(x), radius
                weights = (gradient / units).dot(vectors)
                mu = damping_for(weights, squares, radius)
                d = -vectors.dot(weights / (squares + mu)) / scale
        share = 1.0
        for value, move, (lower, upper) in zip(x.tolist(), d.tolist(), self.limits or ()):
            if not lower < value + move / TO_BOUNDARY < upper:
                if not lower < value + move < upper:
                    return None
                share = min(share, TO_BOUNDARY * ((upper if move > 0 else lower) - value) / move)
        return d if share == 1 else share * d

    def _try(self, x: Array, predicted: float, least: float, far: bool) -> float | None:
        """Move to x and return the gain ratio, if that is above `least` and no column has faded."""
        assert self.slopes is not None
        cost, squares, steps = self.point.cost, self.slopes.squares, self.slopes.steps
        self.nfev += 1
        if (residual := self.value_at(x)) is None:
            return None
        self.passed_over = trial = Point(x, residual, 0.5 * inner(residual, residual))
        ratio = (cost - trial.cost) / predicted
        if not ratio > least:
            self.passed_over = trial if trial.cost < cost else None
            return None
        if self.slopes.rows.size > LARGE:
            self.slopes = None
        self.njev += 1
        if (new := self.slopes_at(x, residual)) is None:
            if not far:  # no step this short reaches a plateau
                self._move_to(trial, None)
                self.njev -= 1
            return None if far else ratio
        if not sum(new.squares) < math.inf:
            return None
        if far:
            faded = FADED**2 * trial.cost / cost
            for square, step, old_square, old_step in zip(new.squares, new.steps, squares, steps):
                if not square * (old_step / step) ** 2 > faded * old_square:
                    return None
        self._move_to(trial, new)
        return ratio

    def _move_to(self, point: Point, slopes: Slopes | None) -> None:
        self.point, self.slopes, self.passed_over = point, slopes, None
        self.nit += 1
