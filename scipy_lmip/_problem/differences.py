"""Difference Jacobians whose steps follow the problem's own units.

A step starts as a fixed share of its variable. It is changed, and the column probed again, when
the probe is not finite, drowns in rounding, or reaches beyond where the function is linear.
"""

import numpy as np

from .._common import EPS, Array, Matrix, norm
from .._qp.polyhedron import Polyhedron
from .feasible_probes import room_in_rows, tied_columns
from .noise import measure_noise
from .patterns import DensePattern, Evaluate, GroupedPattern

ATTEMPTS = 8
COMPLEX_STEP = 1e-20  # relative; a complex step has no cancellation to balance
WEAKEST = 1e-2  # a probe should change F by this share of what the strongest column's does
TOO_SMALL, TOO_LARGE = 10.0, 1e3  # a step is redone when it is off by these factors
GROWTH = 1e4  # of a step whose probe changed nothing
MODEST = 1e-2  # share of a variable's size beyond which a step grows only to stay visible
LARGEST = 0.1  # no step exceeds this share of max(the variable's size, 1)
FADED = 1e-12  # share of a variable's largest size below which hidden constants swallow a step
BENT = 1e-2  # slopes on the two sides that differ by this share show a step that is too long
COARSE = 100.0  # noise this many times above the assumed precision is acted upon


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
        self.precision = EPS  # relative rounding error of the function's terms
        self._floor: Array | None = None  # least useful step of each column, if any is weak
        self._size: Array | None = None  # largest magnitude that each variable has had
        self._measured = self._sharpened = False

    @property
    def relative(self) -> float:
        """The relative step that balances truncation against rounding."""
        return self.precision ** (1 / 3 if self.scheme == "3-point" else 1 / 2)

    @property
    def error(self) -> float:
        """The relative error to expect of a column."""
        return EPS if self.scheme == "cs" else self.precision / self.relative

    def sharpen(self, x: Array, f: Array, terms: float) -> bool:
        """Switch to the most accurate differences available. False if they are in use."""
        if self._sharpened or self.scheme == "cs":
            return False
        self._sharpened, self.scheme = True, "3-point"
        self._learn_precision(x, f, terms)
        return True

    def jacobian(self, x: Array, f: Array) -> Matrix:
        magnitude = abs(x)
        first = self._size is None
        self._size = size = magnitude if self._size is None else np.maximum(self._size, magnitude)
        values = self.pattern.empty(f.size)
        steps = self._first_steps(magnitude)
        columns = np.arange(x.size) if self.domain is None else np.flatnonzero(self._movable())
        if self.scheme == "cs":
            return self._complex_steps(x, steps, columns, values)
        room = None if self.domain is None else (x - self.domain.lb, self.domain.ub - x)
        tied = None
        if self.domain is not None and room is not None and self.domain.has_rows:
            shared = isinstance(self.pattern, GroupedPattern)
            room, tied = room_in_rows(self.domain, x, room, 2 * steps, shared)
            columns = columns[~tied[columns]]
        values, terms, woke = self._adapt(x, f, steps, columns, room, values)
        hollow = first and values.ndim == 2 and 2 * np.count_nonzero(values) < values.size
        if (woke or hollow) and not self._measured and self._learn_precision(x, f, terms):
            return self.jacobian(x, f)
        matrix = self.pattern.matrix(values)
        if self.domain is not None and tied is not None and tied.any():
            relative = self.relative if self.diff_step is None else self.diff_step
            central = self.scheme == "3-point"
            block = tied_columns(self.evaluate, self.domain, (x, f), tied, relative, size, central)
            return matrix + block.toarray() if values.ndim == 2 else matrix + block
        return matrix

    def _movable(self) -> Array:
        assert self.domain is not None
        return self.domain.lb < self.domain.ub

    def _first_steps(self, magnitude: Array) -> Array:
        steps = self.relative * magnitude
        if self.diff_step is not None:
            given = abs(self.diff_step) * magnitude
            steps = np.where(magnitude + given > magnitude, given, steps)
        if self._floor is not None:
            steps = np.maximum(steps, self._floor)
        return steps if steps.all() else np.where(steps > 0, steps, self.relative)

    def _complex_steps(self, x: Array, steps: Array, columns: Array, values: Array) -> Matrix:
        if self.diff_step is None:
            steps = steps * (COMPLEX_STEP / self.relative)
        steps = np.maximum(steps, COMPLEX_STEP**5)

        def imaginary_parts(points: object) -> list[Array]:
            return [value.imag for value in self.evaluate(points)]  # type: ignore[arg-type]

        self.pattern.probe(imaginary_parts, x.astype(complex), x + 1j * steps, columns, values)
        return self.pattern.matrix(values / self.pattern.per_column(steps))

    def _adapt(
        self,
        x: Array,
        f: Array,
        steps: Array,
        columns: Array,
        room: tuple[Array, Array] | None,
        values: Array,
    ) -> tuple[Array, float, bool]:
        """Probe until every step suits its column.

        Also returns the size of F's terms, and whether a column was invisible at a step that
        float64 would have resolved.
        """
        pattern, magnitude = self.pattern, abs(x)
        wanted = np.zeros(x.size, dtype=bool)
        wanted[columns] = True
        ceiling, blind, woke = None, None, False
        for attempt in range(ATTEMPTS):
            near, slopes, bend = self._slopes(x, f, steps, columns, room)
            if columns.size < x.size:
                again = np.zeros(x.size, dtype=bool)
                again[columns] = True
                slopes = np.where(pattern.per_column(again), slopes, values)
            values = slopes
            norms = pattern.norms(values)
            weights = (norms * magnitude).tolist()
            terms = max(norm(f), max(weights))
            usual = not attempt and self._floor is None and bend is None
            if usual and sum(weights) < np.inf and min(weights) > WEAKEST / TOO_SMALL * terms:
                break
            broken = wanted & ~np.isfinite(norms)
            if broken.any():
                room, steps = _turn_away(broken, near, steps, room)
                ceiling = np.where(broken, steps, np.inf if ceiling is None else ceiling)
                columns = np.flatnonzero(broken)
                continue
            noise = self._column_noise(values, f, magnitude)
            if blind is not None:
                woke = woke or bool((blind * norms > COARSE * self.precision * noise).any())
            blind = np.where(norms == 0, steps, 0.0 if blind is None else blind)
            if bend is not None and self.diff_step is None:
                bent = (bend > BENT * norms) & (bend * steps > COARSE * self.precision * noise)
                ceiling = np.where(bent, steps / 100, np.inf if ceiling is None else ceiling)
            better = self._better_steps(magnitude, steps, norms, noise, blind)
            redo = (better > TOO_SMALL * steps) | (better * TOO_LARGE < steps)
            if ceiling is not None:
                better = np.minimum(better, ceiling)
                redo = (ceiling < steps) | (redo & (ceiling > steps))
            columns = np.flatnonzero(redo & wanted)
            if not columns.size:
                break
            steps = np.where(redo, better, steps)
        return values, terms, woke

    def _slopes(
        self, x: Array, f: Array, steps: Array, columns: Array, room: tuple[Array, Array] | None
    ) -> tuple[Array, Array, Array | None]:
        """The signed steps, the slopes along them, and how much two slopes of a column differ."""
        if self.scheme == "2-point":
            near, slopes = self._secants(x, f, _fit_in(steps, room, 1), columns)
            return near, slopes, None
        centred = True if room is None else (room[0] >= steps) & (room[1] >= steps)
        offsets = np.where(centred, steps, _fit_in(steps, room, 2))
        near, first = self._secants(x, f, offsets, columns)
        far, second = self._secants(x, f, np.where(centred, -offsets, 2 * offsets), columns)
        apart = (far != near) & (near != 0)
        weight = self.pattern.per_column(np.where(apart, near / (far - near), -1.0))
        failed = np.where(np.isfinite(self.pattern.norms(first)), far, near)
        return failed, first - weight * (second - first), self.pattern.norms(second - first)

    def _secants(self, x: Array, f: Array, offsets: Array, columns: Array) -> tuple[Array, Array]:
        """The offsets that rounding leaves, and the slopes over them. Only `columns` are valid."""
        pattern = self.pattern
        moved = x + offsets if self.domain is None else self.domain.clip(x + offsets)
        offsets = moved - x
        values = pattern.empty(f.size)
        pattern.probe(self.evaluate, x, moved, columns, values)
        values -= pattern.per_row(f)
        values /= pattern.per_column(
            offsets if offsets.all() else np.where(offsets, offsets, np.inf)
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
        visible = WEAKEST * np.sqrt(self.precision) * noise / norms
        modest = np.where(magnitude > 0, np.maximum(MODEST * self._size, MODEST * visible), np.inf)
        floor = np.where(norms > 0, np.maximum(np.minimum(visible, modest), 100 * blind), np.inf)
        floor = np.minimum(floor, np.where(norms > 0, np.inf, GROWTH * steps))
        floor = np.minimum(floor, np.maximum(LARGEST * np.maximum(self._size, 1.0), steps))
        floor = np.where(norms > 0, np.maximum(floor, FADED * self._size), floor)
        plain = self.relative * magnitude
        if self.diff_step is not None:  # the user's step stands wherever it moves the variable
            given = magnitude + abs(self.diff_step) * magnitude > magnitude
            floor, plain = np.where(given, 0.0, floor), np.where(given, steps, plain)
        self._floor = floor if (floor > plain).any() else None
        better = np.maximum(plain, floor)
        return np.where(better > 0, better, steps)

    def _learn_precision(self, x: Array, f: Array, terms: float) -> bool:
        """Measure the function's noise. True if it is coarser than was assumed."""
        self._measured = True
        if self.diff_step is not None or not 0 < terms < np.inf:
            return False
        precision = measure_noise(self.evaluate, self.domain, x, f, terms)
        if precision <= COARSE * self.precision:
            return False
        self.precision, self._floor = precision, None
        return True


def _fit_in(steps: Array, room: tuple[Array, Array] | None, count: int) -> Array:
    """Signed steps of which `count` fit: forwards, else backwards, else shortened."""
    if room is None:
        return steps
    below, above = room[0] / count, room[1] / count
    forwards = (above >= steps) | (above >= below)
    return np.where(forwards, np.minimum(steps, above), -np.minimum(steps, below))


def _turn_away(
    broken: Array, offsets: Array, steps: Array, room: tuple[Array, Array] | None
) -> tuple[tuple[Array, Array], Array]:
    """Close the side on which a probe was not finite. If it was the last, shorten the step."""
    below, above = room or (np.full(steps.size, np.inf),) * 2
    last = broken & (np.where(offsets > 0, below, above) <= 0)
    close = broken & ~last
    below, above = (
        np.where(close & (offsets < 0), 0, below),
        np.where(close & (offsets > 0), 0, above),
    )
    return (below, above), np.where(last, steps / 100, steps)
