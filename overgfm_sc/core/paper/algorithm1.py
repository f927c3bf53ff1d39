"""Algorithm 1 of the paper, with the R package's start and defaults.

It departs from the paper only where that would break down. Features with several trials start from their
empirical logit, a Taylor step has a limit, and a count above 1e9 is held at its log.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, svds

from ..._errors import InputError
from ..data.memory_limit import available_bytes, in_gigabytes
from ..data.problem import Problem
from ..execution.cells import Cells
from ..execution.chunks import Chunk, Table
from ..likelihood.parameters import MIN_DISPERSION, Parameters
from ..likelihood.tile_estep import MAX_COUNT
from ..linear.axes import with_full_rank
from ..numerics.sparse_rows import Rows, with_values
from ..solvers.ascent import require_finite
from ..solvers.settings import Settings
from ..solvers.solution import Solution
from .algorithm1_kernels import expect, residual_moments

#: The R package's defaults.
PAPER_MAX_ITER, PAPER_TOL = 29, 1e-5


def require_feasible(problem: Problem) -> None:
    """Refuse what Algorithm 1 has no equations or no memory for."""
    if problem.design is not None or any(scan.n_present < problem.n_cells for scan in problem.scans):
        raise InputError(
            'method="paper" has no batches, covariates or missing modalities. Leave them out, or use the '
            "default method."
        )
    if any(np.any(view.weight != 1) for view in problem.views):
        raise InputError('method="paper" has no weights. Leave them out, or use the default method.')
    n_features = problem.spans[-1].stop
    n_nonzero = sum(problem.scans[view.source].nonzero.sum() for view in problem.views)
    needed = 4 * problem.n_cells * n_features + 32 * n_nonzero
    if needed > (available := available_bytes()):
        raise InputError(
            f'method="paper" stores a number for each of {problem.n_cells:,} cells x {n_features:,} features '
            f"and needs about {in_gigabytes(needed)}, but {in_gigabytes(available)} of memory is available. "
            "Use the default method, which stores none, or fewer cells or features."
        )


def _surrogate(table: Table) -> tuple[sparse.csr_array, np.ndarray]:
    """The starting tau of Appendix A.3, as a sparse matrix plus each feature's value at zero."""
    x, trials = table.values, table.view.trials
    at_zero = np.zeros(x.shape[1])
    if table.view.family == "poisson":
        return with_values(x, np.log1p(x.data, dtype=float)), at_zero
    if trials is None or trials.max() == 1:
        return with_values(x, x.data.astype(float)), at_zero
    # From tau = x, equation (7) diverges with many trials. The empirical logit is near the mode.
    at_zero, n = np.where(trials > 1, -np.log1p(2 * trials), 0), trials[x.indices]
    logits = np.log((x.data + 0.5) / (n - x.data + 0.5)) - at_zero[x.indices]
    return with_values(x, np.where(n > 1, logits, x.data)), at_zero


class _Latent(NamedTuple):
    """One view of a chunk, with the posterior mean of each of its entries."""

    table: Table
    tau: np.ndarray


class _State(NamedTuple):
    factors: np.ndarray
    views: list[_Latent]


class _Expected(NamedTuple):
    """One view's sums after an E-step."""

    #: Per feature: sigma^2, then likelihood and entropy.
    sums: np.ndarray
    #: Products of the factors with tau, and with the predictors.
    factors_tau: np.ndarray
    gram: np.ndarray


def _start_chunk(chunk: Chunk, _: None) -> tuple[list[_Latent], list[tuple[sparse.csr_array, np.ndarray]]]:
    """Also returns the views' surrogates side by side."""
    views, surrogates, origins = [], [], []
    for table in chunk.tables():
        surrogate, at_zero = _surrogate(table)
        tau = surrogate.astype(np.float32).toarray()
        tau += at_zero.astype(np.float32)
        views.append(_Latent(table, tau))
        surrogates.append(surrogate)
        origins.append(at_zero)
    return views, [(sparse.hstack(surrogates, format="csr"), np.concatenate(origins))]


def _svd_start(cells: Cells, problem: Problem, at: Parameters) -> np.ndarray:
    """Fill in loadings and intercepts from the centred surrogate's SVD, and return the factors."""
    parts = cells.run(_start_chunk)
    surrogate, at_zero = sparse.vstack([part[0] for part in parts], format="csr"), parts[0][1]
    del parts
    n, q, mean = cells.n_cells, at.n_comps, surrogate.mean(axis=0)
    by_cell, by_feature = np.ones((n, len(at.spans) + 1)), np.zeros((len(at.spans) + 1, len(mean)))
    by_feature[-1] = mean
    for v, (view, span) in enumerate(zip(problem.views, at.spans, strict=True)):
        by_cell[:, v], by_feature[v, span] = 0 if view.offset is None else view.offset, 1
    centred = aslinearoperator(surrogate) - aslinearoperator(by_cell) @ aslinearoperator(by_feature)
    centred = centred @ aslinearoperator(sparse.diags_array(at.weight))
    if 2 * q + 20 < min(surrogate.shape):
        first = np.random.default_rng(0).normal(size=min(surrogate.shape))
        u, d, vt = svds(centred, q, tol=1e-4, v0=first)
    else:
        u, d, vt = np.linalg.svd((surrogate - by_cell @ by_feature) * at.weight, full_matrices=False)
    at.loadings[:], at.intercepts[:] = vt[:q].T * d[:q] / np.sqrt(n), mean + at_zero
    return (u[:, :q] * np.sqrt(n)).astype(np.float32)


def _expect(
    _: Chunk, state: _State, linear: Sequence[np.ndarray], lam: Sequence[np.ndarray]
) -> tuple[_State, tuple[_Expected, ...]]:
    """Equations (6) and (7), and the sums for equation (8)."""
    factors, views = state
    shares = []
    for (table, tau), own_linear, own_lam in zip(views, linear, lam, strict=True):
        predictors, sums, x = table.predictors(factors), np.zeros((2, tau.shape[1])), table.values
        if table.view.family != "gaussian":
            trials = np.empty(0, np.float32) if table.view.trials is None else table.view.trials
            # The mode for a huge count is its log, where tau starts, so it is held there.
            huge = np.flatnonzero(x.data > MAX_COUNT) if table.view.trials is None else np.empty(0, int)
            held = np.searchsorted(x.indptr, huge, side="right") - 1, x.indices[huge]
            data = np.minimum(x.data, MAX_COUNT).astype(np.float32) if len(huge) else x.data
            tau[held] = np.log(MAX_COUNT)
            counts = Rows(x.indptr, x.indices, data.astype(np.float32, copy=False))
            expect(counts, tau, predictors, own_linear, own_lam, trials, sums)
            tau[held] = np.log(x.data[huge])
        known = predictors.T.astype(float)
        shares.append(_Expected(sums, predictors[:, :-2].T @ tau, known[:-2] @ known.T))
    return state, tuple(shares)


def _residuals(factors: np.ndarray, views: list[_Latent], linear: Sequence[np.ndarray]) -> np.ndarray:
    sums = [np.zeros((2, tau.shape[1])) for _, tau in views]
    for (table, tau), own_linear, own_sums in zip(views, linear, sums, strict=True):
        residual_moments(tau, table.predictors(factors), own_linear, own_sums)
    return np.hstack(sums)


def _adopt(
    chunk: Chunk, views: list[_Latent], factors: np.ndarray, linear: Sequence[np.ndarray]
) -> tuple[_State, np.ndarray]:
    return _State(factors[chunk.index], views), _residuals(factors[chunk.index], views, linear)


def _update_factors(
    _: Chunk, state: _State, linear: Sequence[np.ndarray], regression: Sequence[np.ndarray]
) -> tuple[_State, np.ndarray]:
    """Equation (9), and the sums for equations (10) and (11)."""
    factors = np.zeros_like(state.factors)
    for (table, tau), own_linear, own in zip(state.views, linear, regression, strict=True):
        factors += tau @ own - table.predictors(factors)[:, -2:] @ (own_linear[:, -2:].T.astype(float) @ own)
    return _State(factors, state.views), _residuals(factors, state.views, linear)


def _drop_tau(_: Chunk, state: _State) -> tuple[np.ndarray, None]:
    return state.factors, None


def fit_paper(cells: Cells, q: int, settings: Settings) -> Solution:
    problem, n, spans = cells.problem, cells.n_cells, cells.problem.spans
    at = Parameters.blank(problem, q)

    def by_view(rows: np.ndarray) -> list[np.ndarray]:
        return [np.ascontiguousarray(rows[span], np.float32) for span in spans]

    moments = cells.run(_adopt, _svd_start(cells, problem, at), by_view(at.linear))
    lam = np.maximum(moments[1] / n, MIN_DISPERSION)
    max_iter = settings.max_iter or PAPER_MAX_ITER
    tol = PAPER_TOL if settings.tol is None else settings.tol
    objective: list[float] = []
    converged = False
    while len(objective) < max_iter and not converged:
        shares = cells.run(_expect, by_view(at.linear), by_view(lam))
        for span, (_, factors_tau, gram) in zip(spans, shares, strict=True):
            explained = factors_tau - gram[:, q:] @ at.linear[span, q:].T
            at.loadings[span] = (
                explained.T @ np.linalg.pinv(gram[:, :q], hermitian=True) * at.weight[span, None]
            )
        weighted = at.loadings / lam[:, None]
        regression = weighted @ np.linalg.pinv(at.loadings.T @ weighted, 1e-12, hermitian=True)
        shift, squares = cells.run(_update_factors, by_view(at.linear), by_view(regression)) / n
        variances, likelihood = np.hstack([share.sums for share in shares])
        at.intercepts[:] += shift
        spread = squares - shift**2 + variances / n
        lam = np.maximum(spread, MIN_DISPERSION)

        objective.append(float(at.weight @ (likelihood - n * (spread / lam + np.log(lam)) / 2)))
        require_finite(objective)
        converged = len(objective) > 1 and abs(objective[-1] - objective[-2]) < tol * abs(objective[-2])

    at.low[:] = at.high[:] = lam
    # 1 / lambda - sigma^2 / lambda^2 is the curvature in z of a count's marginal likelihood.
    curvature = np.maximum(1 - variances / n / lam, 1e-6) / lam
    cells.run(_drop_tau)
    return Solution(with_full_rank(cells.factors), at, np.full(q, 1e-3), curvature, objective, converged)
