"""`read_data`: from a sheet of cells to records of subjects, doses and observations."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from .._errors import listed
from .cells import Column, parse_columns
from .clock import elapsed_hours, has_clock_times, refuse_hours_of_day
from .events import check, classify_rows, fill_covariates, ignore_unscored_text
from .files import from_file
from .records import Records, first_rows
from .roles import USUAL_NAMES, Choices, find_roles, header_likeness
from .rows import doubt_lookalikes, drop_other_rows, find_subjects
from .sheet import Sheet, from_frame, key, sharing

_ALLOWED = {"decimal": (".", ","), "date_order": ("ymd", "ydm", "dmy", "mdy"), "repeated_ids": ("join", "split")}
_MOST_CATEGORIES = 50  # A column with more values is free text, where spelling does not matter.

Role = str | Literal[False] | None


class Data:
    """A data set that has been read and checked. Print it to see how it was understood."""

    def __init__(self, records: Records) -> None:
        self._records = records

    @property
    def n_subjects(self) -> int:
        return len(self._records.ids)

    @property
    def n_observations(self) -> int:
        return int(self._records.scored.sum())

    @property
    def n_doses(self) -> int:
        """Dose rows, before ADDL is expanded."""
        return int(self._records.is_dose.sum())

    def to_frame(self) -> pd.DataFrame:
        """The rows that were kept, with numbers, missing values and times as they were understood."""
        return self._records.frame()

    def __repr__(self) -> str:
        records = self._records
        others = [
            column.name + " (text)" * (column.levels is not None)
            for name, column in records.columns.items()
            if name not in records.roles.values()
        ]
        lines = [
            f"{records.source}: {self.n_subjects} subjects, {self.n_doses} doses, {self.n_observations} observations"
        ]
        lines += [
            f"  {role:10}{records.columns[records.roles[role]].name}" for role in USUAL_NAMES if role in records.roles
        ]
        lines += [f"  {'other':10}{listed(others, 40)}"] * bool(others)
        if None not in records.endpoints:
            lines.append(
                f"Observations by endpoint: {listed(f'{e!r}: {rows.sum()}' for e, rows in records.endpoints.items())}"
            )
        if unscored := int((~records.scored & ~records.is_dose).sum()):
            lines.append(f"Rows kept with neither a dose nor an observation: {unscored}")
        reasons = listed(f"{count} {reason}" for reason, count in records.dropped.items())
        lines.append(f"Rows dropped: {records.dropped.total()}" + f" ({reasons})" * bool(reasons))
        return "\n".join(lines + records.notes)


Source: TypeAlias = Data | pd.DataFrame | str | os.PathLike[str]


def as_records(source: Source) -> Records:
    return (source if isinstance(source, Data) else read_data(source))._records


def read_data(
    source: Source,
    *,
    id: str | None = None,
    time: Role = None,
    y: Role = None,
    endpoint: Role = None,
    occasion: Role = None,
    cens: Role = None,
    limit: Role = None,
    evid: Role = None,
    mdv: Role = None,
    amt: Role = None,
    cmt: Role = None,
    rate: Role = None,
    duration: Role = None,
    ii: Role = None,
    addl: Role = None,
    ss: Role = None,
    date: Role = None,
    names: Sequence[str] | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    date_order: Literal["ymd", "ydm", "dmy", "mdy"] | None = None,
    repeated_ids: Literal["join", "split"] | None = None,
) -> Data:
    """Read a DataFrame, or a text, Excel, Parquet or SAS file, which may be compressed.

    Each role, from `id` to `date`, is found from NONMEM's and Monolix's usual names. A column's name overrides that,
    and `False` turns the role off. `names` serves a file with no header. The other options settle what a file leaves
    in doubt; an error or a warning says when one is needed.

    >>> data = read_data("study.csv", y="cp", occasion="visit")  # doctest: +SKIP
    """
    options = {name: value for name, value in locals().items() if name != "source"}
    _check_options(options)
    choices: Choices = {role: options[role] for role in USUAL_NAMES}
    if isinstance(source, Data):
        if any(value is not None for value in options.values()):
            raise TypeError("This data has been read already. Pass the options with its file, or with data.to_frame().")
        return source
    if isinstance(source, pd.DataFrame):
        table = from_frame(source, names=names)
    elif isinstance(source, (str, os.PathLike)):
        separator = "\t" if sep == r"\t" else sep  # As it arrives from a command line.
        table = from_file(Path(source).expanduser(), header_likeness(choices), names, separator, encoding, sheet)
    else:
        raise TypeError(
            f"The data must be a path, a DataFrame or the result of read_data; it is {type(source).__name__}."
        )
    roles = find_roles(table, choices)
    drop_other_rows(table, roles)
    subject, ids = find_subjects(table, roles["id"], repeated_ids)
    columns, mark = _columns(table, roles, options, subject)
    unset = np.broadcast_to(0.0, len(subject))
    keys = {role: key(name) for role, name in roles.items()}
    records = Records(table.source, table.rows, columns, keys, ids, subject, unset, unset, table.dropped, table.notes)
    ignore_unscored_text(records, mark)
    classify_rows(records, table, choices)
    fill_covariates(records)
    check(records)
    return Data(records)


def _check_options(options: dict[str, Any]) -> None:
    for option, allowed in _ALLOWED.items():
        if options[option] not in (None, *allowed):
            raise ValueError(f"{option}= takes one of {list(allowed)}; it got {options[option]!r}.")
    names, sep, encoding = options["names"], options["sep"], options["encoding"]
    if names is not None and (isinstance(names, str) or not len(names)):
        raise TypeError(f"names= takes a list with a name for each column; it got {names!r}.")
    if sep not in (None, r"\t") and not (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n'):
        raise ValueError(f"sep= takes one character, and ' ' stands for any run of spaces and tabs; it got {sep!r}.")
    if encoding is not None:
        try:
            "".encode(encoding)
        except (LookupError, TypeError):
            raise ValueError(f"encoding= takes a name such as 'utf-8' or 'cp1251'; it got {encoding!r}.") from None


def _columns(
    sheet: Sheet, roles: dict[str, str], options: dict[str, Any], subject: np.ndarray
) -> tuple[dict[str, Column], str]:
    """The columns by their keys, and the decimal mark. The date loses its role if the time does not need it."""
    time, date = roles.get("time"), roles.get("date")
    if time and any(name == key(time) or sharing(name, [time]) for name in sheet.in_days):
        sheet.columns[time] = pd.to_datetime(pd.Series(sheet.columns[time]), unit="D", errors="coerce").array
    cells = sheet.columns[time] if time else None
    durations = cells is not None and cells.dtype.kind == "m"
    if time and (has_clock_times(cells) or options["date"] or (date and durations and _within_a_day(cells))):
        first_row = first_rows(subject)[subject]
        sheet.columns[time] = elapsed_hours(sheet, roles, options, first_row)
        sheet.notes.append("Time is in hours since each subject's first row.")
    else:
        roles.pop("date", None)
        sheet.notes += ["Time is in hours."] * durations
    columns, mark = parse_columns(sheet, options["decimal"], labels=(roles["id"], date))
    if time and date and "date" not in roles and columns[time].levels is None:
        refuse_hours_of_day(sheet, time, date, columns[time].values, first_rows(subject)[subject])
    for name, column in columns.items():
        if column.levels and len(column.levels) <= _MOST_CATEGORIES and name != roles["id"]:
            doubt_lookalikes(sheet, name, (column.values, column.levels))
    return {key(name): column for name, column in columns.items()}, mark


def _within_a_day(durations: Any) -> bool:
    return bool(pd.Series(durations).max() < pd.Timedelta(days=1))
