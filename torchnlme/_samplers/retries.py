"""An estimate whose proposals were all reasonable, if a few tries can give one."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._density.density import Density
from .importance import Integral, integrate
from .sampler import Sampler

# Of a poor subject's points after each try. The first brings better proposals, which may be enough.
_GROWTH, _DEAR_GROWTH = (1, 4, 4, 4), 2
_DEAR = 1 / 32  # Of the spare draws. An estimate that took more is used as it is, and only the next one gains,
_MANY_POOR = 0.1  # unless this share of the subjects was poor.
_MOST_POINTS = 1024  # Beyond this, a poor proposal is not for want of points.


def reliable_integral(
    density: Density,
    sampler: Sampler,
    theta: Tensor,
    generator: torch.Generator,
    metric: Tensor | None,
    information: bool = True,
) -> tuple[Integral, Sampler]:
    """As `integrate`."""
    for attempt in range(len(_GROWTH)):
        before = sampler
        integral, sampler = integrate(density, sampler, theta, generator, metric, information)
        if integral.broken and density.total(density.coordinates.tensor([density.derivatives_failed()])):
            continue
        if density.classes > 1 and density.dimension:
            sampler = sampler.recovered(density, theta, integral.each_loglik, generator)
            integral = replace(integral, poor=float(density.total(sampler.poor.to(density.device))))
        if not integral.poor or not density.dimension:
            break
        if attempt == 0 and sampler.lost.any():
            sampler = sampler.restarted(density, theta, density.everyone[sampler.lost], generator)
        dear = sampler.spent - before.spent > _DEAR * density.cost.spare_draws
        dear = dear and math.isfinite(integral.loglik) and before.estimates > 0
        growth, points = _DEAR_GROWTH if dear else _GROWTH[attempt], sampler.allocation.points
        sampler = sampler.with_points(torch.where(sampler.poor & (points < _MOST_POINTS), points * growth, points))
        if dear and integral.poor < _MANY_POOR * density.n_subjects:
            break
    return integral, sampler


def quick_integral(density: Density, theta: Tensor, starts: Tensor, generator: torch.Generator) -> Integral:
    """One without the information, from nothing but `starts` for the modes. A first estimate fits the proposals."""
    sampler = Sampler.at_first(density, theta, starts, generator)
    sampler = integrate(density, sampler, theta, generator, information=False)[1]
    sampler = sampler.with_points(sampler.allocation.points * (2 if density.dimension else 1))
    return integrate(density, sampler, theta, generator, information=False)[0]
