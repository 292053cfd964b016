"""The visual predictive check: the data against simulations of the same study from the fitted model."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from torch import distributions as dist

from .._data import Records
from .._data.sheet import key
from .._results.fit import Fit
from .._results.simulate import Simulation
from .bins import bin_members, strata
from .canvas import legend, panels, plain, title
from .checks import Binned, Check, EventCurve, Percentiles, Share
from .study import Outcome, joined, outcomes, population_item, role_name

_VALUES_AT_ONCE = 4_000_000
_LEAST_REPLICATES, _MOST_CATEGORIES = 20, 9


def _classes(outcome: Outcome, y: np.ndarray) -> dict[str, tuple[float, float]]:
    """Each category, or a few ranges of a count, as an open interval."""
    name, distribution = outcome.name, outcome.distribution
    if isinstance(distribution, dist.Bernoulli):
        return {f"{name} = 1": (0.5, 1.5)}
    if isinstance(distribution, dist.Categorical) and distribution._num_events <= _MOST_CATEGORIES:
        return {f"{name} = {level}": (level - 0.5, level + 0.5) for level in range(distribution._num_events)}
    cuts = np.unique(np.quantile(y, [0, 0.25, 0.5, 0.75, 0.9], method="lower")).astype(int).tolist()
    cuts = cuts[:-1] if len(cuts) > 1 and cuts[-1] == y.max() else cuts
    cuts = cuts[1:] if len(cuts) > 1 and (y == cuts[0]).mean() < 0.05 else cuts
    classes = {f"{name} {'=' if cuts[0] == 0 else '≤'} {cuts[0]}": (-np.inf, cuts[0] + 0.5)}
    for low, high in pairwise(cuts):
        classes[f"{name} = {high}" if high == low + 1 else f"{low + 1} ≤ {name} ≤ {high}"] = (low + 0.5, high + 0.5)
    return classes | {f"{name} ≥ {cuts[-1] + 1}": (cuts[-1] + 0.5, np.inf)}


def _limits(records: Records, outcome: Outcome, rows: np.ndarray) -> dict[int, float]:
    """The lower (1) and upper (-1) limit. Of several, the tightest: for that one, every value's side is known."""
    y, cens, limits = records.role("y"), records.role("cens"), {}
    for side in (1, -1):
        censored = outcome.rows & (cens == side)
        if censored.any():
            limits[side] = side * float((side * y[censored & rows if (censored & rows).any() else censored]).max())
    return limits


def _event_checks(records: Records, outcome: Outcome, label: str, entries: np.ndarray) -> Iterator[Check]:
    members = np.bincount(records.subject[entries], minlength=len(records.ids)) > 0
    rows = np.flatnonzero(outcome.rows & members[records.subject])
    rows = rows[np.argsort(records.subject[rows], kind="stable")]
    kinds = {"Share with no event": True}
    if outcome.repeated:
        kinds["Mean number of events"] = False
    for ylabel, first in kinds.items():
        yield EventCurve(
            title=label,
            xlabel=role_name(records, "time"),
            ylabel=ylabel,
            members=members,
            observed=(records.subject[rows], records.role("time")[rows], records.role("y")[rows]),
            first=first,
        )


def _binned_checks(
    records: Records, outcome: Outcome, rows: np.ndarray, shared: dict[str, Any], continuous: dict[str, Any]
) -> Iterator[Check]:
    if outcome.kind == "discrete":
        for name, (low, high) in _classes(outcome, records.role("y")[outcome.rows]).items():
            yield Share(ylabel=f"Share with {name}", low=low, high=high, **shared)
        return
    limits, predicted = _limits(records, outcome, rows), continuous["predicted"]
    shift = predicted is not None and bool((predicted[outcome.rows] < 0).any())
    ylabel = outcome.name if predicted is None else f"Prediction-corrected {outcome.name}"
    yield Percentiles(ylabel=ylabel, limits=list(limits.values()), shift=shift, **shared, **continuous)
    if 1 in limits:
        yield Share(ylabel=f"Share below {limits[1]:.4g}", low=-np.inf, high=limits[1], **shared)
    if -1 in limits:
        yield Share(ylabel=f"Share above {limits[-1]:.4g}", low=limits[-1], high=np.inf, **shared)


def _entries(records: Records, rows: np.ndarray) -> np.ndarray:
    positions = np.flatnonzero(rows)
    return np.isin(np.arange(len(rows)), positions[np.unique(records.subject[positions], return_index=True)[1]])


def _population_predictions(fit: Fit) -> np.ndarray:
    records = fit._origin.records
    predicted = np.full(len(records), np.nan)
    predicted[records.scored] = fit.table(population_item(fit)).iloc[:, 0]
    return predicted


def _axis(fit: Fit, against: str | None) -> tuple[np.ndarray, str]:
    records = fit._origin.records
    against = against or ("time" if "time" in records.roles else "PRED")
    if key(against) == "pred":
        return _population_predictions(fit), "Population prediction"
    column = records.column(against)
    if column.levels is not None:
        raise ValueError(f"{column.name} holds text, so it cannot be an axis. Use by={column.name!r}.")
    return column.values, plain(column.name)


def _by_replicate(records: Records, events: pd.DataFrame) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    subject, replicate = records.subject[events["row"]], events["replicate"].to_numpy()
    order = np.lexsort((subject, replicate))
    time, y = events["time"].to_numpy(), events["y"].to_numpy()
    return [(subject[rows], time[rows], y[rows]) for rows in np.split(order, np.cumsum(np.bincount(replicate))[:-1])]


def _simulate(fit: Fit, checks: list[tuple[Outcome, Check]], replicates: int, seed: int) -> None:
    """In batches, of which only the statistics are kept, so that memory does not grow with the replicates."""
    model, records = fit._origin.model, fit._origin.records
    batch = max(_VALUES_AT_ONCE // len(records), 1)
    for number, done in enumerate(range(0, replicates, batch)):
        simulation = Simulation(model, records, min(batch, replicates - done), seed * 1_000_003 + number + 1)
        events = {endpoint: _by_replicate(records, frame) for endpoint, frame in simulation.events.items()}
        for outcome, check in checks:
            if isinstance(check, Binned):
                check.add(simulation.outcomes)
            elif isinstance(check, EventCurve):
                check.add(events[outcome.endpoint])


def vpc(
    fit: Fit,
    *,
    by: str | None = None,
    against: str | None = None,
    bins: int | Sequence[float] | None = None,
    corrected: bool = False,
    percentiles: Sequence[float] = (5, 50, 95),
    log: bool = False,
    replicates: int = 500,
    seed: int = 0,
) -> Figure:
    """Statistics of the data, each with the interval that holds 95% of its values in simulations of the study.

    A continuous outcome shows `percentiles`, and the share beyond each limit if it is censored. A discrete one shows
    each category's share. Events show the Kaplan-Meier curve and, if they repeat, their mean number.

    `by` is a column to stratify on. `against` is a column or "PRED", in place of time. `bins` is their greatest number,
    or their edges. `corrected` scales each value by its bin's median PRED over its own PRED, for a study with
    different doses or covariates. `log` puts the percentiles on a logarithmic axis.
    """
    shown, records = outcomes(fit), fit._origin.records
    kinds = {outcome.kind for outcome in shown}
    if not isinstance(replicates, (int, np.integer)) or replicates < _LEAST_REPLICATES:
        raise ValueError(f"replicates must be a whole number, {_LEAST_REPLICATES} or more; it is {replicates!r}.")
    levels = np.unique(np.asarray(percentiles, dtype=float))
    if not len(levels) or not (levels[0] > 0 and 1 <= levels[-1] < 100):
        raise ValueError(f"percentiles must lie between 0 and 100, such as (5, 50, 95); they are {percentiles!r}.")
    if corrected and "continuous" not in kinds:
        raise ValueError("Only a continuous outcome can be prediction-corrected. Stratify with by= instead.")
    if kinds == {"events"} and (against is not None or bins is not None):
        raise ValueError("Events are checked against time, with no bins. Leave out against= and bins=, or use by=.")
    for name in (by, against):
        if name is not None and not isinstance(name, str):
            raise ValueError(f"by= and against= take one column's name, not {name!r}. Combine several in a new column.")
        if name and key(name) != "pred" and key(records.column(name).name) == records.roles["y"]:
            raise ValueError(f"{name} is the outcome, and grouping by it would bias the check. Use a covariate.")
    x, xlabel = _axis(fit, against)
    continuous = {
        "percentiles": levels.tolist(),
        "predicted": _population_predictions(fit) if corrected else None,
        "log": log,
    }
    data = {"x": x, "y": records.role("y"), "cens": records.role("cens"), "xlabel": xlabel}
    checks, widths = [], []
    for outcome in shown:
        rows = _entries(records, outcome.rows) if outcome.kind == "events" else outcome.rows
        if outcome.kind != "events":
            records.refuse(rows & ~np.isfinite(x), f"{against or xlabel} is missing. Fill it in, or use another axis.")
        groups = []
        for label, own in ({"": rows} if by is None else strata(records.column(by), rows, records.subject)).items():
            label = joined(outcome.title, label)
            if outcome.kind == "events":
                groups.append(list(_event_checks(records, outcome, label, own)))
            elif members := [np.flatnonzero(own)[each] for each in bin_members(x[own], bins)]:
                shared = data | {"title": label, "bins": members}
                groups.append(list(_binned_checks(records, outcome, own, shared, continuous)))
        checks += [(outcome, check) for same in zip(*groups) for check in same]
        widths.append(len(groups))
    if not checks:
        raise ValueError(f"No observation lies between the edges {bins!r}. Widen them, or give a number of bins.")
    _simulate(fit, checks, int(replicates), seed)
    columns = min(max(widths), 4) if max(widths) > 1 else 2 if len(checks) == 4 else 3
    size = {1: (6.0, 4.0), 2: (4.2, 3.4)}.get(min(columns, len(checks)), (3.2, 2.8))
    figure, axes = panels(len(checks), columns, *size)
    alike: dict[tuple, list] = {}
    for each, (outcome, check) in zip(axes, checks):
        check.draw(each)
        each.set(xlabel=check.xlabel, ylabel=check.ylabel)
        title(each, check.title)
        alike.setdefault((outcome.endpoint, check.ylabel, each.get_yscale()), []).append(each)
    for same in alike.values():  # Strata are compared by eye, so they share a scale.
        xs, ys = np.array([each.get_xlim() for each in same]), np.array([each.get_ylim() for each in same])
        for each in same:
            each.set(xlim=(xs.min(), xs.max()), ylim=(ys.min(), ys.max()))
    legend(figure)
    return figure
