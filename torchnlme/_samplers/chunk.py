"""One estimate for some subjects: their likelihoods, scores and information in theta, and their next proposals."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._density.density import Density
from . import centring, mixtures, shapes
from .classes import Classes
from .local import Chunk, Local, Request, estimate_each
from .moments import REPLICATES, Points
from .proposals import Proposals, matched, reshaped

_POOR = 0.02  # The effective share of points below which a proposal is far off,
_ENOUGH = 256  # unless it leaves that share of this many in each replicate.
_BROKEN = 1e-6  # The share of the weight at which derivatives may fail to be finite.
# Another component is tried if the points leave this share of the effective ones that a normal target would; or in
# many dimensions, this share of their number.
_UNEVEN, _UNEVEN_IN_MANY = 0.5, 0.1
_FOR_A_COMPONENT = 30  # Points to fit one to, for each dimension; or in many dimensions, for each of their square.


class Sums(NamedTuple):
    """Over the subjects. `Integral` explains most."""

    loglik: Tensor
    loglik_variance: Tensor
    poor: Tensor
    broken: Tensor
    score: Tensor
    score_noise: Tensor
    contrasts: Tensor  # As in `centring.blend`.
    outer: Tensor
    complete: Tensor
    information: Tensor  # For each replicate, and without the factor's own curvature,
    on_factor: Tensor  # which needs this gradient.
    breaches: Tensor
    misfit: Tensor


class Each(NamedTuple):
    """For each unit. A subject's log likelihood and score are repeated for all of its."""

    loglik: Tensor
    score: Tensor
    probability: Tensor  # Of its class,
    gaps: Tensor  # and as in `Marginal`.
    variances: Tensor  # Its part of the Monte Carlo variance, of the log likelihood and of the score.
    moments: Tensor  # Conditional means of the individual parameters, then their SDs.
    effective: Tensor
    poor: Tensor


class Part(NamedTuple):
    """What their own points say about some units."""

    units: Tensor
    local: Local
    poor: Tensor
    proposals: Proposals
    mixture: mixtures.Mixture | None


class Outcome(NamedTuple):
    units: Tensor
    sums: Sums
    each: Each
    proposals: Proposals
    mixture: mixtures.Mixture | None


def _next_mixture(
    request: Request, chunk: Chunk, old: Proposals, points: Points, effective: Tensor
) -> mixtures.Mixture | None:
    """The mixtures refitted. A subject with uneven weights gains a component."""
    size, drawn = len(points.u), points.log_weights.shape[1]
    curved = size if request.normal is None else int((~request.normal).sum())
    components = 1 if chunk.mixture is None else (chunk.mixture.mass > 0).sum(1)
    share = effective / (REPLICATES * chunk.points)
    if curved <= shapes.FEW:
        uneven, for_each = share < _UNEVEN * shapes.efficiency(chunk.points, curved), _FOR_A_COMPONENT
    else:
        uneven, for_each = share < _UNEVEN_IN_MANY, _FOR_A_COMPONENT * size
    grow = uneven & (effective > 0) & (drawn >= for_each * size * (components + 1))
    if chunk.mixture is not None:
        return mixtures.refitted(chunk.mixture, points.u.transpose(0, 1), points.log_weights, grow)
    rows = torch.nonzero(grow)[:, 0]
    if not len(rows):
        return None
    first = mixtures.single(chunk.subjects[rows.cpu()], old.of(rows))
    return mixtures.refitted(first, points.u.transpose(0, 1)[rows], points.log_weights[rows], grow[rows])


def estimate_chunk(density: Density, request: Request, chunk: Chunk, old: Proposals) -> Part:
    local, points = estimate_each(density, request, chunk, old)
    poor = ~(local.effective >= _POOR * REPLICATES * min(chunk.points, _ENOUGH)) | ~local.loglik.isfinite()
    following = matched(old, local.shift, local.covariance, local.pull, local.effective)
    if local.powers.numel():
        following = reshaped(following, local.powers, local.risks, local.effective)
    mixture = _next_mixture(request, chunk, old, points, local.effective) if points and density.dimension else None
    return Part(chunk.subjects, local, poor, following, mixture)


def joined(parts: list[Part]) -> Part:
    """With the units in order."""
    units, local, poor, proposals, mixture = zip(*parts)
    in_order, order = torch.cat(units).sort()
    return Part(
        in_order,
        Local(*(torch.cat(each)[order] for each in zip(*local))),
        torch.cat(poor)[order],
        Proposals(*(torch.cat(each)[order] for each in zip(*proposals))),
        mixtures.joined(list(mixture)),
    )


def summed(density: Density, request: Request, part: Part) -> Outcome:
    """The part must have all its subjects' units, in order."""
    expansion, (units, local, poor, *_) = request.expansion, part
    classes = Classes(density, local.loglik, local.score)
    matters = classes.matters

    def in_theta(values: Tensor) -> Tensor:
        return expansion.scores(values, units)

    score, deviations = in_theta(local.score), in_theta(classes.weighted(local.deviations))
    contrasts = local.loglik[:0]
    if request.centring is not None:
        centred = in_theta(local.centred_score), in_theta(classes.weighted(local.centred_deviations))
        score, deviations, contrasts = centring.blend((score, deviations), centred, request.centring)
    marginal = classes.marginal(score, deviations, local.errors)
    outer, deviations = marginal.score.T @ marginal.score, marginal.deviations
    information, complete = outer.new_zeros(REPLICATES, *outer.shape), outer.diagonal()
    if request.held is not None:
        information = expansion.matrices(classes.weighted(local.information), units) - marginal.between
        within = in_theta(classes.weighted(local.score_variances).sqrt()).square().nansum(0)
        complete = (outer + marginal.between).diagonal() + within
    telling = matters & ~poor
    sums = Sums(
        loglik=marginal.loglik.sum(),
        loglik_variance=marginal.variance.sum(),
        poor=(poor & matters).sum(dtype=torch.float64),
        broken=((local.broken > _BROKEN) & matters).sum(dtype=torch.float64),
        score=marginal.score.sum(0),
        score_noise=deviations.flatten(0, 1).T @ deviations.flatten(0, 1),
        contrasts=contrasts,
        outer=outer,
        complete=complete,
        information=information,
        on_factor=classes.weighted(local.on_factor).sum(0),
        breaches=torch.where(telling[:, None, None], local.breaches, 0.0).sum(0),
        misfit=torch.where(telling[:, None], local.misfit, 0.0).sum(0),
    )

    metric = request.metric
    if metric is None:
        metric = torch.diag(len(units) / outer.diagonal().clamp(min=1e-300))
    mean, square = local.individual.tensor_split(2, 1)
    each = Each(
        loglik=marginal.loglik.repeat_interleave(density.classes),
        score=marginal.score.repeat_interleave(density.classes, 0),
        probability=classes.probabilities,
        gaps=marginal.gaps,
        variances=torch.stack([marginal.variance, ((deviations @ metric) * deviations).sum((1, 2))], 1),
        moments=torch.cat([mean, (square - mean**2).clamp(min=0).sqrt()], 1),
        effective=local.effective,
        poor=poor,
    )
    return Outcome(units, sums, each, part.proposals, part.mixture)
