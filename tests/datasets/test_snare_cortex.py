import gzip
import hashlib
import shutil

import numpy as np
import pytest

from overgfm_sc._errors import InputError
from overgfm_sc.datasets import _snare_cortex, snare_cortex

PREFIX = "GSE126074_AdBrainCortex_SNAREseq_"


def serve(server, name, text):
    """Serve a made-up file, and expect its checksum."""
    data = gzip.compress(text.encode())
    (server.root / (PREFIX + name)).write_bytes(data)
    files = _snare_cortex._FILES
    at = [file.name for file in files].index(PREFIX + name)
    files[at] = files[at]._replace(md5=hashlib.md5(data).hexdigest())


def matrix_market(shape, entries):
    rows = [(*shape, len(entries)), *entries]
    return "%%MatrixMarket matrix coordinate integer general\n" + "".join(
        f"{a} {b} {c}\n" for a, b, c in rows
    )


@pytest.fixture
def tiny(server):
    serve(server, "cDNA.counts.mtx.gz", matrix_market((2, 3), [(1, 1, 5), (2, 3, 7)]))
    serve(server, "cDNA.barcodes.tsv.gz", "a\nb\nc\n")
    serve(server, "cDNA.genes.tsv.gz", "Pisd\nPISD\n")
    serve(server, "chromatin.counts.mtx.gz", matrix_market((1, 3), [(1, 1, 2), (1, 2, 3), (1, 3, 1)]))
    serve(server, "chromatin.barcodes.tsv.gz", "b\nc\na\n")
    serve(server, "chromatin.peaks.tsv.gz", "chr1:1-9\n")
    return server


def test_downloads_once_and_aligns_by_barcode(tiny):
    snare_cortex()
    mdata = snare_cortex()
    assert len(tiny.requests) == 6
    assert list(mdata.obs_names) == list(mdata["atac"].obs_names) == ["a", "b", "c"]
    assert list(mdata.var_names) == ["Pisd", "PISD", "chr1:1-9"]
    np.testing.assert_array_equal(mdata["rna"].X.toarray(), [[5, 0], [0, 0], [0, 7]])
    np.testing.assert_array_equal(mdata["atac"].X.toarray(), [[1], [2], [3]])


def test_wrong_checksum_is_neither_cached_nor_overwritten(tiny):
    path = tiny.root / (PREFIX + "cDNA.genes.tsv.gz")
    path.write_bytes(b"other")
    with pytest.raises(InputError, match="MD5"):
        snare_cortex(tiny.root)
    assert (tiny.requests, path.read_bytes()) == ([], b"other")
    with pytest.raises(InputError, match="MD5"):
        snare_cortex()
    assert not (tiny.cache / path.name).exists()


def test_real_side_files_pass_their_checksums(server, shared):
    for path in (shared / "data" / "formats").glob(PREFIX + "*"):
        shutil.copyfile(path, server.root / path.name)
    # The third cell of the RNA file is the first of the chromatin file.
    serve(server, "cDNA.counts.mtx.gz", matrix_market((33160, 10309), [(2, 3, 4)]))
    serve(server, "chromatin.counts.mtx.gz", matrix_market((244544, 10309), [(2, 1, 1)]))
    mdata = snare_cortex()
    assert mdata.shape == (10309, 33160 + 244544)
    assert mdata["rna"]["09A_GATGCGCGGCTA", "0610007P14Rik"].X.sum() == 4
    assert mdata["atac"].X[2, 1] == 1
    assert mdata["atac"].obs_names.equals(mdata["rna"].obs_names)
