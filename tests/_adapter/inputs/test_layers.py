"""Where the counts are found."""

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from numpy.testing import assert_allclose

import overgfm_sc as og


def fit(data, **options):
    return og.tl.overgfm(data, 3, copy=True, **options)


def with_raw(adata, genes=slice(None)):
    """CELLxGENE's layout."""
    data = adata.copy()
    data.raw, data.X = adata.copy(), adata.X.log1p()
    return data[:, genes].copy()


@pytest.mark.parametrize("genes", [slice(None), np.arange(50, 5, -1)])
@pytest.mark.parametrize("options", [{}, {"use_raw": True}])
def test_counts_in_raw_give_the_fit_of_the_objects_own_genes(adata, genes, options, assert_same):
    data = with_raw(adata, genes)
    data.var["highly_variable"] = np.arange(data.n_vars) % 4 > 0
    fitted = fit(data, **options)
    expected = fit(adata, mask_var=adata.var_names.isin(data.var_names[data.var["highly_variable"]]))
    assert_same(fitted, expected, 0.02)
    assert_allclose(fitted.var["overgfm_count_share"], expected.var["overgfm_count_share"][data.var_names])
    assert_allclose(
        og.get.denoised(fitted), og.get.denoised(expected)[og.get.denoised(fitted).columns], rtol=0.05
    )
    assert fitted.uns["overgfm"]["params"]["layer"] == ".raw"
    for query in (data, adata):
        assert_same(og.tl.project(query, fitted, copy=True), fitted, 0.02)
    assert np.isfinite(og.get.uncertainty(fitted)).all()


@pytest.mark.parametrize("change", ["seurat", "symbols", "numbers"])
def test_raw_is_matched_after_either_side_was_renamed(panel, change, assert_same):
    genes = slice(None) if change == "numbers" else slice(10, None)
    data, expected = with_raw(panel, genes), fit(with_raw(panel, genes))
    if change == "symbols":
        data.var["id"], data.var_names = data.var_names, "symbol of " + data.var_names
    else:
        row_numbers = map(str, range(panel.n_vars))
        var = pd.DataFrame({"_index": panel.var_names} if change == "seurat" else {}, row_numbers)
        data.raw = AnnData(panel.X, var=var)
    assert_same(fit(data), expected)


def test_what_raw_cannot_give_is_refused(adata):
    with pytest.raises(og.InputError, match=r"has no \.raw"):
        fit(adata, use_raw=True)
    data = with_raw(adata)
    with pytest.raises(og.InputError, match="two matrices"):
        fit(data, use_raw=True, layer="counts")
    data.raw = adata[:, 5:]
    with pytest.raises(og.InputError, match=r"lacks 5 of the features.*mask_var"):
        fit(data)
    is_in_raw = np.arange(data.n_vars) >= 5
    assert fit(data, mask_var=is_in_raw).var["overgfm_selected"].sum() == data.n_vars - 5


@pytest.mark.filterwarnings("ignore:.*are fractional")
@pytest.mark.parametrize(
    ("change", "where", "used"),
    [
        (lambda x, u: x - 0.15 * u, "counts", "X"),
        (lambda x, u: x - 0.15 * u, "raw", "X"),
        (lambda x, u: x - (u < 0.1), "counts", "X"),
        (lambda x, u: x + 1 - 0.15 * u, "counts", "counts"),
    ],
)
def test_of_two_candidates_neither_is_passed_over_in_silence(panel, change, where, used, assert_same):
    if where == "raw":
        panel.raw = panel.copy()
    else:
        panel.layers["counts"] = panel.X.copy()
    panel.X.data = change(panel.X.data, np.random.default_rng(0).random(panel.X.nnz)).astype(np.float32)
    with pytest.warns(og.OverGFMWarning, match="both look like counts"):
        fitted_panel = fit(panel)
    assert fitted_panel.uns["overgfm"]["params"]["layer"] == used
    assert_same(fit(panel, layer=used), fitted_panel)
    og.get.uncertainty(fitted_panel)  # with no second warning


def test_the_same_counts_twice_are_no_choice(adata):
    adata.layers["counts"], adata.raw = adata.X.copy(), adata.copy()
    assert fit(adata).uns["overgfm"]["params"]["layer"] == "X"


def test_the_check_can_be_overruled_but_not_for_negative_values(adata, assert_same):
    adata.X = adata.X.log1p()
    with pytest.raises(og.InputError, match="check_values=False"):
        fit(adata)
    fitted = fit(adata, check_values=False)
    assert_same(og.tl.project(adata, fitted, copy=True), fitted, 0.02)
    adata.X.data[0] = -1
    with pytest.raises(og.InputError, match="negative"):
        fit(adata, check_values=False)


@pytest.mark.parametrize("views", [None, "continuous"])
def test_nan_is_refused_only_where_it_is_fitted(adata, views, assert_same):
    adata.X = adata.X.toarray()
    rest = np.arange(adata.n_vars) != 7
    adata.X[::2, 7] = np.nan
    fitted = fit(adata, views=views, mask_var=rest)
    assert_same(fitted, fit(adata[:, rest].copy(), views=views, mask_var=None))
    assert_same(og.tl.project(adata, fitted, copy=True), fitted, 0.02)
    with pytest.raises(og.InputError, match=r"NaN.*column 7"):
        fit(adata, views=views)


def test_ragged_options_and_list_valued_labels_are_refused(adata):
    ragged = [[True], [True, False]]
    with pytest.raises(og.InputError, match="`mask_var` holds lists"):
        fit(adata, mask_var=ragged)
    with pytest.raises(og.InputError, match="`size_factors`"):
        fit(adata, size_factors=ragged)
    adata.obs["lanes"] = [["a", "b"][: 1 + k % 2] for k in range(adata.n_obs)]
    for option in ("batch_key", "covariates"):
        with pytest.raises(og.InputError, match=r"'lanes' holds \['a'\].*single value"):
            fit(adata, **{option: "lanes"})


def test_corrected_counts_that_fail_the_check_are_not_passed_over_in_silence(adata):
    counts = adata.layers["counts"] = adata.X.toarray()
    adata.X = np.maximum(counts - np.linspace(0.25, 0.75, adata.n_vars), 0)
    with pytest.warns(og.OverGFMWarning, match="less ambient RNA"):
        og.tl.overgfm(adata, 2)
    assert adata.uns["overgfm"]["params"]["layer"] == "counts"
