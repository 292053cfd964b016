"""A function that cannot be compiled, with a unit for each subject in each class, as a `MixtureDensity` has.

Summed over the classes, a subject's density may have a mode for each, and an integral could miss one. So each class
gets its own integral.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density, Shape
from .expansion import PyroExpansion
from .likelihood import Likelihood
from .parameters import Parameters
from .summing import ByClass


class _Expansion(PyroExpansion):
    """A subject's units have the same inputs."""

    def __init__(self, classes: "Classes", theta: Tensor) -> None:
        super().__init__(classes.summed, theta)
        self._classes = classes

    def mean(self, subjects: Tensor | None) -> Tensor:
        return super().mean(self._classes.owners(subjects))

    def mean_slopes(self, subjects: Tensor | None) -> Tensor:
        return super().mean_slopes(self._classes.owners(subjects))

    def gradient(self, inputs: Tensor, subjects: Tensor | None) -> Tensor:
        return self._classes.by_class(lambda *own: [self.gradient_of(*own)], inputs, subjects)[0]

    def individual(self, inputs: Tensor, subjects: Tensor | None) -> Tensor:
        return self._classes.individual(self.theta, self.standardised(inputs, subjects), subjects)


class Classes(Density):
    coordinates: Parameters

    def __init__(self, summed: ByClass) -> None:
        self.summed, self._members = summed, summed.members()
        super().__init__(summed.labels, summed.device, summed.dtype, classes=len(self._members))
        self.coordinates, self.dimension = summed.coordinates, summed.dimension
        self.coordinates.n_classes, self.least_precision = self.classes, summed.least_precision
        self._expanded: _Expansion | None = None

    def owners(self, units: Tensor | None) -> Tensor:
        """Their subjects."""
        return (self.everyone if units is None else units) // self.classes

    def by_class(
        self, work: Callable[[Likelihood, Tensor, Tensor], Sequence[Tensor]], values: Tensor, units: Tensor | None
    ) -> list[Tensor]:
        """`work(a class's density, its rows of the values, their subjects)`, with the results in the units' order."""
        units = self.everyone if units is None else units
        values, members = values.expand(len(units), -1, -1), units % self.classes
        results = [
            work(member, values[members == number], self.owners(units[members == number]))
            for number, member in enumerate(self._members)
            if (members == number).any()
        ]
        order = members.argsort(stable=True).argsort()
        return [torch.cat(parts)[order] for parts in zip(*results)]

    def log_joint(self, theta: Tensor, u: Tensor, subjects: Tensor | None = None) -> Tensor:
        return self.by_class(lambda member, own, who: [member.log_joint(theta, own, who)], u, subjects)[0]

    def curvature(
        self, theta: Tensor, u: Tensor, kind: Shape, subjects: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        value, slope, precision = self.by_class(
            lambda member, own, who: member.curvature(theta, own, kind, who), u, subjects
        )
        return value, slope, precision

    def individual(self, theta: Tensor, u: Tensor, subjects: Tensor | None = None) -> Tensor:
        return self.by_class(lambda member, own, who: [member.individual(theta, own, who)], u, subjects)[0]

    def carry(
        self, old: Tensor, new: Tensor, u: Tensor, subjects: Tensor | None = None
    ) -> tuple[Tensor, Tensor | float]:
        return super().carry(old, new, u, self.owners(subjects))

    def expand(self, theta: Tensor) -> _Expansion:
        if self._expanded is None or self._expanded.theta is not theta:
            self._expanded = _Expansion(self, theta)
        return self._expanded

    def class_columns(self, members: np.ndarray) -> dict[str, np.ndarray]:
        """From positions among the classes, that of each discrete site's value among its own."""
        sites = self.summed.discrete
        return dict(zip(sites, np.unravel_index(members, list(sites.values()))))

    def probability_columns(self, probabilities: np.ndarray) -> dict[str, np.ndarray]:
        """From `[subjects, classes]`."""
        by_site = self.class_columns(np.arange(self.classes))
        return {
            f"probability_{site}[{value}]": probabilities[:, by_site[site] == value].sum(1)
            for site, count in self.summed.discrete.items()
            for value in range(count)
        }
