"""The lists of features and barcodes that lie beside a matrix."""

import re
from itertools import pairwise
from pathlib import Path

from .lines import SEPARATORS, is_comment, read_lines, split_each

_HEADING = re.compile(
    r"#?(gene|feature|cell|peak|ensembl|row)?[ _.]?(barcodes?|names?|ids?|symbols?|types?)"
    r"|genes?|features?|cells?|peaks?|chr(om(osome)?)?|index|bc_wells|(row|col)names\(.*",
    re.IGNORECASE,
)
#: What R and pandas call a column that has no name. They could be names too.
_DEFAULT_HEADING = re.compile(r"x|v\d|0|\.|", re.IGNORECASE)
_FEATURE_TYPE = re.compile(r"(?<= )((Gene|Protein) Expression|(CRISPR Guide|\w+) Capture)(?= |$)")


def _separator(lines: list[str]) -> str | None:
    """One that is in nearly every line. A name can hold any but a tab."""
    body = [re.sub(r'"[^"]*"', "x", line) for line in lines[-1000:] if not line.startswith("#")]
    body = body[len(body) > 1 :]
    if any("\t" in line for line in body):
        return "\t"
    if all(re.search(r"\|(Reference_end|PolyA_\d+|pAbO)$", line) for line in body):  # BD Rhapsody's names
        return None
    return next((mark for mark in SEPARATORS[1:] if all(mark in line for line in body)), None)


def _shape(row: list[str]) -> tuple[int, str]:
    return sum(map(bool, row)), re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", row[0]))


def _count_rows(numbers: list[str], *, is_unnamed: bool) -> bool:
    """Whether a first column holds row numbers. R keeps them through a filter, and gives them no heading."""
    if not all(map(str.isdecimal, numbers)):
        return False
    return is_unnamed or (int(numbers[0]) <= 1 and all(int(b) == int(a) + 1 for a, b in pairwise(numbers)))


class NameList:
    """A file's rows, of which the first may be a title or a header. Only the matrix's shape can tell."""

    def __init__(self, path: Path) -> None:
        lines = read_lines(path, join_quoted=True)
        lines = lines[next((k for k, line in enumerate(lines) if not is_comment(line)), 0) :]
        self.path, self.separator = path, _separator(lines)
        if self.separator == " ":
            lines = [_FEATURE_TYPE.sub(r'"\g<0>"', line) for line in lines]
        self.rows = split_each(lines, self.separator or "\t")
        if [row[0] for row in self.rows[:2]] == ["NAME", "TYPE"]:  # the Single Cell Portal's second header
            del self.rows[1]

    def _is_header(self, k: int) -> bool:
        """Whether row k says that it is one."""
        return any(_HEADING.fullmatch(field) for field in self.rows[k][:2])

    def has_length(self, n: int) -> bool:
        """Whether it names n things, below rows that look like no name."""
        extra = len(self.rows) - n
        if not 0 <= extra <= 3 or self._is_header(extra):
            return False
        shapes = {_shape(row) for row in self.rows[extra : extra + 1000]}
        return all(
            self._is_header(k) or _DEFAULT_HEADING.fullmatch(row[0]) or _shape(row) not in shapes
            for k, row in enumerate(self.rows[:extra])
        )

    def __len__(self) -> int:
        return len(self.rows) - self._is_header(0)

    def columns(self, n: int) -> tuple[list[str], list[list[str]]]:
        """The headings, "" where there are none, and the last n rows by column, without row numbers."""
        body, header = self.rows[-n:], self.rows[-n - 1] if len(self.rows) > n else None
        width = max(map(len, body))
        columns = [[row[j] if j < len(row) else "" for row in body] for j in range(width)]
        headings = (
            [""] * width if header is None else ([""] * (len(header) == width - 1) + header + [""] * width)
        )
        is_unnamed = header is not None and not headings[0]
        are_ids = (
            bool(re.search(r"id$|barcode", headings[0], re.IGNORECASE))
            and len(set(columns[min(1, width - 1)])) < n
        )
        first = int(
            width > 1 and any(columns[1]) and not are_ids and _count_rows(columns[0], is_unnamed=is_unnamed)
        )
        kept = [j for j in range(first, width) if any(columns[j]) or j < first + 2 < width]
        return [headings[j] for j in kept], [columns[j] for j in kept]
