import numpy as np
import pytest

from overgfm_sc._errors import InputError
from overgfm_sc.metrics import trace_statistic


def test_matches_the_papers_formula_for_any_basis_of_the_estimate():
    rng = np.random.default_rng(0)
    truth, h = rng.normal(size=(20, 3)), rng.normal(size=(20, 4))
    expected = np.trace(truth.T @ h @ np.linalg.inv(h.T @ h) @ h.T @ truth) / np.trace(truth.T @ truth)
    redundant = np.column_stack([h, h[:, 0], np.zeros(20)])
    for estimate in (h, h @ rng.normal(size=(4, 4)), h * [1e-20, 1, 1e20, 1], redundant):
        assert trace_statistic(estimate, truth) == pytest.approx(expected)
    assert trace_statistic(truth, truth) == pytest.approx(1)
    assert trace_statistic(np.zeros((20, 2)), truth) == 0


@pytest.mark.parametrize(
    ("estimate", "truth", "message"),
    [
        ([1, 2], [1, 2, 3], "2 rows"),
        ([1, np.nan], [1, 2], "NaN"),
        ([1], [0], "all zero"),
        ("X", [1], "dense"),
    ],
)
def test_bad_input(estimate, truth, message):
    with pytest.raises(InputError, match=message):
        trace_statistic(estimate, truth)
