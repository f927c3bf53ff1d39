"""Ensembl ids, symbols and row numbers."""

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from numpy.testing import assert_array_equal

import overgfm_sc as og
from overgfm_sc._adapter.names import are_row_numbers, positions_of
from tests.conftest import N_GENES

IDS = [f"ENSG{j:011}" for j in range(N_GENES)]
SYMBOL = {"gene_symbols": "feature_name"}


@pytest.fixture
def by_ids(adjusted):
    """`adjusted`, as CELLxGENE would name its genes."""
    data = adjusted.copy()
    data.var["feature_name"], data.var_names = pd.Categorical(data.var_names), [f"{own}.7" for own in IDS]
    return data


def test_symbols_are_shown_and_matched(adjusted, by_ids):
    for get in (og.get.top_features, og.get.coefficients, og.get.denoised):
        assert get(by_ids, **SYMBOL).equals(get(adjusted))
    assert og.get.model(by_ids, **SYMBOL).features.equals(og.get.model(adjusted).features)
    sets = og.get.gene_sets(by_ids, 5, **SYMBOL)
    assert sets == og.get.gene_sets(adjusted, 5)
    for name in ("gene3", IDS[3]):
        assert og.get.denoised(by_ids, [name], **SYMBOL).equals(og.get.denoised(adjusted, ["gene3"]))
    labels = og.pl.loadings(by_ids, 1, n_features=5, show=False, **SYMBOL).get_yticklabels()
    assert [label.get_text() for label in labels] == sets["factor 1"]
    expected = og.tl.enrich(sets, sets, background=adjusted)
    assert og.tl.enrich(sets, sets, background=by_ids, **SYMBOL).equals(expected)
    with pytest.raises(og.InputError, match=r"'symbol'.*'feature_name'"):
        og.get.top_features(by_ids, gene_symbols="symbol")


def test_clusters_are_named_by_symbols(adjusted, by_ids):
    for data in (adjusted, by_ids):
        data.X = data.X.log1p()
        sc.tl.rank_genes_groups(data, "kind")
    markers = {kind.upper(): adjusted.uns["rank_genes_groups"]["names"][kind][:8] for kind in "xyz"}
    og.tl.annotate(by_ids, markers, groupby="kind", n_genes=10, **SYMBOL)
    assert list(by_ids.obs["cell_type"]) == list(by_ids.obs["kind"].str.upper())


def test_projection_matches_symbols_on_either_side_and_ids_of_any_version(adata, adjusted, by_ids):
    expected = og.tl.project(adata, adjusted, copy=True).obsm["X_overgfm"]
    with pytest.raises(og.InputError, match="gene_symbols='feature_name'"):
        og.tl.project(adata, by_ids)
    bare = adata.copy()
    bare.var["feature_name"], bare.var_names = adata.var_names, IDS
    for query, reference, options in ((adata, by_ids, SYMBOL), (bare, adjusted, SYMBOL), (bare, by_ids, {})):
        placed = og.tl.project(query[:, ::-1].copy(), reference, copy=True, **options)
        assert_array_equal(placed.obsm["X_overgfm"], expected)
    table = og.tl.enrich({"top": IDS[:3]}, {"set": [f"{own}.2" for own in IDS[:5]]}, background=by_ids)
    assert table["overlap"].item() == 3


def test_only_ensembl_ids_lose_their_ending():
    wanted, among = (
        pd.Index(["AC000061.1", "ENSMUSG00000000001.4"]),
        pd.Index(["ENSMUSG00000000001", "AC000061.2"]),
    )
    assert list(positions_of(wanted, among)) == [-1, 0]


def test_row_numbers_match_only_the_same_list(adata, fitted, assert_same):
    expected = og.tl.project(adata, fitted, copy=True)
    adata.var_names = fitted.var_names = [str(j) for j in range(N_GENES)]
    assert_same(og.tl.project(adata, fitted, copy=True), expected)
    with pytest.raises(og.InputError, match="row numbers"):
        og.tl.project(adata[:, :-5].copy(), fitted)
    with pytest.raises(og.InputError, match="row numbers"):
        og.tl.enrich({"top": ["1", "2"]}, {"by Entrez id": ["1", "2", "9"]}, background=fitted)


@pytest.mark.parametrize(
    "genes",
    [np.s_[::-1], np.s_[5:], np.random.default_rng(0).permutation(N_GENES)[: N_GENES * 3 // 4]],
    ids=range(3),
)
@pytest.mark.filterwarnings("ignore:The query lacks")
def test_numbered_genes_that_were_rearranged_are_matched(adata, genes, assert_same):
    numbered = adata.copy()
    numbered.var_names = [str(k) for k in range(N_GENES)]
    placed = [
        og.tl.project(own[:, genes].copy(), og.tl.overgfm(own, 3, copy=True), copy=True)
        for own in (adata, numbered)
    ]
    assert_same(*placed)


def test_entrez_ids_are_no_row_numbers():
    assert are_row_numbers(pd.Index(["3", "17", "2051"]))
    assert not are_row_numbers(pd.Index(["915", "973", "100287102"]))
    assert not are_row_numbers(pd.Index(["973", "915", "4818"]))
