"""What a model expects of cells at the median depth, in any of its views."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from ..batches.alignment import batch_levels
from ..data.design import Design
from ..likelihood.poisson import MAX_LOG_RATE
from ..numerics.guards import TINY, TINY_DOUBLE
from .effects import whole_effects
from .model import FittedModality, FittedModel, FittedView

#: Values are computed this many at a time, so that the scratch arrays stay in the cache.
BLOCK_ENTRIES = 2**16
#: A block has at least this many cells, below which its matrix products would be slow.
FEWEST_BLOCK_CELLS = 16

#: From some cells' factors, and their rows of the design or None, to cells x features.
Predictor = Callable[[np.ndarray, sparse.csr_array | None], np.ndarray]


class Observed(NamedTuple):
    """The counts of the cells and features whose posterior means are wanted."""

    counts: sparse.csr_array
    #: Each cell's size factor, and zero for a cell without counts.
    sizes: np.ndarray
    #: A mask of the features whose counts say something in every cell.
    is_measured: np.ndarray


def _tempered(log_means: np.ndarray, linear: np.ndarray, crossover: np.ndarray) -> np.ndarray:
    """Return the mean of exp(`log_means`) and `linear`, each weighted by its precision.

    An error in the factors moves the first in proportion to itself, and the second by a fixed amount. Both
    errors are equal at `crossover`. So low means follow the exponential, which stays positive, and high ones
    the straight line, which does not run away.
    """
    exponential = np.exp(np.minimum(log_means, MAX_LOG_RATE))
    weight = crossover**2 / (crossover**2 + exponential**2 + TINY_DOUBLE)
    return weight * exponential + (1 - weight) * np.maximum(linear, 0)


def _linear_predictor(model: FittedModel, view: FittedView, with_effects: bool) -> Predictor:
    effects = np.ascontiguousarray(whole_effects(model, view).T) if with_effects else None

    def predict(factors: np.ndarray, design: sparse.csr_array | None) -> np.ndarray:
        values = factors @ view.loadings.T + view.intercepts
        return values if design is None else values + design @ effects

    return predict


def _mean_predictor(
    model: FittedModel, modality: FittedModality, view: FittedView, with_effects: bool
) -> Predictor:
    """Return the mean of the view's values: z if it is Gaussian, expit(z), or exp(z + lambda / 2)."""
    predict = _linear_predictor(model, view, with_effects)
    if view.family == "binomial":
        return lambda *cells: expit(predict(*cells))
    if view.family == "gaussian":
        return predict
    linear = modality.linear_view(view)
    if linear is None or linear.below_cap is None:
        # Alone, exp() of a linear term overshoots in the few cells at a factor's far end.
        most = np.inf if view.ceiling is None else np.log(view.ceiling)
        return lambda *cells: np.exp(np.minimum(predict(*cells) + view.dispersions / 2, most))
    below_cap = linear.below_cap
    predict_linear = _linear_predictor(model, linear, with_effects)
    crossover = (model.spreads(linear) + TINY) / (model.spreads(view) + TINY) / below_cap
    return lambda *cells: _tempered(
        predict(*cells) + view.dispersions / 2, predict_linear(*cells) / below_cap, crossover
    )


def _with_effects(
    model: FittedModel, factors: np.ndarray, design: Design | None, kept: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array | None]:
    """Put back the effects of the columns under the mask `kept`: return factors, and a design matrix."""
    if design is None or not kept.any() or not len(factors):
        return factors, None
    alignment = model.alignment
    if alignment is not None:
        levels = batch_levels(design)
        shares = alignment.shares(model.in_solver_basis(factors), levels)
        is_kept = kept[[column.is_batch for column in model.columns]]
        for k in np.flatnonzero(is_kept):
            # The effects hold a batch's mean shift already, so only the departure in each state is added.
            departures = alignment.shift(shares, [levels[k]]) - alignment.mean_shifts[levels[k]]
            factors = factors + departures @ model.basis.matrix
    return factors, design.without(list(~kept)).matrix


def expected_blocks(
    model: FittedModel,
    modality: FittedModality,
    view: FittedView,
    factors: np.ndarray,
    design: Design | None,
    kept: np.ndarray,
    observed: Observed | None = None,
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield runs of cells, each with its cells x features of expected values.

    `kept` masks the model's columns whose effects stay, for which `design` holds the cells' values.

    With `observed` they are posterior means. Let a count x be Poisson with the mean m e, where m holds all of
    the cell's effects, and e is gamma with mean 1 and variance lambda. The posterior mean of e is then
    (1 + lambda x) / (1 + lambda m), and multiplies the expected value.
    """
    predict = _mean_predictor(model, modality, view, design is not None)
    wanted = _with_effects(model, factors, design, kept)
    as_observed = wanted
    if observed is not None and not kept.all():
        as_observed = _with_effects(model, factors, design, np.ones_like(kept))

    def means_of(cells: tuple[np.ndarray, sparse.csr_array | None], rows: slice) -> np.ndarray:
        cell_factors, cell_design = cells
        return predict(cell_factors[rows], None if cell_design is None else cell_design[rows])

    n_rows = max(BLOCK_ENTRIES // max(len(view.features), 1), FEWEST_BLOCK_CELLS)
    for first in range(0, len(factors), n_rows):
        rows = slice(first, first + n_rows)
        values = means_of(wanted, rows)
        if observed is not None:
            means = values if as_observed is wanted else means_of(as_observed, rows)
            dispersions = view.dispersions * observed.is_measured
            counts = observed.counts[rows].toarray()
            values = (
                values * (1 + dispersions * counts) / (1 + dispersions * observed.sizes[rows, None] * means)
            )
        yield rows, values
