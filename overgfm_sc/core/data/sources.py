"""A source: one matrix of a fit, and how its rows and columns map to cells and features."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..numerics.guards import TINY
from .containers import Matrix


@dataclass(frozen=True, eq=False)
class Source:
    """A matrix, the columns of it that are fitted, and where each cell lies in it."""

    matrix: Matrix
    #: How messages refer to it.
    name: str
    #: The column of each feature. None takes every column.
    columns: np.ndarray | None = None
    #: The row of each cell, or -1 for a cell that the matrix lacks. None means that the rows are the cells.
    rows: np.ndarray | None = None

    @property
    def n_cells(self) -> int:
        return self.matrix.shape[0] if self.rows is None else len(self.rows)

    @property
    def n_features(self) -> int:
        return self.matrix.shape[1] if self.columns is None else len(self.columns)

    @property
    def present(self) -> np.ndarray:
        """A mask of the cells that the matrix holds."""
        return np.ones(self.n_cells, bool) if self.rows is None else self.rows >= 0

    @property
    def coverage(self) -> float:
        """The share of the cells that the matrix holds."""
        return 1.0 if self.rows is None else max(float(np.mean(self.rows >= 0)), TINY)

    def only(self, features: np.ndarray) -> Self:
        """Return the source of the given features. They are positions among its features, and not columns."""
        return replace(self, columns=features if self.columns is None else self.columns[features])

    def locate(self, start: int, stop: int) -> tuple[np.ndarray | slice, np.ndarray | slice]:
        """Return which of the cells from `start` to `stop` the matrix holds, and their rows in it.

        The cells are counted from `start`. Consecutive rows come as a slice, which is faster to read.
        """
        if self.rows is None:
            return slice(None), slice(start, stop)
        present = np.flatnonzero(self.rows[start:stop] >= 0)
        rows = self.rows[start:stop][present]
        if len(rows) == 0:
            return present, slice(0, 0)
        if (np.diff(rows) == 1).all():
            return present, slice(int(rows[0]), int(rows[-1]) + 1)
        return present, rows
