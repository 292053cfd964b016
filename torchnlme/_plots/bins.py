"""Groups of observations: bins along an axis, and strata of a column."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .._data.cells import Column
from .canvas import plain

MOST_LEVELS = 12
_MOST_CUTS = 300  # that the search considers
_FEW_VALUES = 6
_PRICE = 0.001  # Low enough to leave evenly spread times their 12 bins.


def automatic_bins(x: np.ndarray, count: int, price: float = 0.0) -> np.ndarray:
    """Each value's bin, of at most `count`. Ties stay together, and so do samples around one nominal time.

    This is k-means in one dimension, solved exactly by dynamic programming, with a least size for a bin. It runs on a
    blend of the rank, which evens the counts, and the root of the distance from the start, which sees the gaps.
    A bin must explain `price`, a share of the variance, to be kept.
    """
    values, inverse, sizes = np.unique(x, return_inverse=True, return_counts=True)
    if len(values) == 1:
        return inverse
    rank = (np.cumsum(sizes) - sizes / 2) / len(x)
    place = np.sqrt((values - values[0]) / np.ptp(values)) + 0.5 * rank
    # The widest gap in each short run of values is a candidate.
    gaps = np.diff(place)
    runs = np.array_split(np.arange(len(gaps)), min(len(gaps), _MOST_CUTS))
    cuts = np.array([0, *(run[gaps[run].argmax()] + 1 for run in runs), len(values)])
    totals = [np.append(0.0, np.cumsum(sizes * place**power))[cuts] for power in range(3)]
    size, first, second = (each - each[:, None] for each in totals)
    least = min(max(len(x) // (3 * count), 5), len(x) // count)
    cost = np.where(size >= max(least, 1), second - first**2 / np.maximum(size, 1), np.inf)
    cost += price * cost[0, -1]
    np.fill_diagonal(cost, 0.0)  # An empty bin is no bin.
    best, choices = cost[0], []
    for _ in range(count - 1):
        options = best[:, None] + cost
        choices.append(options.argmin(0))
        best = options.min(0)
    ends = [len(cuts) - 1]
    for choice in reversed(choices):
        ends.append(choice[ends[-1]])
    starts = np.setdiff1d(cuts[ends], [0])
    return np.searchsorted(starts, inverse, "right")


def bin_members(x: np.ndarray, bins: int | Sequence[float] | None) -> list[np.ndarray]:
    """The positions in each bin that has any. Edges close a bin on the left, and the last one on both sides."""
    if bins is None:
        which = automatic_bins(x, min(max(len(x) // 11, 1), 12), _PRICE)
    elif isinstance(bins, (int, np.integer)) and not isinstance(bins, bool) and bins > 0:
        which = automatic_bins(x, min(int(bins), len(x)))
    else:
        edges = np.asarray([] if isinstance(bins, str) else bins, dtype=float)
        if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
            raise ValueError(f"bins must be a number of bins, or two or more increasing edges; it is {bins!r}.")
        which = np.where((x < edges[0]) | (x > edges[-1]), -1, np.searchsorted(edges[1:-1], x, "right"))
    return [np.flatnonzero(which == number) for number in np.unique(which[which >= 0])]


def level_name(column: Column, value: float) -> str:
    return plain(float(value) if column.levels is None else column.levels[int(value)])


def strata(column: Column, rows: np.ndarray, subject: np.ndarray) -> dict[str, np.ndarray]:
    """These rows by the column's value. Numbers with many values are cut into thirds of the subjects."""
    name, values = plain(column.name), column.values
    known = rows & ~np.isnan(values)
    distinct = np.unique(values[known])
    if not len(distinct):
        raise ValueError(f"{column.name} is missing on every observation. Fill it in, or stratify by another column.")
    if column.levels is not None and len(distinct) > MOST_LEVELS:
        raise ValueError(
            f"{column.name} has {len(distinct)} levels, and a plot holds {MOST_LEVELS}. Group them in a new column."
        )
    if column.levels is not None or len(distinct) <= _FEW_VALUES:
        labels = [f"{name} = {level_name(column, value)}" for value in distinct]
        which = np.searchsorted(distinct, values)
    else:
        each_once = np.unique(np.stack([subject[known], values[known]]), axis=1)[1]
        cuts = np.unique(np.quantile(each_once, [1 / 3, 2 / 3], method="lower"))
        ends = [f"{cut:.6g}" for cut in cuts]
        labels = [f"{low} < {name} ≤ {high}" for low, high in pairwise(ends)]
        labels = [f"{name} ≤ {ends[0]}", *labels, f"{name} > {ends[-1]}"]
        which = np.searchsorted(cuts, values)
    groups = {f"{name} missing": rows & ~known}
    for number, label in reversed(list(enumerate(labels))):
        # Long levels are shortened, and two may then look alike.
        groups[label if labels.count(label) == 1 else f"{label} ({number + 1})"] = known & (which == number)
    return {label: members for label, members in reversed(groups.items()) if members.any()}
