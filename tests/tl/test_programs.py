from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse

import overgfm_sc as og

SLOT, SIZE = "overgfm_programs", 25


def planted(n_cells=900, seed=0, strength=1.0):
    """Four types, one of them common, and two activities in all of them. Each raises 25 genes of its own."""
    genes, rng = np.random.default_rng(1000), np.random.default_rng(seed)
    kind = rng.choice(4, n_cells, p=[0.5, 0.2, 0.2, 0.1])
    truth = np.column_stack([np.eye(4)[kind], rng.random(n_cells) < 0.5, rng.normal(0, 0.5, n_cells)])
    loadings = np.eye(6, 20).repeat(SIZE, axis=1) * genes.uniform(0.8, 2, 20 * SIZE)
    rates = np.exp(strength * truth @ loadings + genes.normal(-0.3, 0.7, 20 * SIZE))
    return AnnData(
        sparse.csr_matrix(rng.poisson(rates * rng.lognormal(0, 0.3, (n_cells, 1))).astype(np.float32)),
        pd.DataFrame(index=[f"cell{i}" for i in range(n_cells)]),
        pd.DataFrame(index=[f"set{j // SIZE}.{j % SIZE}" for j in range(20 * SIZE)]),
        obsm={"truth": truth},
    )


def assert_recovered(data, slot=SLOT, least=0.85):
    """One program for each truth, the right way up, and no other."""
    found, truth = data.obsm[slot], data.obsm["truth"]
    assert found.shape == truth.shape
    correlations = np.corrcoef(truth.T, found.to_numpy().T)[:6, 6:]
    assert correlations.max(axis=1).min() > least
    assert len(set(correlations.argmax(axis=1))) == 6
    return list(found.columns[correlations.argmax(axis=1)])


@pytest.fixture(scope="module")
def _fit():
    return og.tl.overgfm(planted(), 12, copy=True)


@pytest.fixture
def fit(_fit):
    return _fit.copy()


@pytest.fixture
def found(_fit):
    return og.tl.programs(_fit, copy=True)


def test_planted_programs_come_back_with_their_genes_and_names(found):
    sets = og.get.gene_sets(found, 15, programs=True)
    known = {f"set{k}": list(found.var_names[SIZE * k : SIZE * (k + 1)]) for k in range(8)}
    best = og.tl.enrich(sets, known, background=found).groupby("group")["term"].first()
    for k, name in enumerate(assert_recovered(found)):
        assert set(sets[name]) <= set(known[f"set{k}"])
        assert name == ", ".join(sets[name][:3])
        assert best[name] == f"set{k}"


@pytest.mark.parametrize(
    "options",
    [{"whiten": True}, {"method": "paper"}, {"views": ["counts"]}, {"views": ["binary"]}, {"key_added": "k"}],
    ids=str,
)
def test_any_kind_of_fit_gives_them(options):
    adata = og.tl.overgfm(planted(), 8, copy=True, **options)
    og.tl.programs(adata, key=options.get("key_added"))
    assert_recovered(adata, f"{options.get('key_added', 'overgfm')}_programs", 0.75)


def test_they_add_up_to_the_factors_signal_and_change_nothing_else(fit, found, fingerprint):
    activities = found.obsm.pop(SLOT).to_numpy()
    np.testing.assert_allclose(activities.mean(axis=0), 0, atol=1e-4)
    np.testing.assert_allclose(activities.std(axis=0), 1, atol=1e-4)
    signal = fit.obsm["X_overgfm"][:, :5] @ fit.varm["overgfm_lognorm"][:, :5].T
    np.testing.assert_allclose(activities @ found.varm.pop(SLOT).T, signal, atol=1e-3)
    del found.uns["overgfm"]["programs"]
    contents = found.uns["overgfm"]["contents"]
    found.uns["overgfm"]["contents"] = contents[[not path.startswith("programs") for path in contents]]
    assert fingerprint(found) == fingerprint(fit)


def test_a_sample_of_the_rows_gives_the_same(fit, found, monkeypatch):
    monkeypatch.setattr("overgfm_sc.core.downstream.programs.PROGRAM_ROWS", 300)
    og.tl.programs(fit)
    assert_recovered(fit)
    assert not np.array_equal(fit.obsm[SLOT], found.obsm[SLOT])


def test_noise_has_none(tmp_path):
    adata = og.tl.overgfm(planted(strength=0), 10, copy=True)
    with pytest.warns(og.OverGFMWarning, match="No program rises"):
        og.tl.programs(adata)
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad")
    assert adata.obsm[SLOT].shape == (900, 0)
    with pytest.raises(og.InputError, match="no program that rises"):
        og.get.gene_sets(adata, programs=True)


def test_a_subset_keeps_those_that_vary_in_it(fit):
    common = fit[fit.obsm["truth"][:, 0] == 1]
    og.tl.programs(common)
    assert sorted(name[:4] for name in common.obsm[SLOT]) == ["set4", "set5"]
    assert SLOT not in fit.obsm


def test_a_query_gets_the_references(found, fit):
    query = planted(300, seed=1)
    og.tl.project(query, found[:1].copy())
    assert assert_recovered(query) == assert_recovered(found)
    itself = og.tl.project(planted(), found, copy=True)
    np.testing.assert_allclose(itself.obsm[SLOT], found.obsm[SLOT], atol=0.1)
    og.tl.project(query, fit)
    assert SLOT not in query.obsm


def test_a_projection_is_not_mixed_with_the_querys_own_fit(found):
    query = og.tl.overgfm(planted(300, seed=1), 12, copy=True)
    with pytest.warns(og.OverGFMWarning, match="no longer match"):
        og.tl.project(query, found)
    assert_recovered(query)
    with pytest.raises(og.InputError, match="has replaced the factors"):
        og.tl.programs(query)
    og.tl.overgfm(query, 12)
    og.tl.programs(query)
    with pytest.raises(og.InputError, match="pass the object that was fitted"):
        og.get.gene_sets(og.tl.project(planted(50), found, copy=True), programs=True)


@pytest.mark.parametrize("programs", [False, True])
def test_enrich_reads_the_table_of_top_features_as_its_sets(found, programs):
    known = {f"set{k}": list(found.var_names[SIZE * k : SIZE * (k + 1)]) for k in range(8)}
    tables = (get(found, 15, programs=programs) for get in (og.get.top_features, og.get.gene_sets))
    pd.testing.assert_frame_equal(*(og.tl.enrich(table, known, background=found) for table in tables))


def test_a_new_fit_removes_them(found):
    og.tl.overgfm(found, 3)
    assert SLOT not in {*found.obsm, *found.varm}
    with pytest.raises(og.InputError, match=r"Run og\.tl\.programs"):
        og.get.top_features(found, programs=True)


def test_another_fit_under_their_name_is_left_alone(fit):
    og.tl.overgfm(fit, 2, key_added=SLOT)
    with pytest.raises(og.InputError, match="key of another fit"):
        og.tl.programs(fit)
    og.tl.overgfm(fit, 3)
    assert fit.obsm[SLOT].shape == (900, 2)


def test_renamed_or_chosen_columns_are_followed(found):
    table, sets = found.obsm[SLOT], og.get.gene_sets(found, 5, programs=True)
    first, second, third = table.columns[:3]
    found.obsm[SLOT] = table.rename(columns={second: "mine"})
    assert og.get.gene_sets(found, 5, programs=True)["mine"] == sets[second]
    assert og.tl.project(planted(50), found, copy=True).obsm[SLOT].columns[1] == "mine"
    found.obsm[SLOT] = table[[third, first]]
    assert list(og.get.gene_sets(found, 5, programs=True).items()) == [(n, sets[n]) for n in (third, first)]
    found.obsm[SLOT] = table[[third, first]].set_axis(["a", "b"], axis=1)
    assert og.get.gene_sets(found, 5, programs=True) == {"a": sets[third], "b": sets[first]}
    found.obsm[SLOT] = table.clip(lower=0)
    assert og.get.gene_sets(found, 5, programs=True) == sets
    found.obsm[SLOT]["mine"] = 1.0
    with pytest.raises(og.InputError, match="none of the fit's programs"):
        og.get.gene_sets(found, programs=True)


@pytest.mark.parametrize("suffix", ["h5ad", "zarr", "lazy"])
def test_they_survive_files_whatever_the_genes_are_called(fit, tmp_path, suffix):
    fit.var["symbol"] = "HLA-A/B"
    og.tl.programs(fit, gene_symbols="symbol")
    assert fit.obsm[SLOT].columns.is_unique
    assert all(name.startswith("HLA-A") for name in fit.obsm[SLOT])
    if suffix == "lazy":
        pytest.importorskip("xarray")
    (fit.write_h5ad if suffix == "h5ad" else fit.write_zarr)(tmp_path / "a")
    readers = {"h5ad": anndata.read_h5ad, "zarr": anndata.read_zarr, "lazy": anndata.experimental.read_lazy}
    back = readers[suffix](tmp_path / "a")
    assert og.get.gene_sets(back, programs=True) == og.get.gene_sets(fit, programs=True)
    if suffix == "lazy":
        og.tl.programs(back, gene_symbols="symbol")
    np.testing.assert_allclose(back.obsm[SLOT], fit.obsm[SLOT], atol=1e-5)
    assert list(back.obsm[SLOT].columns) == list(fit.obsm[SLOT].columns)


def test_a_program_that_only_antibodies_know_is_named_after_them(mudata, tmp_path):
    rna, rng = planted(), np.random.default_rng(5)
    marked = rng.random(900) < 0.2
    adt = AnnData(rng.poisson(60 * np.exp(2 * np.outer(marked, np.arange(12) < 2))).astype(np.float32))
    adt.obs_names, adt.var_names = rna.obs_names, [f"CD{j}" for j in range(12)]
    mdata = mudata.MuData({"adt": adt[:800].copy(), "rna": rna})
    og.tl.overgfm(mdata, 10)
    og.tl.programs(mdata)
    mdata.write_h5mu(tmp_path / "m.h5mu")
    back = mudata.read_h5mu(tmp_path / "m.h5mu")
    assert back.obsm[SLOT].equals(mdata.obsm[SLOT])
    (name,) = (name for name in back.obsm[SLOT] if not name.startswith("set"))
    assert set(name.split(", ")) == set(og.get.gene_sets(back, 2, programs=True, modality="adt")[name])
    assert np.corrcoef(back.obsm[SLOT].loc[adt.obs_names[:800], name], marked[:800])[0, 1] > 0.9
    assert back["adt"].varm[SLOT].shape == (12, 7)
    assert list(back[:10].copy().obsm[SLOT]) == list(mdata.obsm[SLOT])


def test_a_fit_of_the_first_format_gives_them():
    adata = anndata.read_h5ad(Path(__file__).parents[1] / "data" / "format_v1.h5ad")
    og.tl.programs(adata)
    assert adata.obsm[SLOT].shape[1] in (2, 3)


def test_refusals_leave_the_object_alone(fit, fingerprint):
    few = fit[:5].copy()
    for data, options, message in (
        (planted(50), {}, r"Run og\.tl\.overgfm"),
        (few, {}, "too few"),
        (fit, {"gene_symbols": "none"}, "not a column"),
    ):
        before = fingerprint(data)
        with pytest.raises(og.InputError, match=message):
            og.tl.programs(data, **options)
        assert fingerprint(data) == before
