"""An ODE fitted by multiple shooting, from a poor guess. Saves multiple_shooting.png.

The state at every reading is an unknown, and a constraint says that each step of the ODE ends at
the next state. So the path can start on the data, however wrong the parameters are.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from scipy.optimize import NonlinearConstraint

from scipy_lmip import covariance, least_squares_constrained

nodes, h = 150, 0.2
t = h * np.arange(nodes + 1)


def slopes(state, p):
    """Lotka and Volterra's prey and predators."""
    prey, predators = state.T
    return np.array([prey * (p[0] - p[1] * predators), predators * (p[1] * prey - p[2])]).T


def step(state, p):
    """One Runge-Kutta step, for one state or for many."""
    a = slopes(state, p)
    b = slopes(state + h / 2 * a, p)
    c = slopes(state + h / 2 * b, p)
    return state + h / 6 * (a + 2 * b + 2 * c + slopes(state + h * c, p))


def path(first, p):
    states = [np.array(first)]
    for _ in range(nodes):
        states.append(step(states[-1], p))
    return np.array(states)


truth, guess = [1.1, 0.4, 0.6], [0.5, 0.2, 1.5]
readings = path([4.0, 1.0], truth) + np.random.default_rng(0).normal(0, 0.3, (nodes + 1, 2))


def gaps(x):
    states, p = x[:-3].reshape(-1, 2), x[-3:]
    return (step(states[:-1], p) - states[1:]).ravel()


# Each gap depends on the states at both of its ends, and on the parameters.
ends = sparse.eye_array(nodes, nodes + 1) + sparse.eye_array(nodes, nodes + 1, k=1)
pattern = sparse.hstack([sparse.kron(ends, np.ones((2, 2))), np.ones((2 * nodes, 3))])
fit = least_squares_constrained(
    lambda x: x[:-3] - readings.ravel(),
    np.r_[readings.ravel(), guess],
    jac_sparsity=sparse.eye_array(readings.size, readings.size + 3),
    constraints=NonlinearConstraint(gaps, 0, 0, finite_diff_jac_sparsity=pattern),
)
print(f"{fit.nit} iterations, largest gap {fit.maxcv:.0e}")
for true, value, error in zip(truth, fit.x[-3:], np.sqrt(covariance(fit).diagonal()[-3:])):
    print(f"true {true:.2f}   fitted {value:.3f} +/- {error:.3f}")

_, axes = plt.subplots(2, figsize=(6, 4), sharex=True, layout="constrained")
for k, (axis, name) in enumerate(zip(axes, ["prey", "predators"])):
    axis.plot(t, readings[:, k], ".", color="0.5", label="readings")
    axis.plot(t, path(readings[0], guess)[:, k], "--", label="guessed parameters")
    axis.plot(t, fit.x[k:-3:2], label="fit")
    axis.set_ylabel(name)
axes[1].set_xlabel("time")
plt.figlegend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
plt.savefig("multiple_shooting.png", dpi=100)
