"""Batches and covariates as one sparse design matrix, with a few entries per cell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._errors import InputError
from ..numerics.spans import spans_of
from ..numerics.sparse_rows import Rows, from_rows

#: The prior variance of a batch's effect. It shrinks the effect of a batch that has only a few cells.
BATCH_VARIANCE = 1.0
#: The prior variance of a covariate's effect, which is so wide that it shrinks next to nothing.
COVARIATE_VARIANCE = 100.0

#: A column's batches sum to the intercept, so a regression on both needs this ridge to have a solution.
BATCH_RIDGE = 1e-9
#: A term has at least this information, so that one that no cell has gets a huge but finite error variance.
LEAST_INFORMATION = 1e-6
#: Keeps the scaling of a term that is zero in all cells finite.
LEAST_SUM_OF_SQUARES = 1e-12
#: Covariates of unit length are collinear if a combination of them keeps a smaller sum of squares than this
#: once the batches are regressed out. It leaves room for `BATCH_RIDGE` and for rounding.
COLLINEAR_EIGENVALUE = 1e-7


@dataclass(frozen=True, eq=False)
class Variable:
    """One batch column or covariate. It takes one or more columns of the design, which are its terms."""

    name: str
    #: Per cell: a standardised number, or the code of a level. Code -1 is the reference level.
    values: np.ndarray
    #: The number of levels that have a term. It is None for a numeric covariate.
    n_levels: int | None = None
    is_batch: bool = False

    @property
    def width(self) -> int:
        """The number of its terms."""
        return 1 if self.n_levels is None else self.n_levels

    def columns(self) -> sparse.csr_array:
        """Return its cells x terms matrix, which holds the numbers or an indicator of each level."""
        if self.n_levels is None:
            return sparse.csr_array(self.values[:, None])
        cells = np.flatnonzero(self.values >= 0)
        levels = self.values[cells]
        shape = (len(self.values), self.n_levels)
        return sparse.csr_array((np.ones(len(cells)), (cells, levels)), shape=shape)


@dataclass(frozen=True, eq=False)
class Design:
    """The variables of a fit, and the matrix of their terms. It has no intercept."""

    variables: Sequence[Variable]
    #: Cells x terms, in the order of the variables.
    matrix: sparse.csr_array

    @classmethod
    def of(cls, variables: Sequence[Variable]) -> Self:
        """Build the design of these variables, with the float32 values and int32 indices of the kernels."""
        matrix = sparse.hstack([variable.columns() for variable in variables], format="csr")
        values = matrix.data.astype(np.float32)
        indices = matrix.indices.astype(np.int32)
        indptr = matrix.indptr.astype(np.int32)
        return cls(variables, sparse.csr_array((values, indices, indptr), shape=matrix.shape))

    def take(self, cells: np.ndarray | slice) -> Self:
        """Return the design of the given cells, with all of the terms."""
        variables = [replace(variable, values=variable.values[cells]) for variable in self.variables]
        return type(self)(variables, self.matrix[cells])

    def without(self, variables: Sequence[bool]) -> Self:
        """Return the design with zeros in the terms of the marked variables, whose effects are then zero."""
        is_dropped = self._per_term(variables)
        matrix = self.matrix.copy()
        matrix.data[is_dropped[matrix.indices]] = 0
        matrix.eliminate_zeros()
        return replace(self, matrix=matrix)

    @property
    def spans(self) -> list[slice]:
        """The slice of the terms that belongs to each variable."""
        return spans_of(variable.width for variable in self.variables)

    @property
    def is_batch(self) -> np.ndarray:
        """A mask of the terms that are batches."""
        return self._per_term([variable.is_batch for variable in self.variables])

    @property
    def variances(self) -> np.ndarray:
        """The prior variance of each term's effect."""
        return np.where(self.is_batch, BATCH_VARIANCE, COVARIATE_VARIANCE)

    def _per_term(self, flags: Sequence[bool]) -> np.ndarray:
        """Repeat each variable's flag for each of its terms."""
        return np.repeat(flags, [variable.width for variable in self.variables])

    def _covariate_gram(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the Gram matrix of the covariates' residuals, and the lengths of the covariates' terms.

        With C for the covariates' terms, and K for the intercept and the batches, the residuals of C on K
        have the Gram matrix C'C - C'K (K'K)^-1 K'C. The lengths are the roots of the diagonal of C'C.
        """
        known = known_columns(self.matrix.shape[0], self.matrix[:, self.is_batch])
        covariates = self.matrix[:, ~self.is_batch].astype(float)
        cross = (known.T @ covariates).toarray()
        gram = (covariates.T @ covariates).toarray()
        known_gram = known.T @ known + BATCH_RIDGE * sparse.eye_array(known.shape[1])
        explained = cross.T @ splu(known_gram.tocsc()).solve(cross)
        lengths = np.sqrt(np.maximum(np.diag(gram), LEAST_SUM_OF_SQUARES))
        return gram - explained, lengths

    def error_variances(self) -> np.ndarray:
        """Return the variance of each term's least-squares effect on values of variance 1.

        For a batch it is 1 / its number of cells. For the covariates it is the diagonal of the inverse of
        their residuals' Gram matrix. It is far above 1 for a term that these cells say nothing of.
        """
        # The matrix is built again, since `without` may have set some batches' terms to zero.
        cells_per_term = Design.of(self.variables).matrix.sum(axis=0, dtype=float)
        variances = 1 / np.maximum(cells_per_term, LEAST_INFORMATION)
        if not self.is_batch.all():
            gram, _ = self._covariate_gram()
            covariance = np.linalg.inv(gram + LEAST_INFORMATION * np.eye(len(gram)))
            variances[~self.is_batch] = np.diag(covariance)
        return variances

    def require_full_rank(self) -> None:
        """Refuse the first covariate that the batches and the covariates before it partly determine.

        Batches may determine each other, since their effects are shrunk.
        """
        batches = [variable for variable in self.variables if variable.is_batch]
        covariates = [variable for variable in self.variables if not variable.is_batch]
        if len(self.variables) < 2 or not covariates:
            return
        gram, lengths = self._covariate_gram()
        gram /= np.outer(lengths, lengths)
        for k, span in enumerate(spans_of(variable.width for variable in covariates)):
            least_eigenvalue = np.linalg.eigvalsh(gram[: span.stop, : span.stop])[0]
            if least_eigenvalue < COLLINEAR_EIGENVALUE:
                others = ", ".join(repr(variable.name) for variable in batches + covariates[:k])
                raise InputError(
                    f"Column {covariates[k].name!r} is collinear with {others}: they determine all or part "
                    "of it, so their effects cannot be told apart. Drop it, or move it to `batch_key`."
                )


def known_columns(
    n_cells: int, design: sparse.csr_array | None, *extra: np.ndarray | float
) -> sparse.csr_array:
    """Return the matrix of columns [1, *extra, design], which explain a value without the factors."""
    dense = np.column_stack([np.broadcast_to(column, n_cells) for column in (1.0, *extra)])
    width = dense.shape[1]
    # Every entry of the dense columns is stored, even a zero.
    indptr = np.arange(n_cells + 1, dtype=np.int32) * width
    indices = np.tile(np.arange(width, dtype=np.int32), n_cells)
    known = from_rows(Rows(indptr, indices, dense.ravel()), width)
    return known if design is None else sparse.hstack([known, design], format="csr")
