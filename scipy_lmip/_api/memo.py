"""What a result remembers of its problem. It is kept outside the fields, and is not pickled."""

from typing import Any, NamedTuple

from scipy.optimize import OptimizeResult

from .._common import Array
from .._judge.verdicts import Cause
from .._problem.polyhedron import Polyhedron

KEY = "_memo"


class Memo(NamedTuple):
    """The call, and copies of what the user could change later."""

    call: Any
    items: list[Any]
    options: dict[str, Any]
    x: Array
    residual: Array
    polyhedron: Polyhedron | None  # None also where it is not known
    cause: Cause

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
    return result


def recall(result: OptimizeResult) -> Memo | None:
    return vars(result).get(KEY)


def cause_of(result: OptimizeResult) -> Cause:
    """Why one of our own solves ended."""
    memo = recall(result)
    return memo.cause if memo else Cause.OTHER
