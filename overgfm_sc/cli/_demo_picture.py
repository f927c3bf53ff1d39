"""The demo's picture: gene programs, each above the principal component that comes closest to it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

N_SHOWN = 7
#: Both rows have the same colours, which end at this many standard deviations.
LIMIT = 3


def _components(adata: AnnData) -> tuple[np.ndarray, np.ndarray]:
    """The standardised scores and the loadings of the usual PCA, of scaled log-normalised counts."""
    counts = adata.X.toarray()
    totals = counts.sum(axis=1, keepdims=True)
    pca = PCA(adata.obsm["X_overgfm"].shape[1], svd_solver="full")
    scores = pca.fit_transform(
        np.clip(scale(np.log1p(counts / totals * np.median(totals), dtype=float)), -10, 10)
    )
    return scale(scores), pca.components_


def _colour(ax: Axes, points: np.ndarray, values: np.ndarray, title: str) -> None:
    order = np.argsort(np.abs(values))
    x, y = points[order].T
    ax.scatter(x, y, 9, values[order], cmap="coolwarm", vmin=-LIMIT, vmax=LIMIT, linewidths=0)
    ax.set_title(title, size=10)
    ax.set_axis_off()


def draw(adata: AnnData) -> Figure:
    from matplotlib.figure import Figure

    # Without pyplot no window can open, and no display is needed.
    figure = Figure(figsize=(17, 5.4), layout="constrained")
    grid = figure.add_gridspec(2, 2, width_ratios=(1, 4))
    left, upper, lower = map(figure.add_subfigure, (grid[:, 0], grid[0, 1], grid[1, 1]))
    points, ax = adata.obsm["X_tsne"], left.add_subplot()
    for name, rows in adata.obs.groupby("label", observed=True).indices.items():
        ax.scatter(points[rows, 0], points[rows, 1], 9, linewidths=0, label=name)
    ax.set_axis_off()
    left.suptitle("Published labels on a t-SNE")
    left.legend(loc="outside lower center", frameon=False, markerscale=2, handletextpad=0, fontsize=9)

    scores, loadings = _components(adata)
    upper.suptitle("OverGFM: each program marks one cell type or state, and is named after its genes")
    lower.suptitle("PCA: the component that is most correlated with the program above")
    panels = zip(upper.subplots(1, N_SHOWN), lower.subplots(1, N_SHOWN), strict=True)
    for (above, below), (name, activity) in zip(panels, adata.obsm["overgfm_programs"].items(), strict=False):
        correlations = activity.to_numpy() @ scores
        best = np.abs(correlations).argmax()
        sign = np.sign(correlations[best])
        genes = ", ".join(adata.var_names[np.argsort(-sign * loadings[best])[:2]])
        _colour(above, points, activity.to_numpy(), name)
        _colour(below, points, sign * scores[:, best], f"PC{best + 1}: {genes}")
    for row in (upper, lower):
        row.colorbar(row.axes[0].collections[0], ax=row.axes, pad=0.01, label="Standard deviations")
    return figure
