"""The picture of a fit. matplotlib is imported only here, and only when it is needed."""

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._api.memo import recall
from ..._common import Array
from ..._problem.call import or_none
from ..measured.curve import Curve
from ..uncertainty.interval import linear_interval
from ..uncertainty.scatter import Scatter, is_absolute
from ..uncertainty.slopes import slopes_at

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


def _draw_curve(ax: Any, result: OptimizeResult, curve: Curve, band_of: Any, level: float) -> None:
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


def _grid(curve: Curve, parameters: Array, x: Array, shown: Array) -> tuple[Array, Any]:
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
