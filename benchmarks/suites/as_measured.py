"""Errors in x beside odrpack, counts beside iminuit, and shared parameters beside lmfit."""

import warnings
from functools import partial

import numpy as np
from scipy.special import xlogy

from scipy_lmip import confidence_interval, curve_fit, curve_fit_batch

from ..problems import as_measured as problems
from ..problems import hard_in_x
from ..report import Table, geometric_mean, progress, timed

RIGHT = 1e-4  # share of the least cost by which a right fit may exceed it


def _ours(case, **keywords):
    model, x, y, start, _, sigma, sigma_x = case
    return curve_fit(model, x, y, start, sigma, True, sigma_x=sigma_x, **keywords)


def _result(case):
    try:
        return _ours(case, full_output=True)[2]["result"]
    except RuntimeError:
        return None


def _odrpack(case, **keywords):
    from odrpack import odr_fit

    weights = {"weight_x": case.sigma_x**-2, "weight_y": case.sigma**-2}
    return odr_fit(
        lambda x, p: case.model(x, *p),
        case.x,
        case.y,
        case.start,
        **weights,
        maxit=1000,
        **keywords,
    )


def _is_right(costs):
    costs = np.nan_to_num(costs, nan=np.inf, posinf=np.inf)
    return costs[1:] <= (1 + RIGHT) * costs.min()


def _errors_in_x(seed):
    rows = []
    for name in progress(problems.SHAPES):
        apart, right = np.zeros(2), np.zeros(4, int)
        for k in range(seed, seed + 25):
            near, rough = (problems.with_errors_in_x(name, k, doubt=d) for d in (0.1, 0.7))
            (x, pcov), other = _ours(near), _odrpack(near, sstol=1e-14, partol=1e-12)
            errors = np.sqrt(pcov.diagonal() / other.cov_beta.diagonal())
            is_right = _is_right(np.array([np.inf, 2 * _result(near).cost, other.sum_square]))
            right[:2] += is_right
            if is_right.all():
                apart = np.maximum(apart, [abs(x / other.beta - 1).max(), abs(errors - 1).max()])
            fit = _result(rough)
            costs = [other.sum_square, 2 * fit.cost if fit else np.inf, _odrpack(rough).sum_square]
            right[2:] += _is_right(np.array(costs))
        cases = (problems.with_errors_in_x(name, seed, points) for points in (40, 100_000))
        times = [timed(partial(_ours, c))[0] / timed(partial(_odrpack, c))[0] for c in cases]
        rows.append([name, *apart.tolist(), *right, *times])
    header = ["model", "parameters differ by", "errors differ by", "right of 25 near starts"]
    header += ["odrpack", "of 25 rough ones", "odrpack"]
    header += ["our time / odrpack's, 40 points", "100,000 points"]
    return Table("Errors in x", header, rows)


def _hard(seed):
    rows = []
    for kind in progress(hard_in_x.KINDS, lambda kind: kind.__name__):
        cases = [kind(np.random.default_rng(k)) for k in range(seed, seed + 20)]
        fits = [(c, _result((*c[:4], None, c.sigma, c.sigma_x))) for c in cases]
        errors = [
            abs(2 * fit.cost / c.squares(fit.x) - 1) for c, fit in fits if fit and fit.success
        ]
        rows.append([kind.__name__.replace("_", " "), len(errors), float(max(errors))])
    return Table(
        "Nearest points that are hard to find", ["kind", "successes of 20", "cost is off by"], rows
    )


def _iminuit(case, tolerance=0.1):
    from iminuit import Minuit

    def deviance(p):
        means = np.maximum(case.model(case.x, *p), 1e-300)
        return 2 * np.sum(means - case.y + xlogy(case.y, case.y / means))

    fit = Minuit(deviance, case.start)
    fit.tol = tolerance
    return fit.migrad()


def _minos(case, tolerance=0.1):
    fit = _iminuit(case, tolerance).minos(cl=0.95)
    ends = np.transpose(
        [(e.lower, e.upper) if e.is_valid else (np.nan,) * 2 for e in fit.merrors.values()]
    )
    return np.array(fit.values), np.array(fit.values) + ends


def _our_intervals(case):
    fit = _result(case)
    return fit.x, np.array(confidence_interval(fit))


def _counts(seed, runs):
    rows = []
    for name in progress(problems.COUNTED):
        apart, times = [], []
        for case in (problems.counts(name, k, points=100) for k in range(seed, seed + 10)):
            (x, ends), (other, other_ends) = _our_intervals(case), _minos(case, 1e-7)
            apart.append(
                [
                    abs(x / other - 1).max(),
                    np.fmax.reduce(abs((ends - other_ends) / (ends - x)), None),
                ]
            )
            pairs = (_ours, partial(_iminuit, tolerance=1e-4)), (_our_intervals, _minos)
            times.append(
                [timed(partial(a, case))[0] / timed(partial(b, case))[0] for a, b in pairs]
            )
        cases = [problems.counts(name, k) for k in range(seed, seed + runs)]
        covered = np.mean([_covers(case) for case in cases], axis=0)
        shares = f"{covered.min():.1%} to {covered.max():.1%}"
        rows.append(
            [name, *np.nanmax(apart, 0).tolist(), *map(geometric_mean, zip(*times)), shares]
        )
    header = ["model", "parameters differ by", "ends differ by, of the half-width"]
    header += ["our time / iminuit's, fit", "with intervals", f"coverage in {runs} runs"]
    return Table("Counts", header, rows)


def _covers(case):
    fit = _result(case._replace(start=case.truth))
    try:
        low, high = confidence_interval(fit)
    except (RuntimeError, TypeError, ValueError):  # no interval covers nothing
        return np.zeros(case.truth.size, bool)
    return (low <= case.truth) & (case.truth <= high)


def _lmfit(t, data):
    """With one parameter for all lifetimes and vectorised residuals, which is its fastest way."""
    import lmfit

    residuals = problems.by_hand(t, data)[0]
    start = lmfit.create_params(**{f"p{k}": 1.0 for k in range(1 + 2 * len(data))})
    return lmfit.minimize(lambda p: residuals(np.array([*p.valuesdict().values()])), start)


def _shared(seed):
    rows = []
    for curves in progress([100, 1000, 10_000]):
        t, data = problems.shared_decays(curves, seed)
        seconds, fit = timed(partial(curve_fit_batch, problems.decay, t, data, [1, 1, 1], shared=1))
        beside = ["", ""]
        if curves <= 100:
            theirs, other = timed(partial(_lmfit, t, data))
            beside = [seconds / theirs, float(2 * fit.cost.sum() / other.chisqr)]
        rows.append([curves, seconds, *beside])
    return Table("A shared lifetime", ["curves", "seconds", "/ lmfit's", "cost / lmfit's"], rows)


def as_measured_suite(part="all", seed="0", runs="1000"):
    """Errors in x, counts and shared parameters. Give x, hard, counts, shared or all; a seed."""
    warnings.simplefilter("ignore")
    parts = {"x": _errors_in_x, "hard": _hard, "counts": partial(_counts, runs=int(runs))}
    parts["shared"] = _shared
    for make in parts.values() if part == "all" else [parts[part]]:
        yield make(int(seed))
