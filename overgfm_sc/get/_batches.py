"""`get.batches`."""

import numpy as np
import pandas as pd

from .._adapter.accessors import takes_accessors
from .._adapter.inputs.own_data import own_design
from .._adapter.modalities import Data
from .._adapter.stored.slots import StoredFit
from .._errors import InputError
from ..core.batches.alignment import batch_levels
from ..core.batches.states import some_cells
from ..core.execution.sample import FEWEST_IN_GROUP

#: As many as `sc.pp.neighbors` takes.
N_NEIGHBOURS = 15


def _from_other_batches(embedding: np.ndarray, levels: list[np.ndarray]) -> np.ndarray:
    """For each column and cell: the share of its neighbours from another batch, over that by chance."""
    from sklearn.neighbors import NearestNeighbors

    n_cells = len(embedding)
    near = NearestNeighbors(n_neighbors=min(N_NEIGHBOURS, n_cells - 1)).fit(embedding).kneighbors()[1]
    by_chance = np.array([(n_cells - np.bincount(own)[own]) / (n_cells - 1) for own in levels])
    found = np.array([(own[near] != own[:, None]).mean(axis=1) for own in levels])
    return found / np.where(by_chance > 0, by_chance, np.nan)


@takes_accessors
def batches(data: Data, *, key: str | None = None) -> pd.DataFrame:
    """How far each batch was moved, and how well it now mixes.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm_sc.tl.overgfm` with `batch_key`, whose obs still has those columns.
    key
        The fit's `key_added`.

    Returns
    -------
    A row for each batch, named ``column[level]``. Beyond 20,000 cells, shifts and mixing are of a sample.

    ``cells``
        How many it has.
    ``shift``
        The root mean square of its cells' shifts, over that of all cells' distances from the centre. It
        leaves out the part of a batch's effect that the loadings cannot express, which is always removed.
    ``mixing_before``, ``mixing``
        Before and after the shift: the share of its cells' 15 neighbours that are from other batches, over
        the share that chance gives. 1 is fully mixed. A batch with types of its own rightly stays below that.
    ``ambiguous``
        Whether its effect could not be told from biology. Missing if an earlier release made the fit.
    """
    fit = StoredFit(data, key)
    record, columns = fit.record, [own for own in fit.record.columns if own.kind == "batch"]
    if (alignment := record.alignment) is None:
        raise InputError("This fit has no batches. Fit with `batch_key`.")
    design, factors, n_batches = own_design(fit), fit.factors, len(alignment.absorbed)
    if len(factors) < 2:
        raise InputError("Fewer than two cells are left, so there is no mixing to measure. Pass more cells.")
    is_cell = fit.fitted_cells
    every = [own[is_cell] for own in batch_levels(design)]
    cells = some_cells(every, FEWEST_IN_GROUP)
    after, levels = factors[is_cell][cells], [own[cells] for own in every]
    shares = alignment.shares(record.basis.inverse().factors(after, np.float32), levels)
    moves = alignment.shift(shares, levels) @ record.basis.matrix

    by_cell = {
        "shift": np.tile(np.square(moves).sum(axis=1) / after.var(axis=0).sum(), len(levels)),
        "mixing_before": _from_other_batches(after + moves, levels).ravel(),
        "mixing": _from_other_batches(after, levels).ravel(),
    }
    table = pd.DataFrame(by_cell).groupby(np.concatenate(levels)).mean().reindex(range(n_batches))
    table["shift"] **= 0.5
    table.insert(0, "cells", np.bincount(np.concatenate(every), minlength=n_batches))
    ambiguous = [None] * len(table) if alignment.ambiguous is None else alignment.ambiguous
    table["ambiguous"] = pd.array(ambiguous, "boolean")
    table.index = pd.Index([term for own in columns for term in own.terms], name="batch")
    return table[table["cells"] > 0]
