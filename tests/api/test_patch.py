"""`patch_scipy`."""

import pickle
import subprocess
import sys
import types

import lmfit
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import scipy_lmip
from scipy_lmip import patch_scipy

from ..helpers import DATA, T, decay

NAMES = ("least_squares", "leastsq", "curve_fit")
SCIPYS = tuple(getattr(scipy.optimize, name) for name in NAMES)
IMPORTS = "from scipy.optimize import least_squares, leastsq, curve_fit, curve_fit as alias"


def model(t, a, k, c):
    return a * np.exp(-k * t) + c


def held_by(module):
    return tuple(getattr(module, name) for name in NAMES)


@pytest.fixture
def new_module(monkeypatch):
    def make(name, code=IMPORTS):
        monkeypatch.setitem(sys.modules, name, module := types.ModuleType(name))
        exec(code, vars(module))
        return module

    return make


@pytest.mark.parametrize("method", ["trf", "dogbox", "lm"])
def test_any_method_of_scipys_runs_on_ours(method):
    with patch_scipy():
        named = scipy.optimize.least_squares(decay, [1, 1, 1], method=method)
        placed = scipy.optimize.least_squares(decay, [1, 1, 1], "2-point", (0, 9), method)
        curve = scipy.optimize.curve_fit(model, T, DATA, method=method, full_output=True)
    assert named.nit and placed.nit and curve[2]["result"].nit


def test_minpacks_settings_run_on_ours():
    with patch_scipy():
        assert "result" in scipy.optimize.curve_fit(model, T, DATA, factor=1, full_output=True)[2]
        assert "result" in scipy.optimize.leastsq(decay, [1, 1, 1], full_output=True)[2]


@pytest.mark.parametrize("method", ["trf", "lm"])
def test_our_own_calls_still_reach_scipy(method):
    expected = scipy.optimize.curve_fit(model, T, DATA, method=method)[0]
    with patch_scipy():
        assert scipy_lmip.least_squares_constrained(decay, [1, 1, 1], method=method).nit is None
        assert (scipy_lmip.curve_fit(model, T, DATA, method=method)[0] == expected).all()


def test_undo_restores_every_module(new_module):
    early, ours = new_module("early"), new_module("ours", "from scipy_lmip import leastsq")
    patch = patch_scipy()
    late = new_module("late")
    assert held_by(early) == held_by(late) == held_by(scipy.optimize)
    assert not {*held_by(early), early.alias} & {*SCIPYS}
    assert pickle.loads(pickle.dumps(held_by(late))) == held_by(late)
    patch.undo()
    assert held_by(early) == held_by(late) == held_by(scipy.optimize) == SCIPYS
    assert early.alias is late.alias is SCIPYS[2] and ours.leastsq is scipy_lmip.leastsq


def test_patches_nest_and_survive_an_exception():
    with pytest.raises(KeyError), patch_scipy():
        inner = patch_scipy()
        inner.undo()
        inner.undo()
        assert scipy.optimize.leastsq is not SCIPYS[1]
        raise KeyError
    assert held_by(scipy.optimize) == SCIPYS


def test_undo_gives_each_name_what_it_held(new_module, monkeypatch):
    client = new_module("client", "from scipy.optimize import leastsq as inner\nouter = lambda: 0")
    outer = client.outer
    monkeypatch.setattr(scipy.optimize, "leastsq", outer)
    with patch_scipy():
        assert client.inner is client.outer is scipy.optimize.leastsq
    assert client.inner is SCIPYS[1] and client.outer is scipy.optimize.leastsq is outer


def test_a_reference_that_outlives_the_patch_reaches_scipy():
    with patch_scipy():
        kept = held_by(scipy.optimize)
    assert "nit" not in kept[0](decay, [1, 1, 1])
    assert "result" not in kept[1](decay, [1, 1, 1], full_output=True)[2]
    assert "result" not in kept[2](model, T, DATA, full_output=True)[2]


def test_too_few_points_are_refused_only_where_scipy_refuses_them():
    with patch_scipy():
        with pytest.warns(Warning, match="could not be estimated"):
            popt = scipy.optimize.curve_fit(model, T[:2], DATA[:2], method="dogbox")[0]
        assert_allclose(model(T[:2], *popt), DATA[:2])
        with pytest.raises(TypeError, match="number of data points"):
            scipy.optimize.curve_fit(model, T[:2], DATA[:2], method="lm")


def test_importing_patches_nothing():
    code = "import scipy.optimize as o; a = dict(vars(o)); import scipy_lmip; assert a == vars(o)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("method", ["leastsq", "least_squares"])
def test_lmfit_gives_the_same_errors(method):
    def fit():
        parameters = lmfit.Model(model).fit(DATA, t=T, a=1, k=1, c=1, method=method).params
        return [(p.value, p.stderr) for p in parameters.values()]

    with patch_scipy():
        ours = fit()
    assert_allclose(ours, fit(), rtol=1e-3)
