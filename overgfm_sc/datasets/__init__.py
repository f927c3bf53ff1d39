"""Example data, the paper's two data sets, and its simulations."""

from ._olfactory_bulb import olfactory_bulb
from ._pbmc import pbmc
from ._simulate import Simulation, simulate
from ._snare_cortex import snare_cortex

__all__ = ["Simulation", "olfactory_bulb", "pbmc", "simulate", "snare_cortex"]
