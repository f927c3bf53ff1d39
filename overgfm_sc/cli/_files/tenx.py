"""Read Cell Ranger's h5 files, and split 10x output into a modality for each assay."""

from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData

from ..._adapter.feature_types import kind_named
from ..._adapter.modalities import Data
from ..._adapter.technical import technical_features
from ..._errors import warn
from .formats import mudata_module, repeated_names


def read_h5(path: Path) -> AnnData:
    """Read all the features of a Cell Ranger h5 file.

    Cell Ranger 2 gives each genome a matrix, and filters the cells of each separately. The matrices are
    joined over the cells that any of them has.
    """
    with h5py.File(path, "r") as file:
        genomes = [] if "matrix" in file else list(file)
    read_10x_h5 = getattr(sc, "io", sc).read_10x_h5  # moved in scanpy 1.13
    with repeated_names():
        if len(genomes) < 2:
            return read_10x_h5(path, gex_only=False)
        adatas = []
        for genome in genomes:
            adata = read_10x_h5(path, genome=genome, gex_only=False)
            adata.var["genome"] = genome
            adatas.append(adata)
        return anndata.concat(adatas, axis=1, join="outer")


def by_assay(adata: AnnData, *, as_mudata: bool) -> Data:
    """Return a MuData with a modality for each assay, or an AnnData if there is only one.

    Features of other types, such as guides and control probes, are dropped with a warning. Unless `as_mudata`
    is set, Xenium's proteins and antibodies that are all hashtags stay in one AnnData with the rest.
    """
    no_types = pd.Series("", adata.var_names)
    feature_types = adata.var.get("feature_types", no_types).astype(str).to_numpy()
    # Each feature's assay is "rna", "atac", "prot", or "" for any other type.
    assays = np.array([kind_named(feature_type) for feature_type in feature_types])
    unique_names = _unique_within_assays(adata.var_names, assays)
    with repeated_names():
        adata.var_names = unique_names
        if len(set(feature_types)) == 1 or not any(assays):
            return adata
        other_types = list(dict.fromkeys(feature_types[assays == ""]))
        if other_types:
            warn(f"Features of the types {other_types} are neither fitted nor written to the output.")

        modalities = [assay for assay in ("rna", "atac", "prot") if assay in assays]
        has_only_hashtags = False
        if len(modalities) == 2 and "prot" in modalities:
            has_only_hashtags = technical_features(adata.var)[assays == "prot"].all()
        is_xenium = "Protein Expression" in feature_types
        stays_together = not as_mudata and (has_only_hashtags or is_xenium)
        if len(modalities) == 1 or stays_together:
            return adata[:, assays != ""].copy()
        with mudata_module() as mudata:
            return mudata.MuData({assay: adata[:, assays == assay].copy() for assay in modalities})


def _unique_within_assays(var_names: pd.Index, assays: np.ndarray) -> list[str]:
    """Number the names that repeat within an assay. Assays may share one: CD4 is a gene and an antibody."""
    names = np.array(var_names, object)
    for assay in np.unique(assays):
        in_assay = assays == assay
        names[in_assay] = anndata.utils.make_index_unique(pd.Index(names[in_assay].tolist()))
    return names.tolist()
