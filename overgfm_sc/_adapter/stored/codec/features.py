"""A model's columns in var and matrices in varm. They follow the features through any subsetting."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...._errors import InputError
from ....core.data.named_views import VIEWS
from ....core.fitted.model import FittedModality, FittedModel, FittedView
from ...modalities import Data, Modality, column, modalities_of
from ..edits import Edits

#: What follows the key and the view's name in a column of var, and the field of `FittedView` that it holds.
_VIEW_COLUMNS = {
    "_dispersion": "dispersions",
    "_intercept": "intercepts",
    "_slope": "slopes",
    "_weight": "weights",
    "_ceiling": "ceiling",
    "_below_cap": "below_cap",
}
#: The same in varm.
_VIEW_MATRICES = {"": "loadings", "_effects": "effects"}
#: What follows the key in a modality's other columns of var, and in its other matrix in varm.
_FIT_ID = "_fit_id"
_KIND = "_feature_type"
_SELECTED = "_selected"
_COUNT_SHARE = "_count_share"
_STATE_MOMENTS = "_state_moments"


def require_slot(names: Any, name: str, where: str) -> None:
    if name not in names:
        raise InputError(f"{where}[{name!r}], part of the stored fit, is gone. Run og.tl.overgfm again.")


def read_components(holder: Mapping[str, Any], name: str, where: str, n_comps: int) -> np.ndarray:
    """Read factors or loadings."""
    require_slot(holder, name, where)
    values = np.asarray(holder[name])
    if values.shape[1:] != (n_comps,):
        raise InputError(
            f"{where}[{name!r}] has shape {values.shape}, but the stored fit has {n_comps} factors. Run "
            "og.tl.overgfm again, and keep any cut or changed copy under another name."
        )
    return values


def holder_of(data: Data, key: str, name: str, kind: str) -> Modality:
    """Return the part of the object that holds a fitted modality, with a mask of the features of its type."""
    holder = next((modality for modality in modalities_of(data) if (modality.name or "") == name), None)
    if holder is None:
        raise InputError(f"The fit used the modality {name!r}, which is gone. Run og.tl.overgfm again.")
    if not kind:
        return holder
    require_slot(holder.adata.var.columns, key + _KIND, f"{holder.label}.var")
    is_of_kind = (column(holder.adata.var, key + _KIND).astype(str) == kind).to_numpy()
    return Modality(holder.name, holder.adata, holder.container, kind, is_of_kind)


@dataclass(eq=False)
class StoredFeatures(Mapping[str, FittedView]):
    """One modality's views by name. Each is read when it is first asked for, since it can be large.

    So a fit still serves for its other views and modalities if the user has deleted some.
    """

    data: Data
    key: str
    name: str
    kind: str
    view_weights: dict[str, float]
    n_comps: int
    has_effects: bool
    version: int
    fit_id: str
    _views: dict[str, FittedView] = field(default_factory=dict)

    def __iter__(self) -> Iterator[str]:
        return iter(self.view_weights)

    def __len__(self) -> int:
        return len(self.view_weights)

    def __getitem__(self, name: str) -> FittedView:
        if name not in self.view_weights:
            raise KeyError(name)
        if name not in self._views:
            self._views[name] = self._read_view(name)
        return self._views[name]

    @cached_property
    def _holder(self) -> Modality:
        return holder_of(self.data, self.key, self.name, self.kind)

    def _column(self, suffix: str) -> np.ndarray:
        """Read a column of var, with NaN for features of another type."""
        var = self._holder.adata.var
        require_slot(var.columns, self.key + suffix, f"{self._holder.label}.var")
        return np.where(self._holder.mask, column(var, self.key + suffix).to_numpy(float), np.nan)

    def _optional_column(self, suffix: str) -> np.ndarray | None:
        try:
            return self._column(suffix)
        except InputError:
            return None

    def _require_own_features(self) -> None:
        """Refuse features whose parameters another fit wrote, since those belong to other axes."""
        holder = self._holder
        name = self.key + _FIT_ID
        if name not in holder.adata.var.columns:
            return
        fit_ids = column(holder.adata.var, name).dropna().astype(str)
        n_foreign = int((~fit_ids.isin([self.fit_id, ""])).sum())
        if n_foreign:
            raise InputError(
                f"The loadings of {n_foreign:,} features in {holder.label} come from another fit than the "
                f"one in uns[{self.key!r}]. Either objects were joined that were fitted apart, or a MuData "
                "and one of its modalities were fitted under the same key. Run og.tl.overgfm again, with "
                "`key_added` to keep both fits."
            )

    def _read_view(self, name: str) -> FittedView:
        self._require_own_features()
        holder = self._holder
        dispersions = self._column(f"_{name}_dispersion")
        rows = np.flatnonzero(np.isfinite(dispersions))
        if not len(rows):
            of_kind = f" of the type {self.kind!r}" if self.kind else ""
            raise InputError(
                f"None of the fitted features{of_kind} is left in {holder.label}. Run og.tl.overgfm again."
            )
        varm = holder.adata.varm
        where = f"{holder.label}.varm"
        effects = np.zeros((len(rows), 0))
        if self.has_effects:
            require_slot(varm, f"{self.key}_{name}_effects", where)
            effects = np.asarray(varm[f"{self.key}_{name}_effects"])
            effects = effects if len(rows) == len(effects) else effects[rows]  # they can be too large to copy
        if self.version == 1:  # a view had one weight
            weights = np.full(len(rows), self.view_weights[name])
        else:
            weights = self._column(f"_{name}_weight")[rows]
        has_ceiling = name == "norm" or (name == "counts" and self.version > 1)
        below_cap = self._optional_column(f"_{name}_below_cap")
        return FittedView(
            name=name,
            features=rows,
            loadings=read_components(varm, f"{self.key}_{name}", where, self.n_comps)[rows].astype(float),
            intercepts=self._column(f"_{name}_intercept")[rows],
            slopes=self._column(f"_{name}_slope")[rows],
            effects=effects,
            dispersions=dispersions[rows],
            weights=weights,
            ceiling=self._column(f"_{name}_ceiling")[rows] if has_ceiling else None,
            below_cap=None if below_cap is None or np.isnan(below_cap[rows]).any() else below_cap[rows],
        )

    # The rest is read along with the model, so what is gone gives no error yet.

    def fitted_rows(self) -> np.ndarray:
        """Return the rows of var that have loadings."""
        dispersions = self._optional_column(f"_{next(iter(self))}_dispersion")
        return np.zeros(0, int) if dispersions is None else np.flatnonzero(np.isfinite(dispersions))

    def count_shares(self) -> np.ndarray | None:
        return self._optional_column(_COUNT_SHARE)

    def state_sums(self) -> list[np.ndarray] | None:
        """Return the sums and the squares of `StateMoments`."""
        rows = self.fitted_rows()
        if not len(rows) or self.key + _STATE_MOMENTS not in self._holder.adata.varm:
            return None
        return np.vsplit(np.asarray(self._holder.adata.varm[self.key + _STATE_MOMENTS])[rows].T, 2)


def _fill(slots: dict[str, np.ndarray], name: str, n_vars: int, rows: np.ndarray, values: np.ndarray) -> None:
    """Fill some rows of a slot. The rest stay zero in a matrix, and else NaN, False or empty."""
    if values.ndim == 2 and np.array_equal(rows, np.arange(n_vars)):  # batch effects can be too large to copy
        slots[name] = values.astype(np.float32, copy=False)
        return
    if name not in slots:
        if values.ndim == 2:
            slots[name] = np.zeros((n_vars, values.shape[1]), np.float32)
        elif values.dtype == bool:
            slots[name] = np.zeros(n_vars, bool)
        else:
            slots[name] = np.full(n_vars, "", object) if values.dtype == object else np.full(n_vars, np.nan)
    slots[name][rows] = values


def _encode_features(slots: dict[str, np.ndarray], modality: FittedModality, n_vars: int) -> None:
    """Add a modality's values to the slots of its AnnData, by what follows the key in their names."""
    rows = modality.first_view.features
    if modality.selected is not None:
        _fill(slots, _SELECTED, n_vars, rows, modality.selected)
    for view in modality.views.values():
        for suffix, attribute in (_VIEW_COLUMNS | _VIEW_MATRICES).items():
            values = getattr(view, attribute)
            if values is not None and values.size:
                _fill(slots, f"_{view.name}{suffix}", n_vars, rows, values)
    if modality.state_moments is not None:
        moments = np.vstack([modality.state_moments.sums, modality.state_moments.squares]).T
        _fill(slots, _STATE_MOMENTS, n_vars, rows, moments)
    origin = modality.origin
    if origin.count_shares is not None:
        counted = np.flatnonzero(np.isfinite(origin.count_shares))
        _fill(slots, _COUNT_SHARE, n_vars, counted, origin.count_shares[counted])
    if origin.kind and origin.features is not None:
        _fill(slots, _KIND, n_vars, origin.features, np.full(len(origin.features), origin.kind, object))


def write_features(edits: Edits, data: Data, key: str, model: FittedModel) -> None:
    """Write the model's slots, and remove those that only an earlier fit under this key had."""
    of_views = [f"_{view}{suffix}" for view in VIEWS for suffix in _VIEW_COLUMNS]
    in_var = [_FIT_ID, _KIND, _SELECTED, *of_views, _COUNT_SHARE]
    in_varm = [*(f"_{view}{suffix}" for view in VIEWS for suffix in _VIEW_MATRICES), _STATE_MOMENTS]
    for holder in modalities_of(data):
        slots: dict[str, Any] = {}
        for modality in model.modalities:
            if modality.origin.name == (holder.name or ""):
                _encode_features(slots, modality, holder.adata.n_vars)
                slots[_FIT_ID] = pd.Categorical.from_codes(np.zeros(holder.adata.n_vars, int), [model.fit_id])
        for frame, suffixes in ((holder.adata.var, in_var), (holder.adata.varm, in_varm)):
            for suffix in suffixes:
                if suffix in slots:
                    edits.set(frame, key + suffix, slots[suffix])
                else:
                    edits.remove(frame, key + suffix)
        if holder.name is not None:  # mudata 0.3 copies the modalities' columns up into the container
            for suffix in in_var:
                edits.remove(data.var, key + suffix)
                edits.remove(data.var, f"{holder.name}:{key}{suffix}")
