"""A stored fit in the paper's form."""

import pandas as pd

from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data
from .._adapter.stored.fit import StoredFit
from .._errors import InputError
from ..core.model import Model, paper_form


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
    names = [
        pd.DataFrame(
            {"modality": modality.origin.title or None, "view": name, "feature": fit.names(modality, view)}
        )
        for modality in fit.model.modalities
        for name, view in modality.views.items()
    ]
    n_cells, n_comps = fit.factors.shape
    if n_cells <= n_comps:
        raise InputError(f"{n_cells} cells cannot meet (A1) with {n_comps} factors. Pass more cells.")
    return paper_form(fit.model, fit.factors, names)
