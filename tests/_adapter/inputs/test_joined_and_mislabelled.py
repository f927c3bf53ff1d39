"""Rows that are not genes, tables the wrong way round, and objects joined from unlike samples."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import overgfm_sc as og
from overgfm_sc._adapter.names import storable
from overgfm_sc._adapter.technical import technical_features

NOT_GENES = [
    *(
        "ERCC-00002",
        "ERCC.00130",
        "gSpikein_phiX174",
        "SIRV101",
        "__no_feature",
        "__ambiguous",
        "X__not_aligned",
    ),
    *(
        "--alignment-not-unique",
        "N_unmapped",
        "N_noFeature",
        "Unassigned_NoFeatures",
        "sgRNA-TP53",
        "TP53_gRNA_1",
    ),
]
GENES = [
    "ERCC1",
    "Ercc6l2",
    "grna",
    "GRNA",
    "grnas",
    "grna.1",
    "CMO1",
    "blanks",
    "HLA-A",
    "snoRNA:U3",
    "Spike",
]


def test_what_is_a_gene():
    var = pd.DataFrame(index=NOT_GENES + GENES + [f"g{k}" for k in range(500)])
    assert list(var.index[technical_features(var)]) == NOT_GENES


def test_spike_ins_and_summary_rows_set_neither_depth_nor_factors(adata, fitted, assert_same):
    extra = np.random.default_rng(0).integers(1000, size=(adata.n_obs, 2))
    var = pd.DataFrame(index=[*adata.var_names, "ERCC-00002", "__no_feature"])
    with pytest.warns(og.OverGFMWarning, match="1 features .'__no_feature"):
        found = og.tl.overgfm(ad.AnnData(sparse.hstack([adata.X, extra], "csr"), var=var), 3, copy=True)
    assert_same(found, fitted)


@pytest.mark.parametrize("rows", [np.s_[:60], np.s_[200:260], np.s_[1140:], np.s_[7::20]], ids=range(4))
@pytest.mark.parametrize("step", ["logged", "normalised", "scaled"])
def test_one_transformed_sample_is_named(simulate, rows, step):
    adata = simulate(1200, n_genes=60)
    adata.X, adata.obs["sample"] = adata.X.toarray(), "plain"
    part = adata[rows].copy()
    sc.pp.normalize_total(part, target_sum=1e4)
    for function in {"logged": [sc.pp.log1p], "normalised": [], "scaled": [sc.pp.log1p, sc.pp.scale]}[step]:
        function(part)
    adata.X[rows], adata.obs.loc[part.obs_names, "sample"] = part.X, "odd"
    with pytest.raises(og.InputError, match="cells whose 'sample' is 'odd'"):
        og.tl.overgfm(adata, 3)


@pytest.mark.parametrize("fill", [0, np.nan])
def test_a_layer_that_one_sample_lacks_is_blamed(adata, fill):
    adata.layers["counts"] = np.where((adata.obs[["batch"]] == "b").to_numpy(), fill, adata.X.toarray())
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    with pytest.raises(
        og.InputError, match=r"layers\['counts'\] is empty for the 75 cells whose 'batch' is 'b'"
    ):
        og.tl.overgfm(adata, 3)


def test_flags_with_missing_values(adata, fitted, assert_same):
    adata.var["highly_variable"] = [True] * 20 + [False] * (adata.n_vars - 40) + [np.nan] * 20
    with pytest.warns(og.OverGFMWarning, match="missing for 20 features"):
        assert_same(og.tl.overgfm(adata, 3, copy=True), fitted)
    with pytest.raises(og.InputError, match="missing for 20 features"):
        og.tl.overgfm(adata, 3, mask_var="highly_variable")


@pytest.mark.parametrize("sign", ["barcodes", "ids", "symbols"])
def test_a_transposed_table(adata, sign):
    if sign == "barcodes":
        adata.obs_names = [
            "".join(row) + "-1" for row in np.random.default_rng(0).choice(list("ACGT"), (adata.n_obs, 16))
        ]
    else:
        adata.var_names = [f"ENSG{k:011}" if sign == "ids" else f"Rpl{k}" for k in range(adata.n_vars)]
    og.tl.overgfm(adata, 3, copy=True)
    with pytest.warns(og.OverGFMWarning, match="transposed"):
        og.tl.overgfm(adata.copy().T, 3)


def test_a_gene_is_not_fitted_thrice(adata, fitted, assert_same):
    var = pd.DataFrame(index=[name + end for end in ("", "-U", "-A") for name in adata.var_names])
    with pytest.warns(og.OverGFMWarning, match="spliced"):
        assert_same(
            og.tl.overgfm(ad.AnnData(sparse.hstack([adata.X] * 3, "csr"), var=var), 3, copy=True), fitted
        )


def test_a_layer_of_one_splicing_state_is_not_recommended(adata):
    adata.layers["ambiguous"], adata.X = adata.X, adata.X.log1p()
    with pytest.raises(og.InputError, match="only a part") as error:
        og.tl.overgfm(adata)
    assert "layer='ambiguous'" not in str(error.value)


def test_no_stored_key_is_invalid_on_windows(adata, tmp_path):
    adata.var_names = [f"chr1:{k}00-{k}99|{'x' * 90}" for k in range(adata.n_vars)]
    adata.var["feature_types"] = ["Peaks"] * (adata.n_vars - 10) + ["Antibody Capture"] * 10
    og.tl.overgfm(adata, 3)
    og.tl.programs(adata)
    adata.write_zarr(tmp_path / "a.zarr")
    assert not [
        own.name for own in tmp_path.rglob("*") if set(own.name) & set('<>:"|?*') or len(own.name) > 110
    ]
    assert [storable(name) for name in ("aux", "a. ", "auxin")] == ["aux_", "a", "auxin"]


def test_too_many_factors_are_refused_at_once(adata, monkeypatch):
    monkeypatch.setattr("overgfm_sc.core.solvers.rank.available_bytes", lambda: 10**6)
    with pytest.raises(og.InputError, match=r"50 factors need about .* Lower `n_comps`"):
        og.tl.overgfm(adata, 50)
