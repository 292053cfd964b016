"""The observed information by Louis's (1982) formula, from first derivatives alone.

Let the draws flow along h as parameter j changes, and along f for parameter k. With s the complete-data scores, D the
inputs' movements and H the Hessian of the model's log likelihood,

    information[j, k] = -Cov[s_j, s_k] - E[D_j' H D_k] - E[polynomials in u and the gradient].

It holds for any two flows. Here h is always that of `stein`, so that s_j has little variance and nothing large cancels.
For a parameter of the random effects, f holds the inputs still. D_k is then zero, and the subject's many points give
the rest for nothing. That leaves H only among the other parameters, where differences of the gradient at a few points
give it. Unlike second derivatives, those also see a kink.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._density.expansion import Expansion
from . import stein
from .moments import REPLICATES, Points
from .stein import Flows, Pulls, Regression

# A step, as a share of the distance over which one subject's log likelihood changes by about 1. With random effects it
# is long enough to straddle a kink now and then. Its sign alternates, which takes out its error of first order.
STEP, SHORT_STEP = 1e-2, 1e-5
_WEIGHTLESS = 1e-7  # of the mean weight


def model_curvature(
    expansion: Expansion,
    inputs: Tensor,
    gradient: Tensor,
    weights: Tensor,
    moves: Tensor,
    subjects: Tensor | None,
    step: float,
) -> Tensor:
    """The Hessian of the log likelihood times each of `moves`, which is `[subjects, points, inputs, directions]`."""
    points = inputs.shape[1]
    slopes = ((gradient[..., None] * moves).sum(2).square() * weights[..., None]).sum(1)
    lengths = (moves / expansion.sizes[:, None]).square().sum(2).mean(1)
    # The median is not swayed by one wild subject. Every subject takes the same step, which a Pyro function needs.
    scale = (slopes / weights.sum(1, keepdim=True).clamp(min=1e-300) + lengths).median(0).values
    scale = scale.clamp(min=1e-200).rsqrt().clamp(max=1e3 * expansion.sizes.amax())
    number = torch.arange(points, device=inputs.device)
    signs = 1.0 - 2.0 * ((number + number * REPLICATES // points * (points > REPLICATES)) % 2)
    steps = (step * signs[:, None] * scale)[:, :, None]
    beside = expansion.gradient((inputs[:, :, None] + steps * moves.mT).flatten(1, 2), subjects)[..., 1:]
    return ((beside.unflatten(1, (points, -1)) - gradient[:, :, None]) / steps).nan_to_num(0.0, 0.0, 0.0).mT


class Halves(NamedTuple):
    """What is known of the subjects' conditional distributions. Each subject has two rows, one for each half of its
    replicates, whose regression is that of the other half.
    """

    centre: Tensor  # of the proposal
    loglik: Tensor
    score: Tensor  # in the local parameters
    regression: Regression
    pulls: Pulls
    covariance: Tensor


class Probe(NamedTuple):
    """A few points, at which the Hessian is measured along these local parameters."""

    columns: Tensor
    points: Points


def _by_half(points: Points, loglik: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Weights whose mean is about 1, `[halves, points]`; then e, u and the gradient, `[elements, halves, points]`."""
    log_weights = (points.log_weights.view(len(loglik), -1) - loglik[:, None]).nan_to_num_(-torch.inf, -torch.inf)
    weights = torch.threshold_(log_weights.clamp_(min=math.log(_WEIGHTLESS) - 1).exp_(), _WEIGHTLESS, 0.0)
    e, u, gradient = (part.reshape(len(part), *weights.shape) for part in (points.e, points.u, points.gradient))
    return weights, e, u, (gradient * weights.sign()).nan_to_num_(0.0, 0.0, 0.0)


def _by_replicate(weights: Tensor) -> Tensor:
    """`[halves, replicates, 1, points]`, and such that a sum over the points gives a mean."""
    weights = weights.view(len(weights), REPLICATES // 2, 1, -1)
    return weights / weights.shape[-1]


def _normalised(sums: Tensor, weights: Tensor) -> Tensor:
    """`[subjects, replicates, j, k]`. Dividing by the sum of a few weights would be biased.

    Instead, the other replicates' mean makes up for each one's missing weight.
    """
    sums = sums.reshape(-1, REPLICATES, *sums.shape[2:])
    total = weights.view(len(sums), REPLICATES, -1).mean(2)[..., None, None]
    others = (sums.sum(1, keepdim=True) - sums) / (total.sum(1, keepdim=True) - total).clamp(min=1.0)
    return sums + others * (1 - total)


def _shared(matrix: Tensor, vectors: Tensor) -> Tensor:
    """One matrix times all of `[elements, halves, points]`."""
    return (matrix @ vectors.flatten(1)).unflatten(1, vectors.shape[1:])


def _score_covariance(
    expansion: Expansion, known: Halves, moved: Tensor, multipliers: Tensor, held: Tensor, points: Points
) -> tuple[Tensor, Tensor]:
    """Cov[s_j, s_k] for each replicate, and each subject's variance of s_j."""
    slopes, (rows, columns), size = expansion.factor_slopes, expansion.factor_entries, expansion.factor.shape[1]
    weights, e, u, gradient = _by_half(points, known.loglik)
    of_entries, across = slopes[rows, columns].expand(len(weights), -1, -1), e.index_select(0, columns)
    by_replicate = _by_replicate(weights)

    def scores(terms: list[Tensor], coefficients: list[Tensor], trace: Tensor) -> Tensor:
        """Less their means. The last term is a pull on each of the factor's entries."""
        stacked = torch.cat([*terms[:-1], terms[-1].mul_(across)])
        matrix = torch.cat([*coefficients, of_entries], 1).mT.repeat_interleave(REPLICATES // 2, 0)
        products = matrix @ stacked.view(len(stacked), len(matrix), by_replicate.shape[-1]).transpose(0, 1)
        return products.unflatten(0, (len(weights), -1)).sub_((trace + known.score)[:, None, :, None])

    r, by_r = _shared(expansion.factor.T, gradient).sub_(u), known.regression.coefficients[:, :size, size:].mT
    pull = gradient.index_select(0, rows).sub_((by_r.index_select(1, rows) @ r.transpose(0, 1)).transpose(0, 1))
    flowing = scores([gradient, r, (r * e).add_(1), pull], [moved, multipliers], by_r.flatten(1) @ slopes.flatten(0, 1))
    weighted = flowing * by_replicate
    sums = weighted @ flowing.mT
    variances = sums.diagonal(0, 2, 3).reshape(-1, REPLICATES, len(held)).mean(1)
    if held.any():
        holding = expansion.holding
        trace = holding.T.flatten() @ slopes.flatten(0, 1)
        still = scores([u, _shared(holding.T[rows], u)], [holding @ moved], trace)
        sums = torch.where(held, weighted @ still.mT, sums)
    return _normalised(sums, weights), variances


def _polynomial_part(expansion: Expansion, known: Halves, h: Flows, f: Flows) -> Tensor:
    """The prior's Hessian, and the inputs' movement of second order, for each half. Their means are already known."""
    slopes, (shift, on_mean, on_factor) = expansion.factor_slopes, known.pulls
    mean_h, mean_f = (flow.constant + (shift[:, None, :, None] * flow.linear).sum(2) for flow in (h, f))
    spread = (known.covariance[:, None] @ f.linear + f.linear.transpose(1, 2)).flatten(1, 2)
    prior = mean_h.mT @ mean_f + h.linear.flatten(1, 2).mT @ spread
    # The gradient's pull on each parameter's change of the factor, against the other parameter's flow.
    on_constant = (on_mean @ slopes.flatten(1)).unflatten(1, slopes.shape[1:])
    with_e = on_factor - on_mean[..., None] * known.centre[:, None]
    on_linear = (with_e.mT @ slopes.flatten(1)).unflatten(2, slopes.shape[1:]).transpose(1, 2).flatten(1, 2)
    pull = torch.cat([on_constant, on_linear], 1)
    of_h, of_f = (torch.cat([flow.constant, flow.linear.flatten(1, 2)], 1) for flow in (h, f))
    return pull.mT @ of_f + of_h.mT @ pull - prior


def _model_part(
    expansion: Expansion,
    subjects: Tensor,
    known: Halves,
    moved: Tensor,
    h: Flows,
    rows: Tensor,
    probe: Probe,
    step: float,
) -> Tensor:
    """E[D_j' H D_k] for each replicate, where j is one of `rows` and k one of the probe's."""
    weights, *vectors = _by_half(probe.points, known.loglik)
    e, u, gradient = (vector.transpose(0, 1) for vector in vectors)
    # D is linear in (1, e). These are its coefficients, `[halves, 1 + dimension, inputs, k]`.
    constant, linear = moved + expansion.factor @ h.constant, expansion.factor @ h.linear.flatten(2)
    linear = expansion.factor_slopes + linear.unflatten(2, h.linear.shape[2:])
    coefficients = torch.cat([constant[:, None], linear.transpose(1, 2)], 1)
    powers = torch.cat([torch.ones_like(weights[:, None]), e], 1)
    moves = (powers.mT @ coefficients[..., probe.columns].flatten(2)).unflatten(2, (-1, len(probe.columns)))

    def by_subject(values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, 2)).flatten(1, 2)

    # A point without weight is not worth the model's time, least of all one that is hard to solve.
    inputs = expansion.inputs(by_subject((u - e * (1 - weights.sign())[:, None]).mT), subjects)
    products = model_curvature(
        expansion, inputs, by_subject(gradient.mT), by_subject(weights), by_subject(moves), subjects, step
    )
    weighted = powers.unflatten(2, (REPLICATES // 2, -1)).transpose(1, 2) * _by_replicate(weights)
    sums = weighted @ products.reshape(*weighted.shape[:2], weighted.shape[3], -1)
    sums = coefficients[..., rows].flatten(1, 2).mT[:, None] @ sums.unflatten(3, moves.shape[2:]).flatten(2, 3)
    return _normalised(sums, weights)


def local_information(
    expansion: Expansion, subjects: Tensor, known: Halves, held: Tensor, many: Points, probes: list[Probe], step: float
) -> tuple[Tensor, Tensor]:
    """`[subjects, replicates, j, k]`, but for the factor's own curvature; and the complete-data scores' variances.

    `held` marks the local parameters for which f holds the inputs still. The probes must cover all the others.
    """
    slopes, mean_slopes = expansion.factor_slopes, expansion.mean_slopes(subjects.repeat_interleave(2))
    moved = mean_slopes + (known.centre @ slopes.transpose(0, 1).flatten(1)).unflatten(1, (len(slopes), -1))
    multipliers = stein.multipliers(known.regression, moved, slopes)
    h = f = stein.flows(known.regression, multipliers, slopes)
    if held.any():
        holding = expansion.holding
        still = Flows(-holding @ moved, -(holding @ slopes.flatten(1)).unflatten(1, slopes.shape[1:]))
        f = Flows(*(torch.where(held, *pair) for pair in zip(still, h)))
    total, variances = _score_covariance(expansion, known, moved, multipliers, held, many)
    total += _polynomial_part(expansion, known, h, f).unflatten(0, (-1, 2)).repeat_interleave(REPLICATES // 2, 1)
    # An entry is taken from the column that knows it best: a held one's, which needs no H, or else the later probe's.
    rank, rows = torch.where(held, len(probes), -1), torch.nonzero(~held)[:, 0]
    for number, probe in enumerate(probes):
        rank[probe.columns] = number
        total[..., rows[:, None], probe.columns] += _model_part(expansion, subjects, known, moved, h, rows, probe, step)
    total = (total * (1 + (rank - rank[:, None]).sign()) / 2).nan_to_num_(0.0, 0.0, 0.0)
    return -(total + total.mT), variances
