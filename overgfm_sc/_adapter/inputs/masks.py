"""Which features are to be fitted."""

from collections.abc import Sequence, Set
from dataclasses import replace
from types import EllipsisType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scanpy import logging

from ..._errors import InputError, warn
from ..._text import splicing_twins
from ...core.method.features import CHOSEN_GENES, LOG_GENES
from ..modalities import Modality, as_array, column, has_names, in_order, listing, modalities_of
from ..options import Excluded, Mask
from ..technical import SPIKE_INS, technical_features

_FLAGS, _AUTO = "highly_variable", "auto"


class Choice(NamedTuple):
    #: Less the features that are not biology, which must not count towards depth either.
    modality: Modality
    #: A mask over var, within the modality's features.
    wanted: np.ndarray
    #: The column that chose them, "array", "none" for all, or "auto" where the fit chooses.
    source: str
    #: Whether the user left `mask_var` at its default.
    is_default: bool = False
    #: The column that `exclude_var` named, "array", or nothing.
    excluded_by: str = ""

    @property
    def is_open(self) -> bool:
        return self.source == _AUTO


def _container_part(modality: Modality, values: ArrayLike) -> np.ndarray:
    """This modality's stretch of a value for each of the container's features."""
    position = np.asarray(modality.container.varmap[modality.name]).ravel()
    own = np.flatnonzero(position)
    return np.asarray(values)[own[np.argsort(position[own])]]


def _values(modality: Modality, mask_var: Any, argument: str) -> np.ndarray:
    adata, container = modality.adata, modality.container
    if not isinstance(mask_var, str):
        spans_container = has_names(mask_var) and mask_var.index.equals(container.var_names)
        ordered = mask_var if spans_container else in_order(mask_var, adata.var_names, f"`{argument}`")
        mask = as_array(ordered, f"`{argument}`", "Pass one flat list of True or False.")
        is_whole = modality.name is not None and mask.shape == (container.n_vars,) != (adata.n_vars,)
        return _container_part(modality, mask) if is_whole else mask
    if mask_var in adata.var.columns:
        return column(adata.var, mask_var).to_numpy()
    if mask_var in container.var.columns:
        return _container_part(modality, container.var[mask_var])
    raise InputError(
        f"`{argument}` names {mask_var!r}, which is not a column of {modality.label}.var. "
        f"Choose among {listing(adata.var.columns)}, or leave it out."
    )


def _has_flags(modality: Modality) -> bool:
    """Joining antibodies to flagged genes leaves them without a value."""
    var = modality.adata.var
    if _FLAGS not in var.columns:
        return False
    missing = column(var, _FLAGS).isna().to_numpy()[modality.mask]
    if missing.any() and not (modality.kind and missing.all()):
        warn(
            f"{modality.label}.var['highly_variable'] is missing for {missing.sum():,} features, as after a "
            "join, so the fit chooses its own. Compute the flags again, or pass mask_var='auto' to confirm."
        )
    return not missing.any()


def _checked_mask(modality: Modality, given: Any, argument: str) -> np.ndarray:
    mask, own, n_vars = _values(modality, given, argument), modality.mask, modality.adata.n_vars
    what = f"`{argument}`, {modality.label}.var[{given!r}]," if isinstance(given, str) else f"`{argument}`"
    is_flat = mask.shape == (n_vars,)
    if is_flat and mask.dtype == object and all(isinstance(flag, bool | np.bool_) for flag in mask[own]):
        mask = np.array([isinstance(flag, bool | np.bool_) and flag for flag in mask], bool)
    if is_flat and (n_missing := pd.isna(mask[own]).sum()):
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
    return mask & own


def find_mask(modality: Modality, mask_var: Mask) -> Choice:
    """What `mask_var` says. It may select none of one type of feature."""
    if isinstance(mask_var, EllipsisType):
        return find_mask(modality, _FLAGS if _has_flags(modality) else _AUTO)._replace(is_default=True)
    if mask_var is None:
        return Choice(modality, modality.mask, "none")
    if not isinstance(mask_var, str):
        return Choice(modality, _checked_mask(modality, mask_var, "mask_var"), "array")
    if mask_var == _AUTO and _AUTO not in modality.adata.var.columns:
        return Choice(modality, modality.mask, _AUTO)
    mask = _checked_mask(modality, mask_var, "mask_var")
    return Choice(modality, mask, "array" if mask_var == _AUTO else mask_var)


def _excluded(modality: Modality, given: Excluded) -> np.ndarray:
    """A mask, from a column, a mask or names."""
    names, parts = modality.adata.var_names, modalities_of(modality.container)
    owners = [part.name for part in parts if isinstance(given, str) and given in part.adata.var.columns]
    if given is None or (owners and modality.name not in owners):
        return np.zeros(len(names), bool)
    values = as_array(
        sorted(given) if isinstance(given, Set) else given, "`exclude_var`", "Pass one flat list."
    )
    if isinstance(given, str) or not all(isinstance(value, str) for value in values.ravel()):
        return _checked_mask(modality, given, "exclude_var")
    known = {name for part in parts for name in part.adata.var_names}
    if unknown := [name for name in values.ravel().tolist() if name not in known]:
        raise InputError(
            f"`exclude_var` names {listing(unknown)}: not among the var_names, which look like "
            f"{listing(names, 3)}. Check the names, or pass a mask such as adata.var_names.isin(names)."
        )
    return names.isin(values.ravel())


def _without(choice: Choice, mask: np.ndarray) -> Choice:
    modality = replace(choice.modality, features=choice.modality.mask & ~mask)
    return choice._replace(modality=modality, wanted=choice.wanted & ~mask)


def _further_splicing_states(part: Modality, *, quiet: bool) -> np.ndarray:
    """A mask of all but each gene's first column."""
    if (genes := splicing_twins(list(part.adata.var_names))) is None:
        return np.zeros(part.adata.n_vars, bool)
    further = pd.Index(genes).duplicated()
    if not quiet:
        warn(
            f"{part.label} has several columns for each gene, for its spliced, unspliced and ambiguous "
            f"counts. Only the first is fitted, and {listing(part.adata.var_names[further], 2)} are left "
            "out. To use all the counts, sum each gene's columns first."
        )
    return further


def choose(
    parts: Sequence[Modality],
    masks: Sequence[Mask],
    excluded: Sequence[Excluded],
    *,
    quiet: bool = False,
    flags: bool = True,
) -> list[Choice]:
    """Each part's choice. Features that are not biology are left out unless a mask asks for them.

    scanpy's flags do not ask, since hashtags are as variable as can be. An object of nothing else is fitted.
    Without `flags`, the default mask passes over them.
    """
    asked = [
        _without(
            Choice(part, part.mask, _AUTO) if mask is ... and not flags else find_mask(part, mask),
            _excluded(part, own),
        )._replace(excluded_by="" if own is None else own if isinstance(own, str) else "array")
        for part, mask, own in zip(parts, masks, excluded, strict=True)
    ]
    if asked and not any(choice.wanted.any() for choice in asked) and any(e is not None for e in excluded):
        raise InputError("`exclude_var` leaves no feature to fit. Mark the features to leave out with True.")
    technical = {p.name: technical_features(p.adata.var, p.name) for p in {p.name: p for p in parts}.values()}
    choices, left_out = [], []
    for choice in asked:
        part = choice.modality
        ignored = technical[part.name] & part.mask & (choice.source in (_AUTO, _FLAGS) or ~choice.wanted)
        left_out += list(part.adata.var_names[ignored & choice.wanted])
        if choice.source in (_AUTO, _FLAGS):
            ignored |= _further_splicing_states(part, quiet=quiet)
        choices.append(_without(choice, ignored))
    if not any(choice.wanted.any() for choice in choices):
        return asked
    if not quiet and (spike_ins := [name for name in left_out if SPIKE_INS.search(str(name))]):
        logging.info(
            f"    {len(spike_ins):,} spike-ins ({listing(spike_ins, 3)}) are left out"
        )  # there is no doubt
    if not quiet and (left_out := [name for name in left_out if not SPIKE_INS.search(str(name))]):
        warn(
            f"{len(left_out):,} features ({listing(left_out, 8)}) look like hashtags, isotype controls, "
            "guides, control probes or a counting tool's summary rows, and are left out. "
            "To fit them, select them with `mask_var`."
        )
    return choices


def mention_narrow_flags(choice: Choice, n_expressed: int) -> None:
    """Flags that were set for PCA leave out most of the genes that part subtypes."""
    n_flagged = int(choice.wanted.sum())
    is_wider = n_expressed > max(2 * n_flagged, CHOSEN_GENES) and n_flagged < LOG_GENES
    if choice.is_default and choice.source == _FLAGS and is_wider:
        warn(
            f"The fit follows {choice.modality.label}.var['highly_variable'], and so uses only {n_flagged:,} "
            f"of the {n_expressed:,} expressed genes. Its own choice usually separates subtypes much better, "
            "most of all in a subset of the cells that the flags were made for. Pass mask_var='auto' to let "
            "it choose, or mask_var='highly_variable' to keep the flags without this warning."
        )
