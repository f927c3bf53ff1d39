import tracemalloc

import anndata
import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from overgfm_sc._errors import InputError
from overgfm_sc.metrics import _variance_to_mean, variance_to_mean

COUNTS = np.random.default_rng(0).poisson([0, 0.3, 5, 100], size=(25, 4))
EXPECTED = [np.nan, *(COUNTS[:, 1:].var(axis=0, ddof=1) / COUNTS[:, 1:].mean(axis=0))]


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
@pytest.mark.parametrize(
    "kind", [np.array, sparse.csr_matrix, sparse.csc_array, sparse.coo_array, da.from_array]
)
def test_matches_numpy_across_slices(kind, dtype, monkeypatch):
    monkeypatch.setattr(_variance_to_mean, "_ENTRIES_AT_ONCE", 32)
    np.testing.assert_allclose(variance_to_mean(kind(COUNTS.astype(dtype))), EXPECTED)


def test_anndata_layer_and_backed_file(tmp_path):
    adata = anndata.AnnData(sparse.csr_matrix(2.0 * COUNTS), layers={"counts": COUNTS})
    adata.var_names = list("abcd")
    ratio = variance_to_mean(adata, layer="counts")
    assert list(ratio.index) == list("abcd")
    np.testing.assert_allclose(ratio, EXPECTED)
    with pytest.raises(InputError, match=r"\['counts'\]"):
        variance_to_mean(adata, layer="raw")
    adata.write_h5ad(tmp_path / "a.h5ad")
    backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    np.testing.assert_allclose(variance_to_mean(backed) / 2, EXPECTED)
    backed.file.close()


def test_duplicate_entries_are_summed_in_a_copy():
    matrix = sparse.csr_matrix(([1.0, 3.0], [0, 0], [0, 2, 2]), shape=(2, 1))
    assert variance_to_mean(matrix) == [4]
    assert matrix.data.tolist() == [1, 3]


def test_large_counts_do_not_cancel():
    assert variance_to_mean(sparse.csr_matrix([[1e9 - 1], [1e9], [1e9 + 1]]))[0] * 1e9 == pytest.approx(1)


def test_sparse_input_stays_sparse():
    matrix = sparse.identity(5000, format="csr")
    tracemalloc.start()
    ratio = variance_to_mean(matrix)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
    np.testing.assert_allclose(ratio, 1)


@pytest.mark.parametrize(
    ("data", "message"),
    [([[1], [-1]], "negative"), ([[1, 2]], "two cells"), ([["a"], ["b"]], "real numbers")],
)
def test_bad_input(data, message):
    with pytest.raises(InputError, match=message):
        variance_to_mean(data)
