import numpy as np
import pandas as pd
import pytest
from statsmodels.discrete.discrete_model import MNLogit

from overgfm_sc._errors import InputError
from overgfm_sc.metrics import mcfadden_r2


def overlapping(n_classes):
    rng = np.random.default_rng(0)
    codes = rng.integers(n_classes, size=300)
    x = rng.normal(size=(n_classes, 3))[codes] + rng.normal(size=(300, 3))
    return x, codes, MNLogit(codes, np.column_stack([np.ones(300), x])).fit(disp=False)


@pytest.mark.parametrize("n_classes", [2, 5])
def test_matches_statsmodels(n_classes):
    x, codes, fit = overlapping(n_classes)
    expected = pytest.approx(1 - (fit.llf - fit.params.size) / fit.llnull, abs=1e-6)
    assert mcfadden_r2(x, codes) == expected
    unused_category = pd.Series(pd.Categorical(codes, categories=range(9)))
    assert mcfadden_r2(x * [1e-8, 1, 1e8] + [0, 1e5, 0], unused_category) == expected
    assert mcfadden_r2(np.column_stack([x, x[:, 0], np.full(300, 0.1)]), codes.astype(str)) == expected


def test_perfect_separation_leaves_only_the_penalty():
    assert mcfadden_r2(np.arange(90), np.repeat(list("abc"), 30)) == pytest.approx(
        1 - 4 / (90 * np.log(3)), abs=1e-6
    )


def test_a_separated_class_adds_nothing_to_the_likelihood():
    x, codes, fit = overlapping(3)
    x, codes = np.vstack([x, x[:50] + 30]), np.append(codes, [3] * 50)
    null = np.log(np.bincount(codes)[codes] / 350).sum()
    assert mcfadden_r2(x, codes) == pytest.approx(1 - (fit.llf - 12) / null, abs=1e-5)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["a", "b"], "one label for each"),
        ("label", "one label"),
        (["a", None, "b"], "no label"),
        ([1] * 3, "same"),
    ],
)
def test_bad_labels(labels, message):
    with pytest.raises(InputError, match=message):
        mcfadden_r2([1, 2, 3], labels)
