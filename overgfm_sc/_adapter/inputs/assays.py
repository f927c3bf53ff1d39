"""Tell which assay a modality is."""

import re

import numpy as np

from ...core.data.assays import Assay, assay_of_counts
from ..feature_types import declared_kinds, kind_named
from .reading import Input

_ASSAYS: dict[str, Assay] = {"rna": "RNA", "atac": "ATAC", "prot": "protein"}
_FEATURE_NAMES: dict[Assay, str] = {
    "ATAC": r"^[\w.]+[:_-]\d{2,}[_-]\d{2,}$|^(peak|region|bin|tile)s?[_.-]?\d+$",
    "protein": r"totalseq|(^|[_.-])(adt|prot|pabo)($|[_.-])",
    "RNA": r"^(ENS[A-Z]*G|WBGene|FBgn|AT\dG)\d{5,}",
}
_COMMON_GENES = ["ACTB", "Actb", "GAPDH", "Gapdh", "MALAT1", "Malat1"]


def recognise(found: Input) -> tuple[Assay, str]:
    """The assay and what told it: 10x's feature types, names, or the counts."""
    modality, names = found.modality, found.names()
    declared = declared_kinds(modality.adata.var)
    if declared is not None and (kind := declared[modality.mask][0]) in _ASSAYS:
        return _ASSAYS[kind], "feature types"
    for assay, pattern in _FEATURE_NAMES.items():
        if np.mean([bool(re.search(pattern, str(name), re.IGNORECASE)) for name in names[:200]]) > 0.8:
            return assay, "features' names"
    if kind := kind_named(modality.kind or modality.name):
        return _ASSAYS[kind], "name"
    assay = assay_of_counts(found.scan)
    if assay != "RNA" and names.isin(_COMMON_GENES).any():  # very shallow RNA, or a few deep genes
        return "RNA", "features' names"
    return assay, "counts"
