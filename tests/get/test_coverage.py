import pytest

from benchmarks.quality.calibration import coverage_of


@pytest.mark.parametrize("views", [None, ("counts",)])
@pytest.mark.parametrize("from_counts", [False, True])
def test_intervals_cover_the_true_factors(views, from_counts):
    assert 0.9 < coverage_of(1500, 1200, -2, views, from_counts=from_counts) < 0.99
