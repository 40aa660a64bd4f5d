"""Compiled code is as safe as Python: whatever the model does, at whichever call."""

import gc
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

from scipy_lmip import curve_fit, curve_fit_batch

from ..helpers import DATA, T, decay, decay_jac, solve

pytestmark = pytest.mark.filterwarnings("ignore")
START = [1.0, 1.0, 0.1]
BEST = solve(decay, START).x
SETTINGS = st.sampled_from(
    [
        {},
        {"bounds": (0, 9)},
        {"jac": "3-point"},
        {"loss": "soft_l1"},
        {"constraints": LinearConstraint([1, 1, 1], ub=9)},
    ]
)


def model(t, a, k, c):
    return a * np.exp(-k * t) + c


def from_call(onset, change, function):
    """`function`, whose values go through `change` from that call on."""
    calls = []

    def changed(*arguments):
        calls.append(None)
        value = function(*arguments)
        return change(value) if len(calls) > onset else value

    return changed


RESHAPED = st.sampled_from(
    [
        lambda v: v[:-1],
        lambda v: np.r_[v, v],
        lambda v: v[:0],
        lambda v: np.c_[v, v],
        lambda v: v + 1j,
        lambda v: None,
        lambda v: "text",
    ]
)
REARRANGED = st.sampled_from(
    [
        list,
        lambda v: np.repeat(v, 2)[::2],
        lambda v: v[::-1].copy()[::-1],
        lambda v: v.astype(">f8"),
        lambda v: v.astype(np.longdouble),
        lambda v: np.frombuffer(b"x" + v.tobytes(), offset=1),
        np.ma.array,
    ]
)


@given(st.integers(1, 12), RESHAPED, SETTINGS)
def test_another_shape_in_mid_run_is_an_error(onset, change, keywords):
    with pytest.raises(ValueError):
        solve(from_call(onset, change, decay), START, **keywords)
    with pytest.raises((ValueError, TypeError)):
        curve_fit(from_call(onset, change, model), T, DATA, START, **keywords)


@given(st.integers(1, 3), st.sampled_from([np.transpose, lambda j: j[1:], lambda j: j[:, 1:]]))
def test_a_jacobian_of_another_shape_is_an_error(onset, change):
    with pytest.raises(ValueError, match="`jac` must return shape"):
        solve(decay, START, from_call(onset, change, decay_jac))


@given(st.integers(0, 12), REARRANGED, SETTINGS)
def test_the_layout_in_memory_changes_nothing(onset, change, keywords):
    expected = solve(decay, START, **keywords).x
    assert_array_equal(solve(from_call(onset, change, decay), START, **keywords).x, expected)
    found = curve_fit(from_call(onset, change, model), T, DATA, START, **keywords)[0]
    assert_allclose(found, expected, rtol=1e-6)


@given(
    st.integers(0, 12),
    st.sampled_from([KeyError, StopIteration, KeyboardInterrupt, GeneratorExit, MemoryError]),
    SETTINGS,
)
def test_an_exception_arrives_as_it_was_raised(onset, kind, keywords):
    error = kind("mine")

    def fail(_):
        raise error

    with pytest.raises(kind) as caught:
        solve(from_call(onset, fail, decay), START, **keywords)
    assert caught.value is error
    assert_array_equal(solve(decay, START).x, BEST)


@settings(max_examples=25)
@given(st.integers(0, 30), SETTINGS)
def test_a_model_may_call_the_solver(onset, keywords):
    def fitting(value):
        assert_array_equal(solve(decay, START).x, BEST)
        assert curve_fit_batch(model, T, [DATA, 2 * DATA], START).success.all()
        return value

    def once(value):
        return value if seen else seen.append(None) or fitting(value)

    seen = []
    found = solve(from_call(onset, once, decay), START, **keywords)
    assert_array_equal(found.x, solve(decay, START, **keywords).x)


@settings(max_examples=25)
@given(st.integers(4, 40), st.one_of(RESHAPED, st.just(lambda v: 1 / 0)))
def test_a_batch_gives_no_wrong_success_when_its_model_breaks(onset, change):
    data = DATA * np.linspace(1, 2, 7)[:, None]
    with suppress(ValueError, TypeError, ZeroDivisionError):
        fits = curve_fit_batch(from_call(onset, change, model), T, data, START)
        right = curve_fit_batch(model, T, data, START)
        assert_allclose(fits.x[fits.success], right.x[fits.success], rtol=1e-5)


def test_threads_do_not_meet():
    rng = np.random.default_rng(0)
    data = rng.normal(DATA, rng.uniform(0, 1, (40, 1)))

    def fit(y):
        single = solve(lambda p: model(T, *p) - y, START, bounds=(-5, 50)).x
        return np.r_[single, curve_fit_batch(model, T, [y, -y], START).x.ravel()]

    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as executor:
            found = list(executor.map(fit, data))
    finally:
        sys.setswitchinterval(before)
    assert_array_equal(found, list(map(fit, data)))


def test_fits_that_fail_or_succeed_leave_no_memory_behind():
    def run():
        for onset in range(20):
            with suppress(ZeroDivisionError):
                solve(from_call(onset, lambda _: 1 / 0, decay), START, bounds=(0, 9))
        solve(decay, START, constraints={"type": "eq", "fun": lambda p: p[0] * p[1] - 3})
        curve_fit_batch(model, T, [DATA, 0 * DATA + 1], START)

    sizes = []
    tracemalloc.start()
    for _ in range(3):
        for _ in range(4):
            run()
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < 20_000


ENDLESS = """
import signal, numpy as np
from scipy_lmip import least_squares_constrained

signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.setitimer(signal.ITIMER_REAL, 0.3)
try:
    while True:  # no Python runs in these calls of `fun`
        least_squares_constrained(np.exp, np.ones(30), max_nfev=10**9)
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer")
def test_ctrl_c_stops_a_fit_of_a_compiled_function():
    root = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, "-c", ENDLESS], cwd=root, capture_output=True, timeout=80)
    assert run.stdout.strip() == b"stopped"
