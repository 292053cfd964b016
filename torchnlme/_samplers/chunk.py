"""One estimate for some subjects: their likelihoods, scores and information in theta, and their next proposals."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._density.density import Density
from . import centring
from .local import Chunk, Request, estimate_each
from .moments import REPLICATES
from .proposals import Proposals, matched, reshaped

_POOR = 0.02  # The effective share of points below which a proposal is far off,
_ENOUGH = 256  # unless it leaves that share of this many in each replicate.
_BROKEN = 1e-6  # The share of the weight at which derivatives may fail to be finite.


class Sums(NamedTuple):
    """Over the subjects. `Derivatives` explains most."""

    counts: Tensor  # The log likelihood, its variance, and the numbers of poor and of broken subjects.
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
    """For each subject."""

    loglik: Tensor
    variances: Tensor  # Monte Carlo variance, of the log likelihood and of the score.
    moments: Tensor  # Conditional means of the individual parameters, then their SDs.
    effective: Tensor
    poor: Tensor


def integrate_chunk(density: Density, request: Request, chunk: Chunk, old: Proposals) -> tuple[Sums, Each, Proposals]:
    expansion, subjects, local = request.expansion, chunk.subjects, estimate_each(density, request, chunk, old)
    poor = ~(local.effective >= _POOR * REPLICATES * min(chunk.points, _ENOUGH)) | ~local.loglik.isfinite()

    def in_theta(values: Tensor) -> Tensor:
        return expansion.scores(values, subjects)

    score, deviations, contrasts = in_theta(local.score), in_theta(local.deviations), local.loglik[:0]
    if request.centring is not None:
        centred = in_theta(local.centred_score), in_theta(local.centred_deviations)
        score, deviations, contrasts = centring.blend((score, deviations), centred, request.centring)
    outer = score.T @ score
    information, complete = outer.new_zeros(REPLICATES, *outer.shape), outer.diagonal()
    if request.held is not None:
        information = expansion.matrices(local.information, subjects)
        complete = complete + in_theta(local.score_variances.sqrt()).square().nansum(0)
    sums = Sums(
        counts=torch.stack([local.loglik, local.variance, poor, local.broken > _BROKEN]).sum(1),
        score=score.sum(0),
        score_noise=deviations.flatten(0, 1).T @ deviations.flatten(0, 1),
        contrasts=contrasts,
        outer=outer,
        complete=complete,
        information=information,
        on_factor=local.on_factor.sum(0),
        breaches=torch.where(poor[:, None, None], 0.0, local.breaches).sum(0),
        misfit=torch.where(poor[:, None], 0.0, local.misfit).sum(0),
    )

    metric = request.metric
    if metric is None:
        metric = torch.diag(len(subjects) / outer.diagonal().clamp(min=1e-300))
    mean, square = local.individual.tensor_split(2, 1)
    each = Each(
        loglik=local.loglik,
        variances=torch.stack([local.variance, ((deviations @ metric) * deviations).sum((1, 2))], 1),
        moments=torch.cat([mean, (square - mean**2).clamp(min=0).sqrt()], 1),
        effective=local.effective,
        poor=poor,
    )

    following = matched(old, local.shift, local.covariance, local.pull, local.effective)
    if local.powers.numel():
        following = reshaped(following, local.powers, local.risks, local.effective)
    return sums, each, following
