"""What the points show about each random effect: whether the density jumps along it, and whether it is normal."""

import numpy as np
import torch
from torch import Tensor

from .replicates import Replicates

# A breach of Stein's identity must exceed both of these: Monte Carlo errors, and SDs of the control variate.
_SIGNIFICANT, _SLIGHT = 8.0, 0.01
_NORMAL = 1e-4  # The most mean `misfit` of a normal axis.


def breaches(products: Tensor, replicates: Replicates, size: int) -> Tensor:
    """Each subject's terms of sums that tell whether the control variates have mean zero, as without a jump."""
    variates = slice(1, 1 + 2 * size)
    spread = replicates.mean(products.diagonal(0, 2, 3)[..., variates]).sqrt().clamp(min=1e-300)
    mean, deviations = replicates.estimate(products[:, :, 0, variates] / spread[:, None])
    variance = deviations.square().sum(1)
    return torch.stack([mean, variance, mean.square() - variance, variance.square()], 1)


def jumps(sums: np.ndarray, n_subjects: int) -> np.ndarray:
    """From all subjects' `breaches`. These may have one sign in all subjects, or their own in each."""
    total, variance, excess, fourth = sums
    together = np.abs(total) > _SIGNIFICANT * np.sqrt(variance) + _SLIGHT / 3 * n_subjects
    apart = excess > 2 * _SIGNIFICANT * np.sqrt(fourth) + _SLIGHT**2 * n_subjects
    return (together | apart).reshape(2, -1).any(0)


def misfit(products: Tensor, size: int) -> Tensor:
    """For each subject: the variance of the log density's slope about a straight line in u, times that of u."""
    covariance = products[:, 1:, 1:] - products[:, 1:, :1] * products[:, :1, 1:]
    r, e = slice(size), slice(2 * size, 3 * size)
    explained = (torch.linalg.solve_ex(covariance[:, e, e], covariance[:, e, r])[0] * covariance[:, e, r]).sum(1)
    variances = covariance.diagonal(0, 1, 2)
    return ((variances[:, r] - explained) * variances[:, e]).abs().nan_to_num(1.0).clamp(max=1.0)


def normal(misfits: np.ndarray, n_subjects: int, poor: float) -> np.ndarray:
    """The axes along which every subject's density is normal, as for an effect that enters a model linearly."""
    return misfits < _NORMAL * (n_subjects - 2 * poor)
