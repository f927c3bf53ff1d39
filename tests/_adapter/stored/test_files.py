"""Results survive files, and files serve as input."""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import overgfm_sc as og
from overgfm_sc._adapter.stored.codec.record import FORMAT_VERSION

DATA = Path(__file__).parents[2] / "data"


def project(query, reference):
    return og.tl.project(query, reference, copy=True).obsm["X_overgfm"]


def write(adata, folder, suffix):
    path = folder / f"data.{suffix}"
    if suffix == "zarr":
        pytest.importorskip("zarr")
    (adata.write_zarr if suffix == "zarr" else adata.write)(path)
    return path


def read_lazy(path):
    pytest.importorskip("xarray")
    return anndata.experimental.read_lazy(path)


def on_disk(path):
    stored = pytest.importorskip("zarr").open(path, mode="r")
    x = stored["X"] if hasattr(stored["X"], "shape") else anndata.io.sparse_dataset(stored["X"])
    return anndata.AnnData(x, anndata.io.read_elem(stored["obs"]), anndata.io.read_elem(stored["var"]))


READERS = {
    "h5ad": ("h5ad", anndata.read_h5ad),
    "zarr": ("zarr", anndata.read_zarr),
    "backed": ("h5ad", lambda path: anndata.read_h5ad(path, backed="r")),
    "lazy h5ad": ("h5ad", read_lazy),
    "lazy zarr": ("zarr", read_lazy),
    "on-disk zarr": ("zarr", on_disk),
}


@pytest.mark.parametrize("how", ["h5ad", "zarr", "backed", "lazy h5ad"])
def test_a_fit_survives_a_round_trip(panel, tmp_path, how, assert_same):
    panel.obs["lab"] = np.array(["é/1", "2"])[np.arange(panel.n_obs) % 2]
    mask = np.arange(panel.n_vars) > 5
    og.tl.overgfm(panel, "svr", q_max=3, batch_key="lab", covariates=["age", "kind"], mask_var=mask)
    suffix, read = READERS[how]
    back = read(write(panel, tmp_path, suffix))
    assert_same(project(panel, back), project(panel, panel), 0)
    for table in (og.get.coefficients, og.get.denoised, og.get.top_features):
        assert table(back).to_dict() == table(panel).to_dict()
    assert_same(og.get.model(back).loadings, og.get.model(panel).loadings, 0)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "paper", "whiten": True, "key_added": "é k"},
        {"random_state": 2**100, "max_iter": np.int8(99), "tol": np.float32(0.5)},
        {
            "method": np.str_("paper"),
            "views": np.array(["counts"]),
            "size_factors": np.str_("age"),
            "covariates": [],
        },
        {"batch_key": np.array(["batch"]), "layer": np.str_("umi"), "mask_var": np.str_("all")},
    ],
    ids=["default", "paper", "numbers", "numpy strings", "more numpy strings"],
)
def test_any_options_can_be_stored(panel, tmp_path, options, assert_same):
    panel.layers["umi"], panel.var["all"], key = panel.X, True, options.get("key_added")
    og.tl.overgfm(panel, 1, **options)
    back = anndata.read_h5ad(write(panel, tmp_path, "h5ad"))
    assert_same(og.get.denoised(back, key=key), og.get.denoised(panel, key=key), 0)


def test_a_fit_survives_subsetting(adjusted, tmp_path, assert_same):
    cells, genes = adjusted.obs_names[::-3], adjusted.var_names[:9:-1]
    back = anndata.read_h5ad(write(adjusted[cells, genes].copy(), tmp_path, "h5ad"))
    assert_same(og.get.denoised(back), og.get.denoised(adjusted, genes, cells))
    assert_same(
        og.get.coefficients(back, shrink=False), og.get.coefficients(adjusted, shrink=False).loc[genes]
    )
    with pytest.warns(og.OverGFMWarning, match="lacks 10"):
        assert_same(project(adjusted[:, genes], back), project(adjusted[:, genes], adjusted), 1e-2)


@pytest.mark.parametrize("suffix", ["h5mu", "zarr"])
def test_a_mudata_fit_survives_a_round_trip_and_subsetting(mudata, mdata, tmp_path, suffix, assert_same):
    og.tl.overgfm(mdata, 2, batch_key="batch")
    back = (mudata.read_h5mu if suffix == "h5mu" else mudata.read_zarr)(write(mdata, tmp_path, suffix))
    assert_same(project(mdata, back), project(mdata, mdata), 0)
    expected = og.get.denoised(mdata, modality="atac").iloc[10:40, :30]
    n_kept = mdata["rna"].n_vars + 30
    for part in (back[10:40, :n_kept], back[10:40, :n_kept].copy()):
        assert_same(og.get.denoised(part, modality="atac"), expected)


@pytest.mark.parametrize("container", [np.array, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("how", list(READERS)[2:])
def test_files_as_input(panel, tmp_path, how, container, assert_same):
    panel.X = container(panel.X.toarray())
    panel.var["highly_variable"] = np.arange(panel.n_vars) > 5
    suffix, read = READERS[how]
    stored = read(write(panel, tmp_path, suffix))
    for data in (panel, stored):
        og.tl.overgfm(data, 2, batch_key="batch", covariates="age")
    assert_same(stored, panel, 1e-2)
    assert_same(og.get.denoised(stored), og.get.denoised(panel), 1e-2)
    og.tl.project(stored, panel, key_added="k")
    assert_same(stored.obsm["k"], project(panel, panel), 1e-2)
    og.tl.overgfm(stored, 2, views="counts")
    assert list(stored.varm) == ["overgfm_counts"]
    assert "overgfm_binary_dispersion" not in stored.var.columns


def test_views_copies_and_layers_of_a_lazy_object(adata, tmp_path, assert_same):
    adata.raw, adata.layers["umi"], adata.X = adata.copy(), adata.X, adata.X.log1p()
    lazy = read_lazy(write(adata, tmp_path, "h5ad"))
    with pytest.raises(og.InputError, match=r"layers\['umi'\]"):
        og.tl.overgfm(lazy, use_raw=False)
    assert_same(og.tl.overgfm(lazy, 2, copy=True), og.tl.overgfm(adata, 2, copy=True), 1e-2)
    expected, view = og.tl.overgfm(adata[::2], 2, layer="umi", copy=True), lazy[::2]
    assert_same(og.tl.overgfm(lazy[::2], 2, layer="umi", copy=True), expected, 1e-2)
    og.tl.overgfm(view, 2, layer="umi")
    assert_same(view, expected, 1e-2)
    assert (list(lazy.obsm), list(lazy.var.columns)) == ([], [])


@pytest.mark.parametrize("dense", [False, True])
def test_a_backed_mudata_with_shuffled_and_missing_cells(mudata, modalities, tmp_path, dense, assert_same):
    atac = modalities["atac"] = modalities["atac"][np.random.default_rng(0).permutation(150)[:100]].copy()
    atac.X = atac.X.toarray() if dense else atac.X
    mdata = mudata.MuData(modalities)
    backed = mudata.read_h5mu(write(mdata, tmp_path, "h5mu"), backed="r")
    og.tl.overgfm(backed, 2)
    assert_same(backed, og.tl.overgfm(mdata, 2, copy=True))


def test_what_a_backed_object_cannot_do(adata, tmp_path, monkeypatch):
    adata.X = adata.X.tocsc()
    backed = anndata.read_h5ad(write(adata, tmp_path, "h5ad"), backed="r")
    for data, copy in ((backed, True), (backed[:50], False)):
        with pytest.raises(og.InputError, match="to_memory"):
            og.tl.overgfm(data, copy=copy)
    monkeypatch.setattr("overgfm_sc.core.data.containers.available_bytes", lambda: 1000)
    with pytest.raises(og.InputError, match="again as CSR"):
        og.tl.overgfm(backed)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("suffix", ["h5ad", "h5mu"])
def test_the_first_formats_give_what_they_stored(suffix, version, assert_same):
    read = anndata.read_h5ad if suffix == "h5ad" else pytest.importorskip("mudata").read_h5mu
    stored = read(DATA / f"format_v{version}.{suffix}")
    assert stored.uns["overgfm"]["format_version"] == version
    assert_same(project(stored, stored), stored.obsm["expected_projection"], 2e-2)
    assert_same(og.get.denoised(stored), stored.obsm["expected_denoised"], 1e-5)
    if suffix == "h5ad":
        assert_same(og.get.coefficients(stored), stored.uns["expected_coefficients"], 1e-5)


@pytest.mark.parametrize("suffix", ["h5ad", "h5mu"])
def test_every_format_version_has_a_frozen_file_with_recorded_answers(suffix):
    for version in range(1, FORMAT_VERSION + 1):
        assert list(DATA.glob(f"releases/*/format_v{version}.{suffix}.npz"))


def test_a_newer_format_gets_a_clear_message(fitted):
    fitted.uns["overgfm"] = {"format_version": 99, "elbo": [0.0]}
    for use in (og.get.model, og.get.denoised, lambda data: project(data, data)):
        with pytest.raises(og.InputError, match=r"format version 99.*Upgrade"):
            use(fitted)


@pytest.mark.parametrize(
    "damage",
    [
        lambda adata: adata.obsm.clear(),
        lambda adata: adata.obsm["X_overgfm"][-1].fill(np.nan),
        lambda adata: adata.varm.clear(),
        lambda adata: adata.uns.clear(),
        lambda adata: adata.uns["overgfm"]["model"].clear(),
        lambda adata: setattr(adata, "var", pd.DataFrame(index=adata.var_names)),
        lambda adata: adata.obsm.update(X_overgfm=adata.obsm["X_overgfm"][:, :2]),
    ],
)
def test_a_damaged_fit_gets_a_clear_message(fitted, damage):
    damage(fitted)
    with pytest.raises(og.InputError, match=r"Run og\.tl\.overgfm"):
        og.get.denoised(fitted)
