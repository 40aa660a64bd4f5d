"""What each heuristic buys: it is switched off, and five groups of problems are solved again."""

import logging
import math
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from multiprocessing import get_context
from unittest import mock

import numpy as np

from scipy_lmip import curve_fit

from .. import peers
from ..problems import cutest, everyday, nist
from ..report import Table, geometric_mean, progress

SWITCHES = {  # a name in the package, and the value that switches its heuristic off
    "approach to bounds": ("_engine.step_limits.StepLimits.fraction", lambda *_: 1.0),
    "second attempt": ("_engine.restarts.Attempts._is_doubtful", lambda *_: False),
    "second-order corrections": ("_engine.trials.CORRECTIONS", 0),
    "steps in the logarithms": ("_engine.trials.CREEPING", 0.0),
    "secant term": ("_engine.secant.Secant.learn", lambda *_: None),
    "plateau test": ("_engine.step_limits.FADED", 0.0),
    "relative scale": ("_engine.trust_region.FEW", 0),
    "scale by the rows touched": ("_engine.general.GeneralJacobian.locality", lambda _: None),
    "proof before a leap": ("_engine.step_limits.StepLimits.sees_leaps", lambda *_: False),
    "second look at a fluke": ("_engine.descent.UNRELATED", math.inf),
    "early verdict on slow progress": ("_engine.convergence.SLOW_GAIN", 0.0),
    "leaps along valleys": ("_engine.rays.LEAPS", 0),
    "Newton weights of a loss": ("_engine.loss.Loss.learn", lambda *_: None),
    "longer steps for weak columns": ("_engine.probes.WEAKEST", 0.0),
    "shorter steps where bent": ("_engine.probes.BENT", math.inf),
    "measured noise": ("_engine.noise.roughness_of", lambda *_: 0.0),
}
# The constants of a compiled engine cannot be changed, so each process runs its source.
UNCOMPILED = "import sys; sys.modules['scipy_lmip._engine._compiled'] = None"


def _solved(problem):
    result = peers.ours(problem)
    return result.success and problem.is_solved(result.x), result.calls


def _ended(problem):
    result = peers.ours(problem)
    return result.success, result.calls


def _right(fit, wrap=lambda solve: solve):
    outcome, calls = fit.score(wrap(partial(curve_fit, search=False)))  # it would hide a loss
    return outcome == "right", calls


@cache
def _groups():
    """For each group, how a case is scored, and the arguments of each."""
    logging.disable(logging.WARNING)
    rng, runs = np.random.default_rng(0), nist.runs()
    robust = [
        replace(p, keywords={"loss": loss, "f_scale": (p.cost(p.certified) / 10) ** 0.5 + 1e-9})
        for p in runs
        for loss in ("soft_l1", "cauchy")
    ]
    fits = [fit for seed in (0, 1) for fit in everyday.fits(everyday.MODELS, seed)]
    near = [fit for fit in fits[:864:2] if "/near/" in fit.name and "/box/" not in fit.name]
    return {
        "NIST": (_solved, [(p,) for p in runs + [nist.moved(p, rng) for p in runs * 3]]),
        "NIST, robust": (_ended, [(p,) for p in robust]),
        "CUTEst": (_solved, [(cutest.load(row),) for row in cutest.listed()]),
        "everyday": (_right, [(fit,) for fit in fits]),
        "awkward": (
            _right,
            [(fit, wrap) for fit in near for _, wrap in everyday.awkward(fit, rng)],
        ),
    }


def _scores():
    return [[score(*case) for case in cases] for score, cases in _groups().values()]


def _scores_without(name):
    target, value = SWITCHES[name]
    with mock.patch(f"scipy_lmip.{target}", value):
        return _scores()


def ablation_suite(*names):
    """Each heuristic switched off in turn. Name some to try only those."""
    names, rows = names or list(SWITCHES), []
    with ProcessPoolExecutor(None, get_context("spawn"), exec, (UNCOMPILED,)) as pool:
        pending = pool.submit(_scores)
        results = pool.map(_scores_without, names)
        base = pending.result()
        rows.append(
            ["nothing", *(f"{sum(ok for ok, _ in group)} of {len(group)}" for group in base)]
        )
        for name, groups in zip(progress(names), results):
            rows.append([name, *map(_change, groups, base)])
    title = "Ablation: change in the problems solved, and in the calls on those that both solve"
    yield Table(title, ["switched off", *_groups()], rows)


def _change(group, base):
    solved = sum(ok for ok, _ in group) - sum(ok for ok, _ in base)
    calls = geometric_mean(a[1] / b[1] for a, b in zip(group, base) if a[0] and b[0])
    return f"{solved:+d}, {calls - 1:+.0%}"
