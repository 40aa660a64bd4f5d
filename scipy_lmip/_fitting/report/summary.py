"""`summary`: the report of a fit, and its picture."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._api.memo import recall
from ..._calls import or_none
from ..._common import Array, show
from ..interval import check_level, check_method, linear_interval
from ..measured import MeasuredCurve
from ..uncertainty.joint import joint_of
from ..uncertainty.quantities import slopes_at
from ..uncertainty.scatter import Scatter, is_absolute
from .content import ROWS, FitReport, batch_content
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


# --- The picture of a fit. matplotlib is imported only here, and only when it is needed.

MOST_POINTS = 4000  # of more, an even sample is drawn
MOST_BARS = 300  # beyond so many points, error bars would hide the curve
GRID = 400  # points of the curve
BAND_SIZE = 600  # parameters up to which the band is drawn
AGREEMENT = 1e-8


def draw(result: OptimizeResult, level: float, absolute_sigma: bool | None, ax: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        message = "`plot` needs matplotlib. Install it, or scipy-lmip with the extra `plot`."
        raise ImportError(message) from error
    ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
    memo = recall(result)
    if memo and memo.curve:
        _draw_curve(ax, result, memo.curve, partial(_band, result, level, absolute_sigma), level)
        return ax
    values, x_name, y_name = np.ravel(result.cost), "fit", "cost"
    if "fun" in result:
        values, x_name, y_name = result.fun, "index", "residual"
    shown = _sample(values.size)
    _draw_residuals(ax, shown, values[shown], "C0")
    ax.set(xlabel=x_name, ylabel=y_name)
    return ax


def _sample(count: int) -> Array:
    return np.linspace(0, count - 1, min(count, MOST_POINTS)).round().astype(int)


def _draw_residuals(ax: Any, x: Array, residuals: Array, colour: str) -> None:
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.plot(x, residuals, ".", color=colour, markersize=4 if x.size <= MOST_BARS else 1.5)


def _axes_below(ax: Any) -> Any:
    """New axes, in the lowest quarter of the place that these had."""
    if (place := ax.get_subplotspec()) is not None:
        parts = place.subgridspec(2, 1, height_ratios=(3, 1), hspace=0.04)
        ax.set_subplotspec(parts[0])
        return ax.figure.add_subplot(parts[1], sharex=ax)
    left, bottom, width, height = ax.get_position().bounds
    ax.set_position((left, bottom + 0.26 * height, width, 0.74 * height))
    return ax.figure.add_axes((left, bottom, width, 0.24 * height), sharex=ax)


def _draw_curve(
    ax: Any, result: OptimizeResult, curve: MeasuredCurve, band_of: Any, level: float
) -> None:
    below = _axes_below(ax)
    y, abscissa = np.ravel(curve.data.y), curve.abscissa()
    x = np.arange(y.size) if abscissa is None else abscissa
    shown = np.argsort(x, kind="stable")[_sample(y.size)]
    grid, values_on = _grid(curve, result.x, x, shown)
    parts = (
        [("", np.real)] if y.dtype.kind != "c" else [(", real", np.real), (", imaginary", np.imag)]
    )
    for k, (suffix, part) in enumerate(parts):
        colours = ("C0", "C1") if len(parts) == 1 else (f"C{k}",) * 2
        bars = [None if v is None or shown.size > MOST_BARS else v[shown] for v in curve.bars(part)]
        style = {"markersize": 4 if shown.size <= MOST_BARS else 1.5, "elinewidth": 0.8}
        ax.errorbar(
            x[shown], part(y[shown]), *bars, ".", color=colours[0], label=f"data{suffix}", **style
        )
        ax.plot(grid, part(values_on(result.x)), color=colours[1], label=f"fit{suffix}", zorder=3)
        if band := or_none(band_of, lambda p, part=part: part(values_on(p))):
            label = None if k else f"{100 * level:g} % band"
            ax.fill_between(grid, *band, color=colours[1], alpha=0.3, linewidth=0, label=label)
        if result.fun.size == len(parts) * y.size:  # the solver's residuals are model less data
            _draw_residuals(
                below, x[shown], -result.fun.reshape(len(parts), -1)[k, shown], colours[0]
            )
    ax.legend()
    ax.tick_params(labelbottom=False)
    ax.set_ylabel(curve.units[1], parse_math=False)
    below.set_xlabel("index" if abscissa is None else curve.units[0], parse_math=False)
    below.set_ylabel(
        "residual" if curve.data.sigma is None and not curve.are_counts else "residual / σ"
    )


def _grid(curve: MeasuredCurve, parameters: Array, x: Array, shown: Array) -> tuple[Array, Any]:
    """Where the curve is drawn, and its values there as a function of the parameters.

    Those places are the data's own, unless the model takes others and treats each by itself.
    """
    own = x[shown], lambda p: curve.at_data(p)[shown]
    if curve.abscissa() is None or shown.size > GRID:
        return own
    grid = np.union1d(np.linspace(x.min(), x.max(), GRID), x)
    values, known = or_none(curve.at, grid, parameters), curve.at_data(parameters)
    if values is None or values.shape != grid.shape:
        return own
    agrees = abs(values[np.searchsorted(grid, x)] - known).max() <= AGREEMENT * abs(known).max()
    return (grid, lambda p: curve.at(grid, p)) if agrees else own


def _band(
    result: OptimizeResult, level: float, absolute_sigma: bool | None, of: Any
) -> tuple[Array, Array] | None:
    if not result.success or result.x.size > BAND_SIZE:
        return None
    scatter = Scatter(result, is_absolute(result, absolute_sigma), GRID, str)
    return linear_interval(scatter, slopes_at(result, of), level)
