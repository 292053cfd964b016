"""The data as one matrix of numbers, with each subject's rows together."""

import copy
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import torch

from .._data import Records
from .._data.records import Endpoint
from .._errors import DataError, ModelError

_ZERO_WHERE_MISSING = ("amt", "rate", "duration", "ii", "addl", "ss", "cmt", "mdv", "cens")
MOST_OCCASIONS = 1000  # For a subject. Each adds a dimension to its integral.


class Table:
    """Subjects are sorted by length and then by identifier, so that a fit does not depend on their order in the file.

    `subjects` and `rows` give the position in the records of each subject and row of the table.
    """

    def __init__(self, records: Records, share: slice = slice(None)) -> None:
        self.records = records
        lengths = np.bincount(records.subject)
        self.subjects = np.lexsort((np.argsort(np.argsort(records.ids)), lengths))[share]
        self.lengths = lengths[self.subjects]
        self.starts = np.concatenate([[0], np.cumsum(self.lengths)])
        rank = np.full(len(lengths), len(lengths))
        rank[self.subjects] = np.arange(len(self.subjects))
        self.rows = np.argsort(rank[records.subject], kind="stable")[: self.starts[-1]]
        self.positions: dict[Hashable, int] = {}
        self.zero_in_padding: list[int] = []
        self.used: set[str] = set()
        self.memo: dict[Hashable, Any] = {}  # For what a model works out from the records at every call.
        self.recalled: set[Endpoint] | frozenset[Endpoint] = set()  # Whose outcomes the model reads, by its own names.
        self._columns: list[np.ndarray] = []
        roles = {name: role for role, name in records.roles.items()}
        for name, column in records.columns.items():
            role = roles.get(name, "")
            if role != "y":
                values = records.role(role) if role in _ZERO_WHERE_MISSING else records.evid if role == "evid" else None
                self.add(name, column.values if values is None else values)

    def add(self, key: Hashable, values: np.ndarray, zero_in_padding: bool = False) -> None:
        """Add a value for each row of the records. Padding repeats a subject's last row, unless it must be zero."""
        self.positions[key] = len(self._columns)
        self.zero_in_padding += [len(self._columns)] * zero_in_padding
        self._columns.append(values)

    def replace(self, key: Hashable, values: np.ndarray) -> None:
        """Give a column these values, which are for the table's own rows, in its order."""
        self._columns[self.positions[key]] = np.zeros(len(self.records))
        self._columns[self.positions[key]][self.rows] = values

    def recall(self, endpoint: Endpoint) -> None:
        """Note that the model reads this endpoint's outcomes. The set is frozen once a simulation relies on it."""
        if isinstance(self.recalled, set):
            self.recalled.add(endpoint)
        elif endpoint not in self.recalled:
            raise ModelError(
                "The model reads earlier outcomes for some subjects only. Call nlme.previous outside any `if`."
            )

    def matrix(self, dtype: torch.dtype, device: torch.device) -> torch.Tensor:
        matrix = np.empty((len(self.rows), len(self._columns)))
        for position, values in enumerate(self._columns):
            matrix[:, position] = values[self.rows]
        return torch.from_numpy(matrix).to(device, dtype)

    def rows_of(self, subjects: np.ndarray) -> np.ndarray:
        """The positions in the records of these subjects' rows."""
        return self.rows[self.places_of(subjects)]

    def places_of(self, subjects: np.ndarray) -> np.ndarray:
        """Their positions in the table."""
        lengths = self.lengths[subjects]
        return np.repeat(self.starts[subjects] - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())

    def of_subjects(self, chosen: np.ndarray) -> "Table":
        """Those at these positions, which ascend and may repeat."""
        other = copy.copy(self)
        other.subjects, other.lengths, other.rows = self.subjects[chosen], self.lengths[chosen], self.rows_of(chosen)
        other.starts = np.concatenate([[0], np.cumsum(other.lengths)])
        return other

    def by_subject(self, values: np.ndarray, what: str, remedy: str) -> np.ndarray:
        """One value for each of the table's subjects, from rows that must agree."""
        records = self.records
        first = values[records.first_rows]
        records.refuse(values != first[records.subject], f"{what} changes within the subject. {remedy}")
        return first[self.subjects]

    def occasions(self) -> np.ndarray:
        """Each row's occasion, counted from 0 within its subject. A row with none continues the one before."""
        records = self.records
        column = records.columns[records.roles["occasion"]]
        values = pd.Series(column.values).groupby(records.subject).ffill()
        records.refuse(values.isna().to_numpy(), f"{column.name} is missing. Give the occasion from the first row on.")
        numbers = values.groupby(records.subject).rank(method="dense").to_numpy() - 1
        if numbers.max() >= MOST_OCCASIONS:
            raise DataError(
                f"{records.where(int(numbers.argmax()))}: column {column.name} gives this subject "
                f"{numbers.max() + 1:,.0f} occasions, and the limit is {MOST_OCCASIONS:,}. If it numbers the rows, "
                "name the right column with read_data(..., occasion=)."
            )
        return numbers
