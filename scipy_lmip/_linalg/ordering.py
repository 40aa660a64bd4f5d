"""The choice of a factorisation for a sparse positive definite matrix, by its estimated time.

Times are counted in multiply-adds of a sparse product, about a nanosecond each.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._common import Array, Matrix
from .._memory import most_entries
from .elimination import DENSE_SPEED, eliminate_groups, find_supernodes
from .general import HUB, FixedPattern
from .pattern import Pattern
from .supernodal import Supernodal

NARROW = 4  # a band this many times the mean row length is not worth reordering
BAND_LIMIT = 450  # up to this half-width LAPACK's band Cholesky beats SuperLU on 2-D grids
HANDLING = 10  # time to store and use an entry of a band
DISSECTION_WORK = 10  # flops of a fill-reducing order, in cubes of the widest separator
SUPERLU_TIMES = (0.25, 55.0)  # for a flop, and for an entry of the factor
SUPERNODAL_MARGIN = 1.3  # allows for its tables of indices, and for its slower solves
SUPERNODAL_FLOOR = 3e3  # below this time for each variable, single variables are not worth merging
TRIAL = 2e4  # the most time for each entry that a trial on the graph of the groups may take


class Ordering:
    """How a CSR matrix JᵀJ is best factored. It serves every J with the same pattern.

    `fill` estimates the entries of a factor, and `work` its time. The first estimate comes from
    the band. Where that will not do, or a minimum-degree order proves better, `general` factors.
    """

    def __init__(self, matrix: Matrix, pattern: Pattern) -> None:
        n, lengths = matrix.shape[0], np.diff(matrix.indptr)
        self.order: Array | None = None
        self.hubs = 0
        self.general: FixedPattern | Supernodal | None = None
        width = int((np.repeat(np.arange(n), lengths) - matrix.indices).max(initial=0))
        if width > NARROW * matrix.nnz / n:
            width = self._reorder(matrix, lengths, width)
        fits = n * width <= most_entries()
        self.banded = not self.hubs and width <= BAND_LIMIT and fits
        self.narrow = width <= BAND_LIMIT / 10
        if self.banded:
            self.fill = float(n * width)
            self.work = n * width**2 / DENSE_SPEED + HANDLING * self.fill
        else:
            self.fill = min(n * width, DISSECTION_WORK * width**2) + self.hubs**2 + matrix.nnz
            self.work = min(n * width**2, DISSECTION_WORK * width**3) + self.hubs**3 / 3
            self.work += 10 * HANDLING * matrix.nnz
        self.pattern, self._is_postponed, self._factorizations = pattern, False, 0
        # Many hubs, such as the cameras along a street, need not all be coupled to each other.
        if not self.narrow or self.hubs**3 / 3 > self.work / 2:
            if (size := n / (pattern.groups.max() + 1)) > 1.8:  # mostly pairs, or larger
                if self.work / size**3 <= TRIAL * matrix.nnz:
                    self._try_minimum_degree()
            else:
                self._is_postponed = not self.hubs and self.work > SUPERNODAL_FLOOR * n

    def note_factorization(self) -> None:
        """Without groups the trial is a whole factorisation, so it waits until several are due."""
        self._factorizations += 1
        if self._is_postponed and self._factorizations > self.banded:
            self._is_postponed = False
            self._try_minimum_degree()
        if not (self.banded or self.general):
            order = self.order if self.narrow and not self.hubs else None
            self.general = FixedPattern(self.pattern.of_gram(), order)

    def _try_minimum_degree(self) -> None:
        """Take the fastest factorisation in that order, unless the band is faster still."""
        pattern = self.pattern.of_gram()
        found = eliminate_groups(pattern, self.pattern.groups)
        work = float(np.dot(SUPERLU_TIMES, (found.flops, found.fill)))
        supernodes = find_supernodes(found, work / SUPERNODAL_MARGIN)
        least = SUPERNODAL_MARGIN * supernodes.work if supernodes else work
        if self.banded and self.work <= least:
            return
        self.banded, self.narrow, self.work = False, False, least
        if supernodes:
            self.general = Supernodal(pattern, supernodes)
            self.fill = supernodes.fill
        else:
            self.general = FixedPattern(pattern, found.order)
            self.fill = 2 * found.fill

    def _reorder(self, matrix: Matrix, lengths: Array, width: int) -> int:
        """Put hubs last and narrow the band of the rest. Returns that band's half-width."""
        hub = lengths > HUB * max(np.median(lengths), 1)
        rest = np.flatnonzero(~hub)
        body = matrix[rest][:, rest] if hub.any() else matrix
        order = reverse_cuthill_mckee(sparse.csr_matrix(body), symmetric_mode=True)
        place = np.argsort(order)
        rows = np.repeat(place, np.diff(body.indptr))
        narrowed = int((rows - place[body.indices]).max(initial=0))
        if narrowed >= width and not hub.any():
            return width
        self.hubs = int(hub.sum())
        self.order = np.concatenate([rest[order], np.flatnonzero(hub)])
        return narrowed
