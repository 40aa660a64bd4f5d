"""What a report says about one fit, or about a batch."""

from collections import Counter
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult
from scipy.special import chdtrc

from ..._api.memo import notes_of, recall
from ..._common import Array
from ..uncertainty.interval import linear_interval, profile_interval
from ..uncertainty.scatter import Scatter
from ..uncertainty.slopes import Slopes
from .digits import general, rounded
from .render import Content

ROWS = 20  # the most parameters that are listed
LISTED = 5  # the most correlations or constraints
STRONG = 0.9  # a correlation
PROFILE_WORK = 5e5  # residuals times the unknowns squared, up to which profiles are traced
STATUSES = {
    -3: "made no progress",
    -2: "were stopped",
    -1: "could not start",
    0: "ran out of calls",
}


def names_of(result: OptimizeResult, shape: tuple[int, ...]) -> list[str]:
    """Those of the first parameters."""
    places = (np.unravel_index(k, shape) for k in range(min(int(np.prod(shape)), ROWS)))
    given = notes_of(result).get("names")
    return list(given[:ROWS]) if given else [f"x[{', '.join(map(str, at))}]" for at in places]


class FitReport:
    """Gathers the content for one fit. What cannot be had is left out, with the reason."""

    def __init__(self, result: OptimizeResult, level: float) -> None:
        self.result, self.level, self.notes = result, level, notes_of(result)
        self.names = names_of(result, result.x.shape)
        self.values = result.x.ravel()[: len(self.names)]
        self.is_absolute = bool(self.notes.get("absolute_sigma"))
        self.doubts: list[str] = []
        self.scatter = self.covariance = None
        self._first = sparse.eye_array(self.values.size, result.x.size, format="csr")
        if (
            self.values.size
            and result.get("active_normals", ()) is not None
            and result.jac is not None
        ):
            self.scatter = Scatter(result, self.is_absolute, self._doubt)
            self.covariance = self.scatter.covariance(self._first)

    def _doubt(self, message: str) -> None:
        if not message.startswith(("Covariance of the", "The covariance is")):  # the table shows it
            self.doubts.append(message)

    def content(self) -> Content:
        result, (kind, ends) = self.result, self._intervals()
        errors = None if self.covariance is None else np.sqrt(self.covariance.diagonal())
        rows = [
            self._row(k, np.nan if errors is None else errors[k], ends and (ends[0][k], ends[1][k]))
            for k in range(self.values.size)
        ]
        if more := result.x.size - len(rows):
            rows.append([f"and {more:,} more", "", "", "", "", ""])
        percent = f"{100 * self.level:g} %"
        header = ["parameter", "value", "error", f"{percent} from", "to", ""]
        facts = [self._goodness(), ("errors", self._kind_of_errors()), ("intervals", kind)]
        facts += [("correlated", self._correlations()), ("active", self._active())]
        facts.append(("stopped", f"after {result.nfev} evaluations. {result.message}"))
        title = "The fit succeeded." if result.success else "The fit did NOT succeed."
        return Content(
            title, bool(result.success), header, rows, [f for f in facts if f[1]], self.doubts
        )

    def _intervals(self) -> tuple[str, Any]:
        """Their kind, and their ends for the listed parameters."""
        result, count = self.result, self.values.size
        if not (result.success and count):
            return "", None
        is_small = count == result.x.size and result.fun.size * count**2 <= PROFILE_WORK
        if (
            is_small
            and (memo := recall(result))
            and memo.call.loss == "linear"
            and not np.iscomplexobj(result.x)
        ):
            try:
                ends = profile_interval(result, None, self.level, self.is_absolute, self._doubt)
                return "profile likelihood", (ends.low.ravel(), ends.high.ravel())
            except (RuntimeError, ValueError) as error:
                self.doubts.append(str(error))
        if self.scatter is None:
            return "none, but `confidence_interval` gives those of any quantity", None
        slopes = Slopes(self.values, self._first)
        return "linearised", linear_interval(self.scatter, slopes, self.level)

    def _row(self, k: int, error: float, ends: tuple[float, float] | None) -> list[str]:
        side, memo = int(np.ravel(self.result.active_mask)[k]), recall(self.result)
        is_fixed = bool(side and memo and memo.polyhedron and memo.polyhedron.equal[k])
        mark = ["", "on its upper bound", "on its lower bound"][side]
        if is_fixed:
            mark, ends = "fixed", None
        elif error == 0 and not side and self.result.cost:
            mark = "held by the constraints"
        elif error == np.inf:
            mark = "undetermined"
        elif ends and np.isinf(ends).any() and not side:
            mark = "limited on one side only" if np.isfinite(ends).any() else "not limited"
        if np.iscomplexobj(self.values):
            return [self.names[k], general(self.values[k]), "", "", "", mark]
        width = (ends[1] - ends[0]) / 4 if ends else 0.0  # it stands in for a missing error
        value, spread, *limits = rounded(
            self.values[k], error if 0 < error < np.inf else width, *(ends or ())
        )
        spread = spread if 0 < error < np.inf else "inf" if error == np.inf else ""
        return [self.names[k], value, spread, *(limits or ["", ""]), mark]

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
            return "none, for the active constraints or the Jacobian are not known"
        kind = "absolute" if self.is_absolute else "scaled by the residuals"
        return f"one standard deviation, {kind}" + ", by Huber's formula" * bool(self.scatter.loss)

    def _correlations(self) -> str:
        if self.covariance is None:
            return ""
        with np.errstate(all="ignore"):
            errors = np.sqrt(self.covariance.diagonal())
            matrix = np.triu(np.nan_to_num(self.covariance / errors / errors[:, None]), 1)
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
        if normals is not None and normals.shape[0] > rows_alone:
            found.append("the limits of a set")
        return _listed(found)


def _listed(items: list[str]) -> str:
    more = f"; and {len(items) - LISTED:,} more" if len(items) > LISTED else ""
    return "; ".join(items[:LISTED]) + more


def batch_content(result: OptimizeResult, level: float, shared: Content | None) -> Content:
    """How each parameter varies over the fits that succeeded. `shared` reports a joint fit."""
    good, n = np.ravel(result.success), result.x.shape[-1]
    values = result.x.reshape(-1, n)[good]
    variances = np.einsum("...ii->...i", result.cov).reshape(-1, n)[good]
    are_shared = notes_of(result).get("shared", [])
    rows = []
    for k, name in enumerate(names_of(result, (n,)) if good.any() else []):
        if shared and k in are_shared and are_shared.index(k) < len(shared.rows):
            *cells, mark = shared.rows[are_shared.index(k)]
            rows.append([*cells, ", ".join(filter(None, ["shared", mark]))])
        else:
            rows.append([name, *_over_fits(values[:, k], variances[:, k], level)])
    percent = f"{100 * level:g} %"
    header = ["parameter", "median", "median error", f"{percent} from", "to", ""]
    ranges = f"hold {percent} of the fitted values"
    ranges += ", or are a shared one's interval" if shared else ""
    failures = Counter(np.ravel(result.status)[~good].tolist())
    facts = [("ranges", ranges)]
    if failures:
        facts.append(("failed", "; ".join(f"{k:,} {STATUSES[s]}" for s, k in failures.items())))
    if shared:
        facts += [fact for fact in shared.facts if fact[0] != "correlated"]
    title = f"{good.sum():,} of {good.size:,} fits succeeded."
    return Content(title, bool(good.all()), header, rows, facts, shared.doubts if shared else [])


def _over_fits(values: Array, variances: Array, level: float) -> list[str]:
    low, median, high = np.quantile(values, [(1 - level) / 2, 0.5, (1 + level) / 2])
    unknown = np.count_nonzero(np.isinf(variances))
    cells = rounded(median, float(np.sqrt(np.median(variances))), low, high)
    return [*cells, f"undetermined in {unknown:,}" if unknown else ""]
