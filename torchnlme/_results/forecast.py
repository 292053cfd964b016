"""A new subject's parameters and curve, from a fitted model and a few samples."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from .._data import Data, Records, Source, as_records, read_data
from .._data.roles import USUAL_NAMES
from .._density.checks import check_start
from .._density.jobs import PREDICTIONS
from .._density.memory_checks import check_memory
from .._density.model_density import ModelDensity
from .._density.session import running
from .._errors import DataWarning, warn
from .._model.hazard import Events
from .._model.model import Model, individual_parameters
from .._native.state import leaving_torch_as_found
from .grid import with_times
from .individual import final_modes
from .predict import CPU, by_file_row, row_endpoints


class Forecast(NamedTuple):
    """`parameters` has a row for each subject and parameter, and `curve` one for each subject, time and endpoint."""

    parameters: pd.DataFrame
    curve: pd.DataFrame


def _effects(model: Model, records: Records, draws: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """u at the mode and then its draws, and the parameters at each, with subjects in the file's order."""
    from .draws import draw_effects

    density, generator = (
        ModelDensity(model, records, CPU, scoring=bool(records.scored.any())),
        torch.Generator().manual_seed(seed),
    )
    theta, zero = density.coordinates.start, density.zeros(density.size, density.dimension)
    if records.scored.any():
        check_start(density)
        drawn = draw_effects(density, theta, draws, generator)
        starts = torch.stack([drawn.mean(1), torch.zeros_like(drawn[:, 0])], 1)
        u = torch.cat([final_modes(density, theta, starts)[:, None], drawn], 1)
    else:
        check_memory(density, observed=False)
        u = torch.cat([zero[:, None], torch.randn(density.size, draws, density.dimension, generator=generator)], 1)
    order = np.argsort(density.table.subjects)
    return u.numpy()[order], density.individual(theta, u).numpy()[order]


def row_predictions(model: Model, records: Records, u: np.ndarray) -> tuple[ModelDensity, np.ndarray]:
    """`[rows, draws, the model's endpoints]`. For events, the number expected since the subject's first row."""
    density = ModelDensity(model, records, CPU, scoring=False)
    draws = torch.from_numpy(u[density.table.subjects])
    values = by_file_row(density, density.by_row(PREDICTIONS.task, draws))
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
    model: Model, records: Records, u: np.ndarray, subjects: np.ndarray, times: np.ndarray, at_rows: np.ndarray
) -> tuple[Records, np.ndarray, np.ndarray]:
    """Records with rows at these times, which rows those are, and the predictions on all rows.

    The new rows must not change the predictions on the old. One before the first would move the start of an `ode`, and
    then gets NaN.
    """
    fine, source, new = with_times(records, subjects, times)
    values = row_predictions(model, fine, u)[1]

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
            row_predictions(model, with_times(records, subjects[later], times[later])[0], u)[1],
        )
    for row in source[~new][moved(values)][:1]:
        warn(
            f"{records.where(row)}: the prediction changes when rows are added, as it does with x.wt.mean() or "
            "len(x.time), so the curve between the rows is not the fitted model's.",
            DataWarning,
        )
    return fine, new, values


def curves(
    model: Model, records: Records, u: np.ndarray, subjects: np.ndarray, times: np.ndarray | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """Predictions for each of the draws `u[subject]`: at these subjects' times, or else at the data's own rows.

    Gives a frame of `subject` (its position), `time` and `endpoint`, and the `[rows of the frame, draws]` predictions.
    """
    density, values = row_predictions(model, records, u)
    wanted, keys = np.ones(len(records), dtype=bool), list(density.returned)
    if times is not None:
        records, wanted, values = _between_rows(model, records, u, subjects, times, values)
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
        u, values = _effects(model, records, draws, seed)
        grid = None if times is None else np.tile(np.asarray(times, dtype=float).ravel(), count)
        subjects = np.repeat(np.arange(count), 0 if grid is None else len(grid) // count)
        curve, predicted = curves(model, records, np.concatenate([0 * u[:, :1], u], 1), subjects, grid)
    id_name, drawn = records.columns[records.roles["id"]].name, values[:, 1:]
    index = pd.MultiIndex.from_product([records.ids, list(individual_parameters(model))], names=[id_name, "parameter"])
    parts = values[:, 0], drawn.mean(1), drawn.std(1), *np.quantile(drawn, tails, axis=1)
    parameters = pd.DataFrame(
        {name: part.ravel() for name, part in zip(("mode", "mean", "sd", "lower", "upper"), parts)}, index=index
    )
    curve.insert(0, id_name, records.ids[curve.pop("subject")])
    lower, upper = np.quantile(predicted[:, 2:], tails, axis=1)
    curve = curve.assign(PRED=predicted[:, 0], IPRED=predicted[:, 1], lower=lower, upper=upper)
    return Forecast(parameters, curve.drop(columns="endpoint") if curve["endpoint"].isna().all() else curve)
