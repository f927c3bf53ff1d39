"""The panel's scores: with labels, and with genes that are hidden from every method."""

from collections.abc import Callable

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

from .. import yardstick

UNSCORED = {"mis", "unknown", "undefined", "ambiguous", "nan"}


def label_scores(embedding: np.ndarray, obs: pd.DataFrame, *, mixing: bool = False) -> dict[str, float]:
    scored = ~obs["label"].astype(str).str.lower().isin(UNSCORED).to_numpy()
    embedding, obs = embedding[scored], obs[scored]
    hit = pd.Series(yardstick.hits(embedding, obs["label"]))
    scores = {"knn": hit.mean(), "balanced": hit.groupby(np.asarray(obs["label"], str)).mean().mean()}
    return scores | ({"mixing": yardstick.mixing(embedding, obs["label"], obs["batch"])} if mixing else {})


def hide_reads(adata: ad.AnnData) -> tuple[ad.AnnData, Callable[[np.ndarray], float]]:
    """The data without a fifth of its reads, and the share of their deviance that expected counts explain."""
    shown = sparse.csr_matrix(adata.X, copy=True)
    shown.data = np.random.default_rng(0).binomial(shown.data.astype(int), 0.8).astype(np.float32)
    shown.eliminate_zeros()
    genes = shown.getnnz(axis=0) >= 10
    shown, held = shown[:, genes], (adata.X - shown)[:, genes]
    cells = (shown.getnnz(axis=1) > 0) & (held.getnnz(axis=1) > 0)
    shown, held = shown[cells], held[cells].tocoo()

    def deviance(expected: np.ndarray) -> float:
        depths = np.bincount(held.row, held.data) / expected.sum(axis=1)
        return float(held.data @ np.log(held.data / (expected[held.row, held.col] * depths[held.row] + 1e-9)))

    flat = deviance(np.broadcast_to(np.asarray(shown.sum(axis=0)), shown.shape))
    return ad.AnnData(shown, var=adata.var.loc[genes, []]), lambda expected: 1 - deviance(expected) / flat


def hide_genes(adata: ad.AnnData) -> tuple[ad.AnnData, Callable[[np.ndarray], dict[str, float]]]:
    """The data without a fifth of its genes, and the score of an embedding of it.

    That is 100 times the hidden genes' mean Moran's I on the neighbour graph. It is taken on Pearson
    residuals, so that sorting cells by depth earns nothing.
    """
    hidden = np.random.default_rng(0).permutation(adata.n_vars) < adata.n_vars // 5
    x = adata.X[adata.X[:, ~hidden].getnnz(axis=1) > 0]
    counts, totals = x[:, hidden].toarray(), np.asarray(x.sum(axis=1))
    expected = totals * counts.sum(axis=0) / totals.sum() + 1e-9
    residuals = np.clip((counts - expected) / np.sqrt(expected + expected**2 / 100), -10, 10)
    residuals = (residuals - residuals.mean(axis=0)) / (residuals.std(axis=0) + 1e-9)

    def score(embedding: np.ndarray) -> dict[str, float]:
        products = [(residuals * residuals[k]).mean() for k in yardstick.neighbours(embedding).T]
        return {"hidden_genes": 100 * float(np.mean(products))}

    return ad.AnnData(x[:, ~hidden], var=adata.var.loc[~hidden, []]), score
