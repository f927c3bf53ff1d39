"""Unfiltered matrices."""

import anndata
import numpy as np
import pytest
from anndata import AnnData
from scipy import sparse

import overgfm_sc as og

SAID = "1,000 of the 1,150 barcodes are near-empty"


def unfiltered(adata, mean=2):
    """The cells, and then 1,000 barcodes of soup."""
    rng, soup = np.random.default_rng(0), np.asarray(adata.X.sum(axis=0)).ravel()
    counts = rng.poisson(mean * rng.integers(2, size=(1000, 1)) * soup / soup.sum())
    obs = adata.obs.iloc[np.arange(1000) % 150].set_axis([f"drop{k}" for k in range(1000)])
    return anndata.concat([adata, AnnData(sparse.csr_matrix(counts, dtype=np.float32), obs, adata.var)])


@pytest.fixture
def cells(simulate):
    return simulate(n_genes=300)


@pytest.mark.parametrize(
    "options", [{}, {"batch_key": "batch", "size_factors": "age"}, {"method": "paper", "mask_var": None}]
)
def test_the_cells_are_fitted_as_if_filtered(cells, options, assert_same):
    with pytest.warns(og.OverGFMWarning, match=SAID):
        factors = og.tl.overgfm(unfiltered(cells), 3, copy=True, **options).obsm["X_overgfm"]
    assert_same(factors[:150], og.tl.overgfm(cells, 3, copy=True, **options))
    assert np.isfinite(factors).all()
    assert len(np.unique(factors[150:], axis=0)) > 100


def test_antibodies_in_the_soup_do_not_hide_them(cells, mudata, assert_same):
    raw, rng = unfiltered(cells), np.random.default_rng(0)
    adt = AnnData(rng.poisson(np.where(np.arange(1150) < 150, 200, 3)[:, None], (1150, 8)), raw.obs[[]])
    fitted = mudata.MuData({"rna": raw, "adt": adt})
    with pytest.warns(og.OverGFMWarning, match=SAID):
        og.tl.overgfm(fitted, 3)
    filtered = og.tl.overgfm(mudata.MuData({"rna": cells, "adt": adt[:150].copy()}), 3, copy=True)
    assert_same(fitted.obsm["X_overgfm"][:150], filtered)


def test_they_have_no_say_in_a_querys_batch(cells, assert_same):
    reference, raw = og.tl.overgfm(cells, 3, copy=True), unfiltered(cells)
    with pytest.warns(og.OverGFMWarning, match=SAID):
        og.tl.project(raw, reference, batch_key="batch", obs="kind")
    assert_same(raw[:150], og.tl.project(cells, reference, batch_key="batch", copy=True))
    assert np.isfinite(raw.obsm["X_overgfm"]).all()


def test_a_shallow_batch_is_not_soup(cells):
    deep = cells.copy()
    deep.X, deep.obs_names = deep.X * 1000, "deep " + deep.obs_names
    cells.X.data = np.random.default_rng(0).binomial(cells.X.data.astype(int), 0.1).astype(np.float32)
    both = anndata.concat([cells, deep], label="study")
    assert og.tl.overgfm(both, 3, batch_key="study", copy=True).obsm["X_overgfm"].shape == (300, 3)


@pytest.mark.filterwarnings("ignore:.*near-empty")
def test_a_failure_while_placing_them_leaves_the_object_as_it_was(cells, monkeypatch, fingerprint):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("overgfm_sc.tl._overgfm.place", interrupt)
    before = fingerprint(raw := unfiltered(cells))
    with pytest.raises(KeyboardInterrupt):
        og.tl.overgfm(raw, 3)
    assert fingerprint(raw) == before


@pytest.mark.filterwarnings("ignore:.*near-empty")
def test_they_are_marked_and_have_no_say_in_the_programs(cells):
    raw = unfiltered(cells)
    for adata in (raw, cells):
        og.tl.overgfm(adata, 3)
        og.tl.programs(adata)
    np.testing.assert_allclose(raw.obsm["overgfm_programs"][:150], cells.obsm["overgfm_programs"], atol=1e-3)
    kept = raw[~raw.obs["overgfm_near_empty"]].copy()
    assert kept.obs_names.equals(cells.obs_names)
    assert "overgfm_near_empty" not in og.tl.overgfm(kept, 3, copy=True).obs


@pytest.fixture
def lopsided(cells):
    """`cells` with barcodes of soup that all come from one batch, of an old donor."""
    raw = unfiltered(cells)
    is_soup = raw.obs_names.str.startswith("drop")
    raw.obs.loc[is_soup, "batch"] = "a"
    raw.obs.loc[is_soup, "age"] = 90.0
    return raw


@pytest.mark.filterwarnings("ignore:.*near-empty")
@pytest.mark.parametrize("options", [{}, {"shrink": False}, {"standard_errors": True}], ids=str)
def test_they_do_not_change_the_coefficients(cells, lopsided, options, assert_same):
    for adata in (lopsided, cells):
        og.tl.overgfm(adata, 3, batch_key="batch")
    assert_same(og.get.coefficients(lopsided, **options), og.get.coefficients(cells, **options), 1e-4)


@pytest.mark.filterwarnings("ignore:.*near-empty")
def test_they_do_not_move_the_centre_of_a_numeric_covariate(cells, lopsided, assert_same):
    for adata in (lopsided, cells):
        og.tl.overgfm(adata, 3, covariates="age")
    # Without its effect, each cell is given the mean age.
    at_mean_age = og.get.denoised(lopsided, cells=cells.obs_names, keep_effects=False)
    assert_same(at_mean_age, og.get.denoised(cells, keep_effects=False), 1e-4)
    assert_same(og.get.coefficients(lopsided), og.get.coefficients(cells), 1e-4)
