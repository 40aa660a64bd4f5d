"""The damped model over convex sets that linearised constraints have joined."""

import numpy as np

from ..._common import EPS, Array, Product, inner, norm, scaled, to_dense
from ..._linalg.dense import DenseJacobian
from ..._linalg.hessian_root import hessian_root
from ..._linalg.model import Model
from ..._problem.polyhedron import Polyhedron
from ..._region.region import Region
from ..semismooth import Goal, Lifted, NewtonSolver, Quadratic
from .linearized import Move, Rows

# Up to so many unknowns the Hessian is written out. Beyond, this solver is no faster than the
# augmented Lagrangian, and long chains of rows defeat it.
LARGEST = 200
LEFT = 1e-6  # share of the decrease that a solve may leave
SINGULAR = 1e-10  # eigenvalues of the scaled Hessian are raised to this share of the largest


class SetsLinearized:
    """The steps by the semismooth Newton method. Each starts from the last one's multipliers."""

    def __init__(self, region: Region) -> None:
        self.region, self.first = region, region.outer.low.size
        self._solver = NewtonSolver(region.newton.lifted)

    def set_up(self, model: Model, rows: Rows) -> None:
        self.model, self.rows = model, rows

    def solve(self, mu: float) -> Move | None:
        self._posed: tuple[Model, float, Array | None] = self.model, mu, None
        return self._minimize(self.model, mu)

    def _minimize(self, model: Model, mu: float, shift: Array | float = 0.0) -> Move | None:
        region, (matrix, lower, upper, _) = self.region, self.rows
        polyhedron = region.outer.with_rows(matrix, lower - shift, upper - shift)
        lifted = self._solver.lifted = Lifted(polyhedron, region.layers)
        quadratic = Quadratic.of_model(model, mu, lifted, region.layout, self.model.scale)
        rounding = (100 * EPS * (norm(model.residual) + model.length(model.x))) ** 2
        goal = Goal(LEFT, 1e-10 * norm(model.residual) ** 2 + rounding, rounding, rounding)
        found = self._solver.minimize(quadratic, model.x, goal, "step")
        x = region.oracle.restore(found.x) if found.converged else None
        if x is None:
            return None
        multipliers = lifted.multipliers(found.x, found.normal, found.multipliers)[self.first :]
        return Move(x, x - model.x, multipliers * self._is_active(polyhedron, x))

    def _is_active(self, polyhedron: Polyhedron, x: Array) -> Array:
        return polyhedron.sides_at(x, 1e-9, 1e-3 * norm(x))[self.first :] != 0

    def with_curvature(self, move: Move, mu: float, product: Product) -> Move:
        """The step with the term S. Curvature across the active rows helps to make it convex."""
        model, n = self.model, self.model.x.size
        scale = model.scale
        term = self.region.layout.symmetric_matrix(product)
        jacobian = model.jacobian.dense() / scale
        hessian = jacobian.T @ jacobian + term / scale / scale[:, None] + mu * np.eye(n)
        rows = to_dense(self.rows.matrix[np.flatnonzero(move.multipliers)]) / scale
        rows = scaled(rows, abs(hessian).max() ** 0.5 / np.linalg.norm(rows, axis=1))
        root = hessian_root(hessian + rows.T @ rows, scale, SINGULAR)
        if root is None:
            return move
        # The added curvature is centred where those rows hold, so it moves nothing.
        gradient = model.gradient - scale * (rows.T @ (rows @ (scale * move.d)))
        newton = Model(model.x, root.inverse @ gradient, DenseJacobian(root.matrix), scale)
        found = self._minimize(newton, 0.0)
        if found is None:
            return move
        self._posed = newton, 0.0, root.inverse
        return found._replace(bend=inner(found.d, term @ found.d))

    def correction(self, move: Move, residual_error: Array, row_error: Array) -> Array | None:
        model, mu, inverse = self._posed
        if inverse is not None:
            residual_error = inverse @ self.model.jacobian.tdot(residual_error)
        found = self._minimize(model.with_residual(model.residual + residual_error), mu, row_error)
        return None if found is None else found.x - move.x
