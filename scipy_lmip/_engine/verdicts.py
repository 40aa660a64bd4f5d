"""Why a run ends: each status with its message."""

import enum
from typing import Any

import cython
from cython import Py_ssize_t as Int
from cython import declare


class Cause(enum.Enum):
    """What callers need to tell apart, beyond the status."""

    OTHER = enum.auto()
    EXACT_ROOT = enum.auto()
    DEGENERATE = enum.auto()  # a minimum at which F does not determine x
    EVALUATIONS = enum.auto()  # they ran out
    UNFINISHED = enum.auto()  # they ran out after the run had come to rest
    EDGE = enum.auto()  # of the function's domain
    UNCONFIRMED = enum.auto()  # the point may be a minimum
    WRONG_JACOBIAN = enum.auto()  # and differences have finished the run
    NO_RESPONSE = enum.auto()

    def leaves_a_fit(self, has_moved: bool) -> bool:
        """Whether a failure with this cause ended at a point that is still worth having."""
        if self in (Cause.WRONG_JACOBIAN, Cause.NO_RESPONSE):
            return has_moved
        return self in (Cause.EDGE, Cause.UNCONFIRMED, Cause.UNFINISHED)


OTHER = declare(object, Cause.OTHER)
DEGENERATE = declare(object, Cause.DEGENERATE)


@cython.final
@cython.no_gc
@cython.cclass
class Stop:
    """A positive status is a success. The message is put together only if someone reads it."""

    status = declare(Int, visibility="readonly")
    cause = declare(object, visibility="readonly")
    text: str
    figures: tuple
    precedence: Int  # of the causes that the judge finds at one point, the highest is the verdict

    def __init__(self, status: Int, text: str, cause: Any = OTHER, precedence: Int = 0) -> None:
        self.status, self.text, self.cause, self.precedence = status, text, cause, precedence
        self.figures = ()

    @property
    def message(self) -> str:
        return self.text.format(*self.figures) if self.figures else self.text


@cython.cfunc
def with_figures(status: Int, text: str, figures: tuple) -> Stop:
    stop: Stop = Stop.__new__(Stop)
    stop.status, stop.text, stop.cause, stop.figures = status, text, OTHER, figures
    return stop


@cython.cfunc
def by_fatol(size: float, fatol: float) -> Stop:
    text = "`fatol` is met: the residual norm {:.2e} is at most {:.2e}."
    return with_figures(5, text, (size, fatol))


@cython.cfunc
def by_gtol(cosine: float, gtol: float) -> Stop:
    text = "`gtol` is met: the relative gradient {:.2e} is at most {:.2e}."
    return with_figures(1, text, (cosine, gtol))


@cython.cfunc
def by_ftol(fraction: float, ftol: float) -> Stop:
    text = "`ftol` is met: the cost changes by a fraction {:.2e}, at most {:.2e}."
    return with_figures(2, text, (fraction, ftol))


@cython.cfunc
def by_xtol(xtol: float) -> Stop:
    return with_figures(
        3, "`xtol` is met: no variable changes by more than a fraction {:.2e}.", (xtol,)
    )


@cython.cfunc
def by_ftol_and_xtol(fraction: float, ftol: float, xtol: float) -> Stop:
    text = (
        "`ftol` and `xtol` are met: the cost changes by a fraction {:.2e}, at most {:.2e}, and no "
        "variable changes by more than a fraction {:.2e}."
    )
    return with_figures(4, text, (fraction, ftol, xtol))


@cython.cfunc
def by_maxiter(maxiter: float) -> Stop:
    return with_figures(0, "The limit of maxiter={:.0f} iterations is reached.", (maxiter,))


@cython.ccall
def out_of_evaluations(max_nfev: float) -> Stop:
    return Stop(
        0,
        f"The maximum number of function evaluations is exceeded. The limit of max_nfev="
        f"{max_nfev:.0f} function evaluations is reached. Raise it, or restart from the returned "
        "point.",
        Cause.EVALUATIONS,
    )


EXACT_ROOT = Stop(1, "`gtol` is met: the residuals are zero.", Cause.EXACT_ROOT)
NO_VARIABLES = Stop(1, "`gtol` is met: there is no variable to fit.")
ROUNDED_ROOT = Stop(3, "`xtol` is met: the residuals are zero, beside the size of their terms.")
UNDEFINED_VALUE = Stop(-1, "The residuals are not finite at the start.")
UNDEFINED_JACOBIAN = Stop(-1, "The Jacobian is not finite at the start.")
PROPOSED = Stop(0, "The descent proposes to stop, and the judge decides.")
EXHAUSTED = Stop(0, "The budget is spent, but the model may yet vouch for the point.")
UNJUDGED = Stop(0, "The descent has slowed down.")
UNFINISHED = Stop(
    0,
    "The maximum number of function evaluations is exceeded, after the run had once come to rest. "
    "Little may be left to gain. Raise max_nfev, or restart from the returned point.",
    Cause.UNFINISHED,
)

_NONE_CHEAPER = "`ftol` is met as far as can be told: no point nearby is measurably cheaper."
SMOOTH = Stop(2, _NONE_CHEAPER)
NOISE = Stop(2, f"{_NONE_CHEAPER} What is left to gain is below the noise of `fun`.", OTHER, 1)
AFFINE = Stop(2, f"{_NONE_CHEAPER} `fun` is linear here, but x may not be unique.", OTHER, 2)
SINGULAR = Stop(
    2, f"{_NONE_CHEAPER} The Jacobian is singular, so x may not be unique.", DEGENERATE, 3
)
KINK = Stop(2, f"{_NONE_CHEAPER} The minimum lies on a kink of `fun`.", OTHER, 4)
PLATEAU = Stop(
    2, f"{_NONE_CHEAPER} A variable lies on a plateau, where it has no effect.", DEGENERATE, 5
)
AT_INFINITY = Stop(
    2,
    f"{_NONE_CHEAPER} A variable tends to infinity, and the cost has stopped falling.",
    DEGENERATE,
    6,
)
UNSOLVED = Stop(
    -3,
    "No further progress, and stationarity could not be confirmed: the step's subproblem was not "
    "solved. It is probably very ill-conditioned; rescale the variables or the constraints, and "
    "check that each custom projector is the Euclidean projection onto its set.",
    Cause.UNCONFIRMED,
    7,
)
NO_RESPONSE = Stop(
    -3,
    "No progress is possible: `fun` does not respond to any variable here, so its Jacobian is "
    "zero. Start closer to the solution, and check that `fun` does not round its argument.",
    Cause.NO_RESPONSE,
    8,
)
MANY_KINKS = Stop(
    -3,
    "No further progress, and a minimum could not be confirmed: `fun` probably has a kink here in "
    "many directions at once. Smooth it, or check `diff_step`.",
    Cause.UNCONFIRMED,
    9,
)
DOMAIN_BOUNDARY = Stop(
    -3,
    "No further progress at a point that is not stationary: `fun` or its Jacobian is NaN or "
    "infinite, or `fun` jumps, just ahead. Describe the model's domain by `bounds` or "
    "`constraints`, or start elsewhere.",
    Cause.UNCONFIRMED,
    10,
)
EDGE = Stop(
    -3,
    f"{DOMAIN_BOUNDARY.message} No point on this side of that edge is measurably cheaper.",
    Cause.EDGE,
    11,
)
WRONG_JACOBIAN = Stop(
    -3,
    "No further progress at a point that is not stationary: `fun` does not change as the Jacobian "
    "says. `jac` is probably wrong; compare it with jac='3-point'. Check that of any "
    "nonlinear constraint too.",
    OTHER,
    12,
)
MENDED_JACOBIAN = Stop(-3, WRONG_JACOBIAN.message, Cause.WRONG_JACOBIAN)
