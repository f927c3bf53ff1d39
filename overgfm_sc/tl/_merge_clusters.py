"""The call that merges fine clusters until only the splits that the data supports are left."""

import numpy as np
import pandas as pd
from scipy import sparse

from .._adapter import logging
from .._adapter.accessors import takes_accessors
from .._adapter.inputs.graph import compositions, graph_embedding, is_graph_outdated, neighbour_graph
from .._adapter.modalities import Data, MaybeData, cell_column
from .._adapter.progress import progress
from .._adapter.stored.edits import require_writable
from .._adapter.stored.outdated import mention_outdated_clusters
from .._adapter.stored.tree import FINE_SUFFIX, Tree, require_free_key, write_clusters
from .._errors import InputError
from ..core.downstream.splits import tree_of_splits
from ..core.execution.threads import thread_pool


def grow_tree(
    data: Data, groupby: str, fine: pd.Categorical, graph: sparse.csr_array, name: str, embedding: np.ndarray
) -> Tree:
    """Test the splits among the fine clusters, in the embedding that obsm has under this name."""
    with progress(), thread_pool(None) as pool:
        leaves = fine.codes.astype(int)
        splits = tree_of_splits(leaves, graph, embedding, compositions(data, name, leaves, pool))
    return Tree.of(groupby, list(fine.categories), splits)


@takes_accessors
def merge_clusters(
    data: Data,
    groupby: str,
    *,
    use: str | None = None,
    neighbors_key: str | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> MaybeData:
    """Merge fine clusters, and keep only the splits that one population would not give.

    This is what ``og.tl.louvain(data, "auto")`` does, for clusters from any other tool. Give it too many, as
    from ``sc.tl.leiden(data, resolution=4)``. Neighbouring clusters are merged unless the density of cells
    falls between them, and their counts differ by more than noise. So pure noise gives one cluster. So does
    an even continuum, while one in which cells gather at some stages is cut between those.

    Parameters
    ----------
    data
        An object on which :func:`scanpy.pp.neighbors` has run.
    groupby
        The obs column of the fine clusters.
    use
        The embedding in obsm in which splits are tested; by default the one that the graph was built from.
    neighbors_key
        The `key_added` of :func:`scanpy.pp.neighbors`.
    key_added
        The name of the obs column and the uns entry; by default ``groupby + "_merged"``.
    copy
        Return a copy instead of writing into `data`.

    Returns
    -------
    None, or with `copy` the copy. Sets ``obs[key_added]``, categories ``"0"``, ``"1"``, ... from the largest
    cluster down; a copy of the fine clusters, whose name ends in ``"_fine"``; and ``uns[key_added]["tree"]``,
    which :func:`overgfm_sc.pl.cluster_tree` draws and :func:`overgfm_sc.get.clusters` cuts.

    Notes
    -----
    The counts are left out of the test if the graph is not from an OverGFM fit, or if they are gone or cut to
    fewer genes. A trajectory can be cut at a sharp bend or a branch.
    """
    require_writable(data, copy=copy)
    key = f"{groupby}_merged" if key_added is None else key_added
    require_free_key(data, key)
    if key == groupby:
        raise InputError(f"`key_added` is {key!r}, which would replace the fine clusters. Choose another.")
    if groupby not in data.obs.columns:
        raise InputError(f"`groupby` is {groupby!r}, which is not a column of obs. Cluster the cells first.")
    labels = cell_column(data, groupby, "groupby")
    if labels.isna().any():
        raise InputError(
            f"obs[{groupby!r}] is missing for {labels.isna().sum():,} cells. Cluster all the cells."
        )
    mention_outdated_clusters(data, groupby)
    graph = neighbour_graph(data, neighbors_key)
    name, embedding = graph_embedding(data, neighbors_key, use)

    started = logging.info("merging clusters")
    fine = pd.Categorical(labels.astype(str))
    tree = grow_tree(data, key + FINE_SUFFIX, fine, graph, name, embedding)
    clusters = tree.clusters(fine.codes)

    data = data.copy() if copy else data
    write_clusters(
        data,
        key,
        {key: clusters, tree.groupby: fine},
        params={"use_rep": name},
        tree=tree,
        embedding=name,
        is_outdated=is_graph_outdated(data, neighbors_key),
    )
    logging.info(
        f"    finished with {len(clusters.categories)} clusters",
        time=started,
        deep=f"added\n    {key!r} (obs)",
    )
    return data if copy else None
