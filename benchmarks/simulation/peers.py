"""Other packages' methods, at their default settings but for the number of factors."""

import warnings
from functools import cache
from importlib import import_module

import numpy as np
import pandas as pd

import overgfm_sc as og

from .estimate import Blocks, Estimate, side_by_side

MODULES = {
    "FAMD": "prince",
    "PLN-PCA": "pyPLNmodels",
    "GLM-PCA": "glmpca.glmpca",
    "GLM-PCA NB": "glmpca.glmpca",
}


@cache
def why_skipped(method: str) -> str:
    """The reason that `method` cannot run here, or an empty string."""
    if method not in MODULES:
        return ""
    try:
        with warnings.catch_warnings(action="ignore"):
            import_module(MODULES[method])
    except ImportError as error:
        return f"{MODULES[method].partition('.')[0]} cannot be imported ({error})"
    return ""


def famd(blocks: Blocks, q: int) -> Estimate:
    """FAMD stands in for PCAmix. prince refuses one kind of variable alone, where both are PCA or MCA."""
    import prince

    x = side_by_side(blocks)
    binary = np.concatenate([[isinstance(block, og.Binomial)] * block.values.shape[1] for block in blocks])
    frame = pd.DataFrame(x).rename(columns=str)
    if binary.all():
        frame, model = frame.astype(str), prince.MCA(n_components=q, random_state=0)
    elif binary.any():
        model = prince.FAMD(n_components=q, categorical_columns=list(frame.columns[binary]), random_state=0)
    else:
        model = prince.PCA(n_components=q, random_state=0)
    factors = model.fit(frame).row_coordinates(frame).to_numpy()
    # Correlations are FAMD's loadings of numerical variables; this gives a binary one a single row too.
    spread = x.std(axis=0)
    standardised = (x - x.mean(axis=0)) / np.where(spread > 0, spread, 1)
    return Estimate(factors, standardised.T @ (factors / factors.std(axis=0)) / len(x), x.mean(axis=0))


def pln_pca(blocks: Blocks, q: int) -> Estimate:
    import torch
    from pyPLNmodels import PlnPCA

    torch.set_num_threads(1)
    torch.manual_seed(0)
    model = PlnPCA(side_by_side(blocks), rank=q).fit()
    factors, loadings = model.latent_mean.numpy(), model.components.numpy()
    # The true factors are centred, so the fitted ones' mean belongs in the intercepts.
    centre = factors.mean(axis=0)
    return Estimate(factors - centre, loadings, model.coef.numpy()[0] + loadings @ centre)


def glm_pca(blocks: Blocks, q: int, counts: str = "poi") -> Estimate:
    from glmpca.glmpca import glmpca

    x = side_by_side(blocks)
    np.random.seed(0)  # noqa: NPY002 (glmpca starts from the global generator)
    # Unit size factors are the truth; the default would estimate them, and absorb part of the signal.
    fit = glmpca(x.T, q, fam="bern" if isinstance(blocks[0], og.Binomial) else counts, sz=np.ones(len(x)))
    return Estimate(fit["factors"], fit["loadings"], fit["coefX"][:, 0])
