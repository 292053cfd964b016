"""The summary of an `nlme.Model`'s fit, with each subject's parameters."""

import hashlib

import numpy as np
import torch
from torch import Tensor

from .._data import Records
from .._density.density import Shape
from .._density.model_density import ModelDensity
from .._density.outcomes import is_gaussian
from .._estimators.estimate import Estimate
from .._samplers.modes import MOST_STEPS, find_modes, pick
from .summary import Summary, about_estimates


def in_file_order(density: ModelDensity, values: Tensor) -> np.ndarray:
    """From this process's subjects, as the table has them, to all subjects in order of appearance."""
    everyone = values.new_zeros(len(density.records.ids), *values.shape[1:])
    everyone[torch.from_numpy(density.table.subjects)] = values
    return (density.total(everyone[None]) if density.dealt else everyone.double()).cpu().numpy()


def data_digest(records: Records) -> str:
    """Equal for two data sets with the same observations, whatever their order and covariates."""
    columns = [records.role(role)[records.scored] + 0.0 for role in ("y", "time", "cens")]
    # Identifiers may be renamed, so a subject is known by its highest observation.
    subject, highest = records.subject[records.scored], np.full(len(records.ids), -np.inf)
    np.maximum.at(highest, subject, columns[0])
    columns.append(highest[subject])
    rows = np.stack(columns)[:, np.lexsort(columns)]
    return hashlib.sha256(rows.tobytes()).hexdigest()


def normal_rows(density: ModelDensity) -> np.ndarray:
    """The observations that are normal and uncensored."""
    records = density.records
    rows = [records.endpoints[endpoint] for endpoint, each in density.distributions.items() if is_gaussian(each)]
    return np.any(rows, axis=0) & (records.role("cens") == 0) if rows else np.zeros(len(records), dtype=bool)


def final_modes(
    density: ModelDensity, theta: Tensor, starts: Tensor, inner: Shape | None = None, quickly: bool = False
) -> Tensor:
    """The highest that `[subjects, searches, dimension]` starts lead to; or if `quickly`, a few steps towards it."""
    found = []
    for chunk in density.chunks(density.everyone, 4 * (density.dimension + 1) ** 2):
        modes = find_modes(
            density,
            theta,
            starts[chunk].nan_to_num(0.0),
            curvature=inner,
            tolerance=1e-11 if density.dtype == torch.float64 else 1e-4,
            subjects=chunk,
            most_steps=density.cost.warm_steps if quickly else MOST_STEPS,
        )
        found.append(pick(modes, modes.value.argmax(1)).centre)
    return torch.cat(found)


def _individual(density: ModelDensity, estimate: Estimate) -> tuple[dict[str, np.ndarray], np.ndarray]:
    population, theta = density.coordinates, estimate.theta
    u = final_modes(density, theta, estimate.centre[:, None], estimate.inner, quickly=estimate.interrupted)
    parameters = density.individual(theta, u[:, None])[:, 0]
    effects = in_file_order(density, u.double() @ population.factor(population.complete(theta)).T)
    columns = dict(zip(population.declared, in_file_order(density, parameters).T))
    for (name, occasion), values in zip(population.effects, effects.T):
        columns[f"eta_{name}" if occasion is None else f"kappa_{name}_{occasion + 1}"] = values
    if estimate.moments is not None:
        means, sds = np.split(in_file_order(density, estimate.moments).T, 2)
        random = [name for name, declared in population.declared.items() if declared.omega]
        mean, sd = dict(zip(random, means)), dict(zip(random, sds))
        columns |= {f"mean_{name}": mean.get(name, columns[name]) for name in population.declared}
        columns |= {f"sd_{name}": sd.get(name, np.zeros(len(effects))) for name in population.declared}
    return columns, effects


def summarise(density: ModelDensity, estimate: Estimate, method: str, seed: int, moved: bool) -> Summary:
    records, population = density.records, density.coordinates
    individual, modes = _individual(density, estimate)
    notes = [
        f"The reference level of {column} on {name} is {' or '.join(rest)}."
        for name, declared in population.declared.items()
        for column, levels in declared._levels.items()
        if (rest := [level for level in levels if f"{column}={level}" not in declared.covariates])
    ]
    counts = population.tensor([records.scored.sum(), normal_rows(density).sum()])
    n_observations, n_normal = (counts if density.dealt else density.total(counts[None])).long().tolist()
    return Summary(
        title=type(population.model).__name__,
        source=records.source,
        method=method,
        seed=int(seed),
        moved=moved,
        n_observations=n_observations,
        n_normal=n_normal,
        data_digest=data_digest(records),
        notes=[*notes, *estimate.notes],
        id_name=records.columns[records.roles["id"]].name,
        ids=records.ids,
        individual=individual,
        each_loglik=in_file_order(density, estimate.each_loglik),
        modes=modes,
        **about_estimates(density, estimate),
    )
