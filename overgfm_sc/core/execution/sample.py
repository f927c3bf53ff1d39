"""Cells that are drawn from the data and held in memory, to learn the features' parameters from.

Which cells are drawn depends on the seed and the data alone, never on the container or on the cells' types.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse

from ..data.containers import Held, canonical
from ..data.design import Design, known_columns
from ..data.problem import Problem
from ..data.sources import Source
from ..data.views import View
from ..numerics.guards import TINY
from .cells import Cells
from .chunks import Chunk
from .passes import over_cells
from .threads import Pool

#: Loadings are learnt from as many cells as hold this many non-zeros, which bounds the sample's memory.
LEARNING_NONZEROS = 2**26
#: The least and the most cells to learn from, whatever their non-zeros. The other cells are only placed.
LEARNING_CELLS = (30_000, 100_000)
#: A sample keeps about this many cells of even the smallest batch.
FEWEST_IN_GROUP = 20
#: For the progress bar: the passes over a sample that a typical fit makes.
TYPICAL_PASSES = 50
#: For the progress bar: learning from a cell takes as long as placing this many.
LEARNING_COST = 3


@dataclass(frozen=True, eq=False)
class Sample:
    """Some or all of a problem's cells, with their values in memory."""

    #: The problem that the cells were drawn from.
    whole: Problem
    #: Their positions in it, in increasing order; None for all.
    cells: np.ndarray | None
    #: Their rows of each source's fitted columns.
    sources: Sequence[Source]
    pool: Pool

    @property
    def selector(self) -> np.ndarray | slice:
        """The index that picks the sample's cells from an array over all the cells."""
        return slice(None) if self.cells is None else self.cells

    def of(self, problem: Problem) -> Problem:
        """Cut a problem of all the cells to the sample's. Its scans and centring stay those of all."""
        return replace(
            problem,
            sources=self.sources,
            views=[view.take(self.selector) for view in problem.views],
            design=None if problem.design is None else problem.design.take(self.selector),
        )

    def open(self, views: Sequence[View] | None = None) -> Cells:
        """Return the sample's cells in chunks. `views` cover all the cells, and default to the problem's."""
        problem = self.whole if views is None else self.whole.with_views(views)
        return Cells(self.of(problem), self.pool)

    def subsample(self, cells: np.ndarray) -> Self:
        """Return the sample of the cells with these positions in this one. No values are copied."""
        sources = []
        for source in self.sources:
            rows = cells if source.rows is None else source.rows[cells]
            sources.append(replace(source, rows=rows))
        positions = cells if self.cells is None else self.cells[cells]
        return replace(self, cells=positions, sources=sources)


def lots(n_cells: int, seed: int) -> np.ndarray:
    """Return a uniform random number for each cell.

    They come from a child of the seed's stream. A simulation or a random split may have used the stream
    itself to group the cells, and a draw from it would then follow those groups.
    """
    return np.random.default_rng(seed).spawn(1)[0].random(n_cells)


def _strata(problem: Problem) -> list[np.ndarray]:
    """Return each cell's group, in each of the groupings that a sample must cover.

    Those are the design's categorical variables, and the set of modalities that a cell has.
    """
    groupings = []
    if problem.design is not None:
        for variable in problem.design.variables:
            if variable.n_levels is not None:
                groupings.append(variable.values + 1)  # a reference level has the code -1
    has_source = [source.present for source in problem.sources if source.rows is not None]
    if has_source:
        bit_values = 2 ** np.arange(len(has_source))
        groupings.append(bit_values @ np.array(has_source))
    return groupings


def draw_cells(problem: Problem, n_cells: int, seed: int) -> np.ndarray | None:
    """Return the positions of about `n_cells` random cells, or None if the problem has no more than that.

    A small batch, or a rare set of modalities, gets at least half of an even share of the sample.
    """
    if problem.n_cells <= n_cells:
        return None
    chance = np.full(problem.n_cells, n_cells / problem.n_cells)
    for groups in _strata(problem):
        sizes = np.bincount(groups)
        half_share = n_cells / (2 * np.count_nonzero(sizes))
        chance = np.maximum(chance, max(half_share, FEWEST_IN_GROUP) / sizes[groups])
    return np.flatnonzero(lots(problem.n_cells, seed) < chance)


def _leverages(factors: np.ndarray, design: Design | None) -> np.ndarray:
    """Return sum_k u_ik^2 / |u_k|^2 for each cell i, over the columns u_k of [1, design, factors].

    That is the cell's leverage if the columns are orthogonal.
    """
    design_matrix = None if design is None else design.matrix
    known_squares = known_columns(len(factors), design_matrix).power(2)
    leverages = known_squares @ (1 / np.maximum(known_squares.sum(axis=0), TINY))
    factor_squares = np.einsum("ik,ik->k", factors, factors)
    leverages += np.einsum("ik,ik,k->i", factors, factors, 1 / (factor_squares + TINY))
    return leverages


def draw_by_leverage(
    factors: np.ndarray, design: Design | None, n_cells: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of about `n_cells` random cells, and the chance that each had to be drawn.

    Half are drawn evenly. The other half are drawn by their leverage on the factors and the design, which
    favours small types and batches.
    """
    n_available = len(factors)
    if n_available <= n_cells:
        return np.arange(n_available), np.ones(n_available)
    leverages = _leverages(factors, design)
    chance = np.minimum(n_cells / 2 * (leverages / leverages.sum() + 1 / n_available), 1)
    cells = np.flatnonzero(lots(n_available, seed) < chance)
    return cells, chance[cells]


def _drawn_rows(chunk: Chunk, cells: np.ndarray | None) -> list[sparse.csr_array]:
    """Return the chunk's rows of the drawn cells, in a list, since `over_cells` joins lists end to end."""
    matrix = chunk.matrices[0]
    if cells is None:
        return [matrix]
    first, end = np.searchsorted(cells, [chunk.index[0], chunk.index[-1] + 1])
    cell_of_row = chunk.index[chunk.present[0]]
    return [matrix[np.isin(cell_of_row, cells[first:end])]]


def _in_memory(source: Source, cells: np.ndarray | None, pool: Pool) -> Source:
    """Return a source that holds these cells' fitted columns in memory. None stands for all the cells."""
    if cells is None and isinstance(source.matrix, Held):
        return source
    if cells is None and sparse.issparse(source.matrix) and source.rows is None:
        return Source(Held(canonical(source.matrix, source.columns)), source.name)
    by_chunk = over_cells(partial(_drawn_rows, cells=cells), [source], [], None, pool)
    rows = None
    if source.rows is not None:
        is_present = source.present if cells is None else source.present[cells]
        rows = np.where(is_present, np.cumsum(is_present) - 1, -1)
    return Source(Held(sparse.vstack(by_chunk, format="csr")), source.name, rows=rows)


def hold(problem: Problem, cells: np.ndarray | None, pool: Pool) -> Sample:
    """Read these cells into memory, and let the progress bar expect a fit to them."""
    sources = [_in_memory(source, cells, pool) for source in problem.sources]
    learning_work = LEARNING_COST * sources[0].n_cells
    pool.progress.begin(learning_work / (learning_work + problem.n_cells), TYPICAL_PASSES)
    return Sample(whole=problem, cells=cells, sources=sources, pool=pool)


def learning_sample(problem: Problem, seed: int, pool: Pool) -> Sample:
    """Hold all the cells, or for large data as many as settle the loadings and fit in a modest memory."""
    n_nonzeros = sum(scan.nonzero.sum() for scan in problem.scans)
    nonzeros_per_cell = max(n_nonzeros, 1) / problem.n_cells
    n_cells = int(np.clip(LEARNING_NONZEROS / nonzeros_per_cell, *LEARNING_CELLS))
    return hold(problem, draw_cells(problem, n_cells, seed), pool)
