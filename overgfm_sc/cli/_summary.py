"""A fit in a few lines of text."""

from .._adapter.stored.slots import StoredFit, obsm_key


def describe(fit: StoredFit) -> str:
    n_cells, n_comps = fit.factors.shape
    lines = [f"Fitted {n_comps} factors to {n_cells:,} cells, in obsm[{obsm_key(fit.key)!r}]"]
    for recipe in fit.record.recipes:
        assay = "" if recipe.assay in ("", "other") else f" {recipe.assay}"
        owner = f" in {recipe.title!r}" if recipe.title else ""
        lines.append(f"  Loadings for {len(fit.view(recipe).columns):,}{assay} features{owner}")
    lines.append(
        "  The fit converged." if fit.uns["converged"] else "  The fit stopped at the iteration limit."
    )
    return "\n".join(lines)
