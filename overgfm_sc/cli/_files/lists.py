"""obs and var, from the lists beside a matrix."""

import re

import numpy as np
import pandas as pd

from ..._adapter.feature_types import kind_named
from ..._text import NameList, typed_column
from ..._text.lines import find_column

_CHROMOSOME = re.compile(r"chr(?-i:[\dXYMU])|(\d{1,2}|[XY])$", re.IGNORECASE)
ACCESSION = re.compile(r"ENS[A-Z]*G\d+|[NX][MR]_\d+|FBgn\d+|WBGene\d+")


def _numbers(values: list[str]) -> np.ndarray | None:
    numbers = pd.to_numeric(pd.Series(values), errors="coerce")
    return numbers.to_numpy() if numbers.notna().all() else None


def _could_name(values: list[str]) -> bool:
    """Figures, flags and chromosomes cannot. Symbols do repeat, but few of them."""
    given = [own for own in values if own not in ("", "NA")]
    return len(set(given)) > len(given) / 2 and _numbers(given) is None


def _peaks(columns: list[list[str]]) -> list[str] | None:
    """From chromosome, start and end. R writes 100000 as 1e+05."""
    if len(columns) < 3 or (starts := _numbers(columns[1])) is None or (ends := _numbers(columns[2])) is None:
        return None
    is_genomic = len(set(columns[0])) <= len(starts) / 2 or all(map(_CHROMOSOME.match, columns[0]))
    if not (is_genomic and (ends >= starts).all()):
        return None
    return [
        f"{name}:{start:.0f}-{end:.0f}" for name, start, end in zip(columns[0], starts, ends, strict=True)
    ]


def var_of(features: NameList, n: int) -> pd.DataFrame:
    headings, columns = features.columns(n)
    if (peaks := _peaks(columns)) is not None:
        return pd.DataFrame({"feature_types": "Peaks"}, index=peaks)
    ids = find_column(headings, ("gene id", "feature id", "ensembl id", "ensembl", "id"))
    names_at = find_column(
        headings, ("gene name", "gene short name", "feature name", "gene symbol", "symbol", "name")
    )
    types = find_column(headings, ("feature type", "type"))
    if ids is None and names_at is None:  # Cell Ranger's order, of which any part may be absent
        typed = (j for j, own in enumerate(columns) if j and any(map(kind_named, set(own))))
        types = next((j for j in typed if not _could_name(columns[j])), types)
        ids = 0
        names_at = int(len(columns) > 1 and (_could_name(columns[1]) or (types == 2 and not any(headings))))
        if names_at and all(map(ACCESSION.match, columns[1])) and not all(map(ACCESSION.match, columns[0])):
            ids, names_at = 1, 0
    elif names_at is None:
        others = (j for j, own in enumerate(columns) if j != ids and _could_name(own))
        names_at = next((j for j in others if not ACCESSION.match(columns[j][-1])), ids)
    if columns[names_at or 0].count("NA") > 1:  # once, it may be a gene
        columns[names_at or 0] = [name if name != "NA" else "" for name in columns[names_at or 0]]
    own_ids = columns[ids or 0]
    names = [name or fallback for name, fallback in zip(columns[names_at or 0], own_ids, strict=True)]
    var = pd.DataFrame({"gene_ids": own_ids}, index=names)
    return var if types is None else var.assign(feature_types=columns[types])


def obs_of(barcodes: NameList, n: int) -> pd.DataFrame:
    """Columns that have a heading are kept, for --batch-key."""
    headings, columns = barcodes.columns(n)
    if barcodes.separator == " " and not any(headings) and _numbers(columns[0]) is None:  # names with spaces
        return pd.DataFrame(index=[" ".join(fields).strip() for fields in zip(*columns, strict=True)])
    named = (find_column(headings, (name,)) for name in ("barcode", "cell barcode", "cell id", "cell"))
    # Raw barcodes repeat between samples, and CosMx's ids between fields of view.
    likely = [
        *(j for j in named if j is not None),
        *(j for j, own in enumerate(columns) if _could_name(own)),
        0,
    ]
    at = next((j for j in likely if len(set(columns[j])) == n), likely[0])
    obs = pd.DataFrame(index=columns[at])
    for k, (heading, values) in enumerate(zip(headings, columns, strict=True)):
        if heading and k != at:
            obs[heading] = typed_column(values, barcodes.separator)
    return obs
