"""The tree of splits, as `uns` and `obs` hold it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..._errors import InputError
from ...core.downstream.splits import Split, cut
from ..modalities import Data, column

#: Of the obs column of the fine clusters that a tree starts from. No other tool writes to it.
FINE_SUFFIX = "_fine"


def by_size(found: np.ndarray) -> pd.Categorical:
    """Clusters named "0", "1", ... from the largest down."""
    codes = np.unique(found, return_inverse=True)[1]
    rank = np.argsort(np.argsort(-np.bincount(codes), kind="stable"))
    return pd.Categorical.from_codes(rank[codes], pd.Index([str(k) for k in range(len(rank))]))


class Tree(NamedTuple):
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
        return cls(groupby, leaves, table[:, :2].astype(int), table[:, 2], table[:, 3], table[:, -1] > 0)

    @classmethod
    def read(cls, data: Data, key: str) -> Self:
        if not (isinstance(stored := data.uns.get(key), Mapping) and "tree" in stored):
            raise InputError(
                f"uns[{key!r}] holds no tree of splits. Run og.tl.louvain(data, 'auto') or "
                "og.tl.merge_clusters first, and pass its `key_added` as `key`."
            )
        groupby, leaves, *arrays = (np.asarray(stored["tree"][name]) for name in cls._fields)
        return cls(str(groupby), [str(name) for name in leaves], *arrays)

    def leaf_of_cells(self, data: Data) -> np.ndarray:
        names = column(data.obs, self.groupby).astype(str) if self.groupby in data.obs.columns else [None]
        if ((found := pd.Index(self.leaves).get_indexer(pd.Index(names))) < 0).any():
            raise InputError(
                f"obs[{self.groupby!r}], the tree's fine clusters, is gone or changed. Cluster again."
            )
        return found

    def clusters(self, leaves: np.ndarray, n_clusters: int | None = None) -> pd.Categorical:
        """For cells in these leaves. By default the splits that were kept are made."""
        return by_size(cut(self.children, n_clusters or 1 + int(self.kept.sum()))[leaves])
