"""What its points say about each subject, in its local parameters. Nothing here mixes subjects."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._density.density import Density
from .._density.expansion import Expansion, Restated
from . import axes, centring, stein
from .information import Halves, Probe, local_information
from .mixtures import Mixture
from .moments import REPLICATES, Moments, Points, Source, estimate_moments, weighed_points
from .proposals import Proposals
from .replicates import Replicates
from .shapes import FEW

# A program pays for enough subjects, each of whose algebra fits the cache. Large matrices are quicker in torch.
_LEAST_SUBJECTS, _MOST_PRODUCTS = 24, 200_000


class Request(NamedTuple):
    """What is the same for all chunks."""

    expansion: Expansion
    held: Tensor | None  # As in `local_information`; None if there is to be no information.
    rough: Tensor | None  # The axes along which the model jumps,
    normal: Tensor | None  # and those along which it is normal, if few others are left.
    metric: Tensor | None  # In which to measure each subject's error in the score.
    step: float
    centring: Tensor | None  # As in `centring.shares`.


class Chunk(NamedTuple):
    """Subjects that have the same number of points."""

    subjects: Tensor
    mixture: Mixture | None  # They all have one, or none has.
    points: int
    probes: list[tuple[Tensor, int]]  # Local parameters, and the points at which to measure the Hessian along them.
    shifts: Tensor  # Of the lattice for the points, then of those for the probes.


class Local(NamedTuple):
    """The subjects come first in each. What was not asked for is empty."""

    loglik: Tensor
    errors: Tensor  # As in `Replicates`.
    effective: Tensor
    broken: Tensor  # As in `Moments`, like the next three.
    individual: Tensor
    powers: Tensor
    risks: Tensor
    score: Tensor
    deviations: Tensor  # Of the score, in each replicate.
    centred_score: Tensor
    centred_deviations: Tensor
    information: Tensor  # These two are as in `local_information`.
    score_variances: Tensor
    on_factor: Tensor  # The rest are as in `Pulls`, `matched` and `axes`.
    shift: Tensor
    covariance: Tensor
    pull: Tensor
    breaches: Tensor
    misfit: Tensor


def _halves(
    request: Request, subjects: Tensor, centre: Tensor, moments: Moments, replicates: Replicates
) -> tuple[Halves, Tensor]:
    """Each half of the replicates takes its control variates from the other. Also gives the scores' deviations."""
    expansion, size, products = request.expansion, centre.shape[1], replicates.halves(moments.products)
    crossed = stein.regress(products.flip(1), expansion, request.rough)
    for_each = stein.Regression(*(part.repeat_interleave(REPLICATES // 2, 1) for part in crossed))
    pulls = stein.pulls(moments.products, for_each, centre[:, None])
    score, deviations = replicates.estimate(expansion.local_scores(pulls.on_mean, pulls.on_factor, subjects))
    pulls = stein.Pulls(*map(replicates.halves, pulls))
    plain_shift = products[..., :1, 1 + 2 * size : 1 + 3 * size]
    covariance = stein.cross_moments(products, crossed)[..., :size, :] - pulls.shift[..., None] * plain_shift
    known = Halves(
        centre.repeat_interleave(2, 0),
        replicates.loglik.repeat_interleave(2, 0),
        score.repeat_interleave(2, 0),
        stein.Regression(*(part.flatten(0, 1) for part in crossed)),
        stein.Pulls(*(part.flatten(0, 1) for part in pulls)),
        (covariance + covariance.mT).flatten(0, 1) / 2,
    )
    return known, deviations


def _both(halves: Tensor) -> Tensor:
    return (halves[::2] + halves[1::2]) / 2


def _estimate(request: Request, chunk: Chunk, proposals: Proposals) -> tuple[Local, Points]:
    expansion, subjects, size = request.expansion, chunk.subjects, proposals.centre.shape[1]
    source = Source(subjects, proposals, chunk.mixture, request.normal)
    moments, points = estimate_moments(expansion, source, chunk.points, chunk.shifts[0])
    replicates, nothing = Replicates(moments.log_mean, moments.log_control), proposals.centre[:, :0]
    known, deviations = _halves(request, subjects, proposals.centre, moments, replicates)
    centred = information = nothing, nothing
    if request.centring is not None:
        centred = replicates.estimate(centring.scores(expansion, moments.products, proposals.centre, subjects))
    if request.held is not None:
        probes = [
            Probe(columns, weighed_points(expansion, source, count, chunk.shifts[1])) for columns, count in chunk.probes
        ]
        information = local_information(expansion, subjects, known, request.held, points, probes, request.step)
    local = Local(
        loglik=replicates.loglik,
        errors=replicates.errors,
        effective=replicates.effective(moments.effective),
        broken=(replicates.shares * moments.broken).sum(1),
        individual=replicates.mean(moments.individual),
        powers=replicates.mean(moments.powers) if size > FEW else nothing,
        risks=moments.risks.logsumexp(1) if size > FEW else nothing,
        score=known.score[::2],
        deviations=deviations,
        centred_score=centred[0],
        centred_deviations=centred[1],
        information=information[0],
        score_variances=information[1],
        on_factor=_both(known.pulls.on_factor),
        shift=_both(known.pulls.shift),
        covariance=_both(known.covariance),
        pull=_both(known.regression.coefficients[:, :size, size:]),
        breaches=axes.breaches(moments.products, replicates, size),
        misfit=axes.misfit(replicates.mean(moments.products), size) if size > FEW else nothing,
    )
    return local, points


def _by_program(density: Density, request: Request, chunk: Chunk, proposals: Proposals) -> list[Tensor] | None:
    expansion = request.expansion

    def algebra(model: Callable[[Tensor], Tensor], shared: Sequence[Tensor], own: Sequence[Tensor]) -> Local:
        mean, shifts, centre, scale = own
        return _estimate(
            request._replace(expansion=Restated(expansion, model, mean, *shared)),
            chunk._replace(subjects=chunk.subjects[:1], shifts=shifts.transpose(0, 1)),
            proposals.of(torch.arange(1))._replace(centre=centre, scale=scale),
        )[0]

    indices = expansion.slots, expansion.varying, request.held, request.rough, *(each[0] for each in chunk.probes)
    key = chunk.points, request.step, request.centring is None, *(each[1] for each in chunk.probes)
    means = expansion.mean(chunk.subjects).expand(len(chunk.subjects), -1)
    return density.by_subject(
        (*key, *(None if each is None else tuple(each.tolist()) for each in indices)),
        algebra,
        Restated.shared(expansion),
        [means, chunk.shifts.transpose(0, 1), proposals.centre, proposals.scale],
        chunk.subjects,
    )


def estimate_each(
    density: Density, request: Request, chunk: Chunk, proposals: Proposals
) -> tuple[Local, Points | None]:
    """Also gives the points, unless a program drew them."""
    width, size, count = request.expansion.factor_slopes.shape
    products = REPLICATES * chunk.points * (1 + 3 * size + count) * (1 + 3 * size + count + width)
    small = 0 < size <= FEW and products <= _MOST_PRODUCTS and chunk.mixture is None
    pays = len(chunk.subjects) >= _LEAST_SUBJECTS or density.cost.repeated
    found = _by_program(density, request, chunk, proposals) if small and pays else None
    return (Local(*found), None) if found else _estimate(request, chunk, proposals)
