"""`summary`: the report of a fit."""

from typing import Any

from scipy.optimize import OptimizeResult

from ..._common import show
from ..joint import joint_of
from ..uncertainty.interval import check_level
from .content import FitReport, batch_content
from .plot import draw
from .render import Content, as_html, as_text


class Summary:
    """The report of a fit. It prints as text, and shows as HTML in a notebook."""

    def __init__(self, result: OptimizeResult, level: float, content: Content) -> None:
        self._result, self._level, self._content = result, level, content

    def __repr__(self) -> str:
        return as_text(self._content)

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
        return draw(self._result, self._level, ax)


def summary(result: OptimizeResult, level: float = 0.95) -> Summary:
    """A report of a fit: each parameter with its error and interval, and how the fit went.

    Numbers are rounded to the digits that their errors warrant. The report marks the parameters
    that are on a bound or undetermined, and gives χ², the degrees of freedom, strong correlations,
    active constraints and why the fit stopped. What would be a warning elsewhere is part of it.

    The errors follow the `absolute_sigma` of the fit. The intervals are profile likelihoods for a
    small fit, and are linearised for a large, robust or unpickled one. At most twenty parameters
    are listed.

    Parameters
    ----------
    result : `scipy.optimize.OptimizeResult`
        From `least_squares_constrained`, `curve_fit_batch` or `scipy.optimize.least_squares`, or
        ``infodict["result"]`` of `curve_fit` with ``full_output=True``. It may be a failure.
    level : float, default 0.95
        The confidence level of the intervals, and of the band in the plot.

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
        If `level` is not between 0 and 1.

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
    fields = result.keys() if isinstance(result, OptimizeResult) else set()
    if {"x", "cov", "status", "success"} <= fields:
        shared = (joint := joint_of(result)) and FitReport(joint.result, level).content()
        return Summary(result, level, batch_content(result, level, shared))
    if not {"x", "fun", "jac", "cost", "active_mask", "success"} <= fields:
        raise TypeError(
            "`result` must be a result of `least_squares_constrained` or `curve_fit_batch`, or "
            f"infodict['result'] of `curve_fit` with full_output=True, got {show(result)}."
        )
    return Summary(result, level, FitReport(result, level).content())
