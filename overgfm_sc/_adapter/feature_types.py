"""Tell which assay each feature of an AnnData belongs to.

A feature's *kind* is "rna", "atac" or "prot", as muon names them, or any other type that the data declares.
"""

import re
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from .modalities import Data, Frame, Modality, column, modalities_of

#: Names alone split off peaks or antibodies only if more than this many features are left to be genes.
#: A smaller rest is taken for peaks on contigs, or for antibodies that lack the tag.
FEWEST_GENES = 100

#: This maps what 10x, muon, Seurat and others call an assay to its kind.
_KINDS = {
    **dict.fromkeys(("gene expression", "rna", "gex"), "rna"),
    **dict.fromkeys(("peaks", "atac"), "atac"),
    **dict.fromkeys(("antibody capture", "protein expression", "adt", "prot", "protein", "cite"), "prot"),
}
#: The kind of each assay that the engine knows.
ASSAY_KINDS = {"RNA": "rna", "ATAC": "atac", "protein": "prot"}
#: The columns of var that may declare the features' types.
_TYPE_COLUMNS = ("feature_types", "feature_type")
#: Without types, only names that no gene has can tell the kind. Case matters, since the worm has adt-1.
_KIND_NAMES = {
    "atac": re.compile(r"^chr[\w.]+[:_-]\d+[_-]\d+$"),
    "prot": re.compile(r"^ADT[_-]|[_-]ADT$|(?i:totalseq)|pAbO$"),
}
#: The name of a peak ends in its start and end, also on a contig.
_COORDINATES = re.compile(r"\d[_-]\d+$")


def kind_named(name: object) -> str:
    """Return the kind of the assay that `name` is a name of, or "" if it names none."""
    words = re.split(r"[\s_.]+", str(name).lower())
    return _KINDS.get(" ".join(words).strip(), "")


def texts(var: Frame, name: str) -> pd.Series:
    """Return a column of var as strings, with bytes decoded and "" for a missing value."""
    values = column(var, name).astype(object)
    values = values.where(values.notna(), "")
    return values.map(lambda value: value.decode() if isinstance(value, bytes) else str(value))


def declared_kinds(var: Frame) -> np.ndarray | None:
    """Return each feature's kind as a column of types declares it, or None if there is no such column.

    A type that is no known assay is returned as it is spelt. A column must name at least one known assay, so
    CELLxGENE's column of biotypes does not count.
    """
    for name in _TYPE_COLUMNS:
        if name not in var.columns:
            continue
        codes, types = pd.factorize(texts(var, name))
        if any(kind_named(type_name) for type_name in types):
            kinds = [kind_named(type_name) or type_name.strip() for type_name in types]
            return np.array(kinds, object)[codes]
    return None


def kinds_of(var: Frame) -> np.ndarray:
    """Return each feature's kind, by its declared type and else by its name.

    If some features get a kind in that way, the rest are "rna". If none does, all are "".
    """
    kinds = declared_kinds(var)
    if kinds is None:
        kinds = np.full(len(var.index), "", object)
    undeclared = np.flatnonzero(kinds == "")
    names = [str(name) for name in np.asarray(var.index)[undeclared]]
    for kind, pattern in _KIND_NAMES.items():
        matches = np.array([bool(pattern.search(name)) for name in names], bool)
        if not matches.any():
            continue
        n_genes = sum(not _COORDINATES.search(name) for name in compress(names, ~matches))
        if n_genes > FEWEST_GENES:
            kinds[undeclared[matches]] = kind
    if (kinds != "").any():
        kinds[kinds == ""] = "rna"
    return kinds


def parts_of(data: Data) -> list[Modality]:
    """Return the modalities, with any that holds several kinds of feature split into one for each kind.

    Among those, genes come first, then the other known assays, and then any other type.
    """
    modalities = []
    for modality in modalities_of(data):
        kinds = kinds_of(modality.adata.var)
        distinct_kinds = sorted(pd.unique(kinds), key=lambda kind: (kind != "rna", not kind_named(kind)))
        if len(distinct_kinds) > 1:
            modalities += [replace(modality, kind=kind, features=kinds == kind) for kind in distinct_kinds]
        else:
            modalities.append(modality)
    return modalities
