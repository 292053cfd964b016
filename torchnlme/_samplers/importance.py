"""The marginal likelihood and its derivatives by adaptive importance sampling.

The score is the conditional mean of the complete-data score (Fisher's identity). Every estimate uses fresh points, in
independent replicates whose spread gives its Monte Carlo error. A subject has many points for its likelihood and score,
and a few more, the probes, for the part of its information that needs the model's Hessian.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._density.expansion import Expansion
from . import axes, centring
from .allocation import Allocation
from .chunk import Each, Sums, integrate_chunk
from .information import SHORT_STEP, STEP
from .local import Chunk, Request
from .moments import MOST_AT_ONCE, REPLICATES
from .proposals import Proposals, at_modes, carried
from .shapes import FEW

_LOST = 2.0  # The effective number of points below which they say nothing about a better proposal.
_WORTH_CENTRING = 256  # points, in some subject
_INFORMED = 0.01  # In terms of `Integrator.informed`: the least at which an effect is held still.


@dataclass
class Derivatives:
    """The log likelihood's derivatives, summed over all subjects, and their Monte Carlo errors."""

    score: np.ndarray
    score_noise: np.ndarray  # The Monte Carlo covariance of the score.
    outer: np.ndarray  # The sum of the outer products of the subjects' scores.
    complete: np.ndarray  # The second moment of the complete-data score, in each coordinate.
    information: np.ndarray
    information_noise: np.ndarray  # Each replicate's deviation, scaled so that the squares sum to the variance.


@dataclass
class Integral(Derivatives):
    """More sums over all subjects, and some values for each of this process's."""

    loglik: float
    loglik_variance: float
    weight: float  # About in proportion to its precision, going by the number of points.
    poor: float  # The number of subjects whose proposal was far off.
    broken: float  # The number whose derivatives were not finite where it mattered.
    probes: np.ndarray  # How many each coordinate had; 0 if it needed none.
    jumps: np.ndarray  # For each random effect, whether the model seems to jump in it.
    each_loglik: Tensor
    each_moments: Tensor  # Conditional means of the individual parameters, then their SDs.


class Integrator:
    """Holds each subject's proposal and number of points, and adapts them as it goes."""

    proposals: Proposals

    def __init__(self, density: Density, generator: torch.Generator) -> None:
        self.density, self.generator = density, generator
        self.allocation = Allocation.at_first(density)
        self.normal = np.zeros(density.dimension, dtype=bool)  # The axes along which every subject is normal,
        self.rough = np.zeros(density.dimension, dtype=bool)  # and those along which the model jumps.
        self.poor = self.lost = torch.zeros(density.size, dtype=torch.bool, device="cpu")
        self.contrasts: Tensor | None = None  # As in `centring.blend`.
        self.spent = 0.0  # The model's gradients so far, over all subjects.

    @property
    def rate(self) -> float:
        """The power of the points at which a variance falls. In few dimensions, a lattice does better than chance."""
        return 2.0 if (~self.normal).sum() <= FEW else 1.0

    def start(self, theta: Tensor, starts: Tensor) -> None:
        self.proposals = at_modes(self.density, theta, starts, self.density.everyone, self.generator)

    def restart(self, theta: Tensor, subjects: Tensor) -> None:
        starts = self.proposals.centre[subjects].nan_to_num(0.0).to(self.density.dtype)
        found = at_modes(self.density, theta, starts, subjects, self.generator)
        self.proposals = self.proposals.replaced(subjects, found)

    def follow(self, old: Tensor, new: Tensor) -> None:
        if self.density.dimension:
            self.proposals = carried(self.proposals, self.density.expand(old), self.density.expand(new))

    def informed(self) -> np.ndarray:
        """How much the data says about each random effect, from 0 to 1, as the proposals have it."""
        learnt = (1 - self.proposals.scale.square().sum(-1)).clamp(min=0)
        return (self.density.total(learnt**2) / self.density.n_subjects).cpu().numpy()

    def _held(self, expansion: Expansion) -> Tensor:
        """The local parameters that reach the data only through random effects, about which it says enough.

        Holding an effect still divides by its SD, so the noise grows without limit as that goes to zero.
        """
        density = self.density
        held = ~torch.tensor(expansion.direct, device=density.device)
        if not held.any():
            return held
        slopes = torch.cat([expansion.mean_slopes(density.everyone[:1]).transpose(0, 1), expansion.factor_slopes], 1)
        moved = (expansion.holding @ slopes.flatten(1)).unflatten(1, slopes.shape[1:]).square().sum(1)
        informed = torch.from_numpy(self.informed()).to(density.device)
        return held & (informed @ moved > _INFORMED * moved.sum(0))

    def _chunks(self, expansion: Expansion, probes: np.ndarray) -> list[Chunk]:
        """`probes` is the number for each local parameter, in a typical subject. Others have theirs in proportion."""
        density, points, (width, size, count) = self.density, self.allocation.points, expansion.factor_slopes.shape
        typical, features = float(points.double().log().mean().exp()), 1 + 3 * size + width
        groups = [
            (density.coordinates.index(np.flatnonzero(probes == level).tolist()), level)
            for level in sorted({*probes.tolist()} - {0})
        ]
        chunks = []
        for own in points.unique().tolist():
            sized = [(columns, Allocation.probes_for(level, own / typical)) for columns, level in groups]
            # About how many numbers one replicate of one subject takes, at its peak.
            values = (2 * features + 2 * count + len(expansion.factor_entries[0])) * min(own, MOST_AT_ONCE)
            values += 4 * _probe_gradients(sized) * width + features**2 + 2 * (size * width + count) * count
            for subjects in density.chunks(density.everyone[points == own], REPLICATES * values):
                shape = 2, len(subjects), REPLICATES, size
                shifts = torch.rand(shape, generator=self.generator, dtype=torch.float64, device=density.device)
                chunks.append(Chunk(subjects, own, sized, shifts))
        return chunks

    def _centring(self, expansion: Expansion, metric: Tensor | None) -> Tensor | None:
        if (
            metric is None
            or self.rate == 1
            or not self.density.total(self.allocation.points.to(metric.device) >= _WORTH_CENTRING)
        ):
            return None
        if self.contrasts is None:
            return metric.new_zeros(len(metric))
        return centring.shares(self.contrasts, metric, self._held(expansion)[expansion.local])

    def _request(self, theta: Tensor, metric: Tensor | None, information: bool) -> Request:
        density, expansion = self.density, self.density.expand(theta)
        rough, normal = (torch.from_numpy(each).to(density.device) for each in (self.rough, self.normal))
        return Request(
            expansion,
            held=self._held(expansion) if information and len(theta) else None,
            rough=rough if self.rough.any() else None,
            normal=normal if self.normal.any() and self.rate > 1 else None,
            metric=metric,
            step=STEP if density.dimension or density.dtype != torch.float64 else SHORT_STEP,
            centring=self._centring(expansion, metric),
        )

    def _total(self, parts: list[Sums]) -> Sums:
        """Over the chunks, and in one exchange over the processes."""
        flat = self.density.total(torch.stack([torch.cat([value.flatten() for value in part]) for part in parts]))
        pieces = flat.split([value.numel() for value in parts[0]])
        return Sums(*(piece.view(value.shape) for piece, value in zip(pieces, parts[0])))

    def integrate(self, theta: Tensor, metric: Tensor | None = None, information: bool = True) -> Integral:
        """Estimate at theta, then move each proposal to the conditional moments that were found."""
        density, request, rate = self.density, self._request(theta, metric, information), self.rate
        expansion, probes = request.expansion, np.zeros(len(request.expansion.direct), dtype=int)
        if request.held is not None:
            np.maximum.at(probes, expansion.local, self.allocation.probes)
            probes[request.held.cpu().numpy()] = 0
        chunks = self._chunks(expansion, probes)
        results = density.for_each(
            lambda chunk: integrate_chunk(density, request, chunk, self.proposals.of(chunk.subjects)), chunks
        )

        sums, order = (
            self._total([result[0] for result in results]),
            torch.cat([chunk.subjects for chunk in chunks]).argsort(),
        )
        each = Each(*(torch.cat(part)[order] for part in zip(*(result[1] for result in results))))
        self.proposals = Proposals(*(torch.cat(part)[order] for part in zip(*(result[2] for result in results))))
        self.poor, self.lost = each.poor.cpu(), (each.poor & ~(each.effective > _LOST)).cpu()
        self.allocation = self.allocation.learnt(density, each.variances, rate)
        if request.centring is not None:
            # Estimates from fewer points have larger contrasts, and should not count for more.
            contrasts = sums.contrasts / sums.score_noise.diagonal().div(sums.outer.diagonal()).nansum().clamp(
                min=1e-300
            )
            self.contrasts = contrasts if self.contrasts is None else contrasts + self.contrasts / 2
        loglik, variance, poor, broken = sums.counts.tolist()
        if density.dimension > FEW:
            self.normal = axes.normal(sums.misfit.cpu().numpy(), density.n_subjects, poor)
        costs = [[len(chunk.subjects) * n for n in (chunk.points, _probe_gradients(chunk.probes))] for chunk in chunks]
        points, probing = density.total(torch.tensor(costs, device=density.device)).tolist()
        self.spent += REPLICATES * (points + probing)

        bend = 0.0 if request.held is None else expansion.bend(sums.on_factor)
        replicated = (sums.information - bend).cpu().numpy()
        return Integral(
            **{name: getattr(sums, name).cpu().numpy() for name in ("score", "score_noise", "outer", "complete")},
            information=replicated.mean(0),
            information_noise=(replicated - replicated.mean(0)) / math.sqrt(REPLICATES * (REPLICATES - 1)),
            loglik=loglik,
            loglik_variance=variance,
            weight=points**rate,
            poor=poor,
            broken=broken,
            probes=probes[expansion.local],
            jumps=axes.jumps(sums.breaches.cpu().numpy(), density.n_subjects),
            each_loglik=each.loglik,
            each_moments=each.moments,
        )


def _probe_gradients(probes: list[tuple[Tensor, int]]) -> int:
    return sum(count * (1 + len(columns)) for columns, count in probes)
