"""The call that builds the neighbour graph of the factors."""

from inspect import signature
from numbers import Integral
from typing import Any

import numpy as np

from .._adapter import logging
from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data, listing
from .._adapter.progress import compile_notice
from .._adapter.stored.codec.cells import require_one_fit
from .._adapter.stored.edits import require_writable
from .._adapter.stored.graph import write_graph
from .._adapter.stored.keys import fit_key, obsm_key
from .._errors import InputError
from ..core.execution.threads import thread_pool
from ..core.neighbours.graph import as_sparse, connectivities
from ..core.neighbours.search import nearest_others

#: The options of scanpy's function that ask for the usual graph when they have these values.
_USUAL_OPTIONS = {"method": "umap", "metric": "euclidean", "knn": True, "transformer": None, "n_pcs": None}
#: And those that do so with any value. Our search needs no seed.
_FREE_OPTIONS = "key_added", "copy", "random_state", "rng"


def _asks_for_usual_graph(options: dict[str, Any]) -> bool:
    return all(
        name in _FREE_OPTIONS or (name in _USUAL_OPTIONS and value == _USUAL_OPTIONS[name])
        for name, value in options.items()
    )


def _by_scanpy(data: Data, name: str, n_neighbors: int, options: dict[str, Any]) -> Any:
    import scanpy as sc

    if "use" in signature(sc.pp.neighbors).parameters:
        from anndata.acc import A

        return sc.pp.neighbors(data, n_neighbors, use=A.obsm[name], **options)
    return sc.pp.neighbors(data, n_neighbors, use_rep=name, **options)


def _checked_size(n_neighbors: int, n_cells: int) -> int:
    """Return the neighbourhood's size, which for very few cells is cut as scanpy cuts it."""
    if not isinstance(n_neighbors, Integral) or n_neighbors < 2:
        raise InputError(
            f"`n_neighbors` is {n_neighbors!r}. Pass a whole number from 2 up; it counts the cell itself."
        )
    if n_cells < 2:
        raise InputError(f"A graph needs two cells, and there are {n_cells}. Pass more cells.")
    if n_neighbors <= n_cells:
        return int(n_neighbors)
    size = 1 + n_cells // 2
    logging.warning(f"There are only {n_cells} cells, so `n_neighbors` is {size}.")
    return size


@takes_accessors
def neighbors(data: Data, n_neighbors: int = 15, *, key: str | None = None, **options: Any) -> Any:
    """Build the neighbour graph of the factors, as :func:`scanpy.pp.neighbors` does, without its wait.

    It writes what scanpy writes, so UMAP, Leiden, PAGA and diffusion maps follow as usual. The search is
    exact for up to 20,000 cells, and beyond that finds about 99% of the exact neighbours.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm_sc.tl.overgfm`, or cells placed by :func:`overgfm_sc.tl.project`.
    n_neighbors
        The size of each cell's neighbourhood, with the cell itself.
    key
        The fit's `key_added`.
    options
        `key_added` and `copy`, as in :func:`scanpy.pp.neighbors`, and `n_jobs`, the number of threads, which
        is all cores by default. With any option that changes the graph, such as ``metric="cosine"``,
        scanpy's function builds it, on the factors.

    Returns
    -------
    None, or with `copy` the copy. Sets ``obsp["distances"]``, ``obsp["connectivities"]`` and
    ``uns["neighbors"]``.

    Examples
    --------
    >>> import overgfm_sc as og
    >>> adata = og.tl.overgfm(og.datasets.pbmc(), copy=True)
    >>> og.pp.neighbors(adata)
    >>> adata.obsp["distances"][0].nnz
    14
    """
    require_one_fit(data, fit_key(key))
    name = obsm_key(fit_key(key))
    if name not in data.obsm:
        raise InputError(
            f"obsm has no {name!r}, but {listing(data.obsm)}. Run og.tl.overgfm first, or pass `key`."
        )
    n_jobs = options.pop("n_jobs", None)
    if not _asks_for_usual_graph(options):
        return _by_scanpy(data, name, n_neighbors, options)
    copy = bool(options.get("copy", False))
    require_writable(data, copy=copy)
    size = _checked_size(n_neighbors, data.n_obs)
    factors = np.asarray(data.obsm[name])
    if not np.isfinite(factors).all():
        raise InputError(
            f"obsm[{name!r}] has missing values, as after a join. Run og.tl.overgfm again, or place those "
            "cells with og.tl.project."
        )

    started = logging.info("computing neighbors")
    with compile_notice(), thread_pool(n_jobs) as pool:
        nearest = nearest_others(factors, size - 1, pool)
        weights = connectivities(nearest)
    seed = options.get("random_state", 0)
    params = {
        "n_neighbors": size,
        "method": "umap",
        "metric": "euclidean",
        "random_state": seed if isinstance(seed, Integral) else 0,
        "use_rep": name,
    }
    data = data.copy() if copy else data
    write_graph(data, options.get("key_added"), as_sparse(*nearest), weights, params)
    logging.info("    finished", time=started, deep="added\n    the distances and connectivities (obsp)")
    return data if copy else None
