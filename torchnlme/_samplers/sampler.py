"""The state of importance sampling: each subject's proposal and number of points."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from . import mixtures
from .allocation import Allocation
from .classes import NEGLIGIBLE
from .proposals import Proposals, carried
from .shapes import FEW
from .survey import at_modes

_LEAST_FOR_A_MIXTURE = 64  # points in a replicate
_UNEXPLAINED = 1.0  # A mode whose log mass is this far above the log likelihood has not been counted in it.


class Sampler(NamedTuple):
    proposals: Proposals  # Each has its subject's conditional mean and covariance, over all its modes.
    mixture: mixtures.Mixture | None  # What the subjects draw from instead whom one proposal does not suit.
    allocation: Allocation
    normal: np.ndarray  # The axes along which every subject is normal,
    rough: np.ndarray  # and those along which the model jumps.
    poor: Tensor  # The subjects whose proposal was far off in the last estimate,
    lost: Tensor  # and those of them whose points say nothing about a better one.
    strayed: Tensor  # Units that would be poor, but that their class seems all but impossible.
    contrasts: Tensor | None = None  # As in `centring.blend`.
    spent: float = 0.0  # The draws so far, over all subjects,
    estimates: int = 0  # and the estimates that they were for.

    @classmethod
    def at_first(cls, density: Density, theta: Tensor, starts: Tensor, generator: torch.Generator) -> "Sampler":
        """`starts`, `[subjects, dimension]`, are for the search for the modes."""
        proposals, mixture, _ = at_modes(density, theta, starts[:, None], density.everyone, generator)
        no_axis, nobody = (
            np.zeros(density.dimension, dtype=bool),
            torch.zeros(density.size, dtype=torch.bool, device="cpu"),
        )
        sampler = cls(proposals, None, Allocation.at_first(density), no_axis, no_axis, nobody, nobody, nobody)
        return sampler._with_mixture(mixture)

    def of(self, units: Tensor) -> "Sampler":
        """For a density of these units, which ascend and may repeat."""
        mixture, allocation = self.mixture, self.allocation
        if mixture is not None:
            mixed = torch.nonzero(torch.isin(units, mixture.subjects))[:, 0]
            mixture = mixture.of(units[mixed])._replace(subjects=mixed) if len(mixed) else None
        allocation = allocation._replace(points=allocation.points[units], difficulty=allocation.difficulty[units])
        flags = {name: getattr(self, name)[units] for name in ("poor", "lost", "strayed")}
        return self._replace(proposals=self.proposals.of(units), mixture=mixture, allocation=allocation, **flags)

    def _with_mixture(self, mixture: mixtures.Mixture | None) -> "Sampler":
        points = self.allocation.points
        if mixture is not None:
            points = points.index_put((mixture.subjects,), points[mixture.subjects].clamp(min=_LEAST_FOR_A_MIXTURE))
        return self._replace(mixture=mixture).with_points(points)

    def with_nothing_spent(self) -> "Sampler":
        return self._replace(spent=0.0, estimates=0)

    def with_first_points(self, density: Density) -> "Sampler":
        """As if nothing had been spent yet, but with the proposals that it has learnt."""
        return self.with_nothing_spent()._replace(allocation=Allocation.at_first(density))._with_mixture(self.mixture)

    def with_points(self, points: Tensor) -> "Sampler":
        return self._replace(allocation=self.allocation._replace(points=points))

    @property
    def rate(self) -> float:
        """The power of the points at which a variance falls. In few dimensions, a lattice does better than chance."""
        return 2.0 if (~self.normal).sum() <= FEW else 1.0

    def informed(self, density: Density) -> np.ndarray:
        """How much the data says about each random effect, from 0 to 1, as the proposals have it."""
        learnt = (1 - self.proposals.scale.square().sum(-1)).clamp(min=0)
        return (density.total(learnt**2) / density.n_units).cpu().numpy()

    def starts(self, subjects: Tensor) -> Tensor:
        """`[subjects, searches, dimension]`: where their modes should be."""
        starts = self.proposals.centre[subjects, None]
        if self.mixture is not None:
            mixed = torch.isin(subjects, self.mixture.subjects)
            starts = starts.repeat(1, mixtures.COMPONENTS, 1)
            starts[mixed] = self.mixture.of(subjects[mixed]).centres
        return starts.nan_to_num(0.0)

    def peaks(self) -> Tensor:
        """A point near each subject's highest mode."""
        centres, mixture = self.proposals.centre, self.mixture
        if mixture is not None:
            heights = mixture.mass.log() - mixture.scales.diagonal(0, -2, -1).log().sum(-1)
            highest = mixture.centres.take_along_dim(heights.argmax(1)[:, None, None], 1)[:, 0]
            centres = centres.index_copy(0, mixture.subjects.to(centres.device), highest)
        return centres.nan_to_num(0.0)

    def _replaced(self, subjects: Tensor, proposals: Proposals, mixture: mixtures.Mixture | None) -> "Sampler":
        mixture = mixtures.joined([self.mixture and self.mixture.without(subjects), mixture])
        return self._replace(proposals=self.proposals.replaced(subjects, proposals))._with_mixture(mixture)

    def restarted(self, density: Density, theta: Tensor, subjects: Tensor, generator: torch.Generator) -> "Sampler":
        """These subjects' proposals go back to their modes, which are looked for afresh."""
        proposals, mixture, _ = at_modes(density, theta, self.starts(subjects).to(density.dtype), subjects, generator)
        return self._replaced(subjects, proposals, mixture)

    def recovered(self, density: Density, theta: Tensor, each_loglik: Tensor, generator: torch.Generator) -> "Sampler":
        """Likewise for the units that have strayed. One is poor after all if its mode shows that its class matters."""
        units = density.everyone[self.strayed]
        if not len(units):
            return self
        found = at_modes(density, theta, self.starts(units).to(density.dtype), units, generator)
        matters = (found.log_mass > each_loglik[units // density.classes] + math.log(NEGLIGIBLE)).cpu()
        sampler = self._replaced(units, found.proposals, found.mixture)
        return sampler._replace(poor=self.poor.index_fill(0, units[matters], True))

    def resurveyed(
        self, density: Density, theta: Tensor, each_loglik: Tensor, probabilities: Tensor, generator: torch.Generator
    ) -> tuple["Sampler", bool]:
        """Likewise for the subjects that prove to have a mode which they do not draw from; and whether any has."""
        everyone = density.everyone
        found = at_modes(density, theta, self.starts(everyone).to(density.dtype), everyone, generator)
        relative = found.log_mass - each_loglik.repeat_interleave(density.classes)
        missed = (relative > probabilities.flatten().log() + _UNEXPLAINED).cpu()
        missed |= mixtures.counts(found.mixture, density.size) > mixtures.counts(self.mixture, density.size)
        missed &= (relative > math.log(NEGLIGIBLE)).cpu()
        mixture = found.mixture and found.mixture.without(everyone[~missed])
        sampler = self._replaced(everyone[missed], found.proposals.of(everyone[missed]), mixture)
        return sampler, bool(density.total(missed.to(density.device)))

    def charged_for(self, other: "Sampler") -> "Sampler":
        """As it is, but with the work of one that went on from it in vain."""
        return self._replace(spent=other.spent, estimates=other.estimates)

    def moved(self, density: Density, old: Tensor, new: Tensor) -> "Sampler":
        """For another theta."""
        if not density.dimension:
            return self
        before, after = density.expand(old), density.expand(new)
        mixture = self.mixture and mixtures.moved(self.mixture, self.proposals, before, after)
        return self._replace(proposals=carried(self.proposals, before, after), mixture=mixture)
