"""Conditional moments by importance sampling, for some subjects, in independent replicates.

With e = u - centre, r the gradient of the log joint density in u, and g that of the log likelihood in the inputs, every
estimate of the score is a function of the first two moments of (r, r ⊙ e + 1, e, g).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .._density.expansion import Expansion
from . import mixtures
from .lattice import lattice
from .proposals import Proposals
from .shapes import FEW, Draws, in_few_dimensions, in_many_dimensions, normal_axes_last

REPLICATES = 4
_REMOTE = 7.0  # prior SDs from the centre
_NEGLIGIBLE = -100.0  # The log of a weight, over the largest.
MOST_AT_ONCE = 4096  # points of a replicate


class Points(NamedTuple):
    """Each field is `[..., subjects, replicates * points]`, so that every element of a vector is contiguous."""

    draws: Draws | None  # None if they come from a mixture.
    e: Tensor
    u: Tensor
    inputs: Tensor
    gradient: Tensor
    log_weights: Tensor  # Their exponentials' mean estimates the subject's likelihood.


class Source(NamedTuple):
    """What some subjects' points are drawn from."""

    subjects: Tensor
    proposals: Proposals
    mixture: mixtures.Mixture | None  # They all have one, or none has.
    normal: Tensor | None  # The axes along which the target is normal.


def _draw(source: Source, cube: Tensor, count: int) -> tuple[Draws | None, Tensor, Tensor]:
    """Also gives e, and minus the log of its density."""
    (_, proposals, mixture, normal), scale = source, source.proposals.scale
    if mixture is not None:
        return None, *mixtures.draw(mixture, proposals, cube, count, normal)
    if normal is not None:
        draws, scale = in_few_dimensions(cube, count, int(normal.sum())), normal_axes_last(scale, normal)
    elif len(cube) <= FEW:
        draws = in_few_dimensions(cube, count)
    else:
        draws = in_many_dimensions(cube, scale, proposals.skew, proposals.defended)
    e = (scale @ draws.z.transpose(0, 1)).transpose(0, 1).contiguous()
    return draws, e, draws.log_volume + proposals.scale.diagonal(0, 1, 2).log().sum(1, keepdim=True)


def weighed_points(
    expansion: Expansion, source: Source, count: int, shifts: Tensor, part: slice = slice(None)
) -> Points:
    """Some of a lattice of `count` points, under each of `shifts`, which is `[subjects, replicates, dimension]`."""
    subjects, proposals, size = source.subjects, source.proposals, shifts.shape[2]
    cube = lattice(count, size).to(shifts.device).T[:, None, None, part] + shifts.movedim(-1, 0)[..., None].contiguous()
    draws, e, log_volume = _draw(source, cube.frac_().clamp_(1e-15, 1 - 1e-15).flatten(2), count)
    # The prior alone makes a remote point weightless, and a solver might take long over it.
    reach = _REMOTE * proposals.scale.square().sum(2).sqrt_().clamp_(min=1.0).T[..., None]
    near = (reach - e.abs()).amin(0).sign_().clamp_(min=0.0) if size else 1.0
    u = e.mul_(near) + proposals.centre.T[..., None]
    inputs = (expansion.factor @ u.flatten(1)).unflatten(1, u.shape[1:]).add_(expansion.mean(subjects).T[..., None])
    results = expansion.gradient(inputs.movedim(0, -1), subjects).movedim(-1, 0)
    log_weights = torch.add(log_volume, u.square().sum(0), alpha=-0.5).add_(results[0])
    log_weights += 1 - 1 / near - 0.5 * size * math.log(2 * math.pi)
    return Points(draws, e, u, inputs, results[1:], log_weights.nan_to_num_(-torch.inf, -torch.inf, -torch.inf))


class Moments(NamedTuple):
    """Each field is `[subjects, replicates, ...]`."""

    log_mean: Tensor  # Of the weights: the replicate's estimate of the log likelihood.
    log_control: Tensor  # The same for a normal density, whose true value is 0, where that would share its error.
    effective: Tensor  # number of points
    products: Tensor  # The mean outer product of (1, r, r ⊙ e + 1, e) with the same and g.
    broken: Tensor  # The share of the weight at which g is not finite.
    individual: Tensor  # The means of the individual parameters, then of their squares.
    powers: Tensor  # The means of z, z² and z³, if the proposal can be skewed.
    risks: Tensor  # The logs of the weights' mean square without the defence and with it, counting the tails for more.


def _risks(points: Points, z: Tensor, log_defence: Tensor, defended: Tensor) -> Tensor:
    narrow = math.log(2) - softplus(log_defence)  # Its log density, less the mixture's.
    tails = (1 + z.square().mean(0)).log()
    squares = 2 * points.log_weights + tails + torch.where(defended[:, None], 0.0, narrow)
    return torch.stack([squares - narrow, squares], -1).unflatten(1, (REPLICATES, -1)).logsumexp(2)


def _mean_powers(values: Tensor, weights: Tensor, highest: int) -> Tensor:
    """From `[elements, ...]`, the weighted means of the first power, then of the second, and so on."""
    values = values.view(len(values), *weights.shape)
    terms = values * weights
    return torch.cat([terms.sum(-1), *(terms.mul_(values).sum(-1) for _ in range(1, highest))]).movedim(0, -1)


def _moments(expansion: Expansion, subjects: Tensor, points: Points, defended: Tensor) -> Moments:
    draws, (width, size) = points.draws, expansion.factor.shape
    log_weights = points.log_weights.view(len(subjects), REPLICATES, -1)
    peak = log_weights.amax(2, keepdim=True).clamp_(min=-1e300)
    # Arithmetic on numbers that are nearly too small to hold is very slow.
    weights = torch.threshold_((log_weights - peak).clamp_(min=_NEGLIGIBLE - 1).exp_(), math.exp(_NEGLIGIBLE), 0.0)
    total = weights.sum(2, keepdim=True)
    weights /= total.clamp(min=1e-300)

    features = weights.new_empty(1 + 3 * size + width, *points.e.shape[1:])
    root, r, q, e, g = features.split([1, size, size, size, width])
    torch.sqrt(weights.view(root.shape), out=root)
    torch.mul(points.gradient, root, out=g).nan_to_num_(0.0, 0.0, 0.0)
    torch.mul(points.e, root, out=e)
    torch.mul(points.u, root, out=r).flatten(1).addmm_(expansion.factor.T, g.flatten(1), beta=-1)
    torch.addcmul(root, r, points.e, out=q)
    features = features.view(len(features), -1, weights.shape[2]).transpose(0, 1)
    products = (features[:, : 1 + 3 * size] @ features.mT).unflatten(0, weights.shape[:2])

    varying = points.gradient if len(expansion.varying) == width else points.gradient[expansion.varying]
    broken = varying.sum(0).mul_(0.0).nan_to_num_(1.0).view(weights.shape).mul_(weights).sum(2)
    individual = expansion.individual(points.inputs.movedim(0, -1), subjects).movedim(-1, 0)
    individual = _mean_powers(individual.nan_to_num(0.0, 0.0, 0.0), weights, 2)
    log_mean, effective = (total / weights.shape[2]).log_().add_(peak)[..., 0], weights.square().sum(2).reciprocal_()
    log_control, powers, risks = torch.zeros_like(log_mean), weights[..., :0], weights[..., :0]
    if draws is not None and draws.log_defence is not None:
        powers, risks = _mean_powers(draws.z, weights, 3), _risks(points, draws.z, draws.log_defence, defended)
    elif draws is not None:
        control = torch.add(draws.log_volume, draws.z.square().sum(0), alpha=-0.5).clamp_(min=_NEGLIGIBLE).exp_()
        log_control = control.view(weights.shape).mean(2).log_() - 0.5 * size * math.log(2 * math.pi)
    return Moments(log_mean, log_control, effective.nan_to_num_(0.0, 0.0), products, broken, individual, powers, risks)


def estimate_moments(expansion: Expansion, source: Source, count: int, shifts: Tensor) -> tuple[Moments, Points]:
    """Also gives the points; or if they are too many to hold, every so many of them, which are a smaller lattice."""
    stride, blocks = -(-count // MOST_AT_ONCE), []
    for first in range(stride):
        points = weighed_points(expansion, source, count, shifts, slice(first, None, stride))
        blocks.append(_moments(expansion, source.subjects, points, source.proposals.defended))
    if stride == 1:
        return blocks[0], points
    each = Moments(*map(torch.stack, zip(*blocks)))
    shares = each.log_mean.softmax(0).nan_to_num(0.0)
    pooled = Moments(
        each.log_mean.logsumexp(0) - math.log(stride),
        each.log_control.logsumexp(0) - math.log(stride),
        (shares**2 / each.effective).nan_to_num(0.0).sum(0).reciprocal().nan_to_num(0.0, 0.0),
        (shares[..., None, None] * each.products).sum(0),
        (shares * each.broken).sum(0),
        (shares[..., None] * each.individual).sum(0),
        (shares[..., None] * each.powers).sum(0),
        each.risks.logsumexp(0),
    )
    return pooled, points
