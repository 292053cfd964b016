"""Any continuous latent site as a function of normal random effects."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import pyro.distributions
import torch
from torch import Tensor
from torch import distributions as dist
from torch.special import log_ndtr

from ..sites import Site, bijection
from .operations import Untranslatable

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


class Law(NamedTuple):
    """The effects are normal with this mean and SD, and `to_value` gives the site's value.

    If that alone does not give the site its distribution, `log_weight` of the effects and the value makes up the rest.
    """

    loc: Tensor
    scale: Tensor
    to_value: Callable[[Tensor], Tensor]
    log_weight: Callable[[Tensor, Tensor], Tensor] | None = None


def is_plain(fn: Any, family: type[dist.Distribution]) -> bool:
    """Not so a subclass with a density of its own."""
    return isinstance(fn, family) and type(fn).log_prob is family.log_prob


def _laplace(fn: Any, z: Tensor) -> Tensor:
    return fn.loc + fn.scale * torch.where(z < 0, log_ndtr(z) + math.log(2), -log_ndtr(-z) - math.log(2))


# The quantile at Phi(z), written so that it holds far into both tails.
_QUANTILES: dict[type[dist.Distribution], Callable[[Any, Tensor], Tensor]] = {
    dist.Laplace: _laplace,
    dist.Exponential: lambda fn, z: -log_ndtr(-z) / fn.rate,
    dist.Weibull: lambda fn, z: fn.scale * ((-log_ndtr(-z)).log() / fn.concentration).exp(),
    dist.Gumbel: lambda fn, z: fn.loc - fn.scale * (-log_ndtr(z)).log(),
    dist.Uniform: lambda fn, z: fn.low + (fn.high - fn.low) * log_ndtr(z).exp(),
    pyro.distributions.Logistic: lambda fn, z: fn.loc + fn.scale * (log_ndtr(z) - log_ndtr(-z)),
}


def _frame(fn: Any) -> tuple[Any, Any]:
    """Roughly the mean and SD of the unconstrained value. Any would give the same integral."""
    if isinstance(fn, dist.StudentT | dist.Cauchy):
        return fn.loc, fn.scale
    if isinstance(fn, dist.Gamma):
        return fn.concentration.log() - fn.rate.log(), _trigamma(fn.concentration).sqrt()
    if isinstance(fn, dist.Beta):
        first, second = fn.concentration1, fn.concentration0
        return first.log() - second.log(), (_trigamma(first) + _trigamma(second)).sqrt()
    if isinstance(fn, dist.HalfNormal | dist.HalfCauchy):
        return fn.scale.log(), 1.0
    return 0.0, 1.0


def _trigamma(x: Tensor) -> Tensor:
    """The first two terms of its series."""
    return (1 + 0.5 / x) / x


def _weighted(site: Site) -> Law:
    try:
        transform = bijection(site.fn.support)
    except NotImplementedError:
        raise Untranslatable(f"the support of {site.name!r} has no map to the line. Transform a normal site") from None
    zeros = torch.zeros(transform.inverse_shape(site.shape + site.fn.event_shape))
    loc, scale = (zeros + each for each in _frame(site.fn))

    def by_element(terms: Tensor) -> Tensor:
        return terms.reshape(*site.shape, -1).sum(-1)

    def log_weight(effects: Tensor, value: Tensor) -> Tensor:
        normal = -0.5 * ((effects - loc) / scale) ** 2 - scale.log() - _HALF_LOG_2PI
        return site.fn.log_prob(value) + by_element(transform.log_abs_det_jacobian(effects, value)) - by_element(normal)

    return Law(loc, scale, transform, log_weight)


def check_arguments(site: Site) -> None:
    """A law also makes sense where the distribution does not, as with a negative SD, so a search could end there."""
    fn = site.fn
    while fn is not None:
        for name, constraint in fn.arg_constraints.items():
            if constraint is dist.constraints.positive and name in vars(fn) and (vars(fn)[name] < 0).any():
                raise Untranslatable(f"the {name} of {site.name!r} turns negative. Give its parameter a constraint")
        fn = getattr(fn, "base_dist", None)


def law_of(site: Site) -> Law:
    fn, shape = site.fn, site.shape + site.fn.event_shape
    if is_plain(fn, dist.Normal):
        return Law(fn.loc.expand(shape), fn.scale.expand(shape), lambda effects: effects)
    if is_plain(fn, dist.TransformedDistribution) and is_plain(fn.base_dist, dist.Normal):
        base = fn.base_dist
        return Law(base.loc.expand(shape), base.scale.expand(shape), dist.ComposeTransform(fn.transforms))
    standard = torch.zeros(shape), torch.ones(shape)
    if is_plain(fn, dist.MultivariateNormal):
        return Law(*standard, lambda z: fn.loc + (fn.scale_tril.tril() * z[..., None, :]).sum(-1))
    for family, quantile in _QUANTILES.items():
        if is_plain(fn, family):
            return Law(*standard, lambda z: quantile(fn, z))  # noqa: B023
    return _weighted(site)
