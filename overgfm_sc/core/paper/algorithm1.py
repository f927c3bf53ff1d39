"""Algorithm 1 of the paper, with the R package's start and defaults.

Each value x_ij depends on a latent y_ij ~ N(z_ij, lambda_j), where z_ij = b_j'h_i + mu_j + a_i. The algorithm
gives each y_ij a Gaussian posterior with the mean tau_ij and the variance sigma_ij^2, and stores all of tau.
In a Gaussian view tau is x, and sigma is 0. An iteration updates tau and sigma by the paper's equations (6)
and (7), which `algorithm1_kernels.py` holds. The M-step then updates, in this order,

    b_j      = (H'H)^-1 sum_i h_i (tau_ij - a_i - mu_j)                           (8)
    h_i      = (B' Lambda^-1 B)^-1 sum_j b_j (tau_ij - a_i - mu_j) / lambda_j     (9)
    mu_j     = mean_i (tau_ij - a_i - b_j'h_i)                                    (10)
    lambda_j = mean_i ((tau_ij - z_ij)^2 + sigma_ij^2)                            (11)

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

#: The number of iterations that the R package runs by default.
PAPER_MAX_ITER = 29
#: The R package's default tolerance, for the relative change of the bound.
PAPER_TOL = 1e-5
#: Each entry of tau is a float32.
BYTES_PER_ENTRY = 4
#: A rough allowance for the sparse copies of each non-zero value that the start holds.
BYTES_PER_NONZERO = 32
#: The tolerance of the truncated SVD, which only gives a start.
START_SVD_TOL = 1e-4
#: The paper gives the factors no prior. This faint precision keeps them finite when new cells are placed.
PAPER_CELL_PRECISION = 1e-3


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
    needed = BYTES_PER_ENTRY * problem.n_cells * n_features + BYTES_PER_NONZERO * n_nonzero
    available = available_bytes()
    if needed > available:
        raise InputError(
            f'method="paper" stores a number for each of {problem.n_cells:,} cells x {n_features:,} features '
            f"and needs about {in_gigabytes(needed)}, but {in_gigabytes(available)} of memory is available. "
            "Use the default method, which stores none, or fewer cells or features."
        )


class _Latent(NamedTuple):
    """One chunk's values and their tau, with an item for each view. The E-step changes tau in place."""

    #: The chunk's cells, as rows of the factors.
    cells: np.ndarray
    tables: list[Table]
    taus: list[np.ndarray]


class _ViewSums(NamedTuple):
    """One view's sums over cells after an E-step."""

    #: Two rows with a column for each feature: sigma^2, and the expected log-likelihood plus the entropy.
    per_feature: np.ndarray
    #: Factors x features: H' tau.
    factors_tau: np.ndarray
    #: Factors x predictors: H' [H, 1, a].
    gram: np.ndarray


def _first_tau(table: Table) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the starting tau of Appendix A.3, as a sparse matrix plus each feature's tau where x is 0."""
    x = table.values
    trials = table.view.trials
    if table.view.family == "poisson":
        return with_values(x, np.log1p(x.data, dtype=float)), np.zeros(x.shape[1])
    if trials is None or trials.max() == 1:
        return with_values(x, x.data.astype(float)), np.zeros(x.shape[1])
    # From tau = x, equation (7) diverges with many trials. The empirical logit is near the mode.
    tau_of_zero = np.where(trials > 1, -np.log1p(2 * trials), 0)
    entry_trials = trials[x.indices]
    logits = np.log((x.data + 0.5) / (entry_trials - x.data + 0.5)) - tau_of_zero[x.indices]
    return with_values(x, np.where(entry_trials > 1, logits, x.data)), tau_of_zero


def _start_chunk(chunk: Chunk) -> tuple[_Latent, sparse.csr_array, np.ndarray]:
    """Return a chunk's starting tau, and the two results of `_first_tau` with the views side by side."""
    tables = chunk.tables()
    taus = []
    sparse_taus = []
    taus_of_zero = []
    for table in tables:
        sparse_tau, tau_of_zero = _first_tau(table)
        tau = sparse_tau.astype(np.float32).toarray()
        tau += tau_of_zero.astype(np.float32)
        taus.append(tau)
        sparse_taus.append(sparse_tau)
        taus_of_zero.append(tau_of_zero)
    latent = _Latent(chunk.index, tables, taus)
    return latent, sparse.hstack(sparse_taus, format="csr"), np.concatenate(taus_of_zero)


def _centred_svd(
    sparse_tau: sparse.csr_array, means: np.ndarray, problem: Problem, parameters: Parameters
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the leading SVD of tau less its `means` and the offsets. Constant features are set to zero."""
    # What is subtracted is the low-rank product cell_terms @ feature_terms, so that tau can stay sparse. It
    # has a term for each view's offset, and a last one for the means.
    n_terms = len(problem.views) + 1
    cell_terms = np.ones((problem.n_cells, n_terms))
    feature_terms = np.zeros((n_terms, len(means)))
    for k, (view, span) in enumerate(zip(problem.views, parameters.spans, strict=True)):
        cell_terms[:, k] = 0 if view.offset is None else view.offset
        feature_terms[k, span] = 1
    feature_terms[-1] = means

    shorter_side = min(sparse_tau.shape)
    if shorter_side <= 2 * parameters.n_comps + 20:  # a Krylov space would be about as large as the matrix
        dense = (sparse_tau - cell_terms @ feature_terms) * parameters.weight
        return np.linalg.svd(dense, full_matrices=False)
    centred = aslinearoperator(sparse_tau) - aslinearoperator(cell_terms) @ aslinearoperator(feature_terms)
    centred = centred @ aslinearoperator(sparse.diags_array(parameters.weight))
    first_vector = np.random.default_rng(0).normal(size=shorter_side)
    return svds(centred, parameters.n_comps, tol=START_SVD_TOL, v0=first_vector)


def _start(cells: Cells, parameters: Parameters) -> tuple[list[_Latent], np.ndarray]:
    """Fill in loadings and intercepts by PCA of the starting tau. Return each chunk's tau and the factors."""
    latents, sparse_taus, taus_of_zero = zip(*cells.map(_start_chunk), strict=True)
    sparse_tau = sparse.vstack(sparse_taus, format="csr")
    del sparse_taus

    means = sparse_tau.mean(axis=0)
    left, singular, right = _centred_svd(sparse_tau, means, cells.problem, parameters)
    q = parameters.n_comps
    parameters.loadings[:] = right[:q].T * singular[:q] / np.sqrt(cells.n_cells)
    parameters.intercepts[:] = means + taus_of_zero[0]  # those of all chunks are the same
    factors = (left[:, :q] * np.sqrt(cells.n_cells)).astype(np.float32, order="C")
    return list(latents), factors


def _update_tau(
    table: Table, tau: np.ndarray, predictors: np.ndarray, linear: np.ndarray, dispersions: np.ndarray
) -> np.ndarray:
    """Update one view's tau in place, by equation (6) or (7), and return `_ViewSums.per_feature`."""
    sums = np.zeros((2, tau.shape[1]))
    if table.view.family == "gaussian":
        return sums
    x = table.values
    if table.view.trials is None:
        trials = np.empty(0, np.float32)
        huge = np.flatnonzero(x.data > MAX_COUNT)
    else:
        trials = table.view.trials
        huge = np.empty(0, int)

    # The mode for a huge count is its log, where tau starts. The kernel sees it capped, and it is put back.
    huge_rows = np.searchsorted(x.indptr, huge, side="right") - 1
    huge_columns = x.indices[huge]
    capped = np.minimum(x.data, MAX_COUNT).astype(np.float32) if len(huge) else x.data
    tau[huge_rows, huge_columns] = np.log(MAX_COUNT)
    counts = Rows(x.indptr, x.indices, capped.astype(np.float32, copy=False))
    expect(counts, tau, predictors, linear, dispersions, trials, sums)
    tau[huge_rows, huge_columns] = np.log(x.data[huge])
    return sums


def _e_step(
    latent: _Latent, factors: np.ndarray, linear: Sequence[np.ndarray], dispersions: Sequence[np.ndarray]
) -> tuple[_ViewSums, ...]:
    """Update one chunk's tau, and return each view's sums. `linear` holds each view's rows [b, mu, 1]."""
    chunk_factors = factors[latent.cells]
    view_sums = []
    for k, (table, tau) in enumerate(zip(latent.tables, latent.taus, strict=True)):
        predictors = table.predictors(chunk_factors)
        per_feature = _update_tau(table, tau, predictors, linear[k], dispersions[k])
        columns = predictors.T.astype(float)
        view_sums.append(_ViewSums(per_feature, predictors[:, :-2].T @ tau, columns[:-2] @ columns.T))
    return tuple(view_sums)


def _residual_sums(latent: _Latent, factors: np.ndarray, linear: Sequence[np.ndarray]) -> np.ndarray:
    """Return two rows with each feature's sum over one chunk of tau - z, and of its square."""
    chunk_factors = factors[latent.cells]
    view_sums = []
    for table, tau, view_linear in zip(latent.tables, latent.taus, linear, strict=True):
        sums = np.zeros((2, tau.shape[1]))
        residual_moments(tau, table.predictors(chunk_factors), view_linear, sums)
        view_sums.append(sums)
    return np.hstack(view_sums)


def _update_factors(
    latent: _Latent, factors: np.ndarray, linear: Sequence[np.ndarray], regression: Sequence[np.ndarray]
) -> np.ndarray:
    """Overwrite one chunk's rows of `factors` by equation (9), and return its new `_residual_sums`.

    `regression` holds each view's rows of Lambda^-1 B (B' Lambda^-1 B)^-1.
    """
    chunk_factors = np.zeros((len(latent.cells), factors.shape[1]), np.float32)
    for k, (table, tau) in enumerate(zip(latent.tables, latent.taus, strict=True)):
        # The intercepts and offsets are taken off after the product, which spares a copy of tau.
        one_and_offset = table.predictors(chunk_factors)[:, -2:]
        from_known = one_and_offset @ (linear[k][:, -2:].T.astype(float) @ regression[k])
        chunk_factors += tau @ regression[k] - from_known
    factors[latent.cells] = chunk_factors
    return _residual_sums(latent, factors, linear)


def _update_loadings(parameters: Parameters, view_sums: Sequence[_ViewSums]) -> None:
    """Overwrite the loadings by equation (8). A constant feature has the weight 0, and gets none."""
    q = parameters.n_comps
    for span, sums in zip(parameters.spans, view_sums, strict=True):
        cross_products = sums.factors_tau - sums.gram[:, q:] @ parameters.linear[span, q:].T
        inverse_gram = np.linalg.pinv(sums.gram[:, :q], hermitian=True)
        parameters.loadings[span] = cross_products.T @ inverse_gram * parameters.weight[span, None]


def fit_paper(cells: Cells, q: int, settings: Settings) -> Solution:
    """Fit `q` factors by Algorithm 1, until the bound settles or the iterations run out."""
    n = cells.n_cells
    parameters = Parameters.blank(cells.problem, q)
    max_iter = settings.max_iter or PAPER_MAX_ITER
    tol = PAPER_TOL if settings.tol is None else settings.tol

    def by_view(rows: np.ndarray) -> list[np.ndarray]:
        return [np.ascontiguousarray(rows[span], np.float32) for span in parameters.spans]

    latents, factors = _start(cells, parameters)
    _, mean_squares = cells.sum_over(latents, _residual_sums, factors, by_view(parameters.linear)) / n
    dispersions = np.maximum(mean_squares, MIN_DISPERSION)

    objective: list[float] = []
    converged = False
    while len(objective) < max_iter and not converged:
        view_sums = cells.sum_over(
            latents, _e_step, factors, by_view(parameters.linear), by_view(dispersions)
        )
        posterior_variances, likelihood = np.hstack([sums.per_feature for sums in view_sums])
        _update_loadings(parameters, view_sums)

        weighted = parameters.loadings / dispersions[:, None]
        # The cut-off drops factors whose loadings have vanished.
        regression = weighted @ np.linalg.pinv(parameters.loadings.T @ weighted, 1e-12, hermitian=True)
        residual_sums = cells.sum_over(
            latents, _update_factors, factors, by_view(parameters.linear), by_view(regression)
        )

        # These are equations (10) and (11). The new intercepts take the mean out of the residuals.
        mean_residuals, mean_squares = residual_sums / n
        parameters.intercepts[:] += mean_residuals
        expected_squares = mean_squares - mean_residuals**2 + posterior_variances / n
        dispersions = np.maximum(expected_squares, MIN_DISPERSION)

        bounds = likelihood - n * (expected_squares / dispersions + np.log(dispersions)) / 2
        objective.append(float(parameters.weight @ bounds))
        require_finite(objective)
        converged = len(objective) > 1 and abs(objective[-1] - objective[-2]) < tol * abs(objective[-2])
    del latents  # tau is most of the memory

    parameters.low[:] = dispersions
    parameters.high[:] = dispersions
    # 1 / lambda - sigma^2 / lambda^2 is the curvature in z of a count's marginal likelihood. The floor keeps
    # it positive.
    curvature = np.maximum(1 - posterior_variances / n / dispersions, 1e-6) / dispersions
    return Solution(
        factors=with_full_rank(factors),
        parameters=parameters,
        cell_precision=np.full(q, PAPER_CELL_PRECISION),
        curvature=curvature,
        objective=objective,
        converged=converged,
    )
