import os
from collections.abc import Mapping
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse

import overgfm_sc as og

matplotlib.use("agg")

N_CELLS = 150
#: More than a fit chooses, so that it ranks the genes and only regresses the rest, as on real data.
N_GENES = 1100
N_PEAKS = 40


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference results, which is not part of the repository."""
    folder = Path(os.environ.get("OVERGFM_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        reason = f"no real data in {folder}; set OVERGFM_SHARED"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return folder


def _simulate(n_cells=N_CELLS, n_genes=N_GENES, seed=0):
    """Counts of three cell types. Any seed draws from the same genes."""
    genes, rng = np.random.default_rng(1000), np.random.default_rng(seed)
    loadings, means = genes.normal(0, 0.5, (3, n_genes)), genes.normal(-0.3, 0.7, n_genes)
    kind, batch, age = np.arange(n_cells) % 3, np.arange(n_cells) % 2, rng.normal(50, 10, n_cells)
    factors = 1.5 * np.eye(3)[kind] + rng.normal(0, 0.6, (n_cells, 3))
    rates = np.exp(factors @ loadings + means + rng.normal(0, 0.3, (n_cells, 1)))
    return AnnData(
        sparse.csr_matrix(np.minimum(rng.poisson(rates), 100).astype(np.float32)),
        pd.DataFrame(
            {
                "kind": pd.Categorical(np.array(list("xyz"))[kind]),
                "batch": np.array(list("ab"))[batch],
                "age": age,
            },
            [f"cell{i}" for i in range(n_cells)],
        ),
        pd.DataFrame(index=[f"gene{j}" for j in range(n_genes)]),
    )


@pytest.fixture(scope="session")
def simulate():
    return _simulate


@pytest.fixture(scope="session")
def _adata():
    return _simulate()


@pytest.fixture
def adata(_adata):
    return _adata.copy()


@pytest.fixture
def panel():
    """A narrow `adata`, all of whose genes are chosen. It keeps large grids of formats fast."""
    return _simulate(n_genes=60)


@pytest.fixture(scope="session")
def _fitted_panel():
    return og.tl.overgfm(_simulate(n_genes=60), 3, copy=True)


@pytest.fixture
def fitted_panel(_fitted_panel):
    """`panel` with three factors."""
    return _fitted_panel.copy()


@pytest.fixture(scope="session")
def _fitted():
    return og.tl.overgfm(_simulate(), 3, copy=True)


@pytest.fixture
def fitted(_fitted):
    """`adata` with three factors."""
    return _fitted.copy()


@pytest.fixture(scope="session")
def _adjusted():
    return og.tl.overgfm(_simulate(), 3, batch_key="batch", covariates="age", copy=True)


@pytest.fixture
def adjusted(_adjusted):
    """`adata` with three factors, a batch and a covariate."""
    return _adjusted.copy()


@pytest.fixture(scope="session")
def mudata():
    return pytest.importorskip("mudata")


@pytest.fixture
def modalities():
    """RNA and ATAC of the same cells."""
    both = _simulate(n_genes=N_GENES + N_PEAKS)
    rna = both[:, :N_GENES].copy()
    atac = both[:, N_GENES:].copy()
    atac.var_names = [f"chr1:{100 * j + 100}-{100 * j + 150}" for j in range(N_PEAKS)]
    del atac.obs
    return {"rna": rna, "atac": atac}


@pytest.fixture
def mdata(mudata, modalities):
    return mudata.MuData(modalities)


def _read_only(matrix):
    for part in (matrix.data, matrix.indices, matrix.indptr) if sparse.issparse(matrix) else (matrix,):
        part.flags.writeable = False
    return matrix


def _long_indices(x):
    matrix = sparse.csr_array(x)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def _untidy(x, container=sparse.csr_matrix):
    """Every entry stored twice, in two parts, backwards, with the zeros too."""
    by_major = (x if container is sparse.csr_matrix else x.T)[:, ::-1]
    n_major, n_minor = by_major.shape
    data = np.hstack([by_major // 2, by_major - by_major // 2]).ravel()
    indices = np.tile(np.arange(n_minor)[::-1], 2 * n_major)
    return container((data, indices, 2 * n_minor * np.arange(n_major + 1)), shape=x.shape)


def _dask(x, chunks, container=np.asarray):
    array = pytest.importorskip("dask.array").from_array(x, chunks)
    return array.map_blocks(container, meta=container(x[:0, :0]))


_DTYPES = ("int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float64", "longdouble")
_ARRAY_TYPES = {
    "dense": np.array,
    "fortran": np.asfortranarray,
    "strided": lambda x: np.repeat(x[::-1], 2, axis=1)[::-1, ::2],
    "big-endian": lambda x: x.astype(">f4"),
    "float16": lambda x: x.astype(np.float16),
    "masked": np.ma.masked_array,
    "read-only dense": lambda x: _read_only(x.copy()),
    "csr_matrix": sparse.csr_matrix,
    "csc_matrix": sparse.csc_matrix,
    "csr_array": sparse.csr_array,
    "csc_array": sparse.csc_array,
    "int64 indices": _long_indices,
    "untidy csr": _untidy,
    "untidy csc": lambda x: _untidy(x, sparse.csc_matrix),
    "read-only untidy csr": lambda x: _read_only(_untidy(x)),
    "dask dense": lambda x: _dask(x, (70, 25)),
    "dask csr": lambda x: _dask(x, (70, -1), sparse.csr_matrix),
    "dask csr_array": lambda x: _dask(x, (70, 25), sparse.csr_array),
    "dask csc": lambda x: _dask(x, (-1, 25), sparse.csc_matrix),
    **{f"dense {dtype}": lambda x, dtype=dtype: x.astype(dtype) for dtype in _DTYPES[::3]},
    **{f"csr {dtype}": lambda x, dtype=dtype: sparse.csr_matrix(x.astype(dtype)) for dtype in _DTYPES},
}


@pytest.fixture(params=_ARRAY_TYPES)
def array_type(request):
    """Turns a dense array of small counts into each kind of matrix that an AnnData can hold."""
    return _ARRAY_TYPES[request.param]


@pytest.fixture(scope="session")
def assert_same():
    """Compare two sets of factors, or those of two objects, up to a share of the largest."""

    def check(actual, expected, tolerance=1e-6):
        actual, expected = (
            np.asarray(x.obsm["X_overgfm"] if hasattr(x, "obsm") else x) for x in (actual, expected)
        )
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max(initial=0))

    return check


@pytest.fixture(scope="session")
def fingerprint():
    """Equal for objects or matrices whose contents and storage are the same."""

    def take(x):
        if hasattr(x, "obsm"):
            slots = (x.obs, x.var, x.obsm, x.varm, x.uns, x.mod if hasattr(x, "mod") else (x.X, x.layers))
            return take(slots)
        if isinstance(x, Mapping):
            return {name: take(value) for name, value in x.items()}
        if isinstance(x, tuple | list):
            return [take(value) for value in x]
        if isinstance(x, pd.DataFrame):
            return x.to_csv()
        if sparse.issparse(x):
            return take((x.format, x.data, x.indices, x.indptr))
        if isinstance(x, np.ndarray) and x.dtype == object:  # its bytes are addresses
            return repr(x.tolist())
        return (str(x.dtype), x.shape, x.tobytes()) if isinstance(x, np.ndarray) else repr(x)

    return take
