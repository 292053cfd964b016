"""What a bootstrap and a resampling give: many values of the population's parameters."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._results.fit import Fit
from .._results.uncertainty import check_level
from .shown import Page, Shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sample(Shown):
    """Print it for a summary.

    estimates: a row for each replicate or draw, and a column for each row of `Fit.estimates`.
    used: which rows the intervals, the plot and `simulate` use.
    partial: whether Ctrl-C cut it short.
    """

    def __init__(self, fit: Fit, values: np.ndarray, heading: list[str], notes: list[str], partial: bool) -> None:
        self._fit, self._heading, self._notes, self.partial = fit, heading, notes, partial
        names = fit.estimates.index
        self.estimates = pd.DataFrame(values.reshape(-1, len(names)), columns=names).rename_axis("replicate")
        self.used = pd.Series(True, self.estimates.index, name="used")

    def _quantiles(self, shares: list[float]) -> np.ndarray:
        values = self.estimates[self.used].to_numpy()
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return np.nanquantile(np.vstack([values, np.full(values.shape[1], np.nan)]), shares, 0).T

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals, `lower` and `upper`."""
        check_level(level)
        ends = self._quantiles([0.5 - level / 2, 0.5 + level / 2])
        return pd.DataFrame(ends, index=self.estimates.columns, columns=["lower", "upper"])

    def plot(self, parameters: str | Sequence[str] | None = None) -> "Figure":
        """A histogram of each parameter, beside its percentile and Wald intervals."""
        from .._plots.refits import histograms

        return histograms(self._fit, self.estimates[self.used], self.intervals(), parameters)

    def _drawn(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        """For `simulate`. No row comes twice before all have come once."""
        usable = self.estimates[self.used].dropna()
        if usable.empty:
            raise ValueError("No replicate has a value for every parameter. Print the bootstrap to see why.")
        turns = [rng.permutation(len(usable)) for _ in range(-(-count // len(usable)))]
        return usable.iloc[np.concatenate(turns)[:count]]

    def _page(self) -> Page:
        estimates, ends = self._fit.estimates, self.intervals()
        columns = {"Estimate": estimates["estimate"], "Median": self._quantiles([0.5])[:, 0]}
        columns |= {"SD": self.estimates[self.used].std(), "SE": estimates["se"]}
        columns |= {"2.5%": ends["lower"], "97.5%": ends["upper"]}
        return Page(self._heading, pd.DataFrame(columns)[~estimates["fixed"]], self._notes)


class Bootstrap(Sample):
    """Also has, for each replicate:

    converged: whether it reached a maximum. One that did not, or that ended at a twin, is not `used`.
    marks: what is amiss with it, or nothing. A parameter that none of its subjects bears on is NaN in `estimates`.
    counts: how often it drew each subject.
    """

    _title = "Bootstrap"
    converged: pd.Series
    marks: pd.Series
    _counts_of: Callable[[int], np.ndarray]

    @cached_property
    def counts(self) -> pd.DataFrame:
        """They are drawn again from the seed, so that they take no memory until they are wanted."""
        summary, index = self._fit._summary, self.estimates.index
        rows = np.array([self._counts_of(replicate) for replicate in index]).reshape(len(index), len(summary.ids))
        return pd.DataFrame(rows, index, pd.Index(summary.ids, name=summary.id_name))

    def _files(self) -> dict[str, pd.DataFrame]:
        return {"bootstrap.csv": pd.concat([self.estimates, self.converged, self.marks], axis=1)}


class Resampling(Sample):
    """Also has `effective_size`, that of the weighted draws from which these were taken."""

    _title = "Resampling"
    effective_size: float

    def _files(self) -> dict[str, pd.DataFrame]:
        return {"resample.csv": self.estimates}
