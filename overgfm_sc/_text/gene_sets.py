"""Read gene sets from a file, a data frame or a mapping.

This module finds out the layout. `marker_tables`, `wide_tables`, `gmt` and `typed_lists` each read one.
"""

import json
import re
from collections.abc import Container, Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from .._errors import InputError
from .genes import split_genes
from .gmt import by_gmt_rows, split_gmt_line
from .lines import PUNCTUATION_SEPARATORS, SEPARATORS, fold, is_comment, read_lines, split, split_each
from .marker_tables import NEEDS_HEADINGS, Pairs, by_headings, has_headings, refuse_species
from .typed_lists import by_typed_lines
from .wide_tables import by_columns, by_named_rows

GeneSets: TypeAlias = "str | PathLike[str] | pd.DataFrame | Mapping[Any, Iterable[str]]"

#: Titles and comments can stand above the header, so it is looked for in this many lines.
_HEADER_WITHIN = 30
#: Where each set has a column, the last rows may be short. The separator is then told from this many lines.
_LINES_TO_TELL_SEPARATOR = 3


def read_gene_sets(
    source: GeneSets, species: str | None = None, known: Container[str] = ()
) -> dict[str, set[str]]:
    """Map each term to its genes' keys. Terms that differ only in case are one term, spelt as first seen.

    `known` holds the keys of the data's genes, which tell genes from other fields where nothing else does.
    """
    if isinstance(source, str | PathLike):
        pairs = _from_file(Path(source), species, known)
    elif isinstance(source, pd.DataFrame):
        pairs = _from_frame(source, species, known)
    elif isinstance(source, Mapping):
        refuse_species(species)
        pairs = list(source.items())
    else:
        raise InputError(
            f"Gene sets cannot be read from a {type(source).__name__}. "
            "Pass the path of a GMT file or table, a DataFrame, or a mapping from names to genes."
        )

    first_spellings: dict[str, str] = {}
    sets: dict[str, set[str]] = {}
    for term, genes in pairs:
        members = split_genes(genes, known)
        if not members:
            continue
        name = str(term).strip()
        if not name:
            raise InputError(f"The gene {min(members).upper()} has no term. Name the set in every row.")
        name = first_spellings.setdefault(fold(name), name)
        sets.setdefault(name, set()).update(members)
    if not sets:
        raise InputError("The gene sets hold no genes. Check that the table has rows below its header.")
    return sets


def _from_frame(frame: pd.DataFrame, species: str | None, known: Container[str]) -> Pairs:
    header = [str(name) for name in frame.columns]
    rows = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    has_default_index = frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)
    if not has_headings(header) and not has_default_index:  # the index may hold the sets' names, or the genes
        header = [str(frame.index.name or ""), *header]
        rows = [[name, *row] for name, row in zip(frame.index, rows, strict=True)]
    if has_headings(header):
        return by_headings(header, rows, species)

    pairs = by_named_rows([header, *rows], known) or by_columns(header, rows, known)
    if pairs is None:
        raise InputError(
            f"Cannot tell the sets from the genes in the columns {header}. {NEEDS_HEADINGS}, or give each "
            "set a column of the data's genes."
        )
    refuse_species(species)
    return pairs


def _from_file(path: Path, species: str | None, known: Container[str]) -> Pairs:
    """Read a file as JSON, as a table with headings, or else by where the known genes lie in it."""
    lines = read_lines(path)
    json_pairs = _from_json(lines)
    if json_pairs is not None:
        refuse_species(species)
        return json_pairs

    is_named_gmt = ".gmt" in [suffix.lower() for suffix in path.suffixes]
    table = None if is_named_gmt else _table_with_headings(lines)
    if table is not None:
        header, rows = table
        return by_headings(header, _aligned_with_header(rows, header, path), species)

    lines = [line for line in lines if not is_comment(line)]
    if not lines:
        raise InputError(f"{path} holds only comments. Add the sets, or remove the '#' before them.")
    pairs = _from_lines_without_headings(lines, known, is_named_gmt=is_named_gmt)
    if pairs is None:
        raise InputError(
            f"Cannot tell the sets from the genes in {path}, which begins {lines[0][:80]!r}. "
            f"{NEEDS_HEADINGS}, or save it as a .gmt file: a name, a description and the genes on each "
            "line, with tabs between them."
        )
    refuse_species(species)
    return pairs


def _from_json(lines: list[str]) -> Pairs | None:
    """Read an object that maps each name to genes, or to an object with "positive" genes, or return None."""
    try:
        parsed = json.loads(" ".join(lines))
    except json.JSONDecodeError:
        return None
    if not isinstance(parsed, dict):
        return None
    pairs: Pairs = []
    for name, entry in parsed.items():
        genes = entry.get("positive", ()) if isinstance(entry, dict) else entry
        pairs.append((name, genes))
    return pairs


def _table_with_headings(lines: list[str]) -> tuple[list[str], list[list[str]]] | None:
    """Return the first header that names a column of sets and one of genes, and the rows below it."""
    for position, line in enumerate(lines[:_HEADER_WITHIN]):
        for separator in SEPARATORS:
            header = split([line], separator)[0]
            # Split at spaces, a title such as "Marker genes by pathway" would pass for a header.
            is_title = separator == " " and len(header) != 2 and not re.search('["_]', line)
            if has_headings(header) and not is_title:
                body = [row for row in lines[position + 1 :] if not is_comment(row)]
                return header, split(body, separator)
    return None


def _aligned_with_header(rows: list[list[str]], header: list[str], path: Path) -> list[list[str]]:
    """Pad short rows, and drop repeats of the header. A long row is refused, as its fields are misplaced."""
    rows = [row for row in rows if row != header]
    # R's write.table starts each row with its name, which has no heading: a number, or Seurat's gene.
    if rows and all(len(row) == len(header) + 1 and row[-1] for row in rows):
        is_from_seurat = "p_val" in header or "pct.1" in header
        if is_from_seurat or all(row[0].isdecimal() for row in rows):
            rows = [row[1:] for row in rows]
    for row in rows:
        if any(row[len(header) :]):
            raise InputError(
                f"{path} has a row with more fields than its header: {row}. "
                "Put quotes around names that hold the separator, and give every column a heading."
            )
    return [row + [""] * (len(header) - len(row)) for row in rows]


def _from_lines_without_headings(
    lines: list[str], known: Container[str], *, is_named_gmt: bool
) -> Pairs | None:
    """Try typed lists, GMT, a row for each set and a column for each set. Return None if none of them fits.

    A file that is named .gmt is tried only as GMT.
    """
    if not is_named_gmt:
        pairs = by_typed_lines(lines, known)
        if pairs:
            return pairs

    separator = _guess_separator(lines, is_named_gmt=is_named_gmt)
    rows = [split_gmt_line(line) for line in lines] if separator == "\t" else split_each(lines, separator)
    # A space may also be part of a name, so it does not show where a row's name ends.
    names_are_delimited = separator != " "
    pairs = by_gmt_rows(rows, known, is_declared=is_named_gmt and names_are_delimited)
    if pairs is not None or is_named_gmt:
        return pairs

    first_row, *later_rows = _without_title(rows)
    later_rows = [row for row in later_rows if row != first_row]  # joined files repeat their header
    if names_are_delimited:
        pairs = by_named_rows([first_row, *later_rows], known)
    return pairs or by_columns(first_row, later_rows, known)


def _guess_separator(lines: list[str], *, is_named_gmt: bool) -> str:
    """Return the separator of a table that has no known headings."""
    if any("\t" in line.strip() for line in lines):
        return "\t"
    in_every_line = [separator for separator in SEPARATORS if all(separator in line for line in lines)]
    separator = in_every_line[0] if in_every_line else "\t"
    if is_named_gmt or separator in PUNCTUATION_SEPARATORS:
        return separator
    # Where each set has a column, the last rows may hold one gene and no separator.
    first_lines = "".join(lines[:_LINES_TO_TELL_SEPARATOR])
    for candidate in PUNCTUATION_SEPARATORS:
        if candidate in first_lines:
            return candidate
    return separator


def _without_title(rows: list[list[str]]) -> list[list[str]]:
    """Drop the rows above the first that has several fields, if there is such a row."""
    for position, row in enumerate(rows):
        n_filled = sum(map(bool, row))
        if n_filled > 1:
            return rows[position:]
    return rows
