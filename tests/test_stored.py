"""What users pickled with a release still loads.

version1.pickle was written by commit bce4431, and version2.pickle by bd4c559. version3.pickle adds
the tuple of `curve_fit`, a batch with maps, a prediction, a comparison and a report's table.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning

import scipy_lmip as lm

from .helpers import solve

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # NumPy 1's module names


@pytest.fixture
def stored():
    return pickle.loads((Path(__file__).parent / "stored" / "version1.pickle").read_bytes())


def test_sets(stored):
    fresh = [
        (lm.Simplex(2), 3),
        (lm.Ball([1, 2], 3), 2),
        (lm.L1Ball(0.5, 2), 3),
        (lm.SecondOrderCone(), 3),
        (lm.PSDCone(2), 4),
        (lm.Spectrahedron(2, 3), 4),
        (lm.NuclearNormBall((2, 3), 4), 6),
        (lm.Block([0, 1], lm.Ball()), 3),
    ]
    for old, (new, n) in zip(stored["sets"], fresh, strict=True):
        assert type(old) is type(new) and repr(old) == repr(new)
        y = 5 * np.cos(np.arange(n) + 2)
        fits = [solve(lambda x, y=y: x - y, np.zeros(n), constraints=item) for item in (old, new)]
        assert_allclose(fits[0].x, fits[1].x)


def test_interval():
    written = b"cscipy_lmip._fitting.interval\nInterval\n(F1.0\nF2.0\ntR."
    fresh = lm.confidence_interval(solve(lambda x: x - [1, 2, 4], 0.0))
    assert pickle.loads(written) == (1, 2) and type(pickle.loads(written)) is type(fresh)


def test_result(stored):
    result = stored["result"]
    assert result.keys() == solve(lambda x: x, 1.0).keys()
    assert_allclose(result.x, [11 / 30, 19 / 30])
    with pytest.warns(OptimizeWarning, match="did not tell equalities from inequalities"):
        assert_allclose(lm.covariance(result, True), np.array([[1, -1], [-1, 1]]) / 3, rtol=1e-6)


def test_version_2():
    stored = pickle.loads((Path(__file__).parent / "stored" / "version2.pickle").read_bytes())
    t, y = np.arange(5.0), np.array([1.1, 2.9, 5.2, 6.8, 9.1])
    design = np.vander(t, 2, increasing=True)
    line, pcov = np.linalg.lstsq(design, y, None)[0], 0.2**2 * np.linalg.inv(design.T @ design)
    assert_allclose(lm.covariance(stored["result"], True), pcov, rtol=1e-6)
    assert_allclose(stored["interval"].high - line, 1.959964 * pcov.diagonal() ** 0.5, rtol=1e-4)
    assert_allclose(lm.covariance(stored["robust"]), stored["robust_covariance"])
    assert_allclose(stored["batch"].x, [line, 2 * line], rtol=1e-6)
    assert_allclose(stored["shared"].x, [line, line + [1, 0]], rtol=1e-6)
    assert str(stored["summary"]) == stored["text"]
    assert_allclose(lm.covariance(stored["result"]), pcov, rtol=1e-6)
    *_, value, error, low, high, mark = str(lm.summary(stored["shared"])).splitlines()[4].split()
    assert mark == "shared" and float(high) - float(low) > 3 * float(error) > 0


def test_version_3():
    stored = pickle.loads((Path(__file__).parent / "stored" / "version3.pickle").read_bytes())
    t, y, fit = np.arange(5.0), np.array([1.1, 2.9, 5.2, 6.8, 9.1]), stored["fit"]
    slope, error = y @ (t + 0.5) / np.sum((t + 0.5) ** 2), 0.2 / np.linalg.norm(t + 0.5)
    assert fit.params == pytest.approx({"a": slope / 2, "b": slope})
    assert_allclose(lm.covariance(fit).diagonal() ** 0.5, [error / 2, error], rtol=1e-6)
    assert_allclose(stored["summary"].table["error"], [error / 2, error], rtol=1e-6)
    assert stored["prediction"].value == pytest.approx(slope / 2)
    assert_allclose(stored["batch"].params["b"], [slope, 2 * slope])
    assert str(lm.compare(fit, lm.curve_fit(lambda t, a: a * t, t, y, [1], 0.2, True))) == str(
        stored["comparison"]
    )
