"""Tables of sets and genes: a row for each pair or each set, or a column for each set."""

import re
from collections.abc import Container, Sequence
from itertools import takewhile
from typing import Any, TypeAlias

from .._errors import InputError
from .genes import split_genes
from .lines import find_column, fold

#: Each set's name, and a field or a collection that lists genes.
Pairs: TypeAlias = list[tuple[Any, object]]
Rows: TypeAlias = Sequence[Sequence[Any]]

# Headings as PanglaoDB, CellMarker, ScType, msigdbr, decoupler, clusterProfiler, Seurat and scanpy write
# them, best first.
_TERM_HEADINGS = (
    "term",
    "cell name",
    "cell type",
    "gene set",
    "gs name",
    "pathway",
    "set",
    "cluster",
    "group",
    "subset",
    "subtype",
    "population",
    "annotation",
    "label",
)
_GENE_HEADINGS = (
    "official gene symbol",
    "gene symbol",
    "symbol",
    "gene",
    "marker gene",
    "marker",
    "target",
    "cell marker",
    "gene symbol more 1",
    "positive marker",
    "positive gene",
    "pos marker",
    "positive",
    "pos",
    "up",
)
#: Over a first column of names, these say that each set has a row.
_NAME_HEADINGS = (*_TERM_HEADINGS, "name", "type", "source", "signature", "cell")
_LOWERED = re.compile(
    r"^(neg|down|low\b|not|absent|exclu)|negative|\bdown\b|^(-|-1(\.0*)?|.*\(-\))$", re.IGNORECASE
)
_DIRECTION_HEADINGS = ("direction", "sign", "regulation", "marker type", "polarity", "expression")
NEEDS_HEADINGS = f"Name one column {_TERM_HEADINGS[0]!r} or 'cell type' and another 'gene'"
_CHANGE_HEADINGS = (
    "avg log2fc",
    "avg logfc",
    "avg diff",
    "logfoldchanges",
    "logfc",
    "log2fc",
    "log2foldchange",
    "weight",
)
_ADJUSTED_HEADINGS = ("p val adj", "pvals adj")
#: Tables of enriched terms have these too, so they count only beside a fold change.
_OTHER_ADJUSTED = ("padj", "fdr", "adj p val")
_NUMBERED = re.compile(r"(marker|gene)[ _.]?\d+", re.IGNORECASE)
_COUNTER = re.compile(r"([a-z]|marker|gene|rank|top|column|col|var|row|\.+)?[ _.]?\d+(\.0)?", re.IGNORECASE)
_SPECIES_CODES = {"human": "hs", "homo sapiens": "hs", "mouse": "mm", "mus musculus": "mm"}


def _is_blank(heading: str) -> bool:
    return not heading or heading.startswith("Unnamed: ")


def _term_and_gene(header: list[str]) -> tuple[int | None, int | None]:
    gene = find_column(header, _GENE_HEADINGS)
    if gene is None and find_column(header, ("group",)) is not None:  # scanpy's and presto's
        gene = find_column(header, ("names", "feature"))
    if gene is None:
        gene = next((j for j, name in enumerate(header) if _NUMBERED.fullmatch(name)), None)
    term = find_column(header, _TERM_HEADINGS)
    if term is None and find_column(header, ("target",)) is not None:  # elsewhere a source is a citation
        term = find_column(header, ("source",))
    return term, gene


def has_headings(header: list[str]) -> bool:
    return None not in _term_and_gene(header)


def _number(field: object) -> float:
    try:
        return float(re.sub("[\u2010-\u2015\u2212] ?", "-", str(field)).replace(",", "."))
    except ValueError:
        return float("nan")


def _markers(header: list[str], rows: Rows) -> Rows:
    """Seurat and scanpy also list the genes that a group lacks, and scanpy all the others too."""
    is_ranking = find_column(header, ("names",)) is not None and find_column(header, ("group",)) is not None
    for headings in (_CHANGE_HEADINGS, ("scores",) * is_ranking):
        if (change := find_column(header, headings)) is not None:
            rows = [row for row in rows if not _number(row[change]) <= 0]
    if (direction := find_column(header, _DIRECTION_HEADINGS)) is not None:
        rows = [row for row in rows if not _LOWERED.search(str(row[direction]).strip())]
    has_changes = find_column(header, _CHANGE_HEADINGS) is not None
    if (adjusted := find_column(header, _ADJUSTED_HEADINGS + _OTHER_ADJUSTED * has_changes)) is not None:
        rows = [row for row in rows if not _number(row[adjusted]) > 0.05]
    return rows


def by_headings(header: list[str], rows: Rows, species: str | None) -> Pairs:
    term, gene = _term_and_gene(header)
    assert term is not None
    assert gene is not None
    if species is not None:
        if (column := find_column(header, ("species", "species type", "organism"))) is None:
            refuse_species(species)
        else:
            found = {str(row[column]) for row in rows}
            wanted = {name for name in found if _species_codes(name) & _species_codes(species)}
            if not wanted:
                raise InputError(f"No marker is for `species={species!r}`. The table has {sorted(found)}.")
            rows = [row for row in rows if str(row[column]) in wanted]
    if rows and not (rows := _markers(header, rows)):
        raise InputError(
            "No gene of the table is raised in its group with an adjusted p-value of at most 0.05. To use "
            "its rows as they are, keep only the columns of groups and genes."
        )
    # A row for each set goes on under numbered headings, or under none.
    further = takewhile(
        lambda j: _NUMBERED.fullmatch(header[j]) or header[j] == header[gene] or _is_blank(header[j]),
        range(gene + 1, len(header)),
    )
    columns = [gene, *further]
    return [(row[term], row[j]) for row in rows for j in columns]


def share_known(fields: Sequence[object], known: Container[str]) -> float:
    genes = [split_genes(field, known) for field in fields]
    return sum(any(gene in known for gene in own) for own in genes) / max(sum(map(bool, genes)), 1)


def _are_counters(fields: Sequence[object]) -> bool:
    """Whether they only number rows or columns, as 0, 1, 2 or V1, V2 do."""
    return all(_is_blank(str(field)) or _COUNTER.fullmatch(str(field)) for field in fields)


def by_named_rows(rows: Rows, known: Container[str]) -> Pairs | None:
    """A row for each set, if known genes follow a name. The first row may be a header."""
    header, names = [str(field) for field in rows[0]], [str(row[0]) for row in rows[1:]]
    if max(map(len, rows)) == len(header) + 1 and not share_known(header, known):
        header = ["", *header]  # R gives row names no heading
    usual = share_known([field for row in rows[:200] for field in row[1:]], known)
    if not usual:  # the genes may come first, with their set beside them
        is_swapped = all(len(row) == 2 for row in rows) and share_known(header[:1], known)
        return [(name, gene) for gene, name in rows] if is_swapped else None
    if share_known(names, known) > usual / 2:
        return None
    if share_known(header[1:], known):
        return [(row[0], field) for row in rows for field in row[1:] if field != ""]
    # Below a header, the first column may also be a set of genes that the data lacks.
    is_named = _is_blank(header[0]) or find_column(header[:1], _NAME_HEADINGS) is not None
    is_named |= 2 * sum(" " in name for name in names) >= len(names) or any(map(_LOWERED.search, header))
    if _are_counters(names):
        if _are_counters(header[1:]):
            raise InputError(
                f"Both the rows and the columns of the markers are only numbered. {NEEDS_HEADINGS}."
            )
        if find_column(header[:1], _NAME_HEADINGS) is None:
            return None
    elif not (is_named or _are_counters(header[1:])):
        return None
    lowered = {j for j, heading in enumerate(header) if _LOWERED.search(heading)}
    return [(row[0], field) for row in rows[1:] for j, field in enumerate(row) if j and j not in lowered]


def _without_negatives(pairs: Pairs) -> Pairs:
    """Of the twin columns "B_pos" and "B_neg" the first is "B"."""
    signs = [
        re.fullmatch(r"(.+?)[ _.(-]+(?:(pos)(?:itive)?|neg(?:ative)?)\)?", str(name), re.I)
        for name, _ in pairs
    ]
    if not all(signs) or len({bool(own[2]) for own in signs if own}) < 2:
        return pairs
    return [(own[1], genes) for own, (_, genes) in zip(signs, pairs, strict=True) if own and own[2]]


def by_columns(header: list[str], rows: Rows, known: Container[str]) -> Pairs | None:
    """A column for each set, if known genes lie below most headings and are rare among them."""
    width = max(map(len, rows), default=0)
    header = [""] * (width == len(header) + 1) + header  # R gives row names no heading
    columns = [
        (name, [row[j] for row in rows if j < len(row)])
        for j, name in enumerate(header)
        if not _is_blank(name)
    ]
    shares = [share_known(fields, known) for _, fields in columns]
    if width > len(header) or 2 * sum(map(bool, shares)) <= len(columns):
        return None
    if max(shares[0], 1e-9 * (len(columns) > 2)) <= share_known([name for name, _ in columns[1:]], known) / 2:
        return None
    if len(columns) == 1 and share_known(header, known):  # a bare list of genes
        return None
    return _without_negatives([(name, field) for name, fields in columns for field in fields])


def _species_codes(names: str) -> set[str]:
    """PanglaoDB writes "Mm Hs" for a marker of both species."""
    names = fold(names)
    return {
        _SPECIES_CODES.get(name, name) for name in ([names] if names in _SPECIES_CODES else names.split())
    }


def refuse_species(species: str | None) -> None:
    if species is not None:
        raise InputError("The markers have no column 'species' to choose from. Leave `species` out.")
