"""Describe a fit in a few lines of text."""

from .._adapter.stored.fit import StoredFit
from .._adapter.stored.keys import obsm_key


def describe(fit: StoredFit) -> str:
    """Return lines that give the size of the fit, the features with loadings, and whether it converged."""
    n_cells, n_comps = fit.factors.shape
    lines = [f"Fitted {n_comps} factors to {n_cells:,} cells, in obsm[{obsm_key(fit.key)!r}]"]
    for modality in fit.model.modalities:
        n_features = len(modality.first_view.features)
        assay = "" if modality.assay in ("", "other") else f" {modality.assay}"
        location = f" in {modality.origin.title!r}" if modality.origin.title else ""
        lines.append(f"  Loadings for {n_features:,}{assay} features{location}")
    if fit.model.converged:
        lines.append("  The fit converged.")
    else:
        lines.append("  The fit stopped at the iteration limit.")
    return "\n".join(lines)
