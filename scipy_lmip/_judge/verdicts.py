"""Why a run ends: each status with its message."""

import enum
from typing import NamedTuple


class Cause(enum.Enum):
    """What callers need to tell apart, beyond the status."""

    OTHER = enum.auto()
    EXACT_ROOT = enum.auto()
    DEGENERATE = enum.auto()  # a minimum at which F does not determine x
    EVALUATIONS = enum.auto()  # they ran out
    UNFINISHED = enum.auto()  # they ran out after the run had come to rest
    EDGE = enum.auto()  # of the function's domain
    UNCONFIRMED = enum.auto()  # the point may be a minimum
    WRONG_JACOBIAN = enum.auto()
    NO_RESPONSE = enum.auto()

    def leaves_a_fit(self, has_moved: bool) -> bool:
        """Whether a failure with this cause ended at a point that is still worth having."""
        if self in (Cause.WRONG_JACOBIAN, Cause.NO_RESPONSE):
            return has_moved
        return self in (Cause.EDGE, Cause.UNCONFIRMED, Cause.UNFINISHED)


class Stop(NamedTuple):
    """A positive status is a success."""

    status: int
    message: str
    cause: Cause = Cause.OTHER


def by_fatol(size: float, fatol: float) -> Stop:
    return Stop(5, f"`fatol` is met: the residual norm {size:.2e} is at most {fatol:.2e}.")


def by_gtol(cosine: float, gtol: float) -> Stop:
    return Stop(1, f"`gtol` is met: the relative gradient {cosine:.2e} is at most {gtol:.2e}.")


def by_ftol(share: float, ftol: float) -> Stop:
    return Stop(2, f"`ftol` is met: {_cost_clause(share, ftol)}.")


def by_xtol(xtol: float) -> Stop:
    return Stop(3, f"`xtol` is met: {_step_clause(xtol)}.")


def by_ftol_and_xtol(share: float, ftol: float, xtol: float) -> Stop:
    return Stop(
        4, f"`ftol` and `xtol` are met: {_cost_clause(share, ftol)}, and {_step_clause(xtol)}."
    )


def _cost_clause(share: float, ftol: float) -> str:
    return f"the cost changes by a share {share:.2e}, at most {ftol:.2e}"


def _step_clause(xtol: float) -> str:
    return f"no variable changes by more than a share {xtol:.2e}"


def out_of_evaluations(max_nfev: float) -> Stop:
    return Stop(
        0,
        f"The maximum number of function evaluations is exceeded. The limit of max_nfev="
        f"{max_nfev:.0f} function evaluations is reached. Raise it, or restart from the returned "
        "point.",
        Cause.EVALUATIONS,
    )


def not_met(violation: float) -> Stop:
    return Stop(
        -3,
        f"The nonlinear constraints could not be met: they are still violated by {violation:.2e}. "
        "They may be infeasible, at least near this point; check them, or start elsewhere.",
    )


EXACT_ROOT = Stop(1, "`gtol` is met: the residuals are zero.", Cause.EXACT_ROOT)
NO_VARIABLES = Stop(1, "`gtol` is met: there is no variable to fit.")
ROUNDED_ROOT = Stop(3, "`xtol` is met: the residuals are zero, beside the size of their terms.")

_NOTHING_CHEAPER = "`ftol` is met as far as can be told: no point nearby is measurably cheaper."
SMOOTH = Stop(2, _NOTHING_CHEAPER)
NOISE = Stop(2, f"{_NOTHING_CHEAPER} What is left to gain is below the noise of `fun`.")
AFFINE = Stop(2, f"{_NOTHING_CHEAPER} `fun` is linear here, but x may not be unique.")
KINK = Stop(2, f"{_NOTHING_CHEAPER} The minimum lies on a kink of `fun`.")
SINGULAR = Stop(
    2, f"{_NOTHING_CHEAPER} The Jacobian is singular, so x may not be unique.", Cause.DEGENERATE
)
PLATEAU = Stop(
    2, f"{_NOTHING_CHEAPER} A variable lies on a plateau, where it has no effect.", Cause.DEGENERATE
)
AT_INFINITY = Stop(
    2,
    f"{_NOTHING_CHEAPER} A variable tends to infinity, and the cost has stopped falling.",
    Cause.DEGENERATE,
)

WALL = Stop(
    -3,
    "No further progress at a point that is not stationary: `fun` or its Jacobian is NaN or "
    "infinite, or `fun` jumps, just ahead. Describe the model's domain by `bounds` or "
    "`constraints`, or start elsewhere.",
    Cause.UNCONFIRMED,
)
EDGE = Stop(
    -3, f"{WALL.message} No point on this side of that edge is measurably cheaper.", Cause.EDGE
)
WRONG_JACOBIAN = Stop(
    -3,
    "No further progress at a point that is not stationary: `fun` does not change as the Jacobian "
    "says. `jac` is probably wrong; compare it with jac='3-point'. Check that of any "
    "nonlinear constraint too.",
    Cause.WRONG_JACOBIAN,
)
MANY_KINKS = Stop(
    -3,
    "No further progress, and a minimum could not be confirmed: `fun` probably has a kink here in "
    "many directions at once. Smooth it, or check `diff_step`.",
    Cause.UNCONFIRMED,
)
NO_RESPONSE = Stop(
    -3,
    "No progress is possible: `fun` does not respond to any variable here, so its Jacobian is "
    "zero. Start closer to the solution, and check that `fun` does not round its argument.",
    Cause.NO_RESPONSE,
)
UNSOLVED = Stop(
    -3,
    "No further progress, and stationarity could not be confirmed: the step's subproblem was not "
    "solved. It is probably very ill-conditioned; rescale the variables or the constraints, and "
    "check that each custom projector is the Euclidean projection onto its set.",
    Cause.UNCONFIRMED,
)
UNFINISHED = Stop(
    0,
    "The maximum number of function evaluations is exceeded, after the run had once come to rest. "
    "Little may be left to gain. Raise max_nfev, or restart from the returned point.",
    Cause.UNFINISHED,
)
# Of the causes that the rays from one point show, the first in this list is the verdict.
PRECEDENCE = [
    WRONG_JACOBIAN,
    EDGE,
    WALL,
    MANY_KINKS,
    NO_RESPONSE,
    UNSOLVED,
    AT_INFINITY,
    PLATEAU,
    KINK,
    SINGULAR,
    AFFINE,
    NOISE,
    SMOOTH,
]
