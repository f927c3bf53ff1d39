"""A fitted model: all that is known of the features, and nothing of any one cell.

In each view of each modality, cell i and feature j have the linear predictor

    z_ij = slope_j offset_i + intercept_j + loadings_j' h_i + effects_j' d_i,

where h_i holds the cell's factors and d_i its row of the design. Loadings and intercepts are in the basis of
the embedding. The factors' prior and the alignment of batches are in the solver's basis, from which `basis`
leads there.

`method/embed.py` makes a model. The files beside this one apply it: `placing.py` gives any cells their
factors, `uncertainty.py` the errors of those, `expected.py` their expected counts, and `effects.py` the
effects of batches and covariates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from hashlib import sha256
from typing import NamedTuple, Self

import numpy as np

from ..batches.alignment import Alignment
from ..data.named_views import family_of
from ..data.scan import Scan
from ..data.sources import Source
from ..data.views import Family, View
from ..execution.threads import Pool
from ..linear.absence import Absence
from ..linear.axes import Basis
from ..numerics.spans import spans_of
from .columns import Column
from .count_matrix import CountMatrix, Origin
from .views import build_views, weigh_cells

#: The views that read most like log expression, best first. Any other comes after them.
_LIKE_LOG_EXPRESSION = ("clr", "lognorm", "log1p", "continuous", "counts", "binary")
#: Hexadecimal digits in a fit's identifier: enough that two fits never share one by chance.
_ID_DIGITS = 12


@dataclass(frozen=True, eq=False)
class FittedView:
    """One view's parameters. Arrays have a row for each feature, and intercepts are for uncentred data."""

    name: str
    #: The features' numbers, as in `CountMatrix.features`.
    features: np.ndarray
    loadings: np.ndarray
    intercepts: np.ndarray
    slopes: np.ndarray
    effects: np.ndarray
    dispersions: np.ndarray
    #: The weight of the feature's likelihood. It is zero if the feature was only regressed on the factors.
    weights: np.ndarray
    #: For "norm", the cap on count / size factor. For "counts", the most that an expected count may be
    #: where there is no "norm" to temper it.
    ceiling: np.ndarray | None = None
    #: For "norm": the share of the feature's counts that its cap leaves. Releases before 0.3.0 do not say.
    below_cap: np.ndarray | None = None
    #: The mean curvature in z over the cells that have the view. Only the fit itself needs it, so it is not
    #: stored.
    curvature: np.ndarray | None = None

    @property
    def family(self) -> Family:
        return family_of(self.name)

    def arrays(self) -> dict[str, np.ndarray]:
        values = {attribute.name: getattr(self, attribute.name) for attribute in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, **{name: values[rows] for name, values in self.arrays().items()})

    def rows_of(self, features: np.ndarray) -> np.ndarray:
        """Return the rows of features that the view has, from their numbers."""
        order = np.argsort(self.features, kind="stable")
        return order[np.searchsorted(self.features, features, sorter=order)]


class StateMoments(NamedTuple):
    """Sums over all of a fit's cells in each state, which `downstream/correction.py` corrects towards.

    A cell has the weight w, the share r in the state, and the log-normalised values y.
    """

    #: States x 3: the sums of w r, w^2 r and w^2 r^2.
    masses: np.ndarray
    #: States x features: the sums of w r y and of w r y^2, for the features of the modality's views.
    sums: np.ndarray
    squares: np.ndarray


@dataclass(frozen=True, eq=False)
class FittedModality:
    """One modality's views, and what it takes to build them for other cells."""

    origin: Origin
    #: Empty if format 1 stored the fit.
    assay: str
    #: By name, the default first. A stored model reads each only when it is asked for.
    views: Mapping[str, FittedView]
    #: By view: the mean weight of the features that it fitted, or zero if it fitted none.
    view_weights: dict[str, float]
    #: The depth that has the size factor 1, and the rule of `weigh_cells`.
    median_depth: float
    cell_weights: str
    #: By view: each factor's share of the variance, with each feature measured against its noise.
    variance_explained: dict[str, np.ndarray] = field(default_factory=dict)
    #: Per design term: the variance of its effect on values of variance 1. See `Design.error_variances`.
    error_variances: np.ndarray | None = None
    #: Only the fit itself gives these two: the modality's weight, and a mask of the features that every view
    #: fitted. They are stored for the user to read.
    weight: float = 1.0
    selected: np.ndarray | None = None

    #: Whether features have been dropped since the fit. The three summaries below then stand in for them, and
    #: for dropped cells. Each is None where the fit has none.
    is_cut: bool = False
    #: What all the features tell of a cell's factors. See `uncertainty.py`.
    information: np.ndarray | None = None
    #: The prior of each term's effects in the view `expression_view`. See `effects.py`.
    effect_priors: np.ndarray | None = None
    state_moments: StateMoments | None = None

    @property
    def first_view(self) -> FittedView:
        return self.views[next(iter(self.view_weights))]

    @property
    def lead_view(self) -> FittedView:
        """Of the views that were fitted, the one that reads most like log expression."""
        fitted = [name for name, weight in self.view_weights.items() if weight > 0] or list(self.view_weights)
        return self.views[next((name for name in _LIKE_LOG_EXPRESSION if name in fitted), fitted[0])]

    @property
    def expression_view(self) -> str:
        """The view that tables show by default: the counts, but for a MuData's peaks the chance of any."""
        first = next(iter(self.view_weights))
        if "counts" not in self.view_weights:
            return first
        return "binary" if first == "binary" and self.view_weights["counts"] == 0 else "counts"

    @property
    def has_linear_view(self) -> bool:
        """Whether it has the view "norm", with what it takes to temper the view of counts by that."""
        return "norm" in self.view_weights and self.views["norm"].below_cap is not None

    def linear_view(self, view: FittedView) -> FittedView | None:
        """Return "norm" for the same features, if `view` is of counts and can be tempered by that."""
        if view.name != "counts" or not self.has_linear_view:
            return None
        linear = self.views["norm"]
        return linear.take(linear.rows_of(view.features))

    def count_matrix(
        self,
        source: Source,
        scan: Scan,
        features: np.ndarray,
        depths: np.ndarray | None,
        absence: Absence | None = None,
    ) -> CountMatrix:
        """Describe any cells' counts of the numbered features, with depths on the scale of the fit's."""
        return CountMatrix(
            source=source,
            scan=scan,
            features=features,
            assay=self.assay,
            views=list(self.view_weights),
            depths=depths,
            origin=self.origin,
            unit_depth=self.median_depth,
            absence=absence,
        )

    def views_for(
        self, matrix: CountMatrix, index: int, method: str, pool: Pool
    ) -> list[tuple[View, FittedView]]:
        """Build the views of any cells as the fit did, and pair each with its features' parameters."""
        rows = self.first_view.rows_of(matrix.features)
        fitted = {name: self.views[name].take(rows) for name in self.view_weights}
        centre_features = None
        centre_level = 0.0
        if "clr" in fitted:
            # The intercepts give the centre's level, which then does not depend on the missing features.
            centre_features = fitted["clr"].loadings.any(axis=1)
            if matrix.absence is not None:
                centre_features &= matrix.absence.common
            if self.origin.count_shares is not None:
                centre_features &= np.isfinite(self.origin.count_shares[matrix.features])
            centre_level = fitted["clr"].intercepts @ centre_features / max(centre_features.sum(), 1)
        ceiling = fitted["norm"].ceiling if "norm" in fitted else None
        views = build_views(
            matrix,
            index,
            method,
            pool,
            ceiling=ceiling,
            centre_features=centre_features,
            centre_level=centre_level,
        )
        logs = fitted.get(matrix.pca_views[0])
        noise = None if logs is None else (logs.weights / logs.dispersions, logs.dispersions)
        views = weigh_cells(views, matrix, self.cell_weights, pool, noise)
        return [(replace(views[name], weight=view.weights), view) for name, view in fitted.items()]


@dataclass(frozen=True, eq=False)
class FittedModel:
    """What a fit has learnt."""

    #: Tells this fit from any other. The cells that it places are marked with it.
    fit_id: str
    method: str
    modalities: Sequence[FittedModality]
    columns: Sequence[Column]
    #: From the solver's basis to the embedding's, and whether that is the paper's, of unit variances.
    basis: Basis
    is_whitened: bool
    #: Per factor of the solver's basis: the precision of its prior.
    cell_precision: np.ndarray
    #: How the batches were aligned, if there are any.
    alignment: Alignment | None
    #: The objective at each iteration, and whether it settled.
    objective: np.ndarray
    converged: bool
    #: Each factor's share of signal plus noise.
    variance_ratio: np.ndarray | None
    #: Modalities x axes: each axis's variance over the most that noise would give, where that was tested.
    variance_over_edge: np.ndarray | None = None
    #: What n_comps="svr" chose from.
    singular_value_ratios: np.ndarray | None = None
    #: A direction of the embedding with less variance is noise. None where nothing has tested them.
    least_signal: float | None = None
    #: The cell states of `StateMoments`, in the embedding's basis.
    correction_states: Alignment | None = None
    #: False for format 1, whose standard errors divide the views' weights instead. See `uncertainty.py`.
    has_sandwich_errors: bool = True

    @property
    def n_comps(self) -> int:
        return len(self.cell_precision)

    @property
    def main_modality(self) -> FittedModality:
        """The RNA, or else the modality with the most views."""
        return max(
            self.modalities, key=lambda modality: (modality.assay == "RNA", len(modality.view_weights))
        )

    def index_of(self, origin: Origin) -> int:
        return [modality.origin.title for modality in self.modalities].index(origin.title)

    def spared_columns(self) -> np.ndarray:
        """Return a mask of the batch columns that showed no technical effect, and so were given none."""
        is_spared = np.zeros(len(self.columns), bool)
        batch_columns = [k for k, column in enumerate(self.columns) if column.is_batch]
        spans = spans_of(len(self.columns[k].levels) for k in batch_columns)
        if self.alignment is not None:
            is_spared[batch_columns] = [not self.alignment.absorbed[levels].any() for levels in spans]
        return is_spared

    def spreads(self, view: FittedView) -> np.ndarray:
        """Return the standard deviation of each feature's low-rank term, over the cells of the fit."""
        return np.linalg.norm(view.loadings @ self.basis.matrix.T, axis=1)

    def in_solver_basis(self, factors: np.ndarray) -> np.ndarray:
        return self.basis.inverse().factors(factors, np.float32)


def fit_id_of(basis: Basis) -> str:
    """Derive an identifier from the basis, which depends on every cell and every option of a fit.

    It is no random draw, so that the same call on the same data stores the same bytes.
    """
    numbers = np.concatenate([basis.centre, basis.matrix], axis=None).astype("<f8")
    return "fit-" + sha256(numbers.tobytes()).hexdigest()[:_ID_DIGITS]


class PlacedCells(NamedTuple):
    """What a fit or a projection knows of each cell. With the model it is enough for any subset of them."""

    #: Cells x factors, in the embedding's basis and free of batch effects.
    factors: np.ndarray
    #: Cells x the model's modalities: `CountMatrix.known_depths`.
    depths: np.ndarray
    #: The same for the weights of `weigh_cells`, times the share of the information that a query's
    #: features hold.
    weights: np.ndarray
    #: From 0 to 1, or NaN where it was not measured. See `novelty.py`.
    novelty: np.ndarray

    @classmethod
    def of(
        cls, factors: np.ndarray, model: FittedModel, matrices: Sequence[CountMatrix], views: Sequence[View]
    ) -> Self:
        """Collect the depths from the cells' matrices, and the weights from the views of those."""
        indices = [model.index_of(matrix.origin) for matrix in matrices]
        depths = np.full((len(factors), len(model.modalities)), np.nan)
        for index, matrix in zip(indices, matrices, strict=True):
            depths[:, index] = matrix.known_depths()
        weights = np.ones(depths.shape, np.float32)
        for view in views:
            if view.cell_weight is not None:
                weights[:, indices[view.source]] = view.cell_weight
        return cls(factors, depths, weights, np.full(len(factors), np.nan, np.float32))

    def with_rest(self, rest: Self, is_rest: np.ndarray) -> Self:
        """Interleave them with the cells `rest`, which take the rows under the mask."""
        return type(self)(*(interleave(*pair, is_rest) for pair in zip(self, rest, strict=True)))


def interleave(first: np.ndarray, second: np.ndarray, is_second: np.ndarray) -> np.ndarray:
    rows = np.empty((len(is_second), *first.shape[1:]), first.dtype)
    rows[~is_second] = first
    rows[is_second] = second
    return rows
