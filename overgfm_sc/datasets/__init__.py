"""Example data, the paper's two data sets, and its simulations."""

from overgfm_sc.datasets._olfactory_bulb import olfactory_bulb
from overgfm_sc.datasets._pbmc import pbmc
from overgfm_sc.datasets._simulate import Simulation, simulate
from overgfm_sc.datasets._snare_cortex import snare_cortex

__all__ = ["Simulation", "olfactory_bulb", "pbmc", "simulate", "snare_cortex"]
