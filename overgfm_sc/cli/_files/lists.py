"""Build obs and var from the lists of barcodes and features that lie beside a matrix."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..._adapter.feature_types import kind_named
from ..._text import NameList, typed_column
from ..._text.lines import find_column

#: A gene's or a transcript's id in Ensembl, RefSeq, FlyBase or WormBase.
_ACCESSION = re.compile(r"ENS[A-Z]*G\d+|[NX][MR]_\d+|FBgn\d+|WBGene\d+")
#: A chromosome's name, with or without "chr".
_CHROMOSOME = re.compile(r"chr(?-i:[\dXYMU])|(\d{1,2}|[XY])$", re.IGNORECASE)
#: Headings of the features' ids, best first.
_ID_HEADINGS = ("gene id", "feature id", "ensembl id", "ensembl", "id")
#: Headings of the features' names, best first.
_NAME_HEADINGS = ("gene name", "gene short name", "feature name", "gene symbol", "symbol", "name")
#: Headings of the features' types, best first.
_TYPE_HEADINGS = ("feature type", "type")
#: Headings of the cells' names, best first.
_CELL_HEADINGS = ("barcode", "cell barcode", "cell id", "cell")


def are_accessions(names: Iterable[str]) -> bool:
    return all(map(_ACCESSION.match, names))


def var_of(features: NameList, n_features: int) -> pd.DataFrame:
    """Return var as scanpy's 10x readers do: indexed by name, with `gene_ids` and any `feature_types`."""
    headings, columns = features.columns(n_features)
    peaks = _peak_names(columns)
    if peaks is not None:
        return pd.DataFrame({"feature_types": "Peaks"}, index=peaks)

    id_column, name_column, type_column = _feature_columns(headings, columns)
    # R writes a missing name as NA. A single one may be a gene.
    if columns[name_column].count("NA") > 1:
        columns[name_column] = ["" if name == "NA" else name for name in columns[name_column]]
    ids = columns[id_column]
    names = [name or gene_id for name, gene_id in zip(columns[name_column], ids, strict=True)]
    var = pd.DataFrame({"gene_ids": ids}, index=names)
    if type_column is not None:
        var["feature_types"] = columns[type_column]
    return var


def _peak_names(columns: list[list[str]]) -> list[str] | None:
    """Return names like "chr1:100-200" if the first columns are chromosome, start and end, or else None."""
    if len(columns) < 3:
        return None
    chromosomes = columns[0]
    starts = _as_numbers(columns[1])
    if starts is None:
        return None
    ends = _as_numbers(columns[2])
    if ends is None or not (ends >= starts).all():
        return None
    # Contigs can have any name, but unlike genes they repeat.
    names_repeat = len(set(chromosomes)) <= len(chromosomes) / 2
    if not (names_repeat or all(map(_CHROMOSOME.match, chromosomes))):
        return None
    # The positions are formatted anew because R writes 100000 as 1e+05.
    peaks = zip(chromosomes, starts, ends, strict=True)
    return [f"{chromosome}:{start:.0f}-{end:.0f}" for chromosome, start, end in peaks]


def _feature_columns(headings: list[str], columns: list[list[str]]) -> tuple[int, int, int | None]:
    """Return the positions of the features' ids, names and types. One column may be both ids and names."""
    id_column = find_column(headings, _ID_HEADINGS)
    name_column = find_column(headings, _NAME_HEADINGS)
    type_column = find_column(headings, _TYPE_HEADINGS)
    if name_column is not None:
        return id_column or 0, name_column, type_column
    if id_column is not None:
        for j, column in enumerate(columns):
            if j != id_column and _could_be_names(column) and not _ACCESSION.match(column[-1]):
                return id_column, j, type_column
        return id_column, id_column, type_column

    # Without such headings, expect Cell Ranger's order of id, name and type, of which any may be absent.
    for j in range(1, len(columns)):
        if any(map(kind_named, set(columns[j]))) and not _could_be_names(columns[j]):
            type_column = j
            break
    is_from_cell_ranger = type_column == 2 and not any(headings)
    has_second_name = len(columns) > 1 and (is_from_cell_ranger or _could_be_names(columns[1]))
    if not has_second_name:
        return 0, 0, type_column
    if are_accessions(columns[1]) and not are_accessions(columns[0]):  # the name comes before the id
        return 1, 0, type_column
    return 0, 1, type_column


def obs_of(barcodes: NameList, n_cells: int) -> pd.DataFrame:
    """Return obs, indexed by the cells' names. Other columns with a heading are kept, for --batch-key."""
    headings, columns = barcodes.columns(n_cells)
    if barcodes.separator == " " and not any(headings) and _as_numbers(columns[0]) is None:
        # The spaces are part of the names, and separate no columns.
        names = [" ".join(fields).strip() for fields in zip(*columns, strict=True)]
        return pd.DataFrame(index=names)

    name_column = _cell_name_column(headings, columns)
    obs = pd.DataFrame(index=columns[name_column])
    for j, (heading, values) in enumerate(zip(headings, columns, strict=True)):
        if heading and j != name_column:
            obs[heading] = typed_column(values, barcodes.separator)
    return obs


def _cell_name_column(headings: list[str], columns: list[list[str]]) -> int:
    """Return the position of the likeliest column of cell names, preferring one without repeats.

    A heading alone does not decide, since raw barcodes repeat between samples, and CosMx's ids between fields
    of view.
    """
    by_heading = [find_column(headings, (heading,)) for heading in _CELL_HEADINGS]
    candidates = [j for j in by_heading if j is not None]
    candidates += [j for j, column in enumerate(columns) if _could_be_names(column)]
    candidates.append(0)
    for j in candidates:
        if len(set(columns[j])) == len(columns[j]):
            return j
    return candidates[0]


def _could_be_names(values: list[str]) -> bool:
    """Return whether the values are mostly distinct, and are not numbers.

    That rules out measurements, flags and chromosomes. Gene symbols do repeat, but only a few of them.
    """
    present = [value for value in values if value not in ("", "NA")]
    mostly_distinct = len(set(present)) > len(present) / 2
    return mostly_distinct and _as_numbers(present) is None


def _as_numbers(values: list[str]) -> np.ndarray | None:
    """Return the values as numbers, or None if any is not a number."""
    numbers = pd.to_numeric(pd.Series(values), errors="coerce")
    return numbers.to_numpy() if numbers.notna().all() else None
