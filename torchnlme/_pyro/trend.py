"""The subjects' normal approximations as a linear function of the shared sites, in place of a search at each value."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._samplers.modes import Modes, pick

_POINTS_A_COEFFICIENT = 4  # effective ones; with fewer, the residuals would flatter the fit


class Trend(NamedTuple):
    """Linear in the centre, the log diagonal of the scale and the rest of it, all relative to `base`.

    `error` is the mean square that the fit leaves in these, summed over the subjects. It is about the variance that
    the trend adds to a log acceptance ratio, with one place for each subject.
    """

    origin: Tensor
    base: Modes
    coefficients: Tensor
    error: float

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The centres and the scales, `[subjects, points, ...]`."""
        size = self.base.centre.shape[1]
        fitted = (_design(points, self.origin) @ self.coefficients).unflatten(2, (size, 1 + size))
        shape = fitted[..., 1:].tril(-1) + torch.diag_embed(fitted[..., 1:].diagonal(0, -2, -1).exp())
        scale = self.base.scale[:, None]
        return self.base.centre[:, None] + (scale @ fitted[..., :1])[..., 0], scale @ shape


def _design(points: Tensor, origin: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(points[:, :1]), points - origin], 1)


def fit_trend(points: Tensor, modes: Modes, weights: Tensor) -> Trend | None:
    """By least squares on the modes at `points`, whose importance `weights` sum to 1. None if too few count."""
    if not 1 / weights.square().sum() > _POINTS_A_COEFFICIENT * (1 + points.shape[1]):
        return None
    kept = weights > 0
    points, weights, modes = points[kept], weights[kept], Modes(*(part[:, kept] for part in modes))
    origin, base = weights @ points, pick(modes, int(weights.argmax()))
    absolute = torch.cat([(modes.centre - base.centre[:, None])[..., None], modes.scale], -1)
    relative = torch.linalg.inv(base.scale)[:, None] @ absolute
    relative[..., 1:].diagonal(0, -2, -1).log_()
    roots = weights.sqrt()[:, None]
    design, targets = roots * _design(points, origin), roots * relative.flatten(2)
    coefficients = torch.linalg.pinv(design) @ targets
    return Trend(origin, base, coefficients, float((targets - design @ coefficients).square().sum()))
