"""The data as validated arrays, a value for each kept row, in the file's order."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._errors import DataError, listed
from .cells import Column, is_number
from .sheet import key, sharing

Endpoint = int | str | None


@dataclass
class Records:
    source: str
    rows: np.ndarray  # What the user calls each row.
    columns: dict[str, Column]  # By lower-case name.
    roles: dict[str, str]  # From a role, such as "amt", to its column's lower-case name.
    ids: np.ndarray  # In order of appearance.
    subject: np.ndarray  # Each row's position in `ids`.
    evid: np.ndarray
    scored: np.ndarray
    dropped: Counter[str]
    notes: list[str]

    def __len__(self) -> int:
        return len(self.subject)

    def where(self, position: int) -> str:
        return f"{self.source}, row {self.rows[position]} (subject {self.ids[self.subject[position]]})"

    def refuse(self, wrong: np.ndarray, problem: str) -> None:
        """Raise an error that names the first wrong row, if there is one."""
        if wrong.any():
            others = int(wrong.sum()) - 1
            more = f" The same holds for {others} more row{'s' * (others > 1)}." if others else ""
            raise DataError(f"{self.where(int(wrong.argmax()))}: {problem}{more}")

    def column(self, name: str) -> Column:
        """The column with this name, or else with this role."""
        found = self.columns.get(self.roles["time"] if key(name) == "time" and "time" in self.roles else key(name))
        found = found or self.columns.get(self.roles.get(key(name), ""))
        if found is None and (several := sharing(name, (column.name for column in self.columns.values()))):
            raise DataError(
                f"{self.source} has several columns called {name!r} (letter case is ignored). Rename one, or choose "
                f"between {listed(map(repr, several))}."
            )
        if found is None:
            names = listed((column.name for column in self.columns.values()), 40)
            raise DataError(f"{self.source} has no column {name!r}. Use one of its columns ({names}), or add that one.")
        return found

    def numbers(self, column: Column) -> np.ndarray:
        if column.levels is not None:
            words = [code for code, level in enumerate(column.levels) if not is_number(level)]
            rows = np.isin(column.values, words) if words else np.isfinite(column.values)
            row = int(rows.argmax()) if column.stray is None else column.stray
            censored = " For a value below a limit, write the limit, with 1 in a CENS column."
            raise DataError(
                f"{self.where(row)}: {column.levels[int(column.values[row])]!r} in column {column.name} is not a "
                "number. Correct it, or write a dot if the value is missing."
                + censored
                * (key(column.name) == self.roles.get("y"))
            )
        return column.values

    def role(self, role: str, default: float = 0.0) -> np.ndarray:
        """The numbers in the column that has this role, with `default` where they are missing."""
        if role not in self.roles:
            return np.broadcast_to(default, len(self))
        values = self.numbers(self.columns[self.roles[role]])
        return np.where(np.isnan(values), default, values)

    @property
    def is_dose(self) -> np.ndarray:
        return (self.evid == 1) | (self.evid == 4)

    @cached_property
    def first_rows(self) -> np.ndarray:
        """The position of each subject's first row."""
        return first_rows(self.subject)

    @cached_property
    def previous(self) -> np.ndarray:
        """The position of the same subject's row before each row; a first row has its own."""
        order = np.argsort(self.subject, kind="stable")
        previous = np.empty_like(order)
        previous[order] = np.roll(order, 1)
        previous[self.first_rows] = self.first_rows
        return previous

    @cached_property
    def endpoints(self) -> dict[Endpoint, np.ndarray]:
        """The observation rows of each endpoint. The key is None where the data names none."""
        column = self.columns.get(self.roles.get("endpoint", ""))
        if column is None or np.isnan(column.values[self.scored]).all():
            return {None: self.scored}
        self.refuse(self.scored & np.isnan(column.values), f"the observation has no {column.name}. Give its endpoint.")
        return {
            endpoint_name(column, value): self.scored & (column.values == value)
            for value in np.unique(column.values[self.scored])
        }

    def frame(self) -> pd.DataFrame:
        shown = {column.name: column.shown() for column in self.columns.values()}
        shown[self.columns[self.roles["id"]].name] = self.ids[self.subject]
        return pd.DataFrame(shown)


def first_rows(subject: np.ndarray) -> np.ndarray:
    """Subjects are numbered as they appear, so no sort is needed."""
    highest = np.maximum.accumulate(subject)
    return np.searchsorted(highest, np.arange(highest[-1] + 1))


def endpoint_name(column: Column, value: float) -> int | str:
    """Whole numbers as `int`, others as text."""
    if column.levels is None:
        return int(value) if float(value).is_integer() else str(value)
    text = column.levels[int(value)]
    return int(text) if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) else text
