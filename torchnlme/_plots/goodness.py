"""Goodness of fit: observations against predictions, and residuals."""

from typing import Literal

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._density.outcomes import is_gaussian
from .._errors import listed
from .._results.fit import Fit
from .bins import automatic_bins
from .canvas import BLUE, GREY, legend, logarithmic, observations, panels, points, title, trend
from .study import Outcome, joined, outcomes, population_item, role_name

_STANDARDISED = ("CWRES", "IWRES", "NPD", "NPDE", "WRES", "NWRES", "WRESI", "CWRESI", "EWRES", "ECWRES")


def _measured(fit: Fit, what: str) -> list[Outcome]:
    found = [each for each in outcomes(fit) if each.kind != "events"]
    if not found:
        raise ValueError(f"Event data has no {what}. Use the visual predictive check, nlme.plot.vpc.")
    return found


def _calibration(axes: Axes, predicted: np.ndarray, y: np.ndarray) -> None:
    """Single categories or counts say little, so those with like predictions are averaged."""
    group = automatic_bins(predicted, min(max(len(y) // 20, 1), 10))
    count = np.bincount(group)
    means = [np.bincount(group, each) / count for each in (predicted, y)]
    points(axes, *means, markersize=6, alpha=1, label="Mean of observations with like predictions")


def predictions(fit: Fit, *, log: bool = False, individual: Literal["mode", "draw"] = "mode", seed: int = 0) -> Figure:
    """Observations against population (PRED) and individual (IPRED) predictions, a row for each endpoint.

    With `individual="draw"`, IPRED is at a draw from each subject's conditional distribution, in place of its mode.
    `log` puts continuous outcomes on logarithmic axes, which leave out values that are not positive. A discrete
    outcome is averaged over like predictions, and has EPRED in place of PRED.
    """
    shown, records = _measured(fit, "observed values to set against predictions"), fit._origin.records
    averaged = ["EPRED"] * any(outcome.kind == "discrete" for outcome in shown)
    table = fit.table("PRED", "IPRED", *averaged, individual=individual, replicates=500, seed=seed)
    figure, axes = panels(2 * len(shown), 2, 3.5, 3.3)
    labels = {"PRED": "Population prediction", "IPRED": "Individual prediction" + " (draw)" * (individual == "draw")}
    for outcome, pair in zip(shown, zip(axes[::2], axes[1::2])):
        y, cens = records.role("y")[outcome.rows], records.role("cens")[outcome.rows]
        logged = log and outcome.kind == "continuous"
        for each, (item, label) in zip(pair, labels.items()):
            if item == "PRED" and outcome.kind == "discrete":  # The typical subject's mean is not the population's.
                item, label = "EPRED", "Population mean prediction"
            predicted = table[item].to_numpy()[outcome.rows[records.scored]]
            if outcome.kind == "discrete":
                _calibration(each, predicted, y)
            else:
                kept = (predicted > 0) & (y > 0) if logged else slice(None)
                observations(each, predicted[kept], y[kept], cens[kept])
                if not cens.any():  # A trend through the uncensored values alone would bend under a true model.
                    trend(each, predicted, y, logged)
            if logged:
                logarithmic(each, "xy")
            each.set(xlabel=label, ylabel=f"Observed {outcome.name}")
            title(each, outcome.title)
        ends = [end for each in pair for end in (*each.get_xlim(), *each.get_ylim())]
        span = min(ends), max(ends)
        for each in pair:
            each.plot(span, span, color=GREY, linewidth=1, zorder=1, label="Identity")
            each.set(xlim=span, ylim=span)
    legend(figure)
    return figure


def _usual_items(outcome: Outcome, censored: bool, individual: str) -> tuple[str, ...]:
    # Weighted residuals leave censored rows out, and those that remain are biased even under a true model.
    if censored or not is_gaussian(outcome.distribution) or outcome.distribution.event_shape:
        return ("NPD",)
    return ("IWRES",) if individual == "draw" else ("CWRES", "IWRES")


def _scatter(axes: Axes, x: np.ndarray, values: np.ndarray, label: str) -> None:
    axes.axhline(0, color=GREY, linewidth=1)
    for level in (-1.96, 1.96):
        axes.axhline(level, color=GREY, linewidth=0.8, linestyle=":", label="95% of a standard normal")
    points(axes, x, values)
    trend(axes, x, values)
    axes.set_xlabel(label)


def _normal_quantiles(axes: Axes, values: np.ndarray) -> None:
    expected = torch.special.ndtri(torch.from_numpy((np.arange(len(values)) + 0.5) / len(values))).numpy()
    axes.plot(expected[[0, -1]], expected[[0, -1]], color=GREY, linewidth=1)
    points(axes, expected, np.sort(values), color=BLUE)
    axes.set_xlabel("Standard normal quantile")
    summary = f"mean {values.mean():z.2f}\nSD {values.std(ddof=int(len(values) > 1)):.2f}".replace("-", "−")
    axes.text(0.04, 0.97, summary, transform=axes.transAxes, va="top", fontsize="small")


def residuals(fit: Fit, *items: str, individual: Literal["mode", "draw"] = "mode", seed: int = 0) -> Figure:
    """Residuals against time, the prediction and normal quantiles, a row for each endpoint and item.

    `items` are standardised residuals of `fit.table`, such as "NPDE". By default they are CWRES and IWRES; IWRES alone
    with `individual="draw"`; and NPD where the outcome is censored or is not normal.
    """
    for item in items:
        if not isinstance(item, str) or item.upper() not in _STANDARDISED:
            raise ValueError(f"{item!r} is not a standardised residual. Choose from {listed(_STANDARDISED)}.")
    shown, records = _measured(fit, "residuals"), fit._origin.records
    rows = [
        (outcome, item.upper())
        for outcome in shown
        for item in items or _usual_items(outcome, records.role("cens")[outcome.rows].any(), individual)
    ]
    # These two simulate whole histories, so they would follow a PRED that reads the observed one.
    typical = {item: population_item(fit) if item in ("NPD", "NPDE") else "PRED" for _, item in rows}
    table = fit.table(*dict.fromkeys([*typical.values(), "IPRED", *typical]), individual=individual, seed=seed)
    usable = np.isfinite(table.to_numpy())
    kept = [outcome.rows[records.scored] & usable[:, table.columns.get_loc(item)] for outcome, item in rows]
    drawn = [(*row, own) for row, own in zip(rows, kept) if own.any()]
    if not drawn:
        raise ValueError(f"No observation has a value of {listed(typical)}. NPD serves any outcome.")
    columns = 2 + ("time" in records.roles)
    figure, axes = panels(columns * len(drawn), columns, 3.1, 2.5)
    for position, (outcome, item, own) in enumerate(drawn):
        row, values = axes[columns * position : columns * (position + 1)], table[item].to_numpy()[own]
        if "time" in records.roles:
            _scatter(row[0], records.role("time")[records.scored][own], values, role_name(records, "time"))
        against, label = ("IPRED", "Individual") if item == "IWRES" else (typical[item], "Population")
        _scatter(row[-2], table[against].to_numpy()[own], values, f"{label} prediction")
        _normal_quantiles(row[-1], values)
        reach = 1.08 * max(np.abs(values).max(), 3.0)
        for each in row:
            each.set_ylim(-reach, reach)
            title(each, "")
        row[0].set_ylabel(joined(outcome.title, item + " (draw)" * (individual == "draw" and item == "IWRES")))
    legend(figure)
    return figure
