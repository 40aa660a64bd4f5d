"""Each recipe of the manual beside the same job in lmfit: the same numbers, in no more code."""

import io
import re
import tokenize
from pathlib import Path

import lmfit
import pytest
from numpy.testing import assert_allclose

PAGE = (Path(__file__).parents[1] / "docs" / "recipes.md").read_text(encoding="utf-8")
OPENING, *RECIPES = (re.findall(r"```python\n(.*?)```", part, re.S) for part in PAGE.split("\n## "))
VALUES = "[(p.value, p.stderr) for p in theirs.params.values()]"
# lmfit's job, and then what both have found
PEERS = {
    "spectrum": (
        """
params = lmfit.create_params(**start)
params.add("blue", expr="red / 2.96")
params.add("w_red", expr="w_alpha * 6583.5 / 6562.8")
params.add("w_blue", expr="w_alpha * 6548.1 / 6562.8")
theirs = lmfit.Model(spectrum).fit(flux, params, x=wavelength, weights=5, scale_covar=False)
print(theirs.fit_report())
""",
        "[(fit.params[k], fit.stderr[k]) for k in theirs.params]",
        VALUES,
    ),
    "ODE": (
        """
def residuals(p):
    return np.concatenate([level(t, d, **p.valuesdict()) - y for t, d, y in zip(times, doses,
    levels)])
theirs = lmfit.minimize(residuals, lmfit.create_params(**start))
lmfit.report_fit(theirs)
""",
        "[(fit.params[k][0], fit.stderr[k][0]) for k in start]",
        VALUES,
    ),
    "models": (
        """
theirs = [lmfit.Model(f).fit(signal, t=t, **start) for f, start in starts.items()]
for each in theirs:
    print(each.model.name, each.chisqr, each.nfree, each.aic, each.bic)
theirs[1].eval_uncertainty(t=np.array([12]), sigma=0.95)
value, half = theirs[1].eval(t=12), theirs[1].dely_predicted
print(value, value - half, value + half)
""",
        "[*compare(*fits).table['aic'], predict(fits[1], 12).value]",
        "[*(each.aic for each in theirs), value]",
    ),
    "map": (
        """
def pixel(y):
    tau = lmfit.Model(single).fit(y, t=t, a=40, tau=2).params["tau"]
    return tau.value, tau.stderr
theirs = xr.apply_ufunc(
    pixel, image, input_core_dims=[["t"]], output_core_dims=[[], []], vectorize=True
)
print([each.sel(y=0, x=0).values.round(2) for each in theirs])
""",
        "maps.to_array()",
        "theirs",
    ),
    "JAX": (
        """
residuals = jax.jit(lambda q: ringing(t, *q) - swing)
slopes = jax.jit(jax.jacfwd(residuals))
def at(function):
    return lambda p: np.array(function(jnp.array([*p.valuesdict().values()])))
theirs = lmfit.minimize(at(residuals), lmfit.create_params(**start), Dfun=at(slopes))
print(f"{theirs.params['omega'].value:.3f} +/- {theirs.params['omega'].stderr:.3f}")
""",
        "[(fit.params[k], fit.stderr[k]) for k in start]",
        VALUES,
    ),
}


def length(code):
    tokens = tokenize.generate_tokens(io.StringIO(code).readline)
    return sum(len(token.string.strip()) for token in tokens)


@pytest.mark.parametrize(("place", "name"), [*enumerate(PEERS)], ids=PEERS)
def test_recipe(place, name):
    if name == "JAX":
        pytest.importorskip("jax")
    names, (peer, ours, theirs), job = {"lmfit": lmfit}, PEERS[name], RECIPES[place][1]
    for code in [*OPENING, *(data for data, _ in RECIPES[: place + 1]), job, peer]:
        exec(code, names)
    assert_allclose(eval(ours, names), eval(theirs, names), 1e-3)
    assert length(job) <= length(peer)
