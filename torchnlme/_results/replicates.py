"""Simulated replicates of some subjects' observations, from which the Monte Carlo residuals are made."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._density.memory_checks import remembered
from .._density.outcomes import is_gaussian
from .._errors import ModelError
from .._model.given import Given
from .._model.hazard import Events
from .classes import draw_classes, picked
from .feedback import as_recorded, by_row_given, draw_with_feedback
from .linearisation import Group, Rows, moments
from .shared_residuals import drawn_together
from .simulate import draw_outcomes


class _InOneClass:
    """`draws` are the random effects. Each result is `[subjects, observations, replicates]`."""

    def __init__(self, group: Group, draws: Tensor) -> None:
        self.group, self._draws, self._remembers = group, draws, bool(remembered(group.density))

    @cached_property
    def rows(self) -> Rows:
        return self.group.at(self._draws, in_u=False)

    @cached_property
    def _fed_back(self) -> np.ndarray:
        """Simulated outcomes on all the subjects' rows, for a model that reads its earlier ones."""
        return draw_with_feedback(self.group.density, self._draws, self.group.subjects)

    def predictions(self) -> np.ndarray:
        if not self._remembers:
            return self.rows.prediction
        density, subjects = self.group.density, self.group.subjects
        recorded = as_recorded(density.records, density.table.rows_of(subjects.numpy()), self._fed_back)
        return self.group.observations(by_row_given(density, moments, self._draws, subjects, recorded)[..., 0].numpy())

    def outcomes(self) -> np.ndarray:
        if self._remembers:
            return self.group.observations(self._fed_back)
        density, rows = self.group.density, self.group.rows
        simulated = np.full((*rows.shape, self._draws.shape[1]), np.nan)
        for endpoint, scored in drawn_together(density).items():
            own = scored[rows]
            if own.any() and not isinstance(density.distributions[endpoint], Events | Given):
                key = density.key_of(endpoint)
                simulated[own] = draw_outcomes(density, key, self._draws, rows[own], self.group.subjects)
        return simulated

    def below(self) -> np.ndarray:
        """The probabilities of an outcome below the observed one, and of one not above it, stacked first."""
        group, rows, density = self.group, self.rows, self.group.density
        both = np.stack([torch.special.ndtr(torch.from_numpy((group.normal_y[..., None] - rows.loc) / rows.sd))] * 2)
        for endpoint, each in density.distributions.items():
            own = density.records.endpoints[endpoint][group.rows]
            if self._remembers or not is_gaussian(each) or each.event_shape or getattr(each, "positive", False):
                simulated, y = self.outcomes()[own], group.y[own][:, None]
                both[:, own] = np.where(np.isnan(simulated), np.nan, [simulated < y, simulated <= y])
        return both


class Replicates:
    """Each replicate of a subject has new random effects, and in a mixture a new class."""

    def __init__(self, group: Group, count: int, rng: np.random.Generator) -> None:
        density = group.density
        draws = torch.from_numpy(rng.standard_normal((len(group.subjects), count, density.dimension)))
        self._members = draw_classes(density, group.subjects, count, rng)[:, None]
        self._classes = [_InOneClass(group.in_class(member), draws) for member in density.members]
        self.logged = np.all([each.group.logged for each in self._classes], axis=0)  # As in `Group`, in every class.

    def _picked(self, values: Callable[[_InOneClass], np.ndarray]) -> np.ndarray:
        return picked(self._members, map(values, self._classes))

    def predictions(self) -> np.ndarray:
        return self._picked(_InOneClass.predictions)

    def outcomes(self) -> np.ndarray:
        return self._picked(_InOneClass.outcomes)

    def below(self) -> np.ndarray:
        return self._picked(_InOneClass.below)

    @cached_property
    def normal(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and SDs on the normal scale."""
        if any((each.group.logged != self.logged).any() for each in self._classes):
            raise ModelError("EWRES and ECWRES need every class's residuals to be on one scale. Use NPD or NPDE.")
        return self._picked(lambda each: each.rows.loc), self._picked(lambda each: each.rows.sd)

    def residual_covariance(self, group: Group) -> np.ndarray:
        """Its mean over the replicates."""
        sd = self.normal[1]
        if all(each.rows.shared is None for each in self._classes):
            return sd @ sd.swapaxes(1, 2) / sd.shape[-1] * group.correlation()
        total = np.zeros(())
        for member, each in enumerate(self._classes):
            rows, drawn = each.rows, self._members == member
            own = np.where(drawn, rows.sd, 0.0)
            part = own @ own.swapaxes(1, 2) * each.group.correlation()
            if rows.shared is not None:
                part = rows.shared.products(np.where(drawn[:, :, None], rows.shared.loadings, 0.0), part)
            total = total + part
        return total / sd.shape[-1]
