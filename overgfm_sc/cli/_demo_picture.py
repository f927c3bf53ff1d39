"""Draw the demo's picture: gene programs, each above the principal component that comes closest to it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

#: This many programs fit side by side.
N_PROGRAMS_SHOWN = 7
#: Both rows have the same colours, which end at this many standard deviations.
COLOUR_LIMIT = 3
#: The area of a cell's dot, in square points.
DOT_SIZE = 9
#: Scaled values are clipped at this many standard deviations before PCA, as in scanpy's tutorial.
LARGEST_SCALED_VALUE = 10


def draw(adata: AnnData) -> Figure:
    """Return the picture for cells that have a fit, programs, a t-SNE and published labels."""
    from matplotlib.figure import Figure

    # Without pyplot no window can open, and no display is needed.
    figure = Figure(figsize=(17, 5.4), layout="constrained")
    grid = figure.add_gridspec(2, 2, width_ratios=(1, 4))
    label_panel = figure.add_subfigure(grid[:, 0])
    program_row = figure.add_subfigure(grid[0, 1])
    component_row = figure.add_subfigure(grid[1, 1])
    _draw_labels(label_panel, adata)
    _draw_programs_and_components(program_row, component_row, adata)
    return figure


def _draw_labels(panel: SubFigure, adata: AnnData) -> None:
    points = adata.obsm["X_tsne"]
    ax = panel.add_subplot()
    for label, rows in adata.obs.groupby("label", observed=True).indices.items():
        ax.scatter(points[rows, 0], points[rows, 1], s=DOT_SIZE, linewidths=0, label=label)
    ax.set_axis_off()
    panel.suptitle("Published labels on a t-SNE")
    panel.legend(loc="outside lower center", frameon=False, markerscale=2, handletextpad=0, fontsize=9)


def _draw_programs_and_components(program_row: SubFigure, component_row: SubFigure, adata: AnnData) -> None:
    points = adata.obsm["X_tsne"]
    programs = adata.obsm["overgfm_programs"]
    scores, loadings = _usual_pca(adata)
    program_row.suptitle("OverGFM: each program marks one cell type or state, and is named after its genes")
    component_row.suptitle("PCA: the component that is most correlated with the program above")
    program_axes = program_row.subplots(1, N_PROGRAMS_SHOWN)
    component_axes = component_row.subplots(1, N_PROGRAMS_SHOWN)

    for name, program_ax, component_ax in zip(programs.columns, program_axes, component_axes, strict=False):
        activity = programs[name].to_numpy()
        # The scores are standardised, so these products are proportional to the correlations.
        products = activity @ scores
        closest = np.abs(products).argmax()
        # A component's sign is arbitrary, so it is turned to agree with the program.
        sign = np.sign(products[closest])
        top_genes = adata.var_names[np.argsort(-sign * loadings[closest])[:2]]
        _draw_values(program_ax, points, activity, name)
        _draw_values(
            component_ax, points, sign * scores[:, closest], f"PC{closest + 1}: {', '.join(top_genes)}"
        )

    for row in (program_row, component_row):
        row.colorbar(row.axes[0].collections[0], ax=row.axes, pad=0.01, label="Standard deviations")


def _draw_values(ax: Axes, points: np.ndarray, values: np.ndarray, title: str) -> None:
    """Colour the cells by their values, with the most extreme on top."""
    order = np.argsort(np.abs(values))
    x, y = points[order].T
    ax.scatter(
        x,
        y,
        s=DOT_SIZE,
        c=values[order],
        cmap="coolwarm",
        vmin=-COLOUR_LIMIT,
        vmax=COLOUR_LIMIT,
        linewidths=0,
    )
    ax.set_title(title, size=10)
    ax.set_axis_off()


def _usual_pca(adata: AnnData) -> tuple[np.ndarray, np.ndarray]:
    """Return the standardised scores and the loadings of a PCA of scaled, log-normalised counts."""
    counts = adata.X.toarray()
    totals = counts.sum(axis=1, keepdims=True)
    values = np.log1p(counts / totals * np.median(totals), dtype=float)
    values = np.clip(scale(values), -LARGEST_SCALED_VALUE, LARGEST_SCALED_VALUE)
    n_comps = adata.obsm["X_overgfm"].shape[1]
    pca = PCA(n_comps, svd_solver="full")
    scores = pca.fit_transform(values)
    return scale(scores), pca.components_
