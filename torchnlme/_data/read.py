"""`read_data`: from a sheet of cells to records of subjects, doses and observations."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, listed, warn
from .cells import Column, decimal_mark, distinct, is_missing, is_numeric, parse_column, parse_number
from .clock import elapsed_hours, has_clock_times
from .records import Records
from .roles import DOSE_DETAILS, USUAL_NAMES, Choices, find_roles, known_names
from .sheet import Sheet, from_file, from_frame, key

MAX_ROWS_A_SUBJECT = 1_000_000
MAX_DOSES_A_SUBJECT = 100_000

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


Source = Data | pd.DataFrame | str | os.PathLike[str]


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
    """Read a DataFrame, or a text, Excel, Parquet or SAS transport file.

    Each role, from `id` to `date`, is found from NONMEM's and Monolix's usual names. A column's name overrides that,
    and `False` turns the role off. `names` serves a file with no header. The other options settle what a file leaves
    in doubt; an error or a warning says when one is needed.

    >>> data = read_data("study.csv", y="cp", occasion="visit")  # doctest: +SKIP
    """
    arguments = locals()
    choices: Choices = {role: arguments[role] for role in USUAL_NAMES}
    for option, allowed in [
        ("decimal", ".,"),
        ("date_order", ["ymd", "ydm", "dmy", "mdy"]),
        ("repeated_ids", ["join", "split"]),
    ]:
        if arguments[option] not in (None, *allowed):
            raise ValueError(f"{option}= takes one of {list(allowed)}; it got {arguments[option]!r}.")
    if isinstance(source, Data):
        source = source.to_frame()
    if isinstance(source, pd.DataFrame):
        table = from_frame(source, names=names)
    elif isinstance(source, (str, os.PathLike)):
        table = from_file(Path(source).expanduser(), known_names(choices), names, sep, encoding, sheet)
    else:
        raise TypeError(
            f"The data must be a path, a DataFrame or the result of read_data; it is {type(source).__name__}."
        )
    roles = find_roles(table, choices)
    _drop_comments(table, roles["id"])
    subject, ids = _subjects(table, roles["id"], repeated_ids)
    columns = _columns(table, roles, choices, decimal, date_order, subject)
    unset = np.zeros(len(subject))
    keys = {role: key(name) for role, name in roles.items()}
    records = Records(table.source, table.rows, columns, keys, ids, subject, unset, unset, table.dropped, table.notes)
    _classify_rows(records, amt_chosen=amt is not None)
    _fill_covariates(records)
    _check(records)
    return Data(records)


def _say(notes: list[str], source: str, message: str) -> None:
    notes.append(message)
    warn(f"{source}: {message}", DataWarning)


def _drop_comments(sheet: Sheet, id_name: str) -> None:
    name, cells = next(iter(sheet.columns.items()))
    if not is_numeric(cells):
        codes, texts = distinct(cells)
        marked = [text[:1] in ("#", "@", ";", "C") or text == "c" for text in texts]
        numbers = [parse_number(text) is not None for text, mark in zip(texts, marked) if not mark]
        if key(name) == "c" or (numbers and all(numbers)):
            unwanted = np.array(marked, dtype=bool)[codes]
            if name == id_name and (doubtful := [text for text in texts if text[:1] == "C" and text[1:].isdecimal()]):
                message = (
                    f"The rows of {listed(doubtful)} were dropped as commented out. If they are subjects, rename them."
                )
                _say(sheet.notes, sheet.source, message)
            sheet.drop(unwanted, "commented out")
    if pd.isna(sheet.columns[id_name]).any():
        sheet.drop(np.all([pd.isna(cells) for cells in sheet.columns.values()], axis=0), "empty")
    if not len(sheet.rows):
        raise DataError(f"{sheet.source} has no rows of data. It needs one row for each observation.")


def _subjects(sheet: Sheet, name: str, repeated: str | None) -> tuple[np.ndarray, np.ndarray]:
    cells = sheet.columns[name]
    if not is_numeric(cells):
        codes, texts = distinct(cells)
        numbers = [parse_number(text.replace(",", ".")) for text in texts]
        # "01" and "1", or "1.1" and "1.10", may be two subjects: only distinct whole numbers are read as numbers.
        whole = all(n is not None and (np.isnan(n) or (n.is_integer() and abs(n) < 2**53)) for n in numbers)
        padded = any(text[:1] == "0" and text[1:2].isdecimal() for text in texts)
        if whole and not padded and not any("," in text and text.rstrip("0")[-1] != "," for text in texts):
            cells = np.array(numbers, dtype=float)[codes]
        else:
            cells = np.array([None if is_missing(text) and len(text) < 2 else text for text in texts], dtype=object)[
                codes
            ]
    subject, ids = pd.factorize(cells)
    if subject.min() < 0:
        raise DataError(f"{sheet.where(int(subject.argmin()))}: column {name} is empty. Give every row its subject.")
    if ids.dtype.kind == "f" and (np.abs(ids) < 2**53).all() and (ids % 1 == 0).all():
        ids = ids.astype(np.int64)
    begins = np.concatenate([[True], subject[1:] != subject[:-1]])
    if begins.sum() > len(ids):
        if repeated == "split":
            runs = pd.Series(subject[begins])
            turns = runs.groupby(runs).cumcount() + 1
            labels = [str(ids[run]) + f" ({turn})" * (turn > 1) for run, turn in zip(runs, turns)]
            sheet.notes.append("An identifier that comes back starts a new subject.")
            return begins.cumsum() - 1, np.array(labels, dtype=object)
        row = int(np.argmax(subject < np.maximum.accumulate(subject)))
        message = f"Subject {ids[subject[row]]} comes back at row {sheet.rows[row]}; all rows with one identifier were joined."
        if repeated == "join":
            sheet.notes.append(message)
        else:
            remedy = " NONMEM would start a new subject: pass repeated_ids='split' for that, or 'join' to confirm this."
            _say(sheet.notes, sheet.source, message + remedy)
    return subject, ids


def _columns(
    sheet: Sheet, roles: dict[str, str], choices: Choices, decimal: str | None, order: str | None, subject: np.ndarray
) -> dict[str, Column]:
    cells = dict(sheet.columns)
    time = roles.get("time")
    if time and (choices["date"] or has_clock_times(cells[time])):
        first_row = np.unique(subject, return_index=True)[1][subject]
        cells[time] = elapsed_hours(sheet, time, roles.get("date"), order, first_row)
        sheet.notes.append("Time is in hours since each subject's first row.")
    else:
        if time and cells[time].dtype.kind == "m":
            cells[time] = cells[time] / np.timedelta64(1, "h")
            sheet.notes.append("Time is in hours.")
        if (date := roles.pop("date", None)) and time and key(date) != "date":
            raise DataError(
                f"{sheet.source} has dates in {date}, but {time} holds no clock times. Pass date={date!r} if it is the "
                "hour of the day, or date=False if it is the time since the start."
            )
    texts = {name: distinct(values) for name, values in cells.items() if not is_numeric(values)}
    labels = {roles["id"], roles.get("date")}
    decimal = decimal or decimal_mark(sheet, {name: found for name, found in texts.items() if name not in labels})
    return {
        key(name): parse_column(name, *texts[name], decimal) if name in texts else Column(name, values.astype(float))
        for name, values in cells.items()
    }


def _classify_rows(records: Records, amt_chosen: bool) -> None:
    roles = records.roles
    outcome, evid = records.role("y", np.nan), records.role("evid", np.nan)
    observed = ~np.isnan(outcome) & (records.role("mdv") == 0) & ~(evid > 0)
    if roles.get("amt") == "dose" and not amt_chosen:
        dose = records.columns["dose"]
        everywhere = "y" not in roles and "evid" not in roles and (dose.values > 0).all()
        if dose.levels is not None or everywhere or (np.nan_to_num(dose.values[observed]) != 0).any():
            del roles["amt"]
    if "amt" not in roles:
        for role in DOSE_DETAILS:
            roles.pop(role, None)
    gives = (records.role("amt") > 0) | ((records.role("ss") > 0) & (records.role("rate") != 0))
    records.evid = np.where(np.isnan(evid), gives, evid)
    records.scored = observed & (records.evid == 0)
    lost = observed & ~records.scored & (outcome != 0)
    if lost.any():
        message = (
            f"{int(lost.sum())} rows, the first at row {records.rows[lost.argmax()]}, hold both a dose and an outcome; "
            "they were read as doses only. Give each observation its own row, or pass amt=False if these are not doses."
        )
        _say(records.notes, records.source, message)
    if roles.get("cmt") == "adm" and (records.role("cmt", 1.0)[records.is_dose] != 1).any():
        _say(records.notes, records.source, "ADM was read as the dose's compartment. Rename it CMT to confirm that.")


def _fill_covariates(records: Records) -> None:
    """A value that stands on a subject's first row, and never changes, holds for its other rows."""
    filled = []
    for name, column in records.columns.items():
        missing = np.isnan(column.values)
        if name not in records.roles.values() and missing.any():
            first = column.values[records.first_rows][records.subject]
            if ((column.values == first) | missing).all() and (missing & ~np.isnan(first)).any():
                column.values = first
                filled.append(column.name)
    if filled:
        records.notes.append(f"Filled in from each subject's first row: {listed(filled)}.")


def _check(records: Records) -> None:
    for role, name in records.roles.items():
        if role not in ("id", "endpoint", "occasion", "date", "limit"):
            column = records.columns[name]
            records.refuse(np.isinf(records.numbers(column)), f"{column.name} is infinite. Correct it.")
    if "time" in records.roles:
        records.refuse(np.isnan(records.role("time", np.nan)), "the time is missing. Give it, or remove the row.")
    if "evid" in records.roles:
        records.refuse(~np.isin(records.evid, range(5)), "EVID must be 0, 1, 2, 3 or 4. Correct it.")
    if "amt" in records.roles:
        records.refuse(records.role("amt") < 0, "the amount is negative. Correct it, or pass amt=False.")
        doses = np.bincount(records.subject, records.is_dose * (1 + np.maximum(records.role("addl"), 0)))
        records.refuse(
            (doses > MAX_DOSES_A_SUBJECT)[records.subject] & (records.role("addl") == records.role("addl").max()),
            f"with ADDL the subject has more than {MAX_DOSES_A_SUBJECT:,} doses. Correct ADDL, or use SS.",
        )
    if len(records) > MAX_ROWS_A_SUBJECT:
        records.refuse(
            (np.bincount(records.subject) > MAX_ROWS_A_SUBJECT)[records.subject],
            f"the subject has more than {MAX_ROWS_A_SUBJECT:,} rows. Check that id= names the right column.",
        )
    records.endpoints  # noqa: B018 (computing it checks it)
