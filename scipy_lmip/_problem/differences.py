"""Difference Jacobians whose steps follow the problem's own units.

A step starts as a fixed share of its variable. It is changed, and the column probed again, when
the probe is not finite, drowns in rounding, or reaches beyond where the function is linear.
"""

from typing import NamedTuple

import numpy as np

from .._common import EPS, Array, Matrix, all_nonzero, norm
from .._qp.polyhedron import Polyhedron
from .feasible_probes import room_in_rows, tied_columns
from .noise import measure_noise
from .patterns import FEW, DensePattern, Evaluate, GroupedPattern

ATTEMPTS = 8
COMPLEX_STEP = 1e-20  # relative; a complex step has no cancellation to balance
WEAKEST = 1e-2  # a probe should change F by this share of what the strongest column's does
TOO_SMALL, TOO_LARGE = 10.0, 1e3  # a step is redone when it is off by these factors
GROWTH = 1e4  # of a step whose probe changed nothing
MODEST = 1e-2  # share of a variable's size beyond which a step grows only to stay visible
LARGEST = 0.1  # no step exceeds this share of max(the variable's size, 1)
FADED = 1e-12  # share of a variable's largest size below which hidden constants swallow a step
BENT = 1e-2  # slopes on the two sides that differ by this share show a step that is too long
COARSEST = 1e-3  # anything rougher is the shape of the function, not its precision
COARSE = 100.0  # noise this many times above the assumed precision is acted upon

Room = tuple[Array, Array]  # how far each variable may move down, and up


class Probes(NamedTuple):
    offsets: Array  # signed steps; of two, the one that failed if any did
    slopes: Array
    bend: Array | None  # how much the two slopes of each column differ


class Differences:
    """Difference Jacobians of one function, inside `domain` (bounds, and rows to be kept)."""

    def __init__(
        self,
        evaluate: Evaluate,
        scheme: str,
        pattern: DensePattern | GroupedPattern,
        domain: Polyhedron | None,
        diff_step: Array | None,
    ) -> None:
        self.evaluate, self.scheme, self.pattern = evaluate, scheme, pattern
        self.domain, self.diff_step = domain, diff_step
        self._columns = np.flatnonzero(domain.lb < domain.ub) if domain else np.arange(pattern.n)
        self.assume(EPS)
        self._floor: Array | None = None  # least useful step of each column, if any is weak
        self._size: Array | None = None  # largest magnitude that each variable has had
        self._sharpened = False
        self._noise: float | None = None  # as measured, until it has been acted upon

    def assume(self, precision: float) -> None:
        """Set the relative rounding error of the function's terms, and the step to match."""
        self.precision = precision
        self.relative: float = precision ** (1 / 3 if self.scheme == "3-point" else 1 / 2)

    @property
    def error(self) -> float:
        """The relative error to expect of a column."""
        error = EPS if self.scheme == "cs" else self.precision / self.relative
        return error if self._floor is None else TOO_SMALL * error

    def sharpen(self, x: Array, f: Array) -> bool:
        """Switch to the most accurate differences available. False if they are in use."""
        if self._sharpened or self.scheme == "cs":
            return False
        self._sharpened, self.scheme = True, "3-point"
        self.assume(self.precision)
        self._noise = measure_noise(self.evaluate, self.domain, x, f)
        return True

    def jacobian(self, x: Array, f: Array) -> Matrix:
        magnitude, domain, first = abs(x), self.domain, self._size is None
        self._size = size = magnitude if self._size is None else np.maximum(self._size, magnitude)
        steps, columns = self._first_steps(magnitude), self._columns
        if self.scheme == "cs":
            return self._complex_steps(x, f, steps)
        room, tied = None, None
        if domain:
            room = x - domain.lb, domain.ub - x
            if domain.has_rows:
                shared = isinstance(self.pattern, GroupedPattern)
                room, tied = room_in_rows(domain, x, room, 2 * steps, shared)
                columns = columns[~tied[columns]]
        probes = self._slopes(x, f, steps, columns, room)
        values, woke = probes.slopes, False
        weights = self.pattern.norms(values) * magnitude
        listed = weights.tolist() if x.size <= FEW else [weights.min(), weights.max()]
        terms = max(norm(f), max(listed))
        usual = self._floor is None and probes.bend is None and columns.size == x.size
        if not (usual and sum(listed) < np.inf and min(listed) > WEAKEST / TOO_SMALL * terms):
            values, woke = self._adapt(x, f, steps, columns, room, probes)
            terms = max(norm(f), (self.pattern.norms(values) * magnitude).max())
        # A probe that changes F by much, as when a variable has a large offset, may have gone too
        # far. Only a second probe can show that.
        drastic = first and TOO_LARGE * self.relative * terms > norm(f) > 0
        ordinary = self.scheme == "2-point" and self.diff_step is None and self.precision == EPS
        if drastic and ordinary and self.sharpen(x, f):
            return self.jacobian(x, f)
        # Mostly exact zeros are a sign of coarse arithmetic, or else of sparsity.
        hollow = first and values.ndim == 2 and 2 * np.count_nonzero(values) < values.size
        if (woke or hollow) and self._noise is None and self.diff_step is None:
            self._noise = measure_noise(self.evaluate, domain, x, f)
        if self._noise and self._is_coarser(terms):
            return self.jacobian(x, f)
        matrix = self.pattern.matrix(values)
        if domain and tied is not None and tied.any():
            relative = self.relative if self.diff_step is None else self.diff_step
            central = self.scheme == "3-point"
            block = tied_columns(self.evaluate, domain, (x, f), tied, relative, size, central)
            return matrix + block.toarray() if values.ndim == 2 else matrix + block
        return matrix

    def _first_steps(self, magnitude: Array) -> Array:
        steps = self.relative * magnitude
        if self.diff_step is not None:
            given = self.diff_step * magnitude
            steps = np.where(magnitude + given > magnitude, given, steps)
        if self._floor is not None:
            steps = np.maximum(steps, self._floor)
        return steps if all_nonzero(steps) else np.where(steps > 0, steps, self.relative)

    def _complex_steps(self, x: Array, f: Array, steps: Array) -> Matrix:
        if self.diff_step is None:
            steps = steps * (COMPLEX_STEP / self.relative)
        steps, pattern = np.maximum(steps, COMPLEX_STEP**5), self.pattern
        values = pattern.probe(self.evaluate, x + 0j, x + 1j * steps, self._columns, f.size)
        return pattern.matrix(values.imag / pattern.per_column(steps))

    def _adapt(
        self, x: Array, f: Array, steps: Array, columns: Array, room: Room | None, probes: Probes
    ) -> tuple[Array, bool]:
        """Probe again until every step suits its column.

        Also says whether there were signs of noise: a column that was
        invisible at a step which float64 would have resolved.
        """
        pattern, magnitude = self.pattern, abs(x)
        wanted = np.zeros(x.size, dtype=bool)
        wanted[columns] = True
        redo, values, woke = wanted, np.zeros(1), False
        ceiling, blind = np.full(x.size, np.inf), np.zeros(x.size)
        rough, known = np.zeros(x.size, dtype=bool), blind
        for attempt in range(ATTEMPTS):
            if attempt:
                probes = self._slopes(x, f, steps, np.flatnonzero(redo), room)
            values = np.where(pattern.per_column(redo), probes.slopes, values)
            norms = pattern.norms(values)
            if not norms.dot(norms) < np.inf:
                redo = ~(norms < np.inf)
                room, steps = _turn_away(redo, probes.offsets, steps, room)
                ceiling = np.where(redo, steps, ceiling)
                continue
            noise = self._column_noise(values, f, magnitude)
            slopes = norms
            if probes.bend is not None:  # two slopes that cancel still show that F responds
                norms = np.where(redo, np.maximum(norms, probes.bend / 2), np.maximum(norms, known))
            known = norms
            visible = COARSE * self.precision * noise
            woke = woke or (attempt > 0 and bool((blind * norms > visible).any()))
            blind = np.where(norms == 0, steps, blind)
            rough |= (norms == 0) & (ceiling < np.inf)  # then rounding, not curvature, bent it
            ceiling[rough] = np.inf
            if probes.bend is not None and self.diff_step is None:
                bent = (
                    redo & ~rough & (probes.bend > BENT * slopes) & (probes.bend * steps > visible)
                )
                if bent.any() and self._noise is None:
                    self._noise = measure_noise(self.evaluate, self.domain, x, f)
                if self._noise:
                    bent &= probes.bend * steps > COARSE * self._noise
                ceiling = np.where(bent, steps / 100, ceiling)
            better = np.minimum(self._better_steps(magnitude, steps, norms, noise, blind), ceiling)
            redo = wanted & (
                (better > np.where(magnitude, TOO_SMALL, 2.0) * steps)
                | (better * TOO_LARGE < steps)
                | (ceiling < steps)
            )
            if not redo.any():
                break
            steps = np.where(redo, better, steps)
        return values, woke

    def _slopes(
        self, x: Array, f: Array, steps: Array, columns: Array, room: Room | None
    ) -> Probes:
        if self.scheme == "2-point":
            return Probes(*self._secants(x, f, _fit_in(steps, room, 1), columns), None)
        centred = True if room is None else (room[0] >= steps) & (room[1] >= steps)
        offsets = np.where(centred, steps, _fit_in(steps, room, 2))
        near, first = self._secants(x, f, offsets, columns)
        far, second = self._secants(x, f, np.where(centred, -offsets, 2 * offsets), columns)
        apart = (far != near) & (near != 0)
        weight = self.pattern.per_column(np.where(apart, near / (far - near), -1.0))
        failed = np.where(np.isfinite(self.pattern.norms(first)), far, near)
        return Probes(failed, first - weight * (second - first), self.pattern.norms(second - first))

    def _secants(self, x: Array, f: Array, offsets: Array, columns: Array) -> tuple[Array, Array]:
        """The offsets that rounding leaves, and the slopes over them. Only `columns` are valid."""
        pattern = self.pattern
        moved = x + offsets if self.domain is None else self.domain.clip(x + offsets)
        offsets = moved - x
        values = pattern.probe(self.evaluate, x, moved, columns, f.size)
        values -= pattern.per_row(f)
        values /= pattern.per_column(
            offsets if all_nonzero(offsets) else np.where(offsets, offsets, np.inf)
        )
        return offsets, values

    def _column_noise(self, values: Array, f: Array, magnitude: Array) -> Array:
        """For each column, the size of the terms of the residuals that it touches."""
        pattern = self.pattern
        terms = abs(f) + pattern.matrix(abs(values)) @ magnitude
        return pattern.norms((values != 0) * pattern.per_row(terms))

    def _better_steps(
        self, magnitude: Array, steps: Array, norms: Array, noise: Array, blind: Array
    ) -> Array:
        """The step that each column should have had. It is remembered for the next Jacobian."""
        assert self._size is not None
        visible = np.where(magnitude, WEAKEST, 1.0) * np.sqrt(self.precision) * noise / norms
        # A step must stay well above one that rounding inside the function swallowed.
        seen = np.where(blind * norms > COARSE * self.precision * noise, GROWTH * blind, 0.0)
        seen = np.minimum(seen, np.maximum(MODEST * self._size, 100 * blind))
        modest = np.where(magnitude > 0, np.maximum(MODEST * self._size, MODEST * visible), np.inf)
        floor = np.where(norms > 0, np.maximum(np.minimum(visible, modest), seen), np.inf)
        # A measured slope gives a variable at zero its units. Otherwise caution has the last word.
        largest = np.maximum(LARGEST * np.maximum(self._size, 1.0), steps)
        largest[(norms > 0) & (self._size == 0)] = np.inf
        floor = np.minimum(floor, np.minimum(largest, GROWTH * steps))
        floor = np.where(norms > 0, np.maximum(floor, FADED * self._size), floor)
        plain = self.relative * magnitude
        if self.diff_step is not None:  # the user's step stands wherever it moves the variable
            given = magnitude + abs(self.diff_step) * magnitude > magnitude
            floor, plain = np.where(given, 0.0, floor), np.where(given, steps, plain)
        self._floor = floor if (floor > plain).any() else None
        better = np.maximum(plain, floor)
        return np.where(better > 0, better, steps)

    def _is_coarser(self, terms: float) -> bool:
        """Adopt the measured noise if it is above the assumed precision, and say so.

        Slopes made of noise inflate `terms`, so this may take a few rounds.
        """
        if not self._noise or self.diff_step is not None:
            return False
        precision = self._noise / terms if terms else 0.0
        if not TOO_SMALL * self.precision < precision <= COARSEST:
            self._noise = 0.0
            return False
        self.assume(precision)
        self._floor = None
        return True


def _fit_in(steps: Array, room: Room | None, count: int) -> Array:
    """Signed steps of which `count` fit: forwards, else backwards, else shortened."""
    if room is None:
        return steps
    below, above = room[0] / count, room[1] / count
    forwards = (above >= steps) | (above >= below)
    return np.where(forwards, np.minimum(steps, above), -np.minimum(steps, below))


def _turn_away(
    broken: Array, offsets: Array, steps: Array, room: Room | None
) -> tuple[Room, Array]:
    """Close the side on which a probe was not finite. If it was the last, shorten the step."""
    below, above = room or (np.full(steps.size, np.inf),) * 2
    last = broken & (np.where(offsets > 0, below, above) <= 0)
    close = broken & ~last
    below, above = (
        np.where(close & (offsets < 0), 0, below),
        np.where(close & (offsets > 0), 0, above),
    )
    return (below, above), np.where(last, steps / 100, steps)
