"""A matrix in Matrix Market's format, with the lists of features and barcodes beside it."""

import re
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData

from ..._adapter.feature_types import kind_named
from ..._errors import InputError
from ..._text import NameList
from ..._text.lines import find_column
from .formats import repeated_names

_LIST = r"\.(tsv|txt|csv|bed)"
#: How each file's name ends, with the likelier first.
_MATRIX = (r"matrix\.mtx", r"\.mtx")
_FEATURES = (f"(features|genes){_LIST}", f"peaks{_LIST}", f"mat_cols{_LIST}")
_BARCODES = (f"barcodes{_LIST}", f"(cells|cell_metadata){_LIST}", f"mat_rows{_LIST}")
_CHROMOSOME = re.compile(r"chr(?-i:[\dXYMU])|(\d{1,2}|[XY])$", re.IGNORECASE)
_ACCESSION = re.compile(r"ENS[A-Z]*G\d+|[NX][MR]_\d+")


def is_mtx(path: Path) -> bool:
    return path.name.lower().endswith((".mtx", ".mtx.gz"))


def _one_file(folder: Path, endings: tuple[str, ...], example: str, prefix: str = "") -> Path:
    # macOS leaves a hidden "._" twin beside each file of an archive.
    files = sorted(folder.glob("[!.]*"))
    found: list[Path] = []
    for ending in endings:
        found = found or [path for path in files if re.search(rf"{ending}(\.gz)?$", path.name, re.IGNORECASE)]
    found = [path for path in found if path.name.startswith(prefix)] or found
    if len({path.name.removesuffix(".gz") for path in found}) != 1:
        raise InputError(
            f"{folder} is not a zarr store, and has {len(found)} files named like {example}[.gz]. Pass the "
            "folder of one sample's matrix, features and barcodes, such as filtered_feature_bc_matrix, or "
            "one sample's matrix."
        )
    return found[0]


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


def _var(features: NameList, n: int) -> pd.DataFrame:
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
        if names_at and all(map(_ACCESSION.match, columns[1])) and not all(map(_ACCESSION.match, columns[0])):
            ids, names_at = 1, 0
    own_ids = columns[ids or 0]
    names = [name or fallback for name, fallback in zip(columns[names_at or 0], own_ids, strict=True)]
    var = pd.DataFrame({"gene_ids": own_ids}, index=names)
    return var if types is None else var.assign(feature_types=columns[types])


def _obs(barcodes: NameList, n: int) -> pd.DataFrame:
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
            obs[heading] = values if (numbers := _numbers(values)) is None else numbers
    return obs


def read_mtx(path: Path) -> AnnData:
    """From the folder or the matrix itself, which may be features x cells or cells x features."""
    matrix = _one_file(path, _MATRIX, "matrix.mtx") if path.is_dir() else path
    prefix = re.sub(r"((counts?[_.])?matrix|counts?)?\.mtx(\.gz)?$", "", matrix.name, flags=re.IGNORECASE)
    features = NameList(_one_file(matrix.parent, _FEATURES, "features.tsv", prefix))
    barcodes = NameList(_one_file(matrix.parent, _BARCODES, "barcodes.tsv", prefix))
    stored = anndata.io.read_mtx(matrix).X
    for counts in (stored.T, stored):
        n_cells, n_features = counts.shape
        if barcodes.has_length(n_cells) and features.has_length(n_features):
            with repeated_names():
                return AnnData(counts.tocsr(), obs=_obs(barcodes, n_cells), var=_var(features, n_features))
    raise InputError(
        f"{matrix} has {stored.shape[1]:,} cells and {stored.shape[0]:,} features, or the reverse, but the "
        f"files beside it name {len(barcodes):,} and {len(features):,}. One may be truncated, or another "
        "sample's: copy them again."
    )
