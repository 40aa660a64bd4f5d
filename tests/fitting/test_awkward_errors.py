"""Intervals and covariances where a profile or a decomposition can go astray."""

import math
from contextlib import suppress

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.optimize import OptimizeWarning

from scipy_lmip import (
    confidence_interval,
    covariance,
    least_squares_constrained,
)

from ..helpers import result_of
from .watching import peak_bytes, recorded

T = np.linspace(0, 4, 20)


def global_fit(sets):
    """The model, the data and the pattern of decays that share their rate."""
    rng = np.random.default_rng(0)
    data = rng.uniform(1, 2, (sets, 1)) * np.exp(-1.3 * T) + rng.normal(0.5, 0.02, (sets, T.size))

    def model(x):
        own = np.reshape(x[1:], (sets, 2))
        return (own[:, :1] * np.exp(-x[0] * T) + own[:, 1:]).ravel()

    own_columns = sparse.kron(sparse.eye_array(sets), np.ones((T.size, 2)))
    shared = sparse.csr_array(np.ones((data.size, 1)))
    return model, data.ravel(), sparse.hstack([shared, own_columns])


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


def test_undetermined_parameters_of_scipys_method():
    """Two factors that only appear as a product get infinite variances after method='trf' too."""
    y = 2 * np.exp(-T) + np.random.default_rng(0).normal(0, 0.03, T.size)
    fit = least_squares_constrained(
        lambda p: p[0] * p[1] * np.exp(-p[2] * T) - y, [1, 3, 1], method="trf"
    )
    with recorded():
        assert np.isinf(covariance(fit).diagonal()[:2]).all()


def test_covariance_of_a_sparse_fit_needs_memory_like_its_answer():
    """The covariance of a global fit is found without dense copies of the tall Jacobian."""
    model, data, pattern = global_fit(200)
    n = pattern.shape[1]
    fit = least_squares_constrained(lambda x: model(x) - data, np.ones(n), jac_sparsity=pattern)
    assert peak_bytes(lambda: covariance(fit)) < 15 * 8 * n**2


def test_covariance_obeys_the_limit_that_its_refusal_names():
    """`covariance` follows the `max_dense_bytes` with which the fit was made."""
    model, data, pattern = global_fit(150)
    limit, x0 = 1e6, np.ones(pattern.shape[1])
    fit = least_squares_constrained(
        lambda x: model(x) - data, x0, jac_sparsity=pattern, options={"max_dense_bytes": limit}
    )
    with suppress(MemoryError):
        assert peak_bytes(lambda: covariance(fit)) < 15 * limit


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
