"""What a report says about one fit, or about a batch."""

import math
from collections import Counter
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult
from scipy.special import chdtrc, ndtri

from ..._api.memo import notes_of, recall
from ..._common import EPS, FEW, Array, inner
from ..._search.noise import SYSTEMATIC, chance_of_noise
from ..interval import linear_interval, within_bounds
from ..uncertainty.budget import Budget, SimulationTooLong
from ..uncertainty.profiles import Tracing
from ..uncertainty.quantities import Slopes
from ..uncertainty.scatter import Scatter, observed
from ..uncertainty.valley import CheaperPointError
from .render import Content

PROFILED = 20  # the most parameters of a fit whose profiles are traced unasked
CORRELATED = 100  # the first so many parameters are searched for strong correlations
WRITTEN_OUT = 20  # the most entries of a point that is named in a sentence
LISTED = 5  # the most correlations or constraints
STRONG = 0.9  # a correlation
PROFILE_WORK = 5e5  # residuals times the unknowns squared, up to which profiles are traced
SECONDS = 4.0  # that they may take, unless the fit itself was slow
CHANCE = 3.1  # standard errors; noise is correlated by more once in a thousand fits
# A smaller correlation of neighbours changes the errors by less than a fifth
LEAST_CORRELATION = 0.2
UNKNOWN_END = "an end is unknown"
STATUSES = {
    -3: "made no progress",
    -2: "were stopped",
    -1: "could not start",
    0: "ran out of calls",
}


class Row(NamedTuple):
    """One parameter. What is not known is NaN, and so is the interval of a fixed one."""

    parameter: str
    value: float
    error: float
    low: float
    high: float
    note: str

    def cells(self) -> list[str]:
        name, value, error, low, high, note = self
        has_error, has_ends = 0 < error < np.inf, UNKNOWN_END in note or not np.isnan(low)
        stand_in = (high - low) / 4 if has_ends else 0.0
        shown, spread, *ends = rounded(value, error if has_error else stand_in, low, high)
        spread = spread if has_error else "inf" if error == np.inf else ""
        return [name, shown, spread, *(ends if has_ends else ["", ""]), note]


def _cells(rows: list[Row], count: int) -> list[list[str]]:
    """Those of the first of `count` rows."""
    more = [[f"and {count - len(rows):,} more", *[""] * 5]] if count > len(rows) else []
    return [row.cells() for row in rows] + more


def names_of(result: OptimizeResult, shape: tuple[int, ...], most: int | None) -> list[str]:
    """Those of the first parameters."""
    places = (np.unravel_index(k, shape) for k in range(math.prod(shape))[:most])
    given = notes_of(result).get("names")
    return list(given[:most]) if given else [f"x[{', '.join(map(str, at))}]" for at in places]


class FitReport:
    """Gathers the content for one fit. What cannot be had is left out, with the reason.

    Its `rows` are the first `count` real numbers of x. `method` is that of the intervals, or None.
    """

    def __init__(
        self,
        result: OptimizeResult,
        level: float,
        is_absolute: bool,
        method: str | None,
        count: int | None,
    ) -> None:
        self.result, self.level, self.notes = result, level, notes_of(result)
        self.is_absolute, self.method = is_absolute, method
        names, flat = names_of(result, result.x.shape, count), result.x.ravel()
        self.width = 2 if flat.dtype.kind == "c" else 1
        if self.width == 2:
            names, flat = [n + part for n in names for part in (".real", ".imag")], flat.view(float)
        self.names, self.size = names[:count], flat.size
        self.values = flat[: len(self.names)]
        self.doubts: list[str] = []
        self.cheaper: CheaperPointError | None = None
        self.scatter, self.covariance, errors = None, None, np.full(self.values.size, np.nan)
        self._first = sparse.eye_array(self.values.size, flat.size, format="csr")
        try:
            if self.size:
                self.scatter = Scatter(result, is_absolute, self.values.size, self._doubt)
            if self.scatter and self.values.size:
                self.covariance = self.scatter.covariance(self._first[:CORRELATED])
                errors = np.sqrt(self.covariance.diagonal())
            if self.scatter and self.values.size > CORRELATED:
                errors = self.scatter.deviations(self._first)
        except (ValueError, RuntimeError, MemoryError) as error:
            self.scatter, errors = None, np.full(self.values.size, np.nan)
            self.doubts.append(str(error))
        self._kind, ends = self._intervals()
        pairs = zip(*ends) if ends else [None] * errors.size
        self.rows = [self._row(k, *case) for k, case in enumerate(zip(errors, pairs))]

    def _doubt(self, message: str) -> None:
        if not message.startswith(("Covariance of the", "The covariance is")):  # the table shows it
            self.doubts.append(message)

    def content(self) -> Content:
        result, kind, rows = self.result, self._kind, _cells(self.rows, self.size)
        percent = f"{100 * self.level:g} %"
        header = ["parameter", "value", "error", f"{percent} from", "to", ""]
        facts = [self._goodness(), ("errors", self._kind_of_errors()), ("intervals", kind)]
        facts += [("correlated", self._correlations()), ("active", self._active())]
        facts.append(("priors", self._priors()))
        facts += [("also fits", self._other_minima()), ("advice", self._advice())]
        facts.append(("stopped", f"after {result.nfev} evaluations. {result.message}"))
        alarm = self._alarm()
        facts = [fact for fact in facts if fact[1]]
        return Content(alarm or "The fit succeeded.", not alarm, header, rows, facts, self.doubts)

    def _alarm(self) -> str:
        """What the reader must know before all else."""
        if not self.result.success:
            return "The fit did NOT succeed."
        if self.cheaper:
            point = ", ".join(f"{value:.10g}" for value in self.cheaper.x.ravel()[:WRITTEN_OUT])
            more = ", ..." * (self.cheaper.x.size > WRITTEN_OUT)
            return f"A CHEAPER point was found. Fit again from [{point}{more}]."
        if correlation := self._correlation_of_neighbours():
            factor = math.sqrt((1 + correlation) / max(1 - correlation, EPS))
            return (
                f"The fit succeeded, but its residuals are CORRELATED ({correlation:.2f}), so the "
                f"errors are too small, perhaps {factor:.2g} times."
            )
        if others := len(self.result.get("other_minima", ())):
            minima = "ANOTHER minimum fits" if others == 1 else f"{others} OTHER minima fit"
            return f"The fit succeeded, but {minima} about as well. The errors hold for this one."
        return ""

    def _other_minima(self) -> str:
        def described(other: OptimizeResult) -> str:
            values = np.ravel(other.x)
            values = values.view(float) if self.width == 2 else values
            pairs = ", ".join(f"{name} = {value:.4g}" for name, value in zip(self.names, values))
            return f"{pairs} ({self._goodness()[0]} {2 * other.cost:.4g})"

        return _listed([*map(described, self.result.get("other_minima", ()))])

    def _advice(self) -> str:
        if self.notes.get("was_searched") or self._series is None:
            return ""
        if chance_of_noise(self._series) > SYSTEMATIC:
            return ""
        return (
            "The residuals are not noise. If the model is right, search=True may find a better fit."
        )

    @cached_property
    def _series(self) -> Array | None:
        """The residuals in the order of x, if noise is expected of them."""
        result, memo, scatter = self.result, recall(self.result), self.scatter
        is_series = result.x.size <= FEW or "curves" in self.notes  # and no field with its prior
        if scatter is None or scatter.degrees <= 0 or not is_series or scatter.is_exact():
            return None
        of_data = slice(result.fun.size - self.notes.get("priors", 0))
        residuals, present = result.fun[of_data], observed(result)[of_data]
        abscissa = memo.curve.abscissa() if memo and memo.curve else None
        if abscissa is not None and abscissa.size == residuals.size:
            order = np.argsort(abscissa, kind="stable")
            residuals, present = residuals[order], present[order]
        return residuals[present]

    def _correlation_of_neighbours(self) -> float:
        """By Durbin and Watson's statistic. 0 unless it is beyond doubt."""
        residuals, scatter = self._series, self.scatter
        if residuals is None or scatter is None:
            return 0.0
        squares, steps = inner(residuals, residuals), np.diff(residuals)
        correlation, m = 1 - inner(steps, steps) / (2 * squares), residuals.size
        expected = -min(m - scatter.degrees - 1, 2) / m  # a smooth curve takes up slow noise
        is_sure = (correlation - expected) * math.sqrt(m) > CHANCE
        return correlation if is_sure and correlation > LEAST_CORRELATION else 0.0

    def _intervals(self) -> tuple[str, list[Array] | None]:
        """Their kind, and their ends for the listed parameters."""
        result, count, memo = self.result, self.values.size, recall(self.result)
        if not (result.success and count):
            return "", None
        is_small = self.size <= PROFILED and result.fun.size * self.size**2 <= PROFILE_WORK
        suits = is_small and memo and memo.call.loss == "linear"
        if self.method == "profile" or (self.method is None and suits):
            try:
                budget = Budget(SECONDS)
                tracing = Tracing(result, self.level, self.is_absolute, self._doubt, budget)
                traced, self.cheaper = tracing.of_entries(np.arange(count)), tracing.cheaper
                return "profile likelihood", [*traced]
            except CheaperPointError as error:
                self.cheaper = error
                self.doubts.append(str(error).partition(" Fit again")[0])
            except SimulationTooLong:
                self.doubts.append("Profiles would take long here; `confidence_interval` has them.")
            except Exception as error:  # the model may raise anything
                self.doubts.append(str(error) or repr(error))
        if self.scatter is None:
            return "none", None
        ends = linear_interval(self.scatter, Slopes(self.values, self._first), self.level)
        return "linearised", [*within_bounds(self.scatter, ends)]

    def _row(self, k: int, error: float, ends: Any) -> Row:
        side = int(np.ravel(self.result.active_mask)[k // self.width])
        is_fixed = bool(self.scatter and self.scatter.equalities.is_fixed[k])
        is_tied = k in self.notes.get("tied", ())
        mark = ["", "on its upper bound", "on its lower bound"][side]
        if is_fixed:
            mark, ends = "fixed", None
        elif error == 0 and not (side or is_tied) and self.result.cost:
            mark = "held by the constraints"
        elif error == np.inf:
            mark = ", ".join(filter(None, [mark, "undetermined"]))
        elif ends and np.isnan(ends).any():
            mark = ", ".join(filter(None, [mark, UNKNOWN_END]))
        elif ends and np.isinf(ends).any() and not side:
            mark = "limited on one side only" if np.isfinite(ends).any() else "not limited"
        mark = ", ".join(filter(None, ["tied" * is_tied, mark]))
        low, high = ends or (np.nan, np.nan)
        return Row(self.names[k], self.values[k], error, low, high, mark)

    def _goodness(self) -> tuple[str, str]:
        result = self.result
        m, squares = result.fun.size, 2 * result.cost
        name = "deviance" if self.notes.get("are_counts") else "χ²"
        if "f_scale" in self.notes:
            name = "2 × cost"
        if self.scatter is None:
            return name, f"{squares:.4g}, from {m:,} residuals"
        degrees = self.scatter.degrees
        text = f"{squares:.4g}, with {degrees:,} degree{'s' * (degrees != 1)} of freedom"
        if degrees > 0:
            text += f" ({squares / degrees:.3g} each)"
        if degrees > 0 and self.is_absolute and name == "χ²":
            text += f"; p = {chdtrc(degrees, squares):.2g}"
        return name, text

    def _kind_of_errors(self) -> str:
        if self.scatter is None:
            return "none"
        kind = "absolute" if self.is_absolute else "scaled by the residuals"
        return f"one standard deviation, {kind}" + ", by Huber's formula" * bool(self.scatter.loss)

    def _priors(self) -> str:
        if not (count := self.notes.get("priors")):
            return ""
        own = self.result.fun[-count:]
        many = "one observation, which adds" if count == 1 else f"{count:,} observations, which add"
        return f"count as {many} {inner(own, own):.2f}"

    def _correlations(self) -> str:
        if self.covariance is None:
            return ""
        with np.errstate(all="ignore"):
            errors = np.sqrt(self.covariance.diagonal())
            matrix = np.triu(np.nan_to_num(self.covariance / errors / errors[:, None]), 1)
        tied = [k for k in self.notes.get("tied", ()) if k < errors.size]
        matrix[tied] = matrix[:, tied] = 0.0  # that they go with others is no news
        pairs = sorted(zip(*np.nonzero(abs(matrix) >= STRONG)), key=lambda at: -abs(matrix[at]))
        return _listed(
            [f"{self.names[i]} and {self.names[j]} ({matrix[i, j]:+.3f})" for i, j in pairs]
        )

    def _active(self) -> str:
        result, found = self.result, []
        if bounds := np.count_nonzero(result.active_mask):
            found.append(f"{bounds:,} bound{'s' if bounds > 1 else ''}")
        each = result.get("active_rows", [])
        for k, active in enumerate(each):
            if active is not None and active.any():
                rows = "" if active.size == 1 else f"{active.sum():,} of {active.size:,} rows of "
                found.append(f"{rows}constraints{f'[{k}]' if len(each) > 1 else ''}")
        normals = result.get("active_normals")
        rows_alone = sum(int(active.sum()) for active in each if active is not None)
        if normals is not None and normals.shape[0] > rows_alone + self.notes.get("tie_rows", 0):
            found.append("the limits of a set" + ", or a mean of 0" * ("are_counts" in self.notes))
        return _listed(found)


def _listed(items: list[str]) -> str:
    more = f"; and {len(items) - LISTED:,} more" if len(items) > LISTED else ""
    return "; ".join(items[:LISTED]) + more


def batch_content(
    result: OptimizeResult, cov: Array, level: float, joint: FitReport | None, most: int | None
) -> tuple[Content, list[Row]]:
    """How each parameter varies over the fits that succeeded. `joint` reports the shared ones."""
    good, n, notes = np.ravel(result.success), result.x.shape[-1], notes_of(result)
    values = result.x.reshape(-1, n)[good]
    variances = np.einsum("...ii->...i", cov).reshape(-1, n)[good]
    are_shared, shared, rows = notes.get("shared", []), joint.content() if joint else None, []
    for k, name in enumerate(names_of(result, (n,), most) if good.any() else []):
        if joint and k in are_shared:
            row = joint.rows[are_shared.index(k)]
            rows.append(row._replace(note=", ".join(filter(None, ["shared", row.note]))))
        elif k in are_shared:  # stored without its joint fit
            value, error = values[0, k], math.sqrt(variances[0, k])
            half = ndtri((1 + level) / 2) * error
            rows.append(Row(name, value, error, value - half, value + half, "shared"))
        else:
            low, median, high = np.quantile(values[:, k], [(1 - level) / 2, 0.5, (1 + level) / 2])
            unknown = int(np.isinf(variances[:, k]).sum())
            marks = (
                "tied" * (k in notes.get("tied", ())),
                f"undetermined in {unknown:,}" * (unknown > 0),
            )
            error = math.sqrt(np.median(variances[:, k]))
            rows.append(Row(name, median, error, low, high, ", ".join(filter(None, marks))))
    percent = f"{100 * level:g} %"
    varies = len(are_shared) < n
    titles = ["median", "median error"] if varies else ["value", "error"]
    header = ["parameter", *titles, f"{percent} from", "to", ""]
    ranges = f"hold {percent} of the fitted values"
    ranges += ", or are a shared one's interval" if are_shared else ""
    failures = Counter(np.ravel(result.status)[~good].tolist())
    facts = [("ranges", ranges)] * varies
    if failures:
        facts.append(("failed", "; ".join(f"{k:,} {STATUSES[s]}" for s, k in failures.items())))
    if searched := result.get("other_minima"):
        twins = sum(map(bool, searched.values()))
        facts.append(("searched", f"{len(searched):,} poor fits; {twins:,} have `other_minima`"))
    if shared:
        facts += [fact for fact in shared.facts if fact[0] != "correlated"]
    title = f"{good.sum():,} of {good.size:,} fits succeeded."
    is_alarmed = shared is not None and not shared.is_sound and good.any()
    title += f" {shared.title}" if shared and is_alarmed else ""
    doubts = shared.doubts if shared else []
    is_sound, cells = bool(good.all()) and not is_alarmed, _cells(rows, n * good.any())
    return Content(title, is_sound, header, cells, facts, doubts), rows


# --- Numbers, rounded to the digits that their errors warrant.

PLAIN = (1e-4, 1e6)  # the range of sizes that is written without an exponent
MOST_DIGITS = 15


def general(value: complex) -> str:
    """A number without an error."""
    return f"{value:.6g}"


def rounded(value: float, error: float, *others: float) -> list[str]:
    """The value, its error with two digits, and other numbers, all to the same last place.

    An error of zero or infinity warrants no rounding.
    """
    numbers = [value, error, *others]
    if not (0 < error < math.inf and math.isfinite(value)):
        return [general(number) for number in numbers]
    last = math.floor(math.log10(float(f"{error:.1e}"))) - 1
    first = math.floor(math.log10(size := max(abs(value), error)))
    last = max(last, first - MOST_DIGITS)
    is_plain = PLAIN[0] <= size < PLAIN[1] or (size >= PLAIN[1] and last <= 0)
    return [_to_place(number, last, 0 if is_plain else first) for number in numbers]


def _to_place(number: float, last: int, exponent: int) -> str:
    if not abs(number) < 10.0 ** min(last + MOST_DIGITS + 2, 308):
        return general(number)
    text = f"{round(number, -last) / 10.0**exponent + 0.0:.{max(exponent - last, 0)}f}"
    return f"{text}e{exponent}" if exponent else text
