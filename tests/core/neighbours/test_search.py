"""The search agrees with SciPy's distances."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from overgfm_sc.core.execution.threads import thread_pool
from overgfm_sc.core.neighbours import search


def clusters(rng, n_points, n_dims=12):
    """Clusters that differ in size and in spread."""
    labels = rng.choice(10, n_points, p=rng.dirichlet(np.ones(10)))
    spreads = np.geomspace(0.1, 2, 10)[labels, None]
    return rng.normal(0, 2, (10, n_dims))[labels] + spreads * rng.normal(size=(n_points, n_dims))


def nearest(points, queries, k, n_jobs=2):
    with thread_pool(n_jobs) as pool:
        return search.nearest_points(points, queries, k, pool)


@pytest.fixture
def lists(monkeypatch):
    monkeypatch.setattr(search, "MOST_FOR_EXACT_SEARCH", 0)


@pytest.mark.parametrize("seed", range(8))
def test_the_exact_search_gives_the_least_distances(seed):
    rng = np.random.default_rng(seed)
    n_points = rng.integers(1, 1500)
    k = rng.integers(1, min(n_points, 40) + 1)
    cloud = rng.normal(1000, 1, (n_points + 300, rng.integers(2, 35)))
    points, queries = np.split(cloud, [n_points])
    rows, distances = nearest(points, queries, k)
    true = cdist(queries, points)
    np.testing.assert_allclose(distances, np.sort(true)[:, :k], atol=1e-3)
    np.testing.assert_allclose(np.take_along_axis(true, rows, axis=1), distances, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shift", [0, 1])
def test_the_lists_give_nearly_all_exact_neighbours_on_any_threads(lists, seed, shift):
    points, queries = np.split(clusters(np.random.default_rng(seed), 8000), [6000])
    queries += shift
    rows = nearest(points, queries, 15).rows
    true = cdist(queries, points)
    assert np.mean(np.take_along_axis(true, rows, axis=1) <= np.sort(true)[:, [14]]) > 0.98
    np.testing.assert_array_equal(rows, nearest(points, queries, 15, n_jobs=1).rows)


@pytest.mark.parametrize("n_distinct", [1, 7])
def test_equal_points_find_each_other_and_never_themselves(lists, n_distinct):
    kinds = np.arange(2000) % n_distinct
    with thread_pool(2) as pool:
        rows, distances = search.nearest_others(np.eye(8)[kinds], 5, pool)
    assert (kinds[rows] == kinds[:, None]).all()
    assert (np.diff(np.sort(np.column_stack([np.arange(2000), rows]))) > 0).all()
    assert not distances.any()
