"""SAEM's stochastic approximation and maximisation steps."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._density.model_density import ModelDensity
from .._density.population import Population
from .._samplers.modes import inverse_root
from .complete import CompleteData

_SHARES = (1.0, 0.3, 0.05, 0.0)  # of a score step, of which the best is taken
_MOST_RISE = 14.0  # of a log residual SD in one iteration


class Statistics(NamedTuple):
    """Sums over subjects. With phi the transformed parameters and t a subject's covariate terms:"""

    first: Tensor  # phi t'
    second: Tensor  # phi phi'
    gram: Tensor  # t t'
    squares: Tensor  # For each error model with a closed form, its mean squared residual.
    information: Tensor  # The complete-data information of the parameters that have no closed form.


class GaussianStep:
    """The closed-form update of the typical values, coefficients and covariance of the random effects."""

    def __init__(self, density: Density, population: Population) -> None:
        self._population = population
        position = {slot: position for position, slot in enumerate(population.free_positions)}
        names, entries, correlations = list(population.declared), population.entries, population.correlations
        coefficients = [
            (position[slot], effect, term)
            for effect, (name, occasion) in enumerate(population.effects)
            for term, slot in population.coefficient_slots[names.index(name)].items()
            if occasion is None and slot in position
        ]
        self._means, self._effects, self._terms = population.index(coefficients).reshape(-1, 3).T
        # A block with any fixed entry has no closed form.
        pairs = dict(zip(correlations.pairs, correlations.slots))
        held = {
            e
            for pair, slot in pairs.items()
            for e in pair
            if entries[slot].fixed or entries[population.sd_slots[e]].fixed
        }
        held |= {effect for pair in pairs if held.intersection(pair) for effect in pair}
        slots = sorted(
            {slot for effect, slot in enumerate(population.sd_slots) if effect not in held and slot in position}
        )
        self._sds = population.index([position[slot] for slot in slots])
        members = population.tensor([float(own == slot) for slot in slots for own in population.sd_slots])
        members = members.reshape(len(slots), len(population.sd_slots))
        self._pooling = members / members.sum(1, keepdim=True)
        open_pairs = [
            (number, position[slot]) for number, (pair, slot) in enumerate(pairs.items()) if pair[0] not in held
        ]
        self._pairs, self._angles = population.index(open_pairs).reshape(-1, 2).T
        self._identity = torch.eye(density.dimension, dtype=torch.float64, device=density.device)
        self._blocks = self._identity.clone()
        for first, second in pairs:
            self._blocks[first, second] = self._blocks[second, first] = 1.0
        self.coordinates = (
            {each[0] for each in coefficients} | {position[s] for s in slots} | {each[1] for each in open_pairs}
        )

    def statistics(self, theta: Tensor, u: Tensor, subjects: Tensor | None) -> list[Tensor]:
        population = self._population
        means, factor = population.effects_at(theta)
        terms = population.terms_of(subjects)
        phi = (terms @ means.T)[:, None] + u.double() @ factor.T
        flat = phi.flatten(0, 1)
        return [phi.mean(1).T @ terms, flat.T @ flat / u.shape[1], terms.T @ terms]

    def maximise(self, current: Tensor, theta: Tensor, statistics: Statistics, floor: float) -> Tensor:
        """Generalised least squares given the covariance, then the covariance given that.

        The answer is written into `theta`. `floor` limits an SD's fall from `current`.
        """
        population, gram = self._population, statistics.gram
        means, factor = population.effects_at(current)
        precision = torch.linalg.solve_ex(factor @ factor.T, self._identity)[0]
        normal = precision[self._effects[:, None], self._effects] * gram[self._terms[:, None], self._terms]
        # The ridge only matters where covariates are collinear, and leaves those directions as they are.
        normal = normal + torch.diag(1e-10 * normal.diagonal() + 1e-300)
        change = torch.linalg.solve_ex(
            normal, (precision @ (statistics.first - means @ gram))[self._effects, self._terms]
        )[0]
        theta.index_add_(0, self._means, change)
        means = means.index_put((self._effects, self._terms), change, accumulate=True)
        cross = statistics.first @ means.T
        covariance = (statistics.second - cross - cross.T + means @ gram @ means.T) / gram[0, 0]
        variances = covariance.diagonal().clamp(min=1e-300)
        theta[self._sds] = torch.maximum((self._pooling @ variances).sqrt(), floor * theta[self._sds].abs())
        if len(self._angles):
            sds = variances.sqrt()
            correlation = torch.lerp(covariance / (sds[:, None] * sds) * self._blocks, self._identity, 1e-4)
            theta[self._angles] = population.correlations.angles(correlation)[self._pairs]
        return theta


def _residual_factors(density: Density) -> dict[int, np.ndarray]:
    """The coordinates that multiply the SD of plain normal residuals, and so have a closed form.

    With each comes every subject's number of those residuals.
    """
    if not isinstance(density, ModelDensity) or density.censored:
        return {}
    population, records, factors = density.coordinates, density.records, {}
    for (module, name), slot in population.errors.items():
        rows = [
            records.endpoints[key]
            for key, each in density.distributions.items()
            if getattr(each, "error", None) is module
        ]
        if name == module._factor and rows and not module.positive and not population.entries[slot].fixed:
            counts = np.bincount(records.subject, np.any(rows, axis=0))
            factors[population.free_positions.index(slot)] = counts[density.table.subjects]
    return factors


class MStep:
    """Closed forms where they exist, and a preconditioned score step for the other parameters.

    Averaging each draw's maximiser instead would be biased. The score's expectation is zero at the maximum.
    """

    def __init__(self, density: Density) -> None:
        self._density = density
        coordinates = density.coordinates
        self._gaussian = (
            GaussianStep(density, coordinates) if isinstance(coordinates, Population) and density.dimension else None
        )
        factors = _residual_factors(density)
        closed = {*factors, *(self._gaussian.coordinates if self._gaussian else ())}
        others = [position for position in range(len(coordinates.free)) if position not in closed]
        self._complete = CompleteData(density, list(factors), others)
        counts = np.array(list(factors.values())).reshape(len(factors), density.size)
        self._counts = torch.from_numpy(counts.T).to(density.device)
        self._factors, self._others = coordinates.index(list(factors)), coordinates.index(others)
        self._spreads = (
            coordinates.tensor([coordinates.free[position].kind in ("omega", "iov") for position in others]) > 0
        )
        self.statistics: Statistics | None = None

    def _sums(self, theta: Tensor, u: Tensor, subjects: Tensor | None) -> list[Tensor]:
        """Over this process's subjects, scaled up from a mini-batch, and then over all processes."""
        density = self._density
        parts = self._gaussian.statistics(theta, u, subjects) if self._gaussian else [theta[:0]] * 3
        score, information, usable = self._complete(theta, u, subjects)
        counts = self._counts if subjects is None else self._counts[subjects.to(u.device, non_blocking=True)]
        parts += [score, information, usable @ counts]
        if subjects is None and not density.distributed:
            return parts
        totals = density.total(torch.cat([part.flatten() for part in parts])[None] * (density.size / len(u)))
        return [total.view_as(part) for total, part in zip(totals.split([part.numel() for part in parts]), parts)]

    def __call__(self, theta: Tensor, u: Tensor, gain: float, floor: float, subjects: Tensor | None = None) -> Tensor:
        """The next theta, given these subjects' draws `[subjects, chains, dimension]`."""
        closed = len(self._factors)
        first, second, gram, score, information, counts = self._sums(theta, u, subjects)
        # In log(sd), the score is the sum of z² - 1.
        mean_square = (score[:closed] / counts + 1).clamp(min=1e-15)
        new = Statistics(first, second, gram, mean_square * torch.exp(2 * theta[self._factors]), information)
        previous = new if self.statistics is None or gain == 1 else self.statistics
        self.statistics = (
            new if previous is new else Statistics(*(torch.lerp(old, now, gain) for old, now in zip(previous, new)))
        )
        following = (
            self._score_step(theta, u, gain * score[closed:], previous.information, subjects)
            if len(self._others)
            else theta.clone()
        )
        if closed:
            # One wild start must not send the SD so far that the data no longer counts.
            log_sd = torch.minimum(0.5 * self.statistics.squares.log(), theta[self._factors] + _MOST_RISE)
            following[self._factors] = torch.maximum(
                log_sd, theta[self._factors] + torch.log(theta.new_full((), floor))
            )
        if self._gaussian:
            following = self._gaussian.maximise(theta, following, self.statistics, floor)
        return torch.where(following.isfinite().all(), following, theta)

    def _score_step(
        self, theta: Tensor, u: Tensor, score: Tensor, information: Tensor, subjects: Tensor | None
    ) -> Tensor:
        density, coordinates = self._density, self._density.coordinates
        size = information.diagonal().abs().sqrt().clamp(min=1e-150)
        scaled = (information / size[:, None] / size).nan_to_num(0.0)
        root = inverse_root(scaled + 1e-4 * torch.diag(torch.ones_like(size)), 5e-5) / size[:, None]
        step = (root @ (root.T @ score)).nan_to_num(0.0, 0.0, 0.0)
        reach = torch.minimum(
            coordinates.reach[self._others], torch.where(self._spreads, 0.5 * theta[self._others].abs(), torch.inf)
        )
        step = torch.clamp(step, -reach, reach)
        trials = torch.stack([theta.index_add(0, self._others, share * step) for share in _SHARES])
        heights = []
        for trial in trials:
            moved, log_jacobian = carry(density, theta, trial, u, subjects)
            # One draw that fails must not hide what the others gain.
            heights.append((density.log_joint(trial, moved, subjects).double().clamp(min=-1e100) + log_jacobian).sum())
        return trials.index_select(0, density.total(torch.stack(heights)[None]).nan_to_num(-torch.inf).argmax()[None])[
            0
        ]


def carry(
    density: Density, old: Tensor, new: Tensor, u: Tensor, subjects: Tensor | None = None
) -> tuple[Tensor, Tensor | float]:
    """The u under a new theta that gives the same individual parameters, and the log Jacobian of that change."""
    if not density.dimension:
        return u, 0.0
    matrix, offset = density.coordinates.transport(old, new)
    offset = offset if subjects is None else offset[subjects.to(u.device, non_blocking=True)]
    return (u.double() @ matrix.T + offset[:, None]).to(u.dtype), matrix.diagonal().abs().log().sum()
