"""Chunks, the runs of consecutive cells that tasks work on.

A `Plan` says which rows belong to a chunk. Reading it gives the `Chunk`, which holds the sources' raw values.
The chunk then makes a `Table` of transformed values for each view.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from math import ceil
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from ..data.containers import Held, is_dask, read_rows
from ..data.design import Design
from ..data.sources import Source
from ..data.views import View
from ..numerics.sparse_products import column_sums
from ..numerics.sparse_rows import pick_columns, with_values

#: The least size that is aimed at, so that a chunk's work outweighs the cost of its task.
MIN_CHUNK_ROWS = 512
#: The greatest size that is aimed at, so that chunks can be shared out among threads.
MAX_CHUNK_ROWS = 4096
#: The most cells x features in a chunk that may be read as a dense array, which bounds its memory.
MAX_CHUNK_ENTRIES = 2**27
#: The number of chunks that is aimed at within those limits, so that several threads have work.
PREFERRED_CHUNKS = 16
#: A chunk returns sums for each feature and design term. With this many cells to a term, those stay cheap
#: beside the work on its cells.
CHUNK_ROWS_PER_TERM = 8
#: Likewise for the sums for each feature and factor: a chunk should hold this many non-zeros to a feature.
CHUNK_NONZEROS_PER_FEATURE = 16
#: Fewer cells than this are not worth a second task, and make one chunk.
FEWEST_CELLS_TO_SPLIT = 256


@dataclass(frozen=True, eq=False)
class Table:
    """The values of one view, for the cells of a chunk that have that view."""

    #: The view, cut to those cells.
    view: View
    #: Where those cells lie in the chunk.
    cells: np.ndarray | slice
    #: Cells x the view's features, transformed.
    values: sparse.csr_array
    #: Cells x design terms.
    design: sparse.csr_array | None

    @cached_property
    def sums(self) -> tuple[np.ndarray, sparse.csr_array]:
        """The values' weighted `column_sums`, and their weighted products with each design term.

        The products are sparse, so that a chunk does not hold thousands of batches x all the features.
        """
        if self.design is None:
            by_term = sparse.csr_array((0, self.values.shape[1]))
        else:
            by_term = self.weighted(self.design).T.tocsr().astype(np.float32) @ self.values
        return column_sums(self.values, self.view.cell_weight, self.view.offset), by_term

    def take(self, keep: np.ndarray) -> Self:
        """Return the table that the chunk would have if it held only the cells under the mask `keep`."""
        kept_rows = keep[self.cells]
        cells = self.cells
        if not isinstance(cells, slice):
            new_positions = np.cumsum(keep) - 1
            cells = new_positions[cells][kept_rows]
        return type(self)(
            view=self.view.take(kept_rows),
            cells=cells,
            values=self.values[kept_rows],
            design=None if self.design is None else self.design[kept_rows],
        )

    def weighted(self, rows: Any) -> Any:
        """Return a dense or CSR matrix with each cell's row multiplied by the cell's weight."""
        weights = self.view.cell_weight
        if weights is None:
            return rows
        if sparse.issparse(rows):
            return with_values(rows, rows.data * np.repeat(weights, np.diff(rows.indptr)))
        return rows * weights[:, None]

    def predictors(self, factors: np.ndarray) -> np.ndarray:
        """Return the columns [factors, 1, offset] for the table's cells, from the factors of the chunk."""
        result = np.ones((self.values.shape[0], factors.shape[1] + 2), np.float32)
        result[:, :-2] = factors[self.cells]
        result[:, -1] = 0 if self.view.offset is None else self.view.offset
        return result


@dataclass(frozen=True, eq=False)
class Chunk:
    """A run of consecutive cells, with everything that a task needs to know of them."""

    #: The cells' positions among all the cells.
    index: np.ndarray
    #: Per source: which of the chunk's cells it holds.
    present: Sequence[np.ndarray | slice]
    #: Per source: the rows of those cells.
    matrices: Sequence[sparse.csr_array]
    #: The views, cut to the chunk's cells.
    views: Sequence[View]
    design: sparse.csr_array | None
    #: The tables of its views, if it is visited often. They then stand in for the matrices.
    kept: list[Table] | None = None

    def with_views(self, views: Sequence[View]) -> Self:
        """Return the chunk under other views, which must already be cut to its cells."""
        return replace(self, views=views, kept=None)

    def tables(self) -> list[Table]:
        """Return a table for each view. Views of the same features share their index arrays."""
        if self.kept is not None:
            return self.kept
        tables = []
        picked: dict[tuple[int, bytes], sparse.csr_array] = {}
        for view in self.views:
            raw = self.matrices[view.source]
            if view.columns is not None:
                key = (view.source, view.columns.tobytes())
                if key not in picked:
                    picked[key] = pick_columns(raw, view.columns)
                raw = picked[key]
            tables.append(self._table(view, raw))
        return tables

    def _table(self, view: View, raw: sparse.csr_array) -> Table:
        """Transform `raw`, the view's columns of its source, for the cells that measured them."""
        cells = self.present[view.source]
        if view.present is not None:
            is_measured = view.present[cells]
            raw = raw[is_measured]
            cells = np.arange(len(self.index))[cells][is_measured]
        view = view.take(cells)
        design = self.design
        if design is not None and not isinstance(cells, slice):
            design = design[cells]
        return Table(view=view, cells=cells, values=view.values(raw), design=design)


class Plan(NamedTuple):
    """A chunk that has not been read yet."""

    #: The chunk without its matrices.
    blank: Chunk
    #: Per source: the rows that belong in the chunk.
    rows: Sequence[np.ndarray | slice]

    def read(self, sources: Sequence[Source]) -> Chunk:
        matrices = [
            read_rows(source.matrix, rows, source.columns)
            for source, rows in zip(sources, self.rows, strict=True)
        ]
        return replace(self.blank, matrices=matrices)


def _rows_per_chunk(sources: Sequence[Source], n_terms: int, density: float) -> int:
    """Return the size to aim at. It ignores the number of threads, so that the order of sums does too."""
    n_cells = sources[0].n_cells
    # However sparse the data, it is still split in two.
    for_density = min(int(CHUNK_NONZEROS_PER_FEATURE / density), n_cells // 2)
    n_rows = max(n_cells // PREFERRED_CHUNKS, CHUNK_ROWS_PER_TERM * n_terms, for_density)
    n_rows = min(n_rows, MAX_CHUNK_ROWS)
    may_be_dense = not all(isinstance(source.matrix, Held) for source in sources)
    if may_be_dense:
        n_features = sum(source.n_features for source in sources)
        n_rows = min(n_rows, MAX_CHUNK_ENTRIES // n_features)
    return max(n_rows, MIN_CHUNK_ROWS)


def _is_in_row_order(source: Source) -> bool:
    """Tell whether the source holds every cell, and in the order of its matrix's rows."""
    return source.rows is None or bool((np.diff(source.rows, prepend=-1) > 0).all())


def _dask_boundaries(source: Source, block_sizes: Sequence[int], n_rows: int) -> np.ndarray:
    """Return boundaries about `n_rows` apart that split no Dask block, so that each is computed once."""
    block_edges = np.cumsum([0, *block_sizes])
    if source.rows is not None:
        block_edges = np.searchsorted(source.rows, block_edges)
    _, first_in_each_run = np.unique(block_edges // n_rows, return_index=True)
    return np.unique([*block_edges[first_in_each_run], source.n_cells])


def _boundaries(sources: Sequence[Source], n_terms: int, density: float) -> np.ndarray:
    """Return the position of each chunk's first cell, followed by the number of cells."""
    n_cells = sources[0].n_cells
    n_rows = _rows_per_chunk(sources, n_terms, density)
    for source in sources:
        if is_dask(source.matrix) and _is_in_row_order(source):
            return _dask_boundaries(source, source.matrix.chunks[0], n_rows)
    if n_cells < FEWEST_CELLS_TO_SPLIT:
        return np.array([0, n_cells])
    n_chunks = 2 * ceil(n_cells / (2 * n_rows))  # an even number, which two threads share equally
    return np.linspace(0, n_cells, n_chunks + 1).astype(int)


def plan_chunks(
    sources: Sequence[Source], views: Sequence[View], design: Design | None, density: float = 1.0
) -> Iterator[Plan]:
    """Yield the plans of chunks that cover all the cells. `density` is the share of non-zeros, if known."""
    n_terms = 0 if design is None else design.matrix.shape[1]
    for start, stop in pairwise(_boundaries(sources, n_terms, density).tolist()):
        locations = [source.locate(start, stop) for source in sources]
        present, rows = zip(*locations, strict=True)
        cells = slice(start, stop)
        blank = Chunk(
            index=np.arange(start, stop),
            present=present,
            matrices=(),
            views=[view.take(cells) for view in views],
            design=None if design is None else design.matrix[cells],
        )
        yield Plan(blank, rows)
