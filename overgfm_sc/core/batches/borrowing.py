"""Put cells that lack a modality among the complete cells that they resemble.

Such a cell's best estimate has the mean of whatever only the absent modality knows, so these cells would
gather apart, in the middle of their type. Instead each borrows that part from one complete cell, among
those that the cell's own modalities put nearest.
"""

from dataclasses import replace

import numpy as np

from ..data.problem import Problem
from ..execution.sample import Sample
from ..linear.axes import Metric
from ..solvers.placement import PROJECTION_TOL, Placer, place_cells
from ..solvers.solution import Solution
from .states import ALIGNMENT_CELLS

#: The nearest complete cells among which a donor is drawn, and the fewest that make borrowing worth while.
DONORS, FEWEST_COMPLETE = 3, 30


def _donors(own: np.ndarray, partial: np.ndarray, seed: int) -> np.ndarray:
    """For each of `own`, one of its nearest in `partial`. Lots spread the borrowers over the donors."""
    from sklearn.neighbors import NearestNeighbors

    near = NearestNeighbors(n_neighbors=DONORS).fit(partial).kneighbors(own, return_distance=False)
    return near[np.arange(len(own)), np.random.default_rng(seed).integers(DONORS, size=len(own))]


def borrow(
    problem: Problem,
    sample: Sample,
    solution: Solution,
    absorbed: np.ndarray | float,
    metric: Metric,
    seed: int,
) -> np.ndarray:
    """The factors. `absorbed` is what each cell's batches took from them."""
    has = np.array([source.present for source in problem.sources])
    complete = np.flatnonzero(has[:, sample.selector].all(axis=0))
    if np.array_equal(has.all(axis=0), has.any(axis=0)) or len(complete) < FEWEST_COMPLETE:
        return solution.factors
    complete = np.sort(np.random.default_rng(seed).permutation(complete)[:ALIGNMENT_CELLS])
    lenders = sample.subsample(complete).of(problem)
    complete = np.arange(problem.n_cells)[sample.selector][complete]
    factors, at = solution.factors.copy(), solution.parameters
    # Both sides are placed alike, and closely: what few features leave open is slow to settle.
    partly = has.sum(axis=0) % len(has) > 0
    placer = Placer.of(at, solution.cell_precision, PROJECTION_TOL)
    factors[partly] = place_cells(problem, placer, sample.pool, share=0.5, only=partly)
    raw, widths = factors + absorbed, [span.stop - span.start for span in at.spans]
    patterns, pattern_of = np.unique(has[:, partly], axis=1, return_inverse=True)
    for k, pattern in enumerate(patterns.T):
        weight = at.weight * np.repeat([pattern[view.source] for view in problem.views], widths)
        placer = Placer.of(replace(at, weight=weight), solution.cell_precision, PROJECTION_TOL)
        unknown = factors[complete] - place_cells(lenders, placer, sample.pool, share=0.5)
        cells = np.flatnonzero(partly)[pattern_of.ravel() == k]
        own, partial = raw[cells] @ metric.root.T, (raw[complete] - unknown) @ metric.root.T
        factors[cells] += unknown[_donors(own, partial, seed)]
    return factors
