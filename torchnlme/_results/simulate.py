"""New outcomes on a data set's design."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._data import Records, Source, as_records
from .._data.cells import Column
from .._data.records import Endpoint
from .._data.sheet import key as name_key
from .._density.memory_checks import check_memory, remembered
from .._density.model_density import ModelDensity
from .._density.session import running
from .._dosing.doubts import warn_of_dosing
from .._errors import DataError, ModelError, check_count, listed
from .._model.correlated import Correlated
from .._model.given import NO_SIMULATION, READS_OUTCOME
from .._model.hazard import Events
from .._model.model import Model, as_model
from .._native.state import leaving_torch_as_found
from .censoring import censoring, is_beyond
from .classes import class_columns, draw_classes, picked
from .families import Arguments, arguments, refuse_undefined, sample, sample_plainly
from .feedback import draw_with_feedback
from .predict import CPU, row_endpoints
from .shared_residuals import draw_shared, drawn_together, label_and_loadings
from .simulate_events import simulate_events


def draw_outcomes(density: ModelDensity, key: Any, u: Tensor, rows: np.ndarray, subjects: Tensor) -> np.ndarray:
    """`[rows, replicates]` outcomes, for these rows of the file, which belong to these subjects of the table."""
    example, theta, table = density.returned[key], density.coordinates.start, density.table
    own = table.rows_of(subjects.numpy())
    order = np.argsort(own)
    chosen = order[np.searchsorted(own, rows, sorter=order)]
    if isinstance(example, Correlated):
        values = density.by_row(label_and_loadings, u, subjects)[chosen]
        refuse_undefined(density.records, rows, values[..., 1:].numpy())
        return draw_shared(density.records.subject[rows], values)
    found = arguments(example)
    if found is None:
        parts = []
        for position, draws in zip(subjects.tolist(), u):
            pairs = (density.subject(position, theta, draw) for draw in draws)
            parts.append(torch.stack([sample_plainly(key, *pair) for pair in pairs], 1))
        return torch.cat(parts)[chosen].numpy()
    values = density.by_row(Arguments(key), u, subjects)[chosen]
    refuse_undefined(density.records, rows, values.numpy())
    return sample(density, example, values, rows)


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


def _in_class(density: ModelDensity, u: Tensor) -> tuple[np.ndarray, dict[Endpoint, pd.DataFrame]]:
    """The outcomes and events, as in `Simulation`, if every subject were of this density's class."""
    records, which, events = density.records, row_endpoints(density), {}
    outcomes = np.repeat(records.role("y", np.nan)[:, None], u.shape[1], 1)
    if remembers := bool(remembered(density)):
        outcomes[density.table.rows] = draw_with_feedback(density, u, density.everyone)
    for endpoint, rows in drawn_together(density).items():
        key = list(density.returned)[which[rows.argmax()]]
        if isinstance(density.returned[key], Events):
            events[endpoint] = simulate_events(density, key, endpoint, u, outcomes)
        elif not remembers:
            outcomes[rows] = draw_outcomes(density, key, u, np.flatnonzero(rows), density.everyone)
    return outcomes, events


class Simulation:
    """`outcomes` is `[rows of the file, replicates]`, before any censoring.

    `events` has a frame for each such endpoint, and `classes` has `[subjects, replicates]` for each mixture.
    """

    @leaving_torch_as_found
    def __init__(self, model: Model, records: Records, replicates: int, seed: int) -> None:
        check_count(replicates, "replicates", 1)
        observed = bool(records.scored.any())
        self.records = records = design(records)
        with running(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            density = ModelDensity(model, records, CPU, scoring=False)
            if READS_OUTCOME in density.table.memo:
                raise ModelError(NO_SIMULATION)
            u = torch.randn(density.size, replicates, density.dimension)
            for member in density.members:
                check_memory(member, observed=observed, simulating=True)
            warn_of_dosing(density.table, observed=False)
            # Every subject is simulated in every class, and keeps what it has in the one that it is drawn into.
            outcomes, events = zip(*(_in_class(member, u) for member in density.members))
            members = draw_classes(density, density.everyone, replicates, np.random.default_rng(torch.initial_seed()))
        members = members[np.argsort(density.table.subjects)]
        self.outcomes = picked(members[records.subject], outcomes)
        self.events = {
            endpoint: pd.concat(
                each[members[records.subject[each["row"]], each["replicate"]] == member]
                for member, each in enumerate(frames[endpoint] for frames in events)
            )
            for endpoint in events[0]
        }
        self.classes = class_columns(density.coordinates, members)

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
        for mixture, classes in self.classes.items():
            column = f"simulated_{mixture}" if name_key(mixture) in records.columns else mixture
            frame[column] = classes[records.subject[plan["row"]], plan["replicate"]]
        return frame.assign(replicate=plan["replicate"].to_numpy() + 1)

    def _censor(self, columns: dict[str, np.ndarray], rows: np.ndarray) -> None:
        records = self.records
        columns["cens"][rows] = 0
        for side in (1, -1):
            limit, edge, reach = (each[:, None] for each in censoring(records, rows, side))
            beyond = is_beyond(self.outcomes, side, limit, reach)
            if "limit" in columns:
                columns["limit"] = np.where(beyond, edge, columns["limit"])
            columns["y"] = np.where(beyond, limit, columns["y"])
            columns["cens"] = np.where(beyond, side, columns["cens"])


def _at_drawn_values(model: Model, records: Records, replicates: int, seed: int, uncertainty: Any) -> pd.DataFrame:
    if not hasattr(uncertainty, "_drawn"):
        raise TypeError(f"uncertainty must be from fit.bootstrap or fit.resample; it is {type(uncertainty).__name__}.")
    check_count(replicates, "replicates", 1)
    with running():
        population = ModelDensity(model, design(records), CPU, scoring=False).coordinates
    own = dict(zip((entry.name for entry in population.entries), population.natural(population.start).tolist()))
    free, rng = [entry.name for entry in population.entries if not entry.fixed], np.random.default_rng(seed % 2**63)
    if lacking := [name for name in free if name not in uncertainty.estimates]:
        raise ModelError(f"uncertainty has no values of {listed(lacking)}. Pass the model whose fit it came from.")
    frames = []
    for number, (draw, values) in enumerate(uncertainty._drawn(replicates, rng).iterrows(), 1):
        drawn = population.holding(list((own | values[free].to_dict()).values()))
        frame = Simulation(drawn, records, 1, int(rng.integers(2**62))).frame()
        frames.append(frame.assign(replicate=number, draw=draw))
    return pd.concat(frames, ignore_index=True)


@leaving_torch_as_found
def simulate(
    model: Model, data: Source, replicates: int = 1, seed: int = 0, *, uncertainty: Any = None
) -> pd.DataFrame:
    """New subjects and outcomes on the data's design: its columns and `replicate`, which counts from 1.

    Rows that have no outcome get none, unless the data has no outcomes at all. Values beyond the data's limits of
    quantification are censored. Event rows are replaced by the simulated events. A model that reads its earlier
    outcomes, through `previous` or a Markov chain, is drawn row by row and reads its own draws.

    A mixture `group` adds a column of that name with each subject's class; or `simulated_group`, if the data has one.

    With `uncertainty`, the result of `fit.bootstrap` or `fit.resample`, each replicate takes the population's
    parameters from one row of its `estimates`, which the column `draw` names.
    """
    if uncertainty is not None:
        return _at_drawn_values(as_model(model), as_records(data), replicates, seed, uncertainty)
    return Simulation(as_model(model), as_records(data), replicates, seed).frame()
