"""Where results live, and how to read them back."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._errors import InputError
from ..feature_types import kind_named
from ..modalities import Data, Modality, column, is_mudata, listing, modalities_of
from ..names import feature_names, require_symbols
from .record import FORMAT_VERSION, Recipe, Record

T = TypeVar("T")
DEFAULT_KEY = "overgfm"
#: Suffixes of a view's columns in var, and of its matrices in varm.
VAR_SUFFIXES = ("_dispersion", "_intercept", "_slope", "_weight")
VARM_SUFFIXES = ("", "_effects")
#: Suffixes of the other columns in var.
SHARE_SUFFIX, CHOSEN_SUFFIX, CEILING_SUFFIX = "_count_share", "_selected", "_norm_ceiling"
KIND_SUFFIX, MOST_COUNTS_SUFFIX = "_feature_type", "_counts_ceiling"
BELOW_CAP_SUFFIX = "_norm_below_cap"
#: Of the layer of corrected counts, and of the column in var that marks its features.
CORRECTED_SUFFIX = "_corrected"
#: Of the column in obs that marks the barcodes which the fit left out.
EMPTY_SUFFIX = "_near_empty"
#: Follows the key and "_" in a projected object's obs.
NOVELTY = "novelty"
_LEADS = ("clr", "lognorm", "log1p", "continuous", "counts", "binary", "norm")
_SCANPY_KEYS = ("neighbors", "pca", "umap", "tsne", "log1p", "hvg", "spatial", "leiden", "louvain", "paga")


def obsm_key(key: str) -> str:
    return f"X_{key}" if key == DEFAULT_KEY else key


def fit_key(key: str | None) -> str:
    return DEFAULT_KEY if key in (None, obsm_key(DEFAULT_KEY)) else str(key)


def holds_fit(value: object) -> bool:
    return isinstance(value, Mapping) and "format_version" in value and "elbo" in value


def require_storable(key_added: object) -> None:
    if not isinstance(key_added, str) or key_added in ("", ".", "..", "_index") or "/" in key_added:
        raise InputError(f"`key_added` is {key_added!r}, which a file cannot store. Pass a name without '/'.")


def checked_key(data: Data, key_added: str | None) -> str:
    """The key to write under, unless something else owns it."""
    if key_added is None:
        return DEFAULT_KEY
    require_storable(key_added)
    if key_added == obsm_key(DEFAULT_KEY):
        return DEFAULT_KEY
    if is_mudata(data) and key_added in data.mod:
        raise InputError(
            f"`key_added` is {key_added!r}, which MuData reserves for that modality. Choose another."
        )
    if key_added in _SCANPY_KEYS or (key_added in data.uns and not holds_fit(data.uns[key_added])):
        raise InputError(
            f"`key_added` is {key_added!r}, but uns[{key_added!r}] is reserved for other results. Choose "
            "another."
        )
    return key_added


@dataclass(frozen=True, eq=False)
class StoredView:
    """One view's parameters for the fitted features, in the basis of `obsm`."""

    modality: Modality
    recipe: Recipe
    name: str
    #: The fitted features' positions in the modality.
    columns: np.ndarray
    loadings: np.ndarray
    intercepts: np.ndarray
    slopes: np.ndarray
    dispersions: np.ndarray
    effects: np.ndarray
    #: Zero for a feature that was regressed on the factors afterwards.
    weights: np.ndarray

    #: Their names, or the symbols that were asked for.
    features: pd.Index

    def only(self, positions: np.ndarray) -> Self:
        per_feature = (
            field.name for field in fields(self) if field.name not in ("modality", "recipe", "name")
        )
        return replace(self, **{name: getattr(self, name)[positions] for name in per_feature})


class StoredFit:
    """A fit read back from an object, which may since have been saved, re-read or subset."""

    def __init__(self, data: Data, key: str | None = None, gene_symbols: str | None = None) -> None:
        self._modalities = {modality.name or "": modality for modality in modalities_of(data)}
        self.data, self.key = data, fit_key(key)
        if not holds_fit(data.uns.get(self.key)):
            fits = [name for name, value in data.uns.items() if holds_fit(value)]
            remedy = "Run og.tl.overgfm first, or for a modality pass its MuData."
            if obsm_key(self.key) in data.obsm:
                remedy = (
                    "Run og.tl.overgfm, or if these cells were projected, pass the object that was fitted."
                )
            remedy = f"Pass `key`; the fits here: {listing(fits)}." if fits else remedy
            raise InputError(f"uns[{self.key!r}] holds no fit. {remedy}")
        require_symbols(gene_symbols, *(modality.adata.var for modality in self._modalities.values()))
        self.uns, self.gene_symbols = data.uns[self.key], gene_symbols
        self.version = version = int(self.uns["format_version"])
        if version > FORMAT_VERSION:
            raise InputError(
                f"uns[{self.key!r}] has format version {version}, from a newer overgfm_sc; this one reads "
                f"up to version {FORMAT_VERSION}. Upgrade overgfm_sc."
            )
        try:
            self.record = Record.from_uns(self.uns["model"])
        except (KeyError, TypeError) as error:
            raise InputError(
                f"uns[{self.key!r}]['model'], part of the stored fit, is gone or damaged. Run "
                "og.tl.overgfm again."
            ) from error

    def _slot(self, holder: Mapping[str, T], name: str, where: str) -> T:
        if name not in holder:
            raise InputError(f"{where}[{name!r}], part of the stored fit, is gone. Run og.tl.overgfm again.")
        return holder[name]

    @property
    def factors(self) -> np.ndarray:
        factors = self._components(self.data.obsm, obsm_key(self.key), "obsm")
        if n_bad := int((~np.isfinite(factors).all(axis=1)).sum()):
            raise InputError(
                f"obsm[{obsm_key(self.key)!r}] is missing for {n_bad:,} cells, as after a join. Run "
                "og.tl.overgfm again, or place those cells with og.tl.project."
            )
        return factors

    @property
    def fitted_cells(self) -> np.ndarray | slice:
        """All but the near-empty barcodes."""
        name = self.key + EMPTY_SUFFIX
        return (
            ~column(self.data.obs, name).isin([True]).to_numpy()
            if name in self.data.obs.columns
            else slice(None)
        )

    def _components(self, holder: Mapping[str, ArrayLike], name: str, where: str) -> np.ndarray:
        values, n_comps = np.asarray(self._slot(holder, name, where)), len(self.record.cell_precision)
        if values.shape[1:] != (n_comps,):
            raise InputError(
                f"{where}[{name!r}] has shape {values.shape}, but the stored fit has {n_comps} factors. Run "
                "og.tl.overgfm again, and keep any cut or changed copy under another name."
            )
        return values

    def recipe(self, modality: str | None = None) -> Recipe:
        """That of the named modality; by default the RNA, or else the one with the most views."""
        recipes = self.record.recipes
        if modality is None:
            return max(recipes, key=lambda recipe: (recipe.assay == "RNA", len(recipe.views)))
        named = [r for r in recipes if modality in (r.name, r.title)]
        if named := named or [r for r in recipes if r.kind == (kind_named(modality) or modality)]:
            return named[0]
        raise InputError(
            f"The fit has no modality {modality!r}. It has: {listing(r.title or None for r in recipes)}."
        )

    def modality(self, recipe: Recipe) -> Modality:
        if recipe.name not in self._modalities:
            raise InputError(
                f"The fit used the modality {recipe.name!r}, which is gone. Run og.tl.overgfm again."
            )
        return self._modalities[recipe.name]

    def _column(self, recipe: Recipe, suffix: str) -> pd.Series:
        modality = self.modality(recipe)
        self._slot(dict.fromkeys(modality.adata.var.columns), self.key + suffix, f"{modality.label}.var")
        return column(modality.adata.var, self.key + suffix)

    def mask(self, recipe: Recipe) -> np.ndarray:
        """Over the modality's var: the features of the recipe's type."""
        if not recipe.kind:
            return np.ones(self.modality(recipe).adata.n_vars, bool)
        return (self._column(recipe, KIND_SUFFIX).astype(str) == recipe.kind).to_numpy()

    def var(self, recipe: Recipe, suffix: str) -> np.ndarray:
        """NaN for features of another type."""
        return np.where(self.mask(recipe), self._column(recipe, suffix).to_numpy(float), np.nan)

    def view(self, recipe: Recipe, name: str | None = None) -> StoredView:
        """The named view; by default the first."""
        name = recipe.views[0] if name is None else name
        if name not in recipe.views:
            raise InputError(f"The fit has no view {name!r} here. Choose among {listing(recipe.views)}.")
        modality = self.modality(recipe)
        dispersions, intercepts, slopes = (
            self.var(recipe, f"_{name}{suffix}") for suffix in VAR_SUFFIXES[:3]
        )
        if self.version == 1:  # a view had one weight
            weights = np.full(len(slopes), recipe.weights[recipe.views.index(name)])
        else:
            weights = self.var(recipe, f"_{name}_weight")
        if not len(used := np.flatnonzero(np.isfinite(dispersions))):
            raise InputError(
                f"None of the fitted features is left in {modality.label}. Run og.tl.overgfm again."
            )
        varm, where = modality.adata.varm, f"{modality.label}.varm"
        loadings = self._components(varm, f"{self.key}_{name}", where)[used].astype(float)
        effects = np.zeros((len(used), 0))
        if self.record.columns:
            effects = np.asarray(self._slot(varm, f"{self.key}_{name}_effects", where))[used].astype(float)
        return StoredView(
            modality,
            recipe,
            name,
            used,
            loadings,
            intercepts[used],
            slopes[used],
            dispersions[used],
            effects,
            weights[used],
            feature_names(modality.adata.var, self.gene_symbols)[used],
        )

    def linear_view(self, counts: StoredView) -> tuple[StoredView, np.ndarray] | None:
        """The view "norm" of the same features, and the share of their counts that its cap leaves.

        None for a fit without that view, or by an earlier release.
        """
        if counts.name != "counts" or self.key + BELOW_CAP_SUFFIX not in counts.modality.adata.var.columns:
            return None
        below_cap = self.var(counts.recipe, BELOW_CAP_SUFFIX)[counts.columns]
        if "norm" not in counts.recipe.views or np.isnan(below_cap).any():
            return None
        linear = self.view(counts.recipe, "norm")
        return linear.only(np.searchsorted(linear.columns, counts.columns)), below_cap

    def spreads(self, view: StoredView) -> np.ndarray:
        """The standard deviation of each feature's low-rank term, over the cells of the fit."""
        return np.linalg.norm(view.loadings @ self.record.basis.matrix.T, axis=1)

    def lead_view(self, recipe: Recipe) -> StoredView:
        """Of the views that were fitted, the one that reads most like log expression."""
        fitted = [name for name, weight in zip(recipe.views, recipe.weights, strict=True) if weight > 0]
        return self.view(recipe, min(fitted or recipe.views, key=_LEADS.index))

    def expression_view(self, modality: str | None, name: str | None) -> StoredView:
        """The named view; by default the counts, but for the peaks of a MuData the chance of being open.

        With no `modality`, it is of all the types of feature that share an AnnData and have that view.
        """
        recipe = self.recipe(modality)
        if name is None and "counts" in recipe.views:
            is_regressed = recipe.weights[recipe.views.index("counts")] == 0
            name = "binary" if is_regressed and recipe.views[0] == "binary" else "counts"
        view = self.view(recipe, name)
        kin = [r for r in self.record.recipes if r.name == recipe.name and view.name in r.views]
        return self.view(replace(recipe, kind=""), view.name) if modality is None and len(kin) > 1 else view

    def views(self) -> list[StoredView]:
        return [self.view(recipe, name) for recipe in self.record.recipes for name in recipe.views]
