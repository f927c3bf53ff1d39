"""Read GMT files, in which each line has a set's name, a description and the genes."""

import re
from collections.abc import Container

from .genes import share_known, share_known_in_table
from .lines import fold
from .marker_tables import Pairs

#: What databases put in place of a description: nothing, "na" or a link.
_STOCK_DESCRIPTION = re.compile(r"(na|https?://\S+)?", re.IGNORECASE)
#: A field that is enclosed in quotes.
_QUOTED_FIELD = re.compile(r'^ *"(.*)" *$')
#: The second column holds genes if its share of known ones exceeds this fraction of the later columns'. The
#: fraction is small because a file may describe most of its sets and omit the description of a few.
_LEAST_GENES_IN_SECOND_COLUMN = 1 / 8


def split_gmt_line(line: str) -> list[str]:
    """Split a line at tabs into trimmed fields. A quote is only a character, unless it encloses a field."""
    fields = []
    for field in line.split("\t"):
        quoted = _QUOTED_FIELD.match(field)
        text = quoted[1].replace('""', '"') if quoted else field
        fields.append(" ".join(text.split()))
    return fields


def by_gmt_rows(rows: list[list[str]], known: Container[str], *, is_declared: bool) -> Pairs | None:
    """Read rows of a name, perhaps a description, and genes. Return None if they do not look like GMT.

    `is_declared` says that the file's name promises GMT. Otherwise only stock descriptions can show it.
    """
    second_column_genes = _genes_in_second_column(rows, known)
    looks_like_gmt = all(len(row) > 2 and _STOCK_DESCRIPTION.fullmatch(row[1]) for row in rows)
    has_genes = bool(second_column_genes) or any(len(row) > 2 for row in rows)
    if not (looks_like_gmt or (is_declared and has_genes)):
        return None
    pairs: Pairs = []
    for row in rows:
        lacks_description = len(row) > 1 and row[1] in second_column_genes
        genes = row[1:] if lacks_description else row[2:]
        pairs += [(row[0], gene) for gene in genes]
    return pairs


def _genes_in_second_column(rows: list[list[str]], known: Container[str]) -> set[str]:
    """Return the second fields that are genes, as they are where people leave the description out."""
    # A description may repeat a part of the name, and that may be a gene: "MYC" for "MYC targets".
    if len(rows) > 1 and all(len(row) > 2 and fold(row[1]) in fold(row[0]) for row in rows):
        return set()
    rows_with_second = [row for row in rows if len(row) > 1]
    candidates = [row[1] for row in rows_with_second if not _has_description(row)]
    n_known = share_known(candidates, known) * len(candidates)
    n_known_if_all_genes = share_known_in_table(rows, 2, known) * len(rows_with_second)
    if n_known > _LEAST_GENES_IN_SECOND_COLUMN * n_known_if_all_genes:
        return set(candidates)
    return set()


def _has_description(row: list[str]) -> bool:
    """Return whether the second field is a stock description, or is prose or the name with genes after it."""
    name, second_field = row[:2]
    if _STOCK_DESCRIPTION.fullmatch(second_field):
        return True
    is_prose = " " in second_field
    repeats_name = fold(second_field) == fold(name)
    return len(row) > 2 and (is_prose or repeats_name)
