"""`tie`: parameters that are functions of others.

They are eliminated where that is possible: the model computes them, and equal bounds keep their
places out of the solver's way. Where more than the model refers to them, as a constraint may, they
stay variables, and equalities hold them.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from functools import partial
from graphlib import CycleError, TopologicalSorter
from inspect import Parameter
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult

from .._api.memo import attach, note, notes_of
from .._api.solve import takes_result
from .._calls import or_none
from .._common import EPS, Array, Quiet, show
from .priors import Priors
from .signature import check_names, needed_by, takes
from .single import CurveProblem
from .uncertainty.scatter import with_variance
from .vectorized import Abscissae, Vectorized

Sides = tuple[Array, Array]  # lower and upper bounds, whose last axis runs over the parameters
PROBES = 5  # points at which one call of the ties is compared with single ones
STEP = 1e-3  # of a standard error: a slope only has to hold over that distance
SHORTEST, BLIND = 1e-9, EPS ** (1 / 3)  # relative steps: the least, and that without an error


class Rule(NamedTuple):
    """Parameter `place` is the function of those that it `needs`, which are places by name."""

    name: str
    place: int
    function: Callable[..., Any]
    needs: dict[str, int]

    def __call__(self, values: Any) -> Any:
        return self.function(**{name: values[k] for name, k in self.needs.items()})


def read_ties(tie: Any, names: list[str]) -> Ties | None:
    """A function with `**p` gets the free parameters, and those that are tied before it."""
    if not tie:
        return None
    check_names(tie, names, "tie")
    places, later, rules = {name: k for k, name in enumerate(names)}, set(tie), {}
    for name, function in tie.items():
        if not callable(function):
            raise TypeError(
                f"`tie[{name!r}]` must be a function of other parameters, such as `lambda a: 2 * "
                f"a`, got {show(function)}. Equal bounds fix a parameter."
            )
        needs = needed_by(function, names, f"tie[{name!r}]")
        if takes(function, Parameter.VAR_KEYWORD):
            needs += [other for other in names if other not in later]
        rules[name] = Rule(name, places[name], function, {each: places[each] for each in needs})
        later.remove(name)
    try:
        order = [*TopologicalSorter({k: rule.needs for k, rule in rules.items()}).static_order()]
    except CycleError as error:
        cycle = ", which needs ".join(map(repr, reversed(error.args[1])))
        raise ValueError(f"`tie` must have no cycle, got {cycle}.") from None
    return Ties([rules[name] for name in order if name in rules], len(names))


class Ties:
    """Each of the `rules` comes after those that it needs. It pickles if they do.

    Row k of `terms` gives parameter k by the others and a last 1. A free or `curved` one is itself.
    """

    def __init__(self, rules: list[Rule], n: int) -> None:
        self.rules, self.places, self.curved = rules, [rule.place for rule in rules], list[Rule]()
        self.terms, self.are_eliminated = np.eye(n, n + 1), False
        for rule in rules:
            try:
                with Quiet():
                    self.terms[rule.place] = Affine.terms_of(rule([*map(Affine, self.terms)]), n)
            except KeyError as error:
                raise ValueError(
                    f"`tie[{rule.name!r}]` asks for {error}, but gets only {show([*rule.needs])}: "
                    "the free parameters, and those that are tied before it."
                ) from error
            except Exception:
                self.curved.append(rule)

    def are_among(self, priors: Priors | None) -> bool:
        return priors is not None and bool(np.isin(priors.places, self.places).any())

    def impose(
        self, problem: CurveProblem, p0: Array | None, sides: Sides, must_stay: bool
    ) -> tuple[CurveProblem, Array | None, Sides]:
        """The problem, its start and its bounds, as the solver gets them."""
        keywords, is_tied = problem.keywords, np.isin(np.arange(problem.n), self.places)
        must_stay |= callable(problem.jac) or keywords.get("jac_sparsity") is not None
        if must_stay or problem.items or not self._keep_within(*sides):
            if p0 is not None:
                tied = np.clip(self.lift(p0), *sides)
                p0 = np.where(is_tied & np.isfinite(tied), tied, p0)
            own = self._equalities()
            return problem._replace(items=[*problem.items, *own], hidden=len(own)), p0, sides
        self.are_eliminated, self._sides = True, sides
        if callable(callback := keywords.get("callback")):
            keywords = {**keywords, "callback": self._watching(callback)}
        lb, ub = (np.where(is_tied, 0.0, side) for side in sides)
        problem = problem._replace(f=partial(_tied, problem.f, self.rules), keywords=keywords)
        return problem, None if p0 is None else np.where(is_tied, 0.0, p0), (lb, ub)

    def _keep_within(self, lb: Array, ub: Array) -> bool:
        """Whether the bounds of the tied parameters follow from those of the others."""
        if any(np.isfinite(side[..., r.place]).any() for r in self.curved for side in (lb, ub)):
            return False
        for k in self.places:
            used = np.flatnonzero(self.terms[k, :-1])
            ends = [side[..., used] * self.terms[k, used] for side in (lb, ub)]
            low, high = (f(*ends).sum(axis=-1) + self.terms[k, -1] for f in (np.fmin, np.fmax))
            if np.any((low < lb[..., k]) | (high > ub[..., k])):
                return False
        return True

    def _equalities(self) -> list[Any]:
        own: list[Any] = []
        if linear := sorted(set(self.places) - {rule.place for rule in self.curved}):
            rows, values = (np.eye(*self.terms.shape) - self.terms)[linear], self.terms[linear, -1]
            own.append(LinearConstraint(rows[:, :-1], values, values))
        if self.curved:
            own.append(NonlinearConstraint(partial(_misses, self.curved), 0.0, 0.0))
        return own

    def _watching(self, callback: Callable[..., Any]) -> Callable[..., Any]:
        def with_result(intermediate_result: OptimizeResult) -> Any:
            intermediate_result.x = self.lift(intermediate_result.x)
            return callback(intermediate_result=intermediate_result)

        return with_result if takes_result(callback) else lambda x: callback(self.lift(x))

    def lift(self, x: Array) -> Array:
        """Parameters along the last axis, with the tied ones filled in."""
        if x.ndim == 1:
            return _filled(self.rules, None, *x)
        rows, lifted = x.reshape(-1, x.shape[-1]), np.full(x.shape, np.nan)
        if (known := np.flatnonzero(np.isfinite(rows).all(axis=1))).size:
            function = Vectorized(partial(_filled, self.rules), "tie", x.shape[-1:], float)
            with Quiet(), np.errstate(all="ignore"):
                probes = known[np.linspace(0, known.size - 1, PROBES).astype(int)]
                or_none(function.learn, rows[probes].T, Abscissae(None))
                lifted.reshape(rows.shape)[known] = function(rows[known].T, Abscissae(None), {})
        return lifted

    def _slopes(self, x: Array, errors: Callable[[], Array]) -> Array:
        """Those of all parameters by the free ones, of shape (..., n, n), within the bounds."""
        if not self.curved:
            return self.terms[:, :-1]
        steps, slopes = STEP * errors(), np.zeros((*x.shape, x.shape[-1]))
        blind = BLIND * np.where(x, abs(x), 1.0)
        steps = np.where((steps > 0) & (steps < np.inf), np.fmax(steps, SHORTEST * abs(x)), blind)
        with np.errstate(all="ignore"):
            for j in np.setdiff1d(np.arange(x.shape[-1]), self.places):
                move = steps * (np.arange(x.shape[-1]) == j)
                ends = self.lift(np.clip([x - move, x + move], *self._sides))
                low, high = np.where(np.isfinite(ends).all(axis=-1, keepdims=True), ends, x)
                width = (high - low)[..., j, None]
                slopes[..., j] = np.where(width > 0, (high - low) / width, 0.0)
        return slopes

    def complete(self, result: OptimizeResult, errors: Callable[[], Array]) -> None:
        """Make the result of one fit the user's. `errors` gives those of the solver's variables."""
        note(result, tied=self.places)
        if not self.are_eliminated:
            return
        x, equalities = self.lift(result.x), notes_of(result)["equalities"]
        slopes, (lb, ub) = self._slopes(x, errors), self._sides
        note(result, tie_slopes=slopes, equalities={**equalities, "lb": lb, "ub": ub})
        attach(result, ties=self)
        result.x, result.active_mask[self.places], result.bound_multipliers[self.places] = x, 0, 0
        for other in result.get("other_minima", ()):
            other.x = self.lift(other.x)

    def complete_batch(self, batch: OptimizeResult) -> None:
        """A parameter counts as undetermined if it is tied to one that is."""
        note(batch, tied=self.places)
        if not self.are_eliminated:
            return
        x, cov = self.lift(batch.x), batch.cov
        variances = np.einsum("...ii->...i", cov)
        slopes = self._slopes(x, lambda: variances**0.5)
        unknown = ((slopes != 0) & np.isinf(variances)[..., None, :]).any(axis=-1)
        cov = slopes @ np.where(np.isinf(cov), 0.0, cov) @ slopes.swapaxes(-1, -2)
        batch.update(x=x, cov=with_variance(cov, 1.0, unknown))
        batch.active_mask[..., self.places] = 0
        for others in batch.get("other_minima", {}).values():
            for other in others:
                other.x = self.lift(other.x)


def _tied(f: Callable[..., Any], rules: list[Rule], xdata: Any, *arguments: Any) -> Any:
    values = list(arguments)
    for rule in rules:
        values[rule.place] = rule(values)
    return f(xdata, *values)


def _filled(rules: list[Rule], _: Any, *parameters: Any) -> Array:
    """The parameters are numbers, or columns."""
    values, shape = list(parameters), np.shape(parameters[0])
    for rule in rules:
        value = values[rule.place] = rule(values)
        if np.shape(value) not in ((), shape) or np.asarray(value).dtype.kind not in "biuf":
            raise ValueError(f"`tie[{rule.name!r}]` must return a real number, got {show(value)}.")
    return np.hstack(np.broadcast_arrays(*values), dtype=float)


def _misses(rules: list[Rule], x: Array) -> Array:
    return np.array([x[rule.place] - rule(x) for rule in rules])


class Affine:
    """Stands in for a parameter, to prove that a tie is linear. Any other use of it raises."""

    __array_ufunc__ = None

    def __init__(self, terms: Array) -> None:
        self.terms = terms

    @staticmethod
    def terms_of(value: Any, n: int) -> Array:
        return value.terms if isinstance(value, Affine) else np.r_[np.zeros(n), _number(value)]

    def __add__(self, other: Any) -> Affine:
        return Affine(self.terms + self.terms_of(other, self.terms.size - 1))

    def __mul__(self, other: Any) -> Affine:
        return Affine(self.terms * _number(other))

    def __truediv__(self, other: Any) -> Affine:
        return Affine(self.terms / _number(other))

    def __neg__(self) -> Affine:
        return self * -1

    def __sub__(self, other: Any) -> Affine:
        return self + -other

    def __rsub__(self, other: Any) -> Affine:
        return -self + other

    def __bool__(self, *_: Any) -> NoReturn:
        raise TypeError("A branch is not linear.")

    __radd__, __rmul__, __eq__ = __add__, __mul__, __bool__


def _number(value: Any) -> float:
    if not isinstance(value, numbers.Real):
        raise TypeError("Only a number keeps it linear.")
    return float(value)
