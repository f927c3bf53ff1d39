"""The variational fit's start: a randomised SVD of the standardised data, never made dense."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import logit

from .binomial import BERNOULLI_DISPERSION
from .cells import Cells
from .chunks import Chunk, Table
from .krylov import top_eigenpairs
from .parameters import Parameters
from .posterior import MAX_DISPERSION, MIN_DISPERSION
from .priors import Shrinkage
from .problem import Problem
from .products import multiply
from .solution import Settings
from .views import View, with_values

#: The least share of its variance that a Gaussian feature's dispersion may be. Logs of counts get a
#: high floor: a marker that the factors explain well is still noisy in the cells that express it.
_GAUSSIAN_FLOOR, LOG_VIEW_FLOOR = 0.02, 0.4
_COUNT_DISPERSION = 0.3
#: Pseudo-cells that hold a design term's first estimate near zero.
_DESIGN_RIDGE = 2.0


@dataclass(frozen=True, eq=False)
class Baseline:
    """A view's linearised values, explained without factors."""

    n_cells: int
    mean: np.ndarray
    #: [1, offset, design] x features.
    coefficients: np.ndarray
    #: About the mean and the offset alone, and about all the coefficients.
    variance: np.ndarray
    residual_variance: np.ndarray
    design_mean: np.ndarray


def _linearised(table: Table) -> sparse.csr_array:
    """Values that are roughly linear in the factors, and still sparse."""
    view, x = table.view, table.values
    if view.family == "poisson":
        size = None if view.offset is None else np.exp(np.clip(view.offset, -30, 30))
        return replace(view, family="gaussian", transform="log1p", size=size).values(x)
    return x if view.trials is None else with_values(x, x.data / view.trials[x.indices])


def _known(table: Table) -> sparse.csr_array:
    """The columns [1, offset, design]."""
    fixed = np.ones((table.values.shape[0], 2))
    fixed[:, 1] = 0 if table.view.offset is None else table.view.offset
    parts = [sparse.csr_array(fixed)] + ([] if table.design is None else [table.design])
    return sparse.hstack(parts, format="csr")


def _depth_drift(table: Table) -> np.ndarray:
    """How fast each feature's sum of log1p(x / size) grows with log depth, found by thinning.

    Dropping one read in a large number k loses x / k (g(x) - g(x - 1)) on average, and shrinks the
    size factor by 1 / k. No regression on depth is involved, so a type's own depth is not mistaken for it.
    """
    x, size = table.values, table.view.size
    if size is None:
        return np.zeros(0)
    scaled, unit = np.expm1(x.data), 1 / np.repeat(size, np.diff(x.indptr))
    drift = scaled / unit * -np.log1p(-np.minimum(unit, scaled) / (1 + scaled)) - scaled / (1 + scaled)
    return with_values(x, drift).T @ np.ones(x.shape[0])


def _summarise(chunk: Chunk, _: None) -> tuple[None, Any]:
    def moments(table: Table) -> tuple[np.ndarray, ...]:
        x, known = _linearised(table), _known(table)
        squares = with_values(x, np.square(x.data, dtype=float)).T @ np.ones(x.shape[0])
        cross = (x.T @ known.toarray()).T if known.shape[1] < 8 else (known.T @ x).toarray()
        return (known.T @ known).toarray(), cross, squares, _depth_drift(table)

    return None, tuple(moments(table) for table in chunk.tables())


def _baseline(
    view: View,
    varies: np.ndarray,
    gram: np.ndarray,
    cross: np.ndarray,
    squares: np.ndarray,
    drift: np.ndarray,
) -> Baseline:
    n = gram[0, 0]
    mean = cross[0] / n
    slope = {"gaussian": np.ones_like(mean), "poisson": 0 * mean, "binomial": mean * (1 - mean)}[view.family]
    if view.size is not None:
        slope = drift / n

    def regress(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coefficients = np.zeros_like(cross)
        coefficients[1] = slope
        ridged = gram[np.ix_(terms, terms)] + np.diag(_DESIGN_RIDGE * (terms > 0))
        coefficients[terms] = np.linalg.solve(ridged, cross[terms] - np.outer(gram[terms, 1], slope))
        left = squares - np.einsum("lj,lj->j", coefficients, 2 * cross - gram @ coefficients)
        return coefficients, np.maximum(left, 1e-9 * squares + 1e-30) / n

    coefficients, residual_variance = regress(np.delete(np.arange(len(gram)), 1))
    variance = np.where(varies, regress(np.array([0]))[1], 1)
    return Baseline(int(n), mean, coefficients, variance, residual_variance, gram[0, 2:] / n)


def _multiply(
    chunk: Chunk, _: Any, basis: dict[int, tuple[np.ndarray, np.ndarray]], back_to: Sequence[int]
) -> tuple[np.ndarray, Any]:
    """Scores (X - known C) V over the views in `basis`, and their products with those in `back_to`."""
    tables = dict(zip(back_to, chunk.tables(back_to), strict=True))
    parts = {v: (table.cells, _linearised(table), _known(table)) for v, table in tables.items()}
    scores = np.zeros((len(chunk.index), next(iter(basis.values()))[0].shape[1]), np.float32)
    for v, (vectors, known_vectors) in basis.items():
        cells, x, known = parts[v]
        scores[cells] += multiply(x, vectors) - known @ known_vectors
    return scores, {
        v: (multiply(x, scores[cells], transposed=True), known.T @ scores[cells])
        for v, (cells, x, known) in parts.items()
    }


def _above_noise(eigenvalues: np.ndarray, total: float, n_features: int, n_cells: int) -> np.ndarray:
    """The share of each eigenvalue that lies beyond the Marchenko-Pastur edge of what is left."""
    share = np.zeros(len(eigenvalues))
    for _ in range(10):
        edge = (total - share @ eigenvalues) / n_features * (1 + np.sqrt(n_features / n_cells)) ** 2
        share = np.clip(1 - edge / np.maximum(eigenvalues, 1e-300), 0, 1)
    return share


def _leading_factors(
    cells: Cells,
    problem: Problem,
    baselines: Sequence[Baseline],
    q: int,
    seed: int,
    tick: Callable[[], object],
) -> tuple[list[np.ndarray], np.ndarray]:
    """Leave whitened factors in the chunks. Returns each view's covariance with them, and the share of
    each that lies above the noise."""
    views, scales = problem.views, {}
    for v in problem.lead_views():
        varies, base = problem.varies(views[v]), baselines[v]
        # Dividing by the edge of its noise spectrum keeps a wide source from drowning a narrow one.
        edge = 1 + np.sqrt(varies.sum() / base.n_cells)
        weight = sum(view.weight for view in views if view.source == views[v].source)
        spread = np.sqrt(np.maximum(base.residual_variance, 0.01 * base.variance))
        scales[v] = (varies * np.sqrt(weight) / edge / spread)[:, None]
    total = sum(float(baselines[v].residual_variance @ scale[:, 0] ** 2) for v, scale in scales.items())
    cuts = np.cumsum([len(scale) for scale in scales.values()])

    def products(vectors: np.ndarray, back_to: Sequence[int]) -> list[np.ndarray]:
        scaled = {v: part * scales[v] for v, part in zip(scales, np.split(vectors, cuts[:-1]), strict=True)}
        basis = {v: (part.astype(np.float32), baselines[v].coefficients @ part) for v, part in scaled.items()}
        sums = cells.run(_multiply, basis, back_to)
        tick()
        return [sums[v][0] - baselines[v].coefficients.T @ sums[v][1] for v in back_to]

    def gram_times(vectors: np.ndarray) -> np.ndarray:
        parts = zip(products(vectors, list(scales)), scales.values(), strict=True)
        return np.vstack([part * scale for part, scale in parts])

    eigenvalues, vectors = top_eigenpairs(gram_times, int(cuts[-1]), q, seed)
    eigenvalues = np.maximum(eigenvalues, 1e-8 * eigenvalues[0]) / cells.n_cells
    covariances = products(vectors / np.sqrt(eigenvalues), range(len(views)))
    genuine = _above_noise(eigenvalues, total, cuts[-1], cells.n_cells)
    return [c / base.n_cells for c, base in zip(covariances, baselines, strict=True)], genuine


def _start_view(
    view: View, base: Baseline, covariance: np.ndarray, genuine: np.ndarray, own: Parameters
) -> None:
    """Fill in one view's rows."""
    if view.family == "gaussian":
        own.low[:], own.high[:] = np.outer(
            (LOG_VIEW_FLOOR if view.transform == "log1p" else _GAUSSIAN_FLOOR, 4.0), base.variance
        )
        own.loadings[:], own.effects[:] = covariance, base.coefficients[2:].T
        own.intercepts[:], own.slopes[:] = base.coefficients[:2]
        lam = base.residual_variance - (covariance**2) @ genuine
        lam = np.clip(lam, 1.5 * own.low, own.high / 2)
    else:
        own.low[:], own.high[:], lam = 0, MAX_DISPERSION, np.full(len(base.mean), _COUNT_DISPERSION)
        least = 0.1 / base.n_cells / (1 if view.trials is None else view.trials)
        if view.family == "poisson":
            mean = np.maximum(base.mean, least)
            sensitivity = -np.expm1(-mean)
            intercepts = mean + np.log(sensitivity) - lam / 2
        else:
            mean = np.clip(base.mean, least, 1 - least)
            sensitivity, intercepts = mean * (1 - mean), logit(mean)
        # Dividing by d mean / dz overshoots for a rare feature, hence the caps.
        loadings = covariance / sensitivity[:, None]
        cap = 0.7 + 3 * sensitivity
        own.loadings[:] = loadings * (cap / np.maximum(np.linalg.norm(loadings, axis=1), cap))[:, None]
        own.effects[:] = np.clip(base.coefficients[2:] / sensitivity, -cap, cap).T
        own.intercepts[:] = intercepts - own.effects @ base.design_mean
    own.logits[:] = logit((lam - own.low) / (own.high - own.low))
    if view.trials is not None:
        own.low[view.trials == 1] = own.high[view.trials == 1] = BERNOULLI_DISPERSION


def start(cells: Cells, problem: Problem, q: int, settings: Settings) -> tuple[Parameters, Shrinkage]:
    """Starting parameters and shrinkage. Each chunk's state becomes its starting factors."""
    baselines = [
        _baseline(view, problem.varies(view), *sums)
        for view, sums in zip(problem.views, cells.run(_summarise), strict=True)
    ]
    covariances, genuine = _leading_factors(cells, problem, baselines, q, settings.seed, settings.tick)
    at = problem.blank_parameters(q)
    scale, abundance, curvature = np.ones((3, len(at.matrix)))
    for view, span, base, covariance in zip(
        problem.views, problem.spans, baselines, covariances, strict=True
    ):
        own = at.rows(span)
        _start_view(view, base, covariance, genuine, own)
        constant = own.weight == 0
        own.loadings[constant] = own.effects[constant] = 0
        own.low[constant] = own.high[constant] = MIN_DISPERSION
        abundance[span] = np.log1p(problem.scans[view.source].nonzero)
        if view.family == "gaussian":
            scale[span], curvature[span] = base.variance, 1 / own.dispersions
        else:
            curvature[span] = base.variance * (1 if view.trials is None else view.trials)
            if not settings.overdispersion:
                own.low[:] = own.high[:] = 0
        curvature[span] *= base.n_cells / cells.n_cells
    return at, Shrinkage.first(at, scale, abundance, problem.term_variances, curvature)
