"""A constraint on some of the variables."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Block:
    """A constraint that applies to ``x[indices]`` only.

    Parameters
    ----------
    indices : array_like of int or bool, or slice
        The variables, each at most once. For a set of matrices, give one index for each entry,
        row by row or in the matrix's shape.
    item : object
        Anything that `constraints` takes.

    Raises
    ------
    ValueError
        If an index is repeated or out of range, at the latest when the block is used in a fit.

    Examples
    --------
    Two weights that sum to one, and a free offset:

    >>> from scipy_lmip import Block, Simplex, least_squares_constrained
    >>> weights = Block([0, 1], Simplex())
    >>> fit = least_squares_constrained(lambda x: x - [1, 0.5, 7], [1, 0, 0], constraints=weights)
    >>> fit.x.round(6)
    array([0.75, 0.25, 7.  ])
    """

    indices: Any
    item: Any
