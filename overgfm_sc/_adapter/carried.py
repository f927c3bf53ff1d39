"""Carry labels and numbers from a reference's cells to their neighbours in a query."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._errors import InputError
from ..core.downstream.transfer import Neighbours
from ..core.execution.threads import Pool
from ..core.fitted.distance import distance_map
from .inputs.covariates import column_names
from .modalities import Data, cell_column, listing
from .options import ColumnNames
from .stored.codec.cells import is_cell_slot
from .stored.fit import StoredFit
from .stored.keys import DEFAULT_KEY, NOVELTY, obsm_key
from .stored.outdated import mention_outdated_clusters

_CONFIDENCE = "_confidence"
#: A label is unknown below this confidence, where about half are wrong.
LEAST_CONFIDENCE = 0.5
#: And above this many times the query's median novelty, since another study is novel throughout.
NOVELTY_OVER_MEDIAN = 3
#: That limit is held within these, which were set on the benchmark's queries.
NOVELTY_LIMITS = 0.1, 0.35


def _is_number(values: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)


def columns_to_carry(fit: StoredFit, obs: ColumnNames) -> dict[str, pd.Series]:
    """Return the reference's columns, checked. Cells without a value are left out of each."""
    names = column_names(obs)
    columns = {}
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"`obs` holds {name!r}. Pass the names of the reference's obs columns.")
        is_a_confidence = name.endswith(_CONFIDENCE) and name.removesuffix(_CONFIDENCE) in names
        if name == NOVELTY or is_a_confidence or is_cell_slot(f"_{name}"):
            raise InputError(f"`obs` names {name!r}, whose result would replace another. Rename that column.")
        values = cell_column(fit.data, name, "obs").infer_objects()
        if _is_number(values):
            values = values[np.isfinite(values.to_numpy(float, na_value=np.nan))]
        values = values.dropna()
        if len(values) < 2:
            raise InputError(
                f"The reference has {len(values)} cells with a value in {name!r}. Carrying it needs the "
                "reference's cells, so do not drop them."
            )
        fit.require_own_factors()
        mention_outdated_clusters(fit.data, name)
        columns[name] = values
    return columns


def picture_to_carry(fit: StoredFit, basis: str | None) -> dict[str, np.ndarray]:
    """Return the reference's coordinates by their name in obsm, which may have the prefix "X_"."""
    if basis is None:
        return {}
    obsm = fit.data.obsm
    name = next((name for name in (basis, f"X_{basis}") if isinstance(name, str) and name in obsm), None)
    if name is None or np.shape(obsm[name])[1:] not in ((2,), (3,)) or name == obsm_key(fit.key):
        raise InputError(
            f"`basis` is {basis!r}, but the reference's obsm has no such picture, only {listing(obsm)}. "
            "Compute one, as by sc.tl.umap, before you project."
        )
    points = np.asarray(obsm[name], float)
    if not np.isfinite(points).all() or len(points) < 2:
        raise InputError(f"The reference's obsm[{name!r}] has missing values or no cells. Compute it again.")
    fit.require_own_factors()
    return {name: points}


def require_free_columns(query: Data, key: str, names: Iterable[str]) -> None:
    """Refuse to replace a user's column, which under another prefix can have a result's name."""
    if key == DEFAULT_KEY:
        return
    for name in names:
        written = [f"{key}_{suffix}" for suffix in (name, name + _CONFIDENCE, NOVELTY)]
        taken = [column for column in written if column in query.obs.columns]
        # An earlier projection leaves all three, or the novelty alone.
        if taken not in ([], written, written[-1:]):
            raise InputError(
                f"Carrying {name!r} would replace the query's own column {taken[0]!r}. Choose another "
                "`key_added`."
            )


class Voters:
    """The reference's cells that are nearest to some placed cells. Each set of them is searched only once."""

    def __init__(self, fit: StoredFit, placed: np.ndarray, pool: Pool) -> None:
        self._fit = fit
        self._placed = placed
        self._pool = pool
        self._searched: dict[bytes, Neighbours] = {}

    def among(self, cells: np.ndarray) -> Neighbours:
        """`cells` are positions in the reference."""
        key = cells.astype(np.int64).tobytes()
        if key not in self._searched:
            metric = distance_map(self._fit.model)
            known = self._fit.factors[cells] @ metric
            self._searched[key] = Neighbours.of(known, self._placed @ metric, self._pool)
        return self._searched[key]


def place_in_picture(voters: Voters, points: np.ndarray) -> np.ndarray:
    return voters.among(np.arange(len(points))).middle(points).astype(np.float32)


def _carried(values: pd.Series, neighbours: Neighbours) -> tuple[object, np.ndarray]:
    if _is_number(values):
        return neighbours.mean(values.to_numpy(float))
    labels = pd.Categorical(values)
    winners, confidence = neighbours.vote(labels.codes)
    return pd.Categorical.from_codes(winners, dtype=labels.dtype), confidence


def carry(voters: Voters, columns: dict[str, pd.Series], has_counts: np.ndarray) -> dict[str, object]:
    """Return each column's values for the placed cells, and a confidence, by what follows the key.

    A cell without counts has neighbours too, but they say nothing of it.
    """
    results: dict[str, object] = {}
    for name, values in columns.items():
        results[name], confidence = _carried(values, voters.among(values.index.to_numpy()))
        results[name + _CONFIDENCE] = np.where(has_counts, confidence, 0)
    return results


def mark_unknown(carried: dict[str, object], novelty: np.ndarray, label: str) -> dict[str, object]:
    """Put `label` in the place of the labels that cannot be trusted."""
    is_novel = novelty > np.clip(NOVELTY_OVER_MEDIAN * np.median(np.nan_to_num(novelty)), *NOVELTY_LIMITS)
    marked = dict(carried)
    for name, labels in carried.items():
        if isinstance(labels, pd.Categorical):
            if label not in labels.categories:
                labels = labels.rename_categories(str).add_categories(label)
            labels[is_novel | (np.asarray(carried[name + _CONFIDENCE]) < LEAST_CONFIDENCE)] = label
            marked[name] = labels
    return marked
