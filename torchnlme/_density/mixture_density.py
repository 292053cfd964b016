"""The density of a model with classes of subjects: one `ModelDensity` for each class, side by side."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._native.program import Algebra
from .cost import Cost
from .density import Density, Result, Search, Shape
from .effects import NormalEffects
from .jobs import GRADIENT, Job
from .model_density import ModelDensity
from .model_expansion import Layout, ModelExpansion
from .population import Population
from .population_effects import normal_effects


class MixtureExpansion(ModelExpansion):
    """A subject's units have the same inputs."""

    def __init__(self, density: "MixtureDensity", layout: Layout, theta: Tensor) -> None:
        super().__init__(
            density.coordinates, layout, theta, lambda at, units: density.run(GRADIENT, at, subjects=units)
        )
        self._owners = density.owners

    def mean(self, subjects: Tensor | None) -> Tensor:
        return super().mean(self._owners(subjects))

    def _multipliers(self, subjects: Tensor | None, ndim: int) -> Tensor:
        return super()._multipliers(self._owners(subjects), ndim)


class _Split(NamedTuple):
    """Some units, by class."""

    units: Tensor
    parts: list[tuple[ModelDensity, Tensor, Tensor]]  # A class's density, its subjects, and their places in `units`.
    order: Tensor  # From the parts, one after another, back to the units.


class MixtureDensity(Density):
    """A unit's density is that of the subject's data and random effects and of its class."""

    coordinates: Population

    def __init__(self, members: Sequence[ModelDensity]) -> None:
        self._members, first = members, members[0]
        super().__init__(first.labels, first.device, first.dtype, first.distributed, len(members))
        self.coordinates, self.dimension = first.coordinates, first.dimension
        self._layout = Layout(self.coordinates)
        self._expanded: tuple[Tensor, MixtureExpansion] | None = None
        self._last_split: _Split | None = None
        if any(member.usual_curvature != "hessian" for member in members):
            self.usual_curvature = "expected" if all(member.gaussian for member in members) else "differences"

    def owners(self, units: Tensor | None) -> Tensor:
        """Their subjects."""
        return (self.everyone if units is None else units) // self.classes

    def _split(self, units: Tensor) -> _Split:
        """An iteration asks for the same units many times, so the last is kept."""
        last = self._last_split
        if last is None or last.units is not units:
            rows = [torch.nonzero(units % self.classes == k)[:, 0] for k in range(self.classes)]
            parts = [
                (member, self.owners(units[own]), own.to(self.device, non_blocking=True))
                for member, own in zip(self._members, rows)
                if len(own)
            ]
            last = self._last_split = _Split(units, parts, torch.cat(rows).argsort().to(self.device, non_blocking=True))
        return last

    def _by_class(self, work: Callable[..., Any], units: Tensor | None, *values: Tensor) -> list[Tensor] | None:
        """`work(member, subjects, *their values)` gives None, or tensors that are then put in the units' order."""
        split = self._split(self.everyone if units is None else units)
        results = [
            work(
                member, who, *(each if len(each) < len(split.units) else each.index_select(0, rows) for each in values)
            )
            for member, who, rows in split.parts
        ]
        if any(each is None for each in results):
            return None
        return [torch.cat(parts).index_select(0, split.order) for parts in zip(*results)]

    def _always(self, work: Callable[..., Sequence[Tensor]], units: Tensor | None, *values: Tensor) -> list[Tensor]:
        results = self._by_class(work, units, *values)
        assert results is not None
        return results

    def run(self, job: Job, *vectors: Tensor, subjects: Tensor | None = None) -> Tensor:
        """As `ModelDensity.run`, for a job that is not by row."""
        return self._always(lambda member, who, *own: [member.run(job, *own, subjects=who)], subjects, *vectors)[0]

    def log_joint(self, theta: Tensor, u: Tensor, subjects: Tensor | None = None) -> Tensor:
        return self._always(lambda member, who, own: [member.log_joint(theta, own, who)], subjects, u)[0]

    def curvature(
        self, theta: Tensor, u: Tensor, kind: Shape, subjects: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        value, slope, precision = self._always(
            lambda member, who, own: member.curvature(theta, own, kind, who), subjects, u
        )
        return value, slope, precision

    def compiled_search(self, theta: Tensor, starts: Tensor, search: Search, subjects: Tensor | None) -> Tensor | None:
        def work(member: ModelDensity, who: Tensor, own: Tensor) -> list[Tensor] | None:
            found = member.compiled_search(theta, own, search, who)
            return None if found is None else [found]

        results = self._by_class(work, subjects, starts)
        return results[0] if results else None

    def by_subject(
        self, key: Hashable, algebra: Algebra, shared: Sequence[Tensor], own: Sequence[Tensor], subjects: Tensor
    ) -> list[Tensor] | None:
        return self._by_class(
            lambda member, who, *values: member.by_subject(key, algebra, shared, values, who), subjects, *own
        )

    def expand(self, theta: Tensor) -> MixtureExpansion:
        if self._expanded is None or self._expanded[0] is not theta:
            self._expanded = theta, MixtureExpansion(self, self._layout, theta)
        return self._expanded[1]

    @cached_property
    def cost(self) -> Cost:
        return min((member.cost for member in self._members), key=lambda cost: cost.spare_draws)

    @cached_property
    def normal_effects(self) -> NormalEffects | None:
        if not self.dimension:
            return None
        effects = normal_effects(self.coordinates, self.prior.slots)
        return effects._replace(terms_of=lambda units: effects.terms_of(self.owners(units)))

    def carry(
        self, old: Tensor, new: Tensor, u: Tensor, subjects: Tensor | None = None
    ) -> tuple[Tensor, Tensor | float]:
        return super().carry(old, new, u, self.owners(subjects))

    def residual_counts(self) -> dict[int, np.ndarray]:
        each, none = [member.residual_counts() for member in self._members], np.zeros(len(self.labels))
        positions = sorted({position for counts in each for position in counts})
        return {
            position: np.stack([counts.get(position, none) for counts in each], 1).ravel() for position in positions
        }

    @property
    def has_curves(self) -> bool:
        return all(member.has_curves for member in self._members)

    @property
    def lengths(self) -> np.ndarray:
        return self._members[0].lengths.repeat(self.classes)

    def predictions(self, inputs: Tensor, subjects: Tensor) -> Tensor:
        each = torch.stack([member.predictions(inputs, self.owners(subjects)) for member in self._members])
        classes = np.repeat(subjects.numpy() % self.classes, self.lengths[subjects])
        return each[classes, np.arange(len(classes))]

    def derivatives_failed(self) -> bool:
        return sum(member.derivatives_failed() for member in self._members) > 0

    def for_each(self, work: Callable[[Any], Result], pieces: Sequence[Any], sizes: Sequence[int]) -> list[Result]:
        if all(member.is_compiled for member in self._members):
            return self._members[0].for_each(work, pieces, sizes)
        return super().for_each(work, pieces, sizes)


AnyModelDensity = ModelDensity | MixtureDensity


def over_classes(density: ModelDensity) -> AnyModelDensity:
    """That of the whole model, from that of one of its classes."""
    return MixtureDensity(density.members) if len(density.members) > 1 else density
