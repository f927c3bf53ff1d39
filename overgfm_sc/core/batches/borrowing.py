"""Put cells that lack a modality among the complete cells that they resemble.

Such a cell's best estimate has the mean of whatever only the absent modality knows, so these cells would
gather apart, in the middle of their type. Instead each borrows that part from one complete cell, as in
hot-deck imputation.

Complete cells are placed a second time, from only the modalities that the incomplete cell has. If donor j has
the factors h_j from all modalities and g_j from those alone, the incomplete cell gains h_j - g_j. Its donor
is drawn from the cells whose g lies nearest to it.
"""

from dataclasses import replace

import numpy as np

from ..data.problem import Problem
from ..execution.sample import Sample
from ..execution.threads import Pool
from ..linear.axes import Metric
from ..neighbours.search import nearest_points
from ..solvers.placement import PROJECTION_TOL, Placer, place_cells
from ..solvers.solution import Solution

#: A donor is drawn from this many of the nearest complete cells, which spreads the borrowers over the donors.
NEAREST_DONORS = 3
#: With fewer complete cells, borrowing is not worth while.
FEWEST_COMPLETE = 30
#: At most this many complete cells can be donors, which bounds the time spent on placing them again.
MOST_DONORS = 20_000


def _draw_donors(borrowers: np.ndarray, candidates: np.ndarray, seed: int, pool: Pool) -> np.ndarray:
    """Return, for each row of `borrowers`, the index of one of the nearest rows of `candidates`."""
    nearest = nearest_points(candidates, borrowers, NEAREST_DONORS, pool).rows
    drawn = np.random.default_rng(seed).integers(NEAREST_DONORS, size=len(borrowers))
    return nearest[np.arange(len(borrowers)), drawn]


def _placer_for(has_modality: np.ndarray, problem: Problem, solution: Solution) -> Placer:
    """Return a placer that gives no weight to the views of the modalities outside this mask."""
    parameters = solution.parameters
    has_view = [has_modality[view.source] for view in problem.views]
    widths = [span.stop - span.start for span in parameters.spans]
    weight = parameters.weight * np.repeat(has_view, widths)
    return Placer.of(replace(parameters, weight=weight), solution.cell_precision, PROJECTION_TOL)


def borrow(
    problem: Problem,
    sample: Sample,
    solution: Solution,
    absorbed: np.ndarray | float,
    metric: Metric,
    seed: int,
) -> np.ndarray:
    """Return all cells' factors, with those of the incomplete cells completed from donors.

    `absorbed` is what each cell's batches took from its factors. It is added back to measure distances.
    """
    is_present = np.array([source.present for source in problem.sources])  # modalities x cells
    is_complete = is_present.all(axis=0)
    is_incomplete = is_present.any(axis=0) & ~is_complete
    complete_in_sample = np.flatnonzero(is_complete[sample.selector])
    if not is_incomplete.any() or len(complete_in_sample) < FEWEST_COMPLETE:
        return solution.factors

    shuffled = np.random.default_rng(seed).permutation(complete_in_sample)
    donors_in_sample = np.sort(shuffled[:MOST_DONORS])
    donors = np.arange(problem.n_cells)[sample.selector][donors_in_sample]
    donor_problem = sample.subsample(donors_in_sample).of(problem)

    # Borrowers and donors are placed alike, and closely: what few features leave open is slow to settle.
    factors = solution.factors.copy()
    placer = Placer.of(solution.parameters, solution.cell_precision, PROJECTION_TOL)
    factors[is_incomplete] = place_cells(problem, placer, sample.pool, share=0.5, only=is_incomplete)
    raw = factors + absorbed

    # A pattern is a set of modalities that some incomplete cells have.
    patterns, pattern_of_cell = np.unique(is_present[:, is_incomplete], axis=1, return_inverse=True)
    for k, pattern in enumerate(patterns.T):
        placer = _placer_for(pattern, problem, solution)
        missing_parts = factors[donors] - place_cells(donor_problem, placer, sample.pool, share=0.5)
        borrowers = np.flatnonzero(is_incomplete)[pattern_of_cell.ravel() == k]
        borrower_positions = raw[borrowers] @ metric.root.T
        donor_positions = (raw[donors] - missing_parts) @ metric.root.T
        drawn = _draw_donors(borrower_positions, donor_positions, seed, sample.pool)
        factors[borrowers] += missing_parts[drawn]
    return factors
