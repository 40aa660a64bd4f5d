"""The trust region, driven by scripted gain ratios."""

import math

import numpy as np
import pytest

from scipy_lmip._linalg.dense import DenseJacobian
from scipy_lmip._linalg.model import Model, build_model
from scipy_lmip._methods.damping import TrustRegion, gain_ratio
from scipy_lmip._subproblem.steps.base import Accuracy, Steps


def test_gain_ratio():
    assert gain_ratio(1, 2) == 0.5
    for actual, predicted in [(math.nan, 1), (-math.inf, 1), (1, 0), (-1, -1), (1, math.nan)]:
        assert gain_ratio(actual, predicted) == -math.inf


@pytest.mark.parametrize("build", [build_model, Model])
def test_steps_follow_the_verdicts(build):
    jacobian = DenseJacobian(np.diag([1, 1e-2, 1e-4]))
    model, trust = build(np.zeros(3), np.ones(3), jacobian, 1.0), TrustRegion(Steps(), 1.0)
    step = trust.step(model, Accuracy(0, math.inf))
    for ratio, change in [(1, 1), (1, 1), (-math.inf, -1), (-3, -1), (0.1, -1), (0.9, 1)]:
        trust.update(step, ratio)
        before, step = step, trust.step(model, Accuracy(0, math.inf))
        assert 0.8 <= step.length / trust.radius <= 1.1
        assert np.sign(step.length - before.length) == change == np.sign(before.mu - step.mu)
    trust.radius = 1e5
    assert trust.step(model, Accuracy(0, math.inf)).mu == 0
