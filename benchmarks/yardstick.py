"""The fixed protocol that every embedding-quality figure is measured with. Needs scikit-misc."""

import random

import anndata as ad
import igraph as ig
import numpy as np
import pandas as pd
import scanpy as sc
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors
from sklearn.utils.extmath import randomized_svd

N_COMPS = 30
N_NEIGHBORS = 15
RESOLUTIONS = (0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0, 1.5)


def prepare(adata: ad.AnnData, n_genes: int = 2000) -> ad.AnnData:
    """Raw counts of all genes seen in five cells, with `highly_variable` set."""
    adata = adata.copy()
    adata.X = adata.X.astype(np.float32)
    sc.pp.filter_genes(adata, min_cells=5)
    if adata.n_vars > n_genes:
        sc.pp.highly_variable_genes(adata, flavor="seurat_v3", n_top_genes=n_genes)
    else:
        adata.var["highly_variable"] = True
    return adata


def neighbours(embedding: np.ndarray) -> np.ndarray:
    return NearestNeighbors(n_neighbors=N_NEIGHBORS).fit(embedding).kneighbors()[1]


def votes(truth: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    return np.array([np.bincount(row).argmax() for row in truth[nearest]])


def hits(embedding: np.ndarray, labels: pd.Series, cells: np.ndarray | None = None) -> np.ndarray:
    """Whether each of `cells` gets its own label from its neighbours among all cells."""
    truth = np.unique(np.asarray(labels, dtype=str), return_inverse=True)[1]
    if cells is None:
        return votes(truth, neighbours(embedding)) == truth
    nearest = NearestNeighbors(n_neighbors=N_NEIGHBORS + 1).fit(embedding).kneighbors(embedding[cells])[1]
    return votes(truth, nearest[:, 1:]) == truth[cells]


def score(embedding: np.ndarray, labels: pd.Series) -> dict[str, float]:
    """Leave-one-out kNN accuracy, its per-class mean, and Leiden's best ARI (mean of 3 seeds)."""
    truth = np.unique(np.asarray(labels, dtype=str), return_inverse=True)[1]
    nearest = neighbours(embedding)
    hit = votes(truth, nearest) == truth
    edges = np.c_[np.repeat(np.arange(len(truth)), N_NEIGHBORS), nearest.ravel()]
    graph = ig.Graph(len(truth), edges.tolist())

    def best_ari(seed: int) -> float:
        random.seed(seed)
        found = (graph.community_leiden("modularity", resolution=r) for r in RESOLUTIONS)
        return max(adjusted_rand_score(truth, clusters.membership) for clusters in found)

    return {
        "knn": float(hit.mean()),
        "knn_balanced": float(np.mean([hit[truth == c].mean() for c in np.unique(truth)])),
        "ari": float(np.mean([best_ari(seed) for seed in range(3)])),
    }


def mixing(embedding: np.ndarray, labels: pd.Series, batches: pd.Series) -> float:
    """Share of neighbours from another batch, over the share expected within the cell's label."""
    batch = np.asarray(batches, dtype=str)
    cells = pd.DataFrame({"label": np.asarray(labels, dtype=str), "batch": batch})
    same = cells.groupby(["label", "batch"])["batch"].transform("size")
    expected = 1 - same / cells.groupby("label")["batch"].transform("size")
    return float((batch[neighbours(embedding)] != batch[:, None]).mean() / expected.mean())


def baseline(adata: ad.AnnData, kind: str) -> np.ndarray:
    """PCA of log-normalised counts ("pca"), of their z-scores ("pca_scaled"), or of Pearson residuals."""
    totals = np.asarray(adata.X.sum(axis=1)).ravel()
    depth = (totals / np.median(totals))[:, None]
    counts = adata[:, adata.var["highly_variable"]].X.toarray()
    if kind == "pca_pearson":
        expected, clip = depth * counts.sum(axis=0) / depth.sum(), np.sqrt(len(counts))
        x = np.clip((counts - expected) / np.sqrt(expected + expected**2 / 100), -clip, clip)
    else:
        x = np.log1p(counts / depth)
        x = np.clip((x - x.mean(axis=0)) / x.std(axis=0), -10, 10) if kind == "pca_scaled" else x
    u, d, _ = randomized_svd(x - x.mean(axis=0), N_COMPS, random_state=0)
    return u * d
