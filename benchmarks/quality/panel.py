"""The one call on raw counts of each kind of assay, beside the methods that its specialists use.

Every score is a row of panel.csv. A run replaces the rows that it measures, so slow peers can be left out.
"""

from collections.abc import Callable, Collection, Iterator
from functools import partial

import mudata
import numpy as np
import pandas as pd

import overgfm_sc as og

from .. import real
from ..reporting import folder_for, table
from .methods import PEERS, Data
from .scores import hide_genes, label_scores

OURS = "OverGFM"
#: The labels of "truth" do not come from the counts that are embedded.
SETS = {
    "truth": ["zheng", "pbmc10k rna", "pollen", "rnamix"],
    "clusters": ["kang", "cao", "han", "paul", "teaseq rna", "liu rna"],
    "imaging": ["merfish", "starmap", "osmfish"],
    "atac": ["buenrostro", "snare atac"],
    "cite": ["pbmc10k", "teaseq", "liu", "pbmc10k, small", "teaseq, small"],
    "batches": ["kang", "pancreas", "rnamix", "wu", "adtnorm", "liu rna", "kang8", "kang2", "zhao"],
}
GROUP_TITLES = {
    "truth": "RNA, independent labels",
    "clusters": "RNA, labels from clustering",
    "imaging": "Imaging panels",
    "atac": "ATAC",
    "cite": "CITE-seq",
    "batches": "With batches",
}
#: Labels that were made by clustering favour the pipeline that made them, so these are also scored without.
LABEL_FREE = "clusters", "imaging"
TITLES = {
    "knn": "kNN accuracy",
    "balanced": "Balanced accuracy",
    "hidden_genes": "Hidden genes",
    "mixing": "Mixing",
}
_KEYS = ["group", "data", "method", "score"]


def load(name: str) -> Data:
    """A "small" CITE-seq set has 1,000 cells and 8 antibodies, drawn at random."""
    stem, _, small = name.partition(", ")
    data = real.raw_counts(stem, 1000 if small else 8000)
    if not small:
        return data
    antibodies = np.sort(np.random.default_rng(0).permutation(data["adt"].n_vars)[:8])
    cut = mudata.MuData({"rna": data["rna"], "adt": data["adt"][:, antibodies].copy()})
    cut.obs = data.obs
    return cut


def _embeddings(
    group: str, data: Data, methods: Collection[str], seeds: int
) -> Iterator[tuple[str, np.ndarray]]:
    """Seed 0 comes last, and leaves its choice of genes to the peers."""
    for seed in reversed(range(seeds)) if OURS in methods else ():
        og.tl.overgfm(data, batch_key="batch" if group == "batches" else None, random_state=seed)
        yield OURS, np.asarray(data.obsm["X_overgfm"])
    for name, peer in PEERS[group].items():
        if name in methods:
            yield name, peer(data)


def measure(group: str, name: str, methods: Collection[str], seeds: int) -> pd.DataFrame:
    data = load(name)
    tasks: list[tuple[Data, Callable[[np.ndarray], dict[str, float]]]] = [
        (data, partial(label_scores, obs=data.obs, mixing=group == "batches")),
        *([hide_genes(data)] if group in LABEL_FREE else []),
    ]
    rows = [
        (group, name, method, *scored)
        for shown, score in tasks
        for method, embedding in _embeddings(group, shown, methods, seeds)
        for scored in score(embedding).items()
    ]
    values = pd.DataFrame(rows, columns=[*_KEYS, "value"]).groupby(_KEYS, sort=False)["value"]
    return pd.DataFrame({"value": values.mean(), "range": values.max() - values.min()}).round(4)


def stored(*, publish: bool) -> pd.DataFrame:
    paths = [folder_for(own) / "quality" / "panel.csv" for own in (publish, True)]
    return pd.read_csv(next(path for path in paths if path.exists()), index_col=_KEYS)


def run(groups: Collection[str], methods: Collection[str], seeds: int, *, publish: bool) -> None:
    for group in groups:
        for name in SETS[group] if {OURS, *PEERS[group]} & set(methods) else ():
            new = measure(group, name, methods, seeds)
            print(new["value"].unstack().to_string(), flush=True)
            path = folder_for(publish) / "quality" / "panel.csv"
            path.parent.mkdir(parents=True, exist_ok=True)
            new.combine_first(stored(publish=publish))[["value", "range"]].to_csv(path)


def _column(method: str) -> str:
    """Variants of a peer share a column, which shows the best of them."""
    return "PCA, our genes" if method.endswith("our genes") else method.partition(",")[0]


def scores_of(rows: pd.DataFrame, group: str, score: str, names: list[str]) -> pd.DataFrame:
    """Data sets x methods: ours first, and then the peers by their means."""
    grid = rows["value"].xs((group, score), level=("group", "score")).unstack().loc[names]
    grid = grid.T.groupby(_column).max().T
    return grid[[OURS, *grid.mean().drop(OURS).sort_values(ascending=False).index]]


def _table(rows: pd.DataFrame, group: str, score: str, names: list[str]) -> str:
    digits, body = 3 if score in ("knn", "balanced") else 2, []
    grid = scores_of(rows, group, score, names).round(digits)
    ranges = rows["range"].xs((group, OURS, score), level=("group", "method", "score"))
    grid.loc["Mean"] = grid.mean(skipna=False)
    for name, values in grid.iterrows():
        shown = [f"{value:.{digits}f}" for value in values]
        shown = [f"**{text}**" if text == f"{values.max():.{digits}f}" else text for text in shown]
        shown[0] += f" ± {ranges[name] / 2:.{digits}f}" if name in ranges else ""
        body.append([real.title(name) if name in ranges else name, *shown])
    return table([TITLES[score], *grid.columns], body)


def report(group: str, *, publish: bool) -> list[str]:
    shown = {"clusters": ["knn", "balanced", "hidden_genes"], "imaging": ["knn", "hidden_genes"]}
    shown |= {"cite": ["knn", "balanced"], "batches": ["knn", "mixing"]}
    rows, small = stored(publish=publish), [name for name in SETS[group] if name.endswith("small")]
    whole = [name for name in SETS[group] if name not in small]
    tables = [_table(rows, group, score, whole) for score in shown.get(group, ["knn"])]
    return tables + ([_table(rows, group, "knn", small)] if small else [])
