import pytest

from benchmarks.quality.calibration import coverage_of


@pytest.mark.parametrize("views", [None, ("counts",)])
def test_intervals_cover_the_true_factors(views):
    assert 0.9 < coverage_of(1000, 300, -1, views) < 0.99
