"""Several assays in one AnnData, and features that are not biology."""

import anndata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import overgfm_sc as og
from overgfm_sc._adapter.feature_types import kinds_of
from overgfm_sc._adapter.technical import technical_features
from tests.conftest import N_CELLS, N_GENES

pytestmark = pytest.mark.filterwarnings("ignore:(Variable names|var_names) are not unique")


def features(adata, counts, names, kind):
    var = pd.DataFrame({"feature_types": kind}, list(names))
    return AnnData(sparse.csr_matrix(counts, dtype=np.float32), adata.obs, var)


def joined(*parts):
    return anndata.concat(parts, axis=1, merge="first", join="outer")


@pytest.fixture
def rna(adata):
    adata.var["feature_types"] = "Gene Expression"
    return adata


@pytest.fixture
def prot(adata):
    rng = np.random.default_rng(1)
    rates = rng.lognormal(4, 1, (3, 8))[adata.obs["kind"].cat.codes] * rng.lognormal(0, 1, (N_CELLS, 1))
    return features(adata, rng.poisson(rates), ["gene0", *(f"CD{j}" for j in range(7))], "Antibody Capture")


@pytest.fixture
def tags(adata):
    counts = np.random.default_rng(2).poisson(np.where(np.eye(4)[np.arange(N_CELLS) % 4], 400, 10))
    return features(adata, counts, [f"HTO_{j}" for j in range(4)], "Antibody Capture")


def fit(data, **options):
    return og.tl.overgfm(data, 3, copy=True, **options)


@pytest.mark.parametrize("kind", ["Antibody Capture", "Protein Expression", "ADT"])
def test_types_are_fitted_as_a_mudatas_modalities_are(rna, prot, mudata, kind, assert_same):
    prot.var["feature_types"] = kind
    genes_amid_antibodies = np.r_[N_GENES : N_GENES + 4, :N_GENES, N_GENES + 4 : N_GENES + 8]
    mixed = fit(joined(rna, prot)[:, genes_amid_antibodies].copy())
    prot.var_names = "adt_" + prot.var_names
    apart = fit(mudata.MuData({"rna": rna, "prot": prot}))
    assert_same(mixed, apart, 1e-3)
    is_protein = mixed.var["feature_types"] == kind
    assert_allclose(mixed.varm["overgfm_clr"][is_protein], apart["prot"].varm["overgfm_clr"], atol=2e-3)
    assert not mixed.varm["overgfm_clr"][~is_protein].any()
    assert mixed.uns["overgfm"]["params"]["assay"] == "RNA"
    assert set(og.get.top_features(mixed, modality=kind)["feature"]) == set(mixed.var_names[is_protein])


def test_a_mixed_fit_is_stored_read_and_projected_onto(rna, prot, tmp_path, assert_same):
    fit(joined(rna, prot)).write_h5ad(tmp_path / "x.h5ad")
    reference = anndata.read_h5ad(tmp_path / "x.h5ad")
    assert og.get.denoised(reference).shape == (N_CELLS, N_GENES + 8)
    assert og.get.denoised(reference, ["gene0"], modality="prot").mean().item() > 20
    assert og.get.denoised(reference, ["gene0"], modality="rna").mean().item() < 20
    assert len(og.pl.variance_explained(reference, show=False).lines) == 9
    assert_same(og.tl.project(joined(prot, rna), reference, copy=True), reference, 0.02)
    alone = og.tl.project(rna, reference, copy=True).obsm["X_overgfm"]
    assert np.corrcoef(alone[:, 0], reference.obsm["X_overgfm"][:, 0])[0, 1] > 0.7


def test_another_type_never_enters_the_genes_depth(rna, prot, assert_same):
    alone, mixed = fit(rna, mask_var=None), joined(rna, prot)
    assert_same(fit(mixed, mask_var=np.arange(mixed.n_vars) < N_GENES), alone)
    assert_same(fit(mixed, mask_var=None, views={"prot": ()}), alone)
    assert_same(og.tl.project(mixed, alone, copy=True), og.tl.project(rna, alone, copy=True))


def test_flags_that_only_the_genes_have_leave_the_antibodies_in(rna, prot):
    rna.var["highly_variable"] = np.arange(N_GENES) < N_GENES // 2
    mixed = joined(rna, prot)
    mixed.var["highly_variable"] = [*rna.var["highly_variable"], *[np.nan] * 8]
    assert_array_equal(fit(mixed).var["overgfm_selected"], [*rna.var["highly_variable"], *[True] * 8])


def test_names_tell_types_apart_but_biotypes_do_not():
    genes = ["adt-1", "adt-2", *(f"g{j}" for j in range(200))]
    var = pd.DataFrame(index=[*genes, "CD3_TotalSeqB", "chr1:100-600"])
    assert list(kinds_of(var)) == ["rna"] * 202 + ["prot", "atac"]
    assert set(kinds_of(pd.DataFrame({"feature_type": ["protein_coding", "lncRNA"] * 101}, genes))) == {""}
    contigs = ["chr1:100-600", *(f"GL000194.1:{j}00-{j}90" for j in range(1, 200))]
    assert set(kinds_of(pd.DataFrame(index=contigs))) == {""}


TECHNICAL = {
    "Antibody Capture": (
        "Hashtag1|HTO3|hto-A|Hash_2|TotalSeq-C0251|anti-human Hashtag 2|CMO301|IgG1_control_TotalSeqB"
        "|Mouse-IgG2a|Rat_IgG2b|IgG1-K-Isotype-Control|ArmenianHamsterIgG|SampleTag03_hs"
        "|MOPC-21|ArmHamIgG|Rb IgG|MULTI_1|LMO1|Ctrl"
    ),
    "Gene Expression": (
        "Blank-12|BLANK_0006|NegControlProbe_00042|NegControlCodeword_0500|NegPrb3|FalseCode7"
        "|UnassignedCodeword_0001|Negative10|SystemControl4|sgRNA_TP53_1"
    ),
}
BIOLOGY = {
    "Antibody Capture": "IgG-Fc|IgD|HLA-DR|CD45RO_TotalSeqB|TotalSeq-C0034|anti-mouse IgG|anti-human_IgG1",
    "Gene Expression": "NEGR1|CHTOP|PIGG|IGHG1|ERCC1|blanks|GRN|Cmo|SGRN|HASH1|ISO1|TAGLN",
}


@pytest.mark.parametrize("kind", TECHNICAL)
def test_what_is_not_biology_is_told_by_its_name(kind):
    names = np.array(f"{TECHNICAL[kind]}|{BIOLOGY[kind]}".split("|"))
    found = technical_features(pd.DataFrame({"feature_types": kind}, names))
    assert list(names[found]) == TECHNICAL[kind].split("|")


def test_genes_of_an_untyped_panel_are_not_taken_for_antibodies_controls():
    names = ["CTRL", "Lmo1", "B0252.1", "IgG1_ctrl", "HTO2"]
    assert list(technical_features(pd.DataFrame(index=names))) == [False] * 3 + [True] * 2


@pytest.mark.parametrize("how", ["name", "flag", "type", "untyped", "flagged as variable"])
def test_hashtags_change_nothing(rna, tags, how, assert_same):
    if how in ("flag", "type"):
        tags.var_names = list("wxyz")
        tags.var = tags.var.assign(**({"hashtag": "True"} if how == "flag" else {"feature_types": "Custom"}))
    both = joined(rna, tags)
    if how == "flag":
        both.var["hashtag"] = [""] * N_GENES + ["True"] * 4
    if how == "untyped":
        del both.var["feature_types"]
    if how == "flagged as variable":
        both.var["highly_variable"] = rna.var["highly_variable"] = True
    with pytest.warns(og.OverGFMWarning, match="4 features .* are left out"):
        fitted = fit(both)
    assert_same(fitted, alone := fit(rna))
    assert_same(og.tl.project(both, fitted, copy=True), og.tl.project(rna, alone, copy=True))


def test_controls_stay_out_of_the_antibodies_depth_and_a_modality_of_tags_out_of_the_fit(
    rna, prot, tags, mudata, assert_same
):
    prot.var_names = "adt_" + prot.var_names
    samples = AnnData(tags.X, tags.obs[[]], pd.DataFrame(index=list("wxyz")))
    mdata = mudata.MuData({"rna": rna, "prot": joined(prot, tags), "hto": samples})
    with pytest.warns(og.OverGFMWarning, match="8 features"):
        og.tl.overgfm(mdata, 3)
    assert_same(mdata, fit(mudata.MuData({"rna": rna, "prot": prot})))


def test_they_are_fitted_when_asked_for_or_alone(rna, tags):
    assert fit(joined(rna, tags), mask_var=None).var["overgfm_selected"].all()
    assert fit(tags).var["overgfm_selected"].all()
