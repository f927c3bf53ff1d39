"""Cells that are drawn from the data and held in memory, to learn the features' parameters from.

Which cells are drawn hangs on the seed and the data alone, never on the container or on the cells' types.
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
from .cells import Cells
from .chunks import Chunk
from .passes import over_cells
from .threads import Pool

#: Loadings are learnt from as many cells as hold this many non-zeros, but within the range. More cells would
#: make them no better, and are only placed.
LEARNING_NONZEROS, LEARNING_CELLS = 2**26, (30_000, 100_000)
#: A sample keeps about this many cells of even the smallest batch.
FEWEST_IN_GROUP = 20
#: For the progress bar: the passes over a sample that a typical fit makes.
TYPICAL_PASSES = 50


@dataclass(frozen=True, eq=False)
class Sample:
    #: What it was drawn from, and which of those cells it has, in increasing order; None for all.
    whole: Problem
    cells: np.ndarray | None
    #: Their rows of each source's fitted columns.
    sources: Sequence[Source]
    pool: Pool

    @property
    def selector(self) -> np.ndarray | slice:
        return slice(None) if self.cells is None else self.cells

    def of(self, problem: Problem) -> Problem:
        """The problem of these cells. Its scans and centring stay those of the whole."""
        return replace(
            problem,
            sources=self.sources,
            views=[view.take(self.selector) for view in problem.views],
            design=None if problem.design is None else problem.design.take(self.selector),
        )

    def open(self, views: Sequence[View] | None = None) -> Cells:
        """Its cells in chunks, under some views of all the cells; by default those of the whole."""
        problem = self.whole if views is None else self.whole.with_views(views)
        return Cells(self.of(problem), self.pool)

    def subsample(self, cells: np.ndarray) -> Self:
        """By their positions in this sample."""
        sources = [replace(own, rows=cells if own.rows is None else own.rows[cells]) for own in self.sources]
        return type(self)(self.whole, cells if self.cells is None else self.cells[cells], sources, self.pool)


def lots(n_cells: int, seed: int) -> np.ndarray:
    """Not from the seed's own stream, by which a simulation or a random split may have grouped the cells."""
    return np.random.default_rng(seed).spawn(1)[0].random(n_cells)


def draw_cells(problem: Problem, n_cells: int, seed: int) -> np.ndarray | None:
    """About `n_cells` at random, or None for all.

    A small batch, or a rare set of modalities, gets half an even share.
    """
    n, variables = problem.n_cells, [] if problem.design is None else problem.design.variables
    if n <= n_cells:
        return None
    groupings = [v.values + 1 for v in variables if v.n_levels is not None]
    if has := [source.rows >= 0 for source in problem.sources if source.rows is not None]:
        groupings.append(2 ** np.arange(len(has)) @ np.array(has))
    chance = np.full(n, n_cells / n)
    for groups in groupings:
        sizes = np.bincount(groups)
        least = max(n_cells / (2 * np.count_nonzero(sizes)), FEWEST_IN_GROUP)
        chance = np.maximum(chance, least / sizes[groups])
    return np.flatnonzero(lots(n, seed) < chance)


def draw_by_leverage(
    factors: np.ndarray, design: Design | None, n_cells: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """About `n_cells`, and the chance that each had.

    Half are drawn by their leverage on the factors and the design, which favours small types and batches.
    """
    squares = known_columns(len(factors), None if design is None else design.matrix).power(2)
    leverage = squares @ (1 / np.maximum(squares.sum(axis=0), 1e-30))
    leverage += np.einsum(
        "ik,ik,k->i", factors, factors, 1 / (np.einsum("ik,ik->k", factors, factors) + 1e-30)
    )
    chance = np.minimum(n_cells / 2 * (leverage / leverage.sum() + 1 / len(factors)), 1)
    chance[:] = chance if len(factors) > n_cells else 1
    cells = np.flatnonzero(lots(len(chance), seed) < chance)
    return cells, chance[cells]


def _rows(chunk: Chunk, cells: np.ndarray | None) -> list[sparse.csr_array]:
    if cells is None:
        return [chunk.matrices[0]]
    own = cells[slice(*np.searchsorted(cells, [chunk.index[0], chunk.index[-1] + 1]))]
    return [chunk.matrices[0][np.isin(chunk.index[chunk.present[0]], own)]]


def _held(source: Source, cells: np.ndarray | None, pool: Pool) -> Source:
    if cells is None and isinstance(source.matrix, Held):
        return source
    if cells is None and sparse.issparse(source.matrix) and source.rows is None:
        return Source(Held(canonical(source.matrix, source.columns)), source.name)
    parts, rows = over_cells(partial(_rows, cells=cells), [source], [], None, pool), None
    if source.rows is not None:
        present = source.rows[slice(None) if cells is None else cells] >= 0
        rows = np.where(present, np.cumsum(present) - 1, -1)
    return Source(Held(sparse.vstack(parts, format="csr")), source.name, rows=rows)


def hold(problem: Problem, cells: np.ndarray | None, pool: Pool) -> Sample:
    """Read these cells, and let the progress bar expect a fit to them."""
    sample = Sample(problem, cells, [_held(source, cells, pool) for source in problem.sources], pool)
    learning = 3 * sample.sources[0].n_cells  # learning from a cell takes as long as placing three
    pool.progress.begin(learning / (learning + problem.n_cells), TYPICAL_PASSES)
    return sample


def learning_sample(problem: Problem, seed: int, pool: Pool) -> Sample:
    """All the cells, or as many as settle the loadings and fit a modest memory."""
    per_cell = max(sum(found.nonzero.sum() for found in problem.scans), 1) / problem.n_cells
    n_cells = int(np.clip(LEARNING_NONZEROS / per_cell, *LEARNING_CELLS))
    return hold(problem, draw_cells(problem, n_cells, seed), pool)
