"""Read a list that gives each barcode a cluster."""

from os import PathLike

from .._errors import InputError
from .lines import SEPARATORS, find_column, fold, read_lines, split

#: Headings of the column of barcodes, best first.
_BARCODE_HEADINGS = ("barcode", "cell id", "cell")
#: Headings of the column of clusters, best first.
_LABEL_HEADINGS = ("cluster", "seurat cluster", "label")
#: A title can stand above the header, so the header is looked for in this many rows.
_HEADER_WITHIN = 5


def read_labels(path: str | PathLike[str]) -> dict[str, str]:
    """Read lines of ``BARCODE label``, with or without a header, and map each folded barcode to its label.

    Labels that differ only in case are one label, spelt as first seen.
    """
    lines = [line for line in read_lines(path) if not line.startswith("#")]
    # The lines are stripped because a tab at the end of one separates nothing.
    separator = max(SEPARATORS, key=lambda candidate: sum(candidate in line.strip() for line in lines))
    labels: dict[str, str] = {}
    first_spellings: dict[str, str] = {}
    for row in _barcodes_and_labels(split(lines, separator)):
        fields = [field for field in row if field]
        if len(fields) != 2:
            raise InputError(
                f"{path} has the line {separator.join(row)!r}. Give a barcode and its cluster on each line, "
                "or name their columns 'barcode' and 'cluster'."
            )
        barcode, label = fields
        label = first_spellings.setdefault(fold(label), label)
        first_label = labels.setdefault(fold(barcode), label)
        if first_label != label:
            raise InputError(f"{path} puts {barcode} in two clusters. Keep one line for each barcode.")
    return labels


def _barcodes_and_labels(rows: list[list[str]]) -> list[list[str]]:
    """Drop any title and header, and keep the two columns that the header names."""
    for position, header in enumerate(rows[:_HEADER_WITHIN]):
        barcode_column = find_column(header, _BARCODE_HEADINGS)
        # R and pandas leave the heading of row names empty.
        if barcode_column is None and header[0] == "":
            barcode_column = 0
        if barcode_column is None:
            continue
        body = [row for row in rows[position + 1 :] if row != header]
        label_column = find_column(header, _LABEL_HEADINGS)
        if label_column is None:
            return body
        # Slices let a short row through to the caller, whose message shows it.
        return [
            row[barcode_column : barcode_column + 1] + row[label_column : label_column + 1] for row in body
        ]
    return rows
