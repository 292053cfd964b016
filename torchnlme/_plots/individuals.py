"""Each subject's observations, with its own curve and the population's."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._data import Records
from .._density.model_density import ModelDensity
from .._density.session import running
from .._errors import listed
from .._model.model import Model, mixtures
from .._native.state import leaving_torch_as_found
from .._results.classes import likeliest
from .._results.fit import Fit
from .._results.forecast import Effects, row_predictions
from .._results.grid import with_times
from .._results.origin import standardised_modes
from .._results.shared_residuals import covers_several_endpoints
from .canvas import BLUE, GREY, INK, legend, logarithmic, observations, panels, plain, title
from .study import Outcome, joined, only, origin_of, outcomes, role_name

_USUAL_SUBJECTS, _MOST_PANELS = 12, 100
_GRID = np.union1d(np.linspace(0, 1, 150), np.linspace(0, 0.1, 50))[1:-1]  # Curves bend most at their start.
_MOST_REPEATS = 200  # of one dose record, whose times are added to the grid


class _Curves(NamedTuple):
    """`values` is `[rows, population or individual, endpoints]`. `valid` says, by subject, whether to trust them."""

    subject: np.ndarray
    time: np.ndarray
    values: np.ndarray
    valid: np.ndarray


@leaving_torch_as_found
def _predict(model: Model, records: Records, effects: Effects, shown: list[Outcome]) -> np.ndarray:
    """For events, the expected number since the subject's first row."""
    with running():
        density, values = row_predictions(model, records, effects.after_the_typical())
    keys = list(density.returned)
    return values[..., [keys.index(each.endpoint) if len(keys) > 1 else 0 for each in shown]]


def _refined(records: Records, from_zero: bool) -> tuple[Records, np.ndarray, np.ndarray]:
    """`with_times` on a fine grid, over each stretch in which a subject's clock runs forward."""
    time, order = records.role("time"), np.argsort(records.subject, kind="stable")
    begins = (time < time[records.previous]) | (records.previous == np.arange(len(records)))
    stretch = np.empty(len(records), dtype=int)
    stretch[order] = np.cumsum(begins[order]) - 1
    interval, extra, grids = records.role("ii"), records.role("addl"), []
    for number in range(stretch.max() + 1):
        rows = np.flatnonzero(stretch == number)
        start, end = time[rows[0]], time[rows[-1]]
        early = from_zero and 0 < start <= end / 2
        start = 0.0 if early else start
        doses = [
            time[row] + interval[row] * np.arange(min(extra[row], _MOST_REPEATS) + 1)
            for row in rows[records.is_dose[rows]]
        ]
        around = np.concatenate([[], *doses])[:, None] + (end - start) * np.array([-1e-7, 1e-7, 1e-3, 3e-3])
        grid = np.union1d(start + (end - start) * _GRID, around)
        grids.append(np.append(grid[(grid > start) & (grid < end)], [0.0] * int(early)))
    owners = np.repeat(np.arange(len(grids)), [len(grid) for grid in grids])
    split = replace(records, subject=stretch, ids=np.arange(len(grids)))
    fine, source, new = with_times(split, owners, np.concatenate(grids))
    return replace(fine, subject=records.subject[source], ids=records.ids), source, new


def _curves(fit: Fit, shown: list[Outcome]) -> list[_Curves]:
    """Candidates, best first; the last is at the data's own rows.

    Added rows can change a model: one that starts at its first row, or averages over rows. So a smooth curve is valid
    only if it passes through the predictions of the data as it stands.
    """
    model, records = fit._origin.model, fit._origin.records

    def at_the_modes(density: ModelDensity) -> Effects:
        u = standardised_modes(density, fit._summary).numpy()[np.argsort(density.table.subjects)]
        return Effects(u[:, None], likeliest(density.coordinates, fit._summary)[:, None])

    effects = fit._origin.compute(at_the_modes)
    exact, found = _predict(model, records, effects, shown), []
    scored = np.stack([each.rows for each in shown], 1)[:, None]
    size = np.where(scored & np.isfinite(exact), np.abs(exact), 0.0).max((0, 1))
    for from_zero in (False,) if records.is_dose.any() else (True, False):
        fine, source, new = _refined(records, from_zero)
        values, own = _predict(model, fine, effects, shown), source[~new]
        differs = ~np.isclose(values[~new], exact[own], rtol=1e-3, atol=1e-5 * size, equal_nan=True) & scored[own]
        valid = np.bincount(records.subject[own], differs.any((1, 2))) == 0
        found.append(_Curves(fine.subject, fine.role("time"), values, valid))
        if valid.all():
            break
    return [*found, _Curves(records.subject, records.role("time"), exact, np.ones(len(records.ids), dtype=bool))]


def _positions(records: Records, subjects: object) -> list[int]:
    wanted = list(subjects) if isinstance(subjects, Iterable) and not isinstance(subjects, str) else [subjects]
    known = {str(each): position for position, each in enumerate(records.ids)}
    known_values = {each: position for position, each in enumerate(records.ids.tolist())}
    found = [known_values.get(each, known.get(str(each), -1)) for each in wanted]
    if -1 in found or not found:
        missing = f"There is no subject {wanted[found.index(-1)]!r}." if found else "subjects is empty."
        raise ValueError(f"{missing} Use the data's identifiers: {listed(records.ids)}.")
    return list(dict.fromkeys(found))


def _panel(
    axes: Axes, records: Records, outcome: Outcome, subject: int, time: np.ndarray, values: np.ndarray, log: bool
) -> None:
    rows = outcome.rows & (records.subject == subject)
    x, y = records.role("time")[rows], records.role("y")[rows]
    values = np.where(np.isfinite(values), values, np.nan)
    if outcome.kind == "events":
        followed = (time >= x[0]) & (time <= x[-1])
        time, values = time[followed], values[followed] - values[followed][0]
        values, y = (values, y.cumsum()) if outcome.repeated else (np.exp(-values), 1 - y.cumsum())
        axes.step(x, y, where="post", color=INK, linewidth=1, label="Observed events", gid="points")
    else:
        observations(axes, x, y, records.role("cens")[rows], color=INK, alpha=1, label="Observed", zorder=3)
    restarts = np.flatnonzero(np.diff(time) < 0) + 1
    time, values = np.insert(time, restarts, np.nan), np.insert(values, restarts, np.nan, 0)
    axes.plot(time, values[:, 1], color=BLUE, linewidth=1.5, label="Individual", gid="individual")
    axes.plot(time, values[:, 0], color=GREY, linewidth=1.2, linestyle="--", label="Population", gid="population")
    if outcome.kind != "continuous":
        return
    # Just after an oral dose the logarithm falls without bound, and would flatten everything else.
    seen = np.append(y, values[np.isin(time, x) & (time > np.nanmin(time))])
    seen = seen[seen > 0] if log else seen[np.isfinite(seen)]
    if log and len(seen):
        logarithmic(axes)
        top = max(seen.max(), np.nanmax(values, initial=0.0))
        axes.set_ylim(seen.min() / 1.5, top * 1.5)
    elif not log and np.ptp(seen) > 0 and axes.get_ylim()[0] < (floor := min(seen.min(), 0) - np.ptp(seen) / 2):
        top = max(seen.max(), np.nanmax(values, initial=-np.inf))
        axes.set_ylim(floor, top + 0.05 * (top - floor))


def individuals(fit: Fit, subjects: object = None, *, log: bool = False) -> Figure:
    """A panel for each subject and endpoint, with the curves at the subject's mode and at the population's values.

    `subjects` are identifiers from the data; by default, the first 12. A curve is the mean of a discrete outcome,
    the expected number so far of repeated events, or the probability that a single event has not yet happened.
    `log` puts continuous outcomes on a logarithmic axis.
    """
    everyone, note = origin_of(fit).records, ""
    if "time" not in everyone.roles:
        raise ValueError(
            "Individual curves need a time column. Name one with read_data(..., time=). A Pyro function needs an "
            "argument called time, and whatever else changes within a subject must be an argument too."
        )
    if subjects is None:
        observed = np.unique(everyone.subject[everyone.scored])
        chosen = observed[:_USUAL_SUBJECTS].tolist()
        note = f"The first {len(chosen)} of {len(observed):,} subjects" * (len(observed) > len(chosen))
    else:
        chosen = _positions(everyone, subjects)
    if not everyone.scored[np.isin(everyone.subject, chosen)].any():
        raise ValueError("These subjects have no observations. Choose others, or use fit.forecast for their curves.")
    if len(chosen) > _MOST_PANELS:
        raise ValueError(f"{len(chosen)} subjects do not fit in one figure. Plot at most {_MOST_PANELS} at a time.")
    shown, fit = outcomes(fit), only(fit, np.array(chosen))
    records = fit._origin.records
    kept = np.isin(everyone.ids, records.ids)[everyone.subject]
    shown = [replace(each, rows=each.rows[kept]) for each in shown]
    chosen, candidates = _positions(records, everyone.ids[chosen].tolist()), _curves(fit, shown)
    only_observed = fit._origin.compute(covers_several_endpoints)
    cells = [
        (subject, position)
        for subject in chosen
        for position, outcome in enumerate(shown)
        if len(shown) > 1 or outcome.rows[records.subject == subject].any()
    ]
    columns = len(shown) * max(4 // len(shown), 1)
    figure, axes = panels(len(cells), columns, 2.4, 1.9)
    for number, (each, (subject, position)) in enumerate(zip(axes, cells)):
        outcome = shown[position]
        classes = (f"{plain(name)} {fit._summary.individual[name][subject]}" for name in mixtures(fit._origin.model))
        title(each, joined(f"{role_name(records, 'id')} {plain(records.ids[subject])}", *classes, outcome.title))
        if not outcome.rows[records.subject == subject].any():
            each.set_axis_off()
            each.text(0.5, 0.5, "No observations", transform=each.transAxes, ha="center", color=GREY)
            continue
        curves = next(candidate for candidate in candidates if candidate.valid[subject])
        own = curves.subject == subject
        if only_observed:
            curves, own = candidates[-1], (records.subject == subject) & outcome.rows
        _panel(each, records, outcome, subject, curves.time[own], curves.values[own, :, position], log)
        if number % columns == 0 or len(shown) > 1:
            each.set_ylabel(
                outcome.name if outcome.kind != "events" else "Events" if outcome.repeated else "P(no event)"
            )
        if number >= len(cells) - columns:
            each.set_xlabel(role_name(records, "time"))
    legend(figure, note)
    return figure
