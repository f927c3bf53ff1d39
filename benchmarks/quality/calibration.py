"""Whether depth leaks into the factors, and whether their standard errors cover the truth."""

import anndata as ad
import numpy as np

import overgfm_sc as og

from .. import real, yardstick
from ..reporting import table
from .methods import PCAS, overgfm

SHARES = (1, 1 / 2, 1 / 4, 1 / 8)


def thinned_type(name: str, label: str) -> ad.AnnData:
    """Cells of one type, each thinned to one of `SHARES` at random."""
    adata = real.raw_counts(name)
    adata = adata[adata.obs["label"] == label].copy()
    adata.obs["share"] = np.random.default_rng(1).choice(SHARES, adata.n_obs)
    return real.thin(adata, adata.obs["share"].to_numpy())


def depth_correlation(embedding: np.ndarray, adata: ad.AnnData) -> float:
    return float(np.abs(np.corrcoef(np.log(adata.obs["share"]), embedding.T)[0, 1:]).max())


def depth() -> list[str]:
    rows = []
    for name, label in (("zheng", "CD19+ B"), ("kang", "CD14 Mono")):
        adata = thinned_type(name, label)
        for method_name, method in {"OverGFM": overgfm, **PCAS}.items():
            embedding = method(adata)
            mixing = yardstick.mixing(embedding, adata.obs["label"], adata.obs["share"])
            rows.append(
                [
                    f"{real.title(name)}: {label}",
                    method_name,
                    f"{depth_correlation(embedding, adata):.2f}",
                    f"{mixing:.2f}",
                ]
            )
    return [table(["Cells", "Method", "Largest correlation with depth", "Mixing of depths"], rows)]


def coverage_of(
    n_cells: int,
    n_genes: int,
    log_depth: float,
    views: tuple[str, ...] | None = None,
    *,
    from_counts: bool = False,
) -> float:
    """The share of true factors within 1.96 standard errors, once mapped linearly onto the fitted ones."""
    offset = np.random.default_rng(0).normal(log_depth, 0.4, n_cells)
    truth = og.datasets.simulate(n_cells, n_genes, 5, types="poisson", signal=0.25, offset=offset)
    adata = ad.AnnData(truth.blocks[0].values)
    og.tl.overgfm(adata, 5, views=views, size_factors=np.exp(offset))
    fitted = adata.obsm["X_overgfm"]
    target = truth.factors @ np.linalg.lstsq(truth.factors, fitted, rcond=None)[0]
    errors = og.get.uncertainty(adata, size_factors=np.exp(offset) if from_counts else ...)
    return float(np.mean(np.abs(fitted - target) < 1.96 * errors))


def coverage() -> list[str]:
    rows = [
        [
            f"{np.exp(level):.2g}",
            *(f"{coverage_of(10_000, 2000, level, views):.3f}" for views in (None, ("counts",))),
        ]
        for level in (-3, -1.5, 0, 2)
    ]
    return [table(["Median count", "Coverage, default views", "Coverage, counts alone"], rows)]
