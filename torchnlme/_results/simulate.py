"""New outcomes on a data set's design."""

import inspect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch import distributions as dist

from .._data import Records, Source, as_records
from .._data.cells import Column
from .._data.records import Endpoint
from .._density.model_density import ModelDensity
from .._density.population import Inputs
from .._density.session import running
from .._density.subject import ModelSubject
from .._errors import DataError, ModelError
from .._model.hazard import Events
from .._model.model import Model
from .._native.state import leaving_torch_as_found
from .predict import CPU, row_endpoints
from .simulate_events import simulate_events


def _arguments(distribution: Any) -> tuple[type, list[str]] | None:
    """A class and the arguments from which it rebuilds this distribution, where that can be told."""
    for kind, names in (
        (dist.LogNormal, ["loc", "scale"]),
        (dist.Normal, ["loc", "scale"]),
        (dist.Categorical, ["logits"]),
    ):
        if isinstance(distribution, kind) and type(distribution).sample is kind.sample:
            return kind, names
    family = type(distribution)
    names = [name for name in inspect.signature(family.__init__).parameters if name not in ("self", "validate_args")]
    names = [name for name in names if {"probs": "logits", "gate": "gate_logits"}.get(name) not in names]
    known = family.__module__.startswith(("torch.", "pyro.")) and not distribution.event_shape
    return (
        (family, names)
        if known and all(hasattr(family, name) or isinstance(vars(distribution).get(name), Tensor) for name in names)
        else None
    )


@dataclass(frozen=True)
class _Arguments:
    """A task that gives, for each row, the arguments of the distribution under one key."""

    key: Any

    def __call__(self, subject: ModelSubject, inputs: Inputs) -> Tensor:
        distribution, rows = subject.by_key(subject.forward(inputs))[self.key], subject.n_rows
        if isinstance(distribution, dist.Categorical):
            return distribution.logits.expand(rows, -1)
        found = _arguments(distribution)
        assert found
        return torch.stack([getattr(distribution, name).to(inputs.own.dtype).expand(rows) for name in found[1]], 1)


def _normal_errors(density: ModelDensity, example: Any, loc: Tensor, scale: Tensor, rows: np.ndarray) -> Tensor:
    if getattr(example, "positive", False):
        return -torch.special.ndtri((1 - torch.rand_like(loc)) * torch.special.ndtr(loc / scale))
    z = torch.randn_like(loc)
    if getattr(example, "correlation_time", None) is not None:
        subject, time = density.records.subject[rows], density.records.role("time")[rows]
        order = np.argsort(subject, kind="stable")
        turn = pd.Series(subject[order]).groupby(subject[order]).cumcount().to_numpy()
        for number in range(1, turn.max() + 1):
            now, last = order[turn == number], order[np.flatnonzero(turn == number) - 1]
            kept = torch.from_numpy(np.exp(-np.abs(time[now] - time[last]) / example.error.correlation_time))[:, None]
            z[now] = kept * z[last] + (1 - kept**2).sqrt() * z[now]
    return z


def draw_outcomes(density: ModelDensity, key: Any, u: Tensor, rows: np.ndarray, subjects: Tensor) -> np.ndarray:
    """`[rows, replicates]` outcomes, for these rows of the file, which belong to these subjects of the table."""
    example, theta, table = density.returned[key], density.coordinates.start, density.table
    own = table.rows_of(subjects.numpy())
    order = np.argsort(own)
    chosen = order[np.searchsorted(own, rows, sorter=order)]
    found = _arguments(example)
    if found is None:
        parts = []
        for position, draws in zip(subjects.tolist(), u):
            pairs = (density.subject(position, theta, draw) for draw in draws)
            each = (subject.by_key(subject.forward(inputs))[key] for subject, inputs in pairs)
            parts.append(
                torch.stack(
                    [
                        (one if one.event_shape else one.expand((int(table.lengths[position]),))).sample()
                        for one in each
                    ],
                    1,
                )
            )
        return torch.cat(parts)[chosen].numpy()
    values = density.by_row(_Arguments(key), u, subjects)[chosen]
    for row in rows[values.isnan().flatten(1).any(1).numpy()][:1]:
        raise ModelError(
            f"{density.records.where(row)}: the model gives NaN for some simulated subjects. Check its values there."
        )
    kind, names = found
    if kind is dist.Categorical:
        return dist.Categorical(logits=values).sample().numpy()
    if kind in (dist.Normal, dist.LogNormal):
        loc, scale = values.unbind(-1)
        drawn = loc + scale * _normal_errors(density, example, loc, scale, rows)
        return (drawn.exp() if kind is dist.LogNormal else drawn).numpy()
    return kind(**dict(zip(names, values.unbind(-1)))).sample().numpy()


def design(records: Records) -> Records:
    """The same records, if they have observations. Otherwise every row that could hold one is to be simulated."""
    if records.scored.any():
        return records
    scored = (records.evid == 0) & (records.role("mdv") == 0)
    if "endpoint" in records.roles:
        scored &= ~np.isnan(records.columns[records.roles["endpoint"]].values)
    if not scored.any():
        raise DataError(
            f"{records.source} has no row to simulate. Add rows with EVID 0 and MDV 0 at the times you want."
        )
    key = records.roles.get("y") or next(name for name in ("y", "dv", "simulated") if name not in records.columns)
    outcome = Column(
        records.columns[key].name if key in records.columns else key, np.where(scored, 0.0, records.role("y", np.nan))
    )
    return replace(records, columns=records.columns | {key: outcome}, roles=records.roles | {"y": key}, scored=scored)


def limits_of_quantification(records: Records, rows: np.ndarray, side: int) -> np.ndarray:
    """Each row's lower (side 1) or upper (-1) limit, or NaN. One limit that all censored rows share holds for all."""
    y, censored = records.role("y"), rows & (records.role("cens") == side)
    shared = np.unique(y[censored])
    everywhere = len(shared) == 1 and not (side * (y[rows] - shared[0]) < 0).any()
    return np.where(rows, shared[0], np.nan) if everywhere else np.where(censored, y, np.nan)


class Simulation:
    """`outcomes` is `[rows of the file, replicates]`, before any censoring.

    `events` has a frame for each such endpoint.
    """

    @leaving_torch_as_found
    def __init__(self, model: Model, records: Records, replicates: int, seed: int) -> None:
        if isinstance(replicates, bool) or not hasattr(replicates, "__index__") or replicates < 1:
            raise ValueError(f"replicates must be a whole number, 1 or more; it is {replicates!r}.")
        self.records = records = design(records)
        self.outcomes = np.repeat(records.role("y", np.nan)[:, None], replicates, 1)
        self.events: dict[Endpoint, pd.DataFrame] = {}
        with running(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            density = ModelDensity(model, records, CPU, scoring=False)
            which, u = row_endpoints(density), torch.randn(density.size, replicates, density.dimension)
            self.distributions = {}
            for endpoint, rows in records.endpoints.items():
                key = list(density.returned)[which[rows.argmax()]]
                self.distributions[endpoint] = density.returned[key]
                if isinstance(density.returned[key], Events):
                    self.events[endpoint] = simulate_events(density, key, endpoint, u)
                else:
                    self.outcomes[rows] = draw_outcomes(density, key, u, np.flatnonzero(rows), density.everyone)

    def frame(self) -> pd.DataFrame:
        records, replicates = self.records, self.outcomes.shape[1]
        name = {role: records.columns[key].name for role, key in records.roles.items()}
        columns = {"y": self.outcomes.copy()}
        columns |= {
            role: np.repeat(records.role(role, np.nan)[:, None], replicates, 1)
            for role in ("cens", "limit")
            if role in name
        }
        kept = np.ones(len(records), dtype=bool)
        for endpoint, rows in records.endpoints.items():
            if endpoint in self.events:
                kept &= ~rows
            elif "cens" in name:
                self._censor(columns, rows)
        rows = np.flatnonzero(kept)
        parts = {role: values[rows].T.ravel() for role, values in columns.items()}
        parts |= {"row": np.tile(rows, replicates), "replicate": np.repeat(np.arange(replicates), len(rows))}
        plan = pd.DataFrame(parts)
        if self.events:
            plan = pd.concat(
                [
                    plan.assign(ordinary=1, time=records.role("time")[plan["row"]], place=plan["row"]),
                    *self.events.values(),
                ]
            )
            plan = plan.assign(subject=records.subject[plan["row"]]).sort_values(
                ["replicate", "subject", "place", "time"], kind="stable"
            )
        frame = records.frame().iloc[plan["row"]].reset_index(drop=True)
        is_event = ~plan.get("ordinary", pd.Series(True, plan.index)).notna().to_numpy()
        for role in plan.columns.intersection(list(name)):
            changed = is_event | (role in columns)
            frame[name[role]] = frame[name[role]].mask(changed, plan[role].to_numpy())
        return frame.assign(replicate=plan["replicate"].to_numpy() + 1)

    def _censor(self, columns: dict[str, np.ndarray], rows: np.ndarray) -> None:
        records = self.records
        columns["cens"][rows] = 0
        for side in (1, -1):
            limit = limits_of_quantification(records, rows, side)[:, None]
            beyond = side * (self.outcomes - limit) < 0
            if "limit" in columns:
                given = records.role("limit", np.nan)
                shared = np.unique(given[rows & (records.role("cens") == side)])
                edge = shared[0] if len(shared) == 1 else given[:, None]
                # One limit for all is the assay's. Limits that differ are intervals, which a new value may miss.
                beyond &= len(shared) == 1 or ~(side * (self.outcomes - edge) < 0)
                columns["limit"] = np.where(beyond, edge, columns["limit"])
            columns["y"] = np.where(beyond, limit, columns["y"])
            columns["cens"] = np.where(beyond, side, columns["cens"])


def simulate(model: Model, data: Source, replicates: int = 1, seed: int = 0) -> pd.DataFrame:
    """New subjects and outcomes on the data's design: its columns and `replicate`, which counts from 1.

    Rows that have no outcome get none, unless the data has no outcomes at all. Values beyond the data's limits of
    quantification are censored. Event rows are replaced by the simulated events.
    """
    return Simulation(model, as_records(data), replicates, seed).frame()
