"""The table of what was done to each batch."""

import numpy as np
import pandas as pd

from .._adapter.accessors import takes_accessors
from .._adapter.inputs.own_data import own_design
from .._adapter.modalities import Data
from .._adapter.stored.fit import StoredFit
from .._errors import InputError
from ..core.batches.alignment import batch_levels
from ..core.downstream.mixing import shifts_and_mixing
from ..core.execution.threads import thread_pool
from ..core.fitted.columns import terms_of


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
    model = fit.model
    if model.alignment is None:
        raise InputError("This fit has no batches. Fit with `batch_key`.")
    factors = fit.factors[fit.fitted_cells]
    levels = batch_levels(own_design(fit).take(fit.fitted_cells))
    if len(factors) < 2:
        raise InputError("Fewer than two cells are left, so there is no mixing to measure. Pass more cells.")
    names = terms_of([column for column in model.columns if column.is_batch])
    ambiguous = model.alignment.ambiguous

    with thread_pool(None) as pool:
        table = shifts_and_mixing(model, factors, levels, pool).reindex(range(len(names)))
    table.insert(0, "cells", np.bincount(np.concatenate(levels), minlength=len(names)))
    table["ambiguous"] = pd.array([None] * len(names) if ambiguous is None else ambiguous, "boolean")
    table.index = pd.Index(names, name="batch")
    return table[table["cells"] > 0]
