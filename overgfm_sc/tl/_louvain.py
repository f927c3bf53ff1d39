"""The call that clusters the neighbour graph."""

import random
import threading
from numbers import Real
from typing import Literal

import numpy as np
from scipy import sparse

from .._adapter import logging
from .._adapter.accessors import takes_accessors
from .._adapter.inputs.graph import graph_embedding, is_graph_outdated, neighbour_graph, recorded_embedding
from .._adapter.modalities import Data, MaybeData
from .._adapter.stored.edits import require_writable
from .._adapter.stored.tree import FINE_SUFFIX, by_size, require_free_key, write_clusters
from .._errors import InputError
from ..core.data.arguments import draw_seed
from ._merge_clusters import grow_tree

#: Of the fine clusters that "auto" merges. It is high enough to give a type of 20 cells a cluster.
FINE_RESOLUTION = 4.0
#: With more cells a second round of Leiden's algorithm would make "auto" slower than the fit.
MANY_CELLS = 30_000
#: igraph has one random generator for the whole process.
_GENERATOR = threading.Lock()


def _communities(connectivities: sparse.csr_array, resolution: float | None, seed: int) -> np.ndarray:
    """Label the cells. None gives the fine clusters, by Leiden's variant, which is several times as fast."""
    import igraph

    edges = sparse.triu(connectivities, format="coo")
    graph = igraph.Graph(connectivities.shape[0])
    graph.add_edges(zip(edges.row.tolist(), edges.col.tolist(), strict=True))
    weights = edges.data.tolist()
    with _GENERATOR:
        igraph.set_random_number_generator(random.Random(seed))
        try:
            if resolution is None:
                rounds = 1 if graph.vcount() > MANY_CELLS else 2
                clustering = graph.community_leiden(
                    "modularity", weights, FINE_RESOLUTION, n_iterations=rounds
                )
            else:
                clustering = graph.community_multilevel(weights, resolution=resolution)
        finally:
            igraph.set_random_number_generator(random)
    return np.array(clustering.membership)


@takes_accessors
def louvain(
    data: Data,
    resolution: float | Literal["auto"] = 1.0,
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
        Higher values give more clusters. ``"auto"`` gives those that the data supports: it finds many fine
        clusters, and merges them as :func:`merge_clusters` does.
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
    cluster down, and ``uns["louvain"]["params"]``. ``"auto"`` also sets ``obs["louvain_fine"]`` and
    ``uns["louvain"]["tree"]``, which :func:`overgfm_sc.pl.cluster_tree` draws and
    :func:`overgfm_sc.get.clusters` cuts.
    """
    require_writable(data, copy=copy)
    require_free_key(data, key_added)
    graph = neighbour_graph(data, neighbors_key)
    is_auto = isinstance(resolution, str) and resolution == "auto"
    if not (is_auto or (isinstance(resolution, Real) and 0 <= resolution < np.inf)):
        raise InputError(f"`resolution` is {resolution!r}. Pass a number from 0 up, or 'auto'.")
    embedding = graph_embedding(data, neighbors_key, None) if is_auto else None
    seed = draw_seed(random_state, rng)

    started = logging.info("running Louvain clustering")
    communities = by_size(_communities(graph, None if is_auto else float(resolution), seed))
    columns = {key_added: communities}
    tree = None
    if embedding is not None:
        tree = grow_tree(data, key_added + FINE_SUFFIX, communities, graph, *embedding)
        columns = {key_added: tree.clusters(communities.codes), tree.groupby: communities}

    data = data.copy() if copy else data
    write_clusters(
        data,
        key_added,
        columns,
        params={"resolution": resolution if is_auto else float(resolution), "random_state": seed},
        tree=tree,
        embedding=recorded_embedding(data, neighbors_key),
        is_outdated=is_graph_outdated(data, neighbors_key),
    )
    n_clusters = len(columns[key_added].categories)
    logging.info(
        f"    finished with {n_clusters} clusters", time=started, deep=f"added\n    {key_added!r} (obs)"
    )
    return data if copy else None
