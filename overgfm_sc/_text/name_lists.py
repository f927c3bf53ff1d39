"""Read the lists of features and barcodes that lie beside a matrix."""

import re
from itertools import dropwhile, pairwise
from pathlib import Path

from .lines import SEPARATORS, is_comment, read_lines, split_each

#: The usual headings of a column of features or cells.
_HEADING = re.compile(
    r"#?(gene|feature|cell|peak|ensembl|row)?[ _.]?(barcodes?|names?|ids?|symbols?|types?)"
    r"|genes?|features?|cells?|peaks?|chr(om(osome)?)?|index|bc_wells|(row|col)names\(.*",
    re.IGNORECASE,
)
#: What R and pandas call a column that has no name. These could be names of features or cells too.
_DEFAULT_HEADING = re.compile(r"x|v\d|0|\.|", re.IGNORECASE)
#: Cell Ranger's types of feature, which must stay in one field where spaces are the separator.
_FEATURE_TYPE = re.compile(r"(?<= )((Gene|Protein) Expression|(CRISPR Guide|\w+) Capture)(?= |$)")
#: The end of a feature's name from BD Rhapsody, in which "|" is no separator.
_RHAPSODY_ENDING = re.compile(r"\|(Reference_end|PolyA_\d+|pAbO)$")
#: The separator is told from this many lines at the end of the file, away from any title.
_LINES_TO_TELL_SEPARATOR = 1000
#: A row that may be a title is compared with this many of the rows below it.
_ROWS_TO_TELL_TITLE = 1000
#: At most this many rows of titles and headers can stand above the names.
_MOST_HEADER_ROWS = 3


class NameList:
    """The rows of a file that names features or cells.

    The first rows may be a title or a header. Only the matrix's shape can tell for sure, so the methods take
    the number `n` of names that the matrix needs.
    """

    def __init__(self, path: Path) -> None:
        lines = read_lines(path, join_quoted=True)
        # Leading comments are dropped. If all lines look like comments, they are the names.
        lines = list(dropwhile(is_comment, lines)) or lines
        self.path = path
        #: None if the list has only one column.
        self.separator = _guess_separator(lines)
        if self.separator == " ":
            lines = [_FEATURE_TYPE.sub(r'"\g<0>"', line) for line in lines]
        self.rows = split_each(lines, self.separator or "\t")
        if [row[0] for row in self.rows[:2]] == ["NAME", "TYPE"]:  # the Single Cell Portal's second header
            del self.rows[1]

    def __len__(self) -> int:
        """Return the number of names, as far as it can be told without the matrix."""
        if _has_usual_heading(self.rows[0]):
            return len(self.rows) - 1
        return len(self.rows)

    def has_length(self, n: int) -> bool:
        """Return whether the last `n` rows are names, and any rows above them are titles or headers."""
        n_header_rows = len(self.rows) - n
        if not 0 <= n_header_rows <= _MOST_HEADER_ROWS:
            return False
        first_names = self.rows[n_header_rows : n_header_rows + _ROWS_TO_TELL_TITLE]
        if _has_usual_heading(first_names[0]):
            return False
        name_patterns = {_row_pattern(row) for row in first_names}
        for row in self.rows[:n_header_rows]:
            is_header = _has_usual_heading(row) or _DEFAULT_HEADING.fullmatch(row[0])
            if not is_header and _row_pattern(row) in name_patterns:
                return False
        return True

    def columns(self, n: int) -> tuple[list[str], list[list[str]]]:
        """Return the headings, and the last `n` rows column by column.

        A missing heading is "". A column of row numbers is left out, and so are empty columns.
        """
        body = self.rows[-n:]
        width = max(map(len, body))
        columns = [[row[j] if j < len(row) else "" for row in body] for j in range(width)]

        has_header = len(self.rows) > n
        headings = self.rows[-n - 1] if has_header else []
        if has_header and len(headings) == width - 1:  # R gives row names no heading
            headings = ["", *headings]
        headings = headings + [""] * (width - len(headings))

        first = 1 if _starts_with_row_numbers(columns, headings[0] if has_header else None) else 0
        kept = []
        for j in range(first, width):
            # Cell Ranger's columns are told by position, so an empty id or symbol before others must stay.
            holds_a_place = j < first + 2 < width
            if holds_a_place or any(columns[j]):
                kept.append(j)
        return [headings[j] for j in kept], [columns[j] for j in kept]


def _guess_separator(lines: list[str]) -> str | None:
    """Return the separator of the fields, or None if there is only one column.

    No name holds a tab, so one tab decides. Any other separator must occur in every line, outside quotes.
    """
    last_lines = lines[-_LINES_TO_TELL_SEPARATOR:]
    body = [re.sub(r'"[^"]*"', "x", line) for line in last_lines if not line.startswith("#")]
    if len(body) > 1:
        body = body[1:]  # the first line may be a title
    if any("\t" in line for line in body):
        return "\t"
    if all(_RHAPSODY_ENDING.search(line) for line in body):
        return None
    for separator in SEPARATORS:
        if all(separator in line for line in body):
            return separator
    return None


def _has_usual_heading(row: list[str]) -> bool:
    # The first column may hold row numbers, so the second is looked at too.
    return any(_HEADING.fullmatch(field) for field in row[:2])


def _row_pattern(row: list[str]) -> tuple[int, str]:
    """Return the number of filled fields, and the first field with "a" for letters and "0" for digits.

    The rows of a list share a few patterns, such as "a-0" for "AAACCTG-1", and a title has another.
    """
    n_filled = sum(map(bool, row))
    pattern = re.sub(r"[^\W\d]+", "a", row[0])
    pattern = re.sub(r"\d+", "0", pattern)
    return n_filled, pattern


def _starts_with_row_numbers(columns: list[list[str]], heading: str | None) -> bool:
    """Return whether the first column only numbers the rows. Its `heading` is None without a header."""
    if len(columns) < 2 or not any(columns[1]):
        return False
    numbers = columns[0]
    if not all(map(str.isdecimal, numbers)):
        return False
    # R keeps row numbers through a filter, so they may have gaps, but it gives them no heading.
    if heading == "":
        return True
    # Numbers that are headed as ids are the names, if the next column repeats and so cannot be.
    is_headed_as_ids = heading is not None and re.search(r"id$|barcode", heading, re.IGNORECASE)
    if is_headed_as_ids and len(set(columns[1])) < len(numbers):
        return False
    if int(numbers[0]) > 1:
        return False
    return all(int(following) == int(number) + 1 for number, following in pairwise(numbers))
