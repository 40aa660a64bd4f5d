"""What the pattern of a sparse Jacobian says about its normal equations. It is analysed once."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._common import Array, Matrix
from .gram import GramPlan, gram_pattern, plan_gram
from .schur import SchurPlan, plan_schur

HUB = 5  # times the usual number of rows


class Pattern:
    """The places of a CSR matrix's entries, zeros included."""

    def __init__(self, matrix: Matrix) -> None:
        self.indices, self.indptr, self.shape = matrix.indices, matrix.indptr, matrix.shape

    def matches(self, matrix: Matrix) -> bool:
        return (
            matrix.shape == self.shape
            and np.array_equal(matrix.indptr, self.indptr)
            and np.array_equal(matrix.indices, self.indices)
        )

    def ones(self) -> Matrix:
        return sparse.csr_array((np.ones(self.indices.size), self.indices, self.indptr), self.shape)

    def of_gram(self) -> Matrix:
        """The pattern of JᵀJ, whichever entries happen to be zero."""
        return self.gram_plan.pattern if self.gram_plan else gram_pattern(self.ones())

    @cached_property
    def gram_plan(self) -> GramPlan | None:
        return plan_gram(self.indices, self.indptr, self.shape[1])

    @cached_property
    def groups(self) -> Array:
        """A number for each variable, which those with the same column pattern share."""
        signatures = self.ones().T @ np.random.default_rng(0).random(self.shape[0])
        empty = np.flatnonzero(signatures == 0)
        signatures[empty] = -1.0 - empty
        return np.unique(signatures, return_inverse=True)[1]

    @cached_property
    def schur(self) -> SchurPlan | None:
        """Only where a few variables are in far more rows than most can elimination pay."""
        counts = np.bincount(self.indices, minlength=self.shape[1])
        if counts.max() < HUB * np.median(counts[:: max(1, counts.size // 1000)]):
            return None
        return plan_schur(self.indices, self.indptr, self.groups, counts)
