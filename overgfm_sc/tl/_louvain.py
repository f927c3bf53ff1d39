"""`tl.louvain`."""

import random
import threading
from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd
from scanpy import logging
from scipy import sparse

from .._adapter.modalities import Data, MaybeData
from .._adapter.stored.slots import require_storable
from .._adapter.stored.write import all_or_nothing, require_writable
from .._errors import InputError
from ..core.data.arguments import draw_seed
from ..core.data.containers import as_matrix, read_rows

#: igraph has one random generator for the whole process.
_GENERATOR = threading.Lock()
#: What an earlier clustering, which may be replaced, leaves in uns.
_CLUSTERING_KEYS = {"params", "modularity"}


def _communities(connectivities: sparse.csr_array, resolution: float, seed: int) -> np.ndarray:
    import igraph

    edges = sparse.triu(connectivities.maximum(connectivities.T), format="coo")
    graph = igraph.Graph(edges.shape[0], np.column_stack([edges.row, edges.col]))
    with _GENERATOR:
        igraph.set_random_number_generator(random.Random(seed))
        try:
            return np.array(graph.community_multilevel(edges.data.tolist(), resolution=resolution).membership)
        finally:
            igraph.set_random_number_generator(random)


def louvain(
    data: Data,
    resolution: float = 1.0,
    *,
    neighbors_key: str | None = None,
    key_added: str = "louvain",
    random_state: int | np.random.RandomState | None = 0,
    rng: np.random.Generator | int | None = None,
    copy: bool = False,
) -> MaybeData:
    """Cluster cells with the Louvain algorithm on the weighted neighbour graph, as the paper does.

    Parameters
    ----------
    data
        An object on which :func:`scanpy.pp.neighbors` has run.
    resolution
        Higher values give more clusters.
    neighbors_key
        The `key_added` of :func:`scanpy.pp.neighbors`.
    key_added
        The name of the obs column and the uns entry.
    random_state, rng
        The seed. `rng` wins if both are given.
    copy
        Return a copy instead of writing into `data`.

    Returns
    -------
    None, or with `copy` the copy. Sets ``obs["louvain"]``, categories ``"0"``, ``"1"``, ... from the largest
    cluster down, and ``uns["louvain"]["params"]``.
    """
    require_writable(data, copy=copy)
    require_storable(key_added)
    if not (isinstance(earlier := data.uns.get(key_added, {}), Mapping) and set(earlier) <= _CLUSTERING_KEYS):
        raise InputError(
            f"`key_added` is {key_added!r}, but uns[{key_added!r}] holds other results. Choose another."
        )
    neighbours = data.uns.get(neighbors_key or "neighbors", {})
    graph_key = neighbours.get("connectivities_key", "" if neighbors_key else "connectivities")
    if graph_key not in data.obsp:
        raise InputError(
            f"There is no neighbour graph under {neighbors_key or 'neighbors'!r}. "
            "Run sc.pp.neighbors(data, use_rep='X_overgfm') first."
        )
    if not (isinstance(resolution, Real) and 0 <= resolution < np.inf):
        raise InputError(f"`resolution` is {resolution!r}. Pass a number from 0 up.")
    graph = read_rows(as_matrix(data.obsp[graph_key], f"obsp[{graph_key!r}]"), slice(0, data.n_obs))
    if not (np.isfinite(graph.data) & (graph.data > 0)).all():
        raise InputError(f"obsp[{graph_key!r}] has negative or missing weights. Run sc.pp.neighbors again.")
    started, seed = logging.info("running Louvain clustering"), draw_seed(random_state, rng)
    found = _communities(graph, float(resolution), seed)
    rank = np.argsort(np.argsort(-np.bincount(found), kind="stable"))
    clusters = pd.Categorical.from_codes(rank[found], pd.Index([str(k) for k in range(len(rank))]))

    data = data.copy() if copy else data
    with all_or_nothing(data) as edits:
        edits.set(data.obs, key_added, clusters)
        edits.set(data.uns, key_added, {"params": {"resolution": float(resolution), "random_state": seed}})
        edits.remove(data.uns, f"{key_added}_colors")
    logging.info(
        f"    finished with {len(rank)} clusters", time=started, deep=f"added\n    {key_added!r} (obs)"
    )
    return data if copy else None
