"""`max_dense_bytes` holds on every path."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint, OptimizeWarning

from scipy_lmip import Ball, Block, curve_fit

from ..helpers import solve

N = 20_000
EYE, TARGET = sparse.eye_array(N, format="csr"), np.sin(np.arange(N))


def traced(call):
    """The call's result, and its peak of memory in bytes."""
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("others", [[], [Block(slice(0, 2), Ball(0, 9))]])
def test_a_few_sparse_rows_stay_sparse(others):
    items = [LinearConstraint(EYE[:300], 0.1, 0.5), *others]
    keywords = {"constraints": items, "options": {"max_dense_bytes": 1e6}}
    result, peak = traced(
        lambda: solve(lambda x: x - TARGET, np.zeros(N), lambda x: EYE, **keywords)
    )
    assert result.success and peak < 8 * 300 * N / 2
    assert_allclose(result.x, np.r_[TARGET[:300].clip(0.1, 0.5), TARGET[300:]], atol=1e-6)


def test_tall_sparse_jacobian_with_few_unknowns_stays_sparse():
    matrix = sparse.csr_array(sparse.vstack([sparse.eye_array(200)] * 100))
    keywords = {
        "constraints": LinearConstraint(np.ones(200), 1, 1),
        "options": {"max_dense_bytes": 1e6},
    }
    result, peak = traced(
        lambda: solve(lambda x: matrix @ x, np.ones(200), lambda x: matrix, **keywords)
    )
    assert peak < 8 * 200 * N / 4
    assert_allclose(result.x, 1 / 200)


def test_huge_range_in_a_block_is_refused_cheaply():
    def call():
        with pytest.raises(ValueError, match="indices"):
            solve(lambda x: x, [1, 2], constraints=Block(range(10**7), Ball()))

    assert traced(call)[1] < 1e6


def test_limit_holds_for_the_covariance_and_ends_with_the_call():
    def fit(**options):
        return curve_fit(lambda t, *p: np.array(p), None, TARGET[:300], np.zeros(300), 1.0, True,
                         jac=lambda t, *p: sparse.eye_array(300), options=options)  # fmt: skip

    with pytest.warns(OptimizeWarning, match="`pcov` is NaN.* as `of`"):
        popt, pcov = fit(max_dense_bytes=1e5)
    assert_allclose(popt, TARGET[:300])
    assert np.isnan(pcov).all()
    assert_allclose(fit()[1], np.eye(300), atol=1e-12)


CAPPED = """
import resource
import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator
from scipy_lmip import least_squares_constrained

n = 60_000
eye, b = sparse.eye_array(n, format="csr"), np.sin(np.arange(n))
operator = aslinearoperator(eye)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
for keywords in (
    dict(jac_sparsity=eye, constraints=LinearConstraint(np.ones(n), 0, 0, keep_feasible=True)),
    dict(jac=lambda x: eye, constraints=NonlinearConstraint(np.sin, 0, 1, lambda x: operator)),
):
    try:
        least_squares_constrained(lambda x: x - b, np.zeros(n), **keywords)
    except MemoryError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is set in Linux's way")
def test_refusals_come_before_any_allocation():
    run = subprocess.run(
        [sys.executable, "-c", CAPPED], capture_output=True, text=True, timeout=120
    )
    assert run.stdout.count("max_dense_bytes") == 2, run.stdout + run.stderr
