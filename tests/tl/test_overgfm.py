import io
import warnings

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from anndata import AnnData
from scipy import sparse

import overgfm_sc as og
from overgfm_sc.core.likelihood.sweep import Sweep
from tests.conftest import N_CELLS, N_GENES

VIEWS = ("lognorm", "counts", "binary")


def fit(data, n_comps=3, **options):
    og.tl.overgfm(data, n_comps, **options)
    return data


def assert_finite(adata):
    assert np.isfinite(adata.obsm["X_overgfm"]).all()
    assert all(np.isfinite(values).all() for values in adata.varm.values())
    assert np.isfinite(adata.var.filter(like="overgfm").drop(columns="overgfm_fit_id")).all(axis=None)
    assert np.isfinite(adata.uns["overgfm"]["variance_ratio"]).all()


def test_slots(adata):
    used = np.arange(N_GENES) % 4 > 0
    adata.var["highly_variable"] = used
    assert og.tl.overgfm(adata, 4) is None
    factors, uns = adata.obsm["X_overgfm"], adata.uns["overgfm"]
    assert (type(factors), factors.shape, factors.dtype) == (np.ndarray, (N_CELLS, 4), np.float32)
    assert (np.diff(factors.var(axis=0)) <= 0).all()
    for view in VIEWS:
        loadings = adata.varm[f"overgfm_{view}"]
        assert loadings.shape == (N_GENES, 4)
        assert not loadings[~used].any()
        np.testing.assert_array_equal(adata.var[f"overgfm_{view}_dispersion"] > 0, used)
        np.testing.assert_array_equal(adata.var[f"overgfm_{view}_dispersion"].isna(), ~used)
    assert (uns["format_version"], uns["converged"]) == (3, True)
    assert uns["elbo"].ndim == 1
    assert uns["variance_ratio"].shape == (4,)
    assert 0 < uns["variance_ratio"].sum() < 1
    expected = {"n_comps": 4, "views": [*VIEWS, "norm"], "layer": "X", "mask_var": "highly_variable"}
    assert expected.items() <= uns["params"].items()


def test_factors_times_loadings_is_the_low_rank_term():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(100, 2)) @ rng.normal(size=(2, 30))
    adata = fit(AnnData(signal + rng.normal(5, 0.1, signal.shape)), 2, views="continuous")
    term = adata.obsm["X_overgfm"] @ adata.varm["overgfm_continuous"].T
    assert np.std(term - (signal - signal.mean(axis=0))) < 0.1


@pytest.mark.parametrize("method", ["variational", "paper"])
def test_whitening_changes_only_the_basis(adata, method, assert_same):
    plain, white = (fit(adata.copy(), method=method, whiten=whiten) for whiten in (False, True))
    factors = white.obsm["X_overgfm"]
    np.testing.assert_allclose(factors.T @ factors / N_CELLS, np.eye(3), atol=1e-4)
    assert_same(*(a.obsm["X_overgfm"] @ a.varm["overgfm_counts"].T for a in (plain, white)), 1e-4)


def test_the_papers_recipe_is_og_fit(adata, assert_same):
    x = adata.X.toarray()
    fit(adata, views=("log1p", "counts", "binary"), size_factors=None, method="paper", whiten=True)
    model = og.fit([og.Gaussian(np.log1p(x)), og.Poisson(x), og.Binomial(x > 0)], 3, method="paper")
    assert_same(adata, model.factors, 1e-3)


def test_every_array_type_gives_the_same_and_is_left_alone(
    panel, fitted_panel, array_type, assert_same, fingerprint
):
    matrix = array_type(panel.X.toarray())
    before = fingerprint(matrix)
    # Dask's own blocks set the order of the sums.
    assert_same(fit(AnnData(matrix)), fitted_panel, 2e-2 if hasattr(matrix, "dask") else 0)
    assert fingerprint(matrix) == before


def test_booleans_are_zeros_and_ones(adata, assert_same):
    seen = adata.X > 0
    assert_same(fit(AnnData(seen), views="binary"), fit(AnnData(seen.toarray() * 1.0), views="binary"))


@pytest.mark.parametrize("dense", [False, True])
def test_a_view_leaves_its_parent_alone(adata, dense, assert_same, fingerprint):
    adata.X = adata.X.toarray() if dense else adata.X
    fit(adata, 2)
    before, view = fingerprint(adata), adata[::-2, 5:]
    assert_same(fit(view), fit(adata[::-2, 5:].copy()))
    assert not view.is_view
    assert fingerprint(adata) == before


@pytest.mark.filterwarnings("ignore:.* names are not unique")
@pytest.mark.parametrize(
    "name", [lambda k: "same", str, lambda k: f"細胞/é {k}"], ids=["repeated", "numeric", "non-ASCII"]
)
def test_names_make_no_difference(adata, fitted, name, assert_same):
    adata.obs_names = [name(i) for i in range(N_CELLS)]
    adata.var_names = [name(j) for j in range(N_GENES)]
    assert_same(fit(adata), fitted)
    assert_same(og.tl.project(adata, adata, copy=True), og.tl.project(fitted, fitted, copy=True))


@pytest.mark.parametrize("form", ["default", "column", "array", "list", "nullable", "object", "shuffled"])
def test_a_mask_is_a_subset_with_the_totals_of_all_genes(adata, form, assert_same):
    mask = pd.Series(np.arange(N_GENES) % 3 > 0, adata.var_names)
    expected = fit(adata[:, mask].copy(), size_factors=adata.X.sum(axis=1))
    adata.var["highly_variable" if form == "default" else "chosen"] = mask
    given = {
        "default": ...,
        "column": "chosen",
        "array": mask.to_numpy(),
        "list": list(mask),
        "nullable": mask.astype("boolean"),
        "object": mask.astype(object),
        "shuffled": mask.sample(frac=1, random_state=0),
    }
    assert_same(fit(adata, mask_var=given[form]), expected)
    assert_same(adata.varm["overgfm_counts"][mask], expected.varm["overgfm_counts"])


def test_no_mask_overrides_highly_variable(adata, assert_same):
    without_flags = fit(adata.copy(), mask_var=None)
    adata.var["highly_variable"] = np.arange(N_GENES) < 9
    assert_same(fit(adata, mask_var=None), without_flags)
    assert adata.var["overgfm_selected"].all()


@pytest.mark.parametrize("form", ["column", "scaled", "shuffled", "nullable"])
def test_size_factors_in_any_form(panel, fitted_panel, form, assert_same):
    totals = panel.obs["total"] = pd.Series(panel.X.toarray().sum(axis=1), panel.obs_names)
    given = {
        "column": "total",
        "scaled": list(totals / 8),
        "shuffled": totals[::-1],
        "nullable": totals.astype("Int64"),
    }
    assert_same(fit(panel, size_factors=given[form]), fitted_panel)


@pytest.mark.parametrize("x", ["normalised", "zeros", None])
@pytest.mark.parametrize(("name", "layer"), [("counts", None), ("umi", "umi")])
def test_a_layer_is_as_good_as_x(panel, fitted_panel, x, name, layer, assert_same):
    other = {"normalised": panel.X.log1p(), "zeros": sparse.csr_matrix(panel.shape), None: None}[x]
    layered = AnnData(other, panel.obs, panel.var, layers={name: panel.X})
    assert_same(fit(layered, layer=layer), fitted_panel)
    assert layered.uns["overgfm"]["params"]["layer"] == name


def test_copy_leaves_the_original_alone(adata, fitted, fingerprint):
    before = fingerprint(adata)
    assert fingerprint(og.tl.overgfm(adata, 3, copy=True)) == fingerprint(fitted)
    assert fingerprint(adata) == before


def test_key_added_keeps_both_fits(fitted, assert_same):
    fit(fitted, key_added="k")
    assert_same(fitted.obsm["k"], fitted)
    assert set(fitted.uns) == {"overgfm", "k"}
    for view in VIEWS:
        assert_same(fitted.varm[f"k_{view}"], fitted.varm[f"overgfm_{view}"])
        assert_same(fitted.var[f"k_{view}_dispersion"], fitted.var[f"overgfm_{view}_dispersion"])


def test_seeds(adata, assert_same):
    assert_same(fit(adata.copy(), rng=5), fit(adata.copy(), random_state=5), 0)
    for source in ({"rng": np.random.default_rng(1)}, {"random_state": np.random.RandomState(1)}):
        drawn = fit(adata.copy(), **source)
        assert_same(fit(adata.copy(), random_state=drawn.uns["overgfm"]["params"]["random_state"]), drawn, 0)


def test_a_second_run_leaves_nothing_stale(adata, fingerprint):
    options = {"views": "log1p", "size_factors": None}
    expected = fit(adata.copy(), 2, **options)
    fit(adata, "svr", q_max=4, batch_key="batch")
    assert fingerprint(fit(adata, 2, **options)) == fingerprint(expected)


@pytest.mark.parametrize("method", ["variational", "paper"])
def test_odd_genes_and_cells_are_kept(adata, method):
    x = adata.X.toarray()
    x[:, 0], x[:, 1], x[:, 2], x[:, 3] = 0, 7, np.arange(150) == 5, x[:, 3] + 1
    odd = fit(AnnData(x), method=method)
    assert_finite(odd)
    assert not any(odd.varm[f"overgfm_{view}"][:2].any() for view in VIEWS)
    assert odd.varm["overgfm_counts"][3].any()
    x[[0, 70, 149]] = 0
    assert_finite(fit(AnnData(x), method=method))


@pytest.mark.parametrize("method", ["variational", "paper"])
@pytest.mark.parametrize(
    "where", [np.s_[3, 4], np.s_[:, 4], np.s_[3], np.s_[:]], ids=["entry", "gene", "cell", "all"]
)
def test_counts_up_to_ten_million(adata, where, method):
    x = adata.X.toarray()
    x[3, 4] += 1
    x[where] *= 1e7 // x[where].max()
    assert_finite(fit(AnnData(x), method=method))


def test_a_cell_of_which_next_to_nothing_is_left(adata):
    x = adata.X.toarray().astype(float)
    x[40] *= 1e-50
    with pytest.warns(og.OverGFMWarning, match="fractional"):
        assert_finite(fit(AnnData(x)))


def test_fractions_are_fitted_unrounded_with_one_warning(adata, fitted):
    adata.X.data[::7] -= 0.25
    with pytest.warns(og.OverGFMWarning, match="fractional.*unrounded") as caught:
        fit(adata)
    assert [warning.filename for warning in caught] == [__file__]
    assert np.abs(adata.obsm["X_overgfm"] - fitted.obsm["X_overgfm"]).max() > 0


@pytest.mark.parametrize(("shape", "n_comps"), [((35, 60), 30), ((10, 60), 8), ((150, 5), 4), ((2, 60), 1)])
def test_the_default_n_comps_shrinks_with_the_data(simulate, shape, n_comps):
    adata = fit(simulate(*shape), None)
    assert adata.obsm["X_overgfm"].shape == (shape[0], n_comps)
    assert_finite(adata)


@pytest.mark.parametrize("rule", ["auto", "svr"])
def test_rules_for_n_comps_are_recorded(adata, rule):
    uns = fit(adata, rule, q_max=6).uns["overgfm"]
    assert (uns["params"]["n_comps_rule"], uns["params"]["n_comps"]) == (
        rule,
        adata.obsm["X_overgfm"].shape[1],
    )
    assert ("singular_value_ratios" in uns) == (rule == "svr")


def test_the_papers_method_warns_once_of_a_whole_genomes_cost(simulate):
    adata = simulate(20, 20_000)
    with pytest.warns(og.OverGFMWarning, match="20,000 genes.*slow.*highly_variable_genes") as caught:
        fit(adata, 2, tol=1, method="paper")
    assert len(caught) == 1
    fit(adata, 2, tol=1, method="paper", mask_var=None)


def test_reaching_max_iter_warns_and_is_recorded(adata):
    with pytest.warns(og.OverGFMWarning, match="max_iter"):
        fit(adata, max_iter=1, tol=0)
    assert adata.uns["overgfm"]["converged"] is False


def test_a_failed_line_search_is_not_taken_for_convergence(adata, monkeypatch):
    totals = Sweep.totals

    def nan_in_trial_steps(sweep, shares):
        sums = totals(sweep, shares)
        if not sweep.curvature:  # an ascent measures that at its start, and not in its first steps
            sums.bound[:] = np.nan
        return sums

    monkeypatch.setattr(Sweep, "totals", nan_in_trial_steps)
    with pytest.warns(og.OverGFMWarning, match="before it converged, because no step raised"):
        fit(adata)
    assert adata.uns["overgfm"]["converged"] is False
    assert_finite(adata)


def test_without_overdispersion_lambda_is_zero_for_every_gene(adata):
    fit(adata, overdispersion=False)
    assert not adata.var["overgfm_selected"].all()
    np.testing.assert_array_equal(adata.var["overgfm_counts_dispersion"], 0)


def normalise(adata, target=None):
    sc.pp.normalize_total(adata, target_sum=target)


def log_normalise(adata):
    normalise(adata)
    sc.pp.log1p(adata)


def setting(value):
    return lambda adata: adata.X.__setitem__((149, 7), value)


@pytest.mark.parametrize("tool", ["overgfm", "project", "fit"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (normalise, "same total"),
        (log_normalise, "log-normalised"),
        (sc.pp.log1p, "log-transformed"),
        (lambda adata: setattr(adata, "X", adata.X - adata.X.mean(axis=0)), "negative"),
        (lambda adata: normalise(adata, 1e6), "TPM"),
        (setting(np.nan), "1 NaN or infinite.*column 7"),
        (setting(np.inf), "1 NaN or infinite"),
        (setting(-np.inf), "1 NaN or infinite"),
        (setting(-1), "negative"),
    ],
)
def test_what_is_not_counts_is_refused(adata, fitted, tool, spoil, message):
    adata.X = adata.X.toarray()
    spoil(adata)
    calls = {
        "overgfm": lambda: og.tl.overgfm(adata),
        "project": lambda: og.tl.project(adata, fitted),
        "fit": lambda: og.fit([og.Poisson(adata.X)]),
    }
    with pytest.raises(og.InputError, match=message):
        calls[tool]()
    assert not adata.obsm


def test_the_refusal_says_where_counts_are(adata):
    adata.raw, adata.layers["umi"] = adata.copy(), adata.X.copy()
    adata.X = adata.layers["log"] = adata.X.log1p()
    with pytest.raises(og.InputError, match=r"seem to be in layers\['umi'\] \(pass layer='umi'\) and raw"):
        fit(adata, use_raw=False)
    with pytest.raises(og.InputError, match=r"Keep the raw counts.*'continuous'"):
        fit(AnnData(adata.X))
    assert_finite(fit(adata, views="continuous"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layer": "umi"}, "no layer 'umi'.*'spliced'"),
        ({"layer": {"rna": "umi"}}, "the data is an AnnData"),
        ({"mask_var": "hvg"}, "'hvg'.*'score'"),
        ({"mask_var": "score"}, "dtype float64.*True or False"),
        ({"mask_var": np.ones(59, bool)}, rf"\(59,\).*{N_GENES:,} features"),
        ({"mask_var": np.arange(N_GENES)}, "True or False"),
        ({"mask_var": ["gene1", "gene2"]}, "True or False"),
        ({"mask_var": [True] * (N_GENES - 1) + [None]}, "no missing"),
        ({"mask_var": np.zeros(N_GENES, bool)}, "selects no feature"),
        ({"mask_var": pd.Series(True, [f"other{j}" for j in range(N_GENES)])}, "'other0'.*'gene0'"),
        ({"size_factors": "depth"}, "'depth'.*'age'"),
        ({"size_factors": "batch"}, "not numeric"),
        ({"size_factors": np.ones(3)}, "150 cells"),
        ({"size_factors": np.arange(150)}, "zero, negative or missing for 1 cells"),
        ({"size_factors": pd.Series([None] + [1] * 149, dtype="Int64")}, "missing for 1 cells"),
        ({"size_factors": pd.Series(1, [f"other{i}" for i in range(150)])}, "'other0'.*'cell0'"),
        ({"views": "raw"}, "'raw'.*'lognorm'"),
        ({"views": ("counts", "counts")}, "repeats"),
        ({"views": ()}, "nothing to fit"),
        *[({"n_comps": bad}, "positive integer") for bad in (0, -1, 2.5, True, "many", [3])],
        ({"n_comps": N_CELLS}, f"at most {N_CELLS - 1}"),
        ({"method": "em"}, "'variational' or 'paper'"),
        ({"method": "paper", "batch_key": "batch"}, "no batches"),
        ({"max_iter": 0}, "max_iter"),
        ({"tol": np.nan}, "tol"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"random_state": -1}, "seed"),
        *[({"key_added": key}, "reserved") for key in ("neighbors", "pca", "mine")],
        *[({"key_added": key}, "cannot store") for key in ("a/b", "", 3)],
    ],
)
def test_bad_options_are_refused_and_change_nothing(adata, options, message, fingerprint):
    adata.layers["spliced"], adata.var["score"], adata.uns["mine"] = adata.X, 0.5, {"a": 1}
    before = fingerprint(adata)
    with pytest.raises(og.InputError, match=message):
        og.tl.overgfm(adata, **options)
    assert fingerprint(adata) == before


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: AnnData(np.zeros((20, 9))), "nothing to fit"),
        (lambda: AnnData(np.tile(np.arange(9), (20, 1))), "nothing to fit"),
        (lambda: AnnData(np.arange(9)[None]), "only one cell"),
        (lambda: AnnData(np.zeros((0, 9))), "at least one of each"),
        (lambda: AnnData(np.ones((20, 9), complex)), "real numbers"),
        (lambda: AnnData(np.eye(9) * 1e300), "too large"),
        (lambda: AnnData(shape=(20, 9)), "X is empty"),
        (lambda: np.ones((20, 9)), "og.fit"),
    ],
)
def test_objects_with_nothing_to_fit(make, message):
    with pytest.raises(og.InputError, match=message):
        og.tl.overgfm(make())


@pytest.fixture
def log():
    with warnings.catch_warnings(action="ignore"):  # some scanpy versions deprecate these settings
        earlier = sc.settings.logfile, sc.settings.verbosity
        sc.settings.logfile = stream = io.StringIO()
    yield stream
    with warnings.catch_warnings(action="ignore"):
        sc.settings.logfile, sc.settings.verbosity = earlier


def test_logging_follows_scanpys_verbosity(adata, log, capsys):
    sc.settings.verbosity = "error"
    fit(adata)  # compiles
    sc.settings.verbosity = "warning"
    fit(adata)
    assert (log.getvalue(), *capsys.readouterr()) == ("", "", "")
    sc.settings.verbosity = "hint"
    fit(adata)
    for part in (
        "computing OverGFM",
        f"adata.X has {N_CELLS} cells and {N_GENES:,} features",
        "fitted as RNA, judging by its counts",
        f"the factors use {N_GENES:,} features of adata.X",
        "'X_overgfm'",
    ):
        assert part in log.getvalue()


@pytest.mark.parametrize(
    ("terminal", "verbosity", "shown"), [(True, "info", True), (False, "info", False), (True, "error", False)]
)
def test_the_progress_bar_is_for_terminals_only(adata, log, monkeypatch, terminal, verbosity, shown):
    stderr = io.StringIO()
    stderr.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stderr)
    monkeypatch.setattr("overgfm_sc._adapter.progress._DELAY_SECONDS", 0)
    sc.settings.verbosity = verbosity
    fit(adata)
    assert (" left" in stderr.getvalue()) == shown
    assert "\r" not in log.getvalue()
