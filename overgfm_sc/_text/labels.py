"""Lists that give each barcode a cluster."""

from os import PathLike

from overgfm_sc._errors import InputError
from overgfm_sc._text.lines import SEPARATORS, fold, read_lines, split

_HEADINGS = {"", "barcode", "barcodes", "cell", "cells", "cell_id", "cell id"}


def read_labels(path: str | PathLike[str]) -> dict[str, str]:
    """Read lines of ``BARCODE label``, with or without a header, as folded barcode -> label."""
    lines = [line for line in read_lines(path) if not line.startswith("#")]
    # A tab at the end of a line separates nothing.
    separator = max(SEPARATORS, key=lambda mark: sum(mark in line.strip() for line in lines))
    rows = split(lines, separator)
    header = next((i for i, row in enumerate(rows[:5]) if fold(row[0]) in _HEADINGS), -1)

    labels: dict[str, str] = {}
    spelling: dict[str, str] = {}
    for row in rows[header + 1 :]:
        if header >= 0 and row == rows[header]:
            continue
        fields = [field for field in row if field]
        if len(fields) != 2:
            raise InputError(
                f"{path} has the line {separator.join(row)!r}. Give a barcode and its cluster on each line."
            )
        label = spelling.setdefault(fold(fields[1]), fields[1])
        if labels.setdefault(fold(fields[0]), label) != label:
            raise InputError(f"{path} puts {fields[0]} in two clusters. Keep one line for each barcode.")
    return labels
