"""A view: one likelihood on one transform of a source."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from scipy import sparse

from ..numerics.sparse_rows import scale_rows, with_values

Family = Literal["gaussian", "poisson", "binomial"]
Transform = Literal["identity", "log1p", "capped", "binary"]

#: The fields of a view that hold a value for each cell.
_PER_CELL = "offset", "size", "cell_weight", "present"
#: The fields that hold a value for each of its features.
_PER_FEATURE = "trials", "shift", "ceiling", "weight", "first_dispersion"


@dataclass(frozen=True, eq=False)
class View:
    """How a source's values are transformed, and the family whose linear predictor explains them."""

    family: Family
    #: Index of the source. Views of one source share its sparse matrix.
    source: int
    transform: Transform = "identity"
    #: Per cell: a term of the linear predictor.
    offset: np.ndarray | None = None
    #: Per cell: divides the values before log1p or the cap.
    size: np.ndarray | None = None
    #: Per feature: binomial trials.
    trials: np.ndarray | None = None
    #: Per feature: taken from Gaussian features that have no zeros, whose mean could swamp float32.
    shift: np.ndarray | None = None
    #: Multiplies the log-likelihood: one number, or one per feature.
    weight: float | np.ndarray = 1.0
    #: Per cell: multiplies a Gaussian view's log-likelihood too.
    cell_weight: np.ndarray | None = None
    #: Per cell: whether it measured these features; None if all of the source's cells did.
    present: np.ndarray | None = None
    #: Per feature: the cap.
    ceiling: np.ndarray | None = None
    #: True for a view of the weighted PCA. Its `weight` is then the precision weight / lambda that it had
    #: there, and the fit fixes lambda so as to keep it.
    weight_is_precision: bool = False
    #: A Poisson view's first lambda, which the warm-up refines. This one suits typical counts.
    first_dispersion: float | np.ndarray = 0.3
    #: Its features among the source's, in increasing order; None for all.
    columns: np.ndarray | None = None
    #: What users call it. Features that a batch lacks split one named view into several.
    name: str = ""

    @property
    def selector(self) -> np.ndarray | slice:
        """Pick its features from an array over the source's."""
        return slice(None) if self.columns is None else self.columns

    @property
    def is_log_ratio(self) -> bool:
        """Whether it is of logs less each cell's mean log, which is then the offset."""
        return self.transform == "log1p" and self.size is None and self.offset is not None

    def _cut(self, fields: Sequence[str], selector: np.ndarray | slice) -> Self:
        arrays = {name: getattr(self, name) for name in fields if np.ndim(getattr(self, name))}
        return replace(self, **{name: values[selector] for name, values in arrays.items()})

    def take(self, cells: np.ndarray | slice) -> Self:
        """Return the view of some cells."""
        return self._cut(_PER_CELL, cells)

    def with_cells_of(self, other: "View") -> Self:
        return replace(self, **{name: getattr(other, name) for name in _PER_CELL})

    def only(self, keep: np.ndarray) -> Self:
        """Return the view of the features under a mask."""
        if keep.all():
            return self
        columns = np.flatnonzero(keep) if self.columns is None else self.columns[keep]
        return replace(self._cut(_PER_FEATURE, keep), columns=columns)

    def values(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Transform its columns of the source's rows. Every transform keeps zeros at zero."""
        if self.transform == "binary":
            return with_values(matrix, np.ones(matrix.nnz, np.float32))
        if self.transform in ("log1p", "capped"):
            per_count = np.ones(matrix.shape[0]) if self.size is None else 1 / self.size
            matrix = scale_rows(matrix, per_count, logs=self.transform == "log1p", caps=self.ceiling)
        data = matrix.data if self.shift is None else matrix.data - self.shift[matrix.indices]
        # Only the Poisson family can use counts that are too large for float32 to hold exactly.
        return with_values(matrix, data if self.family == "poisson" else data.astype(np.float32, copy=False))
