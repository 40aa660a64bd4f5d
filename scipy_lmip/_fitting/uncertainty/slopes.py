"""The values and gradients of a user's quantities, at the solution of a fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from ..._common import EPS, FEW, Array, Matrix, scaled
from ..._memory import MemoryLimit
from ..._problem.call import Caller, Context, or_none
from ..._problem.layout import Layout
from ..._problem.polyhedron import Polyhedron
from ..joint import Joint
from .quantities import Derived
from .scatter import equalities_of, options_of

NUDGE = EPS ** (1 / 3)  # the relative move that shows whether a quantity feels some variables
GROUP = 16  # so few variables are differenced, and no longer halved


class Slopes(NamedTuple):
    """`values` have the shape of the quantities, and `gradients` a row for each."""

    values: Array
    gradients: Matrix


def slopes_at(result: OptimizeResult, of: Callable[..., Any] | None) -> Slopes:
    """By differences within the bounds. Among many variables, only of those that `of` feels.

    Without `of` the quantities are the flat x.
    """
    equalities = equalities_of(result, str)
    layout = equalities.layout(result["x"])
    x, lb, ub = layout.flatten(result["x"]).copy(), equalities.lb, equalities.ub
    if of is None:
        return Slopes(
            x, np.eye(x.size) if x.size <= FEW else sparse.eye_array(x.size, format="csr")
        )
    with MemoryLimit(options_of(result)), np.errstate(all="ignore"):
        if x.size <= FEW or not callable(of) or layout.has_symmetry:
            return _differenced(of, layout, x, (lb, ub))
        felt = _felt_by(lambda y: np.ravel(of(layout.view(y))), x, (lb, ub))

        def of_felt(part: Array) -> Any:
            y = x.copy()
            y[felt] = part
            return of(layout.view(y))

        values, slopes = _differenced(of_felt, Layout(felt.shape), x[felt], (lb[felt], ub[felt]))
    return Slopes(values, sparse.csr_array(slopes) @ sparse.eye_array(x.size, format="csr")[felt])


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
    with MemoryLimit(options_of(result)), np.errstate(all="ignore"):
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


def _felt_by(of: Callable[[Array], Array], x: Array, bounds: tuple[Array, Array]) -> Array:
    """A few variables that hold all those which `of` depends on, by halving groups of them."""
    moved = _nudged(x, bounds)
    values, groups, felt = np.array(of(x.copy())), [(0, x.size)], [np.zeros(1, dtype=int)]
    while groups:
        first, end = groups.pop()
        y = x.copy()
        y[first:end] = moved[first:end]
        if np.array_equal(or_none(of, y), values):
            continue
        if end - first <= GROUP:
            felt.append(np.arange(first, end))
        else:
            groups += [(first, (first + end) // 2), ((first + end) // 2, end)]
    return np.unique(np.concatenate(felt))
