"""The `Expansion` of an `nlme.Model`. Its local parameters are the inputs' means, then the covariance's entries."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from .expansion import Expansion
from .population import Population

_STEP = 1e-5  # for differences in an angle or a log SD


class Layout:
    """What does not depend on theta."""

    def __init__(self, population: Population) -> None:
        position = {slot: number for number, slot in enumerate(population.free_positions)}
        owners = {
            position[slot]: (number, term)
            for number, slots in enumerate(population.coefficient_slots)
            for term, slot in slots.items()
            if slot in position
        }
        means = sorted({number for number, _ in owners.values()})
        spreads = [number for number in range(len(position)) if number not in owners]
        rank = {number: local for local, number in enumerate(means)}
        self.local = [
            rank[owners[k][0]] if k in owners else len(means) + spreads.index(k) for k in range(len(position))
        ]
        random = set(population.effect_inputs)
        self.of_effects = [number in random for number in means] + [True] * len(spreads)
        self.spreads, self.n_means = population.index(spreads), len(means)
        self.slots, self.varying = (
            population.index(population.effect_inputs),
            population.index(sorted(random | {*means})),
        )
        self.mean_slopes = torch.zeros(
            1, population.width, len(self.of_effects), dtype=torch.float64, device=population.device
        )
        self.mean_slopes[0, means, range(len(means))] = 1.0
        self.terms = [owners.get(number, (0, 0))[1] for number in range(len(position))]
        self.is_theta = self.local == list(range(len(position))) and not any(self.terms)
        self.local_index, self.term_index = population.index(self.local), population.index(self.terms)
        # For each local parameter that has covariates, their coordinates in theta.
        groups: dict[int, list[int]] = {}
        for number, term in enumerate(self.terms):
            if term:
                groups.setdefault(self.local[number], []).append(number)
        self.covariates = {local: population.index(group) for local, group in groups.items()}


class ModelExpansion(Expansion):
    def __init__(
        self, population: Population, layout: Layout, theta: Tensor, gradient: Callable[[Tensor, Tensor | None], Tensor]
    ) -> None:
        self._population, self._layout, self._theta, self._gradient = population, layout, theta, gradient
        self.slots, self.varying, self.local, self.of_effects = (
            layout.slots,
            layout.varying,
            layout.local,
            layout.of_effects,
        )
        self.direct = [not each for each in layout.of_effects]
        self.factor = population.at(theta).loadings

    @cached_property
    def sizes(self) -> Tensor:  # type: ignore[override]
        population = self._population
        size = torch.maximum(self._population.at(self._theta).coefficients[:, 0].abs(), self.factor.norm(dim=1))
        return torch.where(population.unit_free | (size == 0), 1.0, size.clamp(min=population.input_starts))

    def mean(self, subjects: Tensor | None) -> Tensor:
        return self._population.means(self._theta, subjects)

    def mean_slopes(self, subjects: Tensor | None) -> Tensor:
        return self._layout.mean_slopes

    def _shifted(self) -> tuple[Tensor, Tensor]:
        """theta with each entry of the covariance raised a little, then with each lowered; and the steps."""
        theta, spreads = self._theta, self._layout.spreads
        steps = _STEP * torch.where(
            self._population.reach[spreads].isinf() & (theta[spreads] != 0), theta[spreads].abs(), 1.0
        )
        shifts = theta.new_zeros(len(spreads), len(theta)).scatter(1, spreads[:, None], steps[:, None])
        return torch.cat([theta + shifts, theta - shifts]), steps

    @cached_property
    def factor_slopes(self) -> Tensor:
        population, layout = self._population, self._layout
        thetas, steps = self._shifted()
        above, below = population.factor(population.complete(thetas)).unflatten(0, (2, len(steps)))
        slopes = self.factor.new_zeros(*self.factor.shape, len(self.of_effects))
        slopes[self.slots, :, layout.n_means :] = (above - below).movedim(0, -1) / (2 * steps)
        return slopes

    def bend(self, on_factor: Tensor) -> Tensor | float:
        population, spreads = self._population, self._layout.spreads
        if not population.correlations.pairs or not len(spreads):
            return 0.0  # The factor is then linear in the SDs.
        thetas, steps = self._shifted()
        with torch.enable_grad():
            pulled = (population.factor(population.complete(thetas.requires_grad_())) * on_factor[self.slots]).sum()
            above, below = torch.autograd.grad(pulled, thetas)[0].chunk(2)
        second = on_factor.new_zeros(len(self._theta), len(self._theta))
        second[spreads] = (above - below) / (2 * steps[:, None])
        return (second + second.T) / 2

    def gradient(self, inputs: Tensor, subjects: Tensor | None) -> Tensor:
        return self._gradient(inputs, subjects)

    def individual(self, inputs: Tensor, subjects: Tensor | None) -> Tensor:
        return self._population.individual(inputs, only_random=True)

    def _multipliers(self, subjects: Tensor | None, ndim: int) -> Tensor:
        terms = self._population.terms_of(subjects).index_select(1, self._layout.term_index)
        return terms.view(len(terms), *[1] * (ndim - 2), -1)

    def scores(self, local: Tensor, subjects: Tensor | None) -> Tensor:
        layout = self._layout
        if layout.is_theta:
            return local
        return local.index_select(-1, layout.local_index) * self._multipliers(subjects, local.ndim)

    def matrices(self, local: Tensor, subjects: Tensor | None) -> Tensor:
        layout = self._layout
        if layout.is_theta:
            return local.sum(0)
        half, multipliers = self.scores(local, subjects), self._multipliers(subjects, 2)
        total = half.sum(0)[..., layout.local_index, :]
        for owner, coordinates in layout.covariates.items():
            total[..., coordinates, :] = multipliers[:, coordinates].T @ half[..., owner, :].movedim(0, -2)
        return total
