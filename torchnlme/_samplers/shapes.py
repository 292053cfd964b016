"""From points of the unit cube to standardised draws z, whose elements are independent, and their density.

Logistic tails make the integrand vanish smoothly at the cube's faces, where a lattice then converges fastest.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

FEW = 4  # dimensions, in which a lattice makes up for a proposal that is simply wide
_MANY = 16  # dimensions, beyond which the mismatch of logistic tails multiplies to too much
_LOGISTIC = 0.6  # Its scale, in conditional SDs. 0.55 would match the variance.
# For a standard normal x: the mean of √(1 + x²), and the skewness that one unit of it adds to x.
_MEAN_BEND, SKEWNESS = 1.3545, 1.70


class Draws(NamedTuple):
    z: Tensor  # `[dimension, subjects, points]`
    log_volume: Tensor  # Minus the log of their density.
    log_defence: Tensor | None = None  # The log of the wide part's density over the narrow part's.


def _width(count: int, size: int) -> float:
    """A wider proposal leaves a smoother integrand but a narrower peak, so the best grows with the lattice."""
    return min(max(0.5 * count ** (0.5 / max(size, 1)), 0.62), 1.6)


def in_few_dimensions(points: Tensor, count: int, n_normal: int = 0) -> Draws:
    """Along the last `n_normal` axes the target is normal. The proposal is too, so they cost nothing."""
    if n_normal:
        z, log_volume, _ = in_few_dimensions(points[:-n_normal], count)
        rest = points[-n_normal:].mul_(2).sub_(1).erfinv_()
        log_volume = log_volume + rest.square().sum(0) + 0.5 * len(rest) * math.log(2 * math.pi)
        return Draws(torch.cat([z, rest.mul_(math.sqrt(2))]), log_volume)
    width = _width(count, len(points))
    below, above = points.log(), points.neg_().add_(1).log_()
    return Draws((below - above).mul_(width), len(points) * math.log(width) - below.add_(above).sum(0))


def normal_axes_last(scale: Tensor, normal: Tensor) -> Tensor:
    """Another root of the same covariance, under which the normal axes are drawn given the others."""
    order = normal.argsort(stable=True)
    upper = torch.linalg.qr(scale[..., order, :].mT, mode="r")[1]
    return (upper.mT * upper.diagonal(0, -2, -1).sign()[..., None, :])[..., order.argsort(), :]


def efficiency(count: int, size: int) -> float:
    """About the effective share of the points, were the target normal in these few dimensions."""
    width = _width(count, size)
    return (width * (1 + math.exp(0.25 / width**2)) / math.sqrt(math.pi)) ** -size


def _logistic_log_density(x: Tensor, width: float) -> Tensor:
    distance = x.abs().div_(width)
    return -softplus(-distance).mul_(2).add_(distance).sum(0) - len(x) * math.log(width)


def _stretch(size: int) -> float:
    """Of the tails of sinh(stretch x) / stretch, for a normal x."""
    return 0.3 * math.sqrt(_MANY / size)


def _quantiles(points: Tensor) -> Tensor:
    if len(points) <= _MANY:
        return points.logit_().mul_(_LOGISTIC)
    stretch = _stretch(len(points))
    return points.mul_(2).sub_(1).erfinv_().mul_(stretch * math.sqrt(2)).sinh_().div_(stretch)


def _log_density(x: Tensor) -> Tensor:
    if len(x) <= _MANY:
        return _logistic_log_density(x, _LOGISTIC)
    stretch = _stretch(len(x))
    stretched = x * stretch
    slope = stretched.square().add_(1).sqrt_()
    normal = stretched.add_(slope).log_().div_(stretch)
    return -slope.log_().addcmul_(normal, normal, value=0.5).sum(0) - 0.5 * len(x) * math.log(2 * math.pi)


class Plain(NamedTuple):
    """Draws without skew or defence, in any number of dimensions. The fields are as in `in_few_dimensions`."""

    lattice: int
    n_normal: int

    def quantiles(self, points: Tensor) -> Tensor:
        if len(points) - self.n_normal > FEW:
            return _quantiles(points)
        return in_few_dimensions(points, self.lattice, self.n_normal).z

    def log_density(self, z: Tensor) -> Tensor:
        size = len(z) - self.n_normal
        if size > FEW:
            return _log_density(z)
        of_normal = -0.5 * (z[size:].square().sum(0) + self.n_normal * math.log(2 * math.pi))
        return _logistic_log_density(z[:size], _width(self.lattice, size)) + of_normal


def _narrowing(scale: Tensor) -> Tensor:
    """From the z of `scale` to that of a distribution which counts the data at a share of its worth."""
    size = scale.shape[-1]
    identity, worth = torch.eye(size, dtype=scale.dtype, device=scale.device), 1 / (1 + 30 / max(size, 13))
    return torch.linalg.cholesky_ex(torch.lerp(scale.mT @ scale, identity, worth))[0].mT


def broad(scale: Tensor) -> Tensor:
    """The scale of a mixture's defensive component. In few dimensions every proposal is wide already."""
    if scale.shape[-1] <= FEW:
        return scale
    root = torch.linalg.solve_triangular(_narrowing(scale), scale, upper=True, left=False)
    return torch.linalg.cholesky_ex(root @ root.mT)[0]


def _transformed(matrix: Tensor, z: Tensor) -> Tensor:
    return (matrix @ z.transpose(0, 1)).transpose(0, 1)


def in_many_dimensions(points: Tensor, scale: Tensor, skew: Tensor, defended: Tensor) -> Draws:
    """Skewed draws. Where a subject is `defended`, every second one comes from a wide part instead.

    That is Hesterberg's (1995) defensive mixture. The wide part counts the data at a share of its worth, and so reaches
    along the ridges and plateaus on which only the prior holds a subject in.
    """
    size, x = len(points), _quantiles(points)
    skew, identity = skew.T[..., None], torch.eye(size, dtype=x.dtype, device=x.device)
    narrowing = _narrowing(scale)
    z = torch.addcmul(x, x.square().add_(1).sqrt_().sub_(_MEAN_BEND), skew)
    wide = _transformed(torch.linalg.solve_triangular(narrowing, identity, upper=True), x[..., 1::2])
    z[..., 1::2] = torch.where(defended[:, None], wide, z[..., 1::2])

    bent = z + _MEAN_BEND * skew
    x = bent.square().add_(1 - skew**2).sqrt_().mul_(-skew).add_(bent).div_(1 - skew**2)
    log_narrow = _log_density(x) - x.square().add_(1).rsqrt_().mul_(x).mul_(skew).log1p_().sum(0)
    log_wide = _log_density(_transformed(narrowing, z)) + narrowing.diagonal(0, 1, 2).log().sum(1, keepdim=True)
    mixed = torch.where(defended[:, None], torch.logaddexp(log_narrow, log_wide) - math.log(2), log_narrow)
    return Draws(z, -mixed, log_wide - log_narrow)
