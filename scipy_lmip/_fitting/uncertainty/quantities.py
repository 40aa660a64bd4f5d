"""The quantities whose errors are wanted, with their gradients: x, or a function of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from ..._api.function import UserFunction
from ..._api.jacobian import Call
from ..._calls import Caller, or_none
from ..._common import EPS, FEW, Array, Matrix, all_finite, scaled, show, to_dense
from ..._linalg.layout import Layout
from ..._methods.problem import Context
from ..._subproblem.polyhedron import Polyhedron
from .joint import Joint
from .scatter import equalities_of, working_on

# --- The quantities whose intervals are wanted: the entries of x, or the values of a function.

ROUNDING = 1e-9  # fraction of a value's terms up to which it counts as real, or as linear


class Entries:
    """The solver's own variables. `lower` and `upper` are their bounds."""

    def __init__(self, context: Context, lower: Array, upper: Array) -> None:
        self.layout, self.lower, self.upper = context.layout, lower, upper

    def values(self, x: Array) -> Array:
        return x

    def gradient(self, x: Array, k: int) -> Matrix:
        row = np.zeros(x.size)
        row[k] = 1.0
        return self.layout.symmetrize(row)

    def gradients(self, x: Array) -> Matrix:
        return np.eye(x.size)

    def shaped(self, values: Array) -> Any:
        return self.layout.view(values)


class Derived:
    """The values of a user's function. One that is linear is differenced only once.

    `probe` is a feasible point in general position, at which that is tested. `slopes` are at x.
    """

    def __init__(
        self,
        of: Callable[..., Any],
        context: Context,
        x: Array,
        probe: Array | None = None,
        sparsity: Matrix | None = None,
    ) -> None:
        if not callable(of):
            raise TypeError(f"`of` must be a function of x or None, got {show(of)}.")
        self._of = of
        self._shape = np.shape(of(context.layout.view(x.copy())))
        self._function = UserFunction(Call(self._flat, context.layout), context, ("of", "of"), True)
        self._function.set_jacobian("3-point", sparsity)
        self._last = x, self._function.value(x)
        if not all_finite(self._last[1]):
            raise ValueError(f"`of` must be finite at `result.x`, got {show(self._last[1])}.")
        self.upper = np.full(self._last[1].size, np.inf)
        self.lower = -self.upper
        self.slopes = self._function.jacobian(*self._last)
        self._first = *self._last, self.slopes
        fits = None if probe is None else or_none(self._fits_line, probe)
        self._is_linear = np.zeros(self.upper.size, dtype=bool) if fits is None else fits

    def _flat(self, x: Array) -> Array:
        value = np.asanyarray(self._of(x))
        if value.dtype.kind == "c":
            if abs(value.imag).max(initial=0.0) > ROUNDING * max(abs(value).max(), abs(x).max()):
                raise ValueError(f"`of` must return real values, got {show(value)}.")
            value = value.real
        return value.ravel()

    def values(self, x: Array) -> Array:
        if x is not self._last[0]:
            self._last = x, self._function.value(x)
        return self._last[1]

    def _fits_line(self, x: Array) -> Array:
        origin, values, slopes = self._first
        missed = self.values(x) - values - slopes @ (x - origin)
        return abs(missed) <= ROUNDING * (abs(slopes) @ (abs(x) + abs(origin)))

    def gradient(self, x: Array, k: int) -> Matrix:
        slopes = self._first[2]
        if x is not self._first[0] and not (self._is_linear[k] and self._fits_line(x)[k]):
            slopes = self._function.jacobian(x, self.values(x))
        return to_dense(slopes[[k]])[0]

    def gradients(self, x: Array) -> Matrix:
        return self._function.jacobian(x, self.values(x))

    def shaped(self, values: Array) -> Any:
        return values.reshape(self._shape)[()]


# --- The values and gradients of a user's quantities, at the solution of a fit.

NUDGE = EPS ** (1 / 3)  # the relative move that shows whether a quantity depends on some variables
GROUP = 16  # so few variables are differenced, and no longer halved


class Slopes(NamedTuple):
    """`values` have the shape of the quantities, and `gradients` a row for each."""

    values: Array
    gradients: Matrix


def slopes_at(result: OptimizeResult, of: Callable[..., Any] | None) -> Slopes:
    """By differences within the bounds. Among many variables, only of those that `of` needs.

    Without `of` the quantities are the flat x.
    """
    equalities = equalities_of(result, str)
    layout = equalities.layout(result["x"])
    x, lb, ub = layout.flatten(result["x"]).copy(), equalities.lb, equalities.ub
    if of is None:
        return Slopes(
            x, np.eye(x.size) if x.size <= FEW else sparse.eye_array(x.size, format="csr")
        )
    with working_on(result):
        if x.size <= FEW or not callable(of) or layout.has_symmetry:
            return _differenced(of, layout, x, (lb, ub))
        needed = _needed_by(lambda y: np.ravel(of(layout.view(y))), x, (lb, ub))

        def of_needed(part: Array) -> Any:
            y = x.copy()
            y[needed] = part
            return of(layout.view(y))

        values, slopes = _differenced(
            of_needed, Layout(needed.shape), x[needed], (lb[needed], ub[needed])
        )
    return Slopes(values, sparse.csr_array(slopes) @ sparse.eye_array(x.size, format="csr")[needed])


def _differenced(
    of: Any, layout: Layout, x: Array, bounds: tuple[Array, Array], sparsity: Matrix | None = None
) -> Slopes:
    box = Polyhedron.box(*bounds) if np.isfinite(bounds).any() else None
    derived = Derived(of, Context(layout, Caller(), box), x, sparsity=sparsity)
    return Slopes(derived.shaped(derived.values(x)), derived.slopes)


def slopes_of_joint(joint: Joint, of: Callable[..., Any] | None) -> Slopes:
    """For a function of a batch's x. A curve that was left out has the value NaN, and no slope."""
    result, places = joint
    if of is None:
        chosen = sparse.eye_array(result.x.size, format="csr")[places.ravel()]
        return Slopes(joint.spread(result.x), scaled(chosen, 1.0 * (places.ravel() >= 0)))
    owners = owners_of(joint, of)
    if owners is None:
        return slopes_at(result, joint.wrap(of))
    values, equalities = np.array(of(joint.spread(result.x))), equalities_of(result, str)
    known = np.flatnonzero(owners >= 0)
    columns = joint.curves.places[owners[known]]
    starts, shape = np.arange(0, columns.size + 1, columns.shape[1]), (known.size, result.x.size)
    pattern = sparse.csr_array((np.ones(columns.size), columns.ravel(), starts), shape)
    with working_on(result):
        slopes = _differenced(
            lambda x: np.ravel(of(joint.spread(x)))[known],
            Layout(result.x.shape),
            result.x.copy(),
            (equalities.lb, equalities.ub),
            pattern,
        ).gradients
    return Slopes(values, sparse.eye_array(owners.size, format="csr")[known].T @ slopes)


def owners_of(joint: Joint, of: Any) -> Array | None:
    """For each value of `of`, the one curve whose own parameters it needs, or -1 if it is NaN.

    None if a value needs several curves. Each bit of the curve's number takes two calls.
    """
    if not callable(of):
        return None
    (places, _, shared), x = joint.curves, joint.result.x
    equalities, own = equalities_of(joint.result, str), np.delete(places, shared, axis=1)
    moved = _nudged(x, (equalities.lb, equalities.ub))

    def values_with(chosen: Array) -> Array:
        y = x.copy()
        y[own[chosen]] = moved[own[chosen]]
        return np.array(of(joint.spread(y))).ravel()

    numbers = np.arange(len(places))
    values = values_with(numbers[:0])
    is_missing, owners = np.isnan(values) & (joint.places < 0).any(), np.zeros(values.size, int)
    for bit in 2 ** np.arange(len(places).bit_length()):
        with_it, without = (
            (values_with(some) != values) & ~is_missing
            for some in (numbers & bit > 0, numbers & bit == 0)
        )
        if (with_it & without).any():
            return None
        owners += bit * with_it
    return None if is_missing.all() else np.where(is_missing, -1, owners)


def _nudged(x: Array, bounds: tuple[Array, Array]) -> Array:
    moves = np.random.default_rng(0).uniform(0.5, 1, x.size) * NUDGE * np.where(x, abs(x), 1.0)
    return np.clip(x + np.where(bounds[1] - x >= x - bounds[0], moves, -moves), *bounds)


def _needed_by(of: Callable[[Array], Array], x: Array, bounds: tuple[Array, Array]) -> Array:
    """A few variables that hold all those which `of` depends on, by halving groups of them."""
    moved = _nudged(x, bounds)
    values, groups, needed = np.array(of(x.copy())), [(0, x.size)], [np.zeros(1, dtype=int)]
    while groups:
        first, end = groups.pop()
        y = x.copy()
        y[first:end] = moved[first:end]
        if np.array_equal(or_none(of, y), values):
            continue
        if end - first <= GROUP:
            needed.append(np.arange(first, end))
        else:
            groups += [(first, (first + end) // 2), ((first + end) // 2, end)]
    return np.unique(np.concatenate(needed))
