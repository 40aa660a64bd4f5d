"""`summary`: the report of a fit, and its picture."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._common import show
from ..fit import Fit, result_of
from ..interval import check_level, check_method
from ..uncertainty.joint import joint_of
from ..uncertainty.scatter import is_absolute
from .content import FitReport, Row, batch_content
from .plot import draw
from .render import Content, Printed


class Summary(Printed):
    """The report of a fit. It prints as text, and shows as HTML in a notebook."""

    # Pickles of version 2 lack these.
    _absolute_sigma: bool | None = None
    _method: str | None = None
    _rows: list[Row] | None = None  # those of all parameters, once they are known

    def __init__(
        self,
        result: OptimizeResult,
        level: float,
        absolute_sigma: bool | None,
        method: str | None,
        max_rows: int | None,
    ) -> None:
        self._result, self._level = result, level
        self._absolute_sigma, self._method = absolute_sigma, method
        content, rows = self._report(max_rows)
        self._rows = rows if len(rows) == len(content.rows) else None
        super().__init__(content)

    def _report(self, max_rows: int | None) -> tuple[Content, list[Row]]:
        result, level, method = self._result, self._level, self._method
        if "fun" not in result:
            return _of_batch(result, level, self._absolute_sigma, method, max_rows)
        absolute = is_absolute(result, self._absolute_sigma)
        report = FitReport(result, level, absolute, method, max_rows)
        return report.content(), report.rows

    @property
    def table(self) -> dict[str, Any]:
        """All parameters, unrounded, as a dict of columns that ``pandas.DataFrame`` takes.

        They are ``parameter``, ``value``, ``error``, ``low``, ``high`` and ``note``.
        """
        if self._rows is None:
            self._rows = self._report(None)[1]
        columns = {name: [row[k] for row in self._rows] for k, name in enumerate(Row._fields)}
        return {k: v if k in ("parameter", "note") else np.array(v) for k, v in columns.items()}

    def plot(self, ax: Any = None) -> Any:
        """Draw the data, the curve and its confidence band, with the residuals below.

        Without one predictor to draw against, the data are drawn in their order. A fit with
        shared parameters has up to ten of its curves, and an image has a map of each parameter. Any
        other batch has the costs of its fits, and `least_squares_constrained` has only residuals.

        Parameters
        ----------
        ax : `matplotlib.axes.Axes`, optional
            Where to draw. By default it is a new figure.

        Returns
        -------
        ax : `matplotlib.axes.Axes`
            Those of the data, or of the first map.

        Raises
        ------
        ImportError
            If matplotlib is not installed. The extra ``plot`` brings it.
        """
        return draw(self._result, self._level, self._absolute_sigma, ax)


def summary(
    result: OptimizeResult | Fit,
    level: float = 0.95,
    *,
    absolute_sigma: bool | None = None,
    method: str | None = None,
    max_rows: int | None = 20,
) -> Summary:
    """A report of a fit: each parameter with its error and interval, and how the fit went.

    Numbers are rounded to the digits that their errors warrant. The report marks the parameters
    that are on a bound or undetermined, and gives χ², the degrees of freedom, strong correlations,
    active constraints and why the fit stopped. What would be a warning elsewhere is part of it.

    The first line says what the reader must know: that the fit failed, that a cheaper point was
    found, or that the residuals are correlated. Profiles get a few seconds, or fifty times a slow
    fit's time; an end that takes longer is NaN.

    Parameters
    ----------
    result : tuple or `scipy.optimize.OptimizeResult`
        From `curve_fit`, `curve_fit_batch`, `least_squares_constrained` or
        `scipy.optimize.least_squares`. It may be a failure.
    level : float, default 0.95
        The confidence level of the intervals, and of the band in the plot.
    absolute_sigma : bool, optional
        As in `covariance`. The default follows the fit.
    method : {'profile', 'linear'}, optional
        That of the intervals, as in `confidence_interval`. By default they are profile likelihoods
        for a small fit, and are linearised for a large, robust or unpickled one.
    max_rows : int or None, default 20
        The most parameters that are printed. The report says how many it leaves out.

    Returns
    -------
    report : object
        ``str(report)`` is text, and a notebook shows it as HTML. ``report.plot(ax=None)`` draws the
        data, the curve, its band and the residuals with matplotlib, and returns the data's axes.
        ``report.table`` holds all parameters, as a dict of columns for ``pandas.DataFrame``.

    Raises
    ------
    TypeError
        If `result` is not that of a fit.
    ValueError
        If an option is invalid. Also if a batch without `shared` is given a `method`, or
        another `absolute_sigma` than its own.

    See Also
    --------
    covariance, confidence_interval, compare

    Examples
    --------
    >>> from scipy_lmip import curve_fit, summary
    >>> def line(t, start, slope):
    ...     return start + slope * t
    >>> fit = curve_fit(line, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8])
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
    is_count = isinstance(max_rows, numbers.Integral) and not isinstance(max_rows, bool)
    if max_rows is not None and not (is_count and max_rows >= 0):
        raise ValueError(
            f"`max_rows` must be an integer of at least 0, or None, got {show(max_rows)}."
        )
    given = result_of(result)
    fields = given.keys() if isinstance(given, OptimizeResult) else set()
    is_batch = {"x", "cov", "status", "success"} <= fields
    if not (is_batch or {"x", "fun", "jac", "cost", "active_mask", "success"} <= fields):
        raise TypeError(
            "`result` must be what `curve_fit`, `curve_fit_batch` or `least_squares_constrained` "
            f"returns, got {show(result)}."
        )
    return Summary(given, level, absolute_sigma, method, max_rows)


def _of_batch(
    batch: OptimizeResult,
    level: float,
    absolute_sigma: bool | None,
    method: str | None,
    max_rows: int | None,
) -> tuple[Content, list[Row]]:
    absolute = is_absolute(batch, absolute_sigma)
    is_own, report, cov = absolute == is_absolute(batch, None), None, batch.cov
    if joint := joint_of(batch):
        count = sum(max_rows is None or k < max_rows for k in joint.curves.shared)
        report = FitReport(joint.result, level, absolute, method, count)
        if report.scatter and not is_own:
            cov = np.full(cov.shape, np.nan)
            cov[joint.places[..., 0] >= 0] = report.scatter.blocks()
    elif method is not None or not is_own:
        raise ValueError(
            "The report of a batch of separate fits has no intervals, and takes its errors from "
            f"`cov`. Leave out `method` and `absolute_sigma`, got {method!r} and {absolute_sigma}."
        )
    return batch_content(batch, cov, level, report, max_rows)
