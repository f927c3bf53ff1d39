"""Genes as people list them in one field."""

import re
from collections.abc import Container, Iterable

import pandas as pd

from .lines import fold, without_version

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_WEIGHT = re.compile(rf"[,:] ?{_NUMBER.pattern}$")


def gene_key(name: str) -> str:
    """The form in which genes are compared."""
    return fold(without_version(name.strip()))


def _within(word: str, known: Container[str]) -> list[str]:
    """The known genes of "CD3D:1.0", "CD3D/CD3E" or "CD3D+"; any other word as it is."""
    parts = [gene_key(part) for part in re.split("[/+]", _WEIGHT.sub("", word))]
    return (
        [gene_key(word)] if gene_key(word) in known else [p for p in parts if p in known] or [gene_key(word)]
    )


def _listed(text: str, known: Container[str]) -> list[str]:
    """Only `known` can tell a name that holds a space, a comma or a bracket from a list."""
    if gene_key(text) in known:
        return [gene_key(text)]
    names: list[str] = []
    for item in re.split("[,;|]", text):
        # CellMarker brackets the genes of a complex, and a data frame writes a list as Python does.
        bare = item if gene_key(item) in known else re.sub(r"""[][{}"']""", " ", item)
        words = [bare] if gene_key(bare) in known else bare.split()
        names += [name for word in words for name in _within(word, known)]
    # In "CD3D,1.0" and "915,0.5" the number is a weight. In "915,916" both are Entrez ids.
    has_symbols = not all(map(_NUMBER.fullmatch, names))
    return [name for name in names if not _NUMBER.fullmatch(name) or (name.isdecimal() and not has_symbols)]


def split_genes(genes: object, known: Container[str] = ()) -> set[str]:
    """The keys of a collection's genes, or of those that one string lists."""

    if isinstance(genes, str):
        return set(_listed(genes, known))
    genes = genes if isinstance(genes, Iterable) else [genes]
    present = (gene for gene in genes if isinstance(gene, str) or not pd.isna(gene))
    # A column of Entrez ids with a gap is read as floats.
    words = (str(int(gene) if isinstance(gene, float) else gene) for gene in present)
    return {name for word in words for name in _within(word, known)} - {""}
