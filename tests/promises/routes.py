"""One fit for each kind of input that release 0.3.0 solved in a way of its own.

`tests/data/releases/0.3.0/routes/` holds the counts, and what that release made of them.
"""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse

import overgfm_sc as og
from tests.promises.snapshots import RELEASES

FOLDER = RELEASES / "0.3.0" / "routes"
N_COMPS = 4
#: The results are recorded for this many of the first cells.
N_RECORDED = 100


def _cells(counts, n_cells, feature_name="gene{}"):
    return AnnData(
        sparse.csr_matrix(counts[:n_cells], dtype=np.float32),
        pd.DataFrame(index=[f"cell{i}" for i in range(n_cells)]),
        pd.DataFrame(index=[feature_name.format(j + 10) for j in range(counts.shape[1])]),
    )


def _fitted(data, **options):
    og.tl.overgfm(data, N_COMPS, **options)
    factors = data.obsm["X_overgfm"][:N_RECORDED]
    return factors, og.get.denoised(data, cells=slice(N_RECORDED), view="counts").to_numpy()


def _incomplete(counts, n_cells):
    second = _cells(counts[:, 40:], n_cells, "other{}")[np.arange(n_cells) % 3 > 0].copy()
    return pytest.importorskip("mudata").MuData({"first": _cells(counts[:, :40], n_cells), "second": second})


def _incomplete_and_subsampled(counts):
    with mock.patch("overgfm_sc.core.execution.sample.LEARNING_CELLS", (1500, 1500)):
        return _fitted(_incomplete(counts, len(counts)))


def _blocks(counts):
    model = og.fit([og.Poisson(counts[:500, :40]), og.Gaussian(np.log1p(counts[:500, 40:]))], N_COMPS)
    factors = model.factors[:N_RECORDED]
    return factors, factors @ model.loadings.T + model.intercepts


#: From the counts to some cells' factors and fitted values.
ROUTES = {
    "few cells": lambda counts: _fitted(_cells(counts, 500)),
    "incomplete": lambda counts: _fitted(_incomplete(counts, 500)),
    "incomplete and subsampled": _incomplete_and_subsampled,
    "many cells": lambda counts: _fitted(_cells(counts, len(counts))),
    "peaks": lambda counts: _fitted(_cells(counts, 500, "chr1:{0}000-{0}500")),
    "counts alone": lambda counts: _fitted(_cells(counts, 500), views=("counts",)),
    "blocks": _blocks,
    "paper": lambda counts: _fitted(_cells(counts, 500), method="paper"),
    "paper without overdispersion": lambda counts: _fitted(
        _cells(counts, 500), method="paper", overdispersion=False
    ),
}
