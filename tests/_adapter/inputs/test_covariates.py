import numpy as np
import pandas as pd
import pytest

import overgfm_sc as og
from tests.conftest import N_CELLS

CODES = np.arange(N_CELLS) % 2


@pytest.fixture(scope="module")
def adjusted_panel(simulate):
    return og.tl.overgfm(simulate(n_genes=60), 3, batch_key="batch", covariates="age", copy=True)


@pytest.mark.parametrize(
    "batch",
    [
        CODES,
        CODES * 1.0,
        CODES > 0,
        pd.array(CODES, "Int8"),
        pd.array(np.array(["a/1", "é 批"])[CODES], "string"),
        pd.Categorical.from_codes(2 * CODES, ["z", "unused", "a"], ordered=True),
        np.array([1, "b"], object)[CODES],
        np.array(["2020-01-01", "2021-01-01"], "datetime64[s]")[CODES],
    ],
    ids=["int", "float", "bool", "nullable", "non-ASCII", "categorical", "mixed", "dates"],
)
def test_the_type_of_a_batch_label_makes_no_difference(panel, adjusted_panel, batch, assert_same):
    panel.obs["batch"] = batch
    og.tl.overgfm(panel, 3, batch_key=["batch"], covariates=pd.Index(["age"]))
    assert_same(panel, adjusted_panel)


@pytest.mark.parametrize(
    "change", [lambda age: 1e9 + 1e3 * age, lambda age: age.astype("Float64"), lambda age: age.astype(object)]
)
def test_the_unit_and_type_of_a_covariate_make_no_difference(panel, adjusted_panel, change, assert_same):
    panel.obs["age"] = change(panel.obs["age"])
    assert_same(og.tl.overgfm(panel, 3, batch_key="batch", covariates="age", copy=True), adjusted_panel, 1e-2)


@pytest.mark.parametrize(
    "batch", [np.arange(150) == 9, np.zeros(150), np.arange(150) // 2], ids=["one cell", "one batch", "pairs"]
)
def test_odd_batches_are_handled(adata, batch):
    adata.obs["odd"] = batch
    og.tl.overgfm(adata, 3, batch_key=["odd", "batch"])
    assert np.isfinite(adata.obsm["X_overgfm"]).all()
    assert og.get.coefficients(adata).shape == (adata.n_vars, len(set(batch)) + 2)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (0, {"batch_key": "donor"}, "`batch_key` names 'donor'.*'batch'"),
        (0, {"covariates": ["age", "sex"]}, "`covariates` names 'sex'.*'age'"),
        (0, {"batch_key": CODES}, "names of obs columns"),
        ([None] + ["a"] * 149, {"batch_key": "c"}, "'c' is missing or infinite for 1 cells"),
        (np.r_[np.inf, np.nan, 2:150], {"covariates": "c"}, "'c' is missing or infinite for 2 cells"),
        (np.arange(150) * 1e-200, {"covariates": "c"}, "'c' is too large or too small"),
        (3.0, {"covariates": "c"}, "'c' is the same in every cell"),
        ("a", {"covariates": "c"}, "'c' is the same in every cell"),
        (0, {"batch_key": "age"}, "'age' has 150 different values"),
        (CODES, {"batch_key": "batch", "covariates": "c"}, "'c' is collinear with 'batch'"),
        (CODES, {"covariates": ["c", "batch"]}, "'batch' is collinear with 'c'"),
        (0, {"covariates": ["age", "age"]}, "'age' is named twice"),
    ],
)
def test_errors_name_the_column(adata, values, options, message):
    adata.obs["c"] = values
    with pytest.raises(og.InputError, match=message):
        og.tl.overgfm(adata, **options)


def test_a_repeated_column_name(adata):
    adata.obs.columns = ["batch", "batch", "age"]
    with pytest.raises(og.InputError, match="2 columns named 'batch'"):
        og.tl.overgfm(adata, batch_key="batch")
