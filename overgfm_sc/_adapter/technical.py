"""Features that are not biology: hashtags, controls, guides, spike-ins and the summary rows of counters."""

import re

import numpy as np
import pandas as pd

from ..core.data.assays import PROTEIN_WIDTH
from .feature_types import kind_named, kinds_of, texts
from .modalities import Frame


def _any_of(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(patterns), re.IGNORECASE)


#: The names of modalities that hold only technical features.
_MODALITIES = _any_of("guide|crispr|multiplex|hash|isotype|blank|codeword", "^(htos?|cmos?|gdo|s?grnas?)$")
#: The technical types of feature. "control" counts only here, since a modality may be named for its samples.
_TYPES = _any_of(_MODALITIES.pattern, "control|antigen capture|^custom$")
#: The names of spike-ins. ERCC must be followed by five digits, since ERCC1 is a gene.
SPIKE_INS = _any_of(
    r"(?<![a-z])ercc[ _.-]?00\d{3}|^sirv[ _.-]?\d|spike[ _.-]?in|^(rna[ _.-]spike|spike[ _.-]?\d)"
)
#: Names that no gene has, so that they mark a technical feature in any assay but ATAC.
_NAMES = _any_of(
    r"(hash|sample)[ _.-]?tag|(?-i:^HTO[ _.-]?[A-Z]?\d|^HTO[ _.-]|^CMO([ _.-][A-Z]?\d|\d\d))",
    r"isotype|igg.*(control|ctrl)",
    r"(?<![a-z])(sgrna|(?-i:gRNA)|grna(_(?!\d|ens)|\d))|[a-z\d][_-]grna[ _.-]?\d",  # the zebrafish has grna
    SPIKE_INS.pattern,
    # The summary rows of HTSeq, STAR and featureCounts, also as R and Seurat respell them.
    r"^(x?[_-]{2}|n[_.-])(ambiguous|unmapped|multimapping)$|^unassigned[_-]",
    r"^(x?[_-]{2}|n[_.-])?(no[_-]?feature|too[_-]low[_-]aqual|not[_-]aligned|alignment[_-]not[_-]unique)$",
    r"^(blank|negative|falsecode|systemcontrol)[ _.-]?\d|^neg(ative)?[ _.-]?(control|prb|probe)",
    r"codeword|^(antisense|intergenic_region)_",
)
#: The names of hashtags and controls, in what is or may be an antibody panel. No gene of a narrow panel is
#: named so. The pattern for BioLegend's hashtags spares the worm's B0252.1.
_PANEL_NAMES = _any_of(
    r"(?<![a-z])(htos?|cmo|hash(ing)?|multi[ _.-]?seq|control|iso)(?![a-z])|(?<=[^a-z])ctrl(?![a-z])",
    r"(?<![a-z\d])[a-d]0(25[1-9]|26[0-5]|30[1-9]|31[0-5])(?!\.?\d)",  # BioLegend's hashtags
    r"(?<!anti.human.)igg[ _.-]?(1|2[abc])(?!\d)|(?<![a-z])mopc[ _.-]?\d",
    r"(?<!anti.)(mouse|rat|ham(ster)?|rabbit|rb|goat)[ _.-]?igg",  # not plain IgG
)
#: These count only among features that are known to be antibodies, since CTRL and LMO2 are genes.
_ANTIBODY_NAMES = _any_of(r"^(ctrl(?![a-z])|(lmo|multi)[ _.-]?\d+$)")
#: These columns of var may hold other names of the features, and are searched like the index.
_NAME_COLUMNS = ("gene_ids", "gene_symbols", "feature_name")
#: These columns of var flag technical features outright.
_FLAG_COLUMNS = ("hashtag", "isotype_control")


def _has_technical_name(var: Frame, kinds: np.ndarray, modality_kind: str) -> np.ndarray:
    """Return a mask of the features that have a technical name, for their kind, in any column of names."""
    is_antibody = kinds == "prot"
    if modality_kind == "prot":
        is_antibody |= kinds == ""
    may_be_antibody = is_antibody.copy()
    if not modality_kind and len(kinds) <= PROTEIN_WIDTH:
        may_be_antibody |= kinds == ""
    searches = [(_NAMES, kinds != "atac"), (_PANEL_NAMES, may_be_antibody), (_ANTIBODY_NAMES, is_antibody)]

    spellings = [var.index] + [texts(var, name) for name in _NAME_COLUMNS if name in var.columns]
    has_name = np.zeros(len(kinds), bool)
    for names in spellings:
        for pattern, is_searched in searches:
            matches = [bool(pattern.search(str(name))) for name in np.asarray(names)[is_searched]]
            has_name[is_searched] |= np.array(matches, bool)
    return has_name


def technical_features(var: Frame, modality: str | None = None) -> np.ndarray:
    """Return a mask of the technical features, told by their modality, types, flags and names."""
    kinds = kinds_of(var)
    technical_kinds = [kind for kind in pd.unique(kinds) if _TYPES.search(kind)]
    is_technical = np.isin(kinds, technical_kinds)
    if _MODALITIES.search(modality or ""):
        is_technical[:] = True
    for name in _FLAG_COLUMNS:
        if name in var.columns:
            is_technical |= texts(var, name).str.lower().isin(["true", "1", "1.0", "yes"]).to_numpy()
    is_technical |= _has_technical_name(var, kinds, kind_named(modality))
    # Early versions of HTSeq gave summary rows no prefix. A bare "ambiguous" counts only beside another.
    if "no_feature" in var.index[is_technical] and "ambiguous" in var.index:
        is_technical |= var.index == "ambiguous"
    return is_technical
