"""Asking `fun` along the null space of J, of which the linear model says nothing."""

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if not cython.compiled:
    from numpy import exp, sqrt

    from .backend import WEAK, Model, Prediction, Spectrum
    from .matrices import column_of
    from .objective import Requests
    from .rays import NARROW, NEAR, STRIDE, Rays, Sample, descend
    from .vectors import (
        INF,
        Vec,
        copy,
        count_nonzero,
        dot,
        empty,
        entry,
        full,
        has_nonzero,
        is_systematic,
        largest,
        minus,
        norm,
        over,
        place_of_largest,
        plus,
        scaled,
        times,
        uniform,
    )
    from .verdicts import AT_INFINITY, NO_RESPONSE, PLATEAU, SINGULAR, SMOOTH


INSENSITIVE = declare(double, 1e-2)  # doubling such a variable changes F by less, by the model
ZERO = declare(double, 1e-6)  # a variable this far below the largest may have come out as zero
SINGLY = declare(Int, 4)  # up to so many insensitive variables are tried one at a time
ON_TRUST = declare(Int, 10**6)  # beyond this many unknowns, insensitive ones are not tried
OUTWARDS = (1e-2, 0.1, 1.0, 10.0)  # fractions of a variable
INWARDS = (-1e-2, -0.1, -0.5, -0.9)
RIM_BISECTIONS = declare(Int, 6)
SURE_BISECTIONS = declare(Int, 2)  # the rest are made only while F turns towards the data
WEAK_DIRECTIONS = declare(Int, 2)  # each is a random mix of all, so few are needed
AXES = declare(Int, 8)  # weak directions that are tried unmixed, for a symmetry ties like variables
WEAK_LENGTH = declare(double, 3e-2)  # fraction of the residual scale
WEAK_LENGTHS = (1e-3, WEAK_LENGTH, 1.0)
NO_EFFECT = declare(double, 1e-11)  # a smaller change of F, beside its terms, is none
RETURNS = declare(Int, 2)  # steps towards the floor of a valley, from a point beside it
RETURN_DAMPING = declare(double, 1e-2)  # keeps a step from undoing a move along a weak direction


@cython.cfunc
def insensitive_in(model: Model) -> Vec:
    """A mask of the variables that could be doubled with hardly any change in F, by the model."""
    mask, least = empty(model.x.n), INSENSITIVE * norm(model.residual)
    for j in range(mask.n):
        mask.p[j] = model.jacobian.norms.p[j] * abs(model.x.p[j]) <= least
    return mask


def poll_null_space(rays: Rays, prediction: Prediction) -> Requests:
    """Try each such direction, until one settles the search."""
    chosen, spectrum = worth_scaling(rays, prediction), prediction.spectrum
    if chosen.n <= ON_TRUST and has_nonzero(chosen) and (yield from poll_scales(rays, chosen)):
        return
    if spectrum is None or spectrum.least > WEAK:
        return
    for weak in weak_directions(spectrum, WEAK, WEAK_DIRECTIONS):
        yield from along_weak(rays, scaled(rays.residual_scale, weak))
        if rays.settles(SINGULAR):
            return
    # A fit that visibly misses its data is worth more probes than one to the noise.
    for weak in weak_axes(spectrum, NARROW, AXES) if is_systematic(rays.model.residual) else ():
        yield from around_weak(rays, scaled(rays.residual_scale, weak))
        if rays.settles(SINGULAR):
            return


def is_affine(rays: Rays) -> Requests:
    """Whether F follows its model along a random move. The cost is then convex around the point.

    Where each probe is a solve, this one spares the many that look for curvature.
    """
    x, move = rays.point.x, uniform(-NEAR, NEAR, rays.point.x.n, 0)
    for j in range(x.n):
        move.p[j] *= abs(x.p[j]) + rays.residual_scale / sqrt(x.n) / entry(rays.model.scale, j)
    sample: Sample | None = yield from rays.sample_far(rays.along(move, 1.0))
    rounding = max(NO_EFFECT, rays.objective.jacobians.error()) * rays.residual_scale
    return sample is not None and norm(sample.error) <= rounding < norm(sample.change)


@cython.cfunc
def worth_scaling(rays: Rays, prediction: Prediction) -> Vec:
    """A mask of the insensitive variables that are neither simply zero nor held."""
    model, x, box = rays.model, rays.point.x, rays.backend.outer
    mask, most, least = insensitive_in(model), largest(x), INSENSITIVE * norm(model.residual)
    for j in range(x.n):
        size = abs(x.p[j])
        if model.jacobian.norms.p[j] * most > least and size <= ZERO * most:
            mask.p[j] = 0.0
        elif prediction.free is not None and not prediction.free.p[j]:
            # On a plateau, a variable counts as held by a bound that is far off.
            room = box.ub.p[j] - x.p[j] if model.gradient.p[j] < 0 else x.p[j] - box.lb.p[j]
            mask.p[j] *= size != 0 and room > NEAR * size
    return mask


@cython.cfunc
def mixes_of(chosen: Vec) -> list:
    """Fractions of the masked variables: of all together in two ways, and then of a few singly."""
    mixes, count = [], count_nonzero(chosen.p, chosen.n)
    if count > 1:
        drawn, together, alternating = uniform(0.5, 1.0, count, 0), copy(chosen), copy(chosen)
        k: Int = 0
        for j in range(chosen.n):
            if chosen.p[j]:
                together.p[j], alternating.p[j] = drawn.p[k], -drawn.p[k] if k % 2 else drawn.p[k]
                k += 1
        mixes = [together, alternating]
    for j in range(chosen.n if count <= SINGLY else 0):
        if chosen.p[j]:
            single = full(chosen.n, 0.0)
            single.p[j] = 1.0
            mixes.append(single)
    return mixes


def poll_scales(rays: Rays, chosen: Vec) -> Requests:
    """Scale the masked variables up and down. Returns whether that settles the search."""
    outwards: float = 0.0
    inwards: float = 0.0
    for count, mix in enumerate(mixes_of(chosen)):
        if count == 2 and not rays.has_responded:  # F ignores them all, in either direction
            break
        outwards, inwards = yield from scale_variables(rays, chosen, mix)
        is_smooth = max(outwards, inwards) < -rays.measurable
        if rays.settles(SMOOTH if is_smooth else AT_INFINITY if outwards > 0 else PLATEAU):
            return True
    if max(outwards, inwards) or rays.has_responded or rays.model.jacobian.largest_norm():
        return False
    return rays.settles(NO_RESPONSE)


def scale_variables(rays: Rays, chosen: Vec, mix: Vec) -> Requests:
    """The gains far outwards and far inwards, as each variable changes by its part of `mix`."""
    values = times(rays.point.x, chosen)
    outwards: float = -INF
    inwards: float = -INF
    is_flat = not has_nonzero(times(rays.model.jacobian.norms, chosen))
    longer: tuple = OUTWARDS
    shorter: tuple = INWARDS
    if is_flat and rays.objective.jacobians.probes_far():  # those have tried the shorter lengths
        longer, shorter = OUTWARDS[2:], INWARDS[1::2]
    if has_nonzero(values):
        outwards = yield from explore_ray(rays, times(values, mix), longer, is_flat)
        inwards = yield from explore_ray(rays, times(values, mix), shorter, is_flat)
    responds: bint = -INF < outwards != 0 or -INF < inwards != 0
    are_large = True
    for j in range(values.n):
        if chosen.p[j] and abs(values.p[j]) < 1:
            # A variable that is zero but for rounding has no size, so one is assumed.
            responds, are_large = responds and values.p[j] != 0, False
            values.p[j] = -1.0 if values.p[j] < 0 else 1.0
    if not (responds or are_large):
        outwards = yield from explore_ray(rays, times(values, mix), longer, is_flat)
        inwards = yield from explore_ray(rays, times(values, mix), shorter, is_flat)
    return outwards, inwards


def explore_ray(rays: Rays, direction: Vec, lengths: tuple, is_flat: bint) -> Requests:
    """Sample a direction until the cost rises. Returns the last gain, or -inf without room."""
    gain, flat = -INF, 0.0  # while `is_on_flat`, F is flat up to this length
    is_on_flat = is_flat
    length: float
    for length in lengths:
        y = rays.along(direction, length)
        if not norm(minus(y, rays.point.x)) > NEAR * abs(length) * norm(direction):
            break
        sample: Sample | None = yield from rays.sample_far(y)
        gain = -INF if sample is None else sample.gain
        if gain < -rays.measurable:
            if sample is not None and is_on_flat:
                yield from find_rim(rays, rays.along(direction, flat), sample)
            break
        flat, is_on_flat = length, is_flat and not gain
    return gain


def find_rim(rays: Rays, flat: Vec, beyond: Sample) -> Requests:
    """Bisect for the rim of a plateau. The cost may dip there before it rises."""
    for count in range(RIM_BISECTIONS):
        may_dip = dot(rays.model.residual, beyond.change) < 0
        if rays.found_cheaper() or (count >= SURE_BISECTIONS and not may_dip):
            return
        middle = rays.backend.between(flat, beyond.point.x, 0.5)
        sample: Sample | None = yield from rays.sample_far(middle)
        if sample is None or sample.gain == beyond.gain:  # a jump has no dip
            return
        if sample.gain < -rays.measurable:
            beyond = sample
        else:
            flat = sample.point.x


@cython.cfunc
def strong_directions(spectrum: Spectrum, tolerance: float) -> list:
    found, directions = spectrum.strong(tolerance), []
    for j in range(found.n):
        directions.append(column_of(found, j))
    return directions


@cython.cfunc
def extend_basis(basis: list, v: Vec) -> Vec:
    """Add the part of v that is orthogonal to some orthonormal vectors, and return it."""
    for _ in range(2):  # the second pass removes the rounding of the first
        for known in basis:
            v = plus(v, -dot(v, known), known)
    basis.append(scaled(1 / norm(v), v))
    return basis[len(basis) - 1]


@cython.cfunc
def weak_directions(spectrum: Spectrum, tolerance: float, most: Int) -> list:
    """Random moves of unit scaled length, along which J is below `tolerance`."""
    basis, columns, found = strong_directions(spectrum, tolerance), spectrum.columns, []
    for k in range(min(most, count_nonzero(columns.p, columns.n) - len(basis))):
        drawn = times(uniform(-1.0, 1.0, columns.n, k * columns.n), columns)
        found.append(over(extend_basis(basis, drawn), spectrum.scale))
    return found


@cython.cfunc
def weak_axes(spectrum: Spectrum, tolerance: float, most: Int) -> list:
    """The same, each as near to the axis of one variable as it can be."""
    basis, columns, found = strong_directions(spectrum, tolerance), spectrum.columns, []
    left = columns  # the square of what the basis leaves of each axis
    for known in basis:
        left = minus(left, times(known, known))
    for _ in range(min(most, count_nonzero(columns.p, columns.n) - len(basis))):
        axis = full(columns.n, 0.0)
        axis.p[place_of_largest(left.p, left.n)] = 1.0
        weak = extend_basis(basis, axis)
        left = minus(left, times(weak, weak))
        found.append(over(weak, spectrum.scale))
    return found


def along_weak(rays: Rays, direction: Vec) -> Requests:
    """Where J is singular, only second derivatives tell a minimum from a saddle.

    A symmetric start, such as equal rates in a sum of exponentials, leads to one.
    """
    aside: Sample | None = yield from rays.sample_far(rays.along(direction, WEAK_LENGTH))
    is_level = aside is not None and norm(aside.change) <= NO_EFFECT * rays.residual_scale
    for way in () if is_level else (direction, scaled(-1.0, direction)):
        yield from explore_ray(rays, way, WEAK_LENGTHS, False)
        for length in (WEAK_LENGTH, STRIDE * WEAK_LENGTH):
            y = by_factors(rays.point.x, way, length)
            sample: Sample | None = (
                None if y is None else (yield from rays.sample_far(rays.feasible(y)))
            )
            if sample is None or sample.gain < 0:
                break
    # The way down may also mix the weak direction with strong ones, which a step from there finds.
    if aside is not None and not rays.found_cheaper():
        yield from descend(rays, aside, RETURN_DAMPING, rays.point.cost)


@cython.cfunc
def by_factors(x: Vec, direction: Vec, length: float) -> Vec | None:
    """A move whose large parts are taken in the logarithms, or None if it has none.

    An amplitude that makes up for an exponent has to change by a factor.
    """
    y, has_large = plus(x, length, direction), False
    for j in range(x.n):
        if abs(WEAK_LENGTH * direction.p[j]) > abs(x.p[j]) > 0:
            y.p[j], has_large = x.p[j] * exp(length * direction.p[j] / x.p[j]), True
    return y if has_large else None


def around_weak(rays: Rays, direction: Vec) -> Requests:
    """Move aside, and let the strong directions make up for it, by the model at the point.

    Two peaks that coincide gain by parting only if both also narrow, and only in the fourth order.
    """
    sample: Sample | None = yield from rays.sample_far(rays.along(direction, WEAK_LENGTH))
    for _ in range(RETURNS):
        if (
            sample is None
            or rays.found_cheaper()
            or norm(sample.change) <= NO_EFFECT * rays.residual_scale
        ):
            return
        back = rays.model.with_residual(sample.change).minimizer(RETURN_DAMPING)
        sample = yield from rays.sample_far(rays.feasible(plus(sample.point.x, 1.0, back)))
