"""Many fits of one model, beside a loop of SciPy's `curve_fit` and beside optimistix."""

import tracemalloc
from functools import partial

import numpy as np
import scipy.optimize

from scipy_lmip import curve_fit, curve_fit_batch

from ..problems import batches
from ..report import Table, progress, timed

MAKERS = (batches.spot, batches.two_decays, batches.peak)


def _ours(case):
    return curve_fit_batch(case.f, case.x, case.y, case.p0, bounds=case.bounds)


def _loop(solver, case, count=None):
    """The parameters and the covariances."""
    fits = [solver(case.f, case.x, y, case.p0, bounds=case.bounds) for y in case.y[:count]]
    return tuple(map(np.array, zip(*fits)))


def _optimistix(case):
    """A compiled function that gives all parameters and covariances. It knows no bounds."""
    import jax
    import optimistix

    jax.config.update("jax_enable_x64", True)
    solver = optimistix.LevenbergMarquardt(rtol=1e-4, atol=1e-6)  # enough for 1e-6 in cost

    def residuals(p, y):
        return case.model(jax.numpy, case.x, *p) - y

    def fit(y):
        p = optimistix.least_squares(residuals, solver, case.p0, y, throw=False).value
        r, jac = residuals(p, y), jax.jacfwd(residuals)(p, y)
        return p, jax.numpy.linalg.inv(jac.T @ jac) * (r @ r) / (r.size - p.size)

    # A vmapped loop runs until its slowest fit ends, so small groups are fastest.
    compiled = jax.jit(partial(jax.lax.map, fit, batch_size=100))
    return lambda: jax.block_until_ready(compiled(case.y))


def _covariance_error(case, fits, count=200):
    """The largest difference from our single fits' covariances, relative to their deviations."""
    single = _loop(curve_fit, case, count)[1]
    deviations = np.sqrt(single.diagonal(axis1=1, axis2=2))
    return float(
        (abs(fits.cov[:count] - single) / deviations[:, None] / deviations[..., None]).max()
    )


def batch_suite(count=10_000):
    """Fits with covariances in one call. Compiling optimistix is not timed."""
    rows, errors = [], []
    for case in progress(make(int(count)) for make in MAKERS):
        loop, (theirs, _) = timed(partial(_loop, scipy.optimize.curve_fit, case), 10, 3)
        allowed, compiled = case.costs(theirs) * (1 + 1e-6), _optimistix(case)
        compiled()
        (ours, fits), (jax, (found, _)) = timed(partial(_ours, case)), timed(compiled)
        for name, seconds, x in [("ours", ours, fits.x), ("optimistix", jax, np.array(found))]:
            reached = np.mean(case.costs(x) <= allowed)
            rows.append([case.name, name, 1e6 * seconds / len(x), loop / seconds, f"{reached:.2%}"])
        errors.append([case.name, _covariance_error(case, fits)])
    header = ["model", "solver", "µs for a fit", "SciPy's loop / it", "reach its cost to 1e-6"]
    yield Table("Batches", header, rows)
    yield Table("Covariances against our single fits", ["model", "largest difference"], errors)


def growth_suite():
    """200,000 fits against 20,000, and the memory that they need beyond input and output."""
    rows = []
    for make in progress(MAKERS, lambda make: make.__name__):
        large = make(200_000)
        tenths = [large._replace(y=y) for y in np.split(large.y, 10)]
        small = np.mean([timed(partial(_ours, tenth), repeats=1)[0] for tenth in tenths])
        seconds = timed(partial(_ours, large), repeats=1)[0]
        tracemalloc.start()
        fits = _ours(large)
        beyond = tracemalloc.get_traced_memory()[1] - sum(field.nbytes for field in fits.values())
        tracemalloc.stop()
        rows.append([large.name, float(seconds / small), beyond / 1e9])
    yield Table("200,000 fits", ["model", "time over 20,000's", "GB beyond"], rows)
