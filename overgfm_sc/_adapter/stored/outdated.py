"""Neighbour graphs and clusterings whose factors a later fit or projection has replaced.

They stay in the object, and their entries in uns get a mark. Whoever computes one again, scanpy included,
replaces its entry, and the mark goes with it.
"""

from collections.abc import Mapping

import numpy as np

from ..._errors import warn
from .. import logging
from ..modalities import Data, listing
from .edits import Edits

OUTDATED = "overgfm_outdated"
#: In a clustering's entry: the embedding in obsm that its graph was built from.
EMBEDDING = "use_rep"


def _embedding_of(entry: object) -> object:
    """Return the name in obsm that a graph or a clustering records, or None."""
    if not isinstance(entry, Mapping) or not isinstance(entry.get("params"), Mapping):
        return None
    if "connectivities_key" in entry or "tree" in entry:
        return entry.get(EMBEDDING, entry["params"].get("use_rep"))
    return entry.get(EMBEDDING)


def _made_from(data: Data, name: str) -> list[str]:
    """List the entries of uns that follow from this embedding."""
    of_default_graph = _embedding_of(data.uns.get("neighbors"))
    keys = []
    for key, entry in data.uns.items():
        embedding = _embedding_of(entry)
        if embedding is None and isinstance(entry, Mapping) and {"tree", "params"} <= entry.keys():
            embedding = of_default_graph  # a tree of release 0.3.0 does not say
        if isinstance(embedding, str) and embedding == name:
            keys.append(key)
    return keys


def mark_outdated(edits: Edits, data: Data, name: str, factors: np.ndarray) -> None:
    """Mark and announce what was made from obsm[name], which these factors are about to replace."""
    keys = _made_from(data, name)
    if not keys or (name in data.obsm and np.array_equal(np.asarray(data.obsm[name]), factors)):
        return
    for key in keys:
        edits.set(data.uns, key, {**data.uns[key], OUTDATED: True})
    logging.warning(
        f"The neighbour graph or clusters under {listing(keys)} are from the earlier factors in "
        f"obsm[{name!r}], and so is any UMAP or clustering of that graph. Run og.pp.neighbors again, and "
        "what follows it."
    )


def is_outdated(data: Data, key: object) -> bool:
    entry = data.uns.get(key) if isinstance(key, str) else None
    return isinstance(entry, Mapping) and OUTDATED in entry


def mention_outdated_clusters(data: Data, key: object) -> None:
    if is_outdated(data, key):
        warn(
            f"The clusters in {key!r} are from the neighbours of an earlier fit, whose factors have been "
            "replaced. Run og.pp.neighbors and cluster again."
        )
