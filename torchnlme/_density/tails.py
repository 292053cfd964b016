"""The log probabilities below and above a value, for censored outcomes that are not normal."""

import math

import torch
from torch import Tensor
from torch import distributions as dist

from .._errors import ModelError

_TERMS = 48


def _beta_fraction(a: Tensor, b: Tensor, x: Tensor) -> Tensor:
    """The continued fraction in I_x(a, b) = x^a (1 - x)^b / (a B(a, b)) times this. For x < (a + 1) / (a + b + 2)."""
    fraction = torch.ones_like(x)
    for term in range(_TERMS, 0, -1):
        m = term // 2
        top = -(a + m) * (a + b + m) if term % 2 else m * (b - m)
        fraction = 1 + top / ((a + term - 1) * (a + term)) * x / fraction
    return 1 / fraction


def _student(df: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    half, one_half = df / 2, torch.full_like(df, 0.5)
    far = t * t > 3 * df / (df + 2)
    fraction = _beta_fraction(
        torch.where(far, half, one_half), torch.where(far, one_half, half), torch.where(far, df, t * t) / (df + t * t)
    )
    log_beta = torch.lgamma(half) + 0.5 * math.log(math.pi) - torch.lgamma(half + 0.5)
    log_common = fraction.log() - half * torch.log1p(t * t / df) - 0.5 * torch.log(df + t * t) - log_beta
    from_centre = torch.where(far, 0.0, t * log_common.exp())
    small = torch.where(far, log_common + (torch.where(far, t.abs(), 1.0) / df).log(), -1.0)
    large = torch.log1p(-small.exp())
    return (
        torch.where(far, torch.where(t < 0, small, large), torch.log(0.5 + from_centre)),
        torch.where(far, torch.where(t < 0, large, small), torch.log(0.5 - from_centre)),
    )


def log_tails(distribution: dist.Distribution, y: Tensor) -> tuple[Tensor, Tensor]:
    """Accurate far into both tails for Student t, exponential and Weibull outcomes. Others go through their `cdf`."""
    if isinstance(distribution, dist.StudentT):
        return _student(distribution.df.expand(y.shape), (y - distribution.loc) / distribution.scale)
    if isinstance(distribution, dist.Exponential):
        above = -distribution.rate * y
    elif isinstance(distribution, dist.Weibull):
        above = -((y / distribution.scale) ** distribution.concentration)
    else:
        try:
            below = distribution.cdf(y)
        except NotImplementedError:
            raise ModelError(
                f"The data has censored values, but torch has no differentiable cdf of {type(distribution).__name__}. "
                "Use an error model or StudentT, or pass cens=False to read_data if that column means something else."
            ) from None
        return below.log(), torch.log1p(-below)
    return torch.log(-torch.expm1(above)), above
