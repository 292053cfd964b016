"""One subject's joint density of data and random effects. Every sampler and estimator works from this."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
import torch
from torch import Tensor
from torch import distributions as dist

from .._data.records import Endpoint
from .._errors import DataError, ModelError, listed
from .._model.hazard import Events, is_repeated
from .._model.parameters import Individual, fixed
from .._model.residual import ErrorModel
from .._model.table import Table
from .._model.views import Columns, Parameters, internal
from .._native.control import hessian, jacobian
from .outcomes import Observed, information_terms, prediction, row_log_density, with_spread_of
from .population import Population

Curvature = Literal["linearised", "hessian", "expected", "outer"]
# One more is internal: linearised, with the residual variance held at its value for u = 0, as in FO and FOCE.
Shape = Curvature | Literal["no interaction"]


class Subject(Protocol):
    """What a task may ask. A Pyro function answers for all its subjects at once, so tasks allow leading dimensions."""

    least_precision: float  # A curvature in u below this is repaired.

    def log_joint(self, theta: Tensor, u: Tensor, centred: Sequence[bool] = ()) -> tuple[Tensor, Tensor]:
        """log p(y, u; theta), and the individual parameters on their natural scale."""

    def curvature(self, theta: Tensor, u: Tensor, kind: Shape) -> tuple[Tensor, Tensor, Tensor]:
        """The log joint density, its gradient in u, and the precision of a normal approximation there."""


def add_outcomes(table: Table) -> None:
    records = table.records
    y = records.role("y", np.nan)
    for endpoint, scored in records.endpoints.items():
        table.add(("y", endpoint), np.where(scored, y, y[scored.argmax()] if scored.any() else 1.0))
        table.add(("scored", endpoint), scored, zero_in_padding=True)
        censored = scored & (records.role("cens") != 0)
        if censored.any():
            table.add(("cens", endpoint), np.where(censored, records.role("cens"), 0.0))
            limit = records.role("limit", np.nan)
            if (censored & np.isfinite(limit)).any():
                table.add(("limit", endpoint), np.where(censored & np.isfinite(limit), limit, np.nan))


class ModelSubject:
    least_precision = 1e-2

    def __init__(self, population: Population, table: Table, cells: Tensor) -> None:
        self.population, self.table, self.x = population, table, Columns(table, cells)

    def observed(self, endpoint: Endpoint) -> Observed:
        time, cens, limit = (
            internal(self.x, key) if key in self.table.positions else None
            for key in (self.table.records.roles.get("time"), ("cens", endpoint), ("limit", endpoint))
        )
        return Observed(
            internal(self.x, ("y", endpoint)), internal(self.x, ("scored", endpoint)) > 0, time, cens, limit
        )

    def forward(self, theta: Tensor, u: Tensor, centred: Sequence[bool] = ()) -> tuple[Any, Tensor, Tensor]:
        """What the model returns, the individual parameters, and the log density of u."""
        population = self.population
        values = population.complete(theta)
        parameters, vector, log_prior = population.individual(values, u, self.x, centred)
        with population.installed(values):
            try:
                returned = population.model(Parameters(parameters), self.x)
            except TypeError as error:
                if any(
                    repr(kind.__name__) in str(error) or f"not {kind.__name__}" in str(error)
                    for kind in Individual.__subclasses__()
                ):
                    raise ModelError("In forward, read an individual parameter as p.name, not self.name.") from error
                raise
        for key, each in returned.items() if isinstance(returned, dict) else [(None, returned)]:
            if isinstance(each, Events):
                # A hazard is computed later, on demand, and may read the model's weights.
                each.context = lambda: population.installed(values)
                each.repeated = population.model._repeats.get(key) if each.repeated is None else each.repeated
        return returned, vector, log_prior

    def by_key(self, returned: Any) -> dict[Any, dist.Distribution]:
        """The distributions under the model's own keys; a lone one has the key None."""
        if isinstance(returned, dict):
            return {key: self._over_rows(each) for key, each in returned.items()}
        records = self.table.records
        if len(records.endpoints) > 1:
            raise ModelError(
                f"{records.source} has the endpoints {listed(map(repr, records.endpoints))}, but forward returns one "
                "distribution. Return a dict with one for each, or pass endpoint=False to read_data."
            )
        return {None: self._over_rows(returned)}

    def endpoints(self, returned: Any) -> dict[Endpoint, dist.Distribution]:
        """The distribution of each of the data's endpoints."""
        records, given = self.table.records, self.by_key(returned)
        present = records.endpoints
        if None in given or (None in present and len(given) == 1):
            return dict.fromkeys(present, *given.values())
        keys = listed(map(repr, given))
        if None in present:
            raise DataError(
                f"The model returns the endpoints {keys}, but {records.source} does not say which each row is. "
                "Add a DVID column, or name one with read_data(..., endpoint=)."
            )
        for endpoint in present.keys() - given.keys():
            records.refuse(
                present[endpoint], f"forward returns no endpoint {endpoint!r}, only {keys}. Add it, or drop the row."
            )
        return {endpoint: given[endpoint] for endpoint in present}

    def _over_rows(self, distribution: Any) -> dist.Distribution:
        while isinstance(distribution, dist.Independent):
            distribution = distribution.base_dist
        if not isinstance(distribution, dist.Distribution):
            raise ModelError(
                f"forward must return a distribution, but it returned {type(distribution).__name__}. "
                "Pass the prediction through an error model: return self.error(prediction)."
            )
        error = getattr(distribution, "error", None)
        if (
            isinstance(error, ErrorModel)
            and (error, error._fields[0]) not in self.population.errors
            and not all(isinstance(getattr(error, name), fixed) for name in error._fields)
        ):
            raise ModelError(
                f"forward uses a {type(error).__name__} that is not part of the model, so it would not be estimated. "
                "Assign it in __init__, as in self.error = ..."
            )
        shape = tuple(distribution.batch_shape + distribution.event_shape)
        joint = bool(distribution.event_shape) and not isinstance(distribution, dist.MultivariateNormal)
        if joint or shape not in ((), (1,), self.x._cells.shape[:1]):
            raise ModelError(
                f"forward must return a distribution with one value for each of the subject's {len(self.x._cells)} "
                f"rows, but its {type(distribution).__name__} has shape {shape}. Check the shapes that go into it."
            )
        return distribution

    def row_log_density(self, distributions: dict[Endpoint, dist.Distribution]) -> Tensor:
        for endpoint, each in distributions.items():
            if isinstance(each, Events) and each.interval:
                each.repeated = is_repeated(each, self.table.records, endpoint)
        parts = [row_log_density(each, self.observed(endpoint)) for endpoint, each in distributions.items()]
        return sum(parts[1:], parts[0])

    def log_joint(self, theta: Tensor, u: Tensor, centred: Sequence[bool] = ()) -> tuple[Tensor, Tensor]:
        returned, parameters, log_prior = self.forward(theta, u, centred)
        return self.row_log_density(self.endpoints(returned)).sum() + log_prior, parameters

    def curvature(self, theta: Tensor, u: Tensor, kind: Shape) -> tuple[Tensor, Tensor, Tensor]:
        identity = torch.eye(len(u), dtype=u.dtype, device=u.device)
        if kind == "hessian":
            value, gradient, second, _ = hessian(lambda u: self.log_joint(theta, u), u)
            return value, gradient, -second
        if kind == "outer":
            value, gradient, _ = jacobian(lambda u: self.log_joint(theta, u), u)
            return value, gradient, identity + (gradient + u)[:, None] * (gradient + u)

        typical = self.endpoints(self.forward(theta, torch.zeros_like(u))[0]) if kind == "no interaction" else {}

        def by_row(u: Tensor) -> tuple[Tensor, Tensor]:
            distributions = self.endpoints(self.forward(theta, u)[0])
            distributions |= {
                endpoint: with_spread_of(other, distributions[endpoint]) for endpoint, other in typical.items()
            }
            quantities, weights = [self.row_log_density(distributions)], []
            for endpoint, distribution in distributions.items():
                rows = self.observed(endpoint)
                for quantity, weight in information_terms(distribution, rows, kind != "expected"):
                    quantities.append(torch.where(rows.scored, quantity, 0.0))
                    weights.append(torch.where(rows.scored, weight, 0.0))
            return torch.stack(quantities, 1), torch.stack(weights, 1)

        quantities, slopes, weights = jacobian(by_row, u, tall=True)
        log_prior = self.population.individual(self.population.complete(theta), u, self.x)[2]
        information = (slopes[:, 1:, :, None] * slopes[:, 1:, None, :] * weights[:, :, None, None]).sum(1).sum(0)
        return quantities[:, 0].sum() + log_prior, slopes[:, 0].sum(0) - u, identity + information


@dataclass(frozen=True)
class Predictions:
    """A task that gives each row's prediction under each of the model's distributions."""

    def __call__(self, subject: ModelSubject, theta: Tensor, own: Tensor, u: Tensor) -> Tensor:
        distributions = subject.by_key(subject.forward(theta, u)[0]).values()
        return torch.stack([prediction(each).expand(len(subject.x._cells)) for each in distributions], 1)
