"""Expected counts against held-out reads, and the intervals of effects against simulated truth."""

from importlib.util import find_spec

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.neighbors import NearestNeighbors

import overgfm_sc as og

from .. import real
from ..reporting import folder_for, table, with_mean
from . import methods, panel
from .scores import hide_reads

SETS = ["zheng", "kang", "han", "paul", "merfish"]
#: The simulations' options, by title.
SIMULATIONS = {
    "A covariate, with effects on all genes": {},
    "A tenth of the cells treated": {"treated": 0.1},
    "Two batches": {"as_batch": True},
    "Effects on a tenth of the genes": {"affected": 0.1, "spread": 1.0},
    "20,000 cells": {"n_cells": 20_000, "n_genes": 600},
    "500 deep cells": {"n_cells": 500, "log_mean": 3.0},
}


def _shares(values: np.ndarray) -> np.ndarray:
    return values / values.sum(axis=1, keepdims=True)


def _smoothed(adata: ad.AnnData) -> np.ndarray:
    """The sum over 30 neighbours in scaled PCA, with a tenth of the overall mean."""
    pcs, counts = methods.pca(adata, "pca_scaled"), adata.X.toarray()
    near = NearestNeighbors(n_neighbors=30).fit(pcs).kneighbors_graph(pcs)
    return 0.9 * _shares(near @ counts) + 0.1 * _shares(counts.sum(axis=0, keepdims=True))


def overshoot(expected: np.ndarray, adata: ad.AnnData) -> float:
    """The most that a gene's largest expected count exceeds its largest count, both at the median depth."""
    counts = adata.X.toarray()
    return float(np.max(expected.max(axis=0) / (_shares(counts) * np.median(counts.sum(axis=1))).max(axis=0)))


def scvi_reads(*, publish: bool) -> None:
    """Stored apart, since it takes half an hour."""
    import scvi

    scvi.settings.seed, scvi.settings.num_threads, found = 0, 1, {}
    for name in SETS:
        shown, score = hide_reads(panel.load(name))
        scvi.model.SCVI.setup_anndata(shown)
        model = scvi.model.SCVI(shown, n_latent=methods.N_COMPS, n_layers=2, gene_likelihood="nb")
        plan = {"lr": 3e-3, "n_epochs_kl_warmup": 100}  # a quarter of its usual epochs, at thrice the rate
        model.train(100, early_stopping=True, plan_kwargs=plan, enable_progress_bar=False)
        found[name] = 100 * score(model.get_normalized_expression(n_samples=10, return_numpy=True))
        path = folder_for(publish) / "quality" / "scvi_reads.csv"
        path.parent.mkdir(parents=True, exist_ok=True)
        pd.Series(found, name="scVI").round(2).to_csv(path)


def reads(*, publish: bool, rerun_scvi: bool = False) -> list[str]:
    if rerun_scvi and find_spec("scvi"):
        scvi_reads(publish=publish)
    paths = (folder_for(own) / "quality" / "scvi_reads.csv" for own in (publish, True))
    scvi, rows, peaks = (
        pd.read_csv(next(path for path in paths if path.exists()), index_col=0)["scVI"],
        {},
        {},
    )
    for name in SETS:
        shown, score = hide_reads(panel.load(name))
        smoothed = _smoothed(shown)
        og.tl.overgfm(shown)
        plain, own = (og.get.denoised(shown, own_counts=own).to_numpy() for own in (False, True))
        predictor = shown.obsm["X_overgfm"] @ shown.varm["overgfm_counts"].T.astype(float)
        offsets = shown.var["overgfm_counts_intercept"] + shown.var["overgfm_counts_dispersion"] / 2
        alone = np.exp(predictor + offsets.to_numpy())
        rows[real.title(name)] = {
            "OverGFM": 100 * score(plain),
            "With `own_counts`": 100 * score(own),
            "Smoothing": 100 * score(smoothed),
            "scVI": scvi.get(name, np.nan),
            "Count view alone": 100 * score(alone),
        }
        peaks[real.title(name)] = {
            "OverGFM": overshoot(plain, shown),
            "Count view alone": overshoot(alone, shown),
        }
    return [
        with_mean(rows, 1, "Deviance explained, %"),
        with_mean(peaks, 1, "Largest expected over largest observed count"),
    ]


def simulate_effects(
    seed: int,
    n_cells: int = 2000,
    n_genes: int = 2000,
    treated: float = 0.5,
    affected: float = 1.0,
    spread: float = 0.4,
    log_mean: float = -2.0,
) -> tuple[ad.AnnData, np.ndarray]:
    """Six types of cell with overdispersed counts, and the log fold changes of obs["group"]."""
    rng = np.random.default_rng(seed)
    is_treated, size = rng.random(n_cells) < treated, rng.lognormal(0, 0.4, n_cells)
    effects = rng.normal(0, spread, n_genes) * (rng.random(n_genes) < affected)
    types = rng.normal(0, 1.2, (6, n_genes)) * (rng.random((6, n_genes)) < 0.15)
    logs = rng.normal(log_mean, 1.6, n_genes) + types[rng.integers(6, size=n_cells)]
    logs += np.outer(is_treated, effects) + rng.normal(0, 0.45, logs.shape)
    obs = pd.DataFrame({"group": np.where(is_treated, "treated", "control"), "size": size}).rename(str)
    return ad.AnnData(
        sparse.csr_matrix(rng.poisson(size[:, None] * np.exp(logs)), dtype=np.float32), obs
    ), effects


def effect_errors(seed: int, *, as_batch: bool = False, **options: float) -> dict[str, float]:
    """How often 1.96 standard errors cover the truth, and the root mean squared error."""
    adata, truth = simulate_effects(seed, **options)
    og.tl.overgfm(adata, size_factors="size", **{"batch_key" if as_batch else "covariates": "group"})
    found = {}
    for title, shrink in (("Shrunken", True), ("Plain", False)):
        effects, errors = (
            og.get.coefficients(adata, shrink=shrink, standard_errors=own) for own in (False, True)
        )
        misses = (effects["group[treated]"] - effects.get("group[control]", 0)).to_numpy() - truth
        found[f"{title}: coverage"] = np.mean(np.abs(misses) < 1.96 * errors.sum(axis=1))
        found[f"{title}: error"] = np.sqrt(np.mean(misses**2))
    return found


def effects() -> list[str]:
    rows = {title: effect_errors(0, **options) for title, options in SIMULATIONS.items()}
    body = [[title, *(f"{value:.3f}" for value in own.values())] for title, own in rows.items()]
    return [table(["Simulation", *next(iter(rows.values()))], body)]
