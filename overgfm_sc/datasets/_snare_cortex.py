"""The SNARE-seq mouse cortex of the paper's section 5.2."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import io, sparse

from .._extras import require
from .._text import read_lines
from ._download import Remote, fetch

if TYPE_CHECKING:
    from mudata import MuData

#: GEO's folder of the series' supplementary files.
_URL = "https://ftp.ncbi.nlm.nih.gov/geo/series/GSE126nnn/GSE126074/suppl/"
#: The name of every file starts with this.
_PREFIX = "GSE126074_AdBrainCortex_SNAREseq_"
#: The rest of each name, and the file's MD5: the matrix, barcodes and features of the RNA, then of the ATAC.
_CHECKSUMS = {
    "cDNA.counts.mtx.gz": "068a9754299c4f769d131ce2a4f35134",
    "cDNA.barcodes.tsv.gz": "deb151424a15ecfa604e5e3991d33d04",
    "cDNA.genes.tsv.gz": "7e7cf58b72cceb1811de8be7d8739572",
    "chromatin.counts.mtx.gz": "c8bd4b5e1178b07ff5bce8009c968aef",
    "chromatin.barcodes.tsv.gz": "b4217e005793b8d200fd071970c48382",
    "chromatin.peaks.tsv.gz": "8634ff5f9a356f9af4bb11b1651fa4f7",
}
_FILES = tuple(Remote(_PREFIX + name, _URL + _PREFIX + name, md5) for name, md5 in _CHECKSUMS.items())


def snare_cortex(folder: str | PathLike[str] | None = None) -> MuData:
    """Raw SNARE-seq counts of the adult mouse cortex from GEO (GSE126074; Chen et al. 2019).

    This is the data of the paper's section 5.2, unfiltered. It needs the extra ``datasets``.

    Parameters
    ----------
    folder
        Where GEO's six ``GSE126074_AdBrainCortex_SNAREseq_*.gz`` files are kept. Missing files are
        downloaded into it. By default the user's cache.

    Returns
    -------
    10,309 cells in the same order in two modalities of sparse counts: ``"rna"`` (33,160 genes) and
    ``"atac"`` (244,544 peaks).

    Raises
    ------
    InputError
        If a file fails its checksum, or is missing and cannot be downloaded. The message says which files
        to put where.
    """
    mudata = require("mudata", "datasets")
    paths = fetch(_FILES, folder)
    rna = _read_modality(*paths[:3])
    atac = _read_modality(*paths[3:])
    # GEO lists the same cells in a different order for each modality.
    modalities = {"rna": rna, "atac": atac[rna.obs_names].copy()}
    # mudata 0.3 warns unless it is told to behave as 0.4 does, which has no such option.
    if hasattr(mudata, "set_options"):
        with mudata.set_options(pull_on_update=False):
            return mudata.MuData(modalities)
    return mudata.MuData(modalities)


def _read_modality(matrix_path: Path, barcodes_path: Path, features_path: Path) -> AnnData:
    """Return cells x features counts from a features x cells Matrix Market file and its lists of names."""
    counts = sparse.csr_matrix(io.mmread(matrix_path, spmatrix=False).T, dtype=np.float32)
    obs = pd.DataFrame(index=read_lines(barcodes_path))
    var = pd.DataFrame(index=read_lines(features_path))
    return AnnData(counts, obs=obs, var=var)
