"""Sampling importance resampling (Rubin 1988; Dosne, Bergstrand, Harling and Karlsson 2016).

The proposal is a multivariate t, which each round moves to the weighted moments of all draws so far. Every draw is
weighed against the mixture of all the proposals (Cornuet, Marin, Mira and Robert 2012), so none is wasted.
"""

import math
import os
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.coordinates import UNIDENTIFIED, Coordinates
from .._errors import FitWarning, ModelError, check_count, listed, warn
from .._estimators.newton import Flatness, Quadratic
from .._estimators.posterior import with_prior
from .._native.state import leaving_torch_as_found
from .._results.display import METHODS
from .._results.fit import Fit
from .climbing import likelihood_at
from .family import Family, refitting
from .jobs import Jobs
from .sample import Resampling

_DEGREES = 6  # of freedom. The target's tails must be no heavier than the proposal's.
_BLOCK = 25  # draws in a job
_FIRST, _FOR_EACH = 150, 10  # Draws in the first round: at least, and for each parameter. Each round adds half.
_AIM = 0.6  # The effective size, as a share of the draws that are asked for,
_MOST, _MOST_FOR_EACH = 4, 300  # for which at most so many times those draws are weighed, or so many a parameter.
_TRUSTED = 200  # An effective size that puts a 2.5% quantile within about a fifth of an SD.
_NOISE = 0.5  # In a draw's log likelihood. Its exponential is unbiased, so noise only costs effective draws.
_HOPELESS = 12.0  # A draw this far below the maximum, and 1 more for each parameter, is worth no more points.
_FAR, _NEGLIGIBLE = math.log(1000), 5.0  # On a log scale: where a far tail is looked at; and a fall in log density.
_LADDER = 2.0 ** np.arange(-14, 6)  # Offsets at which a parameter that has no standard error is looked at.
_LEAST_SD, _MOST_ANGLE = 1e-4, 1.5  # For a start within range: an SD's, in its standard errors, and a correlation's.


class _Scale:
    """Coordinates z on the whole line, in which each natural value comes once: theta has signed SDs, and angles."""

    def __init__(self, coordinates: Coordinates) -> None:
        self._coordinates = coordinates
        self.sds = torch.tensor([entry.is_signed_sd for entry in coordinates.free], dtype=torch.bool)
        self.angles = torch.tensor([entry.kind == "correlation" for entry in coordinates.free], dtype=torch.bool)

    def theta(self, z: Tensor) -> Tensor:
        return torch.where(self.sds, z.exp(), torch.where(self.angles, z.tanh().asin(), z))

    def z(self, theta: Tensor) -> Tensor:
        angles = theta.clamp(-_MOST_ANGLE, _MOST_ANGLE).sin().atanh()
        return torch.where(self.sds, theta.abs().log(), torch.where(self.angles, angles, theta))

    def stretch(self, z: Tensor) -> Tensor:
        """The derivative of theta."""
        return torch.where(self.sds, z.exp(), torch.where(self.angles, 1 / z.cosh(), 1.0))

    def log_volume(self, z: Tensor) -> float:
        """Of the natural values, against z."""
        slopes = self._coordinates.slopes(self.theta(z))[self._coordinates.free_positions]
        return float(torch.linalg.slogdet(slopes * self.stretch(z))[1])


class _Proposal(NamedTuple):
    centre: np.ndarray
    scale: np.ndarray  # The matrix of the t.

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        spread = np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (count, 1)))
        return self.centre + spread * rng.standard_normal((count, len(self.centre))) @ np.linalg.cholesky(self.scale).T

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """But for a constant that all proposals share."""
        root = np.linalg.cholesky(self.scale)
        distance = (np.linalg.solve(root, (z - self.centre).T) ** 2).sum(0)
        return -np.log(root.diagonal()).sum() - (_DEGREES + len(root)) / 2 * np.log1p(distance / _DEGREES)

    def moved(self, z: np.ndarray, weights: np.ndarray) -> "_Proposal":
        """As far as the weights can be trusted. The largest are cut down (Koblents and Míguez 2015)."""
        size = len(self.centre)
        weights = np.minimum(weights, np.sort(weights)[-2 * size - 10 :][0] or weights.max())
        weights, effective = weights / weights.sum(), _effective(weights)
        mean, trust = weights @ z, effective / (effective + 2 * size)
        covariance = (weights[:, None] * (z - mean)).T @ (z - mean)
        return _Proposal(self.centre + trust * (mean - self.centre), self.scale + trust * (covariance - self.scale))


def _effective(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum()) if weights.any() else 0.0


class _Resampler:
    """`z` holds the draws so far, and `weights` sums to 1 unless none has any."""

    def __init__(self, family: Family, jobs: Jobs) -> None:
        self._family, self._jobs, self.scale = family, jobs, _Scale(family.density.coordinates)
        self.z, self.weights = np.zeros((0, len(family.footing.theta))), np.zeros(0)

    def _log_target(self, points: np.ndarray, generator: torch.Generator) -> np.ndarray:
        family, known, heights = self._family, self._family.footing, []
        # The footing's points were enough for a score, which needs far more.
        known = known._replace(sampler=known.sampler and known.sampler.with_first_points(family.density))
        floor = family.fit.loglik - _HOPELESS - len(known.theta)
        for z in torch.from_numpy(points):
            theta = self.scale.theta(z)
            height = family.density.prior(theta) + self.scale.log_volume(z)
            if math.isfinite(height):
                height += likelihood_at(family.density, family.method, known, theta, generator, _NOISE, floor)[0]
            heights.append(height)
        return np.nan_to_num(heights, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def _along(self, centre: np.ndarray, position: int) -> tuple[float, float]:
        """The target's mean and variance in one coordinate, with the others held."""
        free = self._family.density.coordinates.free[position]
        size = 1.0 if math.isfinite(free.reach) or free.is_signed_sd else abs(centre[position]) or 1.0
        offsets = size * np.union1d(np.concatenate([-_LADDER, _LADDER]), np.arange(-16, 16.5, 0.5))
        points = centre + offsets[:, None] * np.eye(len(centre))[position]
        heights = self._log_target(points, self._family.generator(position, 1))
        mass = np.exp(heights - heights.max()) * np.gradient(offsets)
        mean = np.average(offsets, weights=mass)
        return centre[position] + mean, np.average((offsets - mean) ** 2 + np.gradient(offsets) ** 2 / 12, weights=mass)

    def _first_proposal(self) -> _Proposal:
        """The normal approximation at the estimate, where that is one."""
        density, known = self._family.density, self._family.footing
        likelihood = known.derivatives()
        posterior = with_prior(likelihood, density.prior.near(known.theta, likelihood.score))
        quadratic = Quadratic(posterior, density.n_subjects, Flatness(noise_is_final=True))
        theta, se = known.theta.abs().numpy(), quadratic.se
        irregular = np.array([entry.name in self._family.fit._summary.problems for entry in density.coordinates.free])
        irregular |= ~(se > 0) | (self.scale.sds.numpy() & (theta < se))
        least = torch.from_numpy(np.where(se > 0, _LEAST_SD * se, _LEAST_SD))
        centre = self.scale.z(torch.where(self.scale.sds, known.theta.abs().maximum(least), known.theta)).numpy()
        slopes = ~irregular / self.scale.stretch(torch.from_numpy(centre)).numpy()
        scale = quadratic.covariance * np.outer(slopes, slopes)
        for position in np.flatnonzero(irregular).tolist():
            centre[position], scale[position, position] = self._along(centre, position)
        return _Proposal(centre, scale + 1e-9 * np.diag(scale.diagonal()))

    def levelling_off(self) -> list[str]:
        """The parameters that have about as much mass far out as near the estimate. No round would get there."""
        coordinates, centre = self._family.density.coordinates, self.weights @ self.z
        positive = [k for k, entry in enumerate(coordinates.free) if entry.range == (0, math.inf)]
        points = centre + _FAR * np.eye(len(centre) + 1, len(centre))[[-1, *positive]]
        near, *far = self._log_target(points, self._family.generator(0, 2))
        return [coordinates.free[k].name for k, height in zip(positive, far) if height > near - _NEGLIGIBLE]

    def _round(self, number: int, proposal: _Proposal, blocks: int) -> tuple[np.ndarray, np.ndarray]:
        def work(key: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
            points = proposal.draw(_BLOCK, self._family.random(*key))
            return points, self._log_target(points, self._family.generator(*key))

        keys = [(number, block) for block in range(blocks)]
        points, heights = zip(*self._jobs.map(work, keys, f"resampling, round {number + 1}"))
        return np.concatenate(points), np.concatenate(heights)

    def run(self, draws: int) -> None:
        size = self.z.shape[1]
        proposal, count = self._first_proposal(), max(_FIRST, _FOR_EACH * size)
        most, rounds, heights = max(_MOST * draws, _MOST_FOR_EACH * size), list[tuple[_Proposal, int]](), np.zeros(0)
        while len(heights) < most and _effective(self.weights) < max(_AIM * draws, _TRUSTED):
            points, new = self._round(len(rounds), proposal, math.ceil(count / _BLOCK))
            rounds.append((proposal, len(new)))
            z, heights = np.concatenate([self.z, points]), np.concatenate([heights, new])
            log_weights = heights - np.logaddexp.reduce([each.log_density(z) + math.log(n) for each, n in rounds])
            if np.isfinite(log_weights).any():
                weights = np.exp(log_weights - log_weights.max())
                self.z, self.weights, proposal = z, weights / weights.sum(), proposal.moved(z, weights)
            else:
                self.z, self.weights = z, np.zeros(len(z))
            count = min(max(count, len(z) // 2), most - len(z))


def _systematic(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each is taken as nearly in proportion to its weight as may be (Kitagawa 1996)."""
    places = (np.arange(count) + rng.random()) / count
    return rng.permutation(np.searchsorted(weights.cumsum() / weights.sum(), places).clip(max=len(weights) - 1))


def _doubts(effective: float, level: list[str]) -> list[str]:
    doubts = []
    if effective < _TRUSTED:
        remedy = "Ask for more draws, or give priors to the parameters that the data says little about."
        doubts.append(f"An effective size of {effective:.0f} is too small to trust. {remedy}")
    if level:
        problem = f"The likelihood levels off as {listed(level)} grows, so the draws miss much of the distribution."
        doubts.append(f"{problem} Give it a prior, or use fit.profile.")
    return doubts


@leaving_torch_as_found
def resample(
    fit: Fit,
    draws: int,
    seed: int,
    progress: bool | None,
    checkpoint: str | os.PathLike[str] | None,
    distributed: bool | None,
) -> Resampling:
    draws, summary = check_count(draws, "draws", 1), fit._summary
    if not summary.free.any():
        raise ModelError("Every parameter is fixed, so there is nothing to resample.")
    with refitting(fit, ("resample", draws), seed, progress, checkpoint, distributed) as (family, jobs):
        coordinates, has_prior = family.density.coordinates, family.density.prior.covers
        loose = [each.name for k, each in enumerate(coordinates.free) if not has_prior(k)]
        if flat := [name for name in loose if summary.problems.get(name) == UNIDENTIFIED]:
            problem = f"The data does not identify {listed(flat)}, so there is no distribution to draw from."
            raise ModelError(f"{problem} Fix one, or give it a prior.")
        resampler = _Resampler(family, jobs)
        partial = jobs.were_stopped(lambda: resampler.run(draws))
        effective = _effective(resampler.weights)
        level = resampler.levelling_off() if effective else []
        chosen = _systematic(resampler.weights, draws, family.random()) if effective else np.zeros(0, dtype=int)
        values = coordinates.natural(resampler.scale.theta(torch.from_numpy(resampler.z[chosen]))).numpy()
    heading = [f"Resampling of {summary.title} by {METHODS[summary.method]}"]
    heading.append(f"{len(values)} draws from {len(resampler.z)} that were weighed; effective size {effective:.0f}")
    result = Resampling(fit, values, heading, _doubts(effective, level), partial)
    result.effective_size = effective
    for doubt in result._notes:
        warn(doubt, FitWarning)
    return result
