"""Whole jobs beside the packages that are made for them: tied spectra, and labelled images."""

import time
from functools import partial

import numpy as np

from scipy_lmip import curve_fit, curve_fit_batch

from ..report import Table, progress, timed

DOUBLETS, SPLITTING, RATIO = 10, 3.0, 0.5
SPECTRA = {  # whether the widths grow with the centres, and which parameters have bounds
    "one width": (False, "none"),
    "one width, all above 0": (False, "all"),
    "one width, a limit on each": (False, "widths"),
    "widths in proportion": (True, "none"),
    "widths in proportion, all above 0": (True, "all"),
}
cpu_timed = partial(timed, clock=time.process_time)


def lines(x, *p):
    heights, centres, widths = np.reshape(p[1:], (-1, 3)).T
    return p[0] + np.exp(-0.5 * ((x[:, None] - centres) / widths) ** 2) @ heights


def _spectrum(is_proportional, rng):
    """x, y, a start, and the ties as expressions."""
    x, true, ties = np.linspace(100, 220, 1500), {"level": 1.0}, {}
    for k, centre in enumerate(110 + 11 * np.arange(DOUBLETS) + rng.uniform(-1, 1, DOUBLETS)):
        height, i, j = rng.uniform(3, 10), 2 * k, 2 * k + 1
        true |= {f"h{i}": height, f"c{i}": centre, f"w{i}": 0.6}
        true |= {f"h{j}": RATIO * height, f"c{j}": centre + SPLITTING, f"w{j}": 0.6}
        ties |= {f"h{j}": f"{RATIO} * h{i}", f"c{j}": f"c{i} + {SPLITTING}"}
    for i in range(1, 2 * DOUBLETS):
        ties[f"w{i}"] = f"w0 * c{i} / c0" if is_proportional else "w0"
        true[f"w{i}"] *= true[f"c{i}"] / true["c0"] if is_proportional else 1
    start = {
        k: v + rng.normal(0, 0.2) if k[0] == "c" else v * rng.uniform(0.7, 1.4)
        for k, v in true.items()
    }
    return x, rng.normal(lines(x, *true.values()), 0.1), start, ties


def _as_function(expression):
    names = ", ".join(compile(expression, "tie", "eval").co_names)
    return eval(f"lambda {names}: {expression}")


def _spectrum_row(kind, rng):
    import lmfit

    x, y, start, ties = _spectrum(SPECTRA[kind][0], rng)
    bounds = {
        "none": {},
        "all": dict.fromkeys(start, (0, np.inf)),
        "widths": {
            name: (0.1, 2) if name == "w0" else (0.2, 3) for name in start if name[0] == "w"
        },
    }[SPECTRA[kind][1]]
    parameters, tie = lmfit.create_params(**start), {k: _as_function(v) for k, v in ties.items()}
    for name in start:
        low, high = bounds.get(name, (None, None))
        parameters[name].set(min=low, max=high, expr=ties.get(name))
    theirs, peer = cpu_timed(
        lambda: lmfit.minimize(lambda p: lines(x, *p.valuesdict().values()) - y, parameters)
    )
    ours, fit = cpu_timed(lambda: curve_fit(lines, x, y, start, bounds=bounds, tie=tie))
    errors = max(abs(fit.stderr[k] / peer.params[k].stderr - 1) for k in start)
    return [kind, ours, theirs / ours, 2 * fit.result.cost / peer.chisqr - 1, errors]


def decay(t, amplitude, lifetime, offset):
    return amplitude * np.exp(-t / lifetime) + offset


def peak(t, height, centre, width):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2)


IMAGES = {
    "decay": (decay, {"amplitude": (5, 20), "lifetime": (1, 3), "offset": (0.5, 2)}),
    "peak": (peak, {"height": (5, 20), "centre": (4, 6), "width": (0.7, 1.5)}),
}


def _image_row(kind, is_bounded, rng):
    import xarray as xr

    (f, ranges), t = IMAGES[kind], np.linspace(0, 10, 32)
    true = [rng.uniform(*ends, (100, 100, 1)) for ends in ranges.values()]
    coordinates = {"y": np.arange(100.0), "x": np.arange(100.0), "t": t}
    image = xr.DataArray(rng.normal(f(t, *true), 0.2), coordinates)
    p0 = {name: np.mean(ends) for name, ends in ranges.items()}
    given = {"p0": p0, "bounds": dict.fromkeys(p0, (0.01, 100))} if is_bounded else {"p0": p0}

    def maps():
        fits = curve_fit_batch(f, image.t, image, **given)
        return fits.params, fits.stderr

    ours, (params, stderr) = cpu_timed(maps)
    theirs, peer = cpu_timed(lambda: image.curvefit("t", f, **given))
    differences = (abs(params[k] - peer.curvefit_coefficients.sel(param=k)) / stderr[k] for k in p0)
    return [
        kind,
        "yes" if is_bounded else "no",
        ours,
        theirs / ours,
        float(max(d.max() for d in differences)),
    ]


def jobs_suite(seed=0):
    """20 tied peaks beside lmfit, and 10,000 labelled pixels beside xarray. Give a seed."""
    rng = np.random.default_rng(int(seed))
    header = ["ties", "ours, s", "lmfit's time / ours", "our cost / its − 1", "errors differ by"]
    yield Table(
        "A spectrum of 20 peaks", header, [_spectrum_row(k, rng) for k in progress(SPECTRA)]
    )
    header = [
        "model",
        "bounds",
        "ours, s",
        "xarray's time / ours",
        "maps differ by, of their errors",
    ]
    rows = [_image_row(kind, is_bounded, rng) for kind in progress(IMAGES) for is_bounded in (0, 1)]
    yield Table("A labelled image of 10,000 pixels", header, rows)
