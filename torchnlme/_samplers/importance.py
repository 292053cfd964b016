"""The marginal likelihood and its derivatives by adaptive importance sampling.

The score is the conditional mean of the complete-data score (Fisher's identity), and the information comes from
Louis's (1982) formula. Every estimate uses fresh points, in independent replicates whose spread gives its Monte Carlo
error. A subject has many points for its likelihood and score, and a few more, the probes, for the part of its
information that needs the model's Hessian.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._density.expansion import Expansion
from . import axes, centring, mixtures
from .allocation import Allocation
from .chunk import Each, Outcome, Part, Sums, estimate_chunk, joined, summed
from .classes import NEGLIGIBLE
from .information import SHORT_STEP, STEP
from .local import Chunk, Request
from .moments import MOST_AT_ONCE, REPLICATES
from .proposals import Proposals
from .sampler import Sampler

_LOST = 2.0  # The effective number of points below which they say nothing about a better proposal.
_WORTH_CENTRING = 256  # points, in some subject
_INFORMED = 0.01  # In terms of `Sampler.informed`: the least at which an effect is held still.


@dataclass(frozen=True, kw_only=True)
class Derivatives:
    """The log likelihood's derivatives, summed over all subjects, and their Monte Carlo errors."""

    score: np.ndarray
    score_noise: np.ndarray  # The Monte Carlo covariance of the score.
    outer: np.ndarray  # The sum of the outer products of the subjects' scores.
    complete: np.ndarray  # The second moment of the complete-data score, in each coordinate.
    information: np.ndarray
    information_noise: np.ndarray  # Each replicate's deviation, scaled so that the squares sum to the variance.


@dataclass(frozen=True, kw_only=True)
class Integral(Derivatives):
    """More sums over all subjects, and some values for each of this process's."""

    loglik: float
    loglik_variance: float
    poor: float  # The number of subjects whose proposal was far off.
    broken: float  # The number whose derivatives were not finite where it mattered.
    probes: np.ndarray  # How many each coordinate had; 0 if it needed none.
    jumps: np.ndarray  # For each random effect, whether the model seems to jump in it.
    each_loglik: Tensor
    each_score: Tensor
    each_variances: Tensor  # As in `Each`.
    each_weight: Tensor  # About in proportion to its precision, going by the number of points.
    probabilities: Tensor  # `[subjects, classes]`
    each_gaps: Tensor  # For each unit, as in `Marginal`.
    each_moments: Tensor  # For each unit: conditional means of the individual parameters, then their SDs.

    @property
    def usable(self) -> bool:
        parts = self.loglik, self.score_noise, self.outer, self.complete, self.information_noise
        return all(np.isfinite(part).all() for part in parts) and not self.broken


class _Work(NamedTuple):
    """Of one estimate: its gradients at the points and at the probes, over all subjects, in one replicate."""

    points: float
    probing: float


def _held(density: Density, sampler: Sampler, expansion: Expansion) -> Tensor:
    """The local parameters that reach the data only through random effects, about which it says enough.

    Holding an effect still divides by its SD, so the noise grows without limit as that goes to zero.
    """
    held = ~torch.tensor(expansion.direct, dtype=torch.bool, device=density.device)
    if not held.any():
        return held
    slopes = torch.cat([expansion.mean_slopes(density.everyone[:1]).transpose(0, 1), expansion.factor_slopes], 1)
    moved = (expansion.holding @ slopes.flatten(1)).unflatten(1, slopes.shape[1:]).square().sum(1)
    informed = torch.from_numpy(sampler.informed(density)).to(density.device)
    return held & (informed @ moved > _INFORMED * moved.sum(0))


def _request(density: Density, sampler: Sampler, theta: Tensor, metric: Tensor | None, information: bool) -> Request:
    expansion, shares = density.expand(theta), None
    held = _held(density, sampler, expansion)
    rough, normal = (torch.from_numpy(each).to(density.device) for each in (sampler.rough, sampler.normal))
    large = sampler.allocation.points.to(density.device) >= _WORTH_CENTRING
    if metric is not None and sampler.rate > 1 and density.total(large):
        shares = metric.new_zeros(len(metric))
        if sampler.contrasts is not None:
            shares = centring.shares(sampler.contrasts, metric, held[expansion.local])
    return Request(
        expansion,
        held=held if information and len(theta) else None,
        rough=rough if sampler.rough.any() else None,
        normal=normal if sampler.normal.any() and sampler.rate > 1 else None,
        metric=metric,
        step=STEP if density.dimension or density.dtype != torch.float64 else SHORT_STEP,
        centring=shares,
    )


def _probes(sampler: Sampler, request: Request) -> np.ndarray:
    """For each local parameter, in a typical subject. Others have theirs in proportion."""
    probes = np.zeros(len(request.expansion.direct), dtype=int)
    if request.held is not None:
        np.maximum.at(probes, request.expansion.local, sampler.allocation.probes)
        probes[request.held.cpu().numpy()] = 0
    return probes


def _probe_gradients(probes: list[tuple[Tensor, int]]) -> int:
    return sum(count * (1 + len(columns)) for columns, count in probes)


def _chunks(
    density: Density,
    sampler: Sampler,
    expansion: Expansion,
    probes: np.ndarray,
    among: Tensor,
    generator: torch.Generator,
) -> list[Chunk]:
    points, mixture, (width, size, count) = sampler.allocation.points, sampler.mixture, expansion.factor_slopes.shape
    typical, features = float(points.double().log().mean().exp()), 1 + 3 * size + width
    groups = [
        (density.coordinates.index(np.flatnonzero(probes == level).tolist()), level)
        for level in sorted({*probes.tolist()} - {0})
    ]
    # Subjects go together that have equal points, and either all a mixture or none.
    kinds = points if mixture is None else points.index_put((mixture.subjects,), -points[mixture.subjects])
    kinds, chunks = kinds[among], []
    for kind in kinds.unique().tolist():
        own = abs(kind)
        sized = [(columns, Allocation.probes_for(level, own / typical)) for columns, level in groups]
        # About how many numbers one replicate of one subject takes, at its peak.
        values = (2 * features + 2 * count + len(expansion.factor_entries[0])) * min(own, MOST_AT_ONCE)
        values += 4 * _probe_gradients(sized) * width + features**2 + 2 * (size * width + count) * count
        for subjects in density.chunks(among[kinds == kind], REPLICATES * values):
            shape = 2, len(subjects), REPLICATES, size
            shifts = torch.rand(shape, generator=generator, dtype=torch.float64, device=density.device)
            chunks.append(Chunk(subjects, mixture.of(subjects) if mixture and kind < 0 else None, own, sized, shifts))
    return chunks


def _outcomes(
    density: Density, sampler: Sampler, request: Request, probes: np.ndarray, generator: torch.Generator
) -> tuple[list[Chunk], list[Outcome]]:
    def estimated(chunk: Chunk) -> Part:
        return estimate_chunk(density, request, chunk, sampler.proposals.of(chunk.subjects))

    def sizes(chunks: list[Chunk]) -> list[int]:
        return [len(chunk.subjects) * (chunk.points + _probe_gradients(chunk.probes)) for chunk in chunks]

    if density.classes == 1:
        chunks = _chunks(density, sampler, request.expansion, probes, density.everyone, generator)
        return chunks, density.for_each(lambda chunk: summed(density, request, estimated(chunk)), chunks, sizes(chunks))
    # A subject's units have their own numbers of points, and so lie in several chunks, whose sums must wait for all.
    chunks, outcomes = [], []
    for block in density.whole_chunks(REPLICATES * len(probes) ** 2):
        own = _chunks(density, sampler, request.expansion, probes, block, generator)
        outcomes.append(summed(density, request, joined(density.for_each(estimated, own, sizes(own)))))
        chunks += own
    return chunks, outcomes


def _joined(density: Density, chunks: list[Chunk], outcomes: list[Outcome]) -> tuple[Outcome, _Work]:
    """Over the chunks, and in one exchange over the processes."""
    units, sums, each, proposals, mixture = zip(*outcomes)
    work = [[len(chunk.subjects) * n for n in (chunk.points, _probe_gradients(chunk.probes))] for chunk in chunks]
    flat = torch.stack([torch.cat([value.flatten() for value in part]) for part in sums]).sum(0)
    flat = density.total(torch.cat([flat, flat.new_tensor(work).sum(0)])[None])
    *pieces, done = flat.split([value.numel() for value in sums[0]] + [2])
    order = torch.cat(units).argsort()

    def in_order(parts: tuple[Tensor, ...]) -> Tensor:
        return parts[0] if len(parts) == 1 else torch.cat(parts)[order]

    whole = Outcome(
        density.everyone,
        Sums(*(piece.view_as(value) for piece, value in zip(pieces, sums[0]))),
        Each(*map(in_order, zip(*each))),
        Proposals(*map(in_order, zip(*proposals))),
        mixtures.joined(list(mixture)),
    )
    return whole, _Work(*done.tolist())


def _adapted(density: Density, sampler: Sampler, request: Request, outcome: Outcome, work: _Work) -> Sampler:
    sums, each, contrasts, normal = outcome.sums, outcome.each, sampler.contrasts, sampler.normal
    if request.centring is not None:
        # Estimates from fewer points have larger contrasts, and should not count for more.
        latest = sums.contrasts / sums.score_noise.diagonal().div(sums.outer.diagonal()).nansum().clamp(min=1e-300)
        contrasts = latest if contrasts is None else latest + contrasts / 2
    if sums.misfit.numel():
        normal = axes.normal(sums.misfit.cpu().numpy(), density.n_subjects, float(sums.poor))
    matters = each.probability > NEGLIGIBLE
    return sampler._replace(
        proposals=outcome.proposals,
        mixture=outcome.mixture,
        allocation=sampler.allocation.learnt(density, each.variances, sampler.rate),
        normal=normal,
        poor=(each.poor & matters).cpu(),
        lost=(each.poor & matters & ~(each.effective > _LOST)).cpu(),
        strayed=(each.poor & ~matters).cpu(),
        contrasts=contrasts,
        spent=sampler.spent + REPLICATES * (work.points + work.probing),
        estimates=sampler.estimates + 1,
    )


def integrate(
    density: Density,
    sampler: Sampler,
    theta: Tensor,
    generator: torch.Generator,
    metric: Tensor | None = None,
    information: bool = True,
) -> tuple[Integral, Sampler]:
    """The estimate at theta, and the sampler with each proposal moved to the conditional moments that were found.

    `metric` is the one in which each subject's error in the score is judged: the covariance of theta, if it is known.
    """
    request = _request(density, sampler, theta, metric, information)
    expansion, probes = request.expansion, _probes(sampler, request)
    outcome, work = _joined(density, *_outcomes(density, sampler, request, probes, generator))

    sums, each, firsts = outcome.sums, outcome.each, slice(None, None, density.classes)
    errors = each.probability**2 / sampler.allocation.points.to(density.device).double() ** sampler.rate
    replicated = sums.information - (0.0 if request.held is None else expansion.bend(sums.on_factor))
    information_noise = (replicated - replicated.mean(0)) / math.sqrt(REPLICATES * (REPLICATES - 1))
    integral = Integral(
        **{name: getattr(sums, name).cpu().numpy() for name in ("score", "score_noise", "outer", "complete")},
        information=replicated.mean(0).cpu().numpy(),
        information_noise=information_noise.cpu().numpy(),
        loglik=float(sums.loglik),
        loglik_variance=float(sums.loglik_variance),
        poor=float(sums.poor),
        broken=float(sums.broken),
        probes=probes[expansion.local],
        jumps=axes.jumps(sums.breaches.cpu().numpy(), density.n_subjects),
        each_loglik=each.loglik[firsts],
        each_score=each.score[firsts],
        each_variances=density.over_classes(each.variances),
        each_weight=1 / density.over_classes(errors),
        probabilities=each.probability.view(-1, density.classes),
        each_gaps=each.gaps,
        each_moments=each.moments,
    )
    return integral, _adapted(density, sampler, request, outcome, work)
