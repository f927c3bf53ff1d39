"""Tell from their spelling whether names are barcodes, genes, or the splicing states of genes."""

import re
from collections.abc import Sequence

#: Twelve bases in a row, or two joined rounds of eight.
_BARCODE = re.compile(r"[ACGT]{12}|[ACGT]{8}[_-][ACGT]{8}")
#: A gene's id in Ensembl, FlyBase, WormBase or TAIR, or a peak's coordinates.
_FEATURE_ID = re.compile(r"ENS[A-Z]*G\d{6}|FBgn\d{7}|WBGene\d{8}|AT[1-5]G\d{5}|chr[\dXY]+[:_-]\d+[_-]\d+")
#: Nearly every list of an animal's genes has some of these symbols.
_COMMON_SYMBOL = re.compile(
    r"(RP[LS]-?\d+[A-Z]?|SLC\d+A\d+|COL\d+A\d|MT-[A-Z]{2,3}\d|ACTB|GAPDH|MALAT1)$", re.IGNORECASE
)
#: A list with this many of the common symbols is one of genes.
_FEWEST_COMMON_SYMBOLS = 5
#: A pattern that many of the names would have is looked for in at most this many.
_SMALL_SAMPLE = 200
#: The common symbols are a small share of all genes, so they are looked for in up to this many names.
_LARGE_SAMPLE = 20_000

#: A splicing state before its gene, as in "unspliced_CD4".
_STATE_THEN_GENE = re.compile(r"^((un)?spliced|ambiguous)[-_.:](.+)")
#: Any splicing state after its gene, as in "CD4-S".
_GENE_THEN_STATE = re.compile(r"^(.+)[-_.]([UISA]|(un)?spliced|nascent|mature|(intr|ex)on(ic)?|ambiguous)$")
#: The unspliced state after its gene, as in "CD4-U".
_GENE_THEN_UNSPLICED = re.compile(r"(.+)[-_.]([UI]|unspliced|nascent|intron(ic)?)")
#: With two or three states for each gene, a half or a third of the columns are unspliced.
_LEAST_UNSPLICED_SHARE = 0.25
#: With two or three states for each gene, there are a half or a third as many genes as columns.
_MOST_GENES_PER_COLUMN = 0.75


def _evenly_spaced(names: Sequence[object], most: int) -> list[str]:
    """Return at most `most` of the names, from all over the list."""
    step = len(names) // most + 1
    return [str(name) for name in names[::step]]


def like_barcodes(names: Sequence[object]) -> bool:
    """Return whether most of the names hold a cell barcode."""
    sample = _evenly_spaced(names, _SMALL_SAMPLE)
    n_barcodes = sum(1 for name in sample if _BARCODE.search(name))
    return n_barcodes > len(sample) / 2


def like_genes(names: Sequence[object]) -> bool:
    """Return whether most of the names are ids of genes or peaks, or several are common gene symbols."""
    sample = _evenly_spaced(names, _LARGE_SAMPLE)
    first_names = sample[:_SMALL_SAMPLE]
    n_ids = sum(1 for name in first_names if _FEATURE_ID.match(name))
    if n_ids > len(first_names) / 2:
        return True
    n_common_symbols = sum(1 for name in sample if _COMMON_SYMBOL.match(name))
    return n_common_symbols >= _FEWEST_COMMON_SYMBOLS


def splicing_twins(names: Sequence[object]) -> list[str] | None:
    """Return each column's gene if the genes have a column for each splicing state, and otherwise None.

    alevin-fry, for example, writes a gene's spliced, unspliced and ambiguous counts under its id, and its id
    with "-U" and "-A".
    """
    sample = _evenly_spaced(names, _SMALL_SAMPLE)
    if not any(_GENE_THEN_STATE.match(name) or _STATE_THEN_GENE.match(name) for name in sample):
        return None

    columns = [_STATE_THEN_GENE.sub(r"\3-\1", str(name)) for name in names]  # the state now comes last
    matches = map(_GENE_THEN_UNSPLICED.fullmatch, columns)
    unspliced_genes = {match[1] for match in matches if match}
    if len(unspliced_genes) < _LEAST_UNSPLICED_SHARE * len(columns):
        return None

    # A name that has an unspliced column is a gene, even if it ends like a state, as HLA-A does.
    genes = [name if name in unspliced_genes else _GENE_THEN_STATE.sub(r"\1", name) for name in columns]
    if len(set(genes)) >= _MOST_GENES_PER_COLUMN * len(columns):
        return None
    return genes
