"""A planet's period from a star's velocity: the local fit, and the search for the best minimum."""

import matplotlib.pyplot as plt
import numpy as np

from scipy_lmip import curve_fit


def velocity(day, amplitude, period, phase, drift):
    return amplitude * np.sin(2 * np.pi * day / period + phase) + drift


rng = np.random.default_rng(1)
days = np.sort(rng.uniform(0, 100, 60))
measured = rng.normal(velocity(days, 30, 13, 1, 5), 6)
local, fit = (
    curve_fit(velocity, days, measured, [20, 20, 0, 0], search=search).result
    for search in (False, True)
)
print(f"The period is {fit.x[1]:.2f} days. The local fit gives {local.x[1]:.2f}.")


def least_cost(period):
    angles = 2 * np.pi * days / period
    basis = np.c_[np.sin(angles), np.cos(angles), np.ones(days.size)]
    return np.linalg.lstsq(basis, measured, rcond=None)[1][0] / 2


figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
grid, periods = np.linspace(0, 100, 600), np.geomspace(5, 40, 600)
left.plot(days, measured, ".", color="0.3", label="data")
right.plot(periods, [*map(least_cost, periods)], color="0.3")
right.axvline(20, color="0.6", linestyle=":", label="guess")
for result, label, colour in ((local, "local fit", "C1"), (fit, "search=True", "C0")):
    left.plot(grid, velocity(grid, *result.x), color=colour, label=label)
    right.plot(result.x[1], result.cost, "o", color=colour, label=label)
left.set(xlabel="day", ylabel="velocity, m/s", ylim=(-45, 68))
right.set(xlabel="period, days", ylabel="least cost at that period")
left.legend(ncols=3, loc="upper center")
right.legend()
figure.savefig("best_minimum.png", dpi=110)
