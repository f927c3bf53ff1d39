"""Read a table that has a row or a column for each set, and no headings that say so.

The layout is told by where the data's genes lie. Each reader returns None if the table does not have its
layout.
"""

import re
from collections.abc import Container, Sequence

from .._errors import InputError
from .genes import share_known, share_known_in_table
from .lines import find_column
from .marker_tables import LOWERED, NEEDS_HEADINGS, TERM_HEADINGS, Pairs, Rows, is_blank

#: Over the first column, these headings say that it holds the sets' names.
_NAME_HEADINGS = (*TERM_HEADINGS, "name", "type", "source", "signature", "cell")
#: A field that only numbers its row or column, such as "0", "V1" or "rank 2".
_COUNTER = re.compile(r"([a-z]|marker|gene|rank|top|column|col|var|row|\.+)?[ _.]?\d+(\.0)?", re.IGNORECASE)
#: A set's name with a sign, such as "B_pos" or "B (negative)".
_SIGNED_NAME = re.compile(
    r"(?P<name>.+?)[ _.(-]+(?:(?P<positive>pos)(?:itive)?|neg(?:ative)?)\)?", re.IGNORECASE
)
#: A few sets may be named after a gene. Fields are taken for genes, and not for names, once their share of
#: known genes passes this fraction of the share among the sets' members.
_MOST_GENES_AMONG_NAMES = 0.5
#: The first column is taken for the sets' names if its share of known genes is at most this fraction of the
#: share along the first row.
_MOST_GENES_IN_FIRST_COLUMN = 0.5


def by_named_rows(rows: Rows, known: Container[str]) -> Pairs | None:
    """Read rows that each hold a set's name and then its genes. The first row may be a header."""
    first_row = [str(field) for field in rows[0]]
    width = max(map(len, rows))
    if width == len(first_row) + 1 and share_known(first_row, known) == 0:
        first_row = ["", *first_row]  # R gives row names no heading

    share_among_members = share_known_in_table(rows, 1, known)
    if share_among_members == 0:
        # The genes may come first, each with its set beside it.
        if all(len(row) == 2 for row in rows) and share_known(first_row[:1], known) > 0:
            return [(name, gene) for gene, name in rows]
        return None

    names = [str(row[0]) for row in rows[1:]]
    if share_known(names, known) > _MOST_GENES_AMONG_NAMES * share_among_members:
        return None
    if share_known(first_row[1:], known) > 0:  # the first row is a set, and no header
        return [(row[0], field) for row in rows for field in row[1:] if field != ""]
    if not _first_column_names_sets(first_row, names):
        return None

    lowered_columns = {j for j, heading in enumerate(first_row) if LOWERED.search(heading)}
    pairs: Pairs = []
    for row in rows[1:]:
        pairs += [(row[0], row[j]) for j in range(1, len(row)) if j not in lowered_columns]
    return pairs


def _first_column_names_sets(header: list[str], first_column: list[str]) -> bool:
    """Return whether a first column with few known genes holds the sets' names.

    It could also number the rows, or be a set of genes that the data lacks.
    """
    has_name_heading = find_column(header[:1], _NAME_HEADINGS) is not None
    columns_are_numbered = _are_counters(header[1:])
    if _are_counters(first_column):
        if columns_are_numbered:
            raise InputError(
                f"Both the rows and the columns of the markers are only numbered. {NEEDS_HEADINGS}."
            )
        return has_name_heading
    if has_name_heading or is_blank(header[0]) or columns_are_numbered:
        return True
    # A heading such as "Not expressed" is no set's name, so the sets are not the columns.
    if any(map(LOWERED.search, header)):
        return True
    # Gene symbols hold no spaces.
    n_with_spaces = sum(" " in field for field in first_column)
    return n_with_spaces >= len(first_column) / 2


def _are_counters(fields: Sequence[str]) -> bool:
    """Return whether the fields only number rows or columns, as 0, 1, 2 or V1, V2 do."""
    return all(is_blank(field) or _COUNTER.fullmatch(field) for field in fields)


def by_columns(header: list[str], rows: Rows, known: Container[str]) -> Pairs | None:
    """Read a column for each set, if known genes lie below most headings and are rare among them."""
    width = max(map(len, rows), default=0)
    if width == len(header) + 1:
        header = ["", *header]  # R gives row names no heading
    if width > len(header):
        return None

    names = []
    columns = []
    for j, heading in enumerate(header):
        if not is_blank(heading):
            names.append(heading)
            columns.append([row[j] for row in rows if j < len(row)])
    shares = [share_known(column, known) for column in columns]
    n_with_genes = sum(share > 0 for share in shares)
    if n_with_genes <= len(columns) / 2:
        return None

    # Genes along the top, with few down the first column, mean that each row is a set.
    share_among_names = share_known(names[1:], known)
    if share_among_names > 0 and shares[0] <= _MOST_GENES_IN_FIRST_COLUMN * share_among_names:
        return None
    if len(columns) == 1 and share_known(header, known) > 0:  # a bare list of genes, without a name
        return None

    pairs: Pairs = []
    for name, column in zip(names, columns, strict=True):
        pairs += [(name, field) for field in column]
    return _without_negative_sets(pairs)


def _without_negative_sets(pairs: Pairs) -> Pairs:
    """Keep "B_pos" as "B" and drop "B_neg", if every set has a sign and both signs occur."""
    positive_pairs: Pairs = []
    for name, genes in pairs:
        signed = _SIGNED_NAME.fullmatch(str(name))
        if signed is None:
            return pairs
        if signed["positive"]:
            positive_pairs.append((signed["name"], genes))
    has_both_signs = 0 < len(positive_pairs) < len(pairs)
    return positive_pairs if has_both_signs else pairs
