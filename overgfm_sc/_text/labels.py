"""Lists that give each barcode a cluster."""

from os import PathLike

from .._errors import InputError
from .lines import SEPARATORS, find_column, fold, read_lines, split

_BARCODE_HEADINGS = ("barcode", "cell id", "cell")
_LABEL_HEADINGS = ("cluster", "seurat cluster", "label")


def read_labels(path: str | PathLike[str]) -> dict[str, str]:
    """Read lines of ``BARCODE label``, with or without a header, as folded barcode -> label."""
    lines = [line for line in read_lines(path) if not line.startswith("#")]
    # A tab at the end of a line separates nothing.
    separator = max(SEPARATORS, key=lambda mark: sum(mark in line.strip() for line in lines))
    labels: dict[str, str] = {}
    spelling: dict[str, str] = {}
    for row in _barcodes_and_labels(split(lines, separator)):
        fields = [field for field in row if field]
        if len(fields) != 2:
            raise InputError(
                f"{path} has the line {separator.join(row)!r}. Give a barcode and its cluster on each line, "
                "or name their columns 'barcode' and 'cluster'."
            )
        label = spelling.setdefault(fold(fields[1]), fields[1])
        if labels.setdefault(fold(fields[0]), label) != label:
            raise InputError(f"{path} puts {fields[0]} in two clusters. Keep one line for each barcode.")
    return labels


def _barcodes_and_labels(rows: list[list[str]]) -> list[list[str]]:
    """Drop any title and header, and keep the two columns that the header names."""
    for start, header in enumerate(rows[:5]):
        barcode, label = find_column(header, _BARCODE_HEADINGS), find_column(header, _LABEL_HEADINGS)
        # R and pandas leave the heading of row names empty.
        if barcode is None and header[0] == "":
            barcode = 0
        if barcode is not None:
            body = [row for row in rows[start + 1 :] if row != header]
            if label is None:
                return body
            return [row[barcode : barcode + 1] + row[label : label + 1] for row in body]
    return rows
