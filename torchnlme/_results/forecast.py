"""A new subject's parameters and curve, from a fitted model and a few samples."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._data import Data, Records, Source, as_records, read_data
from .._data.roles import USUAL_NAMES
from .._density.checks import check_start
from .._density.jobs import PREDICTIONS
from .._density.memory_checks import check_memory
from .._density.mixture_density import over_classes
from .._density.model_density import ModelDensity
from .._density.session import running
from .._errors import DataWarning, ModelError, warn
from .._model.correlated import Correlated
from .._model.hazard import Events
from .._model.model import Model
from .._native.state import leaving_torch_as_found
from .classes import by_mixture, class_columns, class_shares, drawn_from, picked
from .grid import with_times
from .individual import final_modes
from .predict import CPU, by_file_row, row_endpoints


class Forecast(NamedTuple):
    """`parameters` has a row for each subject and parameter, and `curve` one for each subject, time and endpoint."""

    parameters: pd.DataFrame
    curve: pd.DataFrame


class Effects(NamedTuple):
    """Some values of each subject's random effects, with the subjects in the file's order."""

    u: np.ndarray  # `[subjects, values, dimension]`
    members: np.ndarray  # `[subjects, values]`: the class that goes with each.

    def after_the_typical(self) -> "Effects":
        """With 0 put first, in the class of the first."""
        return Effects(np.concatenate([0 * self.u[:, :1], self.u], 1), np.hstack([self.members[:, :1], self.members]))


def _conditional(
    density: ModelDensity, draws: int, generator: torch.Generator
) -> tuple[Tensor, np.ndarray, np.ndarray]:
    """u and the class, at the mode of the likeliest class and then in each draw; and the classes' probabilities."""
    from .draws import draw_effects

    check_start(density)
    whole, theta = over_classes(density), density.coordinates.start
    u, _, members, probabilities = draw_effects(whole, theta, draws, generator)
    likeliest = probabilities.argmax(1)
    own = torch.from_numpy(members == likeliest[:, None])[..., None]
    starts = torch.stack([(u * own).sum(1) / own.sum(1), torch.zeros_like(u[:, 0])], 1)
    modes = final_modes(whole, theta, starts.repeat_interleave(whole.classes, 0)).centre
    mode = modes[np.arange(len(u)) * whole.classes + likeliest]
    return torch.cat([mode[:, None], u], 1), np.hstack([likeliest[:, None], members]), probabilities


def _unconditional(
    density: ModelDensity, draws: int, generator: torch.Generator
) -> tuple[Tensor, np.ndarray, np.ndarray]:
    """The same for subjects that have no outcomes."""
    for member in density.members:
        check_memory(member, observed=False)
    u = torch.randn(density.size, draws, density.dimension, generator=generator)
    shares = class_shares(density, density.everyone)
    members = drawn_from(shares, draws, np.random.default_rng(generator.initial_seed()))
    return torch.cat([0 * u[:, :1], u], 1), np.hstack([shares.argmax(1)[:, None], members]), shares


def _effects(
    model: Model, records: Records, draws: int, seed: int
) -> tuple[Effects, dict[str, np.ndarray], dict[str, np.ndarray]]:
    """At the mode and then in each draw; the parameters at each; and the probability of each class of a mixture.

    A class is among the parameters, as 1 where the subject is of it and otherwise 0.
    """
    observed = bool(records.scored.any())
    density = ModelDensity(model, records, CPU, scoring=observed)
    population, order = density.coordinates, np.argsort(density.table.subjects)
    u, members, probabilities = (_conditional if observed else _unconditional)(
        density, draws, torch.Generator().manual_seed(seed)
    )
    parameters = dict(
        zip(population.declared, density.individual(population.start, u).movedim(-1, 0).numpy()[:, order])
    )
    classes, chances = class_columns(population, members[order]), {}
    for shares, own in by_mixture(population, torch.from_numpy(probabilities[order])):
        for k in range(shares.size):
            name = f"{shares.name}[{k}]"
            parameters[name], chances[name] = 1.0 * (classes[shares.name] == k), own[:, k].numpy()
    return Effects(u.numpy()[order], members[order]), parameters, chances


def row_predictions(model: Model, records: Records, effects: Effects) -> tuple[ModelDensity, np.ndarray]:
    """`[rows, draws, the model's endpoints]`. For events, the number expected since the subject's first row."""
    density = ModelDensity(model, records, CPU, scoring=False)
    draws = torch.from_numpy(effects.u[density.table.subjects])
    by_class = (by_file_row(density, member.by_row(PREDICTIONS.task, draws)) for member in density.members)
    values = picked(effects.members[records.subject, :, None], by_class)
    for position, each in enumerate(density.returned.values()):
        if isinstance(each, Events):
            values[..., position] = pd.DataFrame(values[..., position]).groupby(records.subject).cumsum()
    return density, values


def read_like(source: Source, fitted: Records) -> Records:
    """New data, with its columns in the roles that they had in the fit."""
    if isinstance(source, Data):
        return as_records(source)
    unusual = {role: name for role, name in fitted.roles.items() if name not in USUAL_NAMES[role]}
    none: dict[str, Any] = dict.fromkeys(USUAL_NAMES, False)
    with warnings.catch_warnings(action="ignore"):
        present = as_records(read_data(source, **{**none, "id": unusual.get("id")})).columns
    roles: dict[str, Any] = {role: name for role, name in unusual.items() if name in present}
    for role, names in USUAL_NAMES.items():
        if role not in fitted.roles and fitted.columns.keys() & set(names):
            roles[role] = False
    return as_records(read_data(source, **roles))


def _between_rows(
    model: Model, records: Records, effects: Effects, subjects: np.ndarray, times: np.ndarray, at_rows: np.ndarray
) -> tuple[Records, np.ndarray, np.ndarray]:
    """Records with rows at these times, which rows those are, and the predictions on all rows.

    The new rows must not change the predictions on the old. One before the first would move the start of an `ode`, and
    then gets NaN.
    """
    fine, source, new = with_times(records, subjects, times)
    values = row_predictions(model, fine, effects)[1]

    def moved(values: np.ndarray) -> np.ndarray:
        here, there = values[~new, :2], at_rows[source[~new], :2]
        return ~np.isclose(
            here, there, 1e-3, 1e-6 * np.abs(np.nan_to_num(there, posinf=0, neginf=0)).max(initial=0), equal_nan=True
        ).all((1, 2))

    first = records.role("time")[records.first_rows]
    early = new & (fine.role("time") < first[fine.subject])
    if early.any() and moved(values).any():
        later = times >= first[subjects]
        values[early], values[~early] = (
            np.nan,
            row_predictions(model, with_times(records, subjects[later], times[later])[0], effects)[1],
        )
    for row in source[~new][moved(values)][:1]:
        warn(
            f"{records.where(row)}: the prediction changes when rows are added, as it does with x.wt.mean() or "
            "len(x.time), so the curve between the rows is not the fitted model's.",
            DataWarning,
        )
    return fine, new, values


def curves(
    model: Model, records: Records, effects: Effects, subjects: np.ndarray, times: np.ndarray | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """Predictions for each of the subject's `effects`: at these subjects' times, or else at the data's own rows.

    Gives a frame of `subject` (its position), `time` and `endpoint`, and the `[rows of the frame, draws]` predictions.
    """
    density, values = row_predictions(model, records, effects)
    wanted, keys = np.ones(len(records), dtype=bool), list(density.returned)
    if times is not None:
        named = records.columns.get(records.roles.get("endpoint", ""))
        if isinstance(density.returned.get(None), Correlated) and named and len(np.unique(named.values)) > 1:
            raise ModelError(
                "nlme.correlated predicts each row's own endpoint, and times= does not say which is wanted. "
                "Add a row with no outcome for each time and endpoint, and leave times= out."
            )
        records, wanted, values = _between_rows(model, records, effects, subjects, times, values)
    which = np.full(len(records), -1) if times is not None else row_endpoints(density)
    row, endpoint = np.nonzero(wanted[:, None] & ((which[:, None] < 0) | (which[:, None] == np.arange(len(keys)))))
    frame = pd.DataFrame(
        {
            "subject": records.subject[row],
            "time": records.role("time", np.nan)[row],
            "endpoint": np.array(keys, dtype=object)[endpoint],
        }
    )
    return frame, values[row, :, endpoint]


@leaving_torch_as_found
def forecast(
    model: Model, records: Records, times: Sequence[float] | None, level: float, draws: int, seed: int
) -> Forecast:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; it is {level!r}.")
    count, tails = len(records.ids), [0.5 - level / 2, 0.5 + level / 2]
    with running():
        effects, by_name, chances = _effects(model, records, draws, seed)
        grid = None if times is None else np.tile(np.asarray(times, dtype=float).ravel(), count)
        subjects = np.repeat(np.arange(count), 0 if grid is None else len(grid) // count)
        curve, predicted = curves(model, records, effects.after_the_typical(), subjects, grid)
    values = np.stack(list(by_name.values()), -1) if by_name else np.empty((count, 1 + draws, 0))
    id_name, drawn = records.columns[records.roles["id"]].name, values[:, 1:]
    index = pd.MultiIndex.from_product([records.ids, list(by_name)], names=[id_name, "parameter"])
    parts = values[:, 0], drawn.mean(1), drawn.std(1), *np.quantile(drawn, tails, axis=1)
    parameters = pd.DataFrame(
        {name: part.ravel() for name, part in zip(("mode", "mean", "sd", "lower", "upper"), parts)}, index=index
    )
    for name, chance in chances.items():  # Unlike the draws' mean, it has hardly any Monte Carlo error.
        parameters.loc[(slice(None), name), "mean"] = chance
    curve.insert(0, id_name, records.ids[curve.pop("subject")])
    lower, upper = np.quantile(predicted[:, 2:], tails, axis=1)
    curve = curve.assign(PRED=predicted[:, 0], IPRED=predicted[:, 1], lower=lower, upper=upper)
    return Forecast(parameters, curve.drop(columns="endpoint") if curve["endpoint"].isna().all() else curve)
