"""Tell which assay a modality is."""

import re

import numpy as np

from ...core.data.assays import Assay, assay_of_counts
from ..feature_types import declared_kinds, kind_named
from .reading import Input

#: This many of the first features' names are enough to tell how the features are named.
NAMES_TO_READ = 200
#: More than this share of them must fit an assay's pattern, which leaves room for a few odd names.
LEAST_MATCHING_SHARE = 0.8

#: The assay of each kind of feature.
_ASSAYS: dict[str, Assay] = {"rna": "RNA", "atac": "ATAC", "prot": "protein"}
#: What the names of each assay's features look like, in either case. Gene symbols have no pattern.
_FEATURE_NAMES: dict[Assay, str] = {
    "ATAC": r"^[\w.]+[:_-]\d{2,}[_-]\d{2,}$|^(peak|region|bin|tile)s?[_.-]?\d+$",
    "protein": r"totalseq|(^|[_.-])(adt|prot|pabo)($|[_.-])",
    "RNA": r"^(ENS[A-Z]*G|WBGene|FBgn|AT\dG)\d{5,}",
}
#: Nearly any RNA data of human or mouse has one of these genes.
_COMMON_GENES = ["ACTB", "Actb", "GAPDH", "Gapdh", "MALAT1", "Malat1"]


def recognise(modality_input: Input) -> tuple[Assay, str]:
    """Return the input's assay, and words for the clue that told it.

    The clues are tried from the surest on: declared feature types, the features' names, the modality's name,
    and the counts.
    """
    modality = modality_input.modality
    kinds = declared_kinds(modality.adata.var)
    if kinds is not None:
        declared_kind = kinds[modality.mask][0]
        if declared_kind in _ASSAYS:
            return _ASSAYS[declared_kind], "feature types"

    names = modality_input.names()
    for assay, pattern in _FEATURE_NAMES.items():
        matches = [bool(re.search(pattern, str(name), re.IGNORECASE)) for name in names[:NAMES_TO_READ]]
        if np.mean(matches) > LEAST_MATCHING_SHARE:
            return assay, "features' names"

    named_kind = kind_named(modality.kind or modality.name)
    if named_kind:
        return _ASSAYS[named_kind], "name"

    assay = assay_of_counts(modality_input.scan)
    # By their counts, very shallow RNA can pass for peaks, and a few deep genes for antibodies.
    if assay != "RNA" and names.isin(_COMMON_GENES).any():
        return "RNA", "features' names"
    return assay, "counts"
