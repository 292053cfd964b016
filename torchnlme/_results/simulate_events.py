"""Event times, by inverting each subject's cumulative hazard on a fine grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._data import Records
from .._data.records import Endpoint
from .._density.memory_checks import remembered
from .._density.model_density import ModelDensity
from .._density.population import Inputs
from .._density.subject import ModelSubject
from .._errors import ModelError
from .._model.hazard import Events, is_repeated
from .feedback import as_recorded, by_row_given
from .grid import on_records, with_times

_GRID = np.union1d(
    np.linspace(0, 1, 200)[1:], np.geomspace(1e-8, 1, 120)
)  # Dense at entry, where a hazard may be infinite.
_MOST_EVENTS = 100_000  # a subject


@dataclass(frozen=True)
class _Exposure:
    key: Any
    endpoint: Endpoint

    def __call__(self, subject: ModelSubject, inputs: Inputs) -> Tensor:
        events = subject.by_key(subject.forward(inputs))[self.key]
        assert isinstance(events, Events)
        return events.exposure(subject.observed(self.endpoint).scored)[1][:, None]


def _ends(
    entry: np.ndarray, last: np.ndarray, stopped: np.ndarray, shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    """When follow-up ends. Where an event stopped it, that is drawn from the Kaplan-Meier curve of censoring."""
    times = np.unique(last[~stopped])
    at_risk = np.searchsorted(np.sort(entry), times, "right") - np.searchsorted(np.sort(last), times)
    leaving = np.bincount(np.searchsorted(times, last[~stopped]), minlength=len(times))
    hazard = np.cumsum(-np.log1p(-np.minimum(leaving / np.maximum(at_risk, 1), 1 - 1e-12)))
    so_far = np.append(0.0, hazard)[np.searchsorted(times, last)]
    drawn = np.append(times, last.max())[np.searchsorted(hazard, so_far[:, None] + rng.exponential(size=shape))]
    return np.where(stopped[:, None], drawn, last[:, None])


def _marks_a_change(records: Records) -> np.ndarray:
    """The rows whose covariates differ from the next row's, and so must stay even if their event goes."""
    differs = np.zeros(len(records), dtype=bool)
    for name, column in records.columns.items():
        if name not in records.roles.values() or name == records.roles.get("occasion"):
            values = np.nan_to_num(column.values, nan=np.inf)
            differs[records.previous[values != values[records.previous]]] = True
    return differs


def simulate_events(
    density: ModelDensity, key: Any, endpoint: Endpoint, u: Tensor, outcomes: np.ndarray
) -> pd.DataFrame:
    """The endpoint's new rows: `replicate`, the `row` to copy, `time`, `y`, and a `place` among the file's rows.

    `outcomes` is `[rows of the file, replicates]`, and holds the draws of any endpoint that the model reads.
    """
    records, events, replicates = density.records, density.returned[key], u.shape[1]
    rng = np.random.default_rng(int(torch.randint(2**62, ())))
    repeated = is_repeated(events, records, endpoint)
    time, y, rows = records.role("time"), records.role("y"), np.flatnonzero(records.endpoints[endpoint])
    by_subject = pd.Series(rows).groupby(records.subject[rows])
    first, last = by_subject.first().to_numpy(), by_subject.last().to_numpy()
    owners = records.subject[first]
    ends = _ends(time[first], time[last], (y[last] > 0) & (not repeated), (len(first), replicates), rng)
    grid = time[first, None] + (ends.max(1) - time[first])[:, None] * _GRID
    fine, source, new = with_times(records, np.repeat(owners, len(_GRID)), grid.ravel())
    # The new rows are at risk like the endpoint's own. Other observations stay only if the model reads them.
    read = remembered(density)
    fine.scored = new | np.any([records.endpoints[each] for each in (endpoint, *read)], axis=0)[source]
    recorded = as_recorded(records, np.arange(len(records)), outcomes) if read else outcomes
    if "endpoint" in records.roles:
        column = fine.columns[records.roles["endpoint"]]
        column.values = np.where(new, records.columns[records.roles["endpoint"]].values[first[0]], column.values)
    followed = on_records(density, fine)
    position, original = np.argsort(followed.table.subjects), np.argsort(density.table.subjects)
    fine_time = fine.role("time")
    stays = records.endpoints[endpoint] & ((y == 0) | events.interval | _marks_a_change(records))
    parts = []
    for owner, entry, final, end in zip(owners, first, last, ends):
        unit = int(position[owner])
        own = followed.table.rows[slice(*followed.table.starts[unit : unit + 2])]
        job = _Exposure(key, endpoint), u[original[owner]][None], torch.tensor([unit])
        gains = by_row_given(followed, *job, recorded[source[own]]) if read else followed.by_row(*job)
        totals, knots = gains[..., 0].cumsum(0).numpy().T, fine_time[own]
        if not (totals[:, -1] < (_MOST_EVENTS if repeated else np.inf)).all():
            raise ModelError(
                f"{records.where(entry)}: the cumulative hazard reaches {totals[:, -1].max():g}. "
                "Check the hazard's parameters."
            )
        visits = source[own][~new[own] & stays[source[own]]]
        visits = np.union1d(visits[visits != final], [entry])
        for replicate, (total, stop) in enumerate(zip(totals, end)):
            reach = np.interp(stop, knots, total)
            levels = np.sort(rng.uniform(0, reach, rng.poisson(reach))) if repeated else rng.exponential(size=1)
            happened = np.interp(levels[levels < reach], total, knots)
            parts.append(
                (replicate, *_rows(time[visits], stop, happened, events.interval, repeated), knots, source[own], entry)
            )
    return _frame(records, endpoint, parts)


def _rows(
    visits: np.ndarray, end: float, happened: np.ndarray, interval: bool, repeated: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The times and outcomes of one subject's rows. The first visit is its entry."""
    times = np.concatenate([visits[:1], visits[1:][visits[1:] < end], [end]])
    if interval:
        counts = np.bincount(np.searchsorted(times, happened).clip(1), minlength=len(times)).astype(float)
    else:
        order = np.argsort(np.concatenate([times, happened]), kind="stable")
        times, counts = np.concatenate([times, happened])[order], (order >= len(times)).astype(float)
    length = len(times) if repeated or not len(happened) else int(counts.argmax()) + 1
    return times[:length], counts[:length]


def _frame(records: Records, endpoint: Endpoint, parts: list[tuple]) -> pd.DataFrame:
    columns: dict[str, list[np.ndarray]] = {name: [] for name in ("replicate", "time", "y", "place", "row")}
    time = records.role("time")
    for replicate, times, counts, knots, sources, entry in parts:
        following = sources[np.minimum(np.searchsorted(knots, times), len(knots) - 1)]
        following[0] = entry
        place = np.where(times > time[following], following + 0.5, following - 0.5)
        place[0] = entry
        for name, values in zip(
            columns, (np.full(len(times), replicate), times, counts, np.maximum(place, entry), following)
        ):
            columns[name].append(values)
    frame = pd.DataFrame({name: np.concatenate(values) for name, values in columns.items()})
    # The rows copy their covariates from the file's next row, whatever else that row is.
    example = int(records.endpoints[endpoint].argmax())
    for role in records.roles.keys() - {"id", "time", "y", "occasion", "date"}:
        frame[role] = records.columns[records.roles[role]].shown()[example]
    return frame
