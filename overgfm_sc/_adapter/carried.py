"""Carry labels and numbers from a reference's cells to their neighbours in a query."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._errors import InputError
from ..core.downstream.transfer import Neighbours
from .inputs.covariates import column_names
from .modalities import Data, cell_column, listing
from .options import ColumnNames
from .stored.distance import distance_map
from .stored.slots import DEFAULT_KEY, NOVELTY, StoredFit, obsm_key

_CONFIDENCE = "_confidence"
#: The most reference cells that are searched for neighbours.
MAX_VOTERS = 200_000
#: A label is unknown below this confidence, where about half are wrong.
LEAST_CONFIDENCE = 0.5
#: And above three times the query's median novelty, held within these. Another study is novel throughout.
NOVELTY_LIMITS = 0.1, 0.35


def columns_to_carry(fit: StoredFit, obs: ColumnNames) -> dict[str, pd.Series]:
    """The reference's columns, checked. Cells without a value are left out of each."""
    columns = {}
    for name in column_names(obs):
        if not isinstance(name, str):
            raise InputError(f"`obs` holds {name!r}. Pass the names of the reference's obs columns.")
        if name == NOVELTY or name.removesuffix(_CONFIDENCE) in set(column_names(obs)) - {name}:
            raise InputError(f"`obs` names {name!r}, whose result would replace another. Rename that column.")
        values = cell_column(fit.data, name, "obs").infer_objects()
        values = (
            values[np.isfinite(values.to_numpy(float, na_value=np.nan))]
            if _is_number(values)
            else values.dropna()
        )
        if len(values) < 2:
            raise InputError(
                f"The reference has {len(values)} cells with a value in {name!r}. Carrying it needs the "
                "reference's cells, so do not drop them."
            )
        columns[name] = values
    return columns


def picture_to_carry(fit: StoredFit, basis: str | None) -> dict[str, np.ndarray]:
    """The reference's coordinates by their name in obsm, which may have the prefix "X_"."""
    if basis is None:
        return {}
    obsm = fit.data.obsm
    name = next((own for own in (basis, f"X_{basis}") if isinstance(own, str) and own in obsm), None)
    if name is None or np.shape(obsm[name])[1:] not in ((2,), (3,)) or name == obsm_key(fit.key):
        raise InputError(
            f"`basis` is {basis!r}, but the reference's obsm has no such picture, only {listing(obsm)}. "
            "Compute one, as by sc.tl.umap, before you project."
        )
    if not np.isfinite(points := np.asarray(obsm[name], float)).all() or len(points) < 2:
        raise InputError(f"The reference's obsm[{name!r}] has missing values or no cells. Compute it again.")
    return {name: points}


def place_in_picture(fit: StoredFit, points: np.ndarray, placed: np.ndarray) -> np.ndarray:
    cells, metric = slice(None, None, 1 + len(points) // MAX_VOTERS), distance_map(fit)
    return (
        Neighbours.of(fit.factors[cells] @ metric, placed @ metric).middle(points[cells]).astype(np.float32)
    )


def mark_unknown(carried: dict[str, object], novelty: np.ndarray, label: str) -> dict[str, object]:
    """With `label` in the place of the labels that cannot be trusted."""
    marked, most = dict(carried), np.clip(3 * np.median(np.nan_to_num(novelty)), *NOVELTY_LIMITS)
    for name, labels in carried.items():
        if isinstance(labels, pd.Categorical):
            labels = (
                labels if label in labels.categories else labels.rename_categories(str).add_categories(label)
            )
            labels[(novelty > most) | (np.asarray(carried[name + _CONFIDENCE]) < LEAST_CONFIDENCE)] = label
            marked[name] = labels
    return marked


def require_free_columns(query: Data, key: str, names: Iterable[str]) -> None:
    """Under another prefix a result's name can be that of a user's column. Ours come as a set."""
    for name in names if key != DEFAULT_KEY else ():
        written = [f"{key}_{own}" for own in (name, name + _CONFIDENCE, NOVELTY)]
        taken = [own for own in written if own in query.obs.columns]
        if taken not in ([], written, written[-1:]):
            raise InputError(
                f"Carrying {name!r} would replace the query's own column {taken[0]!r}. Choose another "
                "`key_added`."
            )


def _is_number(values: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)


def _carried(values: pd.Series, neighbours: Neighbours) -> tuple[object, np.ndarray]:
    if _is_number(values):
        return neighbours.mean(values.to_numpy(float))
    labels = pd.Categorical(values)
    winners, confidence = neighbours.vote(labels.codes)
    return pd.Categorical.from_codes(winners, dtype=labels.dtype), confidence


def carry(
    fit: StoredFit, columns: dict[str, pd.Series], placed: np.ndarray, is_blank: np.ndarray
) -> dict[str, object]:
    """Each column's values for the placed cells, and a confidence from 0 to 1, by what follows the key.

    A blank cell has neighbours too, but they say nothing of it.
    """
    results: dict[str, object] = {}
    cells = found = None
    for name, values in columns.items():
        if len(values) > MAX_VOTERS:
            values = values.sample(MAX_VOTERS, random_state=0)
        if found is None or not values.index.equals(cells):
            cells, metric = values.index, distance_map(fit)
            found = Neighbours.of(fit.factors[cells] @ metric, placed @ metric)
        results[name], confidence = _carried(values, found)
        results[name + _CONFIDENCE] = np.where(is_blank, 0, confidence)
    return results
