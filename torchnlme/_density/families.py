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


def _monotone(distribution: Any) -> dist.Transform | None:
    """The map from its base, if it has one that takes each element by itself."""
    transforms = distribution.transforms if isinstance(distribution, dist.TransformedDistribution) else []
    elementwise = transforms and all(each.bijective and not each.domain.event_dim for each in transforms)
    return dist.ComposeTransform(transforms) if elementwise else None


def shape_of(distribution: Any) -> torch.Size:
    return torch.Size((*distribution.batch_shape, *distribution.event_shape))


def declared_ends(distribution: Any) -> tuple[Tensor, Tensor]:
    """Those of its `support`, which is the whole line for any that torch has shifted or scaled."""
    support = distribution.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    lower, upper = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    return torch.as_tensor(lower, dtype=torch.float64), torch.as_tensor(upper, dtype=torch.float64)


def ends(distribution: Any) -> tuple[Tensor, Tensor]:
    """The least and the greatest value of each element."""
    distribution = _elementwise(distribution)
    lower, upper = declared_ends(distribution)
    if transform := _monotone(distribution):
        one, other = map(transform, ends(distribution.base_dist))
        lower, upper = lower.fmax(torch.minimum(one, other)), upper.fmin(torch.maximum(one, other))
    return lower, upper


def corner(distribution: Any) -> Tensor:
    """Where each element's density has one; NaN if nowhere."""
    distribution = _elementwise(distribution)
    if transform := _monotone(distribution):
        return transform(corner(distribution.base_dist))
    peaked = any(kind.__name__ in _PEAKED for kind in type(distribution).__mro__)
    return distribution.loc if peaked else torch.tensor(math.nan, dtype=torch.float64)


def nonmems_constant(distribution: Any) -> Tensor:
    """What NONMEM leaves out of the log density: the normalising constant, of the two families that it has."""
    if isinstance(distribution, InverseWishart):
        return distribution._log_constant
    if isinstance(_elementwise(distribution), dist.Normal | dist.MultivariateNormal):
        return distribution.log_prob(distribution.mean)
    return torch.zeros((), dtype=torch.float64)


def _is_numeric(value: Any) -> bool:
    return isinstance(value, Tensor | float | int)


def _numbers(values: Tensor) -> str:
    numbers = ", ".join(f"{each:.4g}" for each in values.flatten()[:_SHOWN].tolist())
    return numbers if values.numel() == 1 else f"[{numbers}{', ...' * (values.numel() > _SHOWN)}]"


def _arguments(distribution: Any) -> Iterator[str]:
    if isinstance(distribution, dist.MultivariateNormal):
        names = ["loc", "covariance_matrix"]
    elif isinstance(distribution, dist.Categorical):
        names = ["probs"]
    else:
        names = list(distribution.arg_constraints)
    given = (getattr(distribution, name, None) for name in names)
    yield from (_numbers(value) for value in given if isinstance(value, Tensor))
    if names:
        return
    parts = [part for part in _parts(distribution).values() if isinstance(part, dist.Distribution)]
    yield from map(described, parts) if parts else map(_numbers, declared_ends(distribution))
    for transform in getattr(distribution, "transforms", ()):
        numbers = (value for name, value in vars(transform).items() if name[0] != "_" and _is_numeric(value))
        yield f"{type(transform).__name__}({', '.join(_numbers(torch.as_tensor(each)) for each in numbers)})"


def described(distribution: Any) -> str:
    """Such as `Normal(9, 0.5)`."""
    return f"{type(distribution).__name__}({', '.join(_arguments(distribution))})"


def defining(value: Any) -> Iterator[str]:
    """All that tells one distribution from another, to the precision of float32, in which many are written."""
    if _is_numeric(value):
        yield from (f"{each:.6g}" for each in torch.as_tensor(value).float().flatten().tolist())
    elif isinstance(value, list | tuple):
        for item in value:
            yield from defining(item)
    elif isinstance(value, dist.MultivariateNormal):  # It caches whichever of its matrices has been asked for.
        yield from defining([value.loc, value.covariance_matrix])
    elif isinstance(value, dist.Distribution | dist.Transform | dist.constraints.Constraint):
        yield type(value).__name__
        yield from defining([item for name, item in sorted(_parts(value).items()) if name != "_validate_args"])
