"""The damped Gauss-Newton model q(d) = ½‖r + J d‖² + ½ mu ‖D d‖² of the cost at a point."""

import math
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from .._common import EPS, Array, Scale, inner, norm
from .dense import (
    GRADED,
    DenseJacobian,
    eigenpairs,
    graded_triplets,
    orthonormal_columns,
    resolved_rows,
    singular_triplets,
)
from .jacobian import Factor, Jacobian

SPECTRAL_SIZE = 40  # up to this rank one decomposition costs less than a search over factors
DECOMPOSABLE = 400  # up to this many columns one decomposition costs little beside a whole solve
UNDERFLOW = 1e-100  # smaller singular values cannot be squared and divided by
GRAM_RCOND = 1e-10  # eigenvalues of JᵀJ keep six digits down to this ratio
RADIUS_FIT = 0.02  # relative error allowed in the length of a step that is to meet a radius
RADIUS_ITERATIONS = 30


class Model:
    """The model at `x`, with residual r, Jacobian J and scale D."""

    def __init__(self, x: Array, residual: Array, jacobian: Jacobian, scale: Scale) -> None:
        self.x = x
        self.residual = residual
        self.jacobian = jacobian
        self.scale = scale
        self.gradient = jacobian.tdot(residual)
        self._last: tuple[float, Array | None, Factor] | None = None

    def with_residual(self, residual: Array) -> Self:
        """The same model for another residual. Factorisations are shared."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        other.residual, other.gradient = residual, self.jacobian.tdot(residual)
        return other

    def with_gradient(self, gradient: Array) -> "Model":
        """The model with another linear term. Only its `slope` is then of use."""
        other = copy(self)
        other.gradient = gradient
        return other

    @cached_property
    def residual_scale(self) -> float:
        """The size of what is added up in F, to which its rounding is proportional."""
        return self.jacobian.scaled_norm(self.x)

    def length(self, d: Array) -> float:
        """‖D d‖."""
        if isinstance(self.scale, float):
            return self.scale * norm(d)
        return norm(self.scale * d)

    def decrease(self, d: Array, mu: float) -> float:
        """q(0) - q(d)."""
        image, damping = self.jacobian.dot(d), mu * self.length(d) ** 2 if mu else 0.0
        return -inner(self.residual, image) - 0.5 * (inner(image, image) + damping)

    def slope(self, d: Array, mu: float) -> Array:
        """The gradient of q at d."""
        slope = self.gradient + self.jacobian.normal_dot(d)
        return slope + mu * self.scale**2 * d if mu else slope

    def rank(self, tolerance: float) -> int:
        """The directions in which J / D is above `tolerance`, as far as is known without work."""
        return int(np.count_nonzero(self.jacobian.norms))

    def damping_for(self, radius: float, may_factor: bool) -> float | None:
        """The mu whose unconstrained step has length `radius`, if that is cheap to tell.

        If it `may_factor` for each iteration, it finds the same mu as a spectrum would.
        """
        if not may_factor:
            return None
        mu = 0.0
        for _ in range(RADIUS_ITERATIONS):
            d = self.minimizer(mu) / radius
            if not (length := self.length(d)) > 1 + RADIUS_FIT:
                break
            direction = self.scale**2 * d
            if (
                not 0
                < (change := inner(direction, self._factor(mu, None).solve(direction)))
                < math.inf
            ):
                return norm(self.gradient / self.scale) / radius
            mu += (length - 1) * length**2 / change
        return mu

    def minimizer(self, mu: float) -> Array:
        """The unconstrained minimiser: the Levenberg-Marquardt step."""
        factor = self._factor(mu, None)
        return factor.fit(-self.residual) if factor.fit else factor.solve(-self.gradient)

    def face_minimizer(self, mu: float, free: Array, pinned: Array) -> Array:
        """The minimiser over d[free], the rest held at `pinned` (which is zero on `free`)."""
        d = pinned.copy()
        if free.size:
            factor = self._factor(mu, free)
            moved = pinned.any()
            if factor.fit:
                shift = self.jacobian.dot(pinned) if moved else 0.0
                d[free] = factor.fit(-self.residual - shift)
            else:
                shift = self.jacobian.normal_dot(pinned) if moved else 0.0
                d[free] = factor.solve(-(self.gradient + shift)[free])
        return d

    def _factor(self, mu: float, free: Array | None) -> Factor:
        if self._last and self._last[0] == mu:
            known = self._last[1]
            if known is free or (known is not None and np.array_equal(known, free)):  # type: ignore[arg-type]
                return self._last[2]
        self._last = None  # free the old factor first
        scale = self.scale if free is None or isinstance(self.scale, float) else self.scale[free]
        factor = self.jacobian.factor(mu * scale**2, free)
        self._last = (mu, free, factor)
        return factor


class SpectralModel(Model):
    """A small dense model. One decomposition of J / D gives the step for every mu.

    Directions that J does not resolve beyond its relative error, `resolution`, are left out: a
    step along them would follow that error. The scale has no say in which those are.
    """

    def __init__(
        self, x: Array, residual: Array, jacobian: DenseJacobian, scale: Scale, resolution: float
    ) -> None:
        super().__init__(x, residual, jacobian, scale)
        self._left: Array | None = None
        failed = True
        if jacobian.gram is not None:
            column = scale if isinstance(scale, float) else scale[:, None]
            squares, right, failed = eigenpairs(jacobian.gram / (scale * column))
            failed = failed or not squares[0] > max(GRAM_RCOND, resolution**2) * squares[-1]
            right = right.T
        if failed:
            self._left, squares, right = self._decompose(jacobian, resolution)
        self._squares = squares
        self._basis = right / scale
        self._weights = self._project()

    def _decompose(self, jacobian: DenseJacobian, resolution: float) -> tuple[Array, Array, Array]:
        matrix = jacobian.matrix / self.scale
        left, values, right = singular_triplets(matrix)
        if not values[-1] > max(resolution, GRADED) * values[0]:
            rows = resolved_rows(jacobian.matrix, self.x, self.residual, resolution)
            if len(rows) == self.x.size:
                left, values, right = graded_triplets(matrix)
            elif len(rows):
                basis = orthonormal_columns((rows / self.scale).T)
                left, values, right = graded_triplets(matrix.dot(basis))
                right = right.dot(basis.T)
        kept = values > UNDERFLOW
        return (left * values)[:, kept], values[kept] ** 2, right[kept]

    def _project(self) -> Array:
        """Minus the gradient, in the basis of the right singular vectors."""
        if self._left is None:
            return -self._basis.dot(self.gradient)
        return -self.residual.dot(self._left)

    def with_residual(self, residual: Array) -> Self:
        other = super().with_residual(residual)
        other._weights = other._project()
        return other

    def minimizer(self, mu: float) -> Array:
        return (self._weights / (self._squares + mu if mu else self._squares)).dot(self._basis)

    def rank(self, tolerance: float) -> int:
        return int(np.count_nonzero(self._squares > tolerance**2))

    @property
    def has_full_rank(self) -> bool:
        return self._squares.size == self.x.size

    @property
    def least_singular_value(self) -> float:
        """Of J / D."""
        return math.sqrt(min(self._squares.tolist())) if self.has_full_rank else 0.0

    def strong(self, tolerance: float) -> Array:
        """Orthonormal rows, in scaled units, along which J / D is above `tolerance`."""
        return self._basis[self._squares > tolerance**2] * self.scale

    def damping_for(self, radius: float, may_factor: bool) -> float:
        return damping_for(self._weights, self._squares, radius)


def damping_for(weights: Array, squares: Array, radius: float) -> float:
    """The mu at which the step weights / (squares + mu) is as long as the radius, or else 0."""
    # Newton's method on 1 / length, which is concave and nearly linear in mu (Moré 1978).
    # Plain floats: at this size a NumPy call costs more than the loop.
    pairs = list(zip((weights / radius).tolist(), squares.tolist()))
    mu = 0.0
    for _ in range(RADIUS_ITERATIONS):
        total = change = 0.0
        for weight, square in pairs:
            part = weight / (square + mu)
            total += part * part
            change += part * part / (square + mu)
        length = math.sqrt(total)
        if not length > 1 + RADIUS_FIT:
            break
        if not change < math.inf:
            return norm(weights) / radius
        mu += (length - 1) * total / change
    return mu


def build_model(
    x: Array, residual: Array, jacobian: Jacobian, scale: Scale, resolution: float = EPS
) -> Model:
    """The kind of model that suits the Jacobian."""
    if isinstance(jacobian, DenseJacobian) and min(jacobian.matrix.shape) <= SPECTRAL_SIZE:
        return SpectralModel(x, residual, jacobian, scale, max(resolution, 4 * EPS))
    return Model(x, residual, jacobian, scale)


def decompose(model: Model, columns: Array | None, resolution: float) -> SpectralModel | None:
    """The model on some of its variables, if it is dense and small enough to be decomposed."""
    if columns is None and isinstance(model, SpectralModel):
        return model
    x = model.x if columns is None else model.x[columns]
    jacobian = model.jacobian
    if not (isinstance(jacobian, DenseJacobian) and 0 < x.size <= DECOMPOSABLE):
        return None
    scale = model.scale
    if columns is not None:
        jacobian = jacobian.columns(columns)
        scale = np.broadcast_to(scale, model.x.size)[columns]
    return SpectralModel(x, model.residual, jacobian, scale, max(resolution, 4 * EPS))
