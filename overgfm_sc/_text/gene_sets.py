"""Gene sets and marker tables, from GMT files, delimited tables, data frames and mappings."""

import json
import re
from collections.abc import Container, Iterable, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from .._errors import InputError
from .genes import split_genes
from .lines import SEPARATORS, fold, is_comment, read_lines, split, split_each
from .marker_tables import (
    NEEDS_HEADINGS,
    Pairs,
    by_columns,
    by_headings,
    by_named_rows,
    has_headings,
    refuse_species,
    share_known,
)

GeneSets: TypeAlias = "str | PathLike[str] | pd.DataFrame | Mapping[Any, Iterable[str]]"

_DESCRIPTION = re.compile(r"(na|https?://\S+)?", re.IGNORECASE)
#: What parts a name from its genes as people type them: "B cells: CD79A, MS4A1".
_AFTER_NAME = re.compile(r"\s*[:=]\s*|\s[-\u2013\u2014]\s")
#: Below a set's name, these head its genes; those in the group head something else.
_SIGN = re.compile(r"pos(?:itive)?|expressed|markers|genes|(neg(?:ative)?|not expressed|references?)", re.I)
# Titles and comments can stand above the header.
_HEADER_WITHIN = 30


def read_gene_sets(
    source: GeneSets, species: str | None = None, known: Container[str] = ()
) -> dict[str, set[str]]:
    """Return term -> genes' keys. Terms that differ only in case are one term, spelt as first seen.

    The keys of the data's genes, `known`, tell genes from other fields where nothing else does.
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

    spelling: dict[str, str] = {}
    sets: dict[str, set[str]] = {}
    for term, genes in pairs:
        name, members = str(term).strip(), split_genes(genes, known)
        if members and not name:
            raise InputError(f"The gene {min(members).upper()} has no term. Name the set in every row.")
        if members:
            sets.setdefault(spelling.setdefault(fold(name), name), set()).update(members)
    if not sets:
        raise InputError("The gene sets hold no genes. Check that the table has rows below its header.")
    return sets


def _from_frame(frame: pd.DataFrame, species: str | None, known: Container[str]) -> Pairs:
    header = [str(name) for name in frame.columns]
    rows = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    is_plain = frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)
    if not (has_headings(header) or is_plain):  # the sets' names, or the genes, may be the index
        header = [str(frame.index.name or ""), *header]
        rows = [[name, *row] for name, row in zip(frame.index, rows, strict=True)]
    if has_headings(header):
        return by_headings(header, rows, species)
    if (pairs := by_named_rows([header, *rows], known) or by_columns(header, rows, known)) is None:
        raise InputError(
            f"Cannot tell the sets from the genes in the columns {header}. {NEEDS_HEADINGS}, or give each "
            "set a column of the data's genes."
        )
    refuse_species(species)
    return pairs


def _from_file(path: Path, species: str | None, known: Container[str]) -> Pairs:
    lines = read_lines(path)
    with suppress(json.JSONDecodeError):
        if isinstance(parsed := json.loads(" ".join(lines)), dict):
            refuse_species(species)
            return [
                (name, own.get("positive", ()) if isinstance(own, dict) else own)
                for name, own in parsed.items()
            ]
    named_gmt = ".gmt" in [suffix.lower() for suffix in path.suffixes]
    for start, line in enumerate([] if named_gmt else lines[:_HEADER_WITHIN]):
        for separator in SEPARATORS:
            header = split([line], separator)[0]
            # Split at spaces, a title such as "Marker genes by pathway" would pass for a header.
            if has_headings(header) and (separator != " " or len(header) == 2 or re.search('["_]', line)):
                body = [row for row in lines[start + 1 :] if not is_comment(row)]
                return by_headings(header, _checked(split(body, separator), header, path), species)

    if not (lines := [line for line in lines if not is_comment(line)]):
        raise InputError(f"{path} holds only comments. Add the sets, or remove the '#' before them.")
    if not named_gmt and (typed := _typed(lines, known)):
        refuse_species(species)
        return typed
    separator = next((mark for mark in SEPARATORS if all(mark in line for line in lines)), "\t")
    if any("\t" in line.strip() for line in lines):
        separator = "\t"
    elif not named_gmt and separator in "\t ":  # the last rows of a column for each set may be short
        separator = next((mark for mark in SEPARATORS[1:-1] if mark in "".join(lines[:3])), separator)
    # In a GMT file a quote is only a character, unless it encloses one field.
    rows = [_gmt_fields(line) for line in lines] if separator == "\t" else split_each(lines, separator)
    top = next((k for k, row in enumerate(rows) if sum(map(bool, row)) > 1), 0)  # below any title
    below = [row for row in rows[top:] if row != rows[top]]
    pairs = _by_rows(rows, known, is_gmt=named_gmt and separator != " ")
    if pairs is None and not named_gmt:
        # Spaces may also be part of a name, so they cannot set a row's name apart.
        pairs = None if separator == " " else by_named_rows([rows[top], *below], known)
        pairs = pairs or by_columns(rows[top], below, known)
    if pairs is None:
        raise InputError(
            f"Cannot tell the sets from the genes in {path}, which begins {lines[0][:80]!r}. "
            f"{NEEDS_HEADINGS}, or save it as a .gmt file: a name, a description and the genes on each "
            "line, with tabs between them."
        )
    refuse_species(species)
    return pairs


def _typed(lines: list[str], known: Container[str]) -> Pairs | None:
    """Lines of a name, a colon and genes. A list may go on below its name, as in YAML and Garnett's files."""

    def starts_with_gene(text: str) -> bool:
        return bool(share_known([re.split("[,;:=\t]", text)[0]], known))

    pairs: list[tuple[str, str]] = []
    name, is_wanted = None, True
    for line in (line.strip('"').lstrip("-*• ") for line in lines):
        marks = list(_AFTER_NAME.finditer(line)) or list(re.finditer("\t", line))[: name is not None]
        # The name may hold such a mark too.
        mark = next(
            (own for own in marks if starts_with_gene(line[own.end() :])), marks[0] if marks else None
        )
        if line.startswith(">"):
            name, line = line[1:].strip(), ""
        elif mark is not None:
            label, line = line[: mark.start()].strip("*\"' "), line[mark.end() :].rstrip(".")
            is_sign = name is not None and _SIGN.fullmatch(label)
            name, is_wanted = name if is_sign else label, not (is_sign and is_sign[1])
        if name is not None and is_wanted:
            pairs.append((name, line))
    # In a table a colon is part of a name, and the rest of that name follows it.
    is_table = len({name for name, _ in pairs}) < 2 < len(lines) or not any(
        starts_with_gene(g) for _, g in pairs
    )
    return None if is_table else list(pairs)


def _gmt_fields(line: str) -> list[str]:
    return [
        " ".join(re.sub(r'^ *"(.*)" *$', lambda m: m[1].replace('""', '"'), field).split())
        for field in line.split("\t")
    ]


def _by_rows(rows: list[list[str]], known: Container[str], *, is_gmt: bool) -> Pairs | None:
    """A name, perhaps a description, and genes."""
    second = [row[1] for row in rows if len(row) > 1]
    # Without the suffix, or with spaces that may be part of a name, only the description column shows GMT.
    described = all(len(row) > 2 and _DESCRIPTION.fullmatch(row[1]) for row in rows)
    # A set may be described by its own name, which may be a gene's: the targets of MYC.
    lone = [row[1] for row in rows if len(row) > 1 and not _describes(row)]
    is_named_so = len(rows) > 1 and all(len(row) > 2 and fold(row[1]) in fold(row[0]) for row in rows)
    usual = share_known([field for row in rows[:200] for field in row[2:]], known)
    has_genes = not is_named_so and share_known(lone, known) * len(lone) > usual * len(second) / 8
    if not (described or (is_gmt and (has_genes or any(len(row) > 2 for row in rows)))):
        return None
    is_gene = set(lone) if has_genes else set()
    return [
        (row[0], field) for row in rows for j, field in enumerate(row) if j > 1 or (j and field in is_gene)
    ]


def _describes(row: list[str]) -> bool:
    is_prose = " " in row[1] or fold(row[1]) == fold(row[0])
    return bool(_DESCRIPTION.fullmatch(row[1])) or (is_prose and len(row) > 2)


def _checked(rows: list[list[str]], header: list[str], path: Path) -> list[list[str]]:
    """Pad short rows and drop repeats of the header. A long row has its fields out of place."""
    rows = [row for row in rows if row != header]
    # R's write.table starts each row with its name, which has no heading: a number, or Seurat's gene.
    if rows and all(len(row) == len(header) + 1 and row[-1] for row in rows):
        is_seurat = "p_val" in header or "pct.1" in header
        if is_seurat or all(row[0].isdecimal() for row in rows):
            rows = [row[1:] for row in rows]
    for row in rows:
        if any(row[len(header) :]):
            raise InputError(
                f"{path} has a row with more fields than its header: {row}. "
                "Put quotes around names that hold the separator, and give every column a heading."
            )
    return [row + [""] * (len(header) - len(row)) for row in rows]
