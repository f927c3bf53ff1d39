"""Decide which features are fitted, from `mask_var`, `exclude_var` and what the features are."""

from collections.abc import Sequence, Set
from dataclasses import replace
from types import EllipsisType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._errors import InputError, warn
from ..._text import splicing_twins
from ...core.method.features import CHOSEN_GENES, LOG_GENES
from .. import logging
from ..modalities import Modality, as_array, column, has_names, in_order, listing, modalities_of
from ..options import Excluded, Mask
from ..technical import SPIKE_INS, technical_features

#: The column of var in which scanpy flags the highly variable genes.
_FLAGS = "highly_variable"
#: The value of `mask_var` that leaves the choice of genes to the fit.
_AUTO = "auto"
#: Flags earn a warning only if more than this many genes are expressed for each that is flagged.
EXPRESSED_PER_FLAGGED = 2


class Choice(NamedTuple):
    """The features of one modality that are to be fitted, and what chose them."""

    #: It lacks the excluded and the technical features, which must not count towards depth either.
    modality: Modality
    #: A mask over var, within the modality's features.
    wanted: np.ndarray
    #: The column that chose them, "array", "none" for all, or "auto" where the fit chooses.
    source: str
    #: Whether the user left `mask_var` at its default.
    is_default: bool = False
    #: The column that `exclude_var` named, "array" if it was not a column, or "" if it was not given.
    excluded_by: str = ""

    @property
    def is_open(self) -> bool:
        """Whether the fit is still to choose among the wanted features."""
        return self.source == _AUTO


def _from_container(modality: Modality, values: ArrayLike) -> np.ndarray:
    """Turn a value for each of the container's features into one for each row of the modality's var."""
    # mudata's varmap counts the modality's rows from 1, and has 0 for the features of other modalities.
    row_numbers = np.asarray(modality.container.varmap[modality.name]).ravel()
    in_modality = np.flatnonzero(row_numbers)
    order = np.argsort(row_numbers[in_modality])
    return np.asarray(values)[in_modality[order]]


def _mask_values(modality: Modality, given: Any, argument: str) -> np.ndarray:
    """Return a column or an array, of the modality or its container, in the order of the modality's var."""
    adata = modality.adata
    container = modality.container
    if not isinstance(given, str):
        has_container_names = has_names(given) and given.index.equals(container.var_names)
        ordered = given if has_container_names else in_order(given, adata.var_names, f"`{argument}`")
        mask = as_array(ordered, f"`{argument}`", "Pass one flat list of True or False.")
        fits_only_container = mask.shape == (container.n_vars,) and container.n_vars != adata.n_vars
        if modality.name is not None and fits_only_container:
            return _from_container(modality, mask)
        return mask
    if given in adata.var.columns:
        return column(adata.var, given).to_numpy()
    if given in container.var.columns:
        return _from_container(modality, container.var[given])
    raise InputError(
        f"`{argument}` names {given!r}, which is not a column of {modality.label}.var. "
        f"Choose among {listing(adata.var.columns)}, or leave it out."
    )


def _has_flags(modality: Modality) -> bool:
    """Return whether scanpy's flags have a value for each of the modality's features, and warn of gaps."""
    var = modality.adata.var
    if _FLAGS not in var.columns:
        return False
    is_missing = column(var, _FLAGS).isna().to_numpy()[modality.mask]
    # Antibodies that were joined to flagged genes have no flags at all, which needs no warning.
    is_unflagged_kind = bool(modality.kind) and is_missing.all()
    if is_missing.any() and not is_unflagged_kind:
        warn(
            f"{modality.label}.var['highly_variable'] is missing for {is_missing.sum():,} features, as after "
            "a join, so the fit chooses its own. Compute the flags again, or pass mask_var='auto' to confirm."
        )
    return not is_missing.any()


def _is_boolean(value: object) -> bool:
    return isinstance(value, bool | np.bool_)


def _checked_mask(modality: Modality, given: Any, argument: str) -> np.ndarray:
    """Return a column or an array as a mask over var, which is False outside the modality's features."""
    mask = _mask_values(modality, given, argument)
    in_modality = modality.mask
    n_vars = modality.adata.n_vars
    what = f"`{argument}`, {modality.label}.var[{given!r}]," if isinstance(given, str) else f"`{argument}`"
    is_flat = mask.shape == (n_vars,)
    # A join leaves a column of objects, with gaps for the other kinds of feature. Those gaps become False.
    if is_flat and mask.dtype == object and all(_is_boolean(flag) for flag in mask[in_modality]):
        mask = np.array([_is_boolean(flag) and flag for flag in mask], bool)
    n_missing = pd.isna(mask[in_modality]).sum() if is_flat else 0
    if n_missing:
        raise InputError(
            f"{what} is missing for {n_missing:,} features, as after a join. Pass True or False, with "
            "no missing values."
        )
    if mask.dtype != bool or not is_flat:
        raise InputError(
            f"{what} has shape {mask.shape} and dtype {mask.dtype}. Pass True or False, with no missing "
            f"values, for each of the {n_vars:,} features of {modality.label}."
        )
    if not mask.any() and argument == "mask_var":
        raise InputError(f"{what} selects no feature. Select some, or pass None for all.")
    return mask & in_modality


def find_mask(modality: Modality, mask_var: Mask) -> Choice:
    """Return the choice that `mask_var` makes. It may select none of one kind of feature.

    The default, `...`, follows scanpy's flags if there are any, and else leaves the choice to the fit.
    """
    if isinstance(mask_var, EllipsisType):
        default = _FLAGS if _has_flags(modality) else _AUTO
        return find_mask(modality, default)._replace(is_default=True)
    if mask_var is None:
        return Choice(modality, modality.mask, "none")
    if not isinstance(mask_var, str):
        return Choice(modality, _checked_mask(modality, mask_var, "mask_var"), "array")
    if mask_var == _AUTO and _AUTO not in modality.adata.var.columns:
        return Choice(modality, modality.mask, _AUTO)
    mask = _checked_mask(modality, mask_var, "mask_var")
    # A column that happens to be named "auto" must not pass for a choice that is left to the fit.
    return Choice(modality, mask, "array" if mask_var == _AUTO else mask_var)


def _excluded_features(modality: Modality, given: Excluded) -> np.ndarray:
    """Return a mask over var of what `exclude_var` leaves out, given as a column, a mask or names."""
    names = modality.adata.var_names
    all_modalities = modalities_of(modality.container)
    if given is None:
        return np.zeros(len(names), bool)
    if isinstance(given, str):
        # A column that only some modalities have excludes nothing from the others.
        owners = [other.name for other in all_modalities if given in other.adata.var.columns]
        if owners and modality.name not in owners:
            return np.zeros(len(names), bool)
        return _checked_mask(modality, given, "exclude_var")

    ordered = sorted(given) if isinstance(given, Set) else given
    values = as_array(ordered, "`exclude_var`", "Pass one flat list.").ravel()
    if not all(isinstance(value, str) for value in values):
        return _checked_mask(modality, given, "exclude_var")
    known = {name for other in all_modalities for name in other.adata.var_names}
    unknown = [name for name in values.tolist() if name not in known]
    if unknown:
        raise InputError(
            f"`exclude_var` names {listing(unknown)}: not among the var_names, which look like "
            f"{listing(names, 3)}. Check the names, or pass a mask such as adata.var_names.isin(names)."
        )
    return names.isin(values)


def _without(choice: Choice, mask: np.ndarray) -> Choice:
    """Return the choice without the features under a mask, which then neither are fitted nor set depth."""
    modality = replace(choice.modality, features=choice.modality.mask & ~mask)
    return choice._replace(modality=modality, wanted=choice.wanted & ~mask)


def _asked_choice(modality: Modality, mask_var: Mask, exclude_var: Excluded, *, flags: bool) -> Choice:
    """Return the choice that `mask_var` and `exclude_var` make together."""
    if mask_var is ... and not flags:
        choice = Choice(modality, modality.mask, _AUTO)
    else:
        choice = find_mask(modality, mask_var)
    choice = _without(choice, _excluded_features(modality, exclude_var))
    if exclude_var is None:
        return choice
    return choice._replace(excluded_by=exclude_var if isinstance(exclude_var, str) else "array")


def _further_splicing_states(modality: Modality, *, quiet: bool) -> np.ndarray:
    """Return a mask of all but each gene's first column, if genes have one for each state of splicing."""
    names = modality.adata.var_names
    genes = splicing_twins(list(names))
    if genes is None:
        return np.zeros(len(names), bool)
    is_further = pd.Index(genes).duplicated()
    if not quiet:
        warn(
            f"{modality.label} has several columns for each gene, for its spliced, unspliced and ambiguous "
            f"counts. Only the first is fitted, and {listing(names[is_further], 2)} are left "
            "out. To use all the counts, sum each gene's columns first."
        )
    return is_further


def _mention_technical(names: list[str]) -> None:
    """Tell of the technical features that were left out. Spike-ins are beyond doubt, and need no warning."""
    spike_ins = [name for name in names if SPIKE_INS.search(str(name))]
    others = [name for name in names if not SPIKE_INS.search(str(name))]
    if spike_ins:
        logging.info(f"    {len(spike_ins):,} spike-ins ({listing(spike_ins, 3)}) are left out")
    if others:
        warn(
            f"{len(others):,} features ({listing(others, 8)}) look like hashtags, isotype controls, "
            "guides, control probes or a counting tool's summary rows, and are left out. "
            "To fit them, select them with `mask_var`."
        )


def _wants_any(choices: Sequence[Choice]) -> bool:
    return any(choice.wanted.any() for choice in choices)


def choose(
    modalities: Sequence[Modality],
    masks: Sequence[Mask],
    excluded: Sequence[Excluded],
    *,
    quiet: bool = False,
    flags: bool = True,
) -> list[Choice]:
    """Return each modality's choice of features, from its `mask_var` and its `exclude_var`.

    Technical features are left out, unless a mask asks for them or there is nothing else to fit. scanpy's
    flags do not count as asking, since hashtags are as variable as can be. Without `flags`, the default mask
    ignores scanpy's flags.
    """
    asked = [
        _asked_choice(modality, mask_var, exclude_var, flags=flags)
        for modality, mask_var, exclude_var in zip(modalities, masks, excluded, strict=True)
    ]
    excludes_any = any(exclude_var is not None for exclude_var in excluded)
    if excludes_any and not _wants_any(asked):
        raise InputError("`exclude_var` leaves no feature to fit. Mark the features to leave out with True.")

    # The kinds of feature in one AnnData share its name and its var, which is searched only once.
    var_by_name = {modality.name: modality.adata.var for modality in modalities}
    technical_by_name = {name: technical_features(var, name) for name, var in var_by_name.items()}
    choices = []
    left_out_names: list[str] = []
    for choice in asked:
        modality = choice.modality
        is_technical = technical_by_name[modality.name] & modality.mask
        if choice.source in (_AUTO, _FLAGS):
            left_out_names.extend(modality.adata.var_names[is_technical & choice.wanted])
            is_ignored = is_technical | _further_splicing_states(modality, quiet=quiet)
        else:
            is_ignored = is_technical & ~choice.wanted
        choices.append(_without(choice, is_ignored))

    if not _wants_any(choices):
        return asked
    if not quiet:
        _mention_technical(left_out_names)
    return choices


def mention_narrow_flags(choice: Choice, n_expressed: int) -> None:
    """Warn if the fit follows scanpy's flags unasked, where it would choose many more genes itself.

    Flags that were set for PCA leave out most of the genes that separate subtypes.
    """
    n_flagged = int(choice.wanted.sum())
    has_many_unflagged = n_expressed > max(EXPRESSED_PER_FLAGGED * n_flagged, CHOSEN_GENES)
    would_choose_more = has_many_unflagged and n_flagged < LOG_GENES
    if choice.is_default and choice.source == _FLAGS and would_choose_more:
        warn(
            f"The fit follows {choice.modality.label}.var['highly_variable'], and so uses only {n_flagged:,} "
            f"of the {n_expressed:,} expressed genes. Its own choice usually separates subtypes much better, "
            "most of all in a subset of the cells that the flags were made for. Pass mask_var='auto' to let "
            "it choose, or mask_var='highly_variable' to keep the flags without this warning."
        )
