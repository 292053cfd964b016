"""The log likelihood and its score in theta and a network's weights, as a smooth function that a line search can use.

Each subject's integral is importance-sampled at points that are fixed relative to its Laplace approximation. They are
antithetic and have an exact covariance, so a few suffice. The score is Fisher's identity, with the gradient in u as a
control variate (Stein 1972). One reverse pass gives it in all the weights.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._density.density import no_probability_if_undefined
from .._density.jobs import GRADIENT
from .._density.mixture_density import AnyModelDensity
from .._samplers.modes import MOST_STEPS, find_modes, pick

_STEP = 1e-6  # for differences in theta


class Pulls(NamedTuple):
    """Each subject's log likelihood, and its gradient in the two things that the inputs are made from."""

    loglik: Tensor
    on_means: Tensor  # `[subjects, inputs]`
    on_factor: Tensor  # `[subjects, effects, effects]`
    modes: Tensor  # For each unit.


def fixed_points(density: AnyModelDensity, times: int, generator: torch.Generator) -> Tensor:
    """`[units, points, dimension]`, with mean 0 and the identity for covariance. `times` multiplies their number."""
    size = density.dimension
    if not size:
        return density.zeros(density.size, 1, 0).double()
    shape = density.size, times * max(2 * size, 4), size
    half = torch.linalg.qr(torch.randn(shape, generator=generator, dtype=torch.float64, device=density.device)).Q
    return torch.cat([half, -half], 1) * math.sqrt(shape[1])


def _of_chunk(density: AnyModelDensity, theta: Tensor, starts: Tensor, z: Tensor, units: Tensor, steps: int) -> Pulls:
    population, count = density.coordinates, z.shape[1]
    modes = pick(find_modes(density, theta, starts[:, None], subjects=units, warm=True, most_steps=steps))
    scale = modes.scale.double()
    u = modes.centre.double()[:, None] + z @ scale.mT
    results = density.run(GRADIENT, population.inputs(theta, u, units // density.classes), subjects=units)
    value, gradient = results[..., 0], results[..., 1:].nan_to_num(0.0, 0.0, 0.0)

    # The scale is triangular, and the normal constants of the prior and the proposal cancel.
    log_volume = scale.diagonal(0, 1, 2).abs().log().sum(1, keepdim=True)
    log_weights = no_probability_if_undefined(value + 0.5 * (z * z - u * u).sum(2) + log_volume)
    own = log_weights.logsumexp(1) - math.log(count)
    weights = log_weights.softmax(1).nan_to_num(0.0)

    # Regressing any score on z, and taking away that multiple of the control variate, only changes the weights.
    on_effects = gradient[..., population.effect_inputs]
    in_z = (on_effects @ population.at(theta).factor - u) @ scale
    control = weights[:, None] @ in_z
    weights = (weights + (z * control).sum(2) / count) * density.probabilities(own)[:, None]
    return Pulls(
        loglik=density.marginal(own),
        on_means=density.over_classes((weights[:, None] @ gradient)[:, 0]),
        on_factor=density.over_classes((weights[..., None] * on_effects).mT @ u),
        modes=modes.centre,
    )


def pulls(density: AnyModelDensity, theta: Tensor, starts: Tensor, points: Tensor, steps: int = MOST_STEPS) -> Pulls:
    """At the weights that the density holds. Each unit's mode is looked for from its start."""
    chunks = density.whole_chunks(4 * points.shape[1] * density.coordinates.width)
    parts = [_of_chunk(density, theta, starts[units], points[units], units, steps) for units in chunks]
    return Pulls(*map(torch.cat, zip(*parts)))


def _work(density: AnyModelDensity, theta: Tensor, found: Pulls) -> Tensor:
    """For each subject, a function that has the same gradient in theta as its log likelihood."""
    population = density.coordinates
    means, factor = population.means(theta, None), population.at(theta).factor
    return (found.on_means * means).sum(1) + (found.on_factor * factor).sum((1, 2))


def theta_score(density: AnyModelDensity, theta: Tensor, found: Pulls) -> Tensor:
    """Over this process's subjects."""
    if not len(theta):
        return theta
    with torch.enable_grad():
        moving = theta.clone().requires_grad_()
        return torch.autograd.grad(_work(density, moving, found).sum(), moving)[0]


def each_theta_score(density: AnyModelDensity, theta: Tensor, found: Pulls) -> Tensor:
    """`[subjects, theta]`."""
    steps = torch.diag(_STEP * theta.abs().clamp(min=1.0))
    rises = [_work(density, theta + step, found) - _work(density, theta - step, found) for step in steps]
    return torch.stack([found.loglik, *rises], 1)[:, 1:] / (2 * steps.diagonal())
