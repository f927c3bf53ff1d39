"""Before stage 1: find the batch columns whose levels differ in their mix of cells, and not technically.

A batch's effects on the features absorb its whole mean, so the PCA sees only what varies within batches. The
days of a time course, or a sorted sample, would thus lose what sets them apart. Such a column gets no effects
on the features.
"""

from collections.abc import Sequence
from dataclasses import replace

from ..batches.screen import differ_only_in_mix
from ..execution.sample import Sample, draw_cells
from ..fitted.count_matrix import CountMatrix
from .features import weigh_features
from .shrunken_axes import shrunken_axes
from .weighted_pca import weighted_pca

#: The trial embedding has about this many cells, which is enough to show a technical effect.
SCREEN_CELLS = 5000
#: And this many factors, however many the fit is to have.
SCREEN_COMPS = 30


def screen_batches(matrices: Sequence[CountMatrix], sample: Sample, seed: int) -> Sample:
    """Return the sample without such columns' terms, judging by a trial embedding that ignores the design."""
    design = sample.whole.design
    if design is None or not design.is_batch.any():
        return sample
    drawn = draw_cells(sample.of(sample.whole), SCREEN_CELLS, seed)
    trial = sample if drawn is None else sample.subsample(drawn)
    trial = replace(trial, whole=replace(trial.whole, design=None))

    modalities = weigh_features(matrices, trial, seed)
    logs = [modality.fitted_part(modality.logs.name) for modality in modalities]
    q = min(SCREEN_COMPS, trial.of(trial.whole.with_views(logs)).max_comps())
    factors = weighted_pca(modalities, q, trial, seed).factors
    metric, _, _ = shrunken_axes(modalities, factors, trial)
    is_spared = [
        variable.is_batch and differ_only_in_mix(factors, variable.values[trial.selector], metric, seed)
        for variable in design.variables
    ]
    return replace(sample, whole=replace(sample.whole, design=design.without(is_spared)))
