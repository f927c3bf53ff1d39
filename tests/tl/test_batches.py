"""Batches and covariates, on simulations with a known truth."""

import anndata as ad
import mudata
import numpy as np
import pandas as pd
import pytest

import overgfm_sc as og
from benchmarks.yardstick import hits, mixing, neighbours


def study(n_cells=1200, n_batches=2, lacking=None, seed=0):
    """Four types, whose batch effects are partly their own. `lacking` is a type that batch 0 has none of."""
    rng = np.random.default_rng(seed)
    kind, batch = rng.integers(4, size=n_cells), rng.integers(n_batches, size=n_cells)
    batch[(kind == lacking) & (batch == 0)] = 1
    types = rng.normal(-0.7, 0.6, 200) + 1.5 * (rng.random((4, 200)) < 0.12)
    shifts = rng.normal(0, 0.3, (n_batches, 1, 200)) + (rng.random((n_batches, 4, 200)) < 0.06)
    rates = np.exp(types[kind] + shifts[batch, kind] + rng.normal(0, 0.3, (n_cells, 200)))
    obs = pd.DataFrame(
        {"label": kind.astype(str), "batch": batch.astype(str)}, index=np.arange(n_cells).astype(str)
    )
    return ad.AnnData(rng.poisson(rates).astype(np.float32), obs)


def mixed(adata, column="batch"):
    return mixing(adata.obsm["X_overgfm"], adata.obs["label"], adata.obs[column])


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_batch_effects_that_differ_by_type_are_removed(seed):
    adata = study(seed=seed)
    assert mixed(og.tl.overgfm(adata, 10, copy=True)) < 0.1
    og.tl.overgfm(adata, 10, batch_key="batch")
    assert mixed(adata) > 0.8
    assert hits(adata.obsm["X_overgfm"], adata.obs["label"]).mean() > 0.99


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_type_that_one_batch_lacks_stays_apart(seed):
    adata = study(lacking=3, seed=seed)
    og.tl.overgfm(adata, 10, batch_key="batch")
    alone = (adata.obs["label"] == "3").to_numpy()
    assert alone[neighbours(adata.obsm["X_overgfm"])[alone]].mean() > 0.98
    assert mixed(adata[~alone]) > 0.7


def test_two_hundred_batches_are_ordinary():
    adata = study(4000, 200)
    og.tl.overgfm(adata, 10, batch_key="batch")
    assert adata.uns["overgfm"]["converged"]
    assert hits(adata.obsm["X_overgfm"], adata.obs["label"]).mean() > 0.99
    assert mixed(adata) > 0.95


def test_crossed_batch_columns_are_both_removed():
    adata = study(1600, 4)
    adata.obs["site"], adata.obs["day"] = np.divmod(adata.obs["batch"].astype(int), 2)
    og.tl.overgfm(adata, 6, batch_key=["site", "day"])
    assert min(mixed(adata, "site"), mixed(adata, "day")) > 0.6


@pytest.mark.parametrize("only", [None, "2"])
def test_an_unseen_batch_lands_on_its_own_types(only):
    adata = study(1800, 3)
    new = (adata.obs["batch"] == "2").to_numpy()
    reference = og.tl.overgfm(adata[~new].copy(), 10, batch_key="batch", copy=True)
    query = adata[new & ((adata.obs["label"] == only) | (only is None))].copy()
    og.tl.project(query, reference)
    distances = np.linalg.norm(query.obsm["X_overgfm"][:, None] - reference.obsm["X_overgfm"], axis=2)
    nearest = reference.obs["label"].to_numpy()[distances.argmin(axis=1)]
    assert (nearest == query.obs["label"].to_numpy()).mean() > 0.98


def test_simulated_effects_are_recovered():
    rng, n = np.random.default_rng(0), 8000  # with 2,000 cells, chance alone gives correlations of 0.05
    obs = pd.DataFrame(
        {"age": rng.normal(50, 10, n), "sex": rng.choice(["f", "m"], n), "batch": rng.choice(["a", "b"], n)},
        index=np.arange(n).astype(str),
    )
    design = np.column_stack([obs["age"] - 50, obs["sex"] == "m", obs["batch"] == "b"])
    effects = rng.normal(0, [0.02, 0.4, 0.4], (150, 3))
    factors = rng.normal(size=(n, 3))
    latent = factors @ rng.normal(0, 0.3, (3, 150)) + design @ effects.T + rng.normal(0.5, 0.4, (n, 150))
    adata = ad.AnnData(rng.poisson(np.exp(latent)).astype(np.float32), obs)
    og.tl.overgfm(adata, 3, size_factors=None, batch_key="batch", covariates=["age", "sex"])

    found = og.get.coefficients(adata)
    found = np.column_stack([found["age"], found["sex[m]"], found["batch[b]"] - found["batch[a]"]])
    assert (np.sqrt(np.mean((found - effects) ** 2, axis=0)) < 0.2 * effects.std(axis=0)).all()
    assert np.abs(np.corrcoef(design.T, adata.obsm["X_overgfm"].T)[:3, 3:]).max() < 0.05


def test_an_rna_only_query_keeps_the_batches_of_its_modality():
    rna, other = study(400), study(400, seed=1)
    other.var_names = "other" + other.var_names
    mdata = mudata.MuData({"rna": rna, "other": other})
    mdata.obs = mdata.obs[[]]
    with pytest.raises(og.InputError, match="disagree on the column 'batch'"):
        og.tl.overgfm(mdata, 5, batch_key="batch")
    og.tl.overgfm(mdata, 5, batch_key="rna:batch", views={"other": ()})
    placed = og.tl.project(rna.copy(), mdata, copy=True).obsm["X_overgfm"]
    assert np.linalg.norm(placed - mdata.obsm["X_overgfm"]) < 0.05 * np.linalg.norm(placed)


def fit_the_plain_model(adata):
    """The paper's model without overdispersion, which unlike Algorithm 1 takes batches."""
    return og.tl.overgfm(adata, 4, method="paper", overdispersion=False, batch_key="batch", copy=True)


def test_the_plain_model_aligns_batches_whose_types_differ():
    adata = fit_the_plain_model(study(600, lacking=3))
    is_shared = adata.obs["label"] != "3"
    assert mixed(adata[is_shared]) > 0.7
    assert hits(adata.obsm["X_overgfm"], adata.obs["label"]).mean() > 0.99


def test_the_plain_model_takes_absent_genes_for_missing(simulate):
    adata = simulate(600, 200)
    complete = og.get.denoised(fit_the_plain_model(adata), keep_effects=False)
    adata.X = adata.X.toarray()
    adata.X[adata.obs["batch"] == "b", :20] = 0
    with pytest.warns(og.OverGFMWarning, match="20 features of adata"):
        incomplete = og.get.denoised(fit_the_plain_model(adata), keep_effects=False)
    ratios = incomplete.mean() / complete.mean()
    assert 0.8 < ratios[:20].median() / ratios[20:].median() < 1.25


def test_the_plain_models_effects_have_errors(monkeypatch):
    adata = fit_the_plain_model(study(600))
    messages = []
    monkeypatch.setattr("scanpy.logging.warning", messages.append)
    errors = og.get.coefficients(adata, standard_errors=True)
    assert ((errors > 0) & (errors < 1)).all(axis=None)
    assert np.isfinite(og.get.coefficients(adata)).all(axis=None)
    assert not messages
