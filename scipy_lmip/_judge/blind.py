"""Asking `fun` along the directions to which the linear model is blind."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from .._common import Array, inner, is_systematic, norm
from .._linalg.model import Model
from . import verdicts
from .offer import WEAK, Offer
from .rays import NEAR, STRIDE, Rays, Sample
from .valleys import NARROW, descend
from .verdicts import Stop

INSENSITIVE = 1e-2  # doubling such a variable changes F by less than this share, by the model
ZERO = 1e-6  # a variable this far below the largest may simply have come out as zero
SINGLY = 4  # up to so many insensitive variables are tried one at a time
LARGEST = 1e6  # beyond this many unknowns, insensitive variables are taken on trust
OUTWARDS, INWARDS = (1e-2, 0.1, 1.0, 10.0), (-1e-2, -0.1, -0.5, -0.9)  # shares of a variable
INWARD_STRIDES = 12  # tenfold, in search of where an asymptote begins to bend
SURE_BISECTIONS, RIM_BISECTIONS = 2, 6  # the rest are made only while F turns towards the data
WEAK_DIRECTIONS = 2  # each is a random mix of all, so few are needed
AXES = 8  # weak directions that are tried unmixed, for a symmetry ties like variables together
RETURNS = 2  # steps towards the floor of the valley, from a point beside it
WEAK_LENGTHS = np.array([1e-3, 3e-2, 1.0])  # shares of F's terms
LEVEL = 1e-11  # a smaller change of F, beside its terms, shows a direction without any effect
RETURN_DAMPING = 1e-2  # keeps a step from undoing a move along a weak direction


def is_insensitive(model: Model) -> Array:
    """Which variables could be doubled with hardly any change in F, by the model."""
    return model.jacobian.norms * abs(model.x) <= INSENSITIVE * norm(model.residual)


def along_blind_directions(rays: Rays, offer: Offer) -> Iterator[Stop]:
    """For each direction in turn, what it shows about the point."""
    model = rays.model
    x = rays.point.x
    random = np.random.default_rng(0)
    largest = abs(x).max()
    sound = model.jacobian.norms * largest > INSENSITIVE * norm(model.residual)
    insensitive = np.flatnonzero(is_insensitive(model) & ~(sound & (abs(x) <= ZERO * largest)))
    if offer.free is not None:  # on a plateau, a variable counts as held by a bound that is far off
        box = rays.region.outer
        room = np.where(model.gradient < 0, box.ub - x, x - box.lb)
        is_free = (room > NEAR * abs(x)) & (x != 0)
        is_free[offer.free] = True
        insensitive = insensitive[is_free[insensitive]]
    if insensitive.size and x.size <= LARGEST:
        yield from _along_insensitive(rays, insensitive, random)
    if offer.spectrum and not offer.spectrum.least_singular_value > WEAK:
        felt = np.arange(x.size) if offer.felt is None else offer.felt
        for weak in offer.spectrum.weak_directions(WEAK, WEAK_DIRECTIONS, random):
            _along_weak(rays, _spread(rays, felt, weak))
            yield verdicts.SINGULAR
        # A fit that visibly misses its data is worth more probes than one to the noise.
        for weak in offer.spectrum.weak_axes(NARROW, AXES) if is_systematic(model.residual) else ():
            _around_weak(rays, _spread(rays, felt, weak))
            yield verdicts.SINGULAR


def is_affine(rays: Rays) -> bool:
    """Whether F follows its model along a random move. The cost is then convex around the point.

    Where each probe is a solve, this one spares the many that look for curvature.
    """
    x, scale = rays.point.x, rays.model.scale
    sizes = abs(x) + rays.terms / np.sqrt(x.size) / scale
    move = NEAR * sizes * np.random.default_rng(0).uniform(-1, 1, x.size)
    sample = rays.sample_far(rays.feasible(x + move))
    rounding = max(LEVEL, rays.problem.function.error) * rays.terms
    return sample is not None and norm(sample.error) <= rounding < norm(sample.change)


def _spread(rays: Rays, felt: Array, weak: Array) -> Array:
    """A unit direction of the `felt` variables, as a move of all that is as long as F's terms."""
    direction = np.zeros(rays.point.x.size)
    direction[felt] = rays.terms * weak
    return direction


def _along_insensitive(
    rays: Rays, insensitive: Array, random: np.random.Generator
) -> Iterator[Stop]:
    """Scale the insensitive variables up and down: all together, and then a few singly."""
    mixes = list(np.eye(insensitive.size)) if insensitive.size <= SINGLY else []
    if insensitive.size > 1:
        together = random.uniform(0.5, 1.0, insensitive.size)
        mixes = [together, together * (-1) ** np.arange(insensitive.size), *mixes]
    for count, mix in enumerate(mixes):
        if count == 2 and not rays.responded:  # F ignores them all, in either direction
            break
        outwards, inwards = _scale(rays, insensitive, mix)
        if max(outwards, inwards) < -rays.measurable:
            yield verdicts.SMOOTH
        else:
            yield verdicts.AT_INFINITY if outwards > 0 else verdicts.PLATEAU
    if max(outwards, inwards) == 0 and not (rays.responded or rays.model.jacobian.largest_norm()):
        yield verdicts.AT_INFINITY if _is_on_asymptote(rays) else verdicts.NO_RESPONSE


def _scale(rays: Rays, insensitive: Array, mix: Array) -> tuple[float, float]:
    """The gains far outwards and far inwards, when each variable changes by its share in `mix`."""
    values, gains = rays.point.x[insensitive], (-math.inf, -math.inf)

    # Differences have already found F flat over the shorter lengths.
    is_flat = not rays.model.jacobian.norms[insensitive].any()
    is_probed = is_flat and rays.problem.function.probes_far
    lengths = (OUTWARDS[2:], INWARDS[1::2]) if is_probed else (OUTWARDS, INWARDS)

    def explore(sizes: Array) -> tuple[float, float]:
        direction = np.zeros(rays.point.x.size)
        direction[insensitive] = mix * sizes
        outwards, inwards = (_explore(rays, direction, some, is_flat) for some in lengths)
        return outwards, inwards

    if values.any():
        gains = explore(values)
    responds = values.all() and any(-math.inf < gain != 0 for gain in gains)
    if responds or (abs(values) >= 1).all():
        return gains
    # A variable that is zero but for rounding has no size, so one is assumed.
    return explore(np.copysign(np.maximum(abs(values), 1.0), values))


def _explore(
    rays: Rays, direction: Array, lengths: Iterable[float], is_flat: bool = False
) -> float:
    """Sample a direction until the cost rises. Returns the last gain, or -inf without room."""
    x, gain, flat = rays.point.x, -math.inf, 0.0 if is_flat else None
    for length in lengths:
        y = rays.feasible(x + length * direction)
        if not norm(y - x) > NEAR * abs(length) * norm(direction):
            break
        sample = rays.sample_far(y)
        gain = -math.inf if sample is None else sample.gain
        if gain < -rays.measurable:
            if sample and flat is not None:
                _find_rim(rays, rays.feasible(x + flat * direction), sample)
            break
        flat = length if is_flat and not gain else None
    return gain


def _find_rim(rays: Rays, flat: Array, beyond: Sample) -> None:
    """Bisect for the rim of a plateau. The cost may dip there before it rises."""
    for count in range(RIM_BISECTIONS):
        may_dip = inner(rays.model.residual, beyond.change) < 0
        if rays.found_cheaper or (count >= SURE_BISECTIONS and not may_dip):
            return
        sample = rays.sample_far(rays.region.between(flat, beyond.point.x, 0.5))
        if sample is None or sample.gain == beyond.gain:  # a jump has no dip
            return
        if sample.gain < -rays.measurable:
            beyond = sample
        else:
            flat = sample.point.x


def _is_on_asymptote(rays: Rays) -> bool:
    """Whether a flat F rises gently further in. A peak that misses the data comes in abruptly."""
    for stride in range(2, INWARD_STRIDES):
        best = rays.best
        sample = rays.sample_far(rays.feasible(rays.point.x / STRIDE**stride))
        rays.best = best  # such a point is not nearby
        if sample is None or sample.gain:
            return sample is not None and 0 < -sample.gain < rays.measurable
    return False


def _along_weak(rays: Rays, direction: Array) -> None:
    """Where J is singular, only second derivatives tell a minimum from a saddle.

    A symmetric start, such as equal rates in a sum of exponentials, leads to one.
    """
    x = rays.point.x
    aside = rays.sample_far(rays.feasible(x + WEAK_LENGTHS[1] * direction))
    is_level = aside is not None and norm(aside.change) <= LEVEL * rays.terms
    for sign in () if is_level else (1, -1):
        _explore(rays, direction, sign * WEAK_LENGTHS)
        # An amplitude that makes up for an exponent has to change by a factor.
        move = sign * WEAK_LENGTHS[1] * direction
        large = (abs(move) > abs(x)) & (x != 0)
        for far in (move, STRIDE * move) if large.any() else ():
            sample = rays.sample_far(rays.feasible(np.where(large, x * np.exp(far / x), x + far)))
            if sample is None or sample.gain < 0:
                break
    # The way down may also mix the weak direction with strong ones, which a step from there finds.
    if not rays.found_cheaper:
        descend(rays, aside, RETURN_DAMPING, rays.point.cost)


def _around_weak(rays: Rays, direction: Array) -> None:
    """Move aside, and let the strong directions make up for it, by the model at the point.

    Two peaks that coincide gain by parting only if both also narrow, and only in the fourth order.
    """
    model = rays.model
    sample = rays.sample_far(rays.feasible(rays.point.x + WEAK_LENGTHS[1] * direction))
    for _ in range(RETURNS):
        if sample is None or rays.found_cheaper or norm(sample.change) <= LEVEL * rays.terms:
            return
        back = model.with_residual(sample.change).minimizer(RETURN_DAMPING)
        sample = rays.sample_far(rays.feasible(sample.point.x + back))
