"""A fitted object: its model, its cells, and the names by which users ask for the model's parts."""

from functools import cached_property

import numpy as np
import pandas as pd

from ..._errors import InputError
from ...core.fitted.model import FittedModality, FittedView
from ..feature_types import kind_named
from ..modalities import Data, Modality, listing, modalities_of
from ..names import feature_names, require_symbols
from .codec import cells
from .codec.contents import own_items
from .codec.features import holder_of
from .codec.record import REPLACED, read_model
from .keys import fit_key, holds_fit, obsm_key


def _require_fit(data: Data, key: str) -> None:
    if holds_fit(data.uns.get(key)):
        return
    cells.require_one_fit(data, key)  # a join drops uns, and then this is the cause to name
    other_keys = [name for name, entry in data.uns.items() if holds_fit(entry)]
    if other_keys:
        remedy = f"Pass `key`; the fits here: {listing(other_keys)}."
    elif obsm_key(key) in data.obsm:
        remedy = (
            "Run og.tl.overgfm, or if these cells were projected, pass the object that was fitted. To keep a "
            "reference's fit in a join, put it first, and pass merge='first' and uns_merge='first'."
        )
    else:
        remedy = "Run og.tl.overgfm first, or for a modality pass its MuData."
    raise InputError(f"uns[{key!r}] holds no fit. {remedy}")


class StoredFit:
    """A fit read back from an object, which may since have been saved, re-read, subset or joined."""

    def __init__(self, data: Data, key: str | None = None, gene_symbols: str | None = None) -> None:
        holders = modalities_of(data)
        self.data = data
        self.key = fit_key(key)
        self.gene_symbols = gene_symbols
        _require_fit(data, self.key)
        self.entry = own_items(data.uns[self.key])
        require_symbols(gene_symbols, *(holder.adata.var for holder in holders))
        try:
            self.model = read_model(data, self.key)
        except InputError:
            cells.require_one_fit(data, self.key)  # a join keeps only what the fits have in common
            raise

    def require_own_factors(self) -> None:
        """Refuse an object unless this model placed all its cells, by the fit or by a projection."""
        cells.require_one_fit(self.data, self.key)
        if REPLACED in self.entry:
            raise InputError(
                f"og.tl.project has replaced the factors of the fit under uns[{self.key!r}]. Pass the "
                "reference, or run og.tl.overgfm again."
            )
        if any(fit_id != self.model.fit_id for fit_id in cells.read_fit_ids(self.data, self.key).index):
            raise InputError(
                f"The factors in obsm[{obsm_key(self.key)!r}] come from another fit than the one in "
                f"uns[{self.key!r}], as after a join of objects that were fitted apart. Run og.tl.overgfm "
                "again."
            )

    @cached_property
    def factors(self) -> np.ndarray:
        self.require_own_factors()
        return cells.read_factors(self.data, self.key, self.model.n_comps)

    @cached_property
    def fitted_cells(self) -> np.ndarray:
        """A mask of all but the near-empty barcodes."""
        return ~cells.read_near_empty(self.data, self.key)

    @cached_property
    def depths(self) -> np.ndarray | None:
        """Cells x modalities: the depths that the cells had when they were placed, if those are stored."""
        return cells.read_depths(self.data, self.key, self.model)

    def cell_weights(self) -> np.ndarray | None:
        """Return the same for the cells' weights, which are zero where a cell lacks a modality."""
        return cells.read_weights(self.data, self.key, self.model)

    def modality(self, name: str | None = None) -> FittedModality:
        """Return the named modality; by default the RNA, or else the one with the most views."""
        if name is None:
            return self.model.main_modality
        modalities = self.model.modalities
        by_name = [
            modality for modality in modalities if name in (modality.origin.name, modality.origin.title)
        ]
        by_kind = [modality for modality in modalities if modality.origin.kind == (kind_named(name) or name)]
        if not (by_name or by_kind):
            titles = listing(modality.origin.title or None for modality in modalities)
            raise InputError(f"The fit has no modality {name!r}. It has: {titles}.")
        return (by_name or by_kind)[0]

    def holder(self, modality: FittedModality) -> Modality:
        """Return the AnnData that holds a modality, with a mask of its features there."""
        return holder_of(self.data, self.key, modality.origin.name, modality.origin.kind)

    def view(self, modality: FittedModality, name: str | None = None) -> FittedView:
        """Return the named view; by default the first."""
        if name is None:
            return modality.first_view
        if name not in modality.view_weights:
            raise InputError(
                f"The fit has no view {name!r} here. Choose among {listing(modality.view_weights)}."
            )
        return modality.views[name]

    def names(self, modality: FittedModality, view: FittedView) -> pd.Index:
        """Return the names of a view's features, or the symbols that were asked for."""
        return feature_names(self.holder(modality).adata.var, self.gene_symbols)[view.features]

    def expression_views(
        self, modality_name: str | None, view_name: str | None
    ) -> list[tuple[FittedModality, FittedView]]:
        """Return the named view of a modality; by default its `expression_view`.

        With no modality named, the other types of feature in the same AnnData come too, if they have that
        view and are still there.
        """
        main = self.modality(modality_name)
        name = main.expression_view if view_name is None else view_name
        chosen = [main]
        if modality_name is None and name in main.view_weights:
            siblings = [
                modality for modality in self.model.modalities if modality.origin.name == main.origin.name
            ]
            with_view = [modality for modality in siblings if name in modality.view_weights]
            chosen = [modality for modality in with_view if self.holder(modality).mask.any()] or chosen
        return [(modality, self.view(modality, name)) for modality in chosen]
