"""A chunk: a run of cells with everything a sweep needs to know of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from ..data.containers import Held, is_dask, read_rows
from ..data.design import Design
from ..data.sources import Source
from ..data.views import View
from ..numerics.sparse_products import column_sums
from ..numerics.sparse_rows import pick_columns, with_values

#: A chunk is large enough to pay for its task, and small enough to share out and to hold.
MIN_CHUNK_ROWS, MAX_CHUNK_ROWS, MAX_CHUNK_ENTRIES = 512, 4096, 2**27


@dataclass(frozen=True, eq=False)
class Table:
    """One view of the cells of a chunk that have it."""

    view: View
    #: Where those cells lie in the chunk.
    cells: np.ndarray | slice
    #: The source's entries for its features, transformed.
    values: sparse.csr_array
    design: sparse.csr_array | None

    @cached_property
    def sums(self) -> tuple[np.ndarray, sparse.csr_array]:
        """The values' weighted `column_sums`, and their weighted products with each design term.

        Those are sparse, so that a chunk does not hold thousands of batches x all the features.
        """
        by_term = sparse.csr_array((0, self.values.shape[1]))
        if self.design is not None:
            by_term = self.weighted(self.design).T.tocsr().astype(np.float32) @ self.values
        return column_sums(self.values, self.view.cell_weight, self.view.offset), by_term

    def take(self, keep: np.ndarray) -> Self:
        """The cells under a mask over the chunk."""
        own = keep[self.cells]
        cells = self.cells if isinstance(self.cells, slice) else (np.cumsum(keep) - 1)[self.cells][own]
        design = None if self.design is None else self.design[own]
        return type(self)(self.view.take(own), cells, self.values[own], design)

    def weighted(self, rows: Any) -> Any:
        """Each cell's row of a dense or sparse matrix, times the cell's weight."""
        if (weights := self.view.cell_weight) is None:
            return rows
        if sparse.issparse(rows):
            return with_values(rows, rows.data * np.repeat(weights, np.diff(rows.indptr)))
        return rows * weights[:, None]

    def predictors(self, factors: np.ndarray) -> np.ndarray:
        """The columns [h, 1, offset], from the factors of the whole chunk."""
        result = np.ones((self.values.shape[0], factors.shape[1] + 2), np.float32)
        result[:, :-2] = factors[self.cells]
        result[:, -1] = 0 if self.view.offset is None else self.view.offset
        return result


@dataclass(frozen=True, eq=False)
class Chunk:
    #: The cells' positions in the whole data.
    index: np.ndarray
    #: Per source: the cells that it holds, and their rows.
    present: Sequence[np.ndarray | slice]
    matrices: Sequence[sparse.csr_array]
    views: Sequence[View]
    design: sparse.csr_array | None
    #: The tables of its views, if it is visited often. They then stand in for the matrices.
    kept: list[Table] | None = None

    def with_views(self, views: Sequence[View]) -> Self:
        return replace(self, views=views, kept=None)

    def tables(self) -> list[Table]:
        """One for each view. Views of the same features share their pattern."""
        if self.kept is not None:
            return self.kept
        tables, picked = [], {}
        for view in self.views:
            cells, raw = self.present[view.source], self.matrices[view.source]
            if view.columns is not None:
                if (key := (view.source, view.columns.tobytes())) not in picked:
                    picked[key] = pick_columns(raw, view.columns)
                raw = picked[key]
            if view.present is not None:
                measured = view.present[cells]
                raw, cells = raw[measured], np.arange(len(self.index))[cells][measured]
            own = view.take(cells)
            design = self.design if self.design is None or isinstance(cells, slice) else self.design[cells]
            tables.append(Table(own, cells, own.values(raw), design))
        return tables


class Plan(NamedTuple):
    """A chunk without its matrices, and the rows of each source that belong in it."""

    blank: Chunk
    rows: Sequence[np.ndarray | slice]

    def read(self, sources: Sequence[Source]) -> Chunk:
        pairs = zip(sources, self.rows, strict=True)
        return replace(self.blank, matrices=[read_rows(s.matrix, rows, s.columns) for s, rows in pairs])


def _boundaries(sources: Sequence[Source], n_terms: int, density: float) -> np.ndarray:
    """Where chunks start and stop. It ignores the number of threads, so that the order of sums does too."""
    n_cells, n_features = sources[0].n_cells, sum(source.n_features for source in sources)
    # A chunk returns features x (factors + terms) sums, which must stay cheap beside the work on its cells.
    rows = max(n_cells // 16, 8 * n_terms, min(int(16 / density), n_cells // 2))
    rows = min(rows, MAX_CHUNK_ROWS)
    if not all(isinstance(source.matrix, Held) for source in sources):  # it may be read as a dense array
        rows = min(rows, MAX_CHUNK_ENTRIES // n_features)
    rows = max(rows, MIN_CHUNK_ROWS)
    for source in sources:
        # Whole blocks, so that each is computed once.
        if is_dask(source.matrix) and (source.rows is None or (np.diff(source.rows, prepend=-1) > 0).all()):
            edges = np.cumsum([0, *source.matrix.chunks[0]])
            edges = edges if source.rows is None else np.searchsorted(source.rows, edges)
            return np.unique([*edges[np.unique(edges // rows, return_index=True)[1]], n_cells])
    n_chunks = 1 if n_cells < MIN_CHUNK_ROWS // 2 else 2 * -(-n_cells // (2 * rows))
    return np.linspace(0, n_cells, n_chunks + 1).astype(int)


def plan_chunks(
    sources: Sequence[Source], views: Sequence[View], design: Design | None, density: float = 1.0
) -> Iterator[Plan]:
    """`density` is the share of non-zeros, where it is known."""
    edges = _boundaries(sources, 0 if design is None else design.matrix.shape[1], density).tolist()
    for start, stop in pairwise(edges):
        present, rows = zip(*(source.locate(start, stop) for source in sources), strict=True)
        run = slice(start, stop)
        own_design = None if design is None else design.matrix[run]
        yield Plan(Chunk(np.arange(start, stop), present, (), [v.take(run) for v in views], own_design), rows)
