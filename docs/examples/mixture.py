"""Mixture fractions: the shares of four known spectra in a measured one, with intervals."""

import numpy as np

from scipy_lmip import Simplex, confidence_interval, least_squares_constrained

rng = np.random.default_rng(1)
wavelength = np.linspace(400, 700, 60)
spectra = np.exp(-(((wavelength[:, None] - [480, 530, 570, 620]) / 50) ** 2))
truth = np.array([0.55, 0.0, 0.3, 0.15])
measured = spectra @ truth + rng.normal(0, 0.02, wavelength.size)

fit = least_squares_constrained(lambda w: spectra @ w - measured, [0.25] * 4, constraints=Simplex())

print(fit.message)
for true, weight, low, high in zip(truth, fit.x, *confidence_interval(fit)):
    print(f"true {true:.2f}   fitted {weight:.3f}   95 % interval {low:.3f} to {high:.3f}")
