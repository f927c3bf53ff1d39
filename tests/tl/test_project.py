import anndata
import numpy as np
import pytest

import overgfm_sc as og
from tests.conftest import N_GENES


def project(query, reference, **options):
    return og.tl.project(query, reference, copy=True, **options).obsm["X_overgfm"]


def agreement(a, b):
    return min(np.corrcoef(a[:, k], b[:, k])[0, 1] for k in range(a.shape[1]))


@pytest.fixture
def query(simulate):
    return simulate(60, seed=1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"whiten": True},
        {"size_factors": None},
        {"size_factors": "age"},
        {"views": "continuous"},
        {"overdispersion": False},
        {"mask_var": np.arange(N_GENES) > 9},
        {"covariates": ["age", "batch"]},
        {"batch_key": "batch"},
        {"method": "paper", "views": ("log1p", "counts"), "max_iter": 100},
    ],
    ids=lambda options: next(iter(options), "default"),
)
def test_the_training_cells_come_back(adata, options):
    reference = og.tl.overgfm(adata, 2, copy=True, **options)
    placed, own = project(adata, reference), reference.obsm["X_overgfm"]
    assert np.linalg.norm(placed - own) < 0.1 * np.linalg.norm(own)


def test_only_the_factors_and_what_is_known_of_each_cell_are_written(query, fitted, fingerprint):
    before = fingerprint(query), fingerprint(fitted)
    assert og.tl.project(query, fitted) is None
    factors = query.obsm.pop("X_overgfm")
    assert (factors.shape, factors.dtype) == ((60, 3), np.float32)
    assert query.obs.pop("overgfm_novelty").between(0, 1).all()
    assert set(query.obs.pop("overgfm_fit_id")) == {fitted.uns["overgfm"]["fit_id"]}
    np.testing.assert_allclose(query.obs.pop("overgfm_fit_depth"), query.X.toarray().sum(axis=1))
    assert query.obs.pop("overgfm_fit_weight").between(0.2, 1.25).all()
    assert (fingerprint(query), fingerprint(fitted)) == before


def test_every_array_type_gives_the_same(panel, fitted_panel, array_type, assert_same, fingerprint):
    matrix = array_type(panel.X.toarray())
    before = fingerprint(matrix)
    assert_same(
        project(anndata.AnnData(matrix, var=panel.var), fitted_panel), project(panel, fitted_panel), 1e-2
    )
    assert fingerprint(matrix) == before


def test_features_are_matched_by_name(query, fitted, assert_same):
    order = np.random.default_rng(0).permutation(N_GENES)
    assert_same(project(query[:, order], fitted), project(query, fitted))
    assert_same(project(query, fitted[:, order]), project(query, fitted), 1e-2)


def test_a_cell_is_placed_alone_as_in_company(query, fitted, assert_same):
    assert_same(project(query[7], fitted), project(query, fitted)[7:8], 2e-2)


def test_empty_cells_are_placed(query, fitted):
    query.X = query.X.toarray() * (np.arange(query.n_obs) > 0)[:, None]
    assert np.isfinite(project(query, fitted)).all()
    assert np.isfinite(project(query[0], fitted)).all()


def test_genes_that_the_reference_never_had_do_not_count_as_depth(adata, assert_same):
    reference = og.tl.overgfm(adata[:, :25].copy(), 2, copy=True)
    assert_same(project(adata, reference), project(adata[:, :25], reference))


@pytest.mark.filterwarnings("ignore:Transforming to str index")  # anndata 0.12.0, of no cells
def test_genes_that_the_reference_dropped_after_the_fit_do(adata, assert_same):
    reference = og.tl.overgfm(adata, 2, mask_var=np.arange(N_GENES) < 25, copy=True)
    assert_same(project(adata, reference[:0, :25].copy()), project(adata, reference))


def test_absent_features_are_missing_and_not_zero(query, fitted):
    n_absent = N_GENES // 3
    with pytest.warns(og.OverGFMWarning, match=f"lacks {n_absent} of the {N_GENES:,}") as caught:
        missing = project(query[:, n_absent:], fitted)
    assert len(caught) == 1
    whole = project(query, fitted)
    query.X = query.X.toarray() * (np.arange(N_GENES) >= n_absent)
    query.X[0, :n_absent] = 1  # or they would be found to be missing
    assert np.linalg.norm(missing - whole) < 0.7 * np.linalg.norm(project(query, fitted) - whole)


@pytest.mark.filterwarnings("ignore:.* names are not unique")
def test_a_repeated_name_is_not_guessed_at(query, fitted, assert_same):
    with pytest.warns(og.OverGFMWarning, match=f"lacks 2 of the {N_GENES:,}"):
        expected = project(query[:, 2:], fitted)
    query.var_names = ["gene0", "gene0", *query.var_names[2:]]
    with pytest.warns(og.OverGFMWarning, match=f"lacks 2 of the {N_GENES:,}"):
        assert_same(project(query, fitted), expected)


def test_the_overlap_rule(query, fitted):
    fewest = N_GENES * 3 // 10
    with pytest.warns(og.OverGFMWarning, match=f"lacks {N_GENES - fewest}"):
        project(query[:, :fewest], fitted)
    with pytest.raises(og.InputError, match=f"{fewest - 1} of the {N_GENES:,}.*30%"):
        project(query[:, : fewest - 1], fitted)
    query.var_names = query.var_names.str.upper()
    with pytest.raises(og.InputError, match=f"0 of the {N_GENES:,}.*'GENE0'.*'gene0'"):
        project(query, fitted)


def test_size_factors_are_found_as_for_the_reference(adata, query, fitted, assert_same):
    expected = project(query, fitted)
    totals = adata.obs["total"] = adata.X.toarray().sum(axis=1)
    by_column, by_array = (og.tl.overgfm(adata, 3, size_factors=s, copy=True) for s in ("total", totals))
    with pytest.raises(og.InputError, match="'total', which is not a column"):
        project(query, by_column)
    with pytest.raises(og.InputError, match="Pass `size_factors`"):
        project(query, by_array)
    query.obs["total"] = query.X.toarray().sum(axis=1)
    assert_same(project(query, by_column), expected, 1e-3)
    assert_same(project(query, by_array, size_factors="total"), expected, 1e-3)


def test_the_references_layer_is_preferred(adata, query, fitted, assert_same):
    expected = project(query, fitted)
    adata.layers["umi"] = adata.X
    og.tl.overgfm(adata, 3, layer="umi")
    assert_same(project(query, adata), expected)
    query.layers["umi"], query.X = query.X, query.X * 2
    assert_same(project(query, adata), expected)
    with pytest.raises(og.InputError, match=r"no layer 'other'.*'umi'"):
        project(query, adata, layer="other")


def test_keys(adata, query, fitted, assert_same):
    with pytest.raises(og.InputError, match=r"Run og\.tl\.overgfm first"):
        project(query, adata)
    og.tl.overgfm(adata, 3, key_added="k")
    with pytest.raises(og.InputError, match="the fits here: 'k'"):
        project(query, adata)
    og.tl.project(query, adata, key="k")
    og.tl.project(query, fitted, key_added="other")
    assert set(query.obsm) == {"k", "other"}
    assert_same(query.obsm["k"], query.obsm["other"])


def test_replacing_the_querys_own_factors_warns(query, fitted):
    og.tl.overgfm(query, 2)
    with pytest.warns(og.OverGFMWarning, match="key_added"):
        og.tl.project(query, fitted)
    with pytest.raises(og.InputError, match="has replaced the factors"):
        og.get.denoised(query)


def test_a_view_leaves_its_parent_alone(query, fitted):
    view = query[:10]
    og.tl.project(view, fitted)
    assert (list(view.obsm), list(query.obsm)) == (["X_overgfm"], [])


def test_an_unseen_batch_and_no_batch_column_are_alike(query, adjusted, assert_same):
    known = project(query, adjusted)
    query.obs["batch"] = "c"
    unseen = project(query, adjusted)
    assert agreement(unseen, known) > 0.9
    del query.obs["batch"]
    assert_same(project(query, adjusted), unseen)
    assert np.isfinite(project(query[0], adjusted)).all()


def test_covariates_must_be_like_the_references(adata, query):
    og.tl.overgfm(adata, 2, covariates=["age", "batch"])
    for change, message in [
        ({"batch": "c"}, "'batch' holds 'c'.*'a', 'b'"),
        ({"age": "old"}, "'age' is numeric in the reference"),
        ({"age": np.nan}, "'age' is missing"),
    ]:
        with pytest.raises(og.InputError, match=message):
            project(anndata.AnnData(query.X, query.obs.assign(**change), query.var), adata)
    del query.obs["age"]
    with pytest.raises(og.InputError, match="'age', which is not a column"):
        project(query, adata)
