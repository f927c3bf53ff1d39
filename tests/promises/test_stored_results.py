"""What users stored with a release opens, and gives the answers that it gave then."""

import pickle

import numpy as np
import pytest

import overgfm_sc as og
from tests.promises.snapshots import DATA, RELEASES, answers, read_fit

#: Placing a cell is an iteration, which stops within this of its optimum.
ITERATED = 5e-3
#: Corrected counts are drawn at random, and another processor's rounding can change a draw.
DRAWN = 1e-2
#: The rest is arithmetic.
EXACT = 1e-5


def tolerance_of(name):
    if name.startswith(("project", "uncertainty")):
        return ITERATED
    return DRAWN if name.startswith("corrected") else EXACT


def by_release(path):
    return f"{path.parent.name} {path.stem}"


@pytest.mark.parametrize("recorded", sorted(RELEASES.glob("*/*.npz")), ids=by_release)
def test_a_stored_fit_gives_the_releases_answers(recorded, assert_same):
    found = answers(read_fit(DATA / recorded.stem))
    with np.load(recorded) as expected:
        assert set(found) >= set(expected)
        for name, values in expected.items():
            if values.dtype.kind == "U":
                np.testing.assert_array_equal(found[name], values)
            else:
                assert_same(found[name], values, tolerance_of(name))


@pytest.mark.parametrize("path", sorted(RELEASES.glob("*/objects.pickle")), ids=by_release)
def test_a_releases_pickles_load_and_work(path, assert_same):
    loaded = pickle.loads(path.read_bytes())
    blocks, model = loaded["simulation"].blocks, loaded["model"]
    assert [type(block) for block in blocks] == [og.Gaussian, og.Poisson, og.Binomial]
    assert type(model) is og.Model
    assert repr(model).startswith("Model(40 cells, 18 features, 2 factors")
    assert_same(og.fit(blocks, 2, method="paper").factors, model.factors, 1e-3)
    assert og.fit(loaded["weighted block"], 1).converged
    assert list(loaded["stored model"].features.columns) == ["modality", "view", "feature"]
    assert isinstance(loaded["error"], og.InputError)
