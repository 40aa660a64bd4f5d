"""Mixture fractions: the shares of four known spectra in a measured one, with a report."""

import numpy as np

from scipy_lmip import Simplex, curve_fit, summary


def mixture(wavelength, blue, green, yellow, red):
    spectra = np.exp(-(((wavelength[:, None] - [480, 530, 570, 620]) / 50) ** 2))
    return spectra @ [blue, green, yellow, red]


wavelength = np.linspace(400, 700, 60)
measured = np.random.default_rng(1).normal(mixture(wavelength, 0.55, 0.0, 0.3, 0.15), 0.02)

fit = curve_fit(mixture, wavelength, measured, constraints=Simplex())
print(summary(fit))
