"""The blocks of features that `og.fit` takes. Users' pickles name this module, so it must not move."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Block:
    """What the three families share."""

    #: Cells x features: dense, sparse, on disk or a Dask array.
    values: Any
    _: KW_ONLY
    #: One known term per cell in the linear predictor, such as the log of a size factor.
    offset: ArrayLike | None = None
    #: Multiplies the block's log-likelihood.
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Gaussian(Block):
    """Continuous features, ``x = y``.

    Parameters
    ----------
    values
        Cells x features: dense, sparse, on disk or a Dask array.
    offset
        One known term per cell, added to the linear predictor.
    weight
        Multiplies the block's log-likelihood.
    """


@dataclass(frozen=True, eq=False)
class Poisson(Block):
    """Counts, ``x ~ Poisson(exp(y))``.

    Parameters
    ----------
    values
        Cells x features: dense, sparse, on disk or a Dask array.
    offset
        One known term per cell, added to the linear predictor: the log of a size factor.
    weight
        Multiplies the block's log-likelihood.
    """


@dataclass(frozen=True, eq=False)
class Binomial(Block):
    """Successes out of a known number of trials, ``x ~ Binomial(trials, expit(y))``.

    Parameters
    ----------
    values
        Cells x features: dense, sparse, on disk or a Dask array.
    trials
        One number, or one per feature. The default gives Bernoulli features.
    offset
        One known term per cell, added to the linear predictor.
    weight
        Multiplies the block's log-likelihood.
    """

    trials: ArrayLike = 1


@dataclass(frozen=True, eq=False)
class Counts:
    """Raw counts of one modality, for the whole method of :func:`overgfm_sc.tl.overgfm`.

    Unlike :class:`Poisson`, it gets size factors, a choice of genes, weights and several views. All its cells
    and features count as real, so remove empty droplets and control features first.

    Parameters
    ----------
    values
        Cells x features: dense, sparse, on disk or a Dask array.
    assay
        ``"RNA"``, which includes imaging panels, ``"ATAC"`` or ``"protein"``. By default the counts tell.
    weight
        The modality's weight. By default it follows how far the modality rises above its own noise.
    """

    values: Any
    _: KW_ONLY
    assay: Literal["RNA", "ATAC", "protein"] | None = None
    weight: float | None = None
