"""Profile likelihood intervals (Venzon and Moolgavkar 1988; Bates and Watts 1988, chapter 6)."""

import os
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._errors import FitWarning, listed, warn
from .._model.model import Model
from .._native.state import leaving_torch_as_found
from .._results.display import METHODS
from .._results.fit import Fit
from .._results.uncertainty import check_level
from .climbing import climb, height, likelihood_at
from .family import Family, refitting
from .shown import Page, Shown
from .walking import NOISE, Point, Side, Walk

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HIGHER, _SIGNIFICANT = 0.05, 4.0  # A point beats the fit by this in log likelihood, and so many Monte Carlo errors.
_ENDS = {"bound": "reaches its bound {}", "open": "stays open {}", "failed": "could not be followed {}"}
_UNDONE = Side([], np.nan, "")


class Profile(Shown):
    """Print it for a summary.

    intervals: `lower` and `upper` for each parameter, and a `note` if an end is a bound, is open, or was not found.
    curves: a row for each point: `parameter`, `value`, `loglik`, `change` in -2LL with any priors, and `converged`.
    better: a model at a higher maximum than the fit's, if a profile found one; or else None.
    partial: whether Ctrl-C cut it short.
    """

    _title = "Profiles"

    def __init__(self, fit: Fit, level: float, intervals: pd.DataFrame, curves: pd.DataFrame, partial: bool) -> None:
        self._fit, self._level, self.intervals, self.curves, self.partial = fit, level, intervals, curves, partial
        self.better: Model | None = None
        self._notes: list[str] = []

    def plot(self) -> "Figure":
        """Each profile beside the parabola that the standard error assumes."""
        from .._plots.refits import profiles

        return profiles(self._fit, self.curves[self.curves["converged"]], self.intervals, self._level)

    def _files(self) -> dict[str, pd.DataFrame]:
        return {"profile.csv": self.intervals, "profile_curves.csv": self.curves}

    def _page(self) -> Page:
        summary, names = self._fit._summary, self.intervals.index
        wald = self._fit.intervals(self._level).loc[names]
        columns = {"Estimate": self._fit.estimates["estimate"][names]}
        columns |= {"Lower": self.intervals["lower"], "Upper": self.intervals["upper"]}
        columns |= {"Wald lower": wald["lower"], "Wald upper": wald["upper"]}
        heading = [f"{100 * self._level:g}% profile intervals of {summary.title} by {METHODS[summary.method]}"]
        heading += ["They include the priors."] * bool(summary.priors)
        ends = [f"The interval of {name} {note}." for name, note in self.intervals["note"].items() if note]
        return Page(heading, pd.DataFrame(columns), ends + self._notes)


def _slots(fit: Fit, names: tuple[str, ...]) -> dict[str, int]:
    fixed = fit.estimates["fixed"]
    estimated = fixed.index[~fixed]
    for name in names:
        if not isinstance(name, str) or name not in estimated:
            found = "is fixed" if isinstance(name, str) and name in fixed else "is no row of the estimates"
            raise ValueError(f"{name!r} {found}. Give names, one by one, from {listed(estimated, 40)}.")
    return {name: fixed.index.get_loc(name) for name in names or estimated}


def _top(family: Family) -> Point:
    density, theta = family.density, family.footing.theta
    loglik, se = likelihood_at(density, family.method, family.footing, theta, family.generator(), NOISE / 2)
    return Point(np.nan, loglik + density.prior(theta), se, True, density.coordinates.natural(theta).numpy())


def _interval(below: Side, above: Side) -> dict[str, object]:
    notes = [_ENDS[side.kind].format(word) for side, word in ((below, "below"), (above, "above")) if side.kind]
    return {"lower": below.end, "upper": above.end, "note": " and ".join(notes)}


def _curve(family: Family, name: str, top: Point, points: list[Point]) -> list[dict[str, object]]:
    rows = []
    for point in sorted([top, *points], key=lambda each: each.value):
        prior = float(family.density.prior.of_natural(family.footing.theta.new_tensor(point.estimates)))
        own = {"value": point.value, "loglik": point.height - prior, "change": 2 * (top.height - point.height)}
        rows.append({"parameter": name, **own, "converged": point.converged})
    return rows


def _better(family: Family, top: Point, points: list[Point]) -> tuple[Model, float] | None:
    """If a point is higher than the fit: the maximum that it leads to, and by how much that is higher."""
    best = max(points, key=lambda each: np.nan_to_num(each.height, nan=-np.inf), default=top)
    if not best.height > top.height + _HIGHER + _SIGNIFICANT * np.hypot(best.height_se, top.height_se):
        return None
    coordinates = family.density.coordinates
    start = family.densities(coordinates.holding(best.estimates.tolist()))[1].coordinates.start
    known = family.footing._replace(sampler=None)
    estimate = climb(family.density, family.method, known, family.generator(1), start).estimate
    if not height(family.density, estimate) > best.height:
        return coordinates.holding(best.estimates.tolist()), best.height - top.height
    return family.first.fitted(estimate.theta), height(family.density, estimate) - top.height


@leaving_torch_as_found
def profile(
    fit: Fit,
    names: tuple[str, ...],
    level: float,
    seed: int,
    progress: bool | None,
    checkpoint: str | os.PathLike[str] | None,
    distributed: bool | None,
) -> Profile:
    check_level(level)
    slots, critical = _slots(fit, names), NormalDist().inv_cdf(0.5 + level / 2)
    with refitting(fit, ("profile", level), seed, progress, checkpoint, distributed) as (family, jobs):
        top = _top(family)
        tops = {slot: top._replace(value=float(top.estimates[slot])) for slot in slots.values()}
        keys = [(slot, direction) for slot in slots.values() for direction in (-1, 1)]

        def work(key: tuple[int, int]) -> Side:
            return Walk(family, tops[key[0]], *key).run(critical)

        partial = jobs.were_stopped(lambda: jobs.map(work, keys, "profiles"))
        intervals, curves, points, failed = {}, [], [], []
        for name, slot in slots.items():
            below, above = (jobs.done.get((slot, direction), _UNDONE) for direction in (-1, 1))
            intervals[name] = _interval(below, above)
            curves += _curve(family, name, tops[slot], below.points + above.points)
            points += below.points + above.points
            failed += [name] * ("failed" in (below.kind, above.kind))
        better = _better(family, top, points)
    by_name = pd.DataFrame.from_dict(intervals, "index").rename_axis("parameter")
    result = Profile(fit, level, by_name, pd.DataFrame(curves), partial)
    if better:
        result.better = better[0]
        found = f"A profile found values whose -2LL is {2 * better[1]:.2f} lower than the fit's."
        result._notes.append(f"{found} The intervals do not hold: fit again from `better`, and profile that.")
        warn(result._notes[-1], FitWarning)
    if failed:
        warn(
            f"The profile of {listed(failed)} could not be followed to its end, which is NaN. See `curves`.", FitWarning
        )
    return result
