"""The scale D of the variables, which shapes the trust region and nothing else."""

import cython
from cython import bint, declare, double

if not cython.compiled:
    from .backend import FEW, MANY, Backend, Jacobian, Part
    from .run import Rules
    from .vectors import (
        INF,
        Vec,
        copy,
        full,
        larger,
        largest,
        norm,
        over,
        times,
        weighted_norm,
    )

# The most that a magnitude may raise a scale, for a start near 0 says nothing
LARGEST_RAISE = declare(double, 100.0)
# The locality goes to this power at each step, for only early steps choose the basin.
FADING = declare(double, 0.8)


@cython.final
@cython.no_gc
@cython.cclass
class Scaling:
    """D is the running maximum of the column norms (Moré 1978), or follows `x_scale`.

    A part with a few variables is a small model, and is treated as if it stood alone.
    """

    backend: Backend
    rules: Rules
    follows_columns: bint
    models: list  # the small parts, if there are several parts
    is_model: bint  # whether the problem is one small model
    highest: Vec | None  # the running maximum, or its largest share of `x_scale`
    memory: Vec | None  # a mask of the variables whose maximum is kept; None for all
    sizes: Vec | None  # the largest magnitudes
    # F bends according to the change in each residual. By the plain norm, a variable that serves
    # one residual could change it far more than a shared one may, and take over that one's work.
    locality: Vec | None
    least: Vec | None  # until the next move, the scale is at least this
    unrestrained: Vec | None  # and the magnitudes of these variables do not enter it

    def __init__(self, rules: Rules, backend: Backend) -> None:
        self.rules, self.backend, self.models, self.is_model = rules, backend, [], False
        self.follows_columns = rules.x_scale is None and not backend.is_matrix
        self.highest = self.memory = self.sizes = self.locality = None
        self.least = self.unrestrained = None

    @cython.cfunc
    def terms(self, jacobian: Jacobian, x: Vec) -> float:
        """The size of F's terms, in the units of the scale."""
        return jacobian.weigh(times(x, self.locality))

    @cython.ccall
    def update(self, jacobian: Jacobian, x: Vec | None, residual: Vec | None) -> Vec:
        """The scale for a new Jacobian. Without its point, only the columns count."""
        if not self.follows_columns:
            return self._proportional(jacobian)
        if self.highest is None:
            self._begin(jacobian, x, residual)
        else:
            if self.models:  # a zero amplitude may have hidden a tie
                self._find_models(jacobian)
                self.locality = self.locality if self.models else jacobian.locality()
            self._fade_locality()
            self.highest = larger(times(self.highest, self.memory), jacobian.norms)
        scale = self.highest if jacobian.is_full() else self.backend.fill_scale(self.highest)
        scale = times(scale, self.locality)
        if x is not None and self.rules.is_scale_relative and (self.is_model or self.models):
            scale = self._evened(scale, jacobian, x, residual)
        return self.backend.even_out(scale if self.least is None else larger(scale, self.least))

    @cython.cfunc
    def _proportional(self, jacobian: Jacobian) -> Vec:
        """To `x_scale`, or else to ones, for the entries of a matrix share their units."""
        given = self.rules.x_scale
        most = jacobian.largest_norm() if given is None else largest(times(jacobian.norms, given))
        self.highest = full(1, most if self.highest is None else max(most, self.highest.p[0]))
        factor = self.highest.p[0] or 1.0
        return full(1, factor) if given is None else over(full(given.n, factor), given)

    @cython.cfunc
    def _find_models(self, jacobian: Jacobian) -> None:
        parts, self.models = jacobian.parts(), []
        self.is_model = not parts and jacobian.norms.n <= FEW
        part: Part
        for part in parts:
            if part.size <= FEW:
                self.models.append(part)

    @cython.cfunc
    def _begin(self, jacobian: Jacobian, x: Vec | None, residual: Vec | None) -> None:
        """Decide, at the start, how each variable's column is to count."""
        self._find_models(jacobian)
        norms = self.highest = jacobian.norms
        self.locality = jacobian.locality()
        model: Part
        if norms.n > MANY:
            # Among many variables some recede towards infinity, as distant landmarks do. Their
            # columns fade, and a remembered norm would hold them back for ever.
            self.memory = full(norms.n, 0.0)
            for model in self.models:
                self.memory = larger(self.memory, model.variables)
        if x is None or residual is None or not self.models:
            return
        # The rest of the problem must not lend a small model its radius.
        terms, locality = (
            times(x, norms),
            full(x.n, 1.0) if self.locality is None else self.locality,
        )
        whole, self.locality = max(norm(terms), norm(residual)), locality
        for model in self.models:
            size = max(weighted_norm(terms, model.variables), weighted_norm(residual, model.rows))
            for j in range(x.n if size else 0):
                if model.variables.p[j]:
                    locality.p[j] *= max(whole / size / len(self.models), 1.0)

    @cython.cfunc
    def _fade_locality(self) -> None:
        if self.locality is not None:
            faded = self.locality = copy(self.locality)
            for j in range(faded.n):
                if faded.p[j] != 1:
                    faded.p[j] **= FADING

    @cython.cfunc
    def _evened(self, plain: Vec, jacobian: Jacobian, x: Vec, residual: Vec) -> Vec:
        if self.sizes is None:
            self.sizes = full(x.n, 0.0)
        for j in range(x.n):
            self.sizes.p[j] = max(self.sizes.p[j], abs(x.p[j]))
        scale, undamped = copy(plain), jacobian.free_step(residual)
        d = full(x.n, INF) if undamped is None else undamped.back
        if self.is_model:
            raise_scale(scale, self.sizes, norm(residual), d, None)
        model: Part
        for model in self.models:
            raise_scale(scale, self.sizes, weighted_norm(residual, model.rows), d, model.variables)
        if self.unrestrained is not None:
            for j in range(x.n):
                if self.unrestrained.p[j]:
                    scale.p[j] = plain.p[j]
        return scale


@cython.cfunc
def raise_scale(scale: Vec, sizes: Vec, residual: float, d: Vec, chosen: Vec | None) -> None:
    """Raise D on the `chosen` variables, until equal relative changes are equally long.

    Column norms alone let a parameter with a weak column travel many times its own size. Where even
    the undamped step d stays near, that danger is gone, and D is raised ever less: it would make
    the strongest variable the cheapest to move, and drive it into any cusp.
    """
    largest_term: float = residual
    travel: float = 0.0
    for j in range(scale.n):
        if chosen is None or chosen.p[j]:
            largest_term = max(largest_term, scale.p[j] * sizes.p[j])
            travel = max(travel, abs(d.p[j]) / sizes.p[j]) if abs(d.p[j]) < sizes.p[j] else 1.0
    most = max(LARGEST_RAISE * travel * travel, 1.0)
    for j in range(scale.n):
        if sizes.p[j] and (chosen is None or chosen.p[j]):
            scale.p[j] = min(largest_term / sizes.p[j], most * scale.p[j])
