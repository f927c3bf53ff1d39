"""The real data sets, and harder versions of them."""

from functools import cache

import anndata as ad
import mudata
import numpy as np
from scipy import sparse

from . import yardstick
from .reporting import DATA

FILES = {
    "zheng": "zheng_pbmc_facs",
    "kang": "kang_ifnb",
    "cao": "cao_worm_neurons",
    "han": "han_bladder",
    "mixology": "mixology_3cl_protocols",
    "stahl": "stahl_mob_spatial",
}
MAIN = ("zheng", "kang", "cao", "han")
MULTIMODAL = {"snare": "snare_cortex", "citeseq": "pbmc_citeseq"}
#: The SNARE-seq cells that their authors could not place.
UNLABELLED = "Mis"


def multimodal(name: str) -> mudata.MuData:
    return mudata.read_h5mu(DATA / f"{MULTIMODAL[name]}.h5mu")


@cache
def _raw(name: str) -> ad.AnnData:
    if name in FILES:
        return ad.read_h5ad(DATA / f"{FILES[name]}.h5ad")
    mdata = multimodal(name)
    rna, other = (adata[mdata.obs_names].copy() for adata in mdata.mod.values())
    rna.obs["label"], rna.obsm["other"] = mdata.obs["label"], sparse.csr_matrix(other.X)
    return rna


def load(name: str) -> ad.AnnData:
    """By the yardstick's protocol. Of a multimodal data set the RNA, with the rest in obsm["other"]."""
    return yardstick.prepare(_raw(name))


def thin(adata: ad.AnnData, share: float | np.ndarray, seed: int = 0) -> ad.AnnData:
    """Keep each read with the chance `share`, which may differ by cell."""
    counts = sparse.csr_matrix(adata.X, copy=True)
    chance = np.repeat(np.broadcast_to(share, adata.n_obs), np.diff(counts.indptr))
    counts.data = np.random.default_rng(seed).binomial(counts.data.astype(int), chance).astype(np.float32)
    counts.eliminate_zeros()
    return yardstick.prepare(ad.AnnData(counts, adata.obs.copy(), adata.var[[]]))


def with_rare_type(adata: ad.AnnData, label: str, seed: int = 0) -> ad.AnnData:
    """Cut one type down to 1% of the cells."""
    own = np.flatnonzero(adata.obs["label"] == label)
    dropped = np.random.default_rng(seed).permutation(own)[round((adata.n_obs - len(own)) / 99) :]
    return yardstick.prepare(adata[np.delete(np.arange(adata.n_obs), dropped)])


def snare_benchmark() -> tuple[sparse.csr_array, sparse.csr_array]:
    """The SNARE-seq RNA, and its 10,085 most often open regions as zeros and ones."""
    rna = _raw("snare")
    is_open = sparse.csr_array(rna.obsm["other"] > 0).astype(np.float32)
    return sparse.csr_array(rna.X), is_open[
        :, np.sort(np.argsort(-is_open.sum(axis=0), kind="stable")[:10_085])
    ]
