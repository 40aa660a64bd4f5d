"""The picture of a fit. matplotlib is imported only here, and only when it is needed."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from ..._api.memo import notes_of, recall
from ..._calls import or_none
from ..._common import Array
from ..interval import linear_interval
from ..measured import MeasuredCurve
from ..uncertainty.joint import joint_of
from ..uncertainty.quantities import slopes_at
from ..uncertainty.scatter import Scatter, is_absolute

MOST_POINTS = 4000  # of more, an even sample is drawn
MOST_BARS = 300  # beyond so many points, error bars would hide the curve
MOST_CURVES = 10  # matplotlib's colours repeat after so many
MOST_MAPS, MAPS_ACROSS = 12, 3
MAP_INCHES = 3.6, 2.9
OUTLYING = 0.01  # the fraction of a map's values beyond each end of its colours
GRID = 400  # points of the curve
BAND_SIZE = 600  # parameters up to which the band is drawn
AGREEMENT = 1e-8


def draw(result: OptimizeResult, level: float, absolute_sigma: bool | None, ax: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        message = "`plot` needs matplotlib. Install it, or scipy-lmip with the extra `plot`."
        raise ImportError(message) from error
    joint, is_own = joint_of(result), ax is None
    fit, ax = joint.result if joint else result, ax or pyplot.subplots(layout="constrained")[1]
    memo, shape = recall(fit), np.shape(result.cost)
    is_image = len(shape) == 2 and min(shape) > 1
    if (
        is_image
        and not (memo and result.cost.size <= MOST_CURVES)
        and _draw_maps(ax, result, is_own)
    ):
        return ax
    if memo and (memo.curve or joint):
        traces = _traces_of_joint(result) if joint else [Trace(memo.curve, slice(None), fit.fun)]
        scatter = None
        if fit.success and fit.x.size <= BAND_SIZE:
            scatter = or_none(Scatter, fit, is_absolute(fit, absolute_sigma), GRID, str)
        Canvas(ax, fit, scatter, level).draw(traces, result.cost.size)
        return ax
    values, x_name, y_name = np.ravel(result.cost), "fit", "cost"
    if "fun" in result:
        values, x_name, y_name = result.fun, "index", "residual"
    shown = _sample(values.size, MOST_POINTS)
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.plot(shown, values[shown], ".", markersize=_dot(shown.size))
    ax.set(xlabel=x_name, ylabel=y_name)
    return ax


def _sample(count: int, most: int) -> Array:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _dot(count: int) -> float:
    return 4 if count <= MOST_BARS else 1.5


def _divided(ax: Any, rows: int, columns: int, **keywords: Any) -> Any:
    """A grid in the place of some axes, which move to its first cell."""
    if (place := ax.get_subplotspec()) is None:
        sides = zip(("left", "bottom", "right", "top"), ax.get_position().extents)
        place = ax.figure.add_gridspec(1, 1, **dict(sides))[0]
    grid = place.subgridspec(rows, columns, **keywords)
    ax.set_subplotspec(grid[0])
    return grid


# --- Curves, with their data and residuals.


class Trace(NamedTuple):
    """One curve, the `places` of its parameters in the fit, and its residuals before any others."""

    curve: MeasuredCurve
    places: Any
    residuals: Array
    name: str = ""


def _traces_of_joint(batch: OptimizeResult) -> list[Trace]:
    joint = joint_of(batch)
    frame: Any = notes_of(batch).get("frame")
    assert joint is not None
    memo, (places, owners, _) = recall(joint.result), joint.curves
    assert memo is not None
    indices = np.argwhere(np.atleast_1d(joint.places[..., 0]) >= 0)
    labels = frame.to_series().index if hasattr(frame, "dims") else getattr(frame, "index", None)
    numbers = np.flatnonzero(joint.places[..., 0] >= 0)
    return [
        Trace(
            memo.alone(i)[1],
            places[i],
            joint.result.fun[owners == i],
            ", ".join(map(str, indices[i])) if labels is None else str(labels[numbers[i]]),
        )
        for i in _sample(len(places), MOST_CURVES)
    ]


class Canvas:
    """Axes for the data, and others below them for the residuals."""

    def __init__(self, ax: Any, fit: OptimizeResult, scatter: Scatter | None, level: float) -> None:
        self.ax, self.fit, self.scatter, self.level = ax, fit, scatter, level
        grid = _divided(ax, 2, 1, height_ratios=(3, 1), hspace=0.04)
        self.below = ax.figure.add_subplot(grid[1], sharex=ax)

    def draw(self, traces: list[Trace], count: int) -> None:
        """They are some of `count` curves."""
        ax, below, first = self.ax, self.below, traces[0].curve
        below.axhline(0, color="0.5", linewidth=0.8)
        for k, trace in enumerate(traces):
            self._draw_trace(trace, f"C{k}" if trace.name else None, MOST_POINTS // len(traces))
        title = f"{len(traces)} of {count:,} curves" if len(traces) < count else "curve"
        if traces[0].name and first.data.y.dtype.kind == "c":
            title += "\nsolid: real\ndashed: imaginary"
        lines = [line for line in ax.lines if line.get_gid() == "named"]
        legend = ax.legend(lines, [t.name for t in traces], title=title) if lines else ax.legend()
        for text in legend.get_texts():
            text.set_parse_math(False)
        ax.tick_params(labelbottom=False)
        x_unit, y_unit = (
            "" if u is None or isinstance(u, list | np.timedelta64) else str(u) for u in first.units
        )
        ax.set_ylabel(y_unit, parse_math=False)
        below.set_xlabel("index" if first.abscissa() is None else x_unit, parse_math=False)
        is_weighted = first.data.sigma is not None or first.are_counts
        below.set_ylabel("residual / σ" if is_weighted else "residual")

    def _draw_trace(self, trace: Trace, colour: str | None, most: int) -> None:
        """One of several curves has one `colour`, and else each part has its own."""
        ax, (curve, places, residuals, _) = self.ax, trace
        y, abscissa = np.ravel(curve.data.y), curve.abscissa()
        x = np.arange(y.size) if abscissa is None else abscissa
        shown = np.argsort(x, kind="stable")[_sample(y.size, most)]
        grid, values_on = _grid(curve, self.fit.x[places], x, shown)
        parts: dict[str, Any] = {", real": np.real, ", imaginary": np.imag}
        parts = parts if y.dtype.kind == "c" else {"": np.real}
        for k, (suffix, part) in enumerate(parts.items()):
            dots, line = [colour or f"C{k}"] * 2 if colour or suffix else ("C0", "C1")
            marker, dashes = ("x", "--") if colour and k else (".", "-")
            style = {"color": dots, "markersize": _dot(shown.size)}
            bars = [
                None if v is None or shown.size > MOST_BARS else v[shown] for v in curve.bars(part)
            ]
            ax.errorbar(
                x[shown],
                part(y[shown]),
                *bars,
                marker,
                label=f"data{suffix}",
                elinewidth=0.8,
                **style,
            )
            values, name = part(values_on(self.fit.x[places])), "named" * bool(colour and not k)
            ax.plot(
                grid, values, dashes, color=line, label=f"fit{suffix}", zorder=3, gid=name or None
            )
            if band := or_none(self._band, lambda p, part=part: part(values_on(p[places]))):
                label = None if k else f"{100 * self.level:g} % band"
                ax.fill_between(grid, *band, color=line, alpha=0.3, linewidth=0, label=label)
            if residuals.size >= len(parts) * y.size:  # the solver's are model less data
                self.below.plot(x[shown], -residuals[k * y.size + shown], marker, **style)

    def _band(self, of: Callable[[Array], Array]) -> Any:
        return self.scatter and linear_interval(self.scatter, slopes_at(self.fit, of), self.level)


def _grid(curve: MeasuredCurve, parameters: Array, x: Array, shown: Array) -> tuple[Array, Any]:
    """Where the curve is drawn, and its values there as a function of the parameters.

    Those places are the data's own, unless the model takes others and treats each by itself.
    """
    own = x[shown], lambda p: curve.at_data(p)[shown]
    if curve.abscissa() is None or shown.size > GRID:
        return own
    grid = np.union1d(np.linspace(x.min(), x.max(), GRID), x)
    given = curve.like_xdata(grid)
    values, known = or_none(curve.at, given, parameters), curve.at_data(parameters)
    if values is None or values.shape != grid.shape:
        return own
    agrees = abs(values[np.searchsorted(grid, x)] - known).max() <= AGREEMENT * abs(known).max()
    return (grid, lambda p: curve.at(given, p)) if agrees else own


# --- The maps of an image.


def _draw_maps(ax: Any, batch: OptimizeResult, may_resize: bool) -> bool:
    """One for each parameter that is not shared. False if there is none. A failed fit is blank."""
    notes, n = notes_of(batch), batch.x.shape[-1]
    chosen = [k for k in range(n) if k not in notes.get("shared", ())][:MOST_MAPS]
    if not (chosen and batch.success.any()):
        return False
    rows = math.ceil(len(chosen) / MAPS_ACROSS)
    columns, frame = math.ceil(len(chosen) / rows), notes.get("frame")
    if may_resize:
        ax.figure.set_size_inches(columns * MAP_INCHES[0], rows * MAP_INCHES[1])
    grid = _divided(ax, rows, columns)
    for place, k in enumerate(chosen):
        own = ax.figure.add_subplot(grid[place], sharex=ax, sharey=ax) if place else ax
        values = np.ma.array(batch.x[..., k], mask=~batch.success)
        low, high = np.quantile(values.compressed(), [OUTLYING, 1 - OUTLYING])
        if (places := _coordinates(frame)) is None:
            image = own.imshow(values, vmin=low, vmax=high, interpolation="nearest")
        else:
            image = own.pcolormesh(*places[::-1], values, vmin=low, vmax=high, rasterized=True)
        ax.figure.colorbar(image, ax=own, extend="both")
        own.set_title(notes["names"][k] if "names" in notes else f"x[{k}]", parse_math=False)
        for write, name in zip((own.set_ylabel, own.set_xlabel), getattr(frame, "dims", ())):
            write(str(name), parse_math=False)
    return True


def _coordinates(frame: Any) -> list[Array] | None:
    """Those of an xarray, if they are numbers in order."""
    indexes = [frame.indexes.get(name) for name in getattr(frame, "dims", ())]
    are_places = bool(indexes) and all(
        index is not None
        and index.dtype.kind in "iuf"
        and (index.is_monotonic_increasing or index.is_monotonic_decreasing)
        for index in indexes
    )
    return [index.to_numpy() for index in indexes] if are_places else None
