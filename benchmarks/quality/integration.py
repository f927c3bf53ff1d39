"""Modalities that are noise or absent, and batches by scib-metrics."""

from functools import partial
from importlib.util import find_spec

import anndata as ad
import mudata
import numpy as np
from scipy import sparse

from .. import real, yardstick
from ..reporting import table
from .methods import PEERS, SCVIS, overgfm, pca
from .scores import UNSCORED, label_scores

_LACKING = {
    "none": "Nothing",
    "rna": "RNA",
    "adt": "Antibodies",
    "atac": "ATAC",
    "either": "One or the other",
}


def pure_noise(n_cells: int, kind: str) -> ad.AnnData:
    """A modality that knows nothing of the cells but a depth of its own."""
    rng = np.random.default_rng(0)
    depth = rng.lognormal(0, 0.4, (n_cells, 1))
    if kind == "adt":
        counts = rng.poisson(depth * rng.lognormal(4, 0.7, 14) * rng.lognormal(0, 0.5, (n_cells, 14)))
    else:
        counts = rng.poisson(depth * rng.lognormal(-4, 0.8, 20_000))
    noise = ad.AnnData(sparse.csr_matrix(counts, dtype=np.float32))
    noise.var_names = kind + noise.var_names
    return noise


def noise_modality() -> list[str]:
    rows = []
    for name in ("pbmc10k rna", "teaseq rna", "zheng"):
        rna = real.raw_counts(name)
        embeddings = [overgfm(rna)]
        for kind in ("adt", "atac"):
            noise = pure_noise(rna.n_obs, kind)
            noise.obs_names = rna.obs_names
            embeddings.append(overgfm(mudata.MuData({"rna": rna, kind: noise})))
        rows.append([real.title(name), *(f"{label_scores(own, rna.obs)['knn']:.3f}" for own in embeddings)])
    return [
        table(["kNN accuracy", "RNA alone", "With 14 antibodies of noise", "With 20,000 such peaks"], rows)
    ]


def with_absent_modalities(whole: mudata.MuData, lacking: dict[str, np.ndarray]) -> np.ndarray:
    """The embedding, where the cells under each mask lack that modality."""
    kept = {
        key: part[~lacking.get(key, np.zeros(part.n_obs, bool))].copy() for key, part in whole.mod.items()
    }
    mdata = mudata.MuData(kept)
    return overgfm(mdata)[mdata.obs_names.get_indexer(whole.obs_names)]


def modalities() -> list[str]:
    rows = []
    for name in ("pbmc10k", "snare"):
        whole, draw = real.raw_counts(name), np.random.default_rng(0).random(8000)
        (first, second), draw = whole.mod, draw[: whole.n_obs]
        scored, third = ~whole.obs["label"].str.lower().isin(UNSCORED).to_numpy(), draw < 1 / 3
        cases = {"none": {}, first: {first: third}, second: {second: third}}
        cases["either"] = {first: draw < 1 / 6, second: third & (draw >= 1 / 6)}
        for case, lacking in cases.items():
            embedding, labels = with_absent_modalities(whole, lacking)[scored], whole.obs["label"][scored]
            hit, mixing = (
                yardstick.hits(embedding, labels),
                yardstick.mixing(embedding, labels, third[scored]),
            )
            accuracies = (f"{hit[part[scored]].mean():.3f}" for part in (~third, third))
            rows.append([real.title(name), _LACKING[case], *accuracies, f"{mixing:.2f}"])
    return [
        table(["Data", "A third lacks", "kNN accuracy, the rest", "The third", "Mixing of the two"], rows)
    ]


def scib() -> list[str]:
    """Needs scib-metrics."""
    from scib_metrics.benchmark import BatchCorrection, Benchmarker, BioConservation

    methods = {"OverGFM": partial(overgfm, batch_key="batch"), **PEERS["batches"]}
    if find_spec("scvi"):
        methods["scVI, two layers"] = partial(SCVIS["scVI, two layers"], batch_key="batch")
    rows, shown = [], ["Bio conservation", "Batch correction", "Total"]
    for name in ("kang", "pancreas"):
        adata = real.raw_counts(name)
        adata.obsm.update(
            {key: method(adata) for key, method in methods.items()} | {"raw": pca(adata, "pca")}
        )
        metrics = {
            "bio_conservation_metrics": BioConservation(),
            "batch_correction_metrics": BatchCorrection(),
        }
        judge = Benchmarker(
            adata,
            "batch",
            "label",
            list(methods),
            pre_integrated_embedding_obsm_key="raw",
            progress_bar=False,
            **metrics,
        )
        judge.benchmark()
        scores = judge.get_results(min_max_scale=False)
        rows += [
            [real.title(name), key, *(f"{scores.loc[key, score]:.3f}" for score in shown)] for key in methods
        ]
    return [table(["scib-metrics", "Method", *shown], rows)]
