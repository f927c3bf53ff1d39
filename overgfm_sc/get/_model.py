"""`get.model`."""

import numpy as np
import pandas as pd

from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data
from .._adapter.stored.slots import StoredFit
from .._errors import InputError
from ..core.linear.axes import with_full_rank
from ..core.model import Model


@takes_accessors
def model(data: Data, *, gene_symbols: str | None = None, key: str | None = None) -> Model:
    """The stored fit in the paper's form, which meets conditions (A1) and (A2) over the object's cells.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm_sc.tl.overgfm`.
    gene_symbols
        A column of var that holds the names to show, as in scanpy.
    key
        Its `key_added`.

    Returns
    -------
    The model, with a row for each fitted feature of each view. Its ``features`` names those rows.
    """
    fit = StoredFit(data, key, gene_symbols)
    views, factors = fit.views(), fit.factors
    if len(factors) <= factors.shape[1]:
        raise InputError(
            f"{len(factors)} cells cannot meet (A1) with {factors.shape[1]} factors. Pass more cells."
        )
    names = [
        pd.DataFrame({"modality": v.recipe.title or None, "view": v.name, "feature": v.features})
        for v in views
    ]
    ratios = fit.uns.get("singular_value_ratios")
    return Model._of(
        with_full_rank(factors),
        np.vstack([view.loadings for view in views]),
        np.concatenate([view.intercepts for view in views]),
        dispersions=np.concatenate([view.dispersions for view in views]),
        elbo=np.array(fit.uns["elbo"]),
        converged=bool(fit.uns["converged"]),
        singular_value_ratios=None if ratios is None else np.array(ratios),
        features=pd.concat(names, ignore_index=True),
    )
