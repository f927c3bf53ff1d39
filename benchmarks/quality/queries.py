"""New cells on a reference: their places, their labels, and their novelty."""

from functools import partial
from importlib.util import find_spec

import anndata as ad
import numpy as np
import scanpy as sc
from sklearn.metrics import roc_auc_score

import overgfm_sc as og

from .. import real, yardstick
from ..reporting import table
from .methods import overgfm

#: A data set, and a type that is well apart from its others.
LEFT_OUT = [
    ("zheng", "CD19+ B"),
    ("zheng", "CD34+"),
    ("kang", "B"),
    ("pancreas", "ductal"),
    ("pbmc10k rna", "NK cells"),
]


def halves(adata: ad.AnnData) -> np.ndarray:
    return np.random.default_rng(0).random(adata.n_obs) < 0.5


def projection() -> list[str]:
    adata = real.raw_counts("zheng")
    labels, new = adata.obs["label"], halves(adata)
    reference = og.tl.overgfm(adata[~new].copy(), copy=True)
    placed, fitted = og.tl.project(adata, reference, copy=True).obsm["X_overgfm"], reference.obsm["X_overgfm"]
    worst = min(np.corrcoef(a, b)[0, 1] for a, b in zip(fitted.T, placed[~new].T, strict=True))
    placed[~new] = fitted
    rows = [
        [
            "kNN accuracy of half of the sorted blood cells, in a fit of all",
            yardstick.hits(overgfm(adata), labels)[new].mean(),
        ],
        ["The same cells, projected onto the other half", yardstick.hits(placed, labels)[new].mean()],
        ["Least correlation of a training cell's factor with its projection", worst],
    ]
    return [table(["Projection", "Score"], [[name, f"{value:.3f}"] for name, value in rows])]


def studies(name: str) -> tuple[ad.AnnData, ad.AnnData]:
    """A reference and a query: Baron's and Segerstolpe's pancreas, or kang's control and stimulated cells."""
    adata = real.raw_counts(name)
    known = adata.obs["batch"] == "CTRL" if name == "kang" else adata.obs["study"] == "Baron"
    return adata[known].copy(), adata[~known].copy()


def _logged(adata: ad.AnnData) -> ad.AnnData:
    adata = adata.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def _with_pca(reference: ad.AnnData, *, scale: bool) -> ad.AnnData:
    reference = _logged(yardstick.prepare(reference))
    reference = reference[:, reference.var["highly_variable"]].copy()
    if scale:
        sc.pp.scale(reference, max_value=10)
    sc.pp.pca(reference, yardstick.N_COMPS)
    return reference


def ingest(reference: ad.AnnData, query: ad.AnnData) -> np.ndarray:
    reference = _with_pca(reference, scale=False)
    sc.pp.neighbors(reference)
    query = _logged(query)[:, reference.var_names].copy()
    try:
        sc.tl.ingest(query, reference, obs="label", embedding_method="pca")
    except TypeError as error:
        raise SystemExit("sc.tl.ingest of scanpy 1.11 needs pynndescent<0.6.") from error
    return np.asarray(query.obs["label"], str)


def symphony(reference: ad.AnnData, query: ad.AnnData) -> np.ndarray:
    import symphonypy

    reference, query = _with_pca(reference, scale=True), _logged(query)
    # Even for one batch: without it, symphonypy 0.2.4 takes its clusters' means for their sums.
    symphonypy.pp.harmony_integrate(reference, "batch")
    symphonypy.tl.map_embedding(query, reference, key="batch")
    symphonypy.tl.transfer_labels_kNN(query, reference, "label", n_neighbors=yardstick.N_NEIGHBORS)
    return np.asarray(query.obs["label"], str)


def celltypist(reference: ad.AnnData, query: ad.AnnData, *, select: bool) -> np.ndarray:
    """Logistic regression, trained on the reference: on all genes, or on those that a first round selects."""
    import celltypist

    model = celltypist.train(_logged(reference), "label", feature_selection=select, random_state=0)
    return np.asarray(celltypist.annotate(_logged(query), model).predicted_labels["predicted_labels"], str)


def labels() -> list[str]:
    """A peer with several variants shows the best."""
    peers, rows, confident = {"sc.tl.ingest": [ingest]}, [], []
    if find_spec("symphonypy"):
        peers["symphonypy"] = [symphony]
    if find_spec("celltypist"):
        peers["CellTypist"] = [partial(celltypist, select=select) for select in (False, True)]
    for name in ("pancreas", "kang"):
        reference, query = studies(name)
        truth, fitted = np.asarray(query.obs["label"], str), og.tl.overgfm(reference, copy=True)
        plain, aligned = (
            og.tl.project(query, fitted, batch_key=key, obs="label", copy=True).obs for key in (None, "batch")
        )
        right = [np.asarray(own["overgfm_label"], str) == truth for own in (aligned, plain)]
        theirs = [max(np.mean(peer(reference, query) == truth) for peer in own) for own in peers.values()]
        sure = aligned["overgfm_label_confidence"].to_numpy() >= 0.9
        rows.append([real.title(name), *(f"{own:.3f}" for own in (*np.mean(right, axis=1), *theirs))])
        confident.append([real.title(name), f"{sure.mean():.3f}", f"{right[0][sure].mean():.3f}"])
    return [
        table(["Share of right labels", "OverGFM", "Without `batch_key`", *peers], rows),
        table(["Labels with a confidence of 0.9", "Share of cells", "Right among those"], confident),
    ]


def novelty_scores(
    name: str, label: str, batch_key: str | None = None, across: str | None = None
) -> list[float]:
    """The AUROC, and the shares of novel and of known cells that are called unknown.

    The query is half of the cells, or the last level of the column `across`.
    """
    adata = real.raw_counts(name) if across is None else real.read(name)
    new = halves(adata) if across is None else (adata.obs[across] == adata.obs[across].iloc[-1]).to_numpy()
    is_novel = (adata.obs["label"] == label).to_numpy()
    reference = og.tl.overgfm(adata[~new & ~is_novel].copy(), batch_key=batch_key, copy=True)
    options = {"obs": "label", "unknown": "?", "batch_key": across and "batch"}
    placed = og.tl.project(adata[new], reference, copy=True, **options).obs
    is_unknown, is_novel = (placed["overgfm_label"] == "?").to_numpy(), is_novel[new]
    return [
        roc_auc_score(is_novel, placed["overgfm_novelty"]),
        is_unknown[is_novel].mean(),
        is_unknown[~is_novel].mean(),
    ]


def novelty() -> list[str]:
    cases = [(*own, None) for own in LEFT_OUT] + [("kang", "B", "batch"), ("pancreas", "ductal", "study")]
    rows = [
        [
            real.title(name) + ", across" * bool(across),
            label,
            *(f"{own:.3f}" for own in novelty_scores(name, label, None, across)),
        ]
        for name, label, across in cases
    ]
    header = [
        "Data",
        "Type left out of the reference",
        "AUROC of novelty",
        "Its cells called unknown",
        "Other cells called unknown",
    ]
    return [table(header, rows)]
