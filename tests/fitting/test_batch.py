"""`curve_fit_batch`, against SciPy's and our own single fits."""

import math
import warnings

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from benchmarks.problems import batches, everyday, signals, starts
from scipy_lmip import Ball, Block, Simplex, curve_fit, curve_fit_batch
from scipy_lmip._fitting.batch.chunk import Job

from ..helpers import T
from .watching import peak_bytes, recorded

RNG = np.random.default_rng(0)
TRUTH = RNG.uniform([1, 0.5, -0.3], [3, 2, 0.7], (40, 3))
P0 = [2, 1, 0.2]
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def model(t, a, k, c):
    return a * np.exp(-k * t) + c


def model_jac(t, a, k, c):
    return np.stack(np.broadcast_arrays(np.exp(-k * t), -a * t * np.exp(-k * t), 1.0), axis=-1)


CLEAN = model(T, *TRUTH.T[:, :, None])
Y = CLEAN + RNG.normal(0, 0.05, CLEAN.shape)
SERIAL = curve_fit_batch(model, T, Y, P0)


@pytest.fixture
def singles(monkeypatch):
    """The fits that were passed to the single solver."""
    passed, solve = [], Job.solve_singly
    monkeypatch.setattr(Job, "solve_singly", lambda *a, **k: passed.append(a[2]) or solve(*a, **k))
    return passed


def check(fits, singly, rtol=2e-3):
    """The parameters agree to a hundredth of their error bars, and the covariances to `rtol`."""
    assert fits.success.all()
    for x, cov, (popt, pcov) in zip(fits.x, fits.cov, singly, strict=True):
        deviations = np.sqrt(pcov.diagonal())
        assert (abs(x - popt) <= 1e-2 * deviations + 1e-9).all()
        assert (abs(cov - pcov) <= rtol * np.outer(deviations, deviations) + 1e-14).all()


@pytest.mark.parametrize("make", [batches.spot, batches.two_decays, batches.peak])
def test_reaches_the_cost_of_scipys_loop(make):
    case = make(100)
    fits = curve_fit_batch(case.f, case.x, case.y, case.p0, bounds=case.bounds)
    theirs = [
        scipy.optimize.curve_fit(case.f, case.x, y, case.p0, bounds=case.bounds) for y in case.y
    ]
    assert (fits.cost <= case.costs(np.array([p for p, _ in theirs])) * (1 + 1e-6)).all()
    assert_allclose(fits.cost, case.costs(fits.x))


VECTORIZED = {
    "plain": {},
    "bounds": {"bounds": ([0, 0.8, 0], [2.5, 9, 9])},
    "Bounds": {"constraints": Bounds(0, [2.5, 9, 9])},
    "fixed": {"bounds": ([0, 1, -9], [9, 1, 9])},
    "equality": {"constraints": LinearConstraint([1, 0, -1], 1.8, 1.8)},
    "rows": {
        "bounds": (0, 9),
        "constraints": LinearConstraint([[1, 0, 1], [1, -2, 0]], [-9, -1], [2.5, 0.5]),
    },
    "twice": {"constraints": [LinearConstraint([1, 1, 0], ub=3)] * 2},
    "simplex": {"constraints": Block([0, 2], Simplex(2.2))},
    "sigma": {"sigma": 0.05 + 0.02 * T, "absolute_sigma": True},
    "correlated": {"sigma": np.exp(-abs(np.subtract.outer(T, T)) * 9)},
    "soft_l1": {"loss": "soft_l1", "f_scale": 0.05},
    "cauchy": {"loss": "cauchy", "f_scale": 0.1, "bounds": (0, 9)},
    "tolerances": {"ftol": None, "xtol": 1e-7, "maxfev": 50},
}


@pytest.mark.parametrize("jac", [None, model_jac])
@pytest.mark.parametrize("name", VECTORIZED)
def test_vectorized_calls_agree_with_single_fits(name, jac, singles):
    keywords = {"p0": P0, "jac": jac, **VECTORIZED[name]}
    fits = curve_fit_batch(model, T, Y, **keywords)
    check(
        fits, [curve_fit(model, T, y, **keywords) for y in Y], 2e-2 if "loss" in keywords else 2e-3
    )
    assert len(singles) <= len(Y) / (4 if jac else 10)  # large residuals cast doubt on a `jac`


@pytest.mark.parametrize(
    "keywords",
    [
        {"constraints": Ball(0, 2.5)},
        {"constraints": NonlinearConstraint(lambda p: p[0] * p[1], 0, 2)},
        {"jac": "cs"},
        {"x_scale": [1, 2, 3]},
        {"constraints": LinearConstraint([1, 0, 1], 2.2, 2.2, keep_feasible=True)},
    ],
)
def test_other_calls_go_through_the_single_solver(keywords):
    fits = curve_fit_batch(model, T, Y[:4], P0, **keywords)
    assert_array_equal(fits.x, [curve_fit(model, T, y, P0, **keywords)[0] for y in Y[:4]])


def test_unmixing_on_a_simplex(singles):
    rng = np.random.default_rng(1)
    spectra = rng.random((5, 20))
    y = rng.dirichlet(np.full(5, 0.3), 200) @ spectra + rng.normal(0, 0.03, (200, 20))

    def mixture(spectra, *shares):
        return sum(share * spectrum for share, spectrum in zip(shares, spectra))

    fits = curve_fit_batch(mixture, spectra, y, np.ones(5), constraints=Simplex())
    lifted = np.vstack([spectra.T, np.full(5, 1e4)])
    assert_allclose(
        fits.x, [scipy.optimize.nnls(lifted, np.r_[row, 1e4])[0] for row in y], atol=1e-6
    )
    assert fits.x.min() == 0 and abs(fits.x.sum(axis=1) - 1).max() < 1e-12 and len(singles) <= 2


def test_everything_broadcasts_against_the_leading_axes():
    y, p0 = Y.reshape(4, 10, -1), np.array([P0] * 10) * np.linspace(0.8, 1.2, 10)[:, None]
    sigma, upper = RNG.uniform(0.5, 2, (4, 1, 30)), RNG.uniform(2.5, 3, (4, 10, 3))
    fits = curve_fit_batch(model, T, y, p0, sigma, bounds=(-1, upper))
    assert fits.cov.shape == (4, 10, 3, 3) and fits.nit.shape == fits.success.shape == (4, 10)
    for i, j in np.ndindex(4, 10):
        popt = curve_fit(model, T, y[i, j], p0[j], sigma[i, 0], bounds=(-1, upper[i, j]))[0]
        assert_allclose(fits.x[i, j], popt, atol=1e-5)
    assert curve_fit_batch(model, T, Y[0], P0).x.shape == (3,)
    assert curve_fit_batch(model, T, Y[:0], P0).cov.shape == (0, 3, 3)
    assert curve_fit_batch(model, T, Y[0], p0).x.shape == (10, 3)


def test_exact_data(singles):
    assert_allclose(curve_fit_batch(model, T, CLEAN, P0).x, TRUTH, rtol=1e-9)
    assert not singles


def test_without_a_start():
    x = np.linspace(400, 700, 60)
    y = np.exp(-0.5 * ((x - np.array([[500], [600]])) / 20) ** 2)
    fits = curve_fit_batch(lambda x, a, m, s: a * np.exp(-0.5 * ((x - m) / s) ** 2), x, y)
    assert_allclose(fits.x[:, 1], [500, 600])
    assert_allclose(curve_fit_batch(model, T, Y).x, SERIAL.x, atol=1e-5)


def test_bad_pixels_get_their_own_status_and_change_no_other():
    def fussy(t, a, k, c):
        if np.any(a > 1e12):
            raise OverflowError
        return model(t, a, k, c)

    y, p0, sigma = np.ma.array(Y.copy()), np.array([P0] * 40), np.ones((40, 30))
    y[0, 3], y[1], y[2], y[3], y[4] = np.nan, np.ma.masked, 1.0, T, 1e15 * Y[4]
    y[5, 2:], p0[6], sigma[7, 0], p0[8, 1], y[9, 0] = np.ma.masked, np.nan, 0, -1e4, np.inf
    fits = curve_fit_batch(fussy, T, y, p0, sigma)
    assert (fits.status[[0, 1, 4, 5, 6, 7, 8, 9]] == -1).all() and np.isnan(fits.x[0]).all()
    assert fits.success[2] and fits.cost[2] < 1e-20 and np.isfinite(fits.x[3]).all()
    for name in ("x", "cov", "cost", "status", "nit", "nfev"):
        assert_array_equal(fits[name][10:], SERIAL[name][10:])


@pytest.mark.parametrize("how", ["masked", "omit", "masked sigma"])
def test_observations_that_are_left_out(how, singles):
    gaps = RNG.random(Y.shape) < 0.2
    given = {
        "masked": {"ydata": np.ma.array(np.where(gaps, -999, Y), mask=gaps)},
        "omit": {"ydata": np.where(gaps, np.nan, Y), "nan_policy": "omit"},
        "masked sigma": {"ydata": Y, "sigma": np.ma.masked_equal(1.0 * ~gaps, 0)},
    }
    fits = curve_fit_batch(model, T, p0=P0, **given[how])
    check(fits, [curve_fit(model, T[~gap], y[~gap], P0) for y, gap in zip(Y, gaps)])
    assert not singles


def test_irregular_fit_is_judged_in_the_batch(singles):
    def redundant(t, a, b, k):
        return a * b * np.exp(-k * t)

    fits = curve_fit_batch(redundant, T, Y[:3], [1, 2, 1])
    assert not singles and fits.success.all() and np.isinf(fits.cov[:, :2]).all()
    alone = curve_fit_batch(lambda t, a, k: redundant(t, a, 1, k), T, Y[:3], [1, 1])
    assert_allclose(fits.cov[:, 2, 2], alone.cov[:, 1, 1], rtol=1e-3)


def test_wrong_jacobian_is_no_success():
    fits = curve_fit_batch(model, T, Y, P0, jac=lambda t, a, k, c: model_jac(t, a, 0.3 + 0 * k, c))
    assert (~fits.success | (fits.cost < 1.001 * SERIAL.cost)).all()


@pytest.mark.parametrize(
    "f",
    [
        lambda t, a, k, c: a * np.exp(-k * t) + c if k > 0 else 0 * t,
        lambda t, a, k, c: a * np.exp(-t * math.fabs(np.squeeze(k))) + c,
        lambda t, a, k, c: a * np.exp(-k * t) / np.exp(-k * t).mean() + c,
        lambda t, a, k, c: model(t, a, k, c) * (a + 0 * t).max() / a,
        lambda t, a, k, c: np.cumsum(np.diff(model(t, a, k, c), prepend=0)),
    ],
)
def test_model_that_does_not_broadcast_is_looped(f):
    with pytest.warns(OptimizeWarning, match="`f` does not broadcast.*keepdims") as caught:
        fits = curve_fit_batch(f, T, Y[:6], P0)
    assert len(caught) == 1 and caught[0].filename == __file__
    check(fits, [curve_fit(f, T, y, P0) for y in Y[:6]])


def test_jacobians_as_people_write_them():
    def columns(t, a, k, c):
        return [np.exp(-k * t), -a * t * np.exp(-k * t), 1 + 0 * k * t]

    assert_allclose(
        curve_fit_batch(model, T, Y, P0, jac=lambda *a: np.array(columns(*a)).T).x,
        SERIAL.x,
        atol=1e-5,
    )
    with pytest.warns(OptimizeWarning, match="`jac` does not broadcast"):
        fits = curve_fit_batch(model, T, Y, P0, jac=lambda *a: np.column_stack(columns(*a)))
    assert_allclose(fits.x, SERIAL.x, atol=1e-5)


def same(fits):
    for name, values in SERIAL.items():
        assert_array_equal(fits[name], values)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"p0": np.ones((7, 3))}, ValueError, r"`p0` must broadcast against shape \(40, 3\)"),
        ({"sigma": np.ones(40)}, ValueError, "`sigma` must broadcast"),
        ({"bounds": (0, [1, 2])}, ValueError, "`bounds` must broadcast"),
        ({"bounds": (1, 0)}, ValueError, "`bounds` leave the feasible set empty"),
        ({"ydata": Y * np.nan, "nan_policy": "raise"}, ValueError, "contains nan"),
        ({"xdata": T[:20]}, ValueError, r"`f` must return .* shape \(30,\)"),
        ({"f": lambda t, a, k, c: {}["bug"]}, KeyError, "bug"),
        ({"f": lambda t, a, k, c: {}["bug"], "constraints": Ball()}, KeyError, "bug"),
        ({"loss": "none"}, ValueError, "`loss`"),
        ({"tolerance": 1}, TypeError, "tolerance"),
        ({"method": "trf"}, ValueError, "`method`"),
        ({"verbose": 2}, ValueError, "`verbose`"),
    ],
)
def test_mistakes_are_named(keywords, error, message):
    with pytest.raises(error, match=message):
        curve_fit_batch(**{"f": model, "xdata": T, "ydata": Y, "p0": P0, **keywords})


TIMES = np.linspace(0, 4, 20)


def decays(count):
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 0.5, 0], [3, 2, 0.5], (count, 3))
    return model(TIMES, *truth.T[:, :, None]) + rng.normal(0, 0.03, (count, TIMES.size))


def result_of(*arguments, **keywords):
    return curve_fit(*arguments, full_output=True, **keywords)[2]["result"]


def test_covariance_matrix_with_as_many_fits_as_observations():
    """An (m, m) covariance is not silently read as deviations when there are m fits."""
    y, sigma = decays(TIMES.size + 1), 0.03**2 * np.exp(-2 * abs(TIMES[:, None] - TIMES))
    expected = curve_fit_batch(model, TIMES, y, P0, sigma).x[:-1]
    with pytest.raises(ValueError, match="`sigma` of shape .* is ambiguous"):
        curve_fit_batch(model, TIMES, y[:-1], P0, sigma)
    assert_allclose(curve_fit_batch(model, TIMES, y[:-1, None], P0, sigma).x[:, 0], expected)
    same = np.full(sigma.shape, 0.03)
    assert curve_fit_batch(model, TIMES, y[:-1], P0, same).success.all()


@pytest.mark.parametrize(
    "keywords",
    [{"loss": "cauchy", "f_scale": 5}, {"sigma": 25 * np.eye(60)}],
    ids=["loss", "sigma"],
)
def test_poor_fit_without_a_start_is_searched(keywords):
    """Without p0, a batch searches on from a poor fit, also under a loss or a covariance."""

    def wave(t, amplitude, frequency, offset):
        return amplitude * np.sin(frequency * t) + offset

    rng, t = np.random.default_rng(0), np.linspace(0, 10, 60)
    y = wave(t, 100, rng.uniform(1.5, 3, (8, 1)), 0) + rng.normal(0, 2, (8, t.size))
    single = np.array([result_of(wave, t, row, **keywords).cost for row in y])
    assert (curve_fit_batch(wave, t, y, **keywords).cost <= 1.05 * single).all()


def test_model_that_mixes_fits_only_away_from_the_start():
    """A curve that is divided by its `.max()` gives each fit the answer of a single one."""

    def step(t, height, middle, width):
        with np.errstate(over="ignore"):
            rise = 1 / (1 + np.exp(-(t - middle) / width))
        return height * rise / rise.max()

    t = np.linspace(0, 4, 40)
    y = np.array([step(t, 2, middle, 0.2) for middle in np.linspace(1, 3.7, 50)])
    y += np.random.default_rng(0).normal(0, 0.01, y.shape)
    with pytest.warns(OptimizeWarning, match="does not broadcast"):
        fits = curve_fit_batch(step, t, y, [1, 1.5, 0.1])
    with recorded():
        expected = [curve_fit(step, t, row, [1, 1.5, 0.1])[0] for row in y]
    assert_allclose(fits.x, expected, atol=1e-3)


def test_one_fit_whose_bounds_contradict_the_constraints():
    """Bounds that leave one fit no feasible point give it status -1, and stop no other."""
    upper = np.full((10, 3), 9.0)
    upper[4] = 0.1
    total = LinearConstraint([1, 0, 1], lb=1)

    def finite(t, *p):
        seen.append(np.isfinite(p).all())
        return model(t, *p)

    seen = []
    fits = curve_fit_batch(finite, TIMES, decays(10), P0, bounds=(0, upper), constraints=total)
    assert all(seen)
    assert fits.status[4] == -1 and fits.success.sum() == 9


def test_batch_takes_check_finite():
    """`curve_fit_batch` takes `check_finite`, one of the arguments of `curve_fit`."""
    y = decays(3)
    y[0, 0] = np.inf
    assert curve_fit_batch(model, TIMES, y, P0, check_finite=False).success.tolist() == [0, 1, 1]
    with pytest.raises(ValueError, match="`ydata` must not contain"):
        curve_fit_batch(model, TIMES, y, P0, check_finite=True)


def test_batch_names_a_shared_start_at_which_the_model_is_undefined():
    """If no fit can start because the model is not finite at p0, the caller is told why."""

    def logarithm(t, slope, offset):
        return slope * np.log(t) + offset

    with pytest.warns(OptimizeWarning, match="No fit could start"), np.errstate(all="ignore"):
        assert (curve_fit_batch(logarithm, TIMES, decays(3), [1, 1]).status == -1).all()


@pytest.mark.parametrize("keywords", [{}, {"x_scale": "jac"}, {"workers": map}])
def test_xdata_for_each_fit(keywords):
    y, t = decays(5), np.ma.array(TIMES + 0.1 * np.arange(5)[:, None])
    t[1, 3], t[4, 0] = np.ma.masked, np.nan
    fits = curve_fit_batch(model, t, y, P0, **keywords)
    expected = [curve_fit(model, *pair, P0)[0] for pair in zip(t[:4], y)]
    assert_allclose(fits.x[:4], expected, atol=1e-4)
    assert fits.status[4] == -1


def test_predictors_as_many_as_fits_stay_shared():
    def plane(x, a, b):
        return a * x[0] + b * x[1]

    x, truth = np.array([TIMES, TIMES**2]), np.array([[1.0, 2], [3, 4]])
    assert_allclose(curve_fit_batch(plane, x, truth @ x, [1, 1]).x, truth)
    own = np.stack([x, 2 * x], axis=1)  # predictor, fit, observation
    assert_allclose(curve_fit_batch(plane, own, truth @ x, [1, 1]).x, truth / [[1], [2]])


def test_as_many_observations_as_parameters_are_vectorised():
    """Two echoes and two parameters are fitted together, not with calls for each pixel."""
    calls = []

    def echo(t, amplitude, rate):
        calls.append(None)
        return amplitude * np.exp(-rate * t)

    t, rates = np.array([1.0, 3.0]), np.linspace(0.2, 1, 300)[:, None]
    fits = curve_fit_batch(echo, t, 2 * np.exp(-rates * t), [1, 1], 0.1, absolute_sigma=True)
    assert fits.success.all() and len(calls) < len(rates)


def test_column_of_ydata_is_refused_before_it_broadcasts():
    """A `ydata` of shape (m, 1) gets its ValueError without an m x m array being made."""
    t = np.linspace(0, 4, 3000)

    def refused():
        with pytest.raises(ValueError):
            curve_fit(model, t, model(t, *P0)[:, None], P0)

    assert peak_bytes(refused) < 100 * t.nbytes


def test_the_models_warnings_and_exceptions_reach_the_user():
    def fussy(t, amplitude, rate, offset):
        warnings.warn("from the model", UserWarning, stacklevel=1)
        if np.any(amplitude > 50):
            raise OverflowError("too bright")
        return model(t, amplitude, rate, offset)

    p0 = np.array([P0, P0, [99, 1, 0]])
    with recorded() as caught:
        assert curve_fit_batch(fussy, TIMES, decays(3), p0).success.tolist() == [1, 1, 0]
    messages = {str(each.message) for each in caught}
    assert "from the model" in messages and any("too bright" in text for text in messages)


def test_the_model_is_called_within_the_constraints():
    misses = []

    def watched(t, amplitude, rate, offset):
        misses.extend(np.ravel((amplitude + offset - 2) / (abs(amplitude) + abs(offset))))
        return model(t, amplitude, rate, offset)

    def jacobian(t, amplitude, rate, offset):
        shape = np.exp(-rate * t)
        return np.stack(np.broadcast_arrays(shape, -amplitude * t * shape, 1), axis=-1)

    total = LinearConstraint([1, 0, 1], 2, 2)
    curve_fit_batch(watched, TIMES, decays(9), [5, 1, 5], jac=jacobian, constraints=total)
    assert_allclose(misses, 0, atol=1e-14)


@pytest.mark.parametrize("name", ["decay", "gaussian", "broken line", "hill", "root law"])
def test_weak_and_empty_pixels_are_judged_together(name):
    f, x, *_ = model = everyday.MODELS[name]
    y, p0 = signals.traces(model, ["weak", "empty"] * 15, np.random.default_rng(1))
    alone = []

    def counted(x, *p):
        alone.append(np.ndim(p[0]) == 0)
        return f(x, *p)

    with np.errstate(all="ignore"):
        fits = curve_fit_batch(counted, x, y, p0, max_nfev=250)
        assert sum(alone) < 20 and fits.success.mean() > 0.7 and fits.nfev.max() <= 250
        for data, found, cost in zip(
            y[fits.success], fits.x[fits.success], fits.cost[fits.success]
        ):
            again = scipy.optimize.least_squares(lambda p, y=data: f(x, *p) - y, found, max_nfev=30)
            assert again.cost > 0.99 * cost


def test_round_spots():
    fits = [fit for fit in starts.symmetric(repeats=10) if fit.name.startswith("round spot")]
    call = {**fits[0].call, "ydata": [fit.call["ydata"] for fit in fits]}
    best = np.array([fit.polished(fit.truth) for fit in fits])
    assert_allclose(curve_fit_batch(**call).cost, best, rtol=1e-6)
