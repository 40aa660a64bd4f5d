"""The values and gradients of a user's quantities, at the solution of a fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from ..._api.memo import recall
from ..._common import EPS, FEW, Array, Matrix
from ..._problem.call import Caller, Context, or_none
from ..._problem.layout import Layout
from ..._problem.polyhedron import Polyhedron
from .quantities import Derived

NUDGE = EPS ** (1 / 3)  # the relative move that shows whether a quantity feels some variables
GROUP = 16  # so few variables are differenced, and no longer halved


class Slopes(NamedTuple):
    """`values` have the shape of the quantities, and `gradients` a row for each."""

    values: Array
    gradients: Matrix


def slopes_at(result: OptimizeResult, of: Callable[..., Any] | None) -> Slopes:
    """By differences within the bounds. Among many variables, only of those that `of` feels."""
    x, memo = np.ravel(result["x"]), recall(result)
    if of is None:
        identity = np.eye(x.size) if x.size <= FEW else sparse.eye_array(x.size, format="csr")
        return Slopes(result["x"].copy(), identity)
    unbounded = np.full(x.size, np.inf)
    lb, ub = (box.lb, box.ub) if (box := memo and memo.polyhedron) else (-unbounded, unbounded)
    caller, shape = Caller(), result["x"].shape
    with np.errstate(all="ignore"):
        if x.size <= FEW or not callable(of):
            context = Context(Layout(shape), caller, box and Polyhedron.box(lb, ub))
            whole = Derived(of, context, x)
            return Slopes(whole.shaped(whole.values(x)), whole.slopes)
        felt = _felt_by(lambda y: np.ravel(of(y.reshape(shape))), x, (lb, ub))

        def of_felt(part: Array) -> Any:
            y = x.copy()
            y[felt] = part
            return of(y.reshape(shape))

        context = Context(Layout(felt.shape), caller, box and Polyhedron.box(lb[felt], ub[felt]))
        few = Derived(of_felt, context, own := x[felt])
    spread = sparse.eye_array(x.size, format="csr")[felt]
    return Slopes(few.shaped(few.values(own)), sparse.csr_array(few.slopes) @ spread)


def _felt_by(of: Callable[[Array], Array], x: Array, bounds: tuple[Array, Array]) -> Array:
    """A few variables that hold all those which `of` depends on, by halving groups of them."""
    moves = np.random.default_rng(0).uniform(0.5, 1, x.size) * NUDGE * np.where(x, abs(x), 1.0)
    moved = np.clip(x + np.where(bounds[1] - x >= x - bounds[0], moves, -moves), *bounds)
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
