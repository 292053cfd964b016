"""The summary of an `nlme.Model`'s fit, with each subject's parameters."""

import hashlib

import numpy as np
import torch
from torch import Tensor

from .._data import Records
from .._density.density import Density, Shape
from .._density.mixture_density import AnyModelDensity
from .._density.model_density import ModelDensity
from .._density.outcomes import is_gaussian
from .._density.population import Population
from .._estimators.estimate import Estimate
from .._model.mixture import Mixture
from .._model.model import mixtures
from .._model.parameters import Individual
from .._samplers.modes import MOST_STEPS, Modes, find_modes, pick
from .classes import by_mixture, class_columns, with_classes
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


def normal_in_every_class(density: ModelDensity) -> np.ndarray:
    return np.all([normal_rows(member) for member in density.members], axis=0)


def final_modes(
    density: Density, theta: Tensor, starts: Tensor, inner: Shape | None = None, quickly: bool = False
) -> Modes:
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
        found.append(pick(modes, modes.value.argmax(1)))
    return Modes(*map(torch.cat, zip(*found)))


def _individual(whole: Density, density: ModelDensity, estimate: Estimate) -> tuple[dict[str, np.ndarray], np.ndarray]:
    population, theta, probabilities = density.coordinates, estimate.theta, estimate.probabilities
    modes = final_modes(whole, theta, estimate.centre[:, None], estimate.inner, quickly=estimate.interrupted)
    if probabilities is None:
        probabilities = whole.probabilities(modes.log_mass()).view(density.size, -1)
    members = probabilities.argmax(1)
    units = torch.arange(density.size, device=members.device) * whole.classes + members
    u = modes.centre[units]

    effects = in_file_order(density, u.double() @ population.factor(population.complete(theta)).T)
    columns = dict(zip(population.declared, in_file_order(density, density.individual(theta, u[:, None])[:, 0]).T))
    for (name, occasion), values in zip(population.effects, effects.T):
        columns[f"eta_{name}" if occasion is None else f"kappa_{name}_{occasion + 1}"] = values
    if estimate.moments is not None:
        means, sds = np.split(in_file_order(density, estimate.moments[units]).T, 2)
        random = [name for name, declared in population.declared.items() if declared.omega]
        mean, sd = dict(zip(random, means)), dict(zip(random, sds))
        columns |= {f"mean_{name}": mean.get(name, columns[name]) for name in population.declared}
        columns |= {f"sd_{name}": sd.get(name, np.zeros(len(effects))) for name in population.declared}
    if not population.mixtures:
        return columns, effects

    classes = class_columns(population, in_file_order(density, members).astype(int))
    for shares, own in by_mixture(population, probabilities):
        classes |= {f"probability_{shares.name}[{k}]": each for k, each in enumerate(in_file_order(density, own).T)}
    return classes | columns, effects


def _reference_levels(population: Population) -> list[str]:
    declarations: dict[str, Individual | Mixture] = {**population.declared, **mixtures(population.model)}
    return [
        f"The reference level of {column} on {name} is {' or '.join(rest)}."
        for name, declared in declarations.items()
        for column, levels in declared._levels.items()
        if (rest := [level for level in levels if f"{column}={level}" not in declared.covariates])
    ]


def summarise(
    whole: AnyModelDensity, density: ModelDensity, estimate: Estimate, method: str, seed: int, moved: bool
) -> Summary:
    """`whole` was fitted, and `density` is that of one of its classes."""
    records, population = density.records, density.coordinates
    individual, modes = _individual(whole, density, estimate)
    about = about_estimates(whole, estimate)
    about["problems"] = with_classes(whole, estimate, about["problems"])
    counts = population.tensor([records.scored.sum(), normal_in_every_class(density).sum()])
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
        notes=[*_reference_levels(population), *estimate.notes],
        id_name=records.columns[records.roles["id"]].name,
        ids=records.ids,
        individual=individual,
        each_loglik=in_file_order(density, estimate.each_loglik),
        modes=modes,
        **about,
    )
