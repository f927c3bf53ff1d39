"""Features that are not biology: hashtags, controls, guides, spike-ins and the summary rows of counters."""

import re

import numpy as np
import pandas as pd

from ..core.data.assays import PROTEIN_WIDTH
from .feature_types import kind_named, kinds_of, texts
from .modalities import Frame


def _any_of(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(patterns), re.IGNORECASE)


_MODALITIES = _any_of("guide|crispr|multiplex|hash|isotype|blank|codeword", "^(htos?|cmos?|gdo|s?grnas?)$")
#: A modality may be called "control" for its samples, but a type of feature is not.
_TYPES = _any_of(_MODALITIES.pattern, "control|antigen capture|^custom$")
#: ERCC1 is a gene.
SPIKE_INS = _any_of(
    r"(?<![a-z])ercc[ _.-]?00\d{3}|^sirv[ _.-]?\d|spike[ _.-]?in|^(rna[ _.-]spike|spike[ _.-]?\d)"
)
#: No gene is named so.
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
#: No gene of a narrow panel either, though the worm has B0252.1.
_ANTIBODIES = _any_of(
    r"(?<![a-z])(htos?|cmo|hash(ing)?|multi[ _.-]?seq|control|iso)(?![a-z])|(?<=[^a-z])ctrl(?![a-z])",
    r"(?<![a-z\d])[a-d]0(25[1-9]|26[0-5]|30[1-9]|31[0-5])(?!\.?\d)",  # BioLegend's hashtags
    r"(?<!anti.human.)igg[ _.-]?(1|2[abc])(?!\d)|(?<![a-z])mopc[ _.-]?\d",
    r"(?<!anti.)(mouse|rat|ham(ster)?|rabbit|rb|goat)[ _.-]?igg",  # not plain IgG
)
#: CTRL and LMO2 are genes.
_KNOWN_ANTIBODIES = _any_of(r"^(ctrl(?![a-z])|(lmo|multi)[ _.-]?\d+$)")
_NAME_COLUMNS = "gene_ids", "gene_symbols", "feature_name"
_FLAG_COLUMNS = "hashtag", "isotype_control"


def technical_features(var: Frame, modality: str | None = None) -> np.ndarray:
    """A mask, by their modality, type, flags and names."""
    kinds, named = kinds_of(var), kind_named(modality)
    found = np.isin(kinds, [kind for kind in pd.unique(kinds) if _TYPES.search(kind)])
    found |= bool(_MODALITIES.search(modality or ""))
    for name in (name for name in _FLAG_COLUMNS if name in var.columns):
        found |= texts(var, name).str.lower().isin(["true", "1", "1.0", "yes"]).to_numpy()
    is_panel = named == "prot" or (not named and len(kinds) <= PROTEIN_WIDTH)
    suspects = {_NAMES: kinds != "atac", _ANTIBODIES: (kinds == "prot") | ((kinds == "") & is_panel)}
    suspects[_KNOWN_ANTIBODIES] = (kinds == "prot") | ((kinds == "") & (named == "prot"))
    for names in (var.index, *(texts(var, name) for name in _NAME_COLUMNS if name in var.columns)):
        for pattern, among in suspects.items():
            found[among] |= np.array(
                [bool(pattern.search(str(name))) for name in np.asarray(names)[among]], bool
            )
    if np.isin(["no_feature", "ambiguous"], var.index[found | (var.index == "ambiguous")]).all():
        found |= var.index == "ambiguous"  # early versions of HTSeq had no prefix
    return found
