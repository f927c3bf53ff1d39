import shutil
from pathlib import Path

import anndata
import numpy as np
import pytest

from overgfm_sc._errors import InputError, OverGFMWarning
from overgfm_sc.datasets import olfactory_bulb

MATRIX, CLUSTERS = "SRA667466_SRS3060025.sparse.RData", "SRA667466_SRS3060025.seurat_clusters.txt"


@pytest.fixture
def folder(server):
    shutil.copy(Path(__file__).parent / "files" / "sample.sparse.RData", server.root / MATRIX)
    (server.root / CLUSTERS).write_text("ACGT 10\nAAAA 2\nTTTT 10\n")
    return server.root


def test_downloads_once_and_joins_clusters_by_barcode(server, folder):
    olfactory_bulb()
    adata = olfactory_bulb()
    assert server.requests == [MATRIX, CLUSTERS]
    assert adata.obs["label"].to_dict() == {"AAAA": "2", "TTTT": "10", "ACGT": "10"}
    assert list(adata.obs["label"].cat.categories) == ["2", "10"]
    np.testing.assert_array_equal(adata.X.toarray(), [[1, 0, 3, 0, 8], [4, 0, 0, 6, 0], [0, 7, 0, 300, 0]])


def test_files_at_hand_give_symbols_and_ids_that_can_be_saved(server, folder, tmp_path):
    olfactory_bulb(folder).write_h5ad(tmp_path / "bulb.h5ad")
    assert server.requests == []
    assert anndata.read_h5ad(tmp_path / "bulb.h5ad").var["gene_ids"].to_dict() == {
        "Aaa1": "ENSMUSG00000000001.5",
        "Bbb_rna_2": "ENSMUSG00000000002.11",
        "mt-Ccc": "ENSMUSG00000000003.1",
        "Aaa1-1": "ENSMUSG00000000004.2",
        "Spike_1": "",
    }


def test_barcodes_without_counts(folder):
    (folder / CLUSTERS).write_text("aaaa 1\nTGCA 2\n")
    with pytest.warns(OverGFMWarning, match="1 barcodes"):
        assert list(olfactory_bulb(folder).obs_names) == ["AAAA"]
    (folder / CLUSTERS).write_text("TGCA 2\n")
    with pytest.raises(InputError, match="No barcode"):
        olfactory_bulb(folder)


@pytest.mark.parametrize(
    "damage", [lambda data: data[:100], lambda data: b"<html>Busy</html>", lambda _: b""]
)
def test_damaged_matrix_is_named(folder, damage):
    (folder / MATRIX).write_bytes(damage((folder / MATRIX).read_bytes()))
    with pytest.raises(InputError, match=f"{MATRIX} is not an RData file"):
        olfactory_bulb(folder)


def test_failed_download_says_which_files_go_where(server):
    with pytest.raises(InputError, match="Put these files") as error:
        olfactory_bulb()
    assert all(part in str(error.value) for part in (MATRIX, CLUSTERS, str(server.cache)))
