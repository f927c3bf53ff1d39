"""A fit's options as they were resolved, for `uns["overgfm"]["params"]`."""

from collections.abc import Sequence

from ...core.fitted.model import FittedModel
from ...core.solvers.rank import NComps
from ...core.solvers.settings import Settings
from .prepare import Options


def _by_modality(model: FittedModel, values: Sequence[object]) -> object:
    """Key values by modality, for a MuData. Of several types of feature in one AnnData, the first speaks."""
    by_name: dict[str, object] = {}
    for modality, value in zip(model.modalities, values, strict=True):
        by_name.setdefault(modality.origin.name, value)
    return by_name.get("", by_name)


def resolved_params(
    model: FittedModel, options: Sequence[Options], n_comps: NComps, settings: Settings
) -> dict[str, object]:
    origins = [modality.origin for modality in model.modalities]
    per_modality: dict[str, Sequence[object]] = {
        "assay": [modality.assay for modality in model.modalities],
        "views": [list(modality.views) for modality in model.modalities],
        "layer": [origin.layer or "X" for origin in origins],
        "mask_var": [asked.choice.source for asked in options],
        "size_factors": [origin.depth_column or origin.depth for origin in origins],
        "weights": [modality.weight for modality in model.modalities],
    }
    if any(origin.has_excluded for origin in origins):
        per_modality["exclude_var"] = [asked.choice.excluded_by or "none" for asked in options]
    params = {
        "overdispersion": settings.overdispersion,
        "random_state": settings.seed,
        "n_comps_rule": n_comps if isinstance(n_comps, str) else None,
        "q_max": settings.max_comps,
        "max_iter": settings.max_iter,
        "tol": settings.tol,
        **{name: _by_modality(model, values) for name, values in per_modality.items()},
        "batch_key": [column.name for column in model.columns if column.is_batch] or None,
        "covariates": [column.name for column in model.columns if not column.is_batch] or None,
    }
    return {name: value for name, value in params.items() if value is not None}
