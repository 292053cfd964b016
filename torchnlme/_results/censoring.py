"""How a simulated outcome would be recorded, given the data's limits of quantification."""

from typing import Any, NamedTuple

import numpy as np

from .._data import Records

SIDES = 1, -1  # As in CENS: the value lies below its limit, or above.


class Censoring(NamedTuple):
    """On one side, for each row of the file. NaN stands for none."""

    limit: np.ndarray
    edge: np.ndarray  # The LIMIT that is recorded with a censored value.
    reach: np.ndarray  # A value past this is not censored after all.


def limits_of_quantification(records: Records, rows: np.ndarray, side: int) -> np.ndarray:
    """Each row's lower (side 1) or upper (-1) limit, or NaN. One limit that all censored rows share holds for all."""
    y, censored = records.role("y"), rows & (records.role("cens") == side)
    shared = np.unique(y[censored])
    everywhere = len(shared) == 1 and not (side * (y[rows] - shared[0]) < 0).any()
    return np.where(rows, shared[0], np.nan) if everywhere else np.where(censored, y, np.nan)


def censoring(records: Records, rows: np.ndarray, side: int) -> Censoring:
    limit, given = limits_of_quantification(records, rows, side), records.role("limit", np.nan)
    shared = np.unique(given[rows & (records.role("cens") == side)])
    # One limit for all is the assay's. Limits that differ are intervals, which a new value may miss.
    if len(shared) == 1:
        return Censoring(limit, np.full(len(records), shared[0]), np.full(len(records), np.nan))
    return Censoring(limit, given, given)


def is_beyond(outcomes: Any, side: int, limit: Any, reach: Any) -> Any:
    """Whether each is censored. They may be arrays or tensors."""
    return (side * (outcomes - limit) < 0) & ~(side * (outcomes - reach) < 0)
