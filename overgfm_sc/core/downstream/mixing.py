"""How far the alignment has moved each batch, and how well the batches mix before and after."""

import numpy as np
import pandas as pd

from ..batches.states import some_cells
from ..execution.threads import Pool
from ..fitted.model import FittedModel
from ..neighbours.search import nearest_others

#: As many as `sc.pp.neighbors` takes.
N_NEIGHBOURS = 15
#: A sample of large data keeps about this many cells of even the smallest batch, which give a rough mean.
CELLS_PER_BATCH = 20


def _mixing(embedding: np.ndarray, levels: list[np.ndarray], pool: Pool) -> np.ndarray:
    """Return columns x cells: the share of neighbours from another batch, over that by chance."""
    n_cells = len(embedding)
    nearest = nearest_others(embedding, min(N_NEIGHBOURS, n_cells - 1), pool).rows
    by_chance = np.array([(n_cells - np.bincount(level)[level]) / (n_cells - 1) for level in levels])
    observed = np.array([(level[nearest] != level[:, None]).mean(axis=1) for level in levels])
    return observed / np.where(by_chance > 0, by_chance, np.nan)


def shifts_and_mixing(
    model: FittedModel, factors: np.ndarray, levels: list[np.ndarray], pool: Pool
) -> pd.DataFrame:
    """Return a row for each batch level that has cells, with the columns that `og.get.batches` describes."""
    assert model.alignment is not None
    cells = some_cells(levels, CELLS_PER_BATCH)
    aligned = factors[cells]
    levels = [level[cells] for level in levels]
    shares = model.alignment.shares(model.in_solver_basis(aligned), levels)
    shifts = model.alignment.shift(shares, levels) @ model.basis.matrix
    by_cell = {
        "shift": np.tile(np.square(shifts).sum(axis=1) / aligned.var(axis=0).sum(), len(levels)),
        "mixing_before": _mixing(aligned + shifts, levels, pool).ravel(),
        "mixing": _mixing(aligned, levels, pool).ravel(),
    }
    table = pd.DataFrame(by_cell).groupby(np.concatenate(levels)).mean()
    table["shift"] = np.sqrt(table["shift"])
    return table
