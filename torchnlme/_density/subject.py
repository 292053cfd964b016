"""One subject's likelihood, given its inputs. Every sampler and estimator works from this."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as dist

from .._data.records import Endpoint
from .._errors import DataError, ModelError, listed
from .._model.correlated import Correlated
from .._model.hazard import Events, is_repeated
from .._model.memory import by_row
from .._model.mixture import Mixture
from .._model.parameters import Individual, fixed
from .._model.residual import ErrorModel
from .._model.table import Table
from .._model.views import Columns, Parameters, internal
from .installation import installed
from .outcomes import Observed, row_log_density, with_spread_of
from .population import Inputs, Population
from .shares import Shares


def add_outcomes(table: Table) -> None:
    records = table.records
    y = records.role("y", np.nan)
    table.add(("outcome",), records.role("y"))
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
    """In a mixture, it is taken to be of one class: this `member` of `population.classes`."""

    def __init__(self, population: Population, table: Table, cells: Tensor, member: int = 0) -> None:
        self.population, self.table, self.x = population, table, Columns(table, cells)
        self.n_rows, self._member = len(cells), member

    def observed(self, endpoint: Endpoint) -> Observed:
        time, cens, limit = (
            internal(self.x, key) if key in self.table.positions else None
            for key in (self.table.records.roles.get("time"), ("cens", endpoint), ("limit", endpoint))
        )
        return Observed(
            internal(self.x, ("y", endpoint)), internal(self.x, ("scored", endpoint)) > 0, time, cens, limit
        )

    def independent_parts(self, distributions: dict[Endpoint, Any]) -> list[tuple[dist.Distribution, Observed]]:
        """Each distribution with its rows. Endpoints that share their residuals are one part."""
        parts = [(each, self.observed(endpoint)) for endpoint, each in distributions.items()]
        if not all(isinstance(each, Correlated) for each, _ in parts):
            return parts
        distribution, joined = parts[0]
        for _, rows in parts[1:]:
            y, cens = torch.where(rows.scored, rows.y, joined.y), joined.cens if rows.cens is None else rows.cens
            joined = joined._replace(y=y, scored=joined.scored | rows.scored, cens=cens)
        return [(distribution, joined)]

    def forward(self, inputs: Inputs) -> Any:
        """What the model returns."""
        population = self.population
        # A class is a constant of the trace, so that a Python `if` may test it, and only its own branch is compiled.
        classes = {name: torch.tensor(k) for name, k in population.class_of(self._member).items()}
        with installed(population, inputs):
            try:
                returned = population.model(Parameters(population.parameters(inputs) | classes), self.x)
            except TypeError as error:
                if any(
                    repr(kind.__name__) in str(error) or f"not {kind.__name__}" in str(error)
                    for kind in (*Individual.__subclasses__(), Mixture)
                ):
                    raise ModelError("In forward, read an individual parameter as p.name, not self.name.") from error
                raise
        for key, each in returned.items() if isinstance(returned, dict) else [(None, returned)]:
            if isinstance(each, Events):
                # A hazard is computed later, on demand, and may read the model's weights.
                each.context = lambda: installed(population, inputs)
                each.repeated = population.model._repeats.get(key) if each.repeated is None else each.repeated
        return returned

    def by_key(self, returned: Any) -> dict[Any, dist.Distribution]:
        """The distributions under the model's own keys; a lone one has the key None."""
        if isinstance(returned, dict):
            if sum(isinstance(each, Correlated) for each in returned.values()) > 1:
                raise ModelError(
                    "forward returns nlme.correlated for several endpoints, which would share nothing. Return one, "
                    "not in a dict, and choose each row's mean and loadings with torch.where."
                )
            return {key: self._over_rows(each) for key, each in returned.items()}
        records = self.table.records
        if len(records.endpoints) > 1 and not isinstance(returned, Correlated):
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
        if joint or shape not in ((), (1,), (self.n_rows,)):
            raise ModelError(
                f"forward must return a distribution with one value for each of the subject's {self.n_rows} "
                f"rows, but its {type(distribution).__name__} has shape {shape}. Check the shapes that go into it."
            )
        return distribution

    def row_log_density(self, distributions: dict[Endpoint, dist.Distribution]) -> Tensor:
        for endpoint, each in distributions.items():
            if isinstance(each, Events) and each.interval:
                each.repeated = is_repeated(each, self.table.records, endpoint)
        parts = [row_log_density(*part) for part in self.independent_parts(distributions)]
        return sum(parts[1:], parts[0])

    def distributions(self, inputs: Inputs, spread_at: Inputs | None = None) -> dict[Endpoint, dist.Distribution]:
        """Those of the data's endpoints. FO and FOCE take the residual SDs from other inputs."""
        found = self.endpoints(self.forward(inputs))
        others = {} if spread_at is None else self.endpoints(self.forward(spread_at))
        return found | {endpoint: with_spread_of(other, found[endpoint]) for endpoint, other in others.items()}

    def log_likelihood(self, inputs: Inputs, spread_at: Inputs | None = None) -> Tensor:
        """Of its data and its class."""
        return self.with_class(self.row_log_density(self.distributions(inputs, spread_at)).sum(), inputs)

    def with_class(self, log_density: Tensor, inputs: Inputs) -> Tensor:
        population = self.population
        for shares, k in zip(population.mixtures, population.classes[self._member]):
            log_density = log_density + self.log_share(shares, inputs, k)
        return log_density

    def log_share(self, shares: Shares, inputs: Inputs, k: int) -> Tensor:
        """The log probability of one mixture's class k, before any outcome is seen."""
        if shares.method is None:
            return shares.log_share(inputs.own, k)
        population = self.population
        shared = {name for name, each in population.declared.items() if not (each.omega or each.iov)}
        p = Parameters({name: value for name, value in population.parameters(inputs).items() if name in shared})
        with installed(population, inputs):
            given = getattr(population.model, shares.method)(p, self.x)
        if len(given) != shares.size:
            raise ModelError(f"{shares.method} must return {shares.size} shares, one a class; it gave {len(given)}.")
        values = torch.stack([by_row(each, self.x._cells[:, 0], "A share")[0] for each in given])
        return torch.where((values >= 0).all(), torch.log(values[k] / values.sum()), torch.nan)
