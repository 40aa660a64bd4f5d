"""A decay fitted to every pixel of a generated image. Saves parameter_maps.png."""

import matplotlib.pyplot as plt
import numpy as np

from scipy_lmip import curve_fit_batch


def decay(t, amplitude, lifetime):
    return amplitude * np.exp(-t / lifetime)


# A disc that brightens to the right, with two spots of other lifetimes
rng = np.random.default_rng(0)
v, u = np.mgrid[-1:1:128j, -1:1:128j]
lifetime = np.where(np.hypot(u + 0.35, v - 0.2) < 0.3, 90, 50)
lifetime = np.where(np.hypot(u - 0.4, v + 0.3) < 0.2, 25, lifetime)
times = np.linspace(10, 160, 16)
stack = decay(times, (100 + 50 * u)[..., None], lifetime[..., None])
stack += rng.normal(0, 3, stack.shape)
outside = np.hypot(u, v) > 0.95
stack[outside] = np.nan

fit = curve_fit_batch(decay, times, stack, p0=[100, 50], bounds=(0, [np.inf, 500]))
print(f"{fit.success.sum():,} of the disc's {(~outside).sum():,} pixels are fitted")

maps = {
    "amplitude": fit.params["amplitude"],
    "lifetime, ms": fit.params["lifetime"],
    "its standard error, ms": fit.stderr["lifetime"],
}
figure, panels = plt.subplots(1, 3, figsize=(9, 2.7), layout="constrained")
for panel, (title, values) in zip(panels, maps.items()):
    figure.colorbar(panel.imshow(values), shrink=0.85)
    panel.set_title(title)
    panel.set_axis_off()
figure.savefig("parameter_maps.png", dpi=100)
