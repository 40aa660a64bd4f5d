"""`summary`: the report of a fit."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._common import show
from ..joint import joint_of
from ..uncertainty.interval import check_level, check_method
from ..uncertainty.scatter import is_absolute
from .content import ROWS, FitReport, batch_content
from .plot import draw
from .render import Content, as_html, as_text, in_ascii


class Summary:
    """The report of a fit. It prints as text, and shows as HTML in a notebook."""

    # Pickles of version 2 lack these.
    _absolute_sigma: bool | None = None
    _plain: Content | None = None

    def __init__(
        self, result: OptimizeResult, level: float, absolute_sigma: bool | None, content: Content
    ) -> None:
        self._result, self._level, self._content = result, level, content
        self._absolute_sigma, self._plain = absolute_sigma, in_ascii(content)

    def __repr__(self) -> str:
        return as_text(self._plain or self._content)

    def _repr_html_(self) -> str:
        return as_html(self._content)

    def plot(self, ax: Any = None) -> Any:
        """Draw the data, the curve and its confidence band, with the residuals below.

        Without one predictor to draw against, the data are drawn in their order. A result of
        `least_squares_constrained` has only residuals, and a batch has the costs of its fits.

        Parameters
        ----------
        ax : `matplotlib.axes.Axes`, optional
            Where to draw. By default it is a new figure.

        Returns
        -------
        ax : `matplotlib.axes.Axes`
            Those of the data.

        Raises
        ------
        ImportError
            If matplotlib is not installed. The extra ``plot`` brings it.
        """
        return draw(self._result, self._level, self._absolute_sigma, ax)


def summary(
    result: OptimizeResult,
    level: float = 0.95,
    *,
    absolute_sigma: bool | None = None,
    method: str | None = None,
) -> Summary:
    """A report of a fit: each parameter with its error and interval, and how the fit went.

    Numbers are rounded to the digits that their errors warrant. The report marks the parameters
    that are on a bound or undetermined, and gives χ², the degrees of freedom, strong correlations,
    active constraints and why the fit stopped. What would be a warning elsewhere is part of it.

    The first line says what the reader must know: that the fit failed, that a cheaper point was
    found, or that the residuals are correlated. At most twenty parameters are listed. Profiles get
    a few seconds, or fifty times a slow fit's time; an end that takes longer is NaN.

    Parameters
    ----------
    result : `scipy.optimize.OptimizeResult`
        From `least_squares_constrained`, `curve_fit_batch` or `scipy.optimize.least_squares`, or
        ``infodict["result"]`` of `curve_fit` with ``full_output=True``. It may be a failure.
    level : float, default 0.95
        The confidence level of the intervals, and of the band in the plot.
    absolute_sigma : bool, optional
        As in `covariance`. The default follows the fit.
    method : {'profile', 'linear'}, optional
        That of the intervals, as in `confidence_interval`. By default they are profile likelihoods
        for a small fit, and are linearised for a large, robust or unpickled one.

    Returns
    -------
    report : object
        ``str(report)`` is text, and a notebook shows it as HTML. ``report.plot(ax=None)`` draws the
        data, the curve, its band and the residuals with matplotlib, and returns the data's axes.

    Raises
    ------
    TypeError
        If `result` is not that of a fit.
    ValueError
        If `level` or `method` is invalid. Also if a batch without `shared` is given a `method`, or
        another `absolute_sigma` than its own.

    See Also
    --------
    covariance, confidence_interval

    Examples
    --------
    >>> from scipy_lmip import curve_fit, summary
    >>> def line(t, start, slope):
    ...     return start + slope * t
    >>> fit = curve_fit(line, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8], full_output=True)[2]["result"]
    >>> print(summary(fit))  # doctest: +ELLIPSIS
    The fit succeeded.
    <BLANKLINE>
    parameter  value  error  95 % from     to
    start       1.09   0.17       0.36   1.82
    slope      1.940  0.091      1.550  2.330
    ...
    """
    level = check_level(level)
    if method is not None:
        check_method(method)
    fields = result.keys() if isinstance(result, OptimizeResult) else set()
    if {"x", "cov", "status", "success"} <= fields:
        content = _of_batch(result, level, absolute_sigma, method)
    elif {"x", "fun", "jac", "cost", "active_mask", "success"} <= fields:
        absolute = is_absolute(result, absolute_sigma)
        content = FitReport(result, level, absolute, method, ROWS).content()
    else:
        raise TypeError(
            "`result` must be a result of `least_squares_constrained` or `curve_fit_batch`, or "
            f"infodict['result'] of `curve_fit` with full_output=True, got {show(result)}."
        )
    return Summary(result, level, absolute_sigma, content)


def _of_batch(
    batch: OptimizeResult, level: float, absolute_sigma: bool | None, method: str | None
) -> Content:
    absolute = is_absolute(batch, absolute_sigma)
    is_own = absolute == is_absolute(batch, None)
    if joint := joint_of(batch):
        count = min(len(joint.curves.shared), ROWS)
        report, cov = FitReport(joint.result, level, absolute, method, count), batch.cov
        if report.scatter and not is_own:
            cov = np.full(cov.shape, np.nan)
            cov[joint.places[..., 0] >= 0] = report.scatter.blocks()
        return batch_content(batch, cov, level, report.content())
    if method is not None or not is_own:
        raise ValueError(
            "The report of a batch of separate fits has no intervals, and takes its errors from "
            f"`cov`. Leave out `method` and `absolute_sigma`, got {method!r} and {absolute_sigma}."
        )
    return batch_content(batch, batch.cov, level, None)
