"""A fitted model's rows, linearised in the random effects.

Residuals and linearised standard errors are built on this.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch import distributions as dist

from .._density.jobs import Job, along
from .._density.model_density import ModelDensity
from .._density.outcomes import is_gaussian, prediction
from .._density.population import Inputs
from .._density.subject import ModelSubject
from .._errors import ModelError
from .._model.correlated import Correlated
from .individual import normal_rows
from .shared_residuals import Shared, label_and_loadings, with_loading_slopes

_VALUES_AT_ONCE = 4_000_000


def moments(subject: ModelSubject, inputs: Inputs) -> Tensor:
    """For each row: the prediction, then the mean and SD on the normal scale."""
    columns = subject.x._cells.new_zeros(subject.n_rows, 3)
    for endpoint, each in subject.distributions(inputs).items():
        rows, mean = subject.observed(endpoint), prediction(each)
        pair = (
            (each.loc, each.scale) if isinstance(each, (dist.Normal, dist.LogNormal)) else (mean, torch.ones_like(mean))
        )
        own = torch.stack([part.expand(subject.n_rows) for part in (mean, *pair)], 1)
        columns = torch.where(rows.scored[:, None], own, columns)
    return columns


def _with_slopes(subject: ModelSubject, inputs: Inputs, direction: Inputs) -> Tensor:
    """The same, then the derivatives of the last two."""
    values, slopes, _ = along(lambda at: (moments(subject, at), at.own), inputs, direction)
    return torch.cat([values, slopes[:, 1:]], 1)


class Rows(NamedTuple):
    """`[subjects, observations, ...]`.

    The slopes are in u, then in theta; without them, the last dimension is draws.
    """

    prediction: np.ndarray
    loc: np.ndarray
    sd: np.ndarray
    loc_slopes: np.ndarray
    sd_slopes: np.ndarray
    shared: Shared | None  # Where the model returns `nlme.correlated`.


class Group:
    """Subjects with the same number of observations. `rows` is `[subjects, observations]` of positions in the file."""

    def __init__(self, density: ModelDensity, subjects: np.ndarray, chosen: np.ndarray) -> None:
        table, records = density.table, density.records
        self.density, self.subjects = density, torch.from_numpy(subjects)
        everything = table.rows_of(subjects)
        self._chosen, self._kept = chosen, chosen[everything]
        self.rows = everything[self._kept].reshape(len(subjects), -1)
        self.logged = np.zeros(self.rows.shape, dtype=bool)
        self._shares = np.zeros(self.rows.shape, dtype=bool)
        for endpoint, each in density.distributions.items():
            self.logged |= records.endpoints[endpoint][self.rows] & isinstance(each, dist.LogNormal)
            self._shares |= records.endpoints[endpoint][self.rows] & isinstance(each, Correlated)
        self.y = self.column("y")
        self.normal_y = np.log(self.y, where=self.logged, out=self.y.copy())

    def in_class(self, member: ModelDensity) -> "Group":
        return self if member is self.density else Group(member, self.subjects.numpy(), self._chosen)

    def column(self, role: str) -> np.ndarray:
        records = self.density.records
        return records.columns[records.roles[role]].values[self.rows]

    def observations(self, values: np.ndarray) -> np.ndarray:
        """From `[all the subjects' rows, ...]` to `[subjects, observations, ...]`."""
        return values[self._kept].reshape(*self.rows.shape, *values.shape[1:])

    def at(self, u: Tensor, in_u: bool = True, in_theta: bool = False) -> Rows:
        """`u` is `[subjects, draws, dimension]`, with one draw if there are derivatives."""
        density, subjects = self.density, self.subjects
        expansion = density.expand(density.coordinates.start)
        inputs = expansion.inputs(u, subjects)
        vectors = [inputs]
        if in_u:
            directions = [expansion.factor.expand(len(u), -1, -1)]
            if in_theta:
                moved = expansion.mean_slopes(subjects) + (u[:, None] @ expansion.factor_slopes)[:, :, 0]
                directions.append(expansion.scores(moved, subjects))
            # The first is no direction at all, so that there is a draw even without random effects.
            vectors.append(torch.cat([torch.zeros_like(inputs), torch.cat(directions, 2).mT], 1))

        def run(task: Callable[..., Tensor]) -> np.ndarray:
            job = Job(task, len(vectors), by_row=True)
            return self.observations(density.run(job, *vectors, subjects=subjects).numpy())

        shared = None
        if self._shares.any():
            shared = Shared.of(self._shares, run(with_loading_slopes if in_u else label_and_loadings), in_u)
        values = np.moveaxis(run(_with_slopes if in_u else moments), -1, 0)
        fields = [*values[:3, :, :, 0], *values[3:, :, :, 1:]] if in_u else [*values, values[:0], values[:0]]
        return Rows._make([*fields, shared])

    def errors(self) -> Iterator[tuple[np.ndarray, object]]:
        """Each endpoint's observations in this group, and its error model if it has one."""
        for endpoint, each in self.density.distributions.items():
            yield self.density.records.endpoints[endpoint][self.rows], getattr(each, "error", None)

    def correlation(self) -> np.ndarray:
        """Of the residuals in time: `[subjects, observations, observations]`."""
        matrix = np.broadcast_to(np.eye(self.rows.shape[1]), (*self.rows.shape, self.rows.shape[1]))
        for own, error in self.errors():
            if (duration := getattr(error, "correlation_time", None)) is not None:
                time = self.column("time")
                matrix = np.where(
                    own[:, :, None] & own[:, None], np.exp(-np.abs(time[:, :, None] - time[:, None]) / duration), matrix
                )
        return matrix

    def residual_covariance(self, rows: Rows) -> np.ndarray:
        covariance = rows.sd[:, :, None] * rows.sd[:, None] * self.correlation()
        return covariance if rows.shared is None else rows.shared.products(rows.shared.loadings, covariance)


def groups(density: ModelDensity, chosen: np.ndarray, draws: int = 1) -> Iterator[Group]:
    """The chosen rows, in pieces of bounded size."""
    table = density.table
    counts = np.bincount(density.records.subject[chosen], minlength=density.size)[table.subjects]
    for count in np.unique(counts[counts > 0]):
        members = np.flatnonzero(counts == count)
        each = int(table.lengths[members].max()) * max(
            3 * draws, count, 2 * density.dimension + 2 * len(density.coordinates.free)
        )
        for piece in np.array_split(members, min(-(-len(members) * each // _VALUES_AT_ONCE), len(members))):
            yield Group(density, piece, chosen)


def weighted_rows(density: ModelDensity, what: str) -> np.ndarray:
    """The rows that have a normal residual."""
    if any(isinstance(each, dist.MultivariateNormal) for each in density.distributions.values()):
        raise ModelError(
            f"{what} is not available for a MultivariateNormal. Use an error model with correlation_time=."
        )
    if not any(map(is_gaussian, density.distributions.values())):
        raise ModelError(
            f"{what} needs normal observations, and this model has none. Use NPD, "
            "or for events a visual predictive check."
        )
    return normal_rows(density)


def linearised_information(density: ModelDensity, modes: Tensor) -> np.ndarray:
    """Fisher's information of y ~ N(CPRED, G Omega G' + R), with G and R held at the modes, as Monolix computes it."""
    population, size = density.coordinates, density.dimension
    if len(population.classes) > 1:
        raise ModelError("A mixture is not normal even when linearised, so it has no such covariance. Use 'hessian'.")
    if any(isinstance(each, Correlated) for each in density.distributions.values()):
        raise ModelError("The linearised covariance is not available for nlme.correlated. Use 'hessian'.")
    if (weighted_rows(density, "The linearised covariance") != density.records.scored).any():
        raise ModelError(
            "The linearised covariance needs every observation to be normal and uncensored. Use 'hessian'."
        )
    theta = population.start
    if not len(theta):
        return np.zeros((0, 0))
    spreads = np.array([entry.kind in ("omega", "iov", "correlation") for entry in population.free], dtype=bool)
    errors = np.array([entry.kind == "error" for entry in population.free], dtype=bool)
    factor = population.effects_at(theta)[1].numpy()
    steps = 1e-6 * torch.diag(theta.abs().clamp(min=1e-3))
    slopes = [
        (population.effects_at(theta + step)[1] - population.effects_at(theta - step)[1]) / (2 * step.sum())
        for step in steps
    ]
    turned = np.linalg.pinv(factor) @ torch.stack(slopes).numpy()
    timescales = {
        module: population.free_positions.index(slot)
        for (module, name), slot in population.errors.items()
        if name == "correlation_time" and slot in population.free_positions
    }
    information = np.zeros((len(theta), len(theta)))
    for group in groups(density, density.records.scored, len(theta) ** 2):
        rows = group.at(modes[group.subjects, None], in_theta=True)
        effects, residual = rows.loc_slopes[..., :size], group.residual_covariance(rows)
        precision = np.linalg.inv(effects @ effects.swapaxes(1, 2) + residual)
        means = rows.loc_slopes[..., size:] * ~spreads
        relative = np.moveaxis(rows.sd_slopes[..., size:] * errors / rows.sd[..., None], 2, 0)
        changes = effects @ (turned + turned.swapaxes(1, 2))[:, None] @ effects.swapaxes(1, 2)
        changes += residual * (relative[..., None] + relative[..., None, :])
        for own, error in group.errors():
            if error in timescales:
                changes[timescales[error]] -= (
                    residual * own[..., None] * np.log(np.maximum(group.correlation(), 1e-300))
                )
        scaled = precision @ changes
        information += (means.swapaxes(1, 2) @ precision @ means).sum(0) + 0.5 * np.einsum(
            "psij,qsji->pq", scaled, scaled, optimize=True
        )
    return information
