"""The nonlinear constraints that a user gives, as checked functions with limits."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._calls import UserCall
from .._common import Array, Product, real_array, show
from .._linalg.layout import Layout
from .._methods.constraints import Nonlinear
from .._methods.problem import Context
from .function import UserFunction
from .jacobian import Call, as_matrix


class _OnBlock:
    """A function of x[indices], or its Jacobian, as one of x."""

    def __init__(self, function: Any, indices: Array, n: int | None = None) -> None:
        self.function, self.indices, self.n = function, indices, n

    def __call__(self, x: Array) -> Any:
        value = self.function(x.ravel()[self.indices])
        if self.n is None:
            return value
        part = as_matrix(value)
        if part.shape[1] != self.indices.size:
            raise ValueError(
                f"The Jacobian of a constraint in a `Block` must have {self.indices.size} "
                f"columns, got shape {part.shape}."
            )
        selection = sparse.eye_array(self.n, format="csr")[self.indices.ravel()]
        if isinstance(part, LinearOperator):
            return part @ aslinearoperator(selection)
        return sparse.csr_array(part) @ selection


def from_dict(item: dict[str, Any], name: str) -> NonlinearConstraint:
    """One of `minimize`'s dicts."""
    kind, args = str(item.get("type")).lower(), tuple(item.get("args", ()))
    if kind not in ("eq", "ineq") or "fun" not in item:
        raise ValueError(f"`{name}` must have 'type' ('eq' or 'ineq') and 'fun', got {show(item)}.")

    def with_args(given: Any) -> Any:
        return (lambda x: given(x, *args)) if args and callable(given) else given

    fun, jac = with_args(item["fun"]), with_args(item.get("jac") or "2-point")
    return NonlinearConstraint(fun, 0.0, 0.0 if kind == "eq" else np.inf, jac)


def check_nonlinear(item: Any, name: str, indices: Array | None, context: Context) -> Nonlinear:
    """Translate a `NonlinearConstraint` or one of `minimize`'s dicts."""
    item = from_dict(item, name) if isinstance(item, dict) else item
    if np.any(item.keep_feasible):
        raise ValueError(
            f"`{name}` has keep_feasible=True, but nonlinear constraints hold only at "
            "convergence. If the set is convex, give it as a projector: those hold throughout."
        )
    fun, jac, lower, upper = item.fun, item.jac, item.lb, item.ub
    hessian = UserCall(item.hess, context.caller.errors) if callable(item.hess) else None
    sparsity, step = item.finite_diff_jac_sparsity, item.finite_diff_rel_step
    n = context.layout.entries
    if indices is not None and callable(fun):
        fun = _OnBlock(fun, indices)
        jac = _OnBlock(jac, indices, n) if callable(jac) else jac
        selection = sparse.eye_array(n, format="csr")[indices.ravel()]
        sparsity = None if sparsity is None else sparse.csr_array(as_matrix(sparsity)) @ selection
        if step is not None and np.ndim(step):
            step = selection.T @ np.broadcast_to(step, indices.size)
    function = UserFunction(
        Call(fun, context.layout),
        context,
        (f"{name}.fun", f"{name}.jac"),
        is_constraint=True,
    )
    function.set_jacobian(jac, sparsity, step)
    given = None
    if hessian and not context.layout.is_complex:
        given = _given_hessian(hessian, indices, context.layout, name)
    limits = real_array(lower, f"{name}.lb"), real_array(upper, f"{name}.ub")
    return Nonlinear(function, *limits, name, given)


def _given_hessian(
    hessian: UserCall, indices: Array | None, layout: Layout, name: str
) -> Callable[[Array, Array], Product]:
    """The user's `hess(x, v)`, as a product with vectors of all variables."""
    where = np.arange(layout.size) if indices is None else indices.ravel()

    def evaluate(x: Array, weights: Array) -> Product:
        given = hessian(layout.view(x.copy()) if indices is None else x[indices], weights)
        given = as_matrix(given)
        if given.shape != (where.size,) * 2:
            raise ValueError(
                f"`{name}.hess` must return shape {(where.size,) * 2}, got {given.shape}."
            )

        def product(v: Array) -> Array:
            image = np.zeros(v.size)
            image[where] = np.ravel(given @ v[where])
            return image

        return product

    return evaluate
