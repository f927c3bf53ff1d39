"""How far the alignment has moved each batch, and how well the batches mix before and after."""

import numpy as np
import pandas as pd

from ..batches.states import some_cells
from ..fitted.model import FittedModel

#: As many as `sc.pp.neighbors` takes.
N_NEIGHBOURS = 15
#: A sample of large data keeps about this many cells of even the smallest batch, which give a rough mean.
CELLS_PER_BATCH = 20


def _mixing(embedding: np.ndarray, levels: list[np.ndarray]) -> np.ndarray:
    """Return columns x cells: the share of neighbours from another batch, over that by chance."""
    from sklearn.neighbors import NearestNeighbors

    n_cells = len(embedding)
    _, nearest = NearestNeighbors(n_neighbors=min(N_NEIGHBOURS, n_cells - 1)).fit(embedding).kneighbors()
    by_chance = np.array([(n_cells - np.bincount(level)[level]) / (n_cells - 1) for level in levels])
    observed = np.array([(level[nearest] != level[:, None]).mean(axis=1) for level in levels])
    return observed / np.where(by_chance > 0, by_chance, np.nan)


def shifts_and_mixing(model: FittedModel, factors: np.ndarray, levels: list[np.ndarray]) -> pd.DataFrame:
    """Return a row for each batch level that has cells, with the columns that `og.get.batches` describes."""
    assert model.alignment is not None
    cells = some_cells(levels, CELLS_PER_BATCH)
    aligned = factors[cells]
    levels = [level[cells] for level in levels]
    shares = model.alignment.shares(model.in_solver_basis(aligned), levels)
    shifts = model.alignment.shift(shares, levels) @ model.basis.matrix
    by_cell = {
        "shift": np.tile(np.square(shifts).sum(axis=1) / aligned.var(axis=0).sum(), len(levels)),
        "mixing_before": _mixing(aligned + shifts, levels).ravel(),
        "mixing": _mixing(aligned, levels).ravel(),
    }
    table = pd.DataFrame(by_cell).groupby(np.concatenate(levels)).mean()
    table["shift"] = np.sqrt(table["shift"])
    return table
