"""Constrained nonlinear least squares with the interface of `scipy.optimize.least_squares`."""

from ._api.least_squares import least_squares_constrained
from ._fitting.batch.fit import curve_fit_batch
from ._fitting.curve_fit import curve_fit
from ._fitting.interval import confidence_interval
from ._fitting.leastsq import leastsq
from ._fitting.predict import predict
from ._fitting.report.compare import compare
from ._fitting.report.summary import summary
from ._fitting.uncertainty.covariance import covariance
from ._patch import patch_scipy
from .sets import (
    Ball,
    Block,
    InexactProjector,
    L1Ball,
    LinearMinimizer,
    NuclearNormBall,
    Projector,
    PSDCone,
    SecondOrderCone,
    Simplex,
    Spectrahedron,
)

__version__ = "0.2.0"
__all__ = [
    "Ball",
    "Block",
    "InexactProjector",
    "L1Ball",
    "LinearMinimizer",
    "NuclearNormBall",
    "PSDCone",
    "Projector",
    "SecondOrderCone",
    "Simplex",
    "Spectrahedron",
    "compare",
    "confidence_interval",
    "covariance",
    "curve_fit",
    "curve_fit_batch",
    "least_squares_constrained",
    "leastsq",
    "patch_scipy",
    "predict",
    "summary",
]
