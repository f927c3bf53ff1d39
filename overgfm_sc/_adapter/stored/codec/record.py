"""A model's entry in uns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...._errors import InputError
from ....core.batches.alignment import ASSUMED_STATE_SIZE, Alignment
from ....core.fitted.columns import Column
from ....core.fitted.count_matrix import Origin
from ....core.fitted.model import FittedModality, FittedModel, StateMoments, fit_id_of
from ....core.linear.axes import Basis
from ...modalities import Data
from ...names import storable
from .contents import Entry, own_items, with_contents
from .features import StoredFeatures

FORMAT_VERSION = 3
#: From this format on, a fit marks its cells and features, and lists its items.
FIRST_FORMAT_WITH_IDS = 3
#: Marks a fit whose factors a projection onto another has replaced.
REPLACED = "factors_replaced"
#: The error of shares that were stored in float64, and sum to 1.
_SHARE_ROUNDING = 1e-5


def _plain(value: object) -> Any:
    """Return a Python scalar or list, whatever array type a reader chose."""
    return np.asarray(value).tolist()


def _texts(entry: Entry, key: str) -> list[str]:
    return [str(value) for value in _plain(entry.get(key, []))]


def _optional(entry: Entry, key: str) -> np.ndarray | None:
    return np.asarray(entry[key]) if key in entry else None


def _without_none(entry: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in entry.items() if value is not None}


def _by_position(entries: Sequence[dict[str, object]]) -> dict[str, object]:
    """Key a list by position, since a name may hold characters that a file's keys cannot."""
    return {str(k): entry for k, entry in enumerate(entries)}


def _in_order(entry: Entry, key: str) -> list[Entry]:
    group = entry.get(key, {})
    return [group[str(k)] for k in range(len(group))]


def _encode_column(column: Column) -> dict[str, object]:
    # Early versions of anndata 0.12 cannot read an empty list lazily, so those are left out.
    return _without_none(
        {
            "name": column.name,
            "kind": column.kind,
            "levels": column.levels or None,
            "centre": column.centre,
            "scale": column.scale,
            "within": column.within or None,
            "sizes": column.sizes or None,
        }
    )


def _decode_column(entry: Entry) -> Column:
    return Column(
        name=_plain(entry["name"]),
        kind=_plain(entry["kind"]),
        levels=_texts(entry, "levels"),
        centre=_plain(entry["centre"]),
        scale=_plain(entry["scale"]),
        within=_texts(entry, "within"),
        sizes=_plain(entry.get("sizes", [])),
    )


def _encode_alignment(alignment: Alignment | None) -> dict[str, object] | None:
    if alignment is None:
        return None
    by_level = {
        "absorbed": alignment.absorbed,
        "log_odds": alignment.log_odds,
        "shifts": alignment.shifts,
        "mean_shifts": alignment.mean_shifts,
        "ambiguous": alignment.ambiguous,
    }
    return _without_none(
        {
            "origin": alignment.origin,
            "metric": alignment.metric,
            "directions": alignment.directions,
            "bandwidth": alignment.bandwidth,
            "means": alignment.means,
            "sizes": alignment.sizes,
            **(by_level if len(alignment.shifts) else {}),  # an empty array cannot be read lazily either
        }
    )


def _decode_alignment(entry: Entry | None) -> Alignment | None:
    if entry is None:
        return None
    n_states, n_factors = np.shape(entry["means"])

    def by_level(key: str, *shape: int) -> np.ndarray:
        return np.asarray(entry[key]) if "shifts" in entry else np.zeros((0, *shape), np.float32)

    return Alignment(
        origin=np.asarray(entry["origin"]),
        metric=np.asarray(entry["metric"]),
        directions=np.asarray(entry["directions"]),
        bandwidth=float(entry["bandwidth"]),
        means=np.asarray(entry["means"]),
        absorbed=by_level("absorbed", n_factors),
        log_odds=by_level("log_odds", n_states),
        shifts=by_level("shifts", n_states, n_factors),
        mean_shifts=by_level("mean_shifts", n_factors),
        sizes=np.asarray(entry["sizes"]) if "sizes" in entry else ASSUMED_STATE_SIZE,
        ambiguous=_optional(entry, "ambiguous"),
    )


def _encode_modality(modality: FittedModality) -> dict[str, object]:
    origin = modality.origin
    return _without_none(
        {
            "name": origin.name,
            "kind": origin.kind,
            "layer": origin.layer,
            "check_values": origin.check_values,
            "depth": origin.depth,
            "depth_column": origin.depth_column,
            "assay": modality.assay,
            "views": list(modality.view_weights),
            "weights": list(modality.view_weights.values()),
            "median_depth": modality.median_depth,
            "cell_weights": modality.cell_weights,
            "n_features": len(modality.first_view.features),
            "information": modality.information,
            "effect_priors": modality.effect_priors,
            "state_masses": None if modality.state_moments is None else modality.state_moments.masses,
        }
    )


def _explained_keys(origin: Origin, is_first: bool, view: str) -> tuple[str, str]:
    """Return a view's key in "variance_explained", and its key before 0.3.0, which Windows cannot store.

    `is_first` is whether the modality is the first type of feature in its AnnData.
    """
    earlier = view if is_first else f"{origin.kind.replace('/', ' ')}:{view}"
    return storable(earlier), earlier


def _encode_explained(modalities: Sequence[FittedModality]) -> dict[str, Any]:
    """Key the shares by view, and in a MuData first by the modality's name."""
    by_name: dict[str, dict[str, np.ndarray]] = {}
    for modality in modalities:
        is_first = modality.origin.name not in by_name
        by_view = by_name.setdefault(modality.origin.name, {})
        for view, shares in modality.variance_explained.items():
            by_view[_explained_keys(modality.origin, is_first, view)[0]] = shares
    return by_name.get("", by_name)


def _decode_explained(
    stored: Entry, origin: Origin, is_first: bool, views: list[str]
) -> dict[str, np.ndarray]:
    by_view = stored.get("variance_explained", {})
    by_view = by_view.get(origin.name, {}) if origin.name else by_view
    return {
        view: np.asarray(by_view[key])
        for view in views
        for key in _explained_keys(origin, is_first, view)
        if key in by_view
    }


def _is_cut(entry: Entry, origin: Origin, features: StoredFeatures) -> bool:
    if "n_features" in entry:
        return len(features.fitted_rows()) < int(entry["n_features"])
    # Before format 3 only the shares of the counts tell, and those leave out the features that only .raw has.
    shares = origin.count_shares
    return shares is not None and origin.layer != ".raw" and bool(np.nansum(shares) < 1 - _SHARE_ROUNDING)


def _decode_modality(data: Data, key: str, stored: Entry, index: int) -> FittedModality:
    record = stored["model"]
    entries = _in_order(record, "modalities")
    entry = entries[index]
    version = int(stored["format_version"])
    name = _plain(entry["name"])
    kind = _plain(entry.get("kind", ""))
    depth = _plain(entry["depth"])
    view_weights = dict(zip(_texts(entry, "views"), _plain(entry["weights"]), strict=True))
    features = StoredFeatures(
        data=data,
        key=key,
        name=name,
        kind=kind,
        view_weights=view_weights,
        n_comps=len(record["cell_precision"]),
        has_effects=bool(len(record.get("columns", {}))),
        version=version,
        fit_id=fit_id_in(stored),
    )
    origin = Origin(
        name=name,
        kind=kind,
        layer=_plain(entry["layer"]),
        check_values=_plain(entry.get("check_values", True)),
        depth=depth,
        depth_column=_plain(entry["depth_column"]),
        count_shares=features.count_shares() if depth == "totals" else None,
        has_excluded="exclude_var" in stored.get("params", {}),
        ignores_types=version == 1,
    )
    is_first = all(_plain(other["name"]) != name for other in entries[:index])
    state_sums = features.state_sums() if "state_masses" in entry else None
    error_variances = _optional(record, "error_variances")
    return FittedModality(
        origin=origin,
        assay=_plain(entry.get("assay", "")),
        views=features,
        view_weights=view_weights,
        median_depth=_plain(entry["median_depth"]),
        cell_weights=_plain(entry.get("cell_weights", "none")),
        variance_explained=_decode_explained(stored, origin, is_first, list(view_weights)),
        error_variances=None if error_variances is None else error_variances[index],
        is_cut=_is_cut(entry, origin, features),
        information=_optional(entry, "information"),
        effect_priors=_optional(entry, "effect_priors"),
        state_moments=None
        if state_sums is None
        else StateMoments(np.asarray(entry["state_masses"]), *state_sums),
    )


def encode_model(model: FittedModel, params: dict[str, object]) -> dict[str, object]:
    """Return the entry of uns. `params` are the call's options, which are kept for the user to read."""
    error_variances = [modality.error_variances for modality in model.modalities]
    record = {
        "method": model.method,
        "modalities": _by_position([_encode_modality(modality) for modality in model.modalities]),
        "columns": _by_position([_encode_column(column) for column in model.columns]),
        "basis": {"centre": model.basis.centre, "matrix": model.basis.matrix},
        "cell_precision": model.cell_precision,
        "least_signal": model.least_signal,
        "error_variances": np.array(error_variances) if model.columns else None,
        "alignment": _encode_alignment(model.alignment),
        "correction_states": _encode_alignment(model.correction_states),
    }
    entry = _without_none(
        {
            "format_version": FORMAT_VERSION,
            "fit_id": model.fit_id,
            "params": {
                "n_comps": model.n_comps,
                "method": model.method,
                "whiten": model.is_whitened,
                **params,
            },
            "elbo": model.objective,
            "converged": model.converged,
            "variance_ratio": model.variance_ratio,
            "variance_explained": _encode_explained(model.modalities),
            "variance_over_edge": model.variance_over_edge,
            "singular_value_ratios": model.singular_value_ratios,
            "model": _without_none(record),
        }
    )
    return with_contents(entry)


def _decode_basis(entry: Entry) -> Basis:
    return Basis(np.asarray(entry["centre"]), np.asarray(entry["matrix"]))


def marks_its_cells(entry: Entry) -> bool:
    """Whether a fit wrote its identifier into obs, as none did before format 3."""
    return "fit_id" in entry


def fit_id_in(entry: Entry) -> str:
    """Return the identifier of a fit in uns, or nothing if it is too damaged to have one."""
    if marks_its_cells(entry):
        return _plain(entry["fit_id"])
    basis = entry.get("model", {}).get("basis", {})
    return fit_id_of(_decode_basis(basis)) if {"centre", "matrix"} <= set(basis) else ""


def _decode_model(data: Data, key: str) -> FittedModel:
    stored = own_items(data.uns[key])
    record = stored["model"]
    return FittedModel(
        fit_id=fit_id_in(stored),
        method=_plain(record["method"]),
        modalities=[_decode_modality(data, key, stored, index) for index in range(len(record["modalities"]))],
        columns=[_decode_column(entry) for entry in _in_order(record, "columns")],
        basis=_decode_basis(record["basis"]),
        is_whitened=bool(stored.get("params", {}).get("whiten", False)),
        cell_precision=np.asarray(record["cell_precision"]),
        alignment=_decode_alignment(record.get("alignment")),
        objective=np.array(stored["elbo"]),
        converged=bool(stored["converged"]),
        variance_ratio=_optional(stored, "variance_ratio"),
        variance_over_edge=_optional(stored, "variance_over_edge"),
        singular_value_ratios=_optional(stored, "singular_value_ratios"),
        least_signal=_plain(record["least_signal"]) if "least_signal" in record else None,
        correction_states=_decode_alignment(record.get("correction_states")),
        has_sandwich_errors=int(stored["format_version"]) > 1,
    )


def read_model(data: Data, key: str) -> FittedModel:
    """Read the fit that uns holds under `key`, for the features that the object still has."""
    version = int(data.uns[key]["format_version"])
    if version > FORMAT_VERSION:
        raise InputError(
            f"uns[{key!r}] has format version {version}, from a newer overgfm_sc; this one reads "
            f"up to version {FORMAT_VERSION}. Upgrade overgfm_sc."
        )
    if version < FIRST_FORMAT_WITH_IDS and marks_its_cells(data.uns[key]):
        raise InputError(
            f"uns[{key!r}] is a mix of two fits, as after a join of objects that were fitted apart. Join "
            f"them again without the later object's uns[{key!r}], or run og.tl.overgfm again."
        )
    try:
        return _decode_model(data, key)
    except (KeyError, TypeError) as error:
        raise InputError(
            f"uns[{key!r}]['model'], part of the stored fit, is gone or damaged. Run og.tl.overgfm again."
        ) from error
