"""The random effects: their distribution, and what is left in them of each covariate."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._data import Records
from .._data.cells import Column
from .._results.classes import uses_effect
from .._results.fit import Fit
from .bins import MOST_LEVELS, level_name
from .canvas import BLUE, GREY, INK, ORANGE, legend, panels, plain, points, title, trend
from .study import origin_of

_USUAL_COVARIATES, _FEW_VALUES = 6, 4


def _by_subject(records: Records, column: Column) -> tuple[np.ndarray, bool]:
    """Each subject's first value that is not missing, and whether anyone has another."""
    first = pd.Series(column.values).groupby(records.subject).first().to_numpy()
    return first, bool((np.abs(column.values - first[records.subject]) > 0).any())


def _usual(records: Records) -> list[Column]:
    """The columns with no role that differ between subjects. Those that are constant within each come first."""
    found = []
    for name, column in records.columns.items():
        if name not in records.roles.values():
            values, varies = _by_subject(records, column)
            count = len(np.unique(values[np.isfinite(values)]))
            if count > 1 and (column.levels is None or count <= MOST_LEVELS):
                found.append((varies, column))
    return [column for _, column in sorted(found, key=lambda pair: pair[0])]


def _distribution(axes: Axes, eta: np.ndarray, omega: float, reach: float) -> None:
    heights, edges = np.histogram(eta, min(max(int(2 * len(eta) ** 0.5), 7), 41) | 1, (-reach, reach), density=True)
    axes.stairs(heights, edges, orientation="horizontal", fill=True, color=BLUE, alpha=0.4, linewidth=0)
    if omega > 0:
        grid = np.linspace(-reach, reach, 101)
        density = np.exp(-0.5 * (grid / omega) ** 2) / (omega * np.sqrt(2 * np.pi))
        axes.plot(density, grid, color=INK, linewidth=1.2, label="Fitted distribution", gid="density")
    axes.set_xticks([])


def _against(axes: Axes, column: Column, values: np.ndarray, eta: np.ndarray, labelled: bool) -> None:
    known = np.isfinite(values)
    values, eta = values[known], eta[known]
    distinct, which = np.unique(values, return_inverse=True)
    axes.axhline(0, color=GREY, linewidth=1)
    if column.levels is None and len(distinct) > _FEW_VALUES:
        points(axes, values, eta)
        trend(axes, values, eta)
        axes.tick_params(labelbottom=labelled)
        return
    points(axes, which + np.random.default_rng(0).uniform(-0.18, 0.18, len(which)), eta)
    # Matplotlib's own box plot reads every setting, and so chooses a backend for the whole process.
    for number in range(len(distinct)):
        low, median, high = np.percentile(eta[which == number], [25, 50, 75])
        left, right = number - 0.28, number + 0.28
        axes.plot([left, right, right, left, left], [low, low, high, high, low], color=INK, linewidth=0.9)
        axes.plot([left, right], [median] * 2, color=ORANGE, linewidth=1.6, solid_capstyle="butt", gid="median")
    names = [level_name(column, value) if labelled else "" for value in distinct]
    slanted = {"rotation": 40, "ha": "right"} if max(map(len, names)) * len(names) > 20 else {}
    axes.set_xticks(range(len(distinct)), names, **slanted)  # type: ignore[arg-type]
    axes.set_xlim(-0.6, len(distinct) - 0.4)


def random_effects(
    fit: Fit,
    covariates: str | Sequence[str] | None = None,
    *,
    individual: Literal["mode", "draw"] = "mode",
    seed: int = 0,
) -> Figure:
    """A row for each eta: its histogram with the fitted normal density, then a panel for each covariate.

    `covariates` are columns of the data; by default, up to 6 that differ between subjects. With `individual="draw"`,
    each eta is a draw from the subject's conditional distribution, which does not shrink as the mode does.
    """
    records, fit = origin_of(fit).records, fit._as_declared
    summary, note = fit._summary, ""
    if individual not in ("mode", "draw"):
        raise ValueError(f"individual must be 'mode' or 'draw'; it is {individual!r}.")
    names = list(fit.shrinkage.index)
    if not names:
        raise ValueError("The model has no random effect between subjects to plot. Give a parameter an omega.")
    if covariates is None:
        usual = _usual(records)
        columns = usual[:_USUAL_COVARIATES]
        note = f"The first {len(columns)} of {len(usual)} covariates" * (len(usual) > len(columns))
    else:
        columns = [records.column(name) for name in ([covariates] if isinstance(covariates, str) else covariates)]
    subjects = [_by_subject(records, column) for column in columns]
    for column, (values, _) in zip(columns, subjects):
        count = len(np.unique(values[np.isfinite(values)]))
        if not count:
            raise ValueError(f"{column.name} is missing for every subject. Fill it in, or choose another covariate.")
        if column.levels is not None and count > 2 * MOST_LEVELS:
            raise ValueError(f"{column.name} has {count} levels, too many to plot. Group them in a new column.")
    table = fit.conditional_draws(1, seed=seed) if individual == "draw" else fit.individual
    width = 1 + len(columns)
    figure, axes = panels(len(names) * width, width if columns else 4, 2.3, 1.9)
    for position, name in enumerate(names):
        used = uses_effect(summary, name)
        row, eta = axes[width * position : width * (position + 1)], table[f"eta_{name}"].to_numpy()[used]
        omega, last = summary.history[-1][summary.names.index(f"omega_{name}")], position == len(names) - 1
        reach = 1.08 * max(np.abs(eta).max(), 3 * omega) or 1.0
        _distribution(row[0], eta, omega, reach)
        row[0].set_ylabel(plain(f"eta_{name}") + " (draw)" * (individual == "draw"))
        row[0].set_xlabel("Density" * (last or not columns))
        if individual == "mode" and np.isfinite(shrinkage := fit.shrinkage[name]):
            text = f"shrinkage {round(100 * shrinkage)}%"
            row[0].text(1, 1, text, transform=row[0].transAxes, ha="right", va="top", fontsize="small")
        for each, column, (values, varies) in zip(row[1:], columns, subjects):
            _against(each, column, values[used], eta, last)
            each.tick_params(labelleft=False)
            each.set_xlabel((plain(column.name) + " (first value)" * varies) * last)
        for each in row:
            each.set_ylim(-reach, reach)
            title(each, "")
    legend(figure, note)
    return figure
