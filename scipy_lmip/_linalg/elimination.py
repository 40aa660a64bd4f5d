"""Symbolic Cholesky factorisation: a fill-reducing order, its cost, and its supernodes.

The work is done on the graph of the groups. A group is a set of variables with the same
neighbours, such as those of one pose.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from .._common import Array, Matrix, Scale
from .._memory import most_entries
from .general import factor_graph

# Times are counted in multiply-adds of a sparse product, about a nanosecond each.
CALLS = 20_000  # time of the calls from Python for one supernode
DENSE_SPEED = 20  # flops of dense algebra in one unit of time
STORING = 3  # time to clear an entry of a dense block, and to solve with it
SCATTERING = 4  # time to subtract an entry of a supernode's update from the later columns
LEAST_WORK = 600  # time for each variable that follows from these, even for a diagonal matrix


class Elimination(NamedTuple):
    """An order of the variables. The other fields describe each group, in that order."""

    order: Array
    widths: Array  # its number of variables
    heights: Array  # the number of later variables that its columns of the factor reach
    parents: Array  # the first later group that they reach, or else simply the next

    @property
    def fill(self) -> float:
        """The entries of the factor."""
        return float(self.widths @ (self.heights + (self.widths + 1) / 2))

    @property
    def flops(self) -> float:
        return float(self.widths @ (self.heights + (self.widths + 1) / 2) ** 2)


def eliminate_groups(pattern: Matrix, groups: Array) -> Elimination:
    """Order a symmetric CSR pattern by minimum degree, by factoring the graph of its groups."""
    sizes = np.bincount(groups)
    leads = np.unique(groups, return_index=True)[1]
    factors = factor_graph(pattern[leads][:, leads])
    widths = sizes[np.argsort(factors.perm_c)]
    lower = factors.L
    count = sizes.size
    rows, firsts = lower.indices, lower.indptr[:-1]
    heights = np.add.reduceat(widths[rows], firsts) - widths
    is_diagonal = rows == np.arange(count).repeat(np.diff(lower.indptr))
    parents = np.minimum.reduceat(np.where(is_diagonal, count, rows), firsts)
    parents = np.where(heights > 0, parents, np.arange(1, count + 1))
    return Elimination(np.argsort(factors.perm_c[groups], kind="stable"), widths, heights, parents)


class Supernodes(NamedTuple):
    """An order of the variables, cut into runs whose columns are stored as dense blocks."""

    order: Array
    starts: Array  # the place in `order` at which each run begins, and then the end of the last
    work: float  # the time of a factorisation
    fill: float  # the entries that it stores, with its table of indices


def find_supernodes(elimination: Elimination, most_work: float) -> Supernodes | None:
    """Merge groups with their parents, although that stores zeros (Ashcraft and Grimes 1989).

    A child joins its parent as long as the work on zeros, in the two together, is less than the
    overhead that the child would have by itself. The answer is None if the factorisation would
    take more than `most_work`, or too much memory.
    """
    order, widths, heights, parents = elimination
    if order.size * LEAST_WORK > most_work:
        return None
    heights = heights.astype(float)
    overheads = CALLS + SCATTERING * heights**2 / 2
    # For each group, those that are merged into it, their variables, and their work without zeros
    members = [[group] for group in range(widths.size)]
    width, useful = widths.tolist(), _dense_work(widths, heights).tolist()
    height, tops = heights.tolist(), []
    for child, (parent, overhead) in enumerate(zip(parents[:-1].tolist(), overheads.tolist())):
        joint_width, joint_work = width[child] + width[parent], useful[child] + useful[parent]
        if _dense_work(joint_width, height[parent]) - joint_work < overhead:
            members[child] += members[parent]
            members[parent] = members[child]
            width[parent] = joint_width
            useful[parent] = joint_work
        else:
            tops.append(child)
    tops.append(widths.size - 1)
    turns = np.argsort(np.fromiter(chain.from_iterable(members[top] for top in tops), int))
    merged, below = np.array(width)[tops], heights[tops]
    work = float(np.sum(_dense_work(merged, below) + overheads[tops]))
    fill = float(np.sum(merged * (merged + below) + below**2 / 2))
    if work > most_work or fill > most_entries(fill):
        return None
    order = order[np.argsort(turns.repeat(widths), kind="stable")]
    return Supernodes(order, np.append(0, np.cumsum(merged)), work, fill)


def _dense_work(width: Scale, height: Scale) -> Scale:
    """The time to factor a block of columns, which has `height` rows below its square."""
    entries = width * (width + height)
    return (width * width / 3 * width + entries * height) / DENSE_SPEED + STORING * entries
