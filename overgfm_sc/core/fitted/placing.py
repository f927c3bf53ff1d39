"""New cells under a fitted model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..batches.alignment import Alignment, absorbed_by, batch_levels
from ..batches.shifts import learn_query_shifts
from ..data.problem import Problem
from ..execution.cells import Cells
from ..execution.sample import learning_sample
from ..execution.threads import Pool
from ..likelihood.parameters import Parameters
from ..solvers.ascent import MAX_ITER, TOL, maximise
from ..solvers.placement import PLACEMENT_TOL, PROJECTION_TOL, Placer, place_cells
from ..solvers.priors import prior_of
from .novelty import novelty


@dataclass(frozen=True, eq=False)
class Reference:
    """A fit in the solver's basis, cut to the features that the query has."""

    #: With a zero column for each batch that is new. Intercepts are for the data as given.
    parameters: Parameters
    cell_precision: np.ndarray
    #: Per design term.
    unseen: np.ndarray
    alignment: Alignment | None
    #: Each modality's main Gaussian view over all its features, in which novelty is measured.
    logs: tuple[Problem, Parameters] | None


class Located(NamedTuple):
    parameters: Parameters
    #: The mean over cells, per row of the parameters. It is measured only if there are new batches.
    curvature: np.ndarray


def query_parameters(problem: Problem, reference: Reference, pool: Pool) -> Located:
    """The reference's, for the query's centred data and with the effects of batches that are new."""
    at = reference.parameters.like(reference.parameters.matrix)
    at.intercepts[:] = problem.centring.centred(at.intercepts, at.slopes)
    if not reference.unseen.any():
        return Located(at, np.empty(0))
    gaussian = np.repeat(at.gaussian, [span.stop - span.start for span in at.spans])
    scale = np.where(gaussian, at.dispersions + np.sum(at.loadings**2, axis=1), 1)
    prior, free = prior_of(at, scale, problem.term_variances, reference.cell_precision, 0), at.like(0)
    free.effects[np.ix_(at.weight > 0, reference.unseen)] = 1
    sample = learning_sample(problem, 0, pool)
    cells = Cells(sample.of(problem), pool).keep_tables()
    placer = Placer.of(at, prior.cell_precision, PLACEMENT_TOL)
    cells.set_factors(np.vstack(cells.sum(lambda chunk: [placer.place(chunk)])))
    ascent = maximise(cells, at, prior, free=free.matrix, max_iter=MAX_ITER, tol=TOL)
    return Located(ascent.parameters, ascent.totals.curvature / cells.n_cells)


class Projected(NamedTuple):
    #: In the solver's basis, free of batch effects.
    factors: np.ndarray
    novelty: np.ndarray


def project(problem: Problem, reference: Reference, pool: Pool) -> Projected:
    at, curvature = query_parameters(problem, reference, pool)
    placer, unseen = Placer.of(at, reference.cell_precision, PROJECTION_TOL), reference.unseen
    factors = place_cells(problem, placer, pool, share=0.5)
    unexplained = np.full(problem.n_cells, np.nan, np.float32)
    if reference.logs is not None:
        unexplained = novelty(*reference.logs, factors, pool, new_batches=bool(unseen.any()))
    alignment, design = reference.alignment, problem.design
    if alignment is None or design is None:
        return Projected(factors, unexplained)
    # The alignment's rows hold the reference's levels first, and the new ones after them.
    row = np.argsort(np.argsort(unseen[design.is_batch], kind="stable"))
    levels = [row[own] for own in batch_levels(design)]
    if unseen.any():
        absorbed = absorbed_by(at, problem, unseen, curvature, reference.cell_precision)
        alignment = learn_query_shifts(alignment, factors, levels, absorbed)
    return Projected(alignment.apply(factors, levels), unexplained)
