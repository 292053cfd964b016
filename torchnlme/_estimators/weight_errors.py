"""Standard errors that allow for a network's weights having been estimated too.

With S and W the subjects' scores in theta and in the weights, and P the prior's precision, the information about theta
that remains is the Schur complement

    S'S - S'W (W'W + P)^-1 W'S  =  S' (I + W P^-1 W')^-1 S.

The second form has a row for each subject, and nothing of the size of weights by weights. It is taken on a sample.
"""

import functools
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._density.mixture_density import AnyModelDensity
from .._density.networks import Network
from .estimate import Estimate
from .posterior import prior_information
from .weight_score import Pulls, each_theta_score, fixed_points, pulls

_MOST_SUBJECTS = 2000
_POINTS = 4  # As for `fixed_points`.
_AT_ONCE = 2_000_000  # Subjects times weights.


def _precisions(density: AnyModelDensity, theta: Tensor) -> Tensor:
    """The curvature of the log prior in each weight."""
    population = density.coordinates
    weights = population.weights.requires_grad_()
    if not density.prior:
        return torch.zeros_like(weights)
    with torch.enable_grad():
        natural = density.prior.natural(theta).index_copy(0, population.weight_slots, weights)
        height = density.prior.of_natural(natural) + 0 * weights.square().sum()
        slope = torch.autograd.grad(height, weights, create_graph=True)[0]
        return -torch.autograd.grad(slope.sum(), weights)[0]


def _weight_scores(network: Network, weights: Tensor, found: Pulls, sample: Tensor) -> Tensor:
    """`[sample, the network's weights]`."""
    pulled = found.on_means[sample, network.inputs]
    if network.signature is None:
        return pulled

    def work(weights: Tensor, pull: Tensor, *arguments: Tensor) -> Tensor:
        return torch.vmap(functools.partial(network.of_one, weights))(*arguments).flatten() @ pull

    own = [pulled, *(each[network.calls[sample]] for each in network.arguments)]
    at_once = max(_AT_ONCE // len(weights), 1)
    return torch.vmap(torch.func.grad(work), (None, *[0] * len(own)), chunk_size=at_once)(weights, *own)


def _outer_products(
    density: AnyModelDensity, estimate: Estimate, precisions: Tensor, generator: torch.Generator
) -> Tensor:
    """The information about theta by the scores: if the weights were known, and as they are not."""
    population, theta, count = density.coordinates, estimate.theta, len(density.labels)
    found = pulls(density, theta, estimate.centre, fixed_points(density, _POINTS, generator))
    sample = torch.randperm(count, generator=generator, device=density.device)[:_MOST_SUBJECTS]
    parts = population.weights.split([len(network.slots) for network in population.networks])
    in_weights = torch.cat([_weight_scores(*each, found, sample) for each in zip(population.networks, parts)], 1)
    # Each subject of the sample stands for several.
    multiple = math.sqrt(density.n_subjects / len(sample))
    in_theta = multiple * each_theta_score(density, theta, found)[sample]
    in_weights *= multiple / precisions.sqrt()
    dual = in_weights @ in_weights.T
    dual.diagonal().add_(1.0)
    root, failed = torch.linalg.cholesky_ex(dual)
    left = torch.linalg.solve_triangular(root, in_theta, upper=False) * (math.nan if failed else 1.0)
    both = torch.stack([in_theta.T @ in_theta, left.T @ left])
    return density.total(both[None] * count / density.n_subjects)  # The mean of the processes' own estimates.


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of the rows that are not zero."""
    size = np.outer(*[np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))] * 2)
    return np.linalg.pinv(np.nan_to_num(matrix / size), hermitian=True) / size


def with_weights_unknown(density: AnyModelDensity, estimate: Estimate, generator: torch.Generator) -> Estimate:
    """The estimate's covariance is that for known weights. What they add to it by the scores is added to that."""
    if not density.coordinates.networks or not np.isfinite(estimate.covariance).any():
        return estimate
    unknown = np.full_like(estimate.covariance, np.nan)
    without = replace(estimate, covariance=unknown, information=unknown, outer=unknown)
    if estimate.interrupted:
        return without
    precisions = _precisions(density, estimate.theta)
    if not (precisions > 0).all():
        note = "There are no standard errors, because the weights' own uncertainty needs a normal prior on them all."
        return replace(without, notes=(*estimate.notes, note))
    known, left = _outer_products(density, estimate, precisions, generator).cpu().numpy()
    if not np.isfinite(left).all():
        note = "There are no standard errors, because the weights' prior is too wide for their uncertainty to be found."
        return replace(without, notes=(*estimate.notes, note))
    regular = ~np.isin(np.arange(len(known)), list(estimate.problems))
    prior = prior_information(density.prior.near(estimate.theta, np.zeros(len(known))))
    added = _inverse((left + prior) * np.outer(regular, regular)) - _inverse(
        (known + prior) * np.outer(regular, regular)
    )
    covariance = estimate.covariance + added
    return replace(
        estimate,
        covariance=covariance,
        information=_inverse(covariance),
        outer=_inverse(_inverse(estimate.outer) + added),
    )
