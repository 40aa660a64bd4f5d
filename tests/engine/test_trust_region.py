"""The trust region, driven by scripted gain ratios on either back end."""

import math

import numpy as np
import pytest

from scipy_lmip._engine import SmallBackend, TrustRegion, gain_ratio, vector
from scipy_lmip._engine.general import GeneralBackend
from scipy_lmip._linalg import LinearAlgebra
from scipy_lmip._linalg.layout import Layout
from scipy_lmip._subproblem.region import Region


def test_gain_ratio():
    assert gain_ratio(1, 2) == 0.5
    for actual, predicted in [(math.nan, 1), (-math.inf, 1), (1, 0), (-1, -1), (1, math.nan)]:
        assert gain_ratio(actual, predicted) == -math.inf


@pytest.mark.parametrize("n", [3, 50])
@pytest.mark.parametrize("is_small", [True, False])
def test_steps_follow_the_verdicts(is_small, n):
    general = GeneralBackend(Region.everything(Layout((n,))), LinearAlgebra())
    backend = SmallBackend(None, None, None) if is_small else general
    jacobian = backend.jacobian(np.diag(np.geomspace(1, 1e-4, n)), None, 0.0)
    model = backend.model(vector(np.zeros(n)), vector(np.ones(n)), jacobian, vector(np.ones(n)))
    trust = TrustRegion(backend.steps(jacobian, None), 1.0, False)

    def length_of_next():
        step = trust.fitted(model, trust.first_step(model))
        return step, np.linalg.norm(step.x.array())

    step, length = length_of_next()
    for ratio, change in [(1, 1), (1, 1), (-math.inf, -1), (-3, -1), (0.1, -1), (0.9, 1)]:
        trust.update(step, ratio, 1.0)
        before, (step, length) = length, length_of_next()
        assert 0.8 <= length / trust.radius <= 1.1 and np.sign(length - before) == change
    trust.radius = 1e6
    assert length_of_next()[0].x.array() == pytest.approx(-np.geomspace(1, 1e4, n))
