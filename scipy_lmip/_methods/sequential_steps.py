"""One step of constrained Gauss-Newton: its units, its direction and its line search."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._common import EPS, Array, Matrix, Product, inner, norm, positive, squared, summed
from .._engine import Secant, vector
from .._linalg.jacobian import Jacobian
from .._linalg.model import Model
from .._subproblem.linearized import LinearizedSteps, Move, Rows
from .constraints import Constraints, Penalized
from .problem import Linearization, Point, Run

# --- Common units for the variables, the residuals and the linearised constraints.

SHARED = 5  # a variable in this many times the usual number of rows is a parameter of them all
FIRST_PASSES = 5  # later points start from the last units, and take one


def count_rows(rows: Matrix) -> tuple[Array, Array]:
    """The number of rows that each variable is in, and whether that makes it a shared parameter."""
    if sparse.issparse(rows):
        counts = np.bincount(rows.indices, minlength=rows.shape[1])
    else:
        counts = np.count_nonzero(rows, axis=0)
    return counts, counts >= SHARED * max(counts.mean(), 1)


class Balance:
    """`weights` make each row as long as a column of J, and `scale` is D for both together.

    A variable whose column of J is zero, as an unobserved state, has its units from the rows.
    `is_shared` marks the variables that are in many rows, as the parameters of an ODE are.
    """

    def __init__(self, run: Run) -> None:
        given = run.settings.x_scale
        self.region = run.region
        self._given = 1 / given if isinstance(given, np.ndarray) else None
        self._column_norms: Array = np.zeros(run.region.layout.size)
        self._size = self._column_norms
        self._units: Array | None = None

    def update(self, x: Array, jacobian: Jacobian, rows: Matrix) -> None:
        """Equilibrate the rows and the columns in turn, for the Jacobians at x."""
        norms = self._column_norms = np.maximum(self._column_norms, jacobian.norms)
        squares, is_nonzero = squared(rows), norms > 0
        columns = squares.T
        typical = np.exp(np.log(norms[is_nonzero]).mean()) if norms.any() else 1.0
        units = np.full(norms.size, typical) if self._units is None else self._units
        for _ in range(FIRST_PASSES if self._units is None and not is_nonzero.all() else 1):
            lengths = positive(squares @ np.where(is_nonzero, norms, units) ** -2.0)
            from_rows = np.sqrt(columns @ (1 / lengths))
            units = np.where(from_rows > 0, from_rows, units)
        if self._units is not None:  # a column may vanish, but its variable keeps its units
            units = np.maximum(units, self._units)
        self._units, self.weights = units, lengths**-0.5
        scale = np.where(is_nonzero, np.hypot(norms, from_rows), units)
        if self._given is not None:
            scale = self._given * (scale / self._given).max()
        elif self.region.layout.is_matrix:  # the entries of a matrix share their units
            scale = np.full(scale.size, scale.max())
        self.scale: Array = self.region.layout.even_out(scale)
        self.relative_scale = self._restrain_shared(self.scale, x, rows)

    def _restrain_shared(self, scale: Array, x: Array, rows: Matrix) -> Array:
        """D, raised until a parameter's relative change is as long as that of all variables.

        On a fine mesh it hardly shows in each row, but its effect adds up along the chain.
        """
        counts, self.is_shared = count_rows(rows)
        self._size = np.maximum(self._size, abs(x))
        raised = np.clip(norm(scale * x) / self._size, scale, counts * scale)
        return np.where(self.is_shared & (self._size > 0), raised, scale)


# --- The term S of the Lagrangian's Hessian that Gauss-Newton leaves out, where it matters.
# Each step shows S along itself: it is what the linear functions missed, weighted by the residuals
# and the multipliers. Products with the constraints' part cost no call of `fun`. The residuals'
# part is the secant estimate.

MISPREDICTED = 0.1  # fraction of the Gauss-Newton curvature from which S matters
CHEAP_SIZE = 40  # up to so many unknowns it is always used
FADING = 0.1  # a step may miss the direction in which S is large, so that is forgotten slowly


class Curvature:
    """Estimates S, and decides when it matters.

    `stiffness` is the damping that stands for a positive S, where S itself cannot be used.
    """

    def __init__(self, constraints: Constraints, n: int) -> None:
        self.constraints, self.stiffness = constraints, 0.0
        self.secant = Secant(None)
        self._is_cheap = self._rows_matter = n <= CHEAP_SIZE

    def observe(self, model: Model, d: Array, error: Array, multipliers: Array) -> None:
        """Learn from the error of the linearised constraints over an accepted step."""
        plain = norm(model.jacobian.dot(d)) ** 2
        bend = 2 * inner(multipliers, error)
        matters = abs(bend) > MISPREDICTED * plain
        self._rows_matter = matters or self._is_cheap
        square = model.length(d) ** 2
        seen = bend / square if matters and square else 0.0
        self.stiffness = max(seen, FADING * self.stiffness)

    def product(self, x: Array, multipliers: Array) -> Product | None:
        """The product with S, or None if it has not been seen to matter."""
        products: list[Product] = [self._by_secant] if self.secant.is_useful() else []
        if (self._rows_matter or products) and multipliers.any():
            products.append(self.constraints.hessian(x, multipliers))
        return summed(products) if products else None

    def _by_secant(self, v: Array) -> Array:
        return self.secant.dot(vector(v)).array()


# --- The steps of constrained Gauss-Newton, and the damping that they need.

POOR = 0.25  # a step of which a smaller fraction was taken needs more damping
ELASTIC = 3.0  # the weight of a constraint that cannot be met, beside that of a column of J
RELAXATION = 0.2  # factor on the damping after a whole step
SLIGHT_DAMPING = 1e-2  # less than this may not shorten a step, beside columns of unit length
HARMLESS = 0.1  # damping with less than this fraction of a whole step's curvature is dropped


class Moves:
    """Computes the steps from one point after another."""

    def __init__(self, steps: LinearizedSteps, curvature: Curvature) -> None:
        self.steps, self.curvature, self.mu = steps, curvature, 0.0

    def leave_from(self, model: Model, rows: Rows) -> None:
        self.model = model
        self.steps.set_up(model, rows)

    def plain(self) -> Move | None:
        """The Gauss-Newton step, or an elastic one if the linearised constraints conflict."""
        mu = self.mu + self.curvature.stiffness
        return self.steps.solve(mu) or self.steps.solve(mu, ELASTIC)

    def bent(self, move: Move, multipliers: Array) -> Move:
        """The last plain step with the second-order term, where that matters."""
        product = self.curvature.product(self.model.x, multipliers)
        return self.steps.with_curvature(move, self.mu, product) if product else move

    def promise(self, move: Move) -> float:
        """The curvature along a step. Once the constraints hold, it is twice the decrease."""
        square = self.model.length(move.d) ** 2
        second_order = abs(move.bend) or self.curvature.stiffness * square
        return norm(self.model.jacobian.dot(move.d)) ** 2 + self.mu * square + second_order

    def dampings(self, move: Move, fraction: float) -> list[float]:
        """The values of mu to try, so that this fraction of a step is left."""
        mu = self._damping_for(move, fraction)
        # A step along which J is singular shows no curvature to go by.
        return [mu, mu**0.25] if mu < SLIGHT_DAMPING else [mu]

    def adapt(self, move: Move, fraction: float, allowed: float) -> None:
        """After the line search took this fraction of a step, of which so much was `allowed`."""
        if fraction < min(allowed, POOR):
            self.mu = self._damping_for(move, fraction / POOR)
        elif fraction == 1:
            is_harmless = self.mu * self.model.length(move.d) ** 2 < HARMLESS * self.promise(move)
            self.mu *= 0.0 if is_harmless else RELAXATION

    def _damping_for(self, move: Move, fraction: float) -> float:
        curvature = self.promise(move) / (self.model.length(move.d) ** 2 or 1.0)
        return self.mu + (1 / fraction - 1) * curvature if fraction else math.inf


# --- The line search under nonlinear constraints, on an exact penalty function (Han 1977).

ARMIJO = 1e-4  # fraction of the promised decrease that a step must achieve
MEMORY = 2  # a trial is compared with the worst of so many points
SOFT = 0.3  # weight of a violation's square, which counts where the multipliers vanish
LONG = 0.1  # relative length from which a step must also pass the monotonicity test
SHRINK = (0.2, 0.5)  # range of the factor on a rejected fraction of the step


class Base(NamedTuple):
    """The point that steps leave from, with the residuals and constraints linearised there."""

    point: Point
    linear: Linearization
    model: Model
    values: Array
    matrix: Matrix
    weights: Array  # make each row of `matrix` as long as a column of J
    relative_scale: Array  # in which a shared parameter counts by its relative change


class Sample(NamedTuple):
    """A trial at some fraction of a step."""

    point: Point
    values: Array
    fraction: float

    def row_error(self, base: Base) -> Array:
        """What the linearised constraints miss here."""
        return self.values - base.values - base.matrix @ (self.point.x - base.point.x)

    def residual_error(self, base: Base) -> Array:
        change = self.point.residual - base.point.residual
        weights = base.linear.weights
        image = base.model.jacobian.dot(self.point.x - base.point.x)
        return (change if weights is None else weights * change) - image


class LineSearch:
    """The merit is the cost, plus each violation at its price, plus a soft square of them."""

    def __init__(self, run: Run, constraints: Constraints, steps: LinearizedSteps) -> None:
        self.run, self.constraints, self.steps = run, constraints, steps
        zero = self._prices = np.zeros(constraints.count)
        self._recent: deque[tuple[float, Array]] = deque(maxlen=MEMORY)
        # It evaluates both functions, and steps back from a bound on which either is undefined.
        self._both = Penalized(run.problem, constraints, zero, zero)

    def leave_from(self, base: Base) -> None:
        self.base, self._violations = base, abs(self.constraints.gaps(base.values))
        self._recent.append((base.point.cost, self._violations))

    @property
    def infeasibility(self) -> float:
        """At the base, in the units of the residuals."""
        return norm(self.base.weights * self._violations)

    def slope(self, move: Move) -> float:
        """How fast the merit falls at the start of a step, at least."""
        closed = self._violations if move.left is None else self._violations - move.left
        prices = self._prices_for(move) + (SOFT * self.base.weights) ** 2 * self._violations
        return inner(prices, closed) - inner(self.base.model.gradient, move.d)

    def _prices_for(self, move: Move) -> Array:
        """Powell's rule (1978): never below a multiplier, and falling towards it."""
        size = abs(move.multipliers)
        return np.maximum(size, (self._prices + size) / 2)

    def _merit(self, cost: float, violations: Array) -> float:
        soft = SOFT * norm(self.base.weights * violations)
        return cost + inner(self._prices, violations) + 0.5 * soft**2

    def backtrack(
        self, move: Move, fraction: float, least: float, may_correct: bool
    ) -> tuple[Sample | None, float]:
        """An acceptable point on x + t d + t² c, where c corrects the first trial's errors.

        If no t from `fraction` down to `least` gives one, None and the t that would come next.
        """
        slope = self.slope(move)
        self._prices = self._prices_for(move)
        model = self.base.model
        merits = [self._merit(*past) for past in self._recent]
        correction = None
        size = abs(merits[-1]) + norm(model.residual) * model.residual_scale
        ceiling = max(merits) + 10 * EPS * (size + inner(self._prices, self.constraints.sizes))
        while fraction >= least and not self.run.problem.exhausted:
            sample = self._sample(move, fraction, correction)
            merit = self._merit(sample.point.cost, abs(self.constraints.gaps(sample.values)))
            if merit <= ceiling - ARMIJO * fraction * slope and self._contracts(move, sample):
                return sample, fraction
            if may_correct and merit < math.inf:
                may_correct, correction = False, self._correct(move, sample)
                if correction is not None:
                    continue
            # The minimiser of the parabola through the merit, its slope and the trial's merit
            factor = 0.5 * fraction * slope / (merit - merits[-1] + fraction * slope or 1.0)
            fraction *= min(factor, SHRINK[1]) if factor > SHRINK[0] else SHRINK[0]
        return None, fraction

    def _sample(self, move: Move, fraction: float, correction: Array | None) -> Sample:
        x, region, end = self.base.point.x, self.run.region, move.x
        if correction is not None:
            end = region.between(end, region.outer.clip(end + correction), fraction)
        point = self._both.problem.evaluate(region.between(x, end, fraction), x)
        if point.cost == math.inf:
            return Sample(point, self.base.values, fraction)
        return Sample(self._both.own_point(point), self.constraints.values(point.x), fraction)

    def _contracts(self, move: Move, sample: Sample) -> bool:
        """Bock's natural monotonicity test: is what is left of the way shorter than the step?

        On a fine mesh the merit can fall by smoothing noise, while a parameter goes astray.
        """
        base, fraction, scale = self.base, sample.fraction, self.base.relative_scale
        length = norm(scale * move.d)
        if fraction * length < LONG * norm(scale * base.point.x):
            return True
        rest = self.steps.correction(move, sample.residual_error(base), sample.row_error(base))
        return rest is None or norm(scale * ((1 - fraction) * move.d + rest)) <= length

    def _correct(self, move: Move, sample: Sample) -> Array | None:
        """The second-order correction, unless it is longer than the step."""
        errors = sample.residual_error(self.base), sample.row_error(self.base)
        correction = self.steps.correction(move, *(error / sample.fraction**2 for error in errors))
        if correction is None or not correction.any():
            return None
        length = self.base.model.length
        return correction if sample.fraction * length(correction) <= length(move.d) else None
