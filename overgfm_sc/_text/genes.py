"""Genes as people list them in one field."""

import re
from collections.abc import Container, Iterable, Sequence

import pandas as pd

from .lines import fold, without_version

_STATE_FIRST = re.compile(r"^((un)?spliced|ambiguous)[-_.:](.+)")
_UNSPLICED = re.compile(r"(.+)[-_.]([UI]|unspliced|nascent|intron(ic)?)")
_SPLICING = re.compile(r"^(.+)[-_.]([UISA]|(un)?spliced|nascent|mature|(intr|ex)on(ic)?|ambiguous)$")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_WEIGHT = re.compile(rf"[,:] ?{_NUMBER.pattern}$")


_BARCODE = re.compile(r"[ACGT]{12}|[ACGT]{8}[_-][ACGT]{8}")
_FEATURE = re.compile(r"ENS[A-Z]*G\d{6}|FBgn\d{7}|WBGene\d{8}|AT[1-5]G\d{5}|chr[\dXY]+[:_-]\d+[_-]\d+")
#: Nearly every list of an animal's genes has some of these families.
_FAMILY = re.compile(
    r"(RP[LS]-?\d+[A-Z]?|SLC\d+A\d+|COL\d+A\d|MT-[A-Z]{2,3}\d|ACTB|GAPDH|MALAT1)$", re.IGNORECASE
)
_FEWEST_OF_FAMILIES = 5


def like_barcodes(names: Sequence[object]) -> bool:
    some = names[:: len(names) // 200 + 1]
    return 2 * sum(bool(_BARCODE.search(str(name))) for name in some) > len(some)


def like_genes(names: Sequence[object]) -> bool:
    """Or like peaks."""
    some = [str(name) for name in names[:: len(names) // 20_000 + 1]]
    are_ids = 2 * sum(bool(_FEATURE.match(name)) for name in some[:200]) > len(some[:200])
    return are_ids or sum(bool(_FAMILY.match(name)) for name in some) >= _FEWEST_OF_FAMILIES


def splicing_twins(names: Sequence[object]) -> list[str] | None:
    """Each column's gene, if genes have one for each splicing state, as alevin-fry's "-U" and "-A" are."""
    if not any(
        _SPLICING.match(str(name)) or _STATE_FIRST.match(str(name))
        for name in names[:: len(names) // 200 + 1]
    ):
        return None
    texts = [_STATE_FIRST.sub(r"\3-\1", str(name)) for name in names]
    twice = {found[1] for name in texts if (found := _UNSPLICED.fullmatch(name))}
    if 4 * len(twice) < len(texts):
        return None
    genes = [name if name in twice else _SPLICING.sub(r"\1", name) for name in texts]  # HLA-A is a gene
    return genes if 4 * len(set(genes)) < 3 * len(texts) else None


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
