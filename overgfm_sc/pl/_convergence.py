"""The plot of the objective over a fit's iterations."""

import numpy as np
from matplotlib.axes import Axes

from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data
from .._adapter.stored.fit import StoredFit
from ._shared.canvas import BLUE, finish, integer_x_axis, panel

#: The curve looks flat if its last step is at most this share of all its steps. It affects only the title.
_FLAT_SHARE = 0.01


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
    model = StoredFit(data, key).model
    elbo = model.objective
    ax = panel(ax)
    # The objective is known only up to a constant, so its level says nothing.
    ax.plot(np.arange(len(elbo)), elbo - elbo[0], ".-", color=BLUE)
    integer_x_axis(ax, "Iteration")
    ax.set_ylabel("ELBO gained")
    ax.ticklabel_format(axis="y", scilimits=(-3, 7))
    ax.set_title(_reason_for_stopping(elbo, model.converged))
    return finish(ax, show)


def _reason_for_stopping(elbo: np.ndarray, converged: bool) -> str:
    """Return the plot's title. A fit that met `tol` is called converged only if its curve looks flat too."""
    if not converged:
        return "Stopped at max_iter"
    steps = np.abs(np.diff(elbo))
    if len(steps) == 0 or steps[-1] <= _FLAT_SHARE * steps.sum():
        return "Converged"
    return "Still rising, but by less than tol"
