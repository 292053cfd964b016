"""What a prior's distribution says about itself: where it ends, where it has a corner, and what it is called."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

from .._model.wishart import InverseWishart

_PEAKED = ("Laplace", "AsymmetricLaplace")  # These have a corner at `loc`. The second is Pyro's.
_SHOWN = 9  # numbers of one argument


def _parts(value: Any) -> dict[str, Any]:
    """The attributes of a distribution or a transform, but for the latter's memory of its own inverse."""
    defined_by_inverse = isinstance(value, dist.transforms._InverseTransform)
    return {name: item for name, item in vars(value).items() if name != "_inv" or defined_by_inverse}


def in_double(value: Any, device: torch.device) -> Any:
    """A copy of a distribution in float64 on this device. It does not validate, so that it can be tried anywhere."""
    if isinstance(value, Tensor):
        return value.detach().to(device, torch.float64 if value.is_floating_point() else value.dtype)
    if type(value) in (list, tuple):
        return type(value)(in_double(item, device) for item in value)
    if not isinstance(value, dist.Distribution | dist.Transform):
        return value
    copied: Any = object.__new__(type(value))
    parts = {name: in_double(item, device) for name, item in _parts(value).items()}
    vars(copied).update(vars(value) | parts, _validate_args=False)
    if "_inv" in vars(value).keys() - parts:
        copied._inv = None
    return copied


def _elementwise(distribution: Any) -> Any:
    while isinstance(distribution, dist.Independent):
        distribution = distribution.base_dist
    return distribution


def ends(distribution: Any) -> tuple[Tensor, Tensor]:
    """The least and the greatest value of each element.

    Torch gives a shifted or scaled distribution the whole line for its support, so its base's is transformed.
    """
    distribution = _elementwise(distribution)
    support = distribution.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    lower, upper = (
        torch.as_tensor(getattr(support, name, end), dtype=torch.float64)
        for name, end in (("lower_bound", -math.inf), ("upper_bound", math.inf))
    )
    transforms = distribution.transforms if isinstance(distribution, dist.TransformedDistribution) else []
    if transforms and all(each.bijective and not each.domain.event_dim for each in transforms):
        one, other = map(dist.ComposeTransform(transforms), ends(distribution.base_dist))
        lower, upper = lower.fmax(torch.minimum(one, other)), upper.fmin(torch.maximum(one, other))
    return lower, upper


def corner(distribution: Any) -> Tensor:
    """Where each element's density has one; NaN if nowhere."""
    distribution = _elementwise(distribution)
    peaked = any(kind.__name__ in _PEAKED for kind in type(distribution).__mro__)
    return distribution.loc if peaked else torch.tensor(math.nan, dtype=torch.float64)


def nonmems_constant(distribution: Any) -> Tensor:
    """What NONMEM leaves out of the log density: the normalising constant, of the two families that it has."""
    if isinstance(distribution, InverseWishart):
        return distribution._log_constant
    if isinstance(_elementwise(distribution), dist.Normal | dist.MultivariateNormal):
        return distribution.log_prob(distribution.mean)
    return torch.zeros((), dtype=torch.float64)


def _arguments(distribution: Any) -> Iterator[str]:
    if isinstance(distribution, dist.MultivariateNormal):
        names = ["loc", "covariance_matrix"]
    else:
        names = list(distribution.arg_constraints)
    if not names and hasattr(distribution, "base_dist"):
        yield described(distribution.base_dist)
    for value in (getattr(distribution, name, None) for name in names):
        if isinstance(value, Tensor):
            numbers = ", ".join(f"{each:.4g}" for each in value.flatten()[:_SHOWN].tolist())
            yield numbers if value.numel() == 1 else f"[{numbers}{', ...' * (value.numel() > _SHOWN)}]"


def described(distribution: Any) -> str:
    """Such as `Normal(9, 0.5)`."""
    return f"{type(distribution).__name__}({', '.join(_arguments(distribution))})"


def defining(value: Any) -> Iterator[str]:
    """All that tells one distribution from another, to the precision of float32, in which many are written."""
    if isinstance(value, Tensor | float | int):
        yield from (f"{each:.6g}" for each in torch.as_tensor(value).float().flatten().tolist())
    elif isinstance(value, list | tuple):
        for item in value:
            yield from defining(item)
    elif isinstance(value, dist.MultivariateNormal):  # It caches whichever of its matrices has been asked for.
        yield from defining([value.loc, value.covariance_matrix])
    elif isinstance(value, dist.Distribution | dist.Transform):
        yield type(value).__name__
        yield from defining([item for name, item in sorted(_parts(value).items()) if name != "_validate_args"])
