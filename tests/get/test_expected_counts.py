import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import integrate, sparse, stats

import overgfm_sc as og
from benchmarks import real
from benchmarks.quality import expected as protocol
from benchmarks.quality.scores import hide_reads
from tests.promises.snapshots import DATA, read_fit


@pytest.fixture
def said(monkeypatch):
    monkeypatch.setattr(sc.logging, "warning", (messages := []).append)
    return messages


@pytest.fixture(scope="module")
def treated():
    adata, effects = protocol.simulate_effects(0, 1500, 300, log_mean=0.0, spread=0.6)
    adata.obs["lane"] = np.arange(adata.n_obs) % 3
    og.tl.overgfm(adata, 8, batch_key=["group", "lane"], size_factors="size")
    return adata, effects


def log_fold_changes(values, adata):
    means = values.groupby(adata.obs["group"].to_numpy()).mean()
    return np.log(means.loc["treated"] / means.loc["control"]).to_numpy()


def test_a_treatment_is_kept_on_request_and_its_loss_is_told(treated, said):
    adata, truth = treated
    for keep, share in ((True, 1), ("group", 1), (["lane"], 0), (False, 0)):
        found = log_fold_changes(og.get.denoised(adata, keep_effects=keep), adata)
        assert np.median(np.abs(found - share * truth)) < 0.07
    assert not said
    assert og.get.denoised(adata).equals(og.get.denoised(adata, keep_effects=False))
    assert "'group', 'lane'" in said[0]


def test_own_counts_give_the_gamma_posterior_by_quadrature(fitted):
    prior, posterior = (og.get.denoised(fitted, own_counts=own).to_numpy() for own in (False, True))
    totals = fitted.X.sum(axis=1).A1
    for i, j in ((0, 0), (7, 3), (100, fitted.n_vars - 1)):
        mean, lam = (
            prior[i, j] * totals[i] / np.median(totals),
            fitted.var["overgfm_counts_dispersion"].iloc[j],
        )
        grid = np.linspace(0, 8, 8001)[1:]
        density = stats.gamma.pdf(grid, 1 / lam, scale=lam) * stats.poisson.pmf(fitted.X[i, j], mean * grid)
        factor = integrate.trapezoid(grid * density) / integrate.trapezoid(density)
        assert posterior[i, j] == pytest.approx(prior[i, j] * factor, rel=1e-3)


def test_own_counts_do_not_bring_a_removed_effect_back(treated):
    adata, _ = treated
    found = log_fold_changes(og.get.denoised(adata, own_counts=True, keep_effects=False), adata)
    assert np.median(np.abs(found)) < 0.07


def test_own_counts_follow_a_choice_and_a_layer(fitted):
    whole = og.get.denoised(fitted, own_counts=True)
    fitted.layers["counts"], fitted.X = fitted.X, fitted.X.log1p()
    pd.testing.assert_frame_equal(
        og.get.denoised(fitted, [9, 2], [8, 3, 8], own_counts=True), whole.iloc[[8, 3, 8], [9, 2]]
    )
    assert og.get.denoised(fitted, [], [], own_counts=True).shape == (0, 0)
    with pytest.raises(og.InputError, match="view='counts'"):
        og.get.denoised(fitted, view="lognorm", own_counts=True)


def test_a_cell_without_the_modality_keeps_the_models_mean(mudata, modalities):
    mdata = mudata.MuData({"rna": modalities["rna"][20:][::-1].copy(), "atac": modalities["atac"]})
    og.tl.overgfm(mdata, 3)
    prior, posterior = (og.get.denoised(mdata, own_counts=own) for own in (False, True))
    lacking, own = modalities["rna"].obs_names[:20], mdata["rna"].to_df()
    assert prior.loc[lacking].equals(posterior.loc[lacking])
    assert ((posterior < prior).loc[own.index] | (own > 0)).all(axis=None)


def test_the_marker_of_a_rare_type_does_not_overshoot():
    rng = np.random.default_rng(0)
    rates = np.tile(rng.lognormal(-1, 1, 300), (1000, 1))
    rates[:, :20] = 0.01
    rates[:40, :20] = 10 * rng.lognormal(0, 0.5, (40, 1))
    adata = og.tl.overgfm(ad.AnnData(sparse.csr_matrix(rng.poisson(rates), dtype=np.float32)), copy=True)
    expected = og.get.denoised(adata).to_numpy()
    assert protocol.overshoot(expected, adata) < 1.3
    assert expected[:40, :20].mean() > 100 * expected[40:, :20].mean() > 0


@pytest.mark.usefixtures("shared")
def test_held_out_reads_of_real_cells():
    """Genes that every cell has are among them."""
    shown, score = hide_reads(real.raw_counts("kang", 1200))
    smoothed = score(protocol._smoothed(shown))
    og.tl.overgfm(shown)
    assert (
        smoothed
        < score(og.get.denoised(shown).to_numpy())
        < score(og.get.denoised(shown, own_counts=True).to_numpy())
    )


@pytest.mark.parametrize("options", [{}, {"as_batch": True}, {"treated": 0.15}], ids=str)
def test_intervals_cover_and_shrinkage_helps(options):
    found = protocol.effect_errors(0, n_cells=1000, n_genes=1500, **options)
    assert 0.9 < found["Shrunken: coverage"] < 0.98
    assert 0.9 < found["Plain: coverage"] < 0.98
    assert found["Shrunken: error"] < found["Plain: error"]


def test_intervals_of_a_number_and_of_several_batches():
    rng = np.random.default_rng(0)
    obs = pd.DataFrame(
        {"age": rng.normal(50, 10, 1500), "lane": rng.choice(4, 1500, p=[0.1, 0.2, 0.3, 0.4])}
    ).rename(str)
    slopes, lanes = rng.normal(0, 0.01, 800), rng.normal(0, 0.3, (4, 800))
    lanes -= lanes[obs["lane"]].mean(axis=0)
    logs = rng.normal(-1, 1, 800) + np.outer(obs["age"] - 50, slopes) + lanes[obs["lane"]]
    adata = ad.AnnData(rng.poisson(np.exp(logs + rng.normal(0, 0.3, logs.shape))).astype(np.float32), obs)
    og.tl.overgfm(adata, 5, batch_key="lane", covariates="age", size_factors=None)
    misses = og.get.coefficients(adata) - np.column_stack([lanes.T, slopes])
    assert (
        (misses.abs() < 1.96 * og.get.coefficients(adata, standard_errors=True))
        .mean()
        .between(0.9, 0.985)
        .all()
    )


@pytest.mark.usefixtures("shared")
def test_the_largest_effects_are_not_those_of_rare_genes():
    adata = og.tl.overgfm(real.read("kang"), batch_key="batch", copy=True)
    table = og.get.coefficients(adata)
    top = (table["batch[STIM]"] - table["batch[CTRL]"]).nlargest(100).index
    assert (adata[:, top].X.sum(axis=0) < 10).sum() <= 5
    assert {"ISG15", "IFIT1", "CXCL10"} <= set(top)
    means = adata[:, ["MX1", "ISG15", "IFIT3"]].to_df().div(adata.X.sum(axis=1).A1, axis=0)
    means = np.log(means.groupby(adata.obs["batch"], observed=True).mean())
    found = (table["batch[STIM]"] - table["batch[CTRL]"])[means.columns]
    np.testing.assert_allclose(found, means.loc["STIM"] - means.loc["CTRL"], rtol=0.3)


def test_a_lone_level_and_one_that_lacks_the_modality(mudata, modalities):
    obs = modalities["rna"].obs
    obs["sample"] = np.where(obs["batch"] == "a", "lone", np.where(np.arange(150) < 75, "b1", "b2"))
    mdata = mudata.MuData(
        {"rna": modalities["rna"], "atac": modalities["atac"][obs["sample"] != "b2"].copy()}
    )
    og.tl.overgfm(mdata, 3, batch_key=["rna:batch", "rna:sample"])
    assert np.isfinite(og.get.coefficients(mdata, standard_errors=True)).all(axis=None)
    assert not og.get.coefficients(mdata, shrink=False)["rna:sample[lone]"].round(9).any()
    table = og.get.coefficients(mdata, modality="atac", view="counts")
    assert list(table.columns[table.isna().any()]) == ["rna:sample[b2]"]


@pytest.mark.parametrize("path", sorted(DATA.glob("format_v[12].h5ad")), ids=lambda path: path.name)
def test_fits_of_earlier_releases_work_or_say_what_to_do(path, said):
    stored = read_fit(path)
    assert not og.get.denoised(stored, own_counts=True, keep_effects=True).equals(
        og.get.denoised(stored, keep_effects=True)
    )
    if "covariates" in stored.uns["overgfm"]["params"]:
        assert "og.tl.overgfm again" in said[0]
        with pytest.raises(og.InputError, match=r"Run og\.tl\.overgfm again"):
            og.get.coefficients(stored, standard_errors=True)
