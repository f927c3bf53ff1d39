"""The mouse olfactory bulb of the paper's section 5.1."""

import warnings
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from .._errors import InputError, warn
from .._extras import require
from .._text import fold, read_labels
from ._download import Remote, fetch

#: PanglaoDB's download script, with the accessions of the study and of the sample.
_URL = "https://panglaodb.se/data_dl.php?sra=SRA667466&srs=SRS3060025"
#: The counts, and each cell's cluster.
_FILES = (
    Remote("SRA667466_SRS3060025.sparse.RData", f"{_URL}&filetype=R&datatype=readcounts"),
    Remote("SRA667466_SRS3060025.seurat_clusters.txt", f"{_URL}&datatype=clusters&filetype=txt"),
)
#: Splits a gene's name into its symbol and any Ensembl ID. A symbol can itself hold "_" or "-", so the split
#: is anchored on the ID.
_SYMBOL_AND_ID = r"^(?P<symbol>.+?)(?:[_-](?P<id>ENS[A-Z]*\d+(?:\.\d+)?))?$"


def olfactory_bulb(folder: str | PathLike[str] | None = None) -> AnnData:
    """Raw counts of the mouse olfactory bulb from PanglaoDB (SRA667466, SRS3060025).

    This is the data of the paper's section 5.1. It needs the extra ``datasets``, and no R.

    Parameters
    ----------
    folder
        Where ``SRA667466_SRS3060025.sparse.RData`` and ``SRA667466_SRS3060025.seurat_clusters.txt`` are
        kept. Missing files are downloaded into it. By default the user's cache.

    Returns
    -------
    The cells that PanglaoDB clustered (1,587, where the paper says 1,578), with counts in a sparse ``X``,
    the clusters in ``obs["label"]``, gene symbols as ``var_names`` and Ensembl IDs in ``var["gene_ids"]``.

    Raises
    ------
    InputError
        If a file is missing and cannot be downloaded. The message says which files to put where.
    """
    # A missing package should be reported before the download, not after it.
    require("rdata", "datasets")
    matrix_path, clusters_path = fetch(_FILES, folder)
    counts, barcodes, genes = _read_matrix(matrix_path)
    clusters = read_labels(clusters_path)
    rows = [row for row, barcode in enumerate(barcodes) if fold(barcode) in clusters]
    if not rows:
        raise InputError(
            f"No barcode of {clusters_path} is in {matrix_path.name}. "
            "Delete both files to have them downloaded again."
        )
    if len(rows) < len(clusters):
        warn(f"{len(clusters) - len(rows)} barcodes of {clusters_path} have no counts and are left out.")

    labels = [clusters[fold(barcodes[row])] for row in rows]
    # The labels are numbers as text. Sorting by length first puts "9" before "10".
    in_numeric_order = sorted(set(labels), key=lambda label: (len(label), label))
    cell_names = [barcodes[row] for row in rows]
    obs = pd.DataFrame({"label": pd.Categorical(labels, categories=in_numeric_order)}, index=cell_names)
    return AnnData(counts[rows], obs=obs, var=_gene_table(genes))


def _read_matrix(path: Path) -> tuple[sparse.csr_matrix, list[str], list[str]]:
    """Return the cells x genes counts, barcodes and gene names of R's genes x cells dgCMatrix `sm`."""
    rdata = require("rdata", "datasets")
    try:
        with warnings.catch_warnings():
            # It warns of any file that is not RData, and of R classes that it hands over as plain slots.
            warnings.filterwarnings("ignore", category=UserWarning, module="rdata")
            r_matrix = rdata.read_rda(path, default_encoding="utf8")["sm"]
        row_names, column_names = r_matrix.Dimnames
        genes = [str(name) for name in row_names]
        barcodes = [str(name) for name in column_names]
        # R's compressed columns of genes x cells are compressed rows of cells x genes.
        counts = sparse.csr_matrix(
            (r_matrix.x, r_matrix.i, r_matrix.p), shape=(len(barcodes), len(genes)), dtype=np.float32
        )
    except MemoryError:
        raise
    except Exception as error:  # The parser has no error type of its own.
        raise InputError(
            f"{path} is not an RData file with a sparse matrix `sm` ({error!r}). "
            "Delete it to have it downloaded again."
        ) from error
    return counts, barcodes, genes


def _gene_table(names: list[str]) -> pd.DataFrame:
    """Return var, with unique gene symbols as its index and Ensembl IDs, or "", in ``gene_ids``."""
    parsed = pd.Series(names).str.extract(_SYMBOL_AND_ID)
    symbols = make_index_unique(pd.Index(parsed["symbol"].tolist()))
    gene_ids = parsed["id"].fillna("").tolist()
    return pd.DataFrame({"gene_ids": gene_ids}, index=symbols)
