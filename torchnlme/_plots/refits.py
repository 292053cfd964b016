"""Plots of a bootstrap or a resampling, of profiles, and of a covariate search."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._results.fit import Fit
from .canvas import BLUE, GREY, INK, ORANGE, legend, logarithmic, panels, plain, title
from .convergence import chosen_parameters, columns_for

_TAIL = 0.002  # Of the values, that a histogram leaves out at each end.
_WIDE = 50  # A profile whose values span this factor is drawn on a log scale.


def histograms(fit: Fit, values: pd.DataFrame, ends: pd.DataFrame, parameters: str | Sequence[str] | None) -> Figure:
    (names, note), estimates = chosen_parameters(fit, parameters), fit.estimates
    figure, axes = panels(len(names), columns_for(len(names)), 2.6, 2.1)
    for each, name in zip(axes, names):
        own = values[name].dropna().to_numpy()
        if len(own) and np.ptp(own) > 0:
            span, count = np.quantile(own, [_TAIL, 1 - _TAIL]), int(np.clip(len(own) ** 0.5, 5, 40))
            each.hist(own, count, range=tuple(span), color=BLUE, alpha=0.45, gid="histogram")
        each.axvline(estimates["estimate"][name], color=INK, linewidth=1, label="Estimate")
        top = each.get_ylim()[1]
        for level, table, colour, label in ((1.1, ends, BLUE, "Percentile"), (1.02, estimates, ORANGE, "Wald")):
            interval = table.loc[name, ["lower", "upper"]].to_numpy(float)
            each.plot(interval, [level * top] * 2, "|-", color=colour, label=f"{label} 95% interval", gid=label)
        each.set_yticks([])
        each.spines["left"].set_visible(False)
        each.xaxis.set_major_locator(MaxNLocator(4))
        title(each, plain(name))
    legend(figure, note)
    return figure


def profiles(fit: Fit, curves: pd.DataFrame, intervals: pd.DataFrame, level: float) -> Figure:
    critical, columns = NormalDist().inv_cdf(0.5 + level / 2) ** 2, columns_for(len(intervals))
    figure, axes = panels(len(intervals), columns, 2.6, 2.2)
    for position, (each, name) in enumerate(zip(axes, intervals.index)):
        value, change = curves.loc[curves["parameter"] == name, ["value", "change"]].to_numpy(float).T
        estimate, se = fit.estimates.loc[name, ["estimate", "se"]]
        each.plot(value, change, "o-", color=BLUE, markersize=3, label="Profile", gid="profile")
        grid = estimate + se * np.linspace(-3, 3, 121)
        grid = grid[(grid >= value.min()) & (grid <= value.max())]
        each.plot(grid, ((grid - estimate) / se) ** 2, "--", color=GREY, linewidth=1, label="From the standard error")
        each.axhline(critical, color=ORANGE, linewidth=0.8, label=f"{100 * level:g}% interval")
        ends = intervals.loc[name, ["lower", "upper"]].to_numpy(float)
        each.vlines(ends[(ends > value.min()) & (ends < value.max())], 0, critical, color=ORANGE, linewidth=0.8)
        each.set_ylim(min(change.min(), 0) - 0.05 * critical, 1.8 * critical)
        each.xaxis.set_major_locator(MaxNLocator(4))
        is_an_sd = name.startswith(("omega_", "iov_"))  # Zero is an ordinary value of those.
        if 0 < _WIDE * value.min() < value.max() and not is_an_sd:
            logarithmic(each, "x")
        title(each, plain(name))
        if position % columns == 0:
            each.set_ylabel("Rise in -2LL")
    legend(figure)
    return figure


def search_path(steps: pd.DataFrame, start: float) -> Figure:
    tried = steps[steps["how"] != "skipped"]
    count = tried["step"].nunique()
    figure, (axes,) = panels(1, 1, max(1.0 * count + 2, 6), 4.2)
    heights, labels = [start], ["base"]
    for position, (_, rows) in enumerate(tried.groupby("step"), 1):
        for how, marker, colour in (("screened", "_", GREY), ("refitted", "o", BLUE)):
            others = heights[-1] + rows.loc[(rows["how"] == how) & ~rows["chosen"], "change"]
            axes.plot([position] * len(others), others, marker, color=colour, alpha=0.6, label=f"Not taken, {how}")
        won = rows[rows["chosen"]]
        sign = "+" if rows["phase"].iloc[0] == "forward" else "−"
        names = [f"{plain(row.term)}\non {plain(row.parameter)}" for row in won.itertuples()]
        labels.append(f"{sign} {names[0] if names else 'none'}")
        heights.append(heights[-1] + won["change"].sum())
    axes.plot(heights, "o-", color=ORANGE, label="The path", gid="path")
    axes.set_xticks(range(len(labels)), labels)
    axes.set_ylabel("OFV")
    legend(figure)
    return figure
