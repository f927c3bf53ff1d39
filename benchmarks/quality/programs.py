"""How well a single program marks a cell type, beside a single factor, NMF and cNMF."""

import contextlib
import io
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy.optimize import linear_sum_assignment
from sklearn.decomposition import NMF
from sklearn.metrics import average_precision_score, roc_auc_score

import overgfm_sc as og

from .. import real
from ..reporting import table, with_mean
from .scores import UNSCORED

WITH_PEERS = "zheng", "kang", "cao", "han"
OTHERS = "paul", "pancreas", "wu", "pbmc10k", "snare", "buenrostro", "merfish", "starmap", "osmfish"
RANKS, RESTARTS = (10, 20, 30), 10


def precision(scores: np.ndarray, labels: pd.Series) -> float:
    """The best column's average precision for a type, averaged over types."""
    names = np.asarray(labels, str)
    scored = ~np.isin(np.char.lower(names), list(UNSCORED))
    scores, names = np.asarray(scores)[scored], names[scored]
    return float(
        np.mean([max(average_precision_score(names == t, own) for own in scores.T) for t in set(names)])
    )


def within_types(activity: np.ndarray, obs: pd.DataFrame) -> float:
    """The mean over kang's types of the AUROC for stimulated against control cells."""
    cells = pd.DataFrame({"activity": np.asarray(activity), "stimulated": np.asarray(obs["batch"] == "STIM")})
    groups = (own for _, own in cells.groupby(np.asarray(obs["label"])) if own["stimulated"].nunique() == 2)
    return float(np.mean([roc_auc_score(own["stimulated"], own["activity"]) for own in groups]))


def agreement(first: pd.DataFrame, second: pd.DataFrame) -> float:
    """The median correlation of programs that are matched one to one. One without a partner counts as 0."""
    between = np.corrcoef(first.T, second.T)[: first.shape[1], first.shape[1] :]
    matched = between[linear_sum_assignment(-between)]
    return float(np.median(np.pad(matched, (0, max(between.shape) - len(matched)))))


def _beside_factors(fit: ad.AnnData) -> tuple[float, float]:
    factors, labels = fit.obsm["X_overgfm"], fit.obs["label"]
    return precision(fit.obsm["overgfm_programs"], labels), precision(np.hstack([factors, -factors]), labels)


def _nmf(adata: ad.AnnData, rank: int) -> np.ndarray:
    genes = sc.pp.highly_variable_genes(adata, flavor="seurat_v3", n_top_genes=2000, inplace=False)
    scaled = sc.pp.scale(adata.X[:, genes["highly_variable"].to_numpy()], zero_center=False)
    usage = NMF(rank, init="nndsvda", max_iter=1000, random_state=0).fit_transform(scaled)
    return usage / np.maximum(usage.sum(axis=1, keepdims=True), 1e-12)


def _cnmf(adata: ad.AnnData, rank: int) -> np.ndarray:
    from cnmf import cNMF

    with TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        adata.write_h5ad(path := Path(folder, "counts.h5ad"))
        run = cNMF(output_dir=folder, name="run")
        run.prepare(str(path), components=[rank], n_iter=RESTARTS, seed=0, num_highvar_genes=2000)
        run.factorize()
        run.combine()
        run.consensus(rank, density_threshold=0.5, show_clustering=False)
        return run.load_results(rank, 0.5)[0].to_numpy()


def _at_its_best(method: Callable[[ad.AnnData, int], np.ndarray], adata: ad.AnnData) -> float:
    return max(precision(method(adata.copy(), rank), adata.obs["label"]) for rank in RANKS)


def programs() -> list[str]:
    peers = {"NMF": _nmf} | ({"cNMF": _cnmf} if find_spec("cnmf") else {})
    compared, rows, notes = {}, [], []
    for name in (*WITH_PEERS, *OTHERS):
        data = real.raw_counts(name)
        fit, again = (
            og.tl.programs(og.tl.overgfm(data, random_state=k, copy=True), copy=True) for k in (0, 1)
        )
        found, (ours, best_factor) = fit.obsm["overgfm_programs"], _beside_factors(fit)
        seeds = agreement(found, again.obsm["overgfm_programs"])
        rows.append([real.title(name), found.shape[1], f"{ours - best_factor:+.3f}", f"{seeds:.3f}"])
        if name in WITH_PEERS:
            others = {title: _at_its_best(method, data) for title, method in peers.items()}
            compared[real.title(name)] = {"OverGFM's programs": ours, "Its factors": best_factor, **others}
        if name == "kang":
            auroc, title = max((within_types(found[own], data.obs), own) for own in found)
            genes = ", ".join(og.get.gene_sets(fit, 8, programs=True)[title])
            notes.append(
                "In blood with interferon, fitted without `batch_key`, one program tells treated from "
                f"control cells within types with an AUROC of {auroc:.3f}. Its top genes are {genes}."
            )
    header = ["Data", "Programs found", "Gain in precision over factors", "Correlation between two seeds"]
    return [with_mean(compared, 3, "Average precision"), table(header, rows), *notes]
