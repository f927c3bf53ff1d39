"""Batches, modalities and projection."""

from importlib.util import find_spec
from time import perf_counter

import mudata
import numpy as np

import overgfm_sc as og

from .. import real, yardstick
from ..reporting import table
from .methods import harmony, overgfm


def batches() -> list[str]:
    methods = {"OverGFM, no batch_key": overgfm, "OverGFM": lambda adata: overgfm(adata, batch_key="batch")}
    if find_spec("harmonypy"):
        methods["Harmony on scaled PCA"] = harmony
    rows = []
    for name in ("kang", "mixology"):
        adata = real.load(name)
        for method_name, method in methods.items():
            started, embedding = perf_counter(), method(adata)
            seconds, scores = perf_counter() - started, yardstick.score(embedding, adata.obs["label"])
            mixing = yardstick.mixing(embedding, adata.obs["label"], adata.obs["batch"])
            rows.append(
                [
                    name,
                    method_name,
                    f"{scores['knn']:.3f}",
                    f"{scores['ari']:.3f}",
                    f"{mixing:.2f}",
                    f"{seconds:.1f}",
                ]
            )
    return [table(["Data", "Method", "kNN accuracy", "ARI", "Mixing", "Seconds"], rows)]


def modalities() -> list[str]:
    whole = real.multimodal("snare")
    cells = whole.obs_names[whole.obs["label"] != real.UNLABELLED]
    labels, lacks = whole.obs["label"][cells], np.random.default_rng(0).random(whole.n_obs) < 1 / 3
    lacking = cells.isin(whole.obs_names[lacks])
    rna, atac = whole["rna"], whole["atac"]
    cases = {
        "RNA alone": {"rna": rna},
        "RNA and ATAC": {"rna": rna, "atac": atac},
        "a third lack ATAC": {"rna": rna, "atac": atac[whole.obs_names[~lacks]]},
        "a third lack RNA": {"rna": rna[whole.obs_names[~lacks]], "atac": atac},
    }
    rows = []
    for name, parts in cases.items():
        mdata = mudata.MuData({key: part.copy() for key, part in parts.items()})
        og.tl.overgfm(mdata)
        embedding = mdata.obsm["X_overgfm"][mdata.obs_names.get_indexer(cells)]
        hit, mixing = yardstick.hits(embedding, labels), yardstick.mixing(embedding, labels, lacking)
        rows.append(
            [name, *(f"{part.mean():.4f}" for part in (hit, hit[~lacking], hit[lacking])), f"{mixing:.2f}"]
        )
    return [
        table(["SNARE-seq", "kNN accuracy", "of the two thirds", "of the third", "Mixing of the two"], rows)
    ]


def projection() -> list[str]:
    adata = real.load("zheng")
    labels, new = adata.obs["label"], np.random.default_rng(0).random(adata.n_obs) < 0.5
    reference = og.tl.overgfm(adata[~new].copy(), copy=True)
    placed = og.tl.project(adata, reference, copy=True).obsm["X_overgfm"]
    fitted = reference.obsm["X_overgfm"]
    worst = min(np.corrcoef(a, b)[0, 1] for a, b in zip(fitted.T, placed[~new].T, strict=True))
    placed[~new] = fitted
    rows = [
        [
            "kNN accuracy of half of zheng in a joint fit",
            f"{yardstick.hits(overgfm(adata), labels)[new].mean():.3f}",
        ],
        [
            "the same cells, projected onto the other half",
            f"{yardstick.hits(placed, labels)[new].mean():.3f}",
        ],
        ["least correlation of a training cell's factor with its projection", f"{worst:.4f}"],
    ]
    return [table(["Projection", ""], rows)]
