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
from ..reporting import table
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
    rows, scores, flagged, notes = [], [], [], []
    for name in (*WITH_PEERS, *OTHERS):
        data = real.raw_counts(name)
        fit, again = (
            og.tl.programs(og.tl.overgfm(data, random_state=k, copy=True), copy=True) for k in (0, 1)
        )
        found, (ours, best_factor) = fit.obsm["overgfm_programs"], _beside_factors(fit)
        others = [_at_its_best(method, data) for method in peers.values() if name in WITH_PEERS]
        shown = [f"{score:.3f}" for score in others] or [""] * len(peers)
        seeds = f"{agreement(found, again.obsm['overgfm_programs']):.3f}"
        rows.append([name, f"{ours:.3f}", f"{best_factor:.3f}", *shown, found.shape[1], seeds])
        scores.append([ours, best_factor, *others])
        if name == WITH_PEERS[-1]:
            rows.append(["**mean of these**", *(f"{mean:.3f}" for mean in np.mean(scores, axis=0)), "", ""])
        if name in WITH_PEERS:
            fit_flagged = og.tl.programs(og.tl.overgfm(real.load(name), copy=True), copy=True)
            flagged.append(_beside_factors(fit_flagged))
        if name == "kang":
            auroc, title = max((within_types(found[own], data.obs), own) for own in found)
            genes = ", ".join(og.get.gene_sets(fit, 8, programs=True)[title])
            notes.append(
                f"On kang without `batch_key`, one program tells stimulated from control cells within types "
                f"with an AUROC of {auroc:.3f}. Its top genes are {genes}."
            )
    notes.append(
        "With `seurat_v3`'s 2,000 genes flagged, the first four have a mean of {:.3f}, and their factors "
        "{:.3f}.".format(*np.mean(flagged, axis=0))
    )
    return [table(["Data", "Best program", "Best factor", *peers, "Programs", "Two seeds"], rows), *notes]
