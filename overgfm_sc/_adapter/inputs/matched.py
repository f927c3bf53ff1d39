"""Read the counts of one of a model's modalities, from new cells or from its own, and find their depth."""

from dataclasses import replace
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ...core.execution.threads import Pool
from ...core.fitted.model import FittedModality
from ..modalities import Modality
from ..options import SizeFactors
from ..pairing import locate, spellings
from ..stored.fit import StoredFit
from ..technical import technical_features
from .layers import RAW, Place, Search
from .reading import Input, read_input
from .size_factors import given_depths

#: How far a set of features' share of the counts may differ between two samples.
SHARE_SLACK = 1.5
#: Shares that sum to less than 1 by more than this, which is above rounding, have lost some features.
LEAST_DROPPED_SHARE = 1e-6
#: Keeps the depth finite where the features in common held no counts.
_LEAST_COMMON_SHARE = 1e-12


class Matched(NamedTuple):
    """Some cells' counts, with the fitted modality that they answer to."""

    counts: Input
    modality: FittedModality
    #: For each row of the reference's var, its position in the input, or -1.
    positions: np.ndarray
    size_factors: SizeFactors

    def depths(self, pool: Pool) -> np.ndarray | None:
        """Return each cell's on the fit's scale, or None if the fit or the caller takes no size factors."""
        origin = self.modality.origin
        if origin.depth == "none" or self.size_factors is None:
            return None
        if not isinstance(self.size_factors, EllipsisType):
            return given_depths(self.counts, self.size_factors)
        if origin.depth == "column":
            return given_depths(self.counts, origin.depth_column)
        if origin.depth == "array":
            raise InputError(
                "The reference was fitted with an array of size factors. Pass `size_factors` on the same "
                "scale."
            )
        return self._totals(pool)

    def _totals(self, pool: Pool) -> np.ndarray:
        """Return each cell's total over the features that set the fit's depths.

        Where some of those are missing, it is the total over the rest, divided by their share of the counts.
        """
        origin = self.modality.origin
        if origin.count_shares is None:
            raise InputError(
                "The shares of the counts in var, part of the stored fit, are gone. Run og.tl.overgfm again."
            )
        scan = self.counts.scan
        is_common = np.isfinite(origin.count_shares) & (self.positions >= 0)
        common = self.positions[is_common]
        common_share = max(origin.count_shares[is_common].sum(), _LEAST_COMMON_SHARE)
        if len(common) == self.counts.source.n_features:
            return scan.totals / common_share
        # The query's other features may be those that the reference has since dropped, and hold as much.
        dropped_share = 1 - np.nansum(origin.count_shares)
        if dropped_share > LEAST_DROPPED_SHARE and not origin.has_excluded:
            expected = common_share / (common_share + dropped_share) * scan.sums.sum()
            observed = scan.sums[common].sum()
            if observed <= SHARE_SLACK * expected and expected <= SHARE_SLACK * observed:
                return scan.totals / (common_share + dropped_share)
        return self.counts.totals(common, pool) / common_share


def _search_as_in_fit(part: Modality, fit: StoredFit, modality: FittedModality, search: Search) -> Search:
    """Look where the reference had its counts, if the user names no place and the query has that one too."""
    origin = modality.origin
    search = search._replace(check_values=search.check_values and origin.check_values)
    if search.layer is not None or search.use_raw:
        return search
    if origin.layer == RAW and part.adata.raw is not None and search.use_raw is None:
        takes_raw = Place(part, RAW).seems_counts() or not origin.check_values
        return search._replace(use_raw=True if takes_raw else None)
    if origin.layer in part.adata.layers:
        return search._replace(layer=origin.layer)
    if not origin.layer and part.container is fit.data and Place(part, None).seems_counts():
        return search._replace(layer="X")  # the fit has chosen between two candidates already
    return search


def read_matched(
    part: Modality,
    fit: StoredFit,
    modality: FittedModality,
    search: Search,
    size_factors: SizeFactors,
    gene_symbols: str | None,
    pool: Pool,
) -> Matched:
    """Read a query's part, and match its features to those of the modality."""
    reference = fit.holder(modality)
    var = part.adata.var
    search = _search_as_in_fit(part, fit, modality, search)
    in_part = locate(reference, spellings(part, gene_symbols), gene_symbols)[modality.first_view.features]
    has_loadings = np.zeros(part.adata.n_vars, bool)
    has_loadings[np.flatnonzero(part.mask)[in_part[in_part >= 0]]] = True
    if not modality.origin.ignores_types:
        part = replace(part, features=part.mask & (has_loadings | ~technical_features(var, part.name)))
    counts = read_input(
        part, search, list(modality.views), pool, has_loadings if has_loadings.any() else None
    )

    if var.index.equals(reference.adata.var_names):  # then even repeated names and row numbers match
        in_var = counts.var_rows >= 0
        positions = np.full(part.adata.n_vars, -1)
        positions[counts.var_rows[in_var]] = np.flatnonzero(in_var)
        positions[~reference.mask] = -1
    else:
        names = [counts.names(name) for name in dict.fromkeys([gene_symbols, None])]
        positions = locate(reference, names, gene_symbols)
    return Matched(counts, modality, positions, size_factors)
