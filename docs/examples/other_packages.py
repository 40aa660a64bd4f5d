"""An lmfit model and an astropy spot on our solver, with their code unchanged."""

import numpy as np
from astropy.modeling import fitting, models
from lmfit.models import GaussianModel, LinearModel

from scipy_lmip import patch_scipy

rng = np.random.default_rng(0)

energy = np.linspace(0, 20, 201)
counts = 30 * np.exp(-0.5 * ((energy - 8) / 1.2) ** 2) + 0.5 * energy + rng.normal(size=201)
line = GaussianModel() + LinearModel()

y, x = np.mgrid[:21, :21]
image = models.Gaussian2D(10, 10.4, 9.7, 3, 1.5, 0.6)(x, y) + rng.normal(0, 0.1, x.shape)
round_spot = models.Gaussian2D(8, 10, 10, 2, 2, 0)  # its angle has no effect yet

with patch_scipy():
    fit = line.fit(counts, x=energy, amplitude=50, center=9, sigma=2, slope=0, intercept=0)
    fitter = fitting.TRFLSQFitter()
    spot = fitter(round_spot, x, y, image)

center = fit.params["center"]
print(f"line at {center.value:.2f} +- {center.stderr:.2f}")
print(
    f"spot of {spot.x_stddev.value:.1f} by {spot.y_stddev.value:.1f}, at {spot.theta.value:.1f} rad"
)
