"""Control variates for the score, from Stein's identity (Assaraf and Caffarel 1999; Mira, Solgi and Imparato 2013).

For a continuous density and any smooth h(u), div h + h · r has conditional mean zero, where r is the gradient of the
log density. Adding it to a complete-data score is the same as letting the draws flow along h as the parameter changes.
Here h is linear, and found by regression, which leaves no noise at all in a linear model's scores for its random
effects. It takes the place of choosing between a centred and a non-centred parametrisation.

A jump in the model breaks the identity. Along such a **rough** axis, the flow holds the model's inputs still.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._density.expansion import Expansion

_RIDGE = 1e-12


class Regression(NamedTuple):
    """(e, g) ≈ intercept + coefficients' @ (r, r ⊙ e + 1), in the notation of `moments`."""

    intercept: Tensor
    coefficients: Tensor


class Pulls(NamedTuple):
    """The conditional means of e, and of the log likelihood's gradients in the inputs' mean and factor."""

    shift: Tensor
    on_mean: Tensor
    on_factor: Tensor


def regress(products: Tensor, expansion: Expansion, rough: Tensor | None) -> Regression:
    """`products` are as in `Moments`, with any leading dimensions."""
    size = expansion.factor.shape[1]
    mean = products[..., 0, 1:]
    covariance = products[..., 1 : 1 + 2 * size, 1:] - mean[..., : 2 * size, None] * mean[..., None, :]
    normal, right = covariance.split([2 * size, size + len(expansion.factor)], -1)
    if rough is not None:
        given, smooth = right.new_zeros(right.shape[-2:]), ~rough.repeat(2)
        given[:size, size:] = torch.where(rough[:, None], expansion.holding, 0.0)
        right = (right - normal @ given) * smooth[:, None]
        normal = torch.where(smooth[:, None] & smooth, normal, torch.diag(~smooth).to(normal.dtype))
    normal = normal + torch.diag_embed(_RIDGE * normal.diagonal(0, -2, -1) + 1e-300)
    coefficients = torch.linalg.solve_ex(normal, right)[0].nan_to_num(0.0, 0.0, 0.0)
    coefficients = coefficients if rough is None else coefficients + given
    return Regression(mean[..., 2 * size :] - (mean[..., None, : 2 * size] @ coefficients)[..., 0, :], coefficients)


def cross_moments(products: Tensor, regression: Regression) -> Tensor:
    """The conditional mean of (e, g) e', less the part of its noise that r e' + I predicts."""
    size = regression.coefficients.shape[-2] // 2
    with_e = products[..., 1 + 2 * size :, 1:].mT
    identity = torch.eye(size, dtype=products.dtype, device=products.device)
    return with_e[..., 2 * size :, :] - regression.coefficients[..., :size, :].mT @ (with_e[..., :size, :] + identity)


def pulls(products: Tensor, regression: Regression, centre: Tensor) -> Pulls:
    """The estimates are unbiased if the regression comes from other points than the products do."""
    size, mean = centre.shape[-1], products[..., 0, 1:]
    predicted = (mean[..., None, : 2 * size] @ regression.coefficients)[..., 0, :]
    shift, on_mean = (mean[..., 2 * size :] - predicted).tensor_split([size], -1)
    on_factor = cross_moments(products, regression)[..., size:, :] + on_mean[..., None] * centre[..., None, :]
    return Pulls(shift, on_mean, on_factor - regression.intercept[..., size:, None] * predicted[..., None, :size])


class Flows(NamedTuple):
    """For each local parameter k, h(u) = constant[:, k] + linear[:, :, k] @ e. The subjects come first."""

    constant: Tensor
    linear: Tensor


def multipliers(regression: Regression, moved: Tensor, factor_slopes: Tensor) -> Tensor:
    """Those of (r, r ⊙ e + 1) that `pulls` adds to each local score.

    `moved`, `[subjects, inputs, k]`, is how the inputs change at the centre.
    """
    size = factor_slopes.shape[1]
    through_e = (regression.intercept[:, size:] @ factor_slopes.flatten(1)).unflatten(1, factor_slopes.shape[1:])
    return -(regression.coefficients @ torch.cat([through_e, moved], 1))


def flows(regression: Regression, multipliers: Tensor, factor_slopes: Tensor) -> Flows:
    """Those that `pulls` amounts to."""
    size = factor_slopes.shape[1]
    constant, diagonal = multipliers.tensor_split([size], 1)
    linear = -regression.coefficients[:, :size, size:] @ factor_slopes.flatten(1)
    linear = linear.unflatten(2, factor_slopes.shape[1:])
    linear.diagonal(0, 1, 2).add_(diagonal.mT)
    return Flows(constant, linear)
