"""Small least-squares problems under bounds and dense rows, by a primal active-set method.

It leaves from a feasible point and stays feasible (Nocedal and Wright, section 16.5). Each face is
solved by orthogonal factors, so the model may be ill-conditioned and the rows dependent.
"""

from typing import Any

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if not cython.compiled:
    from .backend import Box
    from .matrices import (
        QR,
        Mat,
        column_of,
        factored,
        identity,
        product,
        shaped,
        solve_lower,
        solve_upper,
        stacked,
        transposed,
        triangle_of,
        with_columns_over,
        with_rows_times,
        zeros,
    )
    from .vectors import (
        INF,
        Vec,
        copy,
        empty,
        full,
        largest,
        magnitudes,
        minus,
        norm,
        over,
        padded,
        plus,
        scaled,
        times,
        vector,
        weighted_norm,
    )

# A row counts as met within this fraction of the size of its terms. Steps aim at the first, and a
# point that misses the second is never used.
ROW_ROUNDING = declare(double, 4e-15)
ROW_FEASIBILITY = declare(double, 1e-10)
NEAR_ZERO = declare(double, 1e-3)  # near zero a variable is sized by this fraction of the others
PARALLEL = declare(double, 1e-13)  # unit normals that are this nearly dependent count once
SOUND = declare(double, 1e-4)  # the rounding of less independent ones is not undone, but kept
STANDSTILL = declare(double, 1e-10)  # a shorter relative move is none
# After so many releases without a move, the sign of a constraint's multiplier counts as rounding.
IDLE_RELEASES = declare(Int, 2)
PRESSURE = declare(double, 1e3)  # the longest scaled distance that a start is projected over
CHANGES = declare(Int, 20)  # of the active set that are allowed, for each constraint


@cython.final
@cython.no_gc
@cython.cclass
class Rows:
    """lower <= A x <= upper, with a scale of the variables under which the entries are alike."""

    matrix: Mat
    lower: Vec
    upper: Vec
    source: Any

    def __init__(self, matrix: Mat, lower: Vec, upper: Vec, source: Any) -> None:
        """`source` is that scale, or a polyhedron that finds it when it is needed."""
        self.matrix, self.lower, self.upper, self.source = matrix, lower, upper, source

    @cython.cfunc
    def balance(self) -> Vec:
        if not isinstance(self.source, Vec):
            self.source = vector(self.source.balance)
        return self.source

    @cython.cfunc
    def hold_at(self, x: Vec, sizes: Vec, tolerance: float) -> bint:
        """Whether each is met within `tolerance` of its terms, given the size of each variable."""
        values, scales = self.matrix.dot(x), self.matrix.row_scales(sizes)
        for i in range(values.n):
            allowed = tolerance * scales.p[i]
            if not self.lower.p[i] - allowed <= values.p[i] <= self.upper.p[i] + allowed:
                return False
        return True


@cython.cfunc
def row_lengths(a: Mat) -> Vec:
    return transposed(a).norms()


@cython.final
@cython.no_gc
@cython.cclass
class ActiveSet:
    """Minimises ½‖c + M z‖² + ½ mu ‖z‖² over the moves z = D d from x that stay in C.

    Constraint i is the bound of variable i, and from n on a row. Its side is -1 if it is held at
    its lower limit, 1 if at its upper, and otherwise 0.
    """

    box: Box
    rows: Rows | None
    x: Vec
    scale: Vec
    normals: Mat  # a unit column for each row, in the scaled variables
    low: Vec  # the limits of each constraint on the move
    high: Vec
    slack: Vec  # the rounding of each constraint
    sides: Vec
    forces: Vec  # the multipliers; positive at an upper limit
    z: Vec
    wanted: float  # ‖c‖
    # The face: its free variables, its active rows, and the factors of those rows on them
    free: list
    active: list
    qr: QR

    @cython.cfunc
    def pose(self, box: Box, rows: Rows | None, x: Vec, scale: Vec, warm: Vec | None) -> None:
        """Equalities are held, and so is what the `warm` sides held if it is still active."""
        n = x.n
        self.box, self.rows, self.x, self.scale = box, rows, x, scale
        count = n if rows is None else n + rows.matrix.m
        self.low = padded(times(minus(box.lb, x), scale), count)
        self.high = padded(times(minus(box.ub, x), scale), count)
        self.slack, self.sides, self.forces = full(count, 0.0), full(count, 0.0), full(count, 0.0)
        self.z, self.normals = full(n, 0.0), zeros(n, 0)
        if rows is not None:
            normals = transposed(with_columns_over(rows.matrix, scale))
            lengths = normals.norms()
            values, scales = rows.matrix.dot(x), rows.matrix.row_scales(magnitudes(x))
            self.normals = with_columns_over(normals, lengths)
            for k in range(values.n):
                length = lengths.p[k] or 1.0
                self.low.p[n + k] = (rows.lower.p[k] - values.p[k]) / length
                self.high.p[n + k] = (rows.upper.p[k] - values.p[k]) / length
                self.slack.p[n + k] = ROW_ROUNDING * scales.p[k] / length
        for i in range(count):
            side = 0.0 if warm is None else warm.p[i]
            room = -self.low.p[i] if side < 0 else self.high.p[i]
            if self.low.p[i] == self.high.p[i]:
                self.sides.p[i] = -1.0
            elif room <= self.slack.p[i] * (ROW_FEASIBILITY / ROW_ROUNDING):
                self.sides.p[i] = side

    @cython.cfunc
    def solve(self, m: Mat, c: Vec, mu: float, resolution: float) -> bint:
        """False if it gave up. If M may be singular, it has this relative `resolution`."""
        count, self.wanted = self.sides.n, norm(c)
        releases = full(count, 0.0)  # of each constraint, since the last move
        for _ in range(CHANGES * count):
            end, before = self._face_minimizer(m, c, mu, resolution), self.z
            if not norm(end) < INF:
                return False
            is_blocked = self._advance(end)
            if norm(minus(self.z, before)) > STANDSTILL * (norm(before) + self.wanted):
                releases = full(count, 0.0)
            if is_blocked:
                continue
            misfit = plus(c, 1.0, m.dot(self.z))
            self._find_forces(plus(m.tdot(misfit), mu, self.z))
            released = self._most_wrong(releases)
            if released < 0:
                return True
            self.sides.p[released] = 0.0
            releases.p[released] += 1
        return False

    @cython.cfunc
    def _limit(self, i: Int) -> float:
        return self.low.p[i] if self.sides.p[i] < 0 else self.high.p[i]

    @cython.cfunc
    def _face_minimizer(self, m: Mat, c: Vec, mu: float, resolution: float) -> Vec:
        n = self.x.n
        z = copy(self.z)
        self.free, self.active = [], []
        for i in range(self.sides.n):
            if i < n and self.sides.p[i]:
                z.p[i] = self._limit(i)
            elif i < n:
                self.free.append(i)
            elif self.sides.p[i]:
                self.active.append(i)
        basis = self._null_space(z)
        if not basis.n:
            return z
        z = minus(z, basis.dot(basis.tdot(z)))
        a, span = product(m, basis), None
        if resolution:
            units = empty(a.n)
            for k in range(a.n):  # a column may be nothing but what cancellation has left
                units.p[k] = norm(m.row_scales(magnitudes(column_of(basis, k))))
            qr = factored(with_columns_over(a, units))
            span = qr.rows(qr.rank(resolution), units)
        triangle = triangle_of(a, span)
        back = triangle.solve(triangle.reduced(plus(c, 1.0, m.dot(z))), mu)
        return minus(z, basis.dot(triangle.spread(back)))

    @cython.cfunc
    def _null_space(self, z: Vec) -> Mat:
        """Orthonormal columns that span the face. z is put on it."""
        n, free, count = z.n, len(self.free), len(self.active)
        selection = zeros(n, free)
        for k in range(free):
            selection.put(self.free[k], k, 1.0)
        if not count:
            return selection
        normals, values = zeros(free, count), self.normals.tdot(z)
        for k in range(count):
            row: Int = self.active[k] - n
            for j in range(free):
                normals.put(j, k, self.normals.get(self.free[j], row))
        lengths = normals.norms()
        qr = self.qr = factored(with_columns_over(normals, lengths))
        rank = qr.rank(PARALLEL)
        if self.rows is not None and rank < min(free, count):
            qr = self.qr = self._factor_independent(normals, lengths, self.rows.balance())
            rank = qr.steps
        qr.steps = rank
        gaps = empty(qr.rank(SOUND))
        for k in range(gaps.n):
            i: Int = self.active[qr.place(k)]
            gaps.p[k] = (self._limit(i) - values.p[i - n]) / lengths.p[qr.place(k)]
        move = qr.basis(0, gaps.n).dot(solve_lower(qr.triangle(gaps.n), gaps))
        for j in range(free):
            z.p[cython.cast(Int, self.free[j])] += move.p[j]
        for k in range(count):  # the forces are those of the normals that were factored
            self.forces.p[cython.cast(Int, self.active[k])] = lengths.p[k]
        return product(selection, qr.basis(rank, free))

    @cython.cfunc
    def _factor_independent(self, normals: Mat, lengths: Vec, balance: Vec) -> QR:
        """Rows look parallel if they share a variable whose scale is tiny. Their own units tell."""
        units = empty(normals.m)
        for j in range(units.n):
            place: Int = self.free[j]
            units.p[j] = self.scale.p[place] / balance.p[place]
        balanced = with_rows_times(normals, units)
        qr, kept = factored(with_columns_over(balanced, balanced.norms())), full(lengths.n, 0.0)
        for k in range(qr.rank(PARALLEL)):
            kept.p[qr.place(k)] = lengths.p[qr.place(k)]
        return factored(with_columns_over(normals, kept))

    @cython.cfunc
    def _advance(self, end: Vec) -> bint:
        """Go towards `end`. Returns whether a constraint was met on the way, which is now held."""
        n, z, move = end.n, self.z, minus(end, self.z)
        now, rates = self.normals.tdot(z), self.normals.tdot(move)
        scales = transposed(self.normals).row_scales(plus(magnitudes(z), 1.0, magnitudes(end)))
        fraction: float = 1.0
        steepest: float = 0.0
        blocking: Int = -1
        for i in range(self.sides.n):
            value, rate = (z.p[i], move.p[i]) if i < n else (now.p[i - n], rates.p[i - n])
            slack = 0.0 if i < n else self.slack.p[i] + ROW_ROUNDING * scales.p[i - n]
            room = max(0.0, self.high.p[i] - value if rate > 0 else value - self.low.p[i])
            if self.sides.p[i] or not abs(rate) > room + slack:
                continue
            own = room / abs(rate)
            if own < fraction or (own == fraction and abs(rate) > abs(steepest)):
                fraction, steepest, blocking = own, rate, i
        self.z = end if blocking < 0 else plus(z, fraction, move)
        if blocking >= 0:
            self.sides.p[blocking] = 1.0 if steepest > 0 else -1.0
        return blocking >= 0

    @cython.cfunc
    def _find_forces(self, slope: Vec) -> None:
        """Those that balance the model's slope at the minimiser of the face."""
        n, lengths = slope.n, self.forces
        on_rows = full(self.normals.n, 0.0)
        if self.active:
            on_free = empty(len(self.free))
            for j in range(on_free.n):
                on_free.p[j] = slope.p[cython.cast(Int, self.free[j])]
            found = solve_upper(self.qr.triangle(self.qr.steps), self.qr.rotated(on_free))
            for k in range(found.n):
                i: Int = self.active[self.qr.place(k)]
                on_rows.p[i - n] = -found.p[k] / lengths.p[i]
        self.forces = padded(scaled(-1.0, plus(slope, 1.0, self.normals.dot(on_rows))), lengths.n)
        for j in range(lengths.n):
            if j >= n:
                self.forces.p[j] = on_rows.p[j - n]
            elif not self.sides.p[j]:
                self.forces.p[j] = 0.0

    @cython.cfunc
    def _most_wrong(self, releases: Vec) -> Int:
        """The inequality whose multiplier has the wrong sign by the most, or -1."""
        worst, least = -1, 0.0
        for i in range(self.sides.n):
            pressure = self.forces.p[i] * self.sides.p[i]
            is_free_to_go = self.low.p[i] < self.high.p[i] and releases.p[i] < IDLE_RELEASES
            if pressure < least and is_free_to_go:
                worst, least = i, pressure
        return worst

    @cython.cfunc
    def point(self) -> Vec | None:
        """The end of the move, exactly on the bounds that are held. None if it misses a row."""
        y = plus(self.x, 1.0, over(self.z, self.scale))
        for j in range(y.n):  # what cancellation leaves would miss a vertex in the origin
            if abs(y.p[j]) <= ROW_ROUNDING * abs(self.x.p[j]):
                y.p[j] = 0.0
        y = self.box.clip(y)
        for j in range(y.n):
            if self.sides.p[j]:
                y.p[j] = self.box.lb.p[j] if self.sides.p[j] < 0 else self.box.ub.p[j]
        sizes = plus(magnitudes(self.x), 1.0, magnitudes(y))
        if self.rows is None or self.rows.hold_at(y, sizes, ROW_FEASIBILITY):
            return y
        # A variable near zero has the rounding of the others, and of the move that was wanted.
        balance = self.rows.balance()
        typical = weighted_norm(sizes, balance) + self.wanted / largest(over(self.scale, balance))
        sizes = plus(sizes, NEAR_ZERO * typical, over(full(y.n, 1.0), balance))
        # At a vertex in the origin, x may itself be nothing but rounding.
        was_met = self.rows.hold_at(self.x, sizes, ROW_FEASIBILITY)
        return None if was_met and not self.rows.hold_at(y, sizes, ROW_FEASIBILITY) else y


@cython.cfunc
def active_set(box: Box, rows: Rows | None, x: Vec, scale: Vec, warm: Vec | None) -> ActiveSet:
    program: ActiveSet = ActiveSet.__new__(ActiveSet)
    program.pose(box, rows, x, scale, warm)
    return program


@cython.ccall
def project_from_outside(box: Box, rows: Rows, y: Vec, scale: Vec) -> Vec | None:
    """The point of C nearest to y, which is in the box. None if that is far, or there is none.

    A further variable t moves each row to where y meets it at t = 1, and is pressed back to 0.
    """
    if rows.hold_at(y, magnitudes(y), ROW_ROUNDING):
        return y
    n, values = y.n, rows.matrix.dot(y)
    shifts = minus(Box(rows.lower, rows.upper).clip(values), values)
    a = transposed(stacked(transposed(rows.matrix), shaped(shifts, 1, shifts.n)))
    start, units, c = padded(y, n + 1), padded(scale, n + 1), full(n + 1, 0.0)
    lifted: Box = Box(padded(box.lb, n + 1), padded(box.ub, n + 1))
    start.p[n], lifted.ub.p[n], units.p[n], c.p[n] = 1.0, 1.0, PRESSURE, 2 * PRESSURE
    program = active_set(lifted, Rows(a, rows.lower, rows.upper, units), start, units, None)
    found: Vec | None = program.point() if program.solve(identity(n + 1), c, 0.0, 0.0) else None
    if found is None or found.p[n]:
        return None
    x = padded(found, n)
    return x if rows.hold_at(x, magnitudes(x), 10 * ROW_ROUNDING) else None
