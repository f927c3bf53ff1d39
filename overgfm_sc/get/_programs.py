"""The programs' activities as an AnnData."""

from copy import deepcopy

import pandas as pd
from anndata import AnnData

from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data
from .._adapter.stored.keys import PROGRAMS_SUFFIX, fit_key
from .._adapter.stored.programs import activities_of


@takes_accessors
def programs(data: Data, *, key: str | None = None) -> AnnData:
    """The programs' activities as an AnnData, which any of scanpy's plots shows as it would genes.

    For example, ``sc.pl.umap(og.get.programs(adata), color="GNLY, NKG7, GZMB")``.

    Parameters
    ----------
    data
        An object that has been through :func:`overgfm_sc.tl.programs`, or a query projected onto one.
    key
        The fit's `key_added`.

    Returns
    -------
    Cells x programs, with copies of obs, obsm, the colours of obs columns and any tissue's images.
    """
    table = activities_of(data, fit_key(key))
    obs = data.obs.copy() if isinstance(data.obs, pd.DataFrame) else data.obs.to_memory()
    return AnnData(
        X=table.to_numpy(copy=True),
        obs=obs.drop(columns=table.columns, errors="ignore"),
        var=pd.DataFrame(index=table.columns.astype(str)),
        uns={
            name: deepcopy(entry) for name, entry in data.uns.items() if name.endswith(("_colors", "spatial"))
        },
        obsm={
            name: values.copy() for name, values in data.obsm.items() if not name.endswith(PROGRAMS_SUFFIX)
        },
    )
