"""What a result remembers of its problem, outside its fields.

The memo holds the user's functions, and is not pickled. The notes are plain data, and are.
"""

from typing import Any, NamedTuple

from scipy.optimize import OptimizeResult

from .._common import Array
from .._engine import Cause
from .._problem.function import Residuals
from .._problem.polyhedron import Polyhedron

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
