"""`compare`: fits of several models to the same data, side by side."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._api.memo import notes_of
from ..fit import Fit, result_of
from ..interval import successful
from ..uncertainty.scatter import Scatter, is_absolute, observed
from .render import Content, Printed

UNCHECKED = (
    "Only the number of observations could be checked. Make sure that the data are the same."
)


class Comparison(Printed):
    """It prints as text, and shows as HTML in a notebook. `table` is a dict of columns."""

    def __init__(self, content: Content, table: dict[str, Any]) -> None:
        super().__init__(content)
        self.table = table


def compare(*fits: Fit | OptimizeResult) -> Comparison:
    """Fits of the same data side by side, with χ², the degrees of freedom, AIC and BIC.

    For m observations and k parameters, AIC is ``D + 2 k`` and BIC is ``D + k ln m``. The lower is
    the better, and only differences have a meaning. With absolute errors D is χ², and for counts
    the deviance. Otherwise the noise is unknown, and D is ``m ln(χ² / m)``. k counts the directions
    that ties and equalities leave free, and the data determine.

    Parameters
    ----------
    *fits : tuple or `scipy.optimize.OptimizeResult`
        Two or more successful fits by `curve_fit`, `least_squares_constrained`, or
        `curve_fit_batch` with `shared`.

    Returns
    -------
    comparison : object
        It prints like a `summary`. Its ``table`` has a row for each fit, in the columns ``fit``,
        ``parameters``, ``chi2``, ``dof``, ``aic`` and ``bic``.

    Raises
    ------
    ValueError
        If the fits differ in `ydata`, its mask, `sigma`, `sigma_x`, `absolute_sigma` or `priors`.
        Also if one has failed, or had a robust loss, whose cost is no likelihood.

    See Also
    --------
    summary

    Examples
    --------
    >>> from scipy_lmip import compare, curve_fit
    >>> t, y = [0, 1, 2, 3, 4], [1.1, 2.9, 5.2, 6.8, 9.1]
    >>> line = curve_fit(lambda t, a, b: a + b * t, t, y)
    >>> parabola = curve_fit(lambda t, a, b, c: a + b * t + c * t**2, t, y)
    >>> compare(line, parabola).table["aic"].round(1)
    array([-15.2, -13.5])
    """
    if len(fits) < 2:
        raise ValueError(f"`compare` needs two or more fits, got {len(fits)}.")
    results = [successful(result_of(fit), f"fits[{k}]")[0] for k, fit in enumerate(fits)]
    is_checked = _check_same_data(results)
    absolute, m = is_absolute(results[0], None), int(observed(results[0]).sum())
    degrees = np.array([Scatter(result, absolute, 0, str).degrees for result in results])
    if not (absolute or degrees.all()):
        raise ValueError(
            f"`fits[{degrees.argmin()}]` leaves no degrees of freedom for the noise. Fit with "
            "`sigma` and absolute_sigma=True."
        )
    squares, counts = np.array([2 * result.cost for result in results]), m - degrees
    with np.errstate(divide="ignore"):
        misfits = squares if absolute else m * np.log(squares / m)
    table = {
        "fit": _labels(results),
        "parameters": counts,
        "chi2": squares,
        "dof": degrees,
        "aic": misfits + 2 * counts,
        "bic": misfits + np.log(m) * counts,
    }
    name = "deviance" if notes_of(results[0]).get("are_counts") else "χ²"
    misfit = name if absolute else f"{m:,} ln(χ² / {m:,})"
    facts = [("AIC", f"{misfit} + 2 × parameters"), ("BIC", f"{misfit} + ln({m:,}) × parameters")]
    return Comparison(_content(table, name, facts, [] if is_checked else [UNCHECKED]), table)


def _check_same_data(results: list[OptimizeResult]) -> bool:
    """False if some results do not tell their data."""
    digests = {str(notes_of(result).get("data", "")) for result in results}
    sizes = {int(observed(result).sum()) for result in results}
    if len(sizes) > 1 or len(digests - {""}) > 1:
        given = f"{sorted(sizes)} observations" if len(sizes) > 1 else "different ones"
        raise ValueError(
            "`fits` must be of the same data, with the same mask, `sigma`, `sigma_x` and `priors`, "
            f"got {given}."
        )
    if len({is_absolute(result, None) for result in results}) > 1:
        raise ValueError("`fits` must have the same `absolute_sigma`, got both True and False.")
    if any("f_scale" in notes_of(result) for result in results):
        raise ValueError("`fits` must have loss='linear', for a robust cost is no likelihood.")
    return "" not in digests


def _labels(results: list[OptimizeResult]) -> list[str]:
    names = [notes_of(result).get("model") or "" for result in results]
    return [
        name if name and names.count(name) == 1 else f"{name or 'fit'} {k}"
        for k, name in enumerate(names, 1)
    ]


def _content(
    table: dict[str, Any], name: str, facts: list[tuple[str, str]], doubts: list[str]
) -> Content:
    by_aic, by_bic = (table["fit"][table[key].argmin()] for key in ("aic", "bic"))
    title = f"AIC and BIC prefer {by_aic}."
    title = title if by_aic == by_bic else f"AIC prefers {by_aic}, and BIC {by_bic}."
    rows = [
        [fit, f"{count:,}", f"{squares:.6g}", f"{degrees:,}", f"{aic:.1f}", f"{bic:.1f}", ""]
        for fit, count, squares, degrees, aic, bic in zip(*table.values())
    ]
    header = ["fit", "parameters", name, "dof", "AIC", "BIC", ""]
    return Content(title, True, header, rows, facts, doubts)
