"""A pytest plugin that gives each fit in another package's tests to SciPy and to us.

Each solver runs in a forked child, so neither disturbs the other or the test, which goes on with
SciPy's result. A line for each fit is added to the file that LMIP_RECORD names.
"""

import functools
import inspect
import json
import os
import signal
import time
import warnings
from collections import Counter
from contextlib import suppress

import numpy as np
import scipy.optimize

import scipy_lmip

CAP = 20  # CPU seconds for one fit
# Seconds. A shorter fit is timed again, for a new child spends them on copying its parent's pages.
BRIEF = 0.1
MOST = 40  # fits of one test that are compared; some tests fit every voxel of a volume
THEIRS = {name: getattr(scipy.optimize, name) for name in ("least_squares", "leastsq", "curve_fit")}
with scipy_lmip.patch_scipy():
    OURS = {name: getattr(scipy.optimize, name) for name in THEIRS}
_fits_of_test, _running = Counter(), []


def cost_of(name, given, found):
    """The cost at what a fitter returned, with the call's own weights and loss."""
    if name == "least_squares":
        return found.cost
    if name == "leastsq":
        args = given.get("args", ())
        args = args if isinstance(args, tuple) else (args,)
        return 0.5 * np.sum(np.square(given["func"](np.array(found[0]), *args)))
    x = given["xdata"]
    x = np.asarray(x, float) if isinstance(x, list | tuple | np.ndarray) else x
    errors = given["f"](x, *found[0]) - np.asarray(given["ydata"], float)
    sigma = np.asarray(1.0 if given.get("sigma") is None else given["sigma"])
    if sigma.ndim == 2:
        errors, sigma = np.linalg.solve(np.linalg.cholesky(sigma), errors), 1.0
    residuals = (errors / sigma)[~np.isnan(errors)]
    loss = {key: given[key] for key in ("loss", "f_scale") if key in given}
    return THEIRS["least_squares"](lambda _: residuals, 0.0, max_nfev=1, **loss).cost


def measure(name, solver, given):
    """One solver's cost, calls of the model and time, or else its exception."""
    key = next(iter(given))  # the model is the first argument
    record = {"calls": 0}

    @functools.wraps(given[key])
    def counted(*arguments, **keywords):
        values = given[key](*arguments, **keywords)
        record["calls"] += 1
        if "size" not in record:
            record["size"] = 0.5 * float(np.nansum(np.square(values)))
        return values

    def run():
        calls, start = record["calls"], time.perf_counter()
        found = solver(**{**given, key: counted})
        return found, time.perf_counter() - start, record["calls"] - calls

    warnings.simplefilter("ignore")
    try:
        found, seconds, calls = run()
        cost = float(cost_of(name, given, found))
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"[:150]}
    with suppress(Exception):  # a model that keeps a state may not give the same fit twice
        if seconds < BRIEF and (again := run())[2] == calls:
            seconds = min(seconds, again[1])
    return {**record, "calls": calls, "seconds": seconds, "cost": cost}


def _measure_in_child(*arguments):
    read, write = os.pipe()
    if not (child := os.fork()):
        try:
            signal.signal(signal.SIGPROF, signal.SIG_DFL)
            signal.setitimer(signal.ITIMER_PROF, CAP)
            os.write(write, json.dumps(measure(*arguments)).encode())
        finally:
            os._exit(0)
    os.close(write)
    with os.fdopen(read) as pipe:
        text = pipe.read()
    os.waitpid(child, 0)
    return json.loads(text) if text else {"error": f"stopped after {CAP} s"}


def _compare(name, test, arguments, keywords):
    given = dict(inspect.signature(THEIRS[name]).bind(*arguments, **keywords).arguments)
    given.update(given.pop("kwargs", {}) if name == "curve_fit" else {})
    solvers = {"ours": OURS[name], "theirs": THEIRS[name]}
    row = {side: _measure_in_child(name, solver, given) for side, solver in solvers.items()}
    with open(os.environ["LMIP_RECORD"], "a") as file:
        print(json.dumps({"test": test, "function": name, **row}), file=file)


def _install(name):
    @functools.wraps(THEIRS[name])
    def call(*arguments, **keywords):
        test = os.environ.get("PYTEST_CURRENT_TEST", "")
        _running.append(name)
        try:
            if len(_running) == 1 and _fits_of_test[test] < MOST:  # not a fit within a fit
                _fits_of_test[test] += 1
                _compare(name, test, arguments, keywords)
            return THEIRS[name](*arguments, **keywords)
        finally:
            _running.pop()

    setattr(scipy.optimize, name, call)


def pytest_runtest_setup():
    np.random.seed(0)  # many tests draw their noise unseeded


# At import, for a `conftest.py` may import the client before any hook runs
if "LMIP_RECORD" in os.environ:
    scipy_lmip.patch_scipy()  # it stays, or `OURS` would reach SciPy again
    assert "nit" in OURS["least_squares"](lambda x: x, 1.0)
    for fitter in THEIRS:
        _install(fitter)
