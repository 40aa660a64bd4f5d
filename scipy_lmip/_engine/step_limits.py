"""How far a variable may go in one step: no further than F has proved linear in it.

Bounds are approached, not jumped on. People write `bounds=(0, inf)` to say "positive", and their
models are singular at 0, or lose a column there.

A leap far beyond a variable's own size needs a probe. At a symmetric start a column is rounding, or
nearly so: the angle of a round spot has no effect. Scaled to unit length, it would send its
variable to 1e16. The column of an amplitude that starts at 1 and belongs at 1e12 looks the same,
and only `fun` can tell the two apart. While an amplitude is far too small, so are the columns of
the variables that shape its term, and their steps are too long by that factor. So where the data
dwarf the start's model, any move beyond a variable's size counts as a leap.

A step is taken back if it ends on a plateau, from which no later step could return.
"""

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if not cython.compiled:
    from numpy import sqrt

    from .backend import Backend, Jacobian, Model, Step
    from .differences import product_with
    from .objective import Linear, Objective, Point, Requests
    from .probes import SIGNIFICANT
    from .vectors import (
        EPS,
        INF,
        Vec,
        copy,
        count_nonzero,
        dot,
        empty,
        full,
        has_nonzero,
        larger,
        minus,
        norm,
        plus,
        times,
    )


TO_BOUNDARY = declare(double, 0.7)  # the fraction of the way to a bound that a step may cover
# Unless the model misses less than this fraction of F's change
LANDING_ERROR = declare(double, 0.15)
# Variables are close to their bounds with this fraction of their way left
CLOSE = declare(double, 0.1)
NEAR_MINIMUM = declare(double, 1e-3)  # a step that promises less of the cost may switch a term off
FADED = declare(double, 0.05)  # a column that shrinks this much faster than F is on a plateau

# Moves are in units of a variable's size, which is taken to be at least 1.
LEAP = declare(double, 1e4)  # a move beyond this needs proof
ACROSS = declare(double, 10.0)  # and so does this one through zero, where a decay turns to overflow
PROOF = declare(double, 30.0)  # the move that gives it, if F shows so little: periods of an angle
# The fraction by which F may miss there, for a column may be rough
PROOF_ERROR = declare(double, 0.8)
DWARFED = declare(double, 10.0)  # residuals this far above the residual scale dwarf the model
ALIKE = declare(double, 0.7)  # with this cosine, a column explains half of the cost
SEPARATE_PROOFS = declare(Int, 8)  # up to so many variables get a probe of their own


@cython.final
@cython.no_gc
@cython.cclass
class StepLimits:
    """The evidence of one descent."""

    objective: Objective
    backend: Backend
    x0: Vec
    curvature: float  # the model's last error, over the squared length of that step
    has_rejected_landing: bint
    may_fit_amplitude: bint  # the start's amplitudes, unless short steps were asked for
    is_proved: Vec | None  # a mask of the variables that may leap
    # The step that is being examined, and a mask of the variables that leap in it
    d: Vec
    fits_amplitude: bint
    leaping: Vec

    def __init__(self, objective: Objective, x0: Vec, may_fit_amplitude: bint) -> None:
        self.objective, self.backend, self.x0 = objective, objective.backend, x0
        self.curvature, self.has_rejected_landing = INF, False
        self.may_fit_amplitude, self.is_proved = may_fit_amplitude, None

    @cython.cfunc
    def learn(self, step: Step, error: float) -> None:
        """Note the norm of the model's error over a step."""
        square = step.length * step.length
        self.curvature = error / square if square else INF

    @cython.cfunc
    def fraction(self, model: Model, step: Step) -> float:
        """The fraction of a step that the bounds allow."""
        if self.backend.bounds is None:
            return 1.0
        furthest = 0.0
        for j in range(step.d.n):
            furthest = max(furthest, self._fraction_of_room(model, step, j))
        if not furthest > TO_BOUNDARY or self._may_land(model, step):
            return 1.0
        return TO_BOUNDARY / furthest

    @cython.cfunc
    def _fraction_of_room(self, model: Model, step: Step, j: Int) -> float:
        move, box = step.d.p[j], self.backend.bounds
        return move / ((box.ub.p[j] if move > 0 else box.lb.p[j]) - model.x.p[j]) if move else 0.0

    @cython.cfunc
    def _may_land(self, model: Model, step: Step) -> bint:
        if self.has_rejected_landing and not is_near_minimum(model, step):
            return False
        error = self.curvature * step.length * step.length
        if error > LANDING_ERROR * step.change:
            return False
        arriving = full(step.d.n, 0.0)
        for j in range(arriving.n):
            arriving.p[j] = self._fraction_of_room(model, step, j) > TO_BOUNDARY
        # A linear F says nothing about variables whose own effect is below the model's error.
        effect = model.jacobian.scaled_norm(times(step.d, arriving))
        travel = model.jacobian.scaled_norm(times(minus(step.x, self.x0), arriving))
        return error <= effect or effect <= CLOSE * travel

    @cython.cfunc
    def ends_on_plateau(self, model: Model, step: Step, after: Jacobian, fall: float) -> bint:
        """Whether a step has made a column fade. The cost has fallen to the fraction `fall`.

        An amplitude on its bound hides the phase that could have made it useful. So a landing that
        does this must wait until the other variables have settled.
        """
        if self.backend.is_matrix or not after.is_direct:
            return False
        before, least = model.jacobian, FADED * sqrt(abs(fall))
        count: Int = 0
        for j in range(step.d.n):
            count += after.norms.p[j] < least * before.norms.p[j]
        if not count:
            return False
        faded = empty(step.d.n)
        for j in range(faded.n):
            faded.p[j] = after.norms.p[j] < least * before.norms.p[j]
        holding = after.holds_on(before, faded)
        faded = faded if holding is None else minus(faded, holding)
        if not has_nonzero(faded):
            return False
        bounds = self.backend.bounds
        if (
            bounds is not None
            and bounds.lands(step.x, model.x)
            and not is_near_minimum(model, step)
        ):
            self.has_rejected_landing = True
            return True
        # A variable that has gone far may have lost its own effect, or taken that of all others.
        has_gone_far, others_hold = False, False
        for j in range(faded.n):
            is_far = abs(step.d.p[j]) >= abs(model.x.p[j])
            if is_far and faded.p[j]:
                return True
            has_gone_far = has_gone_far or is_far
            others_hold = others_hold or not (is_far or faded.p[j])
        return has_gone_far and not others_hold

    @cython.cfunc
    def sees_leaps(self, model: Model, d: Vec) -> bint:
        """Whether a step has leaps that are yet to be proved."""
        x = model.x
        self.fits_amplitude = (
            self.may_fit_amplitude and model.jacobian.is_dense and lacks_amplitude(model)
        )
        self.may_fit_amplitude = False
        if not (self.fits_amplitude or norm(d) > ACROSS):
            return False
        d = self.d = model.minimizer(0.0) if self.fits_amplitude else d
        self.leaping = full(x.n, 0.0)
        for j in range(x.n):
            allowed = 1.0 if self.fits_amplitude else ACROSS if d.p[j] * x.p[j] < 0 else LEAP
            is_known = self.is_proved is not None and self.is_proved.p[j] != 0
            self.leaping.p[j] = abs(d.p[j]) > allowed * max(abs(x.p[j]), 1.0) and not is_known
        return has_nonzero(self.leaping)

    def prove(self, point: Point, linear: Linear, model: Model) -> Requests:
        """Probe the leaps that were seen. Returns a mask of the variables in which F is linear."""
        group: Vec
        n, objective, groups = point.x.n, self.objective, [self.leaping]
        if count_nonzero(self.leaping.p, n) <= SEPARATE_PROOFS:
            groups = []
            for j in range(n):
                if self.leaping.p[j]:
                    group = full(n, 0.0)
                    group.p[j] = 1.0
                    groups.append(group)
        proved = full(n, 0.0)
        for group in groups:
            if objective.is_exhausted():
                break
            mode = objective.explore()
            there: Point = yield objective.at(self._probe(model, group), point.x)
            objective.mode = mode
            if there.cost < INF:
                predicted = product_with(linear.given, minus(there.x, point.x))
                change = minus(there.residual, point.residual)
                size = max(norm(predicted), norm(change))
                if norm(minus(change, predicted)) < PROOF_ERROR * size < INF:
                    proved = larger(proved, group)
        self.is_proved = proved if self.is_proved is None else larger(self.is_proved, proved)
        return proved

    @cython.cfunc
    def _probe(self, model: Model, group: Vec) -> Vec:
        """A point in the direction of the step. An amplitude goes all its way, short of a leap."""
        x, d, y = model.x, self.d, copy(model.x)
        fraction: float = 1.0
        rounding = EPS * (norm(model.residual) + model.residual_scale)
        for j in range(x.n):
            if group.p[j]:
                size, asked = max(abs(x.p[j]), 1.0), abs(d.p[j]) if self.fits_amplitude else 0.0
                visible = SIGNIFICANT * rounding / model.jacobian.norms.p[j]
                length = min(max(PROOF * size, visible, asked), LEAP * size)
                y.p[j] += length if d.p[j] > 0 else -length
                fraction = min(fraction, LEAP * size / abs(d.p[j]))
        if self.backend.is_costly:  # the step itself needs no projection
            return self.backend.between(x, plus(x, 1.0, d), fraction)
        return self.backend.feasible(y, model)


@cython.cfunc
def is_near_minimum(model: Model, step: Step) -> bint:
    return step.predicted <= NEAR_MINIMUM * 0.5 * dot(model.residual, model.residual)


@cython.cfunc
def lacks_amplitude(model: Model) -> bint:
    """Whether the data dwarf the model, although one column has about their shape."""
    size = norm(model.residual)
    for j in range(model.x.n if 0 < DWARFED * model.residual_scale < size else 0):  # noqa: SIM110
        if abs(model.gradient.p[j]) > ALIKE * size * model.jacobian.norms.p[j]:
            return True
    return False
