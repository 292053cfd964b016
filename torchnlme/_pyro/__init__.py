"""Pyro functions as a second source of the density, and models as Pyro functions."""

from .export import to_pyro
from .fitting import fit_pyro
from .kernels import MALA, LaplaceIMH, RandomWalk

__all__ = ["MALA", "LaplaceIMH", "RandomWalk", "fit_pyro", "to_pyro"]
