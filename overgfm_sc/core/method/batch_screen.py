"""Before stage 1: find the batch columns whose levels differ in their mix of cells, and not technically.

A batch's effects on the features absorb its whole mean, so the PCA sees only what varies within batches. The
days of a time course, or a sorted sample, would thus lose what sets them apart. Such a column gets no effects
on the features.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..execution.sample import Sample, draw_cells
from ..integration.alignment import Absorbed, groups
from ..integration.groupings import CHANCE, groupings
from ..integration.matching import NEAR, looks, squared_lengths
from ..integration.states import blank_states
from ..linear.axes import Metric
from ..solvers.settings import DEFAULT_COMPS
from .count_matrix import CountMatrix
from .features import weigh_features
from .shrunken_axes import shrunken_axes
from .variational_em import EM_CELLS
from .weighted_pca import weighted_pca


def _differ_only_in_mix(factors: np.ndarray, column: np.ndarray, metric: Metric) -> bool:
    """Whether batches lie far apart, while each, and each cluster of them, lies close to its partners."""
    column, q = np.unique(column, return_inverse=True)[1], factors.shape[1]
    states, sizes = blank_states(factors, metric), np.bincount(column).astype(float)
    positions = states.positions(factors) / np.linalg.norm(states.metric)
    states = replace(states, directions=states.centres(positions))
    means = np.array([factors[cells].mean(axis=0) for _, cells in groups(column)])
    absorbed = Absorbed(means, np.zeros((len(sizes), len(sizes))), sizes, q, 1, np.eye(q))
    shares, offsets, gaps = states.shares_at(positions), [0.0], [0.0]
    for partition in groupings([column], absorbed, is_query=False):
        # The largest group's overlaps are seen from the other side, where they hold more of the cells.
        smaller = sorted(partition, key=lambda own: len(own.cells))[:-1]
        found = looks([own.cells for own in smaller], positions, shares)
        for (_, cells, share, _), (own, pairs, errors, *_) in zip(smaller, found, strict=True):
            gaps.append(
                np.average(squared_lengths(pairs.gaps) - CHANCE * errors, weights=own.sizes * pairs.mutual)
            )
            offset = positions[cells].mean(axis=0) / share
            offsets.append(offset @ offset - CHANCE**2 / (len(cells) * share))
    return bool(max(gaps) < CHANCE * NEAR * max(offsets))


def screen_batches(matrices: Sequence[CountMatrix], sample: Sample, seed: int) -> Sample:
    """From an embedding of some of the cells that ignores the design."""
    design = sample.whole.design
    if design is None or not design.is_batch.any():
        return sample
    drawn = draw_cells(sample.of(sample.whole), EM_CELLS, seed)
    some = sample if drawn is None else sample.subsample(drawn)
    plain = replace(some, whole=replace(some.whole, design=None))
    modalities = weigh_features(matrices, plain, seed)
    views = [
        view.only(own.features_of(name))
        for own in modalities
        for name, view in list(own.pca_views.items())[:1]
    ]
    q = min(DEFAULT_COMPS, plain.of(plain.whole.with_views(views)).max_comps())
    factors = weighted_pca(modalities, q, plain, seed)
    metric = shrunken_axes(modalities, factors, plain).metric
    spared = [
        own.is_batch and _differ_only_in_mix(factors, own.values[some.selector], metric)
        for own in design.variables
    ]
    return replace(sample, whole=replace(sample.whole, design=design.without(spared)))
