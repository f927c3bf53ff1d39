"""Before stage 1: find the batch columns whose levels differ in their mix of cells, and not technically.

A batch's effects on the features absorb its whole mean, so the PCA sees only what varies within batches. The
days of a time course, or a sorted sample, would thus lose what sets them apart. Such a column gets no effects
on the features.
"""

from collections.abc import Sequence
from dataclasses import replace

from ..batches.screen import differ_only_in_mix
from ..execution.sample import Sample, draw_cells
from ..solvers.settings import DEFAULT_COMPS
from .count_matrix import CountMatrix
from .features import weigh_features
from .shrunken_axes import shrunken_axes
from .variational_em import EM_CELLS
from .weighted_pca import weighted_pca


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
        own.is_batch and differ_only_in_mix(factors, own.values[some.selector], metric, seed)
        for own in design.variables
    ]
    return replace(sample, whole=replace(sample.whole, design=design.without(spared)))
