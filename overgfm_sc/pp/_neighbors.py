"""`pp.neighbors`."""

from inspect import signature
from typing import Any

import scanpy as sc

from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data, listing
from .._adapter.stored.codec.cells import require_one_fit
from .._adapter.stored.keys import fit_key, obsm_key
from .._errors import InputError


@takes_accessors
def neighbors(data: Data, n_neighbors: int = 15, *, key: str | None = None, **options: Any) -> Any:
    """Run :func:`scanpy.pp.neighbors` on the factors, in the same way for every version of scanpy.

    It is ``sc.pp.neighbors(data, use="obsm.X_overgfm")`` from scanpy 1.13 on, and ``use_rep="X_overgfm"``
    before that. Without either argument scanpy would use PCA.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm_sc.tl.overgfm`, or cells placed by :func:`overgfm_sc.tl.project`.
    n_neighbors
        The size of each cell's neighbourhood.
    key
        The fit's `key_added`.
    options
        Further arguments of :func:`scanpy.pp.neighbors`.

    Returns
    -------
    What scanpy's function returns.
    """
    require_one_fit(data, fit_key(key))
    name = obsm_key(fit_key(key))
    if name not in data.obsm:
        raise InputError(
            f"obsm has no {name!r}, but {listing(data.obsm)}. Run og.tl.overgfm first, or pass `key`."
        )
    if "use" in signature(sc.pp.neighbors).parameters:
        from anndata.acc import A

        return sc.pp.neighbors(data, n_neighbors, use=A.obsm[name], **options)
    return sc.pp.neighbors(data, n_neighbors, use_rep=name, **options)
