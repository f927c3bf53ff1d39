"""Read a table whose header names a column of sets and a column of genes."""

import re
from collections.abc import Sequence
from typing import Any, TypeAlias

from .._errors import InputError
from .lines import find_column, fold

#: Each pair is a set's name, and a field or a collection that lists genes. A name may recur.
Pairs: TypeAlias = list[tuple[Any, object]]
#: A table's rows. Those of a data frame may hold more than text.
Rows: TypeAlias = Sequence[Sequence[Any]]

#: Headings of the sets' names, best first, as PanglaoDB, CellMarker, ScType, msigdbr, decoupler,
#: clusterProfiler, Seurat and scanpy write them.
TERM_HEADINGS = (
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
#: Headings of the genes, best first, from the same sources.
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
#: The heading of one of several columns of genes, such as "marker1".
_NUMBERED_GENE_HEADING = re.compile(r"(marker|gene)[ _.]?\d+", re.IGNORECASE)
#: The remedy for a table whose layout cannot be told.
NEEDS_HEADINGS = "Name one column 'term' or 'cell type' and another 'gene'"

#: Headings of a column that says whether a gene is raised or lowered in its set.
_DIRECTION_HEADINGS = ("direction", "sign", "regulation", "marker type", "polarity", "expression")
#: A direction or a heading that marks genes as lowered or absent.
LOWERED = re.compile(
    r"^(neg|down|low\b|not|absent|exclu)|negative|\bdown\b|^(-|-1(\.0*)?|.*\(-\))$", re.IGNORECASE
)
#: Headings of a signed effect, which is positive for a marker.
_FOLD_CHANGE_HEADINGS = (
    "avg log2fc",
    "avg logfc",
    "avg diff",
    "logfoldchanges",
    "logfc",
    "log2fc",
    "log2foldchange",
    "weight",
)
#: Seurat's and scanpy's headings of a gene's adjusted p-value.
_ADJUSTED_P_HEADINGS = ("p val adj", "pvals adj")
#: Tables of enriched terms have these headings too, so they count only beside a fold change.
_AMBIGUOUS_ADJUSTED_P_HEADINGS = ("padj", "fdr", "adj p val")
#: A gene with a larger adjusted p-value is no marker. This is the conventional level.
_LARGEST_ADJUSTED_P = 0.05

#: Headings of the column that `species` chooses by.
_SPECIES_HEADINGS = ("species", "species type", "organism")
#: Species are compared by PanglaoDB's codes.
_SPECIES_CODES = {"human": "hs", "homo sapiens": "hs", "mouse": "mm", "mus musculus": "mm"}


def is_blank(heading: str) -> bool:
    """Return whether a heading is empty, or what pandas puts in place of an empty one."""
    return not heading or heading.startswith("Unnamed: ")


def has_headings(header: list[str]) -> bool:
    """Return whether a header names both a column of sets and a column of genes."""
    return _term_column(header) is not None and _gene_column(header) is not None


def by_headings(header: list[str], rows: Rows, species: str | None) -> Pairs:
    """Return the sets of a table that `has_headings`, without rows of other species or of non-markers."""
    term_column = _term_column(header)
    gene_column = _gene_column(header)
    assert term_column is not None
    assert gene_column is not None
    if species is not None:
        rows = _rows_of_species(header, rows, species)
    marker_rows = _rows_of_markers(header, rows)
    if rows and not marker_rows:
        raise InputError(
            "No gene of the table is raised in its group with an adjusted p-value of at most "
            f"{_LARGEST_ADJUSTED_P}. To use its rows as they are, keep only the columns of groups and genes."
        )

    # Where each set has one row, its genes go on under numbered, repeated or blank headings.
    gene_columns = [gene_column]
    for j in range(gene_column + 1, len(header)):
        is_numbered = _NUMBERED_GENE_HEADING.fullmatch(header[j])
        is_repeated = header[j] == header[gene_column]
        if not (is_numbered or is_repeated or is_blank(header[j])):
            break
        gene_columns.append(j)
    return [(row[term_column], row[j]) for row in marker_rows for j in gene_columns]


def _has_column(header: list[str], heading: str) -> bool:
    return find_column(header, (heading,)) is not None


def _term_column(header: list[str]) -> int | None:
    column = find_column(header, TERM_HEADINGS)
    # decoupler pairs a source with a target. Elsewhere a source is a citation.
    if column is None and _has_column(header, "target"):
        return find_column(header, ("source",))
    return column


def _gene_column(header: list[str]) -> int | None:
    column = find_column(header, _GENE_HEADINGS)
    if column is None and _has_column(header, "group"):  # scanpy's and presto's tables
        column = find_column(header, ("names", "feature"))
    if column is not None:
        return column
    for j, heading in enumerate(header):
        if _NUMBERED_GENE_HEADING.fullmatch(heading):
            return j
    return None


def _rows_of_markers(header: list[str], rows: Rows) -> Rows:
    """Drop the rows of genes that are lowered in their group, or are not significant.

    Seurat and scanpy also list the genes that a group lacks, and scanpy all the others too. The comparisons
    are negated so that a row with a missing number stays.
    """
    change_column = find_column(header, _FOLD_CHANGE_HEADINGS)
    if change_column is not None:
        rows = [row for row in rows if not _number(row[change_column]) <= 0]

    is_from_scanpy = _has_column(header, "names") and _has_column(header, "group")
    score_column = find_column(header, ("scores",))
    if is_from_scanpy and score_column is not None:
        rows = [row for row in rows if not _number(row[score_column]) <= 0]

    direction_column = find_column(header, _DIRECTION_HEADINGS)
    if direction_column is not None:
        rows = [row for row in rows if not LOWERED.search(str(row[direction_column]).strip())]

    p_column = find_column(header, _ADJUSTED_P_HEADINGS)
    if p_column is None and change_column is not None:
        p_column = find_column(header, _AMBIGUOUS_ADJUSTED_P_HEADINGS)
    if p_column is not None:
        rows = [row for row in rows if not _number(row[p_column]) > _LARGEST_ADJUSTED_P]
    return rows


def _number(field: object) -> float:
    """Read a number that may have a decimal comma, or a dash for its minus. Anything else gives NaN."""
    text = re.sub("[\u2010-\u2015\u2212] ?", "-", str(field))
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return float("nan")


def _rows_of_species(header: list[str], rows: Rows, species: str) -> Rows:
    column = find_column(header, _SPECIES_HEADINGS)
    if column is None:
        raise _no_species_error()
    listed = {str(row[column]) for row in rows}
    wanted = {name for name in listed if _species_codes(name) & _species_codes(species)}
    if not wanted:
        raise InputError(f"No marker is for `species={species!r}`. The table has {sorted(listed)}.")
    return [row for row in rows if str(row[column]) in wanted]


def _species_codes(field: str) -> set[str]:
    """Return the codes of the species that a field names. PanglaoDB writes "Mm Hs" for a marker of both."""
    field = fold(field)
    if field in _SPECIES_CODES:
        return {_SPECIES_CODES[field]}
    return {_SPECIES_CODES.get(word, word) for word in field.split()}


def refuse_species(species: str | None) -> None:
    """Raise if a species was asked for. This is for the formats that do not record one."""
    if species is not None:
        raise _no_species_error()


def _no_species_error() -> InputError:
    return InputError("The markers have no column 'species' to choose from. Leave `species` out.")
