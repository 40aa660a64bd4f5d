"""Difference Jacobians whose steps follow the problem's own units.

A step starts as a fixed share of its variable. It is changed, and the column probed again, when
the probe is not finite, drowns in rounding, or reaches beyond where the function is linear.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._common import EPS, Array, Matrix, all_nonzero, norm
from .._memory import check_dense_size
from .._qp.polyhedron import Polyhedron
from .feasible_probes import room_in_rows, tied_columns
from .noise import inside, measure_noise
from .patterns import ADVICE, FEW, DensePattern, Evaluate, GroupedPattern

ATTEMPTS = 8
COMPLEX_STEP = 1e-20  # relative; a complex step has no cancellation to balance
WEAKEST = 1e-2  # a probe should change F by this share of what the strongest column's does
TOO_SMALL, TOO_LARGE = 10.0, 1e3  # a step is redone when it is off by these factors
GROWTH = 1e4  # of a step whose probe changed nothing
SHRINKAGE = 100.0  # of one that went too far
LARGEST = 0.1  # no step exceeds this share of max(the variable's size, 1)
BENT = 1e-2  # slopes on the two sides that differ by this share show a step that is too long
COARSE = 1e-8  # beyond this precision, forward differences cannot bring the cost within 1e-8
COARSEST = 1e-3  # anything rougher is the shape of the function, not its precision
SIGNIFICANT = 100.0  # a change this many times the noise is the function's own
UNRESPONSIVE = 1e-3  # a change this far below the predicted one shows that the slope was a jump

Room = tuple[Array, Array]  # how far each variable may move down, and up


class Probes(NamedTuple):
    """The outcome of probing each column once, or twice for central differences."""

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
        in_box = not (domain and (domain.has_rows or self._columns.size < pattern.n))
        few = isinstance(pattern, DensePattern) and pattern.n <= FEW
        self._are_few = few and in_box and diff_step is None
        if self._are_few:
            self._zeros = [0.0] * pattern.n
            self._uppers = domain.ub.tolist() if domain else [np.inf] * pattern.n
        self.can_refine_differences = scheme != "cs"
        self._floor: Array | None = None  # least useful step of each column, if any is weak
        self._size: Any = 0.0  # largest magnitudes, by which tied probes are sized
        self._steps = np.zeros(0)  # of the last Jacobian
        self._noise: float | None = None  # the norm of F's noise, once it has been measured
        self._fresh_noise = False  # whether the precision has yet to be compared with it

    def assume(self, precision: float) -> None:
        """Set the relative rounding error of the function's terms, and the step to match."""
        self.precision = precision
        if precision > COARSE and self.scheme == "2-point" and self.diff_step is None:
            self.scheme = "3-point"
        self.relative: float = precision ** (1 / 3 if self.scheme == "3-point" else 1 / 2)

    @property
    def error(self) -> float:
        """The relative error to expect of a column."""
        error = EPS if self.scheme == "cs" else self.precision / self.relative
        return error if self._floor is None else TOO_SMALL * error

    def refine_differences(self, x: Array, f: Array) -> bool:
        """Switch to central differences that allow for the noise. False if they are in use."""
        if not self.can_refine_differences:
            return False
        self.can_refine_differences, self.scheme = False, "3-point"
        self.assume(self.precision)
        self._measure_noise(x, f)
        return True

    def is_continuous(self, x: Array, f: Array, matrix: Matrix) -> bool:
        """Whether F responds as `matrix` says on each side that no probe looked at by itself."""
        for side in {"2-point": (-1,), "3-point": (-1, 1), "cs": ()}[self.scheme]:
            y = inside(self.domain, x, side * self._steps)
            there = self.evaluate([y.copy()], 1)[0]
            if there.any() and norm(there - f) < UNRESPONSIVE * norm(matrix @ (y - x)):
                return False
        return True

    def jacobian(self, x: Array, f: Array) -> Matrix:
        """The Jacobian at x, where the value is f.

        Each column is probed with the step that served last time. Only if some probe changed F too
        little or too much are the steps adapted. Variables that rows with `keep_feasible=True` tie
        together are probed last, along feasible directions.
        """
        probes = None
        if self._are_few and self.scheme == "2-point" and (found := self._forward(x, f)):
            slopes, is_sound = found
            if is_sound:
                return slopes.T
            probes = Probes(self._steps, slopes, None)
        magnitude, domain = abs(x), self.domain
        steps = self._steps = self._first_steps(magnitude)
        if self.scheme == "cs":
            return self._complex_steps(x, f, steps)
        room, tied, columns = None, None, self._columns
        if domain:
            room = x - domain.lb, domain.ub - x
            if domain.has_rows:
                shared = isinstance(self.pattern, GroupedPattern)
                room, tied = room_in_rows(domain, x, room, 2 * steps, shared)
                columns = columns[~tied[columns]]
        is_sound = False
        if probes is None:
            probes = self._slopes(x, f, steps, columns, room)
            if probes.bend is None and columns.size == x.size:
                norms = self.pattern.norms(probes.slopes)
                changes = abs(norms * probes.offsets)
                is_sound = self._are_sound(
                    changes.min(), changes.mean(), (norms * magnitude).max(), f
                )
        values = probes.slopes
        if not (is_sound and (self._floor is not None or all_nonzero(x))):
            values = self._adapt(x, f, steps, columns, room, probes)
        if self._fresh_noise:
            terms = max(norm(f), (self.pattern.norms(values) * magnitude).max())
            if self._adopt_noise(terms):
                return self.jacobian(x, f)
        matrix = self.pattern.matrix(values)
        if domain and tied is not None and tied.any():
            relative = self.relative if self.diff_step is None else self.diff_step
            central = self.scheme == "3-point"
            self._size = np.maximum(self._size, magnitude)
            block = tied_columns(self.evaluate, domain, (x, f), tied, relative, self._size, central)
            return matrix + block.toarray() if values.ndim == 2 else matrix + block
        return matrix

    def _forward(self, x: Array, f: Array) -> tuple[Array, bool] | None:
        """The slopes, on plain floats, and whether they are sound. None unless all steps fit."""
        if not self._steps.size:
            check_dense_size((f.size, x.size), "The difference Jacobian", ADVICE)
        relative = self.relative
        floor = self._floor
        values = x.tolist()
        points = []
        offsets = []
        floors = self._zeros if floor is None else floor.tolist()
        for j, value in enumerate(values):
            step = relative * abs(value)
            moved = value + (step if step > floors[j] else floors[j])
            if not value < moved < self._uppers[j]:
                return None
            point = x.copy()
            point[j] = moved
            points.append(point)
            offsets.append(moved - value)
        slopes = self.evaluate(points, len(points))
        slopes -= f
        changes = list(map(math.sqrt, slopes.dot(slopes.T).diagonal().tolist()))
        if floor is None:
            largest = max(changes) / relative
        else:
            largest = max([abs(c / h * v) for c, h, v in zip(changes, offsets, values)])
        self._steps = np.array(offsets)
        slopes /= self._steps[:, None]
        return slopes, self._are_sound(min(changes), sum(changes) / len(changes), largest, f)

    def _are_sound(self, least: float, mean: float, largest_term: float, f: Array) -> bool:
        """Whether probes that changed F by so much need no adapting."""
        usual = self.relative * max(norm(f), largest_term)
        clear = least > WEAKEST / TOO_SMALL * usual and mean < TOO_LARGE * usual
        return clear and not self._fresh_noise

    def _first_steps(self, magnitude: Array) -> Array:
        steps = self._plain_steps(magnitude)
        if self._floor is not None:
            steps = np.maximum(steps, self._floor)
        return steps if all_nonzero(steps) else np.where(steps > 0, steps, self.relative)

    def _plain_steps(self, magnitude: Array) -> Array:
        if self.diff_step is None:
            return self.relative * magnitude
        return np.where(self._is_given(magnitude), self.diff_step, self.relative) * magnitude

    def _is_given(self, magnitude: Array) -> Array:
        """The user's step stands wherever it moves the variable."""
        return (
            magnitude + (0.0 if self.diff_step is None else self.diff_step) * magnitude > magnitude
        )

    def _complex_steps(self, x: Array, f: Array, steps: Array) -> Matrix:
        if self.diff_step is None:
            steps = steps * (COMPLEX_STEP / self.relative)
        steps, pattern = np.maximum(steps, COMPLEX_STEP**5), self.pattern
        values = pattern.probe(self.evaluate, x + 0j, x + 1j * steps, self._columns, f.size)
        return pattern.matrix(values.imag / pattern.per_column(steps))

    def _adapt(
        self, x: Array, f: Array, steps: Array, columns: Array, room: Room | None, probes: Probes
    ) -> Array:
        """Probe again until every step suits its column."""
        pattern, magnitude = self.pattern, abs(x)
        redo = np.zeros(x.size, dtype=bool)
        redo[columns] = True
        adjustable = redo & ~self._is_given(magnitude)
        plain = self._plain_steps(magnitude)
        ceiling = np.maximum(LARGEST * np.maximum(magnitude, 1.0), steps)
        values = np.zeros_like(probes.slopes)
        taken = np.full(x.size, np.inf)
        better = steps
        for attempt in range(ATTEMPTS):
            if attempt:
                probes = self._slopes(x, f, steps, np.flatnonzero(redo), room)
            values = np.where(pattern.per_column(redo), probes.slopes, values)
            norms = pattern.norms(values)
            broken = ~(norms < np.inf)
            taken = np.where(broken, np.inf, steps)
            if broken.any():
                room, steps = _turn_away(broken, probes.offsets, steps, room)
                redo, ceiling = broken, np.where(broken, steps, ceiling)
                continue
            terms, felt = self._terms_touched(values, norms, f, magnitude)
            if probes.bend is not None:
                bend = probes.bend * (redo & adjustable & (probes.bend > BENT * norms))
                bent = self._exceeds_noise(bend * steps, terms, x, f)
                ceiling = np.where(bent, steps / SHRINKAGE, ceiling)
            # A measured slope gives a variable at zero its units.
            visible = np.where(magnitude, WEAKEST, 1.0) * np.sqrt(self.precision) * terms / felt
            useful = np.where(felt > 0, np.minimum(visible, GROWTH * steps), GROWTH * steps)
            limit = np.where((felt > 0) & (magnitude == 0) & (ceiling >= LARGEST), np.inf, ceiling)
            better = np.minimum(np.maximum(plain, useful), limit)
            better = np.where(adjustable & (better > 0), better, steps)
            too_small = better > np.where(magnitude, TOO_SMALL, 2.0) * steps
            redo = too_small | (better * TOO_LARGE < steps) | (limit < steps)
            if not redo.any():
                break
            steps = np.where(redo, better, steps)
        self._steps = np.where(taken < np.inf, taken, steps)
        floor = np.where(adjustable & (norms > 0), better, 0.0)
        self._floor = floor if (floor > plain).any() else None
        return values

    def _exceeds_noise(self, change: Array, terms: Array, x: Array, f: Array) -> Array:
        """Which columns' changes are more than rounding. If any seems so, the noise is measured."""
        exceeds = change > SIGNIFICANT * self.precision * terms
        if exceeds.any() and self._noise is None:
            self._measure_noise(x, f)
        return exceeds & (change > SIGNIFICANT * (self._noise or 0.0))

    def _terms_touched(
        self, values: Array, norms: Array, f: Array, magnitude: Array
    ) -> tuple[Array, Array]:
        """For each column, the size of the terms of the residuals that it touches, and its norm.

        A residual that has no terms has no rounding either, and is left out of both.
        """
        pattern = self.pattern
        terms = abs(f) + pattern.matrix(abs(values)) @ magnitude
        touched = pattern.norms((values != 0) * pattern.per_row(terms))
        felt = norms if all_nonzero(terms) else pattern.norms(values * pattern.per_row(terms != 0))
        return touched, np.where(felt, felt, norms)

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

    def _measure_noise(self, x: Array, f: Array) -> None:
        if self.diff_step is None:  # otherwise the user has said how coarse the function is
            self._noise = measure_noise(self.evaluate, self.domain, x, f)
            self._fresh_noise = True

    def _adopt_noise(self, terms: float) -> bool:
        """Adopt the measured noise if it is above the assumed precision, and say so.

        Slopes made of noise inflate `terms`, so this may take a few rounds.
        """
        precision = (self._noise or 0.0) / terms if terms else 0.0
        self._fresh_noise = TOO_SMALL * self.precision < precision <= COARSEST
        if self._fresh_noise:
            self.assume(precision)
            self._floor = None
        return self._fresh_noise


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
    below = np.where(close & (offsets < 0), 0, below)
    above = np.where(close & (offsets > 0), 0, above)
    return (below, above), np.where(last, steps / SHRINKAGE, steps)
