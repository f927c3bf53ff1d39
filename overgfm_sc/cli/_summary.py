"""Describe a fit in a few lines of text."""

from .._adapter.stored.slots import StoredFit, obsm_key


def describe(fit: StoredFit) -> str:
    """Return lines that give the size of the fit, the features with loadings, and whether it converged."""
    n_cells, n_comps = fit.factors.shape
    lines = [f"Fitted {n_comps} factors to {n_cells:,} cells, in obsm[{obsm_key(fit.key)!r}]"]
    for recipe in fit.record.recipes:
        n_features = len(fit.view(recipe).columns)
        assay = "" if recipe.assay in ("", "other") else f" {recipe.assay}"
        location = f" in {recipe.title!r}" if recipe.title else ""
        lines.append(f"  Loadings for {n_features:,}{assay} features{location}")
    if fit.uns["converged"]:
        lines.append("  The fit converged.")
    else:
        lines.append("  The fit stopped at the iteration limit.")
    return "\n".join(lines)
