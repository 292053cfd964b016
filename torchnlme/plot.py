"""Diagnostic plots. Each takes a fit and returns a Matplotlib figure, which a notebook shows and `savefig` writes."""

from ._plots.convergence import convergence
from ._plots.forest import forest
from ._plots.goodness import predictions, residuals
from ._plots.individuals import individuals
from ._plots.random_effects import random_effects
from ._plots.vpc import vpc

__all__ = ["convergence", "forest", "individuals", "predictions", "random_effects", "residuals", "vpc"]
