"""SAEM's stochastic approximation and maximisation steps (Karimi, Lavielle and Moulines 2018, equations 26 and 27)."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._samplers.modes import inverse_root
from . import closed_form
from .complete import CompleteData
from .posterior import prior_information

_SHARES = (1.0, 0.3, 0.05, 0.0)  # of a score step, of which the best is taken
_MOST_RISE = 14.0  # Of a log residual SD in one iteration, lest one wild start leave the data no say.
_DAMPING = 1e-4  # Added to the diagonal of the information, once that is scaled to 1.
_SD_REACH = 0.5  # An SD without a closed form changes by at most this share in a step.


class Statistics(NamedTuple):
    """What the stochastic approximation averages."""

    first: Tensor  # These three are the `closed_form.Sums`.
    second: Tensor
    gram: Tensor
    squares: Tensor  # For each error model with a closed form, its mean squared residual.
    sizes: Tensor  # The expected number of subjects in each class.
    information: Tensor  # The complete-data information of the parameters that have no closed form.


class Draws(NamedTuple):
    u: Tensor  # `[subjects, chains, dimension]`
    subjects: Tensor | None  # Whose they are.
    probabilities: Tensor | None  # In a mixture, those of these units' classes.


class MStep:
    """Closed forms where they exist, and a preconditioned score step for the other parameters (Lange 1995).

    Averaging each draw's maximiser instead would be biased. The score's expectation is zero at the maximum.
    It holds only the model's structure, and no state.
    """

    def __init__(self, density: Density, without: Collection[int] = ()) -> None:
        """It takes no score step in the coordinates `without`."""
        self._density, self._effects = density, density.normal_effects
        coordinates, prior = density.coordinates, density.prior
        residuals = {
            position: counts for position, counts in density.residual_counts().items() if not prior.covers(position)
        }
        shares = [position for position in coordinates.plain_shares if not prior.covers(position)]
        self._shares = coordinates.index(shares)
        closed = {*without, *residuals, *shares, *(self._effects.coordinates if self._effects else ())}
        others = [position for position in range(len(coordinates.free)) if position not in closed]
        self._complete = CompleteData(density, list(residuals), others)
        counts = np.array(list(residuals.values())).reshape(len(residuals), density.size)
        self._counts = torch.from_numpy(counts.T).to(density.device)
        self._residual_sds, self.others = coordinates.index(list(residuals)), coordinates.index(others)
        self._is_sd = coordinates.tensor([coordinates.free[position].is_signed_sd for position in others]) > 0

    def _observe(self, theta: Tensor, draws: Draws) -> tuple[Statistics, Tensor]:
        """These draws' statistics and the others' score, scaled up from a batch and summed over the processes."""
        density, closed, (u, subjects, probabilities) = self._density, len(self._residual_sds), draws
        sums = closed_form.sums(self._effects, theta, *draws) if self._effects else [theta[:0]] * 3
        score, information, usable = self._complete(theta, *draws)
        sizes = theta[:0] if probabilities is None else probabilities.view(-1, density.classes).sum(0)
        counts = self._counts if subjects is None else self._counts[subjects.to(u.device, non_blocking=True)]
        parts = [*sums, score, information, usable @ counts, sizes]
        if subjects is not None or density.distributed:
            totals = density.total(torch.cat([part.flatten() for part in parts])[None] * (density.size / len(u)))
            parts = [total.view_as(part) for total, part in zip(totals.split([part.numel() for part in parts]), parts)]
        first, second, gram, score, information, counts, sizes = parts
        # In log(sd), the score is the sum of z² - 1.
        squares = (score[:closed] / counts.clamp(min=1e-300) + 1).clamp(min=1e-15) * torch.exp(
            2 * theta[self._residual_sds]
        )
        return Statistics(first, second, gram, squares, sizes, information), score[closed:]

    def __call__(
        self, theta: Tensor, old: Statistics | None, draws: Draws, gain: float, floor: float
    ) -> tuple[Tensor, Statistics]:
        """The next theta and statistics. No SD or share falls below `floor` times its present value."""
        observed, score = self._observe(theta, draws)
        if old is None or gain == 1:
            old = statistics = observed
        else:
            # s ← s + gain (S(y, psi) - s): equation 26, for an exponential family.
            statistics = Statistics(*(torch.lerp(before, now, gain) for before, now in zip(old, observed)))

        following = theta
        if len(self.others):
            following = self._score_step(theta, draws, score, old.information, gain)
        if len(self._residual_sds):
            present = theta[self._residual_sds]
            log_sds = (0.5 * statistics.squares.log()).clamp(present + math.log(floor), present + _MOST_RISE)
            following = following.index_copy(0, self._residual_sds, log_sds)
        if len(self._shares):
            # Each share is the mean probability of its class.
            coordinates = self._density.coordinates
            shares = torch.maximum(statistics.sizes / statistics.sizes.sum(), floor * coordinates.shares(theta))
            following = following.index_copy(0, self._shares, coordinates.with_shares(theta, shares)[self._shares])
        if self._effects:
            following = closed_form.maximised(self._effects, theta, following, closed_form.Sums(*statistics[:3]), floor)
            if self._density.prior.bounded:
                following = self._density.prior.within(following)
        return torch.where(following.isfinite().all(), following, theta), statistics

    def _score_step(self, theta: Tensor, draws: Draws, score: Tensor, information: Tensor, gain: float) -> Tensor:
        """Newton's step on the complete-data likelihood times the prior, shortened until it gains."""
        density, limits, (u, subjects, probabilities) = self._density, None, draws
        if density.prior or density.prior.bounded:
            score, information, limits = self._with_prior(theta, score, information)
        size = information.diagonal().abs().sqrt().clamp(min=1e-150)
        scaled = (information / size[:, None] / size).nan_to_num(0.0)
        root = inverse_root(scaled + _DAMPING * torch.diag(torch.ones_like(size)), _DAMPING / 2) / size[:, None]
        step = (root @ (root.T @ (gain * score))).nan_to_num(0.0, 0.0, 0.0)
        reach = torch.where(self._is_sd, _SD_REACH * theta[self.others].abs(), density.coordinates.reach[self.others])
        step = torch.clamp(step, -reach, reach)
        step = step if limits is None else step.clamp(*limits)

        trials, heights = torch.stack([theta.index_add(0, self.others, share * step) for share in _SHARES]), []
        for trial in trials:
            moved, log_jacobian = density.carry(theta, trial, u, subjects)
            # One draw that fails must not hide what the others gain.
            values = (density.log_joint(trial, moved, subjects).double().clamp(min=-1e100) + log_jacobian).sum(1)
            heights.append(values.sum() if probabilities is None else values @ probabilities)
        totals = density.total(torch.stack(heights)[None] * (density.size / len(u))) / u.shape[1]
        best = (totals + density.prior.log_density(trials)).nan_to_num(-torch.inf).argmax()
        return trials.index_select(0, best[None])[0]

    def _with_prior(self, theta: Tensor, score: Tensor, information: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The posterior's score and information, and the least and greatest steps that the prior's edges allow."""
        others = self.others.cpu().numpy()
        prior = self._density.prior.near(theta, torch.zeros_like(theta).index_copy(0, self.others, score).cpu().numpy())
        moving = theta.new_tensor(~prior.held[others])
        score = (score + theta.new_tensor(prior.gradient[others])) * moving
        information = information + theta.new_tensor(prior_information(prior)[np.ix_(others, others)])
        limits = [theta.new_tensor(limit[others]) for limit in (prior.lowest, prior.highest)]
        return score, information * moving * moving[:, None], limits
