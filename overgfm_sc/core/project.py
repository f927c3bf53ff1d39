"""New cells under a fitted model: their factors, and how sure those are."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .alignment import Alignment, absorbed_by, batch_levels, learning_sample
from .ascent import maximise
from .cells import Cells
from .chunks import Chunk
from .parameters import Parameters
from .placement import gather_factors, place
from .posterior import CURVATURE
from .priors import prior_of
from .problem import Problem
from .solution import Settings
from .sweep import Sweep
from .threads import Pool
from .variational import MAX_ITER, TOL

_PLACEMENT_TOL = 1e-5


@dataclass(frozen=True, eq=False)
class Reference:
    """A fit in the solver's basis, cut to the features that the query has."""

    #: With a zero column for each batch that is new. Intercepts are for the data as given.
    parameters: Parameters
    cell_precision: np.ndarray
    #: Per design term.
    unseen: np.ndarray
    alignment: Alignment | None


def _zero_factors(chunk: Chunk, _: None, q: int) -> tuple[np.ndarray, Any]:
    return np.zeros((len(chunk.index), q), np.float32), ()


def _locate(
    problem: Problem, reference: Reference, settings: Settings, pool: Pool
) -> tuple[Cells, Parameters, Any]:
    """Leave each cell's factors in its chunk. With new batches, also return the mean curvatures."""
    at = reference.parameters.like(reference.parameters.matrix)
    at.intercepts[:] -= problem.origins(at.slopes)
    gaussian = np.repeat(at.gaussian, [span.stop - span.start for span in at.spans])
    scale = np.where(gaussian, at.dispersions + np.sum(at.loadings**2, axis=1), 1)
    prior = prior_of(at, scale, problem.term_variances, reference.cell_precision, 0)

    cells, curvature = problem.open(pool), None
    cells.run(_zero_factors, at.n_comps)
    if reference.unseen.any():
        place(cells, at, prior, 10 * TOL)
        free = at.like(0)
        free.effects[np.ix_(at.weight > 0, reference.unseen)] = 1
        ascent = maximise(cells, at, prior, free=free.matrix, max_iter=MAX_ITER, tol=TOL, tick=settings.tick)
        at, curvature = ascent.parameters, ascent.totals.sums[CURVATURE] / cells.n_cells
    place(cells, at, prior, _PLACEMENT_TOL)
    return cells, at, curvature


def project(problem: Problem, reference: Reference, settings: Settings, pool: Pool) -> np.ndarray:
    """The factors in the solver's basis, free of batch effects."""
    cells, at, curvature = _locate(problem, reference, settings, pool)
    factors, alignment, design = gather_factors(cells), reference.alignment, problem.design
    if alignment is None or design is None:
        return factors
    # The alignment's rows hold the reference's levels first, and the new ones after them.
    unseen = reference.unseen[design.is_batch]
    row = np.argsort(np.argsort(unseen, kind="stable"))
    levels = [row[own] for own in batch_levels(design)]
    if unseen.any():
        n_known, sample = len(alignment.absorbed), learning_sample(levels, settings.seed)
        absorbed = absorbed_by(at, at.effects[:, reference.unseen], curvature, reference.cell_precision)
        sampled = [own[sample] for own in levels]
        alignment = alignment.with_levels(absorbed).learn(factors[sample], sampled, n_known)
    return alignment.apply(factors, levels)


def _errors(
    chunk: Chunk, factors: np.ndarray, sweep: Sweep, precision: np.ndarray, matrix: np.ndarray
) -> Any:
    upper = np.triu_indices(len(precision))
    entries = sweep.over(chunk, factors)[1]
    curvature = np.zeros((len(factors), len(precision), len(precision)))
    curvature[:, upper[0], upper[1]] = curvature[:, upper[1], upper[0]] = entries
    variances = np.sum(np.linalg.solve(curvature + np.diag(precision), matrix[None]) * matrix, axis=1)
    return factors, [np.sqrt(variances).astype(np.float32)]


def standard_errors(
    problem: Problem, reference: Reference, matrix: np.ndarray, settings: Settings, pool: Pool
) -> np.ndarray:
    """Posterior standard deviations of factors @ matrix, from each cell's full curvature.

    Views of one matrix repeat its evidence, so here their weights are cut to sum to one.
    """
    cells, at, _ = _locate(problem, reference, settings, pool)
    weight = at.weight.copy()
    for view, span in zip(problem.views, at.spans, strict=True):
        weight[span] /= max(1, sum(other.weight for other in problem.views if other.source == view.source))
    sweep = Sweep.at(
        replace(at, weight=weight), features=False, curvature=True, pairs=np.triu_indices(at.n_comps)
    )
    return np.vstack(cells.run(_errors, sweep, reference.cell_precision, matrix))
