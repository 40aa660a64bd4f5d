"""A spline that may not decrease, with its confidence band. Saves monotone_curve.png."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import LinearConstraint

from scipy_lmip import confidence_interval, least_squares_constrained

rng = np.random.default_rng(2)
t = np.linspace(0, 1, 60)
readings = 1 / (1 + np.exp(-25 * (t - 0.5))) + rng.normal(0, 0.1, t.size)
knots, count = np.r_[0, 0, 0, np.linspace(0, 1, 14), 1, 1, 1], 16


def residuals(coefficients):
    return BSpline(knots, coefficients, 3)(t) - readings


# A spline rises if its coefficients do.
rising = LinearConstraint(np.diff(np.eye(count), axis=0), lb=0)
free = least_squares_constrained(residuals, np.zeros(count))
fit = least_squares_constrained(residuals, np.zeros(count), constraints=rising)
print(f"{fit.active_rows[0].sum()} of {count - 1} rows are active")

fine = np.linspace(0, 1, 100)
design = BSpline.design_matrix(fine, knots, 3)
band = confidence_interval(fit, of=lambda coefficients: design @ coefficients)

plt.figure(figsize=(6, 3.4), layout="constrained")
plt.plot(t, readings, ".", color="0.5", label="readings")
plt.plot(fine, design @ free.x, "--", label="free")
plt.plot(fine, design @ fit.x, label="monotone")
plt.fill_between(fine, band.low, band.high, color="C1", alpha=0.25, lw=0, label="its 95 % band")
plt.xlabel("dose")
plt.ylabel("response")
plt.legend()
plt.savefig("monotone_curve.png", dpi=100)
