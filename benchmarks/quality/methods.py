"""The methods compared. Each maps prepared counts to an embedding, at its defaults."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import anndata as ad
import numpy as np

import overgfm_sc as og

from ..yardstick import N_COMPS, baseline


def _variable(adata: ad.AnnData) -> ad.AnnData:
    return adata[:, adata.var["highly_variable"]].copy()


def overgfm(adata: ad.AnnData, n_comps: int | str = N_COMPS, **options: object) -> np.ndarray:
    return og.tl.overgfm(adata, n_comps, copy=True, **options).obsm["X_overgfm"]


def scvi(adata: ad.AnnData) -> np.ndarray:
    import scvi

    scvi.settings.seed, scvi.settings.num_threads = 0, 1
    adata = _variable(adata)
    scvi.model.SCVI.setup_anndata(adata)
    model = scvi.model.SCVI(adata, n_latent=N_COMPS)
    model.train(enable_progress_bar=False)
    return model.get_latent_representation()


def pln_pca(adata: ad.AnnData) -> np.ndarray:
    import torch
    from pyPLNmodels import PlnPCA

    torch.set_num_threads(1)
    torch.manual_seed(0)
    counts, totals = _variable(adata).X.toarray(), np.asarray(adata.X.sum(axis=1))
    offsets = np.log(totals / np.median(totals)) * np.ones_like(counts)
    model = PlnPCA(counts, offsets=offsets, rank=N_COMPS).fit()
    # The latent means in the metric of the loadings, which is what its own PCA plots show.
    return model.latent_mean.numpy() @ np.linalg.qr(model.components.numpy())[1].T


def mofa(adata: ad.AnnData) -> np.ndarray:
    from mofapy2.run.entry_point import entry_point

    totals = np.asarray(adata.X.sum(axis=1))
    model = entry_point()
    model.set_data_options()
    model.set_data_matrix(
        [[np.log1p(_variable(adata).X.toarray() * np.median(totals) / totals)]], ["gaussian"]
    )
    model.set_model_options(factors=N_COMPS)
    model.set_train_options(convergence_mode="fast", seed=0, quiet=True)
    model.build()
    model.run()
    return model.model.nodes["Z"].getExpectation()


def harmony(adata: ad.AnnData) -> np.ndarray:
    import harmonypy

    corrected = np.asarray(
        harmonypy.run_harmony(baseline(adata, "pca_scaled"), adata.obs, "batch", verbose=False).Z_corr
    )
    return corrected if len(corrected) == adata.n_obs else corrected.T


Method = Callable[[ad.AnnData], np.ndarray]
PCAS: dict[str, Method] = {
    "PCA": partial(baseline, kind="pca"),
    "scaled PCA": partial(baseline, kind="pca_scaled"),
    "Pearson PCA": partial(baseline, kind="pca_pearson"),
}
OURS: dict[str, Method] = {
    "OverGFM": overgfm,
    "OverGFM, 50": partial(overgfm, n_comps=50),
    "OverGFM, auto": partial(overgfm, n_comps="auto"),
}
_PEERS = {"scVI": ("scvi", scvi), "PLN-PCA": ("pyPLNmodels", pln_pca), "MOFA+": ("mofapy2", mofa)}
PEER_NAMES = tuple(_PEERS)
PEERS: dict[str, Method] = {name: method for name, (module, method) in _PEERS.items() if find_spec(module)}
