"""Split the genes that people list in one field, and compare them with the data's genes.

Genes are compared by their keys, which `gene_key` gives. Throughout this package, `known` holds the keys of
the data's genes. It tells genes from other text where the layout does not.
"""

import re
from collections.abc import Container, Iterable, Sequence

import pandas as pd

from .lines import fold, without_version

#: A decimal number, with or without a sign and an exponent.
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
#: A weight after a gene, as in "CD3D,1.0" or "CD3D:1.0".
_WEIGHT = re.compile(rf"[,:] ?{_NUMBER.pattern}$")
#: CellMarker brackets the genes of a complex, and a data frame writes a list as Python does.
_BRACKET_OR_QUOTE = re.compile(r"""[][{}"']""")
#: To save time, this many rows of a table stand for all of them in `share_known_in_table`.
_SAMPLED_ROWS = 200


def gene_key(name: str) -> str:
    """Return the form in which genes are compared, which ignores case and an Ensembl id's version."""
    return fold(without_version(name.strip()))


def split_genes(genes: object, known: Container[str] = ()) -> set[str]:
    """Return the keys of a collection's genes, or of the genes that one string lists."""
    if isinstance(genes, str):
        return set(_genes_in_text(genes, known))
    members = genes if isinstance(genes, Iterable) else [genes]
    keys: set[str] = set()
    for gene in members:
        if not isinstance(gene, str) and pd.isna(gene):
            continue
        # A column of Entrez ids with a gap is read as floats.
        word = str(int(gene)) if isinstance(gene, float) else str(gene)
        keys.update(_genes_in_word(word, known))
    keys.discard("")
    return keys


def _genes_in_text(text: str, known: Container[str]) -> list[str]:
    """Return the keys of the genes that a string lists.

    Only `known` can tell a name that holds a space, a comma or a bracket from a list. So the text is taken
    apart in steps, and a piece that is a known gene is taken apart no further.
    """
    if gene_key(text) in known:
        return [gene_key(text)]
    keys: list[str] = []
    for item in re.split("[,;|]", text):
        bare_item = item if gene_key(item) in known else _BRACKET_OR_QUOTE.sub(" ", item)
        words = [bare_item] if gene_key(bare_item) in known else bare_item.split()
        for word in words:
            keys += _genes_in_word(word, known)
    # In "CD3D,1.0" and "915,0.5" the last number is a weight. In "915,916" both are Entrez ids.
    symbols = [key for key in keys if not _NUMBER.fullmatch(key)]
    if symbols:
        return symbols
    return [key for key in keys if key.isdecimal()]


def _genes_in_word(word: str, known: Container[str]) -> list[str]:
    """Return the known genes in "CD3D:1.0", "CD3D/CD3E" or "CD3D+", and for any other word its key."""
    word_key = gene_key(word)
    if word_key in known:
        return [word_key]
    pieces = re.split("[/+]", _WEIGHT.sub("", word))
    known_pieces = [key for key in map(gene_key, pieces) if key in known]
    return known_pieces or [word_key]


def share_known(fields: Sequence[object], known: Container[str]) -> float:
    """Return the share of the non-empty fields that list a known gene, or 0 if all are empty."""
    n_filled = 0
    n_known = 0
    for field in fields:
        genes = split_genes(field, known)
        if genes:
            n_filled += 1
        if any(gene in known for gene in genes):
            n_known += 1
    return n_known / max(n_filled, 1)


def share_known_in_table(rows: Sequence[Sequence[object]], first_column: int, known: Container[str]) -> float:
    """Return `share_known` for a table's first rows, from `first_column` on."""
    fields = [field for row in rows[:_SAMPLED_ROWS] for field in row[first_column:]]
    return share_known(fields, known)
