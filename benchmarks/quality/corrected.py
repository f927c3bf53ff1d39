"""Plain scaled PCA of counts whose batch effect was removed, beside ComBat."""

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc

import overgfm_sc as og

from ..ablation import changed
from ..real import title as title_of
from ..reporting import table, with_mean
from . import methods, panel
from .scores import label_scores

SETS = ["kang", "pancreas", "rnamix", "kang2"]
CHANGES = {
    "Nothing": {},
    "One state": {"CORRECTION_STATES": 1},
    "100 states": {"CORRECTION_STATES": 100},
    "One state for each cell": {"LEAST_SHARE": 1},
    "No shrinkage": {"shrink": lambda effects, _: (effects, None)},
}


def _combat(adata: ad.AnnData) -> np.ndarray:
    """On the logs of the genes that scaled PCA takes."""
    adata = methods._flagged(adata)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    adata = adata[:, adata.var["highly_variable"]].copy()
    sc.pp.combat(adata, "batch")
    adata.X = adata.X.copy()  # with pandas 3, ComBat leaves an array that cannot be written to
    sc.pp.scale(adata, max_value=10)
    return sc.pp.pca(np.nan_to_num(adata.X), methods.N_COMPS)


def _scores(real: ad.AnnData, made_up: ad.AnnData, seed: int) -> dict[str, float]:
    after, by_chance = (
        og.tl.correct(own, rng=seed, copy=True).layers["overgfm_corrected"] for own in (real, made_up)
    )
    found = label_scores(methods.pca(ad.AnnData(after), "pca_scaled"), real.obs, mixing=True)
    return {
        "kNN": found["knn"],
        "Mixing": found["mixing"],
        "Moved": abs(by_chance - real.X).sum() / real.X.sum(),
    }


def corrected(n_seeds: int = 3) -> list[str]:
    rows, ablation = {}, {title: [] for title in CHANGES}
    for name in SETS:
        real, made_up = panel.load(name), panel.load(name)
        before, combat = (
            label_scores(own, real.obs, mixing=True)
            for own in (methods.pca(real, "pca_scaled"), _combat(real))
        )
        made_up.obs["batch"] = np.random.default_rng(0).choice(["a", "b"], real.n_obs)
        for title, names in CHANGES.items():
            with changed(names):
                for adata in (real, made_up):  # a fit stores the states
                    og.tl.overgfm(adata, batch_key="batch")
                ablation[title].append(
                    pd.DataFrame(_scores(real, made_up, seed) for seed in range(n_seeds)).mean()
                )
        ours = ablation["Nothing"][-1]
        rows[title_of(name)] = {
            "kNN before": before["knn"],
            "kNN": ours["kNN"],
            "ComBat's kNN": combat["knn"],
            "Mixing before": before["mixing"],
            "Mixing": ours["Mixing"],
            "ComBat's mixing": combat["mixing"],
            "Moved by chance": ours["Moved"],
        }
    means = [
        [title, *(f"{value:.3f}" for value in pd.DataFrame(own).mean())] for title, own in ablation.items()
    ]
    return [with_mean(rows, 3), table(["Change", "Mean kNN", "Mixing", "Moved by chance"], means)]
