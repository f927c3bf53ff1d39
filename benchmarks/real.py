"""The real data sets."""

from typing import NamedTuple

import anndata as ad
import mudata
import numpy as np
from scipy import sparse

from . import yardstick
from .reporting import DATA, table


class Source(NamedTuple):
    file: str
    title: str
    study: str
    labels: str


_AUTHORS = "The authors' clusters"
SOURCES = {
    "zheng": Source("zheng_pbmc_facs.h5ad", "Sorted blood cells", "Zheng et al. 2017", "Sorting by beads"),
    "pbmc10k": Source(
        "pbmc10k_cite.h5mu",
        "Blood, CITE-seq",
        "10x Genomics",
        "Gates on the antibodies, by BREM-SC's authors",
    ),
    "pollen": Source("pollen.h5ad", "Cells of 11 sources", "Pollen et al. 2014", "The source"),
    "rnamix": Source("mixology_rnamix.h5ad", "RNA mixtures", "Tian et al. 2019", "The pipetted mixture"),
    "mixology": Source("mixology_3cl_protocols.h5ad", "Three cell lines", "Tian et al. 2019", "Genotypes"),
    "stoeckius": Source(
        "stoeckius_hashed_lines.h5ad", "Hashed cell lines", "Stoeckius et al. 2018", "Hashtags"
    ),
    "kang": Source("kang_ifnb.h5ad", "Blood with interferon", "Kang et al. 2018", "Seurat's annotation"),
    "kang8": Source("kang_8donors_ctrl.h5ad", "Blood of eight donors", "Kang et al. 2018", "The authors'"),
    "kang2": Source(
        "kang_2donors_stim.h5ad", "Two donors with interferon", "Kang et al. 2018", "The authors'"
    ),
    "cao": Source(
        "cao_worm_neurons.h5ad", "Worm neurons", "Cao et al. 2017", "As distributed with scDeepCluster"
    ),
    "han": Source(
        "han_bladder.h5ad", "Mouse bladder", "Han et al. 2018", "As distributed with scDeepCluster"
    ),
    "paul": Source("paul15.h5ad", "Myeloid progenitors", "Paul et al. 2015", _AUTHORS),
    "teaseq": Source(
        "teaseq_pbmc.h5mu", "Blood, TEA-seq", "Swanson et al. 2021", "As distributed with Matilda"
    ),
    "merfish": Source("merfish_poa.h5ad", "Hypothalamus, MERFISH", "Moffitt et al. 2018", _AUTHORS),
    "starmap": Source("starmap_mpfc.h5ad", "Cortex, STARmap", "Wang et al. 2018", _AUTHORS),
    "osmfish": Source("osmfish_cortex.h5ad", "Cortex, osmFISH", "Codeluppi et al. 2018", _AUTHORS),
    "stahl": Source(
        "stahl_mob_spatial.h5ad",
        "Olfactory bulb spots",
        "Ståhl et al. 2016",
        "Layers, by STdeconvolve's authors",
    ),
    "buenrostro": Source(
        "buenrostro_bm0828_atac.h5ad", "Sorted bone marrow", "Buenrostro et al. 2018", "FACS"
    ),
    "snare": Source("snare_cortex.h5mu", "Cortex, SNARE-seq", "Chen et al. 2019", "Clusters of the RNA"),
    "pancreas": Source(
        "pancreas_baron_seg.h5ad",
        "Pancreas of two studies",
        "Baron et al. 2016; Segerstolpe et al. 2016",
        "The authors'",
    ),
    "wu": Source("wu_breast_2patients.h5ad", "Two breast tumours", "Wu et al. 2021", "The authors'"),
    "adtnorm": Source(
        "adtnorm_13studies.h5ad",
        "Antibodies of 13 studies",
        "Collected for ADTnorm",
        "Gates, by ADTnorm's authors",
    ),
    "liu": Source("liu_covid_cite.h5mu", "Blood in COVID-19", "Liu et al. 2021", "The authors'"),
    "zhao": Source("zhao_glioblastoma_drug.h5ad", "Glioblastoma", "Zhao et al. 2021", "Drug or vehicle"),
}
_PARTS = {"": "", "rna": " (RNA)", "atac": " (ATAC)", "small": " (small)"}


def title(name: str) -> str:
    """What the tables call a data set, or a part of one such as "snare atac" or "teaseq, small"."""
    stem, _, part = name.replace(",", "").partition(" ")
    return SOURCES[stem].title + _PARTS[part]


def sources() -> list[str]:
    rows = []
    for name, own in SOURCES.items():
        data = read(name)
        widths = " + ".join(f"{part.n_vars:,}" for part in getattr(data, "mod", {"": data}).values())
        rows.append([own.title, f"{data.n_obs:,}", widths, own.study, own.labels])
    return [table(["Data", "Cells", "Features in our copy", "Study", "Labels"], rows)]


def read(name: str) -> ad.AnnData | mudata.MuData:
    path = DATA / SOURCES[name].file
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
