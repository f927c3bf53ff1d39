"""Which assay each feature of an AnnData belongs to."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from .modalities import Data, Frame, Modality, column, modalities_of

#: Where names alone mark some features as peaks or antibodies, more than this many others are genes.
FEWEST_GENES = 100

#: What 10x, muon, Seurat and others call an assay, and the name that it has here, which is muon's.
_KINDS = {
    **dict.fromkeys(("gene expression", "rna", "gex"), "rna"),
    **dict.fromkeys(("peaks", "atac"), "atac"),
    **dict.fromkeys(("antibody capture", "protein expression", "adt", "prot", "protein", "cite"), "prot"),
}
ASSAY_KINDS = {"RNA": "rna", "ATAC": "atac", "protein": "prot"}
_TYPE_COLUMNS = "feature_types", "feature_type"
#: Without types, only names that no gene has can tell: the worm has adt-1.
_KIND_NAMES = {"atac": r"^chr[\w.]+[:_-]\d+[_-]\d+$", "prot": r"^ADT[_-]|[_-]ADT$|(?i:totalseq)|pAbO$"}


def kind_named(name: object) -> str:
    """The name that an assay has here, from any of its names; empty for any other."""
    return _KINDS.get(" ".join(re.split(r"[\s_.]+", str(name).lower())).strip(), "")


def texts(var: Frame, name: str) -> pd.Series:
    values = column(var, name).astype(object)
    return values.where(values.notna(), "").map(lambda x: x.decode() if isinstance(x, bytes) else str(x))


def declared_kinds(var: Frame) -> np.ndarray | None:
    """By feature, with any other type as it is spelt. CELLxGENE's column of biotypes does not count."""
    for name in (name for name in _TYPE_COLUMNS if name in var.columns):
        codes, types = pd.factorize(texts(var, name))
        if any(kind_named(own) for own in types):
            return np.array([kind_named(own) or own.strip() for own in types], object)[codes]
    return None


def kinds_of(var: Frame) -> np.ndarray:
    """Each feature's kind; "" throughout if nothing tells any apart."""
    kinds = declared_kinds(var)
    kinds = np.full(len(var.index), "", object) if kinds is None else kinds
    untold = kinds == ""
    names = [str(name) for name in var.index[untold]]
    for kind, pattern in _KIND_NAMES.items():
        named = np.array(list(map(bool, map(re.compile(pattern).search, names))), bool)
        # Where most are named so, the rest are contigs, or antibodies that lack the tag.
        rest = (name for name, found in zip(names, named, strict=True) if not found)
        if named.any() and sum(not re.search(r"\d[_-]\d+$", name) for name in rest) > FEWEST_GENES:
            kinds[np.flatnonzero(untold)[named]] = kind
    if (kinds != "").any():
        kinds[kinds == ""] = "rna"
    return kinds


def parts_of(data: Data) -> list[Modality]:
    """The modalities, with any that holds several types of feature split by type. Genes come first."""
    parts = []
    for modality in modalities_of(data):
        kinds = kinds_of(modality.adata.var)
        present = sorted(pd.unique(kinds), key=lambda kind: (kind != "rna", not kind_named(kind)))
        split = [replace(modality, kind=kind, features=kinds == kind) for kind in present]
        parts += split if len(split) > 1 else [modality]
    return parts
