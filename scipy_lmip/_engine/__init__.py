"""The engine: differences, the iteration and the judge, written once as generators.

It never calls the user's function. It yields requests, which `single.py` answers for one fit and
`pool.py` for many. Cython compiles these files into `_compiled`, and failing that they
run as they are.
"""

import warnings
from importlib.util import find_spec
from typing import TYPE_CHECKING

IS_COMPILED = find_spec(f"{__name__}._compiled") is not None

if IS_COMPILED and not TYPE_CHECKING:
    from ._compiled import *  # noqa: F403
else:
    warnings.warn(
        "scipy_lmip was installed without its compiled engine, so fits are slow. The answers are "
        "the same. Install it again from a wheel, or with a C compiler at hand.",
        RuntimeWarning,
        stacklevel=2,
    )
    from .active_set import Rows, project_from_outside
    from .backend import (
        Backend,
        Box,
        FreeStep,
        Jacobian,
        Model,
        Prediction,
        Spectrum,
        Step,
        Steps,
        free_step,
        step_of,
    )
    from .covariance import inverse_at
    from .curve import Curve, Deviance
    from .descent import Descent
    from .differences import Differences
    from .distances import Distances
    from .judge import Evidence, by_model, verdict
    from .loss import LOSSES, Loss
    from .matrices import Mat, matrix
    from .noise import Domain
    from .objective import (
        Counts,
        JacobianSource,
        Linear,
        Margins,
        Objective,
        Point,
        Requests,
        point_at,
    )
    from .pool import FIELDS, Pool, empty_table
    from .probes import Pattern
    from .rays import OutOfEvaluations, Rays
    from .requests import CallMode, Values
    from .restarts import solve_from
    from .run import End, Progress, Rules, Run
    from .search import contradicts_jacobian
    from .secant import Secant
    from .single import Function
    from .small import SmallBackend, as_parts
    from .trust_region import Scaling, TrustRegion, gain_ratio
    from .vectors import Vec, vector
    from .verdicts import (
        DOMAIN_BOUNDARY,
        NO_VARIABLES,
        UNFINISHED,
        WRONG_JACOBIAN,
        Cause,
        Stop,
        out_of_evaluations,
    )
