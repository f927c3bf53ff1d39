"""A tree of splits, cut into any number of clusters."""

from numbers import Integral

import pandas as pd

from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data
from .._adapter.stored.tree import Tree
from .._errors import InputError


@takes_accessors
def clusters(data: Data, n_clusters: int | None = None, *, key: str = "louvain") -> pd.Series:
    """Cut the tree of splits into more or fewer clusters than were kept.

    Each further cluster comes from the strongest split that is left. :func:`overgfm_sc.pl.cluster_tree` shows
    the order.

    Parameters
    ----------
    data
        An object clustered by ``og.tl.louvain(data, "auto")`` or :func:`overgfm_sc.tl.merge_clusters`.
    n_clusters
        From 1 to the number of fine clusters. By default as many as were kept.
    key
        The clustering's `key_added`.

    Returns
    -------
    Each cell's cluster, with categories ``"0"``, ``"1"``, ... from the largest down.
    """
    tree = Tree.read(data, key)
    if n_clusters is not None and not (
        isinstance(n_clusters, Integral) and 1 <= n_clusters <= len(tree.leaves)
    ):
        raise InputError(
            f"`n_clusters` is {n_clusters!r}. Pass a whole number from 1 to {len(tree.leaves)}, the number "
            "of fine clusters."
        )
    return pd.Series(tree.clusters(tree.leaf_of_cells(data), n_clusters), data.obs_names, name=key)
