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

#: Prior variances of an effect. A batch of a few cells is shrunk; a covariate next to not at all.
BATCH_VARIANCE, COVARIATE_VARIANCE = 1.0, 100.0


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    #: Per cell: a standardised number, or the code of a level. Code -1 is the reference level.
    values: np.ndarray
    #: None for a number.
    n_levels: int | None = None
    is_batch: bool = False

    @property
    def width(self) -> int:
        return 1 if self.n_levels is None else self.n_levels

    def columns(self) -> sparse.csr_array:
        if self.n_levels is None:
            return sparse.csr_array(self.values[:, None])
        cells = np.flatnonzero(self.values >= 0)
        shape = len(self.values), self.n_levels
        return sparse.csr_array((np.ones(len(cells)), (cells, self.values[cells])), shape=shape)


@dataclass(frozen=True, eq=False)
class Design:
    variables: Sequence[Variable]
    matrix: sparse.csr_array

    @classmethod
    def of(cls, variables: Sequence[Variable]) -> Self:
        matrix = sparse.hstack([variable.columns() for variable in variables], format="csr")
        parts = (
            matrix.data.astype(np.float32),
            matrix.indices.astype(np.int32),
            matrix.indptr.astype(np.int32),
        )
        return cls(variables, sparse.csr_array(parts, shape=matrix.shape))

    def take(self, cells: np.ndarray | slice) -> Self:
        variables = [replace(variable, values=variable.values[cells]) for variable in self.variables]
        return type(self)(variables, self.matrix[cells])

    def without(self, variables: Sequence[bool]) -> Self:
        """With zeros in these variables' terms, whose effects are then zero too."""
        matrix = self.matrix.copy()
        matrix.data[np.repeat(variables, [v.width for v in self.variables])[matrix.indices]] = 0
        matrix.eliminate_zeros()
        return replace(self, matrix=matrix)

    @property
    def spans(self) -> list[slice]:
        """Each variable's terms."""
        return spans_of(variable.width for variable in self.variables)

    @property
    def is_batch(self) -> np.ndarray:
        """Per term."""
        return np.repeat([v.is_batch for v in self.variables], [v.width for v in self.variables])

    @property
    def variances(self) -> np.ndarray:
        return np.where(self.is_batch, BATCH_VARIANCE, COVARIATE_VARIANCE)

    def _covariate_gram(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the covariates' terms less what the intercept and the batches explain; and their own lengths."""
        known = known_columns(self.matrix.shape[0], self.matrix[:, self.is_batch])
        own = self.matrix[:, ~self.is_batch].astype(float)
        cross, squares = (known.T @ own).toarray(), (own.T @ own).toarray()
        ridged = known.T @ known + 1e-9 * sparse.eye_array(known.shape[1])
        return squares - cross.T @ splu(ridged.tocsc()).solve(cross), np.sqrt(
            np.maximum(np.diag(squares), 1e-12)
        )

    def error_variances(self) -> np.ndarray:
        """Of each term's least-squares effect on values of variance 1. A batch's is 1 / its cells.

        It is far above 1 for a term that these cells say nothing of.
        """
        variances = 1 / np.maximum(Design.of(self.variables).matrix.sum(axis=0, dtype=float), 1e-6)
        if not self.is_batch.all():
            gram = self._covariate_gram()[0]
            variances[~self.is_batch] = np.diag(np.linalg.inv(gram + 1e-6 * np.eye(len(gram))))
        return variances

    def require_full_rank(self) -> None:
        """Refuse the first covariate that the batches and the covariates before it partly determine.

        Batches may determine each other, since their effects are shrunk.
        """
        batches, covariates = ([v for v in self.variables if v.is_batch == own] for own in (True, False))
        if len(self.variables) < 2 or not covariates:
            return
        left, spread = self._covariate_gram()
        left /= np.outer(spread, spread)
        for k, span in enumerate(spans_of(variable.width for variable in covariates)):
            if np.linalg.eigvalsh(left[: span.stop, : span.stop])[0] < 1e-7:
                others = ", ".join(repr(v.name) for v in batches + covariates[:k])
                raise InputError(
                    f"Column {covariates[k].name!r} is collinear with {others}: they determine all or part "
                    "of it, so their effects cannot be told apart. Drop it, or move it to `batch_key`."
                )


def known_columns(
    n_cells: int, design: sparse.csr_array | None, *extra: np.ndarray | float
) -> sparse.csr_array:
    """The columns [1, *extra, design]: what explains a value without the factors."""
    dense = np.column_stack([np.broadcast_to(column, n_cells) for column in (1.0, *extra)])
    width = dense.shape[1]
    indptr, indices = np.arange(n_cells + 1, dtype=np.int32) * width, np.arange(width, dtype=np.int32)
    known = from_rows(Rows(indptr, np.tile(indices, n_cells), dense.ravel()), width)
    return known if design is None else sparse.hstack([known, design], format="csr")
