"""A fit's `random_state` reaches the draws of the batch alignment."""

import numpy as np
import pytest

import overgfm_sc as og
from overgfm_sc.core.batches import states
from tests.tl.test_batches import study


def record_seeds(monkeypatch, name, seed_of):
    """Return a list that gains the seed of each call of this function of `states`."""
    seeds = []
    function = getattr(states, name)

    def recording(*args, **options):
        seeds.append(seed_of(*args, **options))
        return function(*args, **options)

    monkeypatch.setattr(states, name, recording)
    return seeds


@pytest.mark.parametrize("random_state", [0, 7])
def test_the_screen_and_the_alignment_draw_with_the_seed_of_the_fit(monkeypatch, random_state):
    seeds_of_states = record_seeds(monkeypatch, "seed_states", lambda *_, seed=0: seed)
    seeds_of_cells = record_seeds(monkeypatch, "lots", lambda n_cells, seed: seed)
    og.tl.overgfm(study(300), 4, batch_key="batch", random_state=random_state)
    # The last states are those of corrected counts, which do not move the cells.
    assert seeds_of_states[:-1] == [random_state, random_state]  # the screen's, and then the alignment's
    assert seeds_of_cells[:-1] == [random_state]


def test_the_seed_chooses_the_first_states_and_is_zero_by_default():
    positions = np.random.default_rng(0).normal(size=(300, 4))
    by_default = states.seed_states(positions)
    assert np.array_equal(states.seed_states(positions, seed=0), by_default)
    assert not np.array_equal(states.seed_states(positions, seed=1), by_default)


def test_the_seed_chooses_the_cells_and_is_zero_by_default():
    levels = [np.zeros(2 * states.ALIGNMENT_CELLS, int)]
    by_default = states.some_cells(levels)
    assert np.array_equal(states.some_cells(levels, seed=0), by_default)
    assert not np.array_equal(states.some_cells(levels, seed=1), by_default)
