from functools import cache

import numpy as np
import pytest
from scipy import sparse

from overgfm_sc._errors import OverGFMWarning
from overgfm_sc.core.numerics import sparse_products
from overgfm_sc.core.numerics.sparse_products import multiply
from overgfm_sc.core.numerics.sparse_rows import pick_columns, row_span, scale_rows, with_short_indices


@pytest.mark.parametrize("width", [1, 16, 17, 40])
def test_sparse_products_match_scipy(width):
    rng = np.random.default_rng(0)
    matrix = sparse.csr_array(rng.poisson(0.3, (50, 70)).astype(np.float32))
    right, left = rng.normal(size=(70, width)), rng.normal(size=(50, width))
    np.testing.assert_allclose(multiply(matrix, right), matrix @ right, atol=1e-5)
    np.testing.assert_allclose(multiply(matrix, left, transposed=True), matrix.T @ left, atol=1e-5)


def test_the_installed_numba_compiles_the_fast_product():
    assert sparse_products._kernel_compiles()


@pytest.mark.parametrize("error", [ImportError, AttributeError])
@pytest.mark.parametrize("width", [0, 17])
@pytest.mark.parametrize("short_indices", [False, True])
def test_scipy_gives_the_same_product_if_the_kernel_cannot_compile(monkeypatch, error, width, short_indices):
    rng = np.random.default_rng(0)
    matrix = sparse.csr_array(rng.poisson(0.3, (50, 70)).astype(float))
    if short_indices:
        matrix = with_short_indices(matrix)
    right = rng.normal(size=(70, width))
    left = rng.normal(size=(50, width))
    expected = [multiply(matrix, right), multiply(matrix, left, transposed=True)]

    def fail_to_compile(*_):
        raise error

    monkeypatch.setattr(sparse_products, "_add_product", fail_to_compile)
    monkeypatch.setattr(
        sparse_products, "_kernel_compiles", cache(sparse_products._kernel_compiles.__wrapped__)
    )
    with pytest.warns(OverGFMWarning, match="SciPy's slower one") as warned:
        products = [multiply(matrix, right), multiply(matrix, left, transposed=True)]
    assert len(warned) == 1
    for product, compiled_product in zip(products, expected, strict=True):
        assert (product.shape, product.dtype) == (compiled_product.shape, compiled_product.dtype)
        np.testing.assert_allclose(product, compiled_product, atol=1e-5)


def test_cuts_and_scalings_match_scipy():
    rng = np.random.default_rng(1)
    dense = rng.poisson(0.3, (50, 70)).astype(np.float32)
    matrix, columns, factors = sparse.csr_array(dense), np.flatnonzero(rng.random(70) < 0.3), rng.random(50)
    np.testing.assert_array_equal(pick_columns(matrix, columns).toarray(), dense[:, columns])
    np.testing.assert_array_equal(row_span(matrix, slice(7, 19)).toarray(), dense[7:19])
    np.testing.assert_allclose(scale_rows(matrix, factors).toarray(), dense * factors[:, None], rtol=1e-6)


def test_logs_keep_their_precision_from_tiny_values_to_huge_ones():
    values = np.geomspace(1e-12, 1e12, 500, dtype=np.float32)[None]
    logs = scale_rows(sparse.csr_array(values), np.ones(1), logs=True).toarray()
    np.testing.assert_allclose(logs, np.log1p(values, dtype=float), rtol=1e-6)
