"""`pl.convergence`."""

import numpy as np
from matplotlib.axes import Axes

from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data
from .._adapter.stored.slots import StoredFit
from ._shared.canvas import BLUE, count_along_x, finish, panel


@takes_accessors
def convergence(
    data: Data, *, key: str | None = None, ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Plot the objective's gain over the iterations, and say why the fit stopped.

    The default `tol` stops a fit while its objective still rises, since further iterations hardly move the
    cells. Lower it for precise loadings and dispersions. Only the objective of ``method="paper"`` can fall.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm_sc.tl.overgfm`.
    key
        The fit's `key_added`.
    ax
        The axes to draw into; by default those of a new figure.
    show
        Show the figure; by default as ``scanpy.settings.autoshow`` says.

    Returns
    -------
    The axes, or None if the figure is shown.
    """
    uns = StoredFit(data, key).uns
    elbo = np.asarray(uns["elbo"], dtype=float)
    ax = panel(ax)
    # The objective is known only up to a constant, so its level says nothing.
    ax.plot(np.arange(len(elbo)), elbo - elbo[0], ".-", color=BLUE)
    count_along_x(ax, "Iteration")
    ax.set_ylabel("ELBO gained")
    ax.ticklabel_format(axis="y", scilimits=(-3, 7))
    gains = np.diff(elbo)
    if not uns["converged"]:
        ax.set_title("Stopped at max_iter")
    else:
        is_flat = not len(gains) or abs(gains[-1]) <= 0.01 * np.abs(gains).sum()
        ax.set_title("Converged" if is_flat else "Still rising, but by less than tol")
    return finish(ax, show)
