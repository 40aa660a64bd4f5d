"""A pytest plugin that records each call of SciPy's `least_squares` and `curve_fit`.

LMIP_REDIRECT=1 sends the calls to 'lmm-ip'. The record is written to the file LMIP_RECORD names.
"""

import inspect
import json
import os
from collections import defaultdict

import numpy as np
import scipy.optimize

import scipy_lmip

RECORD = defaultdict(lambda: {"passed": True, "costs": []})


def _test():
    return os.environ.get("PYTEST_CURRENT_TEST", "").rsplit(" ", 1)[0]


def _install(name, ours, cost_of):
    theirs = getattr(scipy.optimize, name)
    signature = inspect.signature(theirs)

    def call(*arguments, **keywords):
        given = signature.bind(*arguments, **keywords).arguments
        given.update(given.pop("kwargs", {}) if name == "curve_fit" else {})
        redirect = os.environ["LMIP_REDIRECT"] == "1"
        try:
            found = ours(**{**given, "method": "lmm-ip"}) if redirect else theirs(**given)
        except Exception:
            RECORD[_test()]["costs"].append(None)
            raise
        RECORD[_test()]["costs"].append(cost_of(found, given))
        return found

    setattr(scipy.optimize, name, call)


def _curve_cost(found, given):
    """The cost at the fitted parameters, with the call's own weights and loss."""
    loss = {key: given[key] for key in ("loss", "f_scale") if key in given}
    sigma = 1.0 if given.get("sigma") is None else np.asarray(given["sigma"])
    residuals = (given["f"](given["xdata"], *found[0]) - given["ydata"]) / sigma
    return scipy_lmip.least_squares_constrained(lambda _: residuals, 0.0, max_nfev=1, **loss).cost


# At import, for a `conftest.py` may import the client before any hook runs
if "LMIP_RECORD" in os.environ:
    _install("least_squares", scipy_lmip.least_squares_constrained, lambda found, _: found.cost)
    _install("curve_fit", scipy_lmip.curve_fit, _curve_cost)


def pytest_runtest_logreport(report):
    if report.failed:
        RECORD[report.nodeid].update(passed=False, why=str(report.longrepr).splitlines()[-1])


def pytest_sessionfinish():
    with open(os.environ["LMIP_RECORD"], "w") as file:
        json.dump({name: entry for name, entry in RECORD.items() if entry["costs"]}, file)
