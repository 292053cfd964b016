"""The panels of a visual predictive check. Each takes statistics of the data, and the same of every simulation."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from matplotlib.axes import Axes

from .canvas import BLUE, GREY, INK, ORANGE, logarithmic, points

_BAND = (0.025, 0.975)
_FAR = 1e300  # Stands for infinity, between which and a number a quantile cannot be interpolated.


@dataclass(kw_only=True)
class Check:
    """`simulated` gains a `[statistics, places, replicates]` array for each batch of simulations."""

    title: str
    xlabel: str
    ylabel: str
    simulated: list[np.ndarray] = field(default_factory=list)

    def band(self) -> np.ndarray:
        """`[lower and upper, statistics, places]`."""
        return np.quantile(np.concatenate(self.simulated, -1), _BAND, axis=-1)

    def draw(self, axes: Axes) -> None:
        raise NotImplementedError


@dataclass(kw_only=True)
class Binned(Check):
    """`bins` holds rows of the records, and `x`, `y` and `cens` have a value for every row."""

    bins: list[np.ndarray]
    x: np.ndarray
    y: np.ndarray
    cens: np.ndarray

    def add(self, outcomes: np.ndarray) -> None:
        raise NotImplementedError

    def compare(self, axes: Axes, observed: np.ndarray, band: np.ndarray, name: str, outer: bool = False) -> None:
        """One statistic: its band, its observed line, and a ring where that leaves the band."""
        centres = np.array([np.median(self.x[rows]) for rows in self.bins])
        places = centres
        if len(centres) == 1:
            x = self.x[self.bins[0]]
            places, band = np.array([x.min(), x.max()]) + np.array([-0.5, 0.5]) * (np.ptp(x) == 0), band.repeat(2, 1)
        what, colour = "outer percentiles" if outer else "median" if name == "50" else "share", GREY if outer else BLUE
        label = f"95% band, {what}"
        axes.fill_between(places, *band, color=colour, alpha=0.28, linewidth=0, label=label, gid=f"band {name}")
        axes.plot(
            centres,
            observed,
            "o--" if outer else "o-",
            color=INK,
            linewidth=1 if outer else 1.5,
            markersize=2.5,
            label=f"Observed {self.outer_name() if outer else what}",
            gid=f"observed {name}",
        )
        low, high = band[:, : len(centres)]
        if (outside := (observed < low) | (observed > high)).any():
            ring = {"markerfacecolor": "none", "markersize": 7, "label": "Outside its band", "gid": "outside"}
            axes.plot(centres[outside], observed[outside], "o", color=ORANGE, **ring)  # type: ignore[arg-type]

    def outer_name(self) -> str:
        return ""


@dataclass(kw_only=True)
class Percentiles(Binned):
    """With `predicted`, each value is corrected to its bin's median prediction (Bergstrand and others, 2011)."""

    percentiles: Sequence[float]
    predicted: np.ndarray | None
    shift: bool
    limits: Sequence[float]
    log: bool

    def _corrected(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Of `[rows, replicates]`. No factor can move a prediction of zero, so such a row stays as it is."""
        if self.predicted is None:
            return values
        predicted = self.predicted[rows, None]
        if self.shift:
            return values + np.median(predicted) - predicted
        centre = np.median(predicted[predicted > 0]) if predicted.any() else 1.0
        return values * centre / np.where(predicted > 0, predicted, centre)

    def add(self, outcomes: np.ndarray) -> None:
        each = [np.percentile(self._corrected(outcomes[rows], rows), self.percentiles, axis=0) for rows in self.bins]
        self.simulated.append(np.stack(each, 1))

    def _observed(self, y: np.ndarray, cens: np.ndarray) -> np.ndarray:
        """A percentile is known only if it is the same wherever the censored values lie."""
        least = np.percentile(np.where(cens == 1, -_FAR, y), self.percentiles)
        most = np.percentile(np.where(cens == -1, _FAR, y), self.percentiles)
        return np.where(least == most, least, np.nan)

    def outer_name(self) -> str:
        return "percentiles " + ", ".join(f"{each:g}" for each in self.percentiles if each != 50)

    def draw(self, axes: Axes) -> None:
        values = [self._corrected(self.y[rows, None], rows)[:, 0] for rows in self.bins]
        observed = np.stack([self._observed(y, self.cens[rows]) for y, rows in zip(values, self.bins)], 1)
        rows, y, band = np.concatenate(self.bins), np.concatenate(values), self.band()
        exact = self.cens[rows] == 0
        points(axes, self.x[rows][exact], y[exact], color=GREY, markersize=2.5, zorder=0.5)
        if self.log and (y > 0).any():
            logarithmic(axes)
            # A band that reaches zero runs off the bottom of the axis, and must not vanish.
            floor = min(y[y > 0].min(), np.min(band[1], initial=np.inf, where=band[1] > 0)) / 2
            band = np.where(band > 0, band, floor / 10)
            axes.set_ylim(floor, 1.5 * max(y.max(), band.max()))
        elif self.limits and self.predicted is None and np.ptp(y) > 0:
            # Far beyond a limit there is no data to compare a band with.
            low, high = min(y.min(), band.min()), max(y.max(), band.max())
            low = max(low, y.min() - np.ptp(y) / 4) if (self.cens[rows] == 1).any() else low
            high = min(high, y.max() + np.ptp(y) / 4) if (self.cens[rows] == -1).any() else high
            axes.set_ylim(low - 0.04 * (high - low), high + 0.04 * (high - low))
        for number, percentile in sorted(enumerate(self.percentiles), key=lambda pair: pair[1] != 50):
            self.compare(axes, observed[number], band[:, number], f"{percentile:g}", outer=percentile != 50)
        for limit in self.limits if self.predicted is None else ():
            axes.axhline(limit, color=ORANGE, linewidth=1, linestyle=":", label="Limit of quantification")


@dataclass(kw_only=True)
class Share(Binned):
    """The share of the values that lie strictly between `low` and `high`."""

    low: float
    high: float

    def _shares(self, inside: np.ndarray) -> np.ndarray:
        return np.stack([inside[rows].mean(0) for rows in self.bins])

    def add(self, outcomes: np.ndarray) -> None:
        self.simulated.append(self._shares((outcomes > self.low) & (outcomes < self.high))[None])

    def draw(self, axes: Axes) -> None:
        y = np.where(self.cens == 0, self.y, np.nextafter(self.y, np.where(self.cens == 1, -np.inf, np.inf)))
        self.compare(axes, self._shares((y > self.low) & (y < self.high)), self.band()[:, 0], "share")
        top = min(max(1.05 * axes.get_ylim()[1], 0.1), 1.03)
        axes.set_ylim(-0.03 * top, top)


def event_curve(subject: np.ndarray, time: np.ndarray, y: np.ndarray, first: bool) -> tuple[np.ndarray, np.ndarray]:
    """Event times, and the curve before and then after each, from rows that are sorted by subject and time.

    With `first` it is Kaplan and Meier's share with no event yet; otherwise Nelson and Aalen's mean number of events.
    A subject is at risk after its first row, and up to its last.
    """
    starts = np.diff(subject, prepend=-1) != 0
    if first:
        earlier = np.cumsum(y) - y
        kept = earlier == earlier[starts][np.cumsum(starts) - 1]
        subject, time, y, starts = subject[kept], time[kept], np.minimum(y[kept], 1), starts[kept]
    entries, exits = np.sort(time[starts]), np.sort(time[np.diff(subject, append=-1) != 0])
    times, which = np.unique(time[y > 0], return_inverse=True)
    count = np.bincount(which, y[y > 0], len(times))
    # An event at the very moment of entry needs its subject among those at risk.
    at_entry = np.bincount(which, (time == time[starts][np.cumsum(starts) - 1])[y > 0], len(times)) > 0
    entered = np.where(at_entry, np.searchsorted(entries, times, "right"), np.searchsorted(entries, times))
    rate = count / (entered - np.searchsorted(exits, times))
    return times, np.append(1.0, np.cumprod(1 - rate)) if first else np.append(0.0, np.cumsum(rate))


@dataclass(kw_only=True)
class EventCurve(Check):
    """`members` marks the subjects of the stratum, and `observed` is their rows' subject, time and count."""

    members: np.ndarray
    observed: tuple[np.ndarray, np.ndarray, np.ndarray]
    first: bool

    @property
    def _grid(self) -> np.ndarray:
        time = self.observed[1]
        visits = np.unique(time)  # Events that are seen only at visits make steps there, which the band must share.
        return np.union1d(np.linspace(time.min(), time.max(), 300), visits if len(visits) <= 300 else [])

    def add(self, replicates: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> None:
        grid, curves = self._grid, []
        for subject, time, y in replicates:
            own = self.members[subject]
            times, curve = event_curve(subject[own], time[own], y[own], self.first)
            curves.append(curve[np.searchsorted(times, grid, "right")])
        self.simulated.append(np.stack(curves, 1)[None])

    def draw(self, axes: Axes) -> None:
        grid, (times, curve) = self._grid, event_curve(*self.observed, self.first)
        low, high = self.band()[:, 0]
        if len(times) and times[-1] == grid[-1]:  # A step at the last visit needs some width to be seen.
            grid, low, high = (
                np.append(grid, grid[-1] + 0.03 * np.ptp(grid)),
                *np.pad([low, high], ((0, 0), (0, 1)), "edge"),
            )
        label = "95% band"
        axes.fill_between(grid, low, high, step="post", color=BLUE, alpha=0.28, linewidth=0, label=label, gid="band")
        x, y = np.concatenate([grid[:1], times, grid[-1:]]), np.append(curve, curve[-1])
        axes.step(x, y, where="post", color=INK, linewidth=1.3, label="Observed", gid="observed")
        if self.first:
            axes.set_ylim(-0.03, 1.03)
