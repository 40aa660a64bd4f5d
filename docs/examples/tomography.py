"""State tomography: a physical two-qubit density matrix from counts. Saves tomography.png."""

import matplotlib.pyplot as plt
import numpy as np

from scipy_lmip import Spectrahedron, least_squares_constrained

rng = np.random.default_rng(3)
single = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]])
single /= np.linalg.norm(single, axis=1, keepdims=True)
settings = np.kron(single, single)  # 36 states to project on
bell = np.array([1, 0, 0, 1]) / np.sqrt(2)
shares = rng.binomial(200, abs(settings.conj() @ bell) ** 2) / 200

# The probability of each outcome is the real part of design @ rho.ravel().
design = np.einsum("ki,kj->kij", settings.conj(), settings).reshape(36, 16)
fit = least_squares_constrained(
    lambda rho: (design @ rho.ravel()).real - shares,
    np.eye(4, dtype=complex) / 4,
    jac=lambda rho: design,
    constraints=Spectrahedron(4),
)
plain = np.linalg.lstsq(design, shares, rcond=None)[0].reshape(4, 4)
print(f"overlap with the true state: {(bell @ fit.x @ bell).real:.3f}")

plt.figure(figsize=(6, 3), layout="constrained")
for shift, label, matrix in [(-0.2, "unconstrained", plain), (0.2, "on the spectrahedron", fit.x)]:
    plt.bar_label(
        plt.bar(np.arange(3) + shift, np.linalg.eigvalsh(matrix)[:3], 0.4, label=label),
        fmt="{:z.3f}",
    )
plt.axhline(0, color="k", linewidth=0.8)
plt.xticks(range(3), ["smallest", "second", "third"])
plt.ylabel("eigenvalue")
plt.margins(y=0.15)
plt.legend(loc="lower right")
plt.savefig("tomography.png", dpi=100)
