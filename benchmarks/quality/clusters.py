"""The clusters of "auto" against published labels, in noise, and for a rare type."""

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import overgfm_sc as og
from overgfm_sc.core.downstream.composition import Composition

from .. import real
from ..ablation import changed
from ..reporting import table, with_mean
from . import panel

SETS = ["zheng", "pbmc10k rna", "pollen", "stoeckius", "cao", "han", "teaseq rna", "merfish"]
RESOLUTIONS = 0.1, 0.2, 0.5, 1.0
#: Patterns of the labels that are cut to 20 cells among 3,000.
RARE = {
    "zheng": ["NK", "CD34"],
    "pbmc10k rna": ["B"],
    "merfish": ["Ependymal", "Microglia"],
    "stoeckius": ["KG1"],
}


class _Unread(Composition):
    def strength(self, *_: object) -> float:
        return np.inf


CHANGES = {
    "Nothing": {},
    "No test of the density": {"LEAST_STRENGTH": -1},
    "No test of the counts": {"Composition": _Unread},
    "No limit on contact": {"MOST_CONTACT": np.inf},
    "The limit on contact for strong splits too": {"SURE_STRENGTH": np.inf},
    "Density in a window of 0.15": {"WINDOW": 0.15},
    "A ridge of 0.1 in the discriminant": {"RIDGE": 0.1},
    "Starting from resolution 1": {"FINE_RESOLUTION": 1.0},
}


def without_structure(adata: ad.AnnData) -> ad.AnnData:
    """The same depths and abundances, overdispersed, with one kind of cell."""
    rng, x = np.random.default_rng(0), adata.X[:3000].toarray()
    expected = x.sum(axis=1, keepdims=True) * x.sum(axis=0) / x.sum()
    counts = rng.poisson(expected * rng.gamma(5, 0.2, x.shape))
    return ad.AnnData(sparse.csr_matrix(counts, dtype=np.float32), var=adata.var.copy())


def with_rare_type(adata: ad.AnnData, pattern: str) -> ad.AnnData:
    """Its 20 cells come first."""
    rng, is_rare = np.random.default_rng(0), adata.obs["label"].astype(str).str.contains(pattern).to_numpy()
    rare, others = (rng.permutation(np.flatnonzero(own)) for own in (is_rare, ~is_rare))
    return adata[np.concatenate([rare[:20], others[:2980]])].copy()


def is_kept(clusters: pd.Series) -> bool:
    """Whether one cluster holds most of the first 20 cells, and few others."""
    own = (clusters == clusters.iloc[:20].mode()[0]).to_numpy()
    return bool(own[:20].sum() > max(10, own[20:].sum()))


def _with_graph(adata: ad.AnnData, seed: int = 0) -> ad.AnnData:
    og.tl.overgfm(adata, random_state=seed)
    sc.pp.neighbors(adata, use_rep="X_overgfm")
    return adata


def _found(adata: ad.AnnData, resolution: float | str = "auto", seed: int = 0) -> pd.Series:
    og.tl.louvain(adata, resolution, random_state=seed)
    return adata.obs["louvain"]


def clusters(n_seeds: int = 3) -> list[str]:
    fits = {name: [_with_graph(panel.load(name), seed) for seed in range(n_seeds)] for name in SETS}
    noise = {name: _with_graph(without_structure(panel.load(name))) for name in SETS}
    rare = [
        _with_graph(with_rare_type(panel.load(name), own)) for name, types in RARE.items() for own in types
    ]

    def rand(name: str, resolution: float | str = "auto") -> float:
        labels = fits[name][0].obs["label"].astype(str)
        return np.mean(
            [adjusted_rand_score(labels, _found(own, resolution, k)) for k, own in enumerate(fits[name])]
        )

    def summary(resolution: float | str = "auto") -> list[str]:
        return [
            f"{np.mean([rand(name, resolution) for name in SETS]):.3f}",
            str(max(_found(own, resolution).nunique() for own in noise.values())),
            f"{sum(is_kept(_found(own, resolution)) for own in rare)} of {len(rare)}",
        ]

    titles = {"auto": '"auto"'} | {own: f"Resolution {own}" for own in RESOLUTIONS}
    rows = {real.title(name): {title: rand(name, own) for own, title in titles.items()} for name in SETS}
    body = [[f"Resolution {own}", *summary(own)] for own in (0.2, 1.0)]
    for title, names in CHANGES.items():
        with changed(names):
            body.append(['"auto"' if title == "Nothing" else title, *summary()])
    header = ["Clustering", "Mean adjusted Rand index", "Most clusters in noise", "Rare types kept"]
    return [with_mean(rows, 3, "Adjusted Rand index"), table(header, body)]
