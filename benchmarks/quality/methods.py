"""The methods compared. Each maps raw counts to an embedding, with the preparation that is usual for it."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from typing import TypeAlias

import anndata as ad
import mudata
import numpy as np
import scanpy as sc
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

import overgfm_sc as og

from ..yardstick import N_COMPS, baseline

Data: TypeAlias = ad.AnnData | mudata.MuData
Method: TypeAlias = Callable[[Data], np.ndarray]
KINDS = {"PCA": "pca", "scaled PCA": "pca_scaled", "Pearson PCA": "pca_pearson"}


def overgfm(data: Data, n_comps: int | None = None, **options: object) -> np.ndarray:
    return np.asarray(og.tl.overgfm(data, n_comps, copy=True, **options).obsm["X_overgfm"])


def _flagged(adata: ad.AnnData) -> ad.AnnData:
    adata = adata.copy()
    adata.var["highly_variable"] = True
    if adata.n_vars > 2000:
        sc.pp.highly_variable_genes(adata, flavor="seurat_v3", n_top_genes=2000)
    return adata


def pca(adata: ad.AnnData, kind: str) -> np.ndarray:
    return baseline(_flagged(adata), kind)


def pca_on_our_genes(adata: ad.AnnData, kind: str) -> np.ndarray:
    """`adata` has been fitted."""
    adata = adata.copy()
    adata.var["highly_variable"] = adata.var["overgfm_selected"]
    return baseline(adata, kind)


def scvi(adata: ad.AnnData, batch_key: str | None = None, **options: object) -> np.ndarray:
    import scvi

    scvi.settings.seed, scvi.settings.num_threads = 0, 1
    adata = _flagged(adata)
    adata = adata[:, adata.var["highly_variable"]].copy()
    scvi.model.SCVI.setup_anndata(adata, batch_key=batch_key)
    model = scvi.model.SCVI(adata, n_latent=N_COMPS, **options)
    model.train(enable_progress_bar=False)
    return model.get_latent_representation()


def lsi(adata: ad.AnnData) -> np.ndarray:
    """Without its first component, and by cosine distance."""
    x = sparse.csr_matrix(adata.X > 0, dtype=float)
    weighted = 1e4 * normalize(x, "l1") @ sparse.diags(x.shape[0] / x.getnnz(axis=0))
    u, d, _ = randomized_svd(weighted.log1p(), N_COMPS + 1, n_iter=7, random_state=0)
    return normalize((u * d)[:, 1:])


def spectral(adata: ad.AnnData) -> np.ndarray:
    """The spectral embedding of the cosine similarity of binary peaks."""
    x = sparse.csr_matrix(adata.X > 0, dtype=float)
    n = x.shape[0]
    rows = normalize(x @ sparse.diags(np.log(n / (1 + x.getnnz(axis=0)))))
    degree = np.maximum(rows @ (rows.T @ np.ones(n)) - 1, 1e-9)
    rows = sparse.diags(degree**-0.5) @ rows
    similarity = LinearOperator((n, n), lambda v: rows @ (rows.T @ v) - v / degree)
    values, vectors = eigsh(similarity, N_COMPS, which="LA", v0=np.ones(n))
    return vectors * np.sqrt(np.maximum(values, 0))


def snapatac2(adata: ad.AnnData) -> np.ndarray:
    import snapatac2

    adata = ad.AnnData(sparse.csr_matrix(adata.X))
    snapatac2.tl.spectral(adata, N_COMPS, features=None)
    return adata.obsm["X_spectral"]


def clr_pca(adata: ad.AnnData) -> np.ndarray:
    logs = np.log1p(adata.X.toarray())
    ratios = logs - logs.mean(axis=1, keepdims=True)
    u, d, _ = randomized_svd(ratios - ratios.mean(axis=0), min(N_COMPS, adata.n_vars - 1), random_state=0)
    return u * d


def joined_pcas(mdata: mudata.MuData) -> np.ndarray:
    """At equal variance. On these data muon's WNN scores within 0.005 of it."""
    parts = pca(mdata["rna"], "pca_scaled"), clr_pca(mdata["adt"])
    return np.hstack([part / np.sqrt(part.var(axis=0).sum()) for part in parts])


def harmony(adata: ad.AnnData, kind: str, columns: Sequence[str] = ("batch",)) -> np.ndarray:
    """On a PCA of genes, or for a panel of antibodies on that of their log ratios."""
    import harmonypy

    start = clr_pca(adata) if adata.n_vars < N_COMPS else pca(adata, kind)
    batches = adata.obs[list(columns)].astype(str)
    corrected = np.asarray(harmonypy.run_harmony(start, batches, list(columns), verbose=False).Z_corr)
    return corrected if len(corrected) == adata.n_obs else corrected.T


def _if_installed(module: str, methods: dict[str, Method]) -> dict[str, Method]:
    return methods if find_spec(module) else {}


PCAS: dict[str, Method] = {name: partial(pca, kind=kind) for name, kind in KINDS.items()}
_ON_OUR_GENES = {f"{name}, our genes": partial(pca_on_our_genes, kind=kind) for name, kind in KINDS.items()}
_HARMONIES = {f"Harmony, {name}": partial(harmony, kind=KINDS[name]) for name in ("PCA", "scaled PCA")}
#: What scVI's authors use for atlases, and its default.
SCVIS: dict[str, Method] = {
    "scVI, two layers": partial(scvi, n_layers=2, gene_likelihood="nb"),
    "scVI, one layer": scvi,
}
#: By the panel's groups.
PEERS: dict[str, dict[str, Method]] = {
    "truth": PCAS | _ON_OUR_GENES | _if_installed("scvi", SCVIS),
    "clusters": PCAS | _ON_OUR_GENES,
    "imaging": PCAS,
    "atac": {"LSI": lsi, "Spectral": spectral} | _if_installed("snapatac2", {"SnapATAC2": snapatac2}),
    "cite": {"Two PCAs joined": joined_pcas},
    "batches": _if_installed("harmonypy", _HARMONIES),
}
