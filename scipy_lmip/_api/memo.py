"""What a result remembers of its problem, outside its fields.

The memo holds the user's functions, and is not pickled. The notes are plain data, and are.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from .._common import Array, Matrix
from .._engine import Cause
from .._linalg.layout import Layout
from .._methods.constraints import Constraints
from .._subproblem.polyhedron import Polyhedron
from .._subproblem.region import Region
from .function import Residuals

KEY, NOTES = "_memo", "_notes"


class Memo(NamedTuple):
    """The call, and copies of what the user could change later."""

    call: Any
    items: list[Any]
    options: dict[str, Any]
    x: Array
    residual: Array
    polyhedron: Polyhedron | None  # None also where it is not known
    cause: Cause
    curve: Any = None  # the model and the data of a curve fit
    alone: Any = None  # in a fit with shared parameters, it gives one curve's problem and model
    ties: Any = None  # if they were eliminated; then `x` has zeros in their places

    def __deepcopy__(self, _: dict[int, Any]) -> "Memo":
        return self

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        return type(None), ()


def remember(
    result: OptimizeResult,
    call: Any,
    items: list[Any],
    options: dict[str, Any],
    polyhedron: Polyhedron | None = None,
    cause: Cause = Cause.OTHER,
) -> OptimizeResult:
    x, residual = result["x"].copy(), result["fun"].copy()
    vars(result)[KEY] = Memo(call, items, options, x, residual, polyhedron, cause)
    if isinstance(call.fun, Residuals):
        note(result, weightless=call.fun.weightless())
    if call.loss != "linear":
        note(result, f_scale=call.f_scale, **({} if callable(call.loss) else {"loss": call.loss}))
    return result


def attach(result: OptimizeResult, **fields: Any) -> None:
    vars(result)[KEY] = vars(result)[KEY]._replace(**fields)


def note(result: OptimizeResult, **notes: Any) -> None:
    vars(result)[NOTES] = {**notes_of(result), **notes}


def notes_of(result: Any) -> dict[str, Any]:
    """What error bars and reports need to know, such as the names of the parameters."""
    return getattr(result, "__dict__", {}).get(NOTES, {})


def recall(result: OptimizeResult) -> Memo | None:
    return getattr(result, "__dict__", {}).get(KEY)


def cause_of(result: OptimizeResult) -> Cause:
    """Why one of our own solves ended."""
    memo = recall(result)
    return memo.cause if memo else Cause.OTHER


# --- What the constraints fix, whatever the data. Only that reduces a covariance.
# An inequality that is active in these data may be idle in the next, so it tells nothing about the
# scatter. Neither does a set of the user's own.


class Equalities(NamedTuple):
    """In the solver's flat variables. Results store these fields by name, as plain data."""

    lb: Array  # a variable is fixed where its bounds are equal
    ub: Array
    normals: Matrix  # the gradients of the other equalities, as rows
    order: int = 0  # the symmetries, as in a `Layout`
    blocks: tuple[Array, ...] = ()

    @classmethod
    def none(cls, n: int) -> "Equalities":
        return cls(np.full(n, -np.inf), np.full(n, np.inf), np.empty((0, n)))

    @classmethod
    def of(cls, region: Region, constraints: Constraints | None, x: Array) -> "Equalities":
        """Those of simplices and spectrahedra are among them."""
        polyhedron, n, rows = region.outer, x.size, []
        if polyhedron.has_rows and (equal := np.flatnonzero(polyhedron.equal[n:])).size:
            rows.append(polyhedron.sparse_rows[equal])
        for places in region.traces:
            rows.append(sparse.csr_array((np.ones(places.size), places, [0, places.size]), (1, n)))
        if constraints and constraints.count:
            equal = np.flatnonzero(constraints.lower == constraints.upper)
            rows.append(sparse.csr_array(constraints.jacobian(x)[equal]))
        normals = sparse.csr_array(sparse.vstack(rows)) if rows else np.empty((0, n))
        layout = region.layout
        return cls(polyhedron.lb, polyhedron.ub, normals, layout.order, tuple(layout.blocks))

    @property
    def is_fixed(self) -> Array:
        return self.lb == self.ub

    def layout(self, x: Array) -> Layout:
        """That of the user's x."""
        return Layout(x.shape, x.dtype.kind == "c", self.order, list(self.blocks))
