"""What one sample statement contributes to the log density, and where its prior lies."""

import math
from dataclasses import dataclass
from typing import Any

import pyro.distributions
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution, MaskedDistribution
from torch import Tensor
from torch import distributions as dist

from .._errors import ModelError

_PRIOR_DRAWS = 101
_VAGUE = 10.0  # A prior this wide on a log or logit scale says nothing about where to start.
_SHIFTED = (dist.Normal, dist.LogNormal, dist.StudentT, dist.Cauchy, dist.Laplace, pyro.distributions.Logistic)


@dataclass
class Site:
    """A sample statement with its wrappers taken off, so that it has a log density for each independent element."""

    name: str
    fn: Any
    shape: torch.Size  # of the elements
    inner: int  # How many of their dimensions lie to the right of the plates'.
    mask: Tensor | bool
    scale: Tensor | float
    plates: tuple[Any, ...]
    observed: bool
    value: Any = None
    log_prob: Any = None

    @classmethod
    def of(cls, message: Any) -> "Site":
        fn, scale, inner = message["fn"], message["scale"], 0
        mask = True if message["mask"] is None else message["mask"]
        whole = fn.batch_shape + fn.event_shape
        while isinstance(fn, (dist.Independent, MaskedDistribution, ExpandedDistribution)):
            if isinstance(fn, dist.Independent):
                inner += fn.reinterpreted_batch_ndims
                widen = (..., *[None] * fn.reinterpreted_batch_ndims)
                mask, scale = (each[widen] if isinstance(each, Tensor) else each for each in (mask, scale))
            elif isinstance(fn, MaskedDistribution):
                mask = fn._mask if mask is True else False if mask is False or fn._mask is False else mask & fn._mask
            fn = fn.base_dist
        shape, value = whole[: len(whole) - len(fn.event_shape)], message["value"]
        return cls(
            message["name"], fn, shape, inner, mask, scale, message["cond_indep_stack"], value is not None, value
        )

    def weighted(self, values: Tensor) -> Tensor:
        if isinstance(self.scale, Tensor) or self.scale != 1:
            values = values * self.scale
        if self.mask is not True:
            values = torch.where(torch.as_tensor(self.mask, device=values.device), values, 0.0)
        if values.shape == self.shape:
            return values
        return values.expand(torch.broadcast_shapes(values.shape, self.shape))

    def possible(self) -> Tensor | None:
        """Which values lie in the support, if the distribution says."""
        try:
            return self.fn.support.check(self.value)
        except (NotImplementedError, AttributeError, ValueError):
            return None

    def score(self) -> Tensor:
        log_prob = _log_prob(self.fn, self.value)
        # Without validation, log_prob does not notice that a bound has moved past an observation.
        if self.observed and isinstance(self.fn, (dist.Pareto, dist.TransformedDistribution)):
            possible = self.possible()
            if possible is not None and possible.ndim <= log_prob.ndim:
                log_prob = torch.where(possible, log_prob, -torch.inf)
        return self.weighted(log_prob)


def _log_prob(fn: Any, value: Tensor) -> Tensor:
    if type(fn).log_prob is dist.Bernoulli.log_prob:  # Torch's own has no second derivative in forward mode.
        return value * fn.logits - torch.nn.functional.softplus(fn.logits, 1, 40)
    return fn.log_prob(value)


def turn_of(frame: Any) -> int:
    """Which member a plate that is a Python loop has reached. Pyro counts from 1, and on through a second loop."""
    return (frame.counter - 1) % frame.size


def listed_values(name: str, fn: Any) -> Tensor:
    """`[values, *event]`"""
    try:
        return fn.enumerate_support(expand=False).reshape(-1, *fn.event_shape)
    except NotImplementedError:
        raise ModelError(
            f"The elements of the discrete site {name!r} do not all have the same values. Use a Categorical, and give "
            "a probability of 0 to those that cannot occur."
        ) from None


class Indexed(dist.Normal):
    """A discrete distribution as one on the line: a number stands for the value whose position is nearest to it.

    Its location and scale only say how far to move it in order to see which terms it changes.
    """

    def __init__(self, name: str, discrete: Any) -> None:
        self._discrete, self.values = discrete, listed_values(name, discrete)
        last = torch.tensor(len(self.values) - 1.0, device=self.values.device)
        super().__init__(last / 2, (last + 1) / 3, validate_args=False)

    def pick(self, z: Tensor) -> Tensor:
        return self.values[z.detach().round().clamp(0, len(self.values) - 1).long()]

    def log_prob(self, value: Tensor) -> Tensor:
        return _log_prob(self._discrete, self.pick(value))


class _CorrCholesky(dist.CorrCholeskyTransform):
    """The same map as torch's, which picks elements by a mask and so cannot run under `vmap`."""

    def _call(self, x: Tensor) -> Tensor:
        size, limit = self.forward_shape(x.shape)[-1], 1 - torch.finfo(x.dtype).eps
        rows, columns = torch.tril_indices(size, size, -1, device=x.device)
        sources = rows.new_zeros(size, size).index_put((rows, columns), torch.arange(len(rows), device=x.device))
        shares = x.tanh().clamp(-limit, limit)[..., sources].tril(-1)
        left = 0.5 * torch.log1p(-shares * shares)
        return (shares + torch.eye(size, dtype=x.dtype, device=x.device)) * (left.cumsum(-1) - left).exp()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor, intermediates: Any = None) -> Tensor:
        rows, columns = torch.tril_indices(y.shape[-1], y.shape[-1], -1, device=x.device)
        log_cosh = x + torch.nn.functional.softplus(-2 * x) - math.log(2)
        return -(log_cosh * (rows - columns + 1)).sum(-1)


def bijection(support: Any) -> dist.Transform:
    if type(support).__name__ == "MixtureSameFamilyConstraint":  # Torch has no map for it.
        support = support.base_constraint
    transform = dist.biject_to(support)
    parts = transform.parts if isinstance(transform, dist.ComposeTransform) else [transform]
    if parts and isinstance(parts[0], dist.CorrCholeskyTransform):
        return dist.ComposeTransform([_CorrCholesky(), *parts[1:]])
    return transform


def location_and_scale(fn: Any) -> tuple[Tensor, Tensor] | None:
    """Those of a prior on the unconstrained scale, for the families that state them."""
    if isinstance(fn, _SHIFTED):
        return fn.loc, fn.scale
    if isinstance(fn, dist.MultivariateNormal):
        return fn.loc, fn.stddev
    if isinstance(fn, dist.TransformedDistribution) and isinstance(fn.base_dist, dist.Normal):
        kinds = [type(transform) for transform in fn.transforms]
        if kinds in ([], [dist.ExpTransform], [dist.SigmoidTransform]):
            return fn.base_dist.loc, fn.base_dist.scale
    return None


def median_and_spread(site: Site, transform: dist.Transform, shape: torch.Size) -> tuple[Tensor, Tensor]:
    """The same for any prior, from the quartiles of its draws. An improper or a vague one gets 0 and 1."""
    batch = torch.broadcast_shapes(site.shape, site.fn.batch_shape)  # Enumerated sites add dimensions.
    try:
        draws = transform.inv(site.fn.expand(batch).sample((_PRIOR_DRAWS,)))
    except NotImplementedError:
        like = [value for value in vars(site.fn.support).values() if isinstance(value, Tensor)]
        zeros = like[0].new_zeros(shape) if like else torch.zeros(shape)
        return zeros, zeros + 1
    low, median, high = draws.sort(0).values[[_PRIOR_DRAWS // 4, _PRIOR_DRAWS // 2, 3 * _PRIOR_DRAWS // 4]]
    spread = (high - low) / 1.349
    widest = torch.inf if site.fn.support in (dist.constraints.real, dist.constraints.real_vector) else _VAGUE
    usable = (spread > 0) & (spread < widest)
    return torch.where(usable, median, 0.0), torch.where(usable, spread, 1.0)
