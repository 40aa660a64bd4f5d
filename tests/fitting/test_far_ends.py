"""Ends that nothing limits, or that are hard to reach, and what a report says of them."""

import io
import itertools
import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import OptimizeWarning

from benchmarks import peers
from benchmarks.problems import coverage
from benchmarks.problems.as_measured import decay, line
from scipy_lmip import Spectrahedron, confidence_interval, least_squares_constrained, summary
from scipy_lmip._fitting.uncertainty import budget

from ..helpers import result_of, solve
from .watching import recorded

pytestmark = pytest.mark.filterwarnings("ignore")
DOSES = np.repeat(np.geomspace(1e-10, 1e-5, 11), 4)


def response(dose, hill, low, high, middle):
    return low + (high - low) / (1 + (dose / middle) ** hill)


def test_the_plateaus_of_a_flat_response_are_unlimited():
    """Where a constant fits, the step may lie beyond the doses, at any height."""
    rng, unlimited = np.random.default_rng(3), []
    while len(unlimited) < 6:
        y = rng.normal(0, 0.4, DOSES.size)
        fit = solve(lambda p, y=y: response(DOSES, *p) - y, [1, -1, 1, 4e-8])
        if fit.success and y.size * y.var() < 2 * fit.cost * 1.08:
            try:
                unlimited.append(np.isinf(confidence_interval(fit, lambda p: p[1:3])).all())
            except RuntimeError as cheaper:
                assert np.sum((response(DOSES, *cheaper.x) - y) ** 2) < 2 * fit.cost
    assert all(unlimited)


@pytest.mark.parametrize("origin", [2459790.0, 1.7e9])
@pytest.mark.parametrize("method", ["profile", "linear"])
def test_the_origin_of_x_does_not_matter(origin, method):
    def dip(t, depth, middle, width):
        return 1 - depth * np.exp(-(((t - middle) / width) ** 2))

    t = np.linspace(0, 1, 100) * (1 if origin < 1e7 else 600)
    truth = np.array([0.02, 0.45 * t[-1], 0.1 * t[-1]])
    y, found = np.random.default_rng(0).normal(dip(t, *truth), 1e-3), []
    for shift in (0.0, origin):
        fit = result_of(dip, t + shift, y, truth + [0, shift, 0])
        ends = confidence_interval(fit, method=method)
        band = confidence_interval(fit, lambda p, s=shift: dip(s + t[40], *p), method=method)
        found.append(np.c_[ends - fit.x, band - dip(shift + t[40], *fit.x)])
    assert_allclose(*found, rtol=1e-2)


def test_an_end_that_reaches_the_limit_just_at_a_curved_boundary():
    readings, start = np.array([[0.5, 2], [2, 0.5]]), np.eye(2) / 2
    weight = stats.norm.ppf(0.975) * 0.997 / 2  # at a vertex, the unweighted squares gain 4
    fit = solve(lambda x: weight * (x - readings).ravel(), start, constraints=Spectrahedron(2))
    assert_allclose(confidence_interval(fit, lambda x: x[0, 0], 0.95, True), [0, 1], atol=1e-5)


def test_a_valley_to_infinity_may_end_at_a_bound():
    """A straight line is a saturation of rate zero."""
    t = np.arange(1.0, 9)
    y = 0.1 * t - 0.003 * t**2 + 0.05 * (-1) ** t
    fit = result_of(lambda t, a, k: a * (1 - np.exp(-k * t)), t, y, [1, 0.1], bounds=(0, np.inf))
    low, high = confidence_interval(fit)
    assert low[1] == pytest.approx(0, abs=1e-5) and high[0] == np.inf


@pytest.fixture
def clock(monkeypatch):
    """Time passes only as a model says."""
    now = [0.0]
    monkeypatch.setattr(budget, "perf_counter", lambda: now[0])
    return now


def stiffening(clock):
    """A rise that is over before the first reading. A call takes as long as its rate is high."""
    t = np.arange(1.0, 9)
    y = np.random.default_rng(1).normal(1 - np.exp(-2.5 * t), 0.1)

    def model(t, top, rate):
        clock[0] += 1e-3 * max(abs(rate), 1)
        return top * (1 - np.exp(-rate * t))

    return result_of(model, t, y, [1, 2])


def test_a_report_gives_up_where_the_model_turns_slow(clock):
    fit = stiffening(clock)
    rows = str(summary(fit)).splitlines()
    assert clock[0] < 10 and "nan" not in rows[4].split()[:4]
    assert "nan" in rows[4] and "an end is unknown" in rows[4]


def test_a_level_profile_is_not_followed_for_ever_where_the_model_turns_slow(clock):
    assert confidence_interval(stiffening(clock)).high[1] == np.inf and clock[0] < 1000


def test_a_report_is_linear_where_simulations_take_long(monkeypatch):
    ticks = itertools.count()
    readings = np.array([[0.9, 0.4], [0.4, 0.1]])
    fit = solve(lambda x: 10 * (x - readings).ravel(), np.eye(2) / 2, constraints=Spectrahedron(2))
    monkeypatch.setattr(budget.Budget, "calibrate", lambda *_: None)
    monkeypatch.setattr(budget.Budget, "timed", lambda _, function: function)
    monkeypatch.setattr(budget, "perf_counter", lambda: next(ticks))
    text = str(summary(fit, absolute_sigma=True))
    assert "linearised" in text and "nan" not in text


def test_the_first_line_gives_a_cheaper_point():
    fit = solve(lambda x: [x[0] ** 2 - 1, 0.3 * (x[0] - 1)], [-1.0])
    first = str(summary(fit, absolute_sigma=True)).splitlines()[0]
    assert "CHEAPER" in first
    x = float(first[first.index("[") + 1 : first.index("]")])
    assert (x**2 - 1) ** 2 + (0.3 * (x - 1)) ** 2 < 2 * fit.cost


@pytest.mark.parametrize("points", [20, 200])
def test_the_first_line_tells_of_correlated_residuals(points):
    rng = np.random.default_rng(0)
    t = rng.permutation(np.linspace(0, 4, points))
    y = rng.normal(decay(t, 3, 1, 1), 0.02, (40, points))
    assert "CORRELATED" in str(summary(result_of(line, t, y[0]))).splitlines()[0]
    for row in [*y, decay(t, 3, 1, 1)]:
        report = summary(result_of(decay, t, row, [2, 1.2, 0.8]), method="linear")
        assert str(report).startswith("The fit succeeded.\n")


@pytest.mark.parametrize("method", ["lmm-ip", "trf"])
@pytest.mark.parametrize("origin", [0, 2459790.0])
def test_correlated_residuals_are_told_from_exact_data_at_any_origin(origin, method):
    def dip(t, depth, middle, width):
        return 1 - depth * np.exp(-(((t - middle) / width) ** 2))

    t, truth = origin + np.linspace(0, 1, 200), [0.02, origin + 0.45, 0.1]
    y = dip(t, *truth)
    for data, is_correlated in (y, False), (y + 1e-3 * np.sin(40 * (t - origin)), True):
        start = np.add(truth, 1e-3 * (method == "lmm-ip" or not origin))
        fit = solve(lambda p, data=data: dip(t, *p) - data, start, method=method)
        assert ("CORRELATED" in str(summary(fit, method="linear"))) == is_correlated


def test_a_report_takes_a_method_and_absolute_sigma():
    fit = solve(lambda p: (p - [0.29, 0.31]) / 0.05, [1.0])
    for method, name in ("linear", "linearised"), ("profile", "profile likelihood"):
        text = str(summary(fit, absolute_sigma=True, method=method))
        numbers = np.float64(text.splitlines()[3].split()[1:])
        error = 0.05 / 2**0.5
        assert_allclose(numbers, [0.3, error, *stats.norm.interval(0.95, 0.3, error)], atol=1e-3)
        assert name in text
    assert "unpickled" in str(summary(pickle.loads(pickle.dumps(fit)), method="profile"))
    with pytest.raises(ValueError, match="`method`"):
        summary(fit, method="exact")


def test_a_report_prints_under_any_encoding():
    def model(t, α, 高):
        return α + 高 * t

    report = summary(result_of(model, np.arange(4.0), [1, 2.1, 2.9, 4]))
    print(report, file=io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    assert "alpha" in str(report) and "α" in report._repr_html_()


def test_a_report_survives_a_model_that_has_stopped_working():
    calls = []

    def model(t, a, b):
        if "closed" in calls:
            raise OSError("the instrument is off")
        return a + b * t

    fit = result_of(model, np.arange(4.0), [1, 2.1, 2.9, 4])
    calls.append("closed")
    assert "the instrument is off" in str(summary(fit))


def test_a_profile_into_a_corner_of_nonlinear_inequalities():
    """On the way there, a variable and its constraint fall to 1e-304."""
    rng = np.random.default_rng(0)
    problem, total, _ = [coverage.products(rng, None) for _ in range(316)][-1]
    assert confidence_interval(peers.ours(problem), total).low == pytest.approx(0, abs=1e-6)


def test_band_beside_a_threshold():
    """A band has width where the fitted curve is flat at zero but the onset is uncertain."""

    def growth(t, slope, onset):
        return slope * np.maximum(t - onset, 0)

    t = np.linspace(0, 10, 21)
    y = growth(t, 1, 4.2) + np.random.default_rng(2).normal(0, 0.6, t.size)
    fit = result_of(growth, t, y, [1, 4])
    limit = 2 * fit.cost * (1 + stats.t.ppf(0.975, 19) ** 2 / 19)
    slopes, onsets = np.mgrid[0.6:1.4:200j, 3:5.5:200j].reshape(2, -1, 1)
    allowed = ((growth(t, slopes, onsets) - y) ** 2).sum(axis=1) <= limit
    expected = growth(4.2, slopes[allowed], onsets[allowed]).max()
    high = confidence_interval(fit, of=lambda p: growth(4.2, *p)).high
    assert high == pytest.approx(expected, abs=0.03)


def test_interval_on_an_axis_of_unix_times():
    """Moving the origin of the time axis does not widen the interval of a peak's height."""

    def peak(t, height, middle, width):
        return height * np.exp(-0.5 * ((t - middle) / width) ** 2)

    def jac(t, height, middle, width):
        u, shape = (t - middle) / width, peak(t, 1, middle, width)
        return np.column_stack([shape, height * shape * u / width, height * shape * u * u / width])

    t = np.linspace(0, 10, 41)
    y = peak(t, 1, 5, 1) + np.random.default_rng(0).normal(0, 0.003, t.size)
    widths = []
    for origin in (0, 1.7e9):
        fit = result_of(peak, origin + t, y, [1, origin + 5, 1], jac=jac)
        with recorded():
            low, high = confidence_interval(fit, of=lambda p: p[0])
        widths.append(high - low)
    assert widths[1] == pytest.approx(widths[0], rel=0.1)


def test_ratio_whose_denominator_may_be_zero():
    """A ratio's interval holds the negative values that the data allow, or comes with a warning."""
    fit = least_squares_constrained(lambda x: x - [3, 1.5], [1, 1])
    allowed = np.array([3, -0.3])
    assert ((allowed - [3, 1.5]) ** 2).sum() < stats.norm.ppf(0.975) ** 2
    with recorded() as caught:
        low, _ = confidence_interval(fit, of=lambda x: x[0] / x[1], absolute_sigma=True)
    assert low <= allowed[0] / allowed[1] or any(c.category is OptimizeWarning for c in caught)


def test_interval_up_to_where_the_model_raises():
    """An end at the edge of the domain of `math.sqrt` is found, as it is for `np.sqrt`."""
    t = np.linspace(0, 4, 12)
    y = 1 + 0.09 * t + np.random.default_rng(3).normal(0, 0.2, t.size)
    fit = result_of(lambda t, level, share: level + math.sqrt(1 - share) * t, t, y, [1, 0.99])
    with recorded():
        assert confidence_interval(fit).high[1] == pytest.approx(1, abs=1e-4)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_two_titrations_with_shared_constants():
    """Two binding curves share two constants, of which the data give only lower limits."""
    ligand = np.array([0.25, 0.5, 0.8, 1, 1.5, 2.5, 4, 6])
    y = 1e-6 * np.array(
        [13086.326, 10144.832, 8074.802, 7560.556, 6185.450, 5099.733, 3881.212, 3114.532]
        + [12624.136, 8843.294, 6747.804, 6389.814, 4918.440, 3590.331, 2554.518, 2027.765]
    )

    def model(ligand, gain_a, gain_b, ka, kb):
        k = 1.3 * kb
        middle = (ligand + 0.01) * (k + ka) + 2.3 * ka * kb

        def bound(first, last):
            return (middle - np.sqrt(middle**2 - 0.04 * first * ligand * last)) / (2 * first)

        a, b = bound(k + 2 * ka + ka**2 * kb / 1.3, k), bound(ka + 2 * k + k**2 / ka, ka)
        return np.r_[gain_a * a / ligand, gain_b * b / ligand]

    fit = result_of(model, ligand, y, [1, 1, 1, 1])
    assert 2 * fit.cost == pytest.approx(6.00057e-6, rel=1e-4)
    low, high = confidence_interval(fit, of=lambda p: p[2])
    assert high == np.inf
    assert low == pytest.approx(0.324, abs=0.005)  # 0.322 or 0.327, for 12 or 13 degrees
