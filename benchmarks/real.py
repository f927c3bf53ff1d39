"""The real data sets."""

import anndata as ad
import mudata
import numpy as np
from scipy import sparse

from . import yardstick
from .reporting import DATA

FILES = {
    "zheng": "zheng_pbmc_facs.h5ad",
    "kang": "kang_ifnb.h5ad",
    "cao": "cao_worm_neurons.h5ad",
    "han": "han_bladder.h5ad",
    "mixology": "mixology_3cl_protocols.h5ad",
    "rnamix": "mixology_rnamix.h5ad",
    "stahl": "stahl_mob_spatial.h5ad",
    "pollen": "pollen.h5ad",
    "paul": "paul15.h5ad",
    "merfish": "merfish_poa.h5ad",
    "starmap": "starmap_mpfc.h5ad",
    "osmfish": "osmfish_cortex.h5ad",
    "buenrostro": "buenrostro_bm0828_atac.h5ad",
    "pancreas": "pancreas_baron_seg.h5ad",
    "wu": "wu_breast_2patients.h5ad",
    "adtnorm": "adtnorm_13studies.h5ad",
    "kang8": "kang_8donors_ctrl.h5ad",
    "kang2": "kang_2donors_stim.h5ad",
    "zhao": "zhao_glioblastoma_drug.h5ad",
    "stoeckius": "stoeckius_hashed_lines.h5ad",
    "liu": "liu_covid_cite.h5mu",
    "snare": "snare_cortex.h5mu",
    "pbmc10k": "pbmc10k_cite.h5mu",
    "teaseq": "teaseq_pbmc.h5mu",
}


def read(name: str) -> ad.AnnData | mudata.MuData:
    path = DATA / FILES[name]
    return ad.read_h5ad(path) if path.suffix == ".h5ad" else mudata.read_h5mu(path)


def raw_counts(name: str, max_cells: int = 8000, least_cells: int = 5) -> ad.AnnData | mudata.MuData:
    """Cells that are not empty, and the features seen in a few. "snare atac" is one modality alone."""
    stem, _, modality = name.partition(" ")
    data = read(stem)
    parts = {"": data}
    if isinstance(data, mudata.MuData):
        parts = {key: data[key][data.obs_names] for key in ([modality] if modality else data.mod)}
    filled = np.flatnonzero(np.all([part.X.getnnz(axis=1) > 0 for part in parts.values()], axis=0))
    cells = np.sort(np.random.default_rng(0).permutation(filled)[:max_cells])
    obs = data.obs.iloc[cells].filter(["label", "batch", "study"])
    for key, part in parts.items():
        counts = part.X[cells].astype(np.float32)
        seen = counts.getnnz(axis=0) >= least_cells
        parts[key] = ad.AnnData(counts[:, seen], obs.copy(), part.var.loc[seen, []])
    if len(parts) == 1:
        return next(iter(parts.values()))
    joint = mudata.MuData(parts)
    joint.obs = obs
    return joint


def load(name: str) -> ad.AnnData:
    """With 2,000 variable genes flagged."""
    return yardstick.prepare(read(name))


def thin(adata: ad.AnnData, share: float | np.ndarray, seed: int = 0) -> ad.AnnData:
    """Keep each read with the chance `share`, which may differ by cell."""
    counts = sparse.csr_matrix(adata.X, copy=True)
    chance = np.repeat(np.broadcast_to(share, adata.n_obs), np.diff(counts.indptr))
    counts.data = np.random.default_rng(seed).binomial(counts.data.astype(int), chance).astype(np.float32)
    counts.eliminate_zeros()
    return ad.AnnData(counts, adata.obs.copy(), adata.var[[]])[:, counts.getnnz(axis=0) >= 5].copy()


def snare_benchmark() -> tuple[sparse.csr_array, sparse.csr_array]:
    """The SNARE-seq RNA, and its 10,085 most often open regions as zeros and ones."""
    mdata = read("snare")
    rna, atac = (mdata[key][mdata.obs_names] for key in ("rna", "atac"))
    is_open = sparse.csr_array(atac.X > 0).astype(np.float32)
    return sparse.csr_array(rna.X), is_open[
        :, np.sort(np.argsort(-is_open.sum(axis=0), kind="stable")[:10_085])
    ]
