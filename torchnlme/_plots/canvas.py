"""Figures, colours and marks that the plots share. Nothing here touches pyplot or Matplotlib's settings."""

import io
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREY, INK = "#0072B2", "#D55E00", "#808080", "#1a1a1a"
_MOST_VECTOR_POINTS = 2000
_LONGEST_LABEL = 48


class Plot(Figure):
    """Pyplot does not know this figure, so it needs no closing, and a notebook shows it only as a cell's value."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def plain(value: object) -> str:
    """A user's text or number as a label of bounded length, in which `$` does not start a formula."""
    text = f"{value:.12g}" if isinstance(value, float) else str(value)
    text = "".join(each if each.isprintable() else " " for each in text)
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL // 2]}…{text[1 - _LONGEST_LABEL // 2 :]}"
    return text.replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else text


def panels(count: int, columns: int, width: float = 3.3, height: float = 2.8) -> tuple[Figure, list[Axes]]:
    """`count` panels of this size in inches, row by row."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Plot(figsize=(max(columns * width, 5.0), max(rows * height + 0.4, 2.8)), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    axes = [figure.add_subplot(grid[divmod(position, columns)]) for position in range(count)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.tick_params(labelsize="small")
        for axis in (each.xaxis, each.yaxis):
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    return figure, axes


def title(axes: Axes, text: str) -> None:
    # A given height spares Matplotlib its search for one, which is much of the cost of a figure.
    axes.set_title(text, fontsize="medium", y=1.0)


class _Plain(LogFormatter):
    """Labels the ticks that `LogFormatter` would, but writes 0.6 for its 6e-01."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"


def logarithmic(axes: Axes, which: str = "y") -> None:
    for name in which:
        getattr(axes, f"set_{name}scale")("log", nonpositive="mask")
        getattr(axes, f"{name}axis").set_major_formatter("{x:g}")
        getattr(axes, f"{name}axis").set_minor_formatter(_Plain(minor_thresholds=(1, 0.4)))
    axes.tick_params(which="minor", labelsize="small")


def legend(figure: Figure, note: str = "") -> None:
    """One key below all panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= {label: handle for label, handle in zip(labels, handles) if label not in entries}
    entries = dict(sorted(entries.items(), key=lambda pair: pair[1].get_gid() == "outside"))
    if entries:
        inches = (0.48 * max(map(len, entries)) + 4) * matplotlib.rcParams["font.size"] / 72
        rows = -(-len(entries) // max(int(figure.get_figwidth() / inches), 1))
        columns = -(-len(entries) // rows)
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False, fontsize="small"
        )
    if note:
        figure.suptitle(note, fontsize="small", color=GREY)


def points(axes: Axes, x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    """Fainter and smaller as they grow in number, and as an image where a vector file would grow large."""
    crowd = max(len(x) / 300, 1.0)
    usual: dict[str, Any] = {"marker": "o", "color": BLUE, "gid": "points", "markeredgewidth": 0}
    usual |= {"markersize": max(4 / crowd**0.2, 1.5), "alpha": max(0.6 / crowd**0.4, 0.1)}
    axes.plot(x, y, linestyle="", rasterized=len(x) > _MOST_VECTOR_POINTS, **usual | style)


def observations(axes: Axes, x: np.ndarray, y: np.ndarray, cens: np.ndarray, **style: Any) -> None:
    """A censored value is a triangle at its limit, which points to where the value lies."""
    points(axes, x[cens == 0], y[cens == 0], **style)
    for side, marker, label in ((1, "v", "Below this limit"), (-1, "^", "Above this limit")):
        if (chosen := cens == side).any():
            points(axes, x[chosen], y[chosen], marker=marker, color=ORANGE, label=label, gid="censored", markersize=5)


def local_line(x: np.ndarray, y: np.ndarray, span: float) -> tuple[np.ndarray, np.ndarray]:
    """Local linear regression with tricube weights on the nearest `span` of the points (Cleveland 1979)."""
    # At the data's own values, since a line fitted across a gap would be a guess.
    distinct = np.unique(x)
    even = distinct[np.searchsorted(distinct, np.linspace(x.min(), x.max(), 25))]
    grid = np.union1d(even, np.quantile(x, np.linspace(0, 1, 25), method="lower"))
    fitted = np.empty(len(grid))
    for position, centre in enumerate(grid):
        gap = x - centre
        # Tied points at the edge must keep some weight, or a design with few times leaves none.
        reach = 1.05 * max(np.quantile(np.abs(gap), span), np.abs(gap).min(), 1e-12 * np.ptp(x))
        weight = (1 - np.minimum(np.abs(gap) / reach, 1) ** 3) ** 3
        weight /= weight.sum()
        mean = weight @ gap
        spread = weight @ (gap - mean) ** 2
        slope = weight @ ((gap - mean) * y) / spread if spread > 1e-12 * reach**2 else 0.0
        fitted[position] = weight @ y - slope * mean
    return grid, fitted


def trend(axes: Axes, x: np.ndarray, y: np.ndarray, log: bool = False) -> None:
    kept = np.isfinite(x) & np.isfinite(y) & ((x > 0) & (y > 0) if log else True)
    x, y = (np.log(each[kept]) if log else each[kept] for each in (x, y))
    if len(x) >= 10 and np.ptp(x) > 0:
        line = local_line(x, y, span=0.7 if len(x) > 60 else 1.0)
        axes.plot(*(np.exp(line) if log else line), color=ORANGE, linewidth=1.6, label="Trend", gid="trend")
