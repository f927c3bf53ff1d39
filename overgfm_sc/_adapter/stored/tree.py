"""The stored format of a clustering, and of its tree of splits."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..._errors import InputError
from ...core.downstream.splits import Split, cut
from ..modalities import Data, column
from .edits import all_or_nothing
from .keys import require_storable
from .outdated import EMBEDDING, OUTDATED, mention_outdated_clusters

#: Follows the key in the obs column of the fine clusters that a tree starts from.
FINE_SUFFIX = "_fine"
#: What an earlier clustering, which may be replaced, leaves in uns.
_CLUSTERING_KEYS = {"params", "modularity", "tree", EMBEDDING, OUTDATED}


def by_size(labels: np.ndarray) -> pd.Categorical:
    """Name the clusters "0", "1", ... from the largest down."""
    _, codes = np.unique(labels, return_inverse=True)
    rank = np.argsort(np.argsort(-np.bincount(codes), kind="stable"))
    return pd.Categorical.from_codes(rank[codes], pd.Index([str(k) for k in range(len(rank))]))


class Tree(NamedTuple):
    """The splits among some fine clusters."""

    #: The obs column of the fine clusters, and their names.
    groupby: str
    leaves: list[str]
    #: The fields of `Split`, for each split. The first two are the columns of `children`.
    children: np.ndarray
    strength: np.ndarray
    contact: np.ndarray
    kept: np.ndarray

    @classmethod
    def of(cls, groupby: str, leaves: list[str], splits: Sequence[Split]) -> Self:
        table = np.array(splits, float).reshape(-1, len(Split._fields))
        return cls(
            groupby=groupby,
            leaves=leaves,
            children=table[:, :2].astype(int),
            strength=table[:, 2],
            contact=table[:, 3],
            kept=table[:, -1] > 0,
        )

    def encode(self) -> dict[str, object]:
        return {
            "groupby": self.groupby,
            "leaves": self.leaves,
            "children": self.children,
            "strength": self.strength,
            "contact": self.contact,
            "kept": self.kept,
        }

    @classmethod
    def read(cls, data: Data, key: str) -> Self:
        entry = data.uns.get(key)
        if not (isinstance(entry, Mapping) and "tree" in entry):
            raise InputError(
                f"uns[{key!r}] holds no tree of splits. Run og.tl.louvain(data, 'auto') or "
                "og.tl.merge_clusters first, and pass its `key_added` as `key`."
            )
        mention_outdated_clusters(data, key)
        stored = entry["tree"]
        return cls(
            groupby=str(np.asarray(stored["groupby"])),
            leaves=[str(name) for name in np.asarray(stored["leaves"])],
            children=np.asarray(stored["children"]),
            strength=np.asarray(stored["strength"]),
            contact=np.asarray(stored["contact"]),
            kept=np.asarray(stored["kept"]),
        )

    def leaf_of_cells(self, data: Data) -> np.ndarray:
        if self.groupby in data.obs.columns:
            leaves = pd.Index(self.leaves).get_indexer(pd.Index(column(data.obs, self.groupby).astype(str)))
            if (leaves >= 0).all():
                return leaves
        raise InputError(
            f"obs[{self.groupby!r}], the tree's fine clusters, is gone or changed. Cluster again."
        )

    def clusters(self, leaves: np.ndarray, n_clusters: int | None = None) -> pd.Categorical:
        """Return those of cells in these leaves. By default the splits that were kept are made."""
        return by_size(cut(self.children, n_clusters or 1 + int(self.kept.sum()))[leaves])


def require_free_key(data: Data, key_added: str) -> None:
    require_storable(key_added)
    earlier = data.uns.get(key_added, {})
    if not (isinstance(earlier, Mapping) and set(earlier) <= _CLUSTERING_KEYS):
        raise InputError(
            f"`key_added` is {key_added!r}, but uns[{key_added!r}] holds other results. Choose another."
        )


def write_clusters(
    data: Data,
    key: str,
    columns: Mapping[str, pd.Categorical],
    *,
    params: dict[str, object],
    tree: Tree | None,
    embedding: str | None,
    is_outdated: bool,
) -> None:
    """Write a clustering, with the embedding that its graph came from and whether that is since replaced."""
    entry: dict[str, object] = {"params": params}
    if tree is not None:
        entry["tree"] = tree.encode()
    if embedding is not None:
        entry[EMBEDDING] = embedding
    if is_outdated:
        entry[OUTDATED] = True
    with all_or_nothing(data) as edits:
        for name, clusters in columns.items():
            edits.set(data.obs, name, clusters)
            edits.remove(data.uns, f"{name}_colors")
        edits.set(data.uns, key, entry)
