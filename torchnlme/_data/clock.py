"""Dates and clock times, as hours since each subject's first row."""

import datetime
import re
from typing import Any

import numpy as np

from .._errors import DataError
from .cells import Texts, distinct, first_with, hours, is_missing, is_numeric, parse_number
from .sheet import Cells, Sheet, key

_CLOCK = re.compile(
    r"(\d{1,9}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*([ap]m)?\s*(?:(Z|UTC)|([-+])(\d\d):?(\d\d)?)?", re.I | re.ASCII
)
_DATE = (
    r"(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})"
    r"|(\d{1,4})[-/. ]*([a-z]{3,9})[-/., ]*(\d{1,4})"
    r"|([a-z]{3,9})\.? (\d\d?),? (\d{4})"
)
_STAMP = re.compile(rf"(?:{_DATE})(?:[T:, ]+(?P<clock>\d+:.*))?", re.I | re.ASCII)
_NONMEM_ORDERS = {"dat1": "dmy", "dat2": "ymd", "dat3": "ydm"}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SAMPLE = 1000


def has_clock_times(cells: Cells) -> bool:
    if is_numeric(cells) or cells.dtype.kind in "mM":
        return cells.dtype.kind == "M"
    texts = [text for text in distinct(cells[:_SAMPLE])[1] if not is_missing(text)]
    return 2 * sum(bool(_CLOCK.fullmatch(text) or _STAMP.fullmatch(text)) for text in texts) >= max(len(texts), 1)


def _hours(text: str, decimal: str) -> float | None:
    if not (match := _CLOCK.fullmatch(text)):
        return parse_number(text, decimal)
    hour, minute, second, half, _, sign, zone_hour, zone_minute = match.groups()
    if half and int(hour) > 12 + 11 * (half.lower() == "pm"):
        return None
    whole = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
    zone = int(sign + "1") * (int(zone_hour) + int(zone_minute or 0) / 60) if sign else 0
    return whole - zone + int(minute) / 60 + float((second or "0").replace(",", ".")) / 3600


def _day(text: str, order: str) -> float | None:
    """A date as a count of days. A plain number is one already, as NONMEM, SAS and spreadsheets write it."""
    if re.fullmatch(r"[0-9]{6}|[0-9]{8}", text):
        text = f"{text[:-4]}-{text[-4:-2]}-{text[-2:]}"
    if not (match := _STAMP.fullmatch(text)):
        return None if (number := parse_number(text)) is None else np.floor(number)
    fields = [field for field in match.groups()[:-1] if field]
    if len(fields[0]) == 4 and fields[0].isdigit():
        order = "ydm" if order == "ydm" and fields[1].isdigit() else "ymd"
    elif fields[0].isalpha():
        order = "mdy"
    elif fields[1].isalpha():
        order = "ymd" if order == "ymd" and len(fields[2]) < 3 else "dmy"
    parts = dict(zip(order, fields))
    try:
        month = _MONTHS.index(parts["m"][:3].lower()) + 1 if parts["m"].isalpha() else int(parts["m"])
        year = int(parts["y"])
        year += 0 if year > 99 else 2000 if year <= 50 else 1900  # NONMEM's rule for two digits
        return datetime.date(year, month, int(parts["d"])).toordinal()
    except ValueError:
        return None


def _parsed(sheet: Sheet, name: str, found: Texts, values: list[float | None]) -> np.ndarray:
    codes, texts = found
    wrong = [code for code, value in enumerate(values) if value is None or not np.isfinite(value)]
    if wrong:
        problem = "is missing" if is_missing(texts[wrong[0]]) else f"holds {texts[wrong[0]]!r}, which cannot be read"
        raise DataError(
            f"{sheet.where(first_with(codes, wrong[0]))}: column {name} {problem}. Write every date as 2024-01-31 and "
            "every time as 13:45, or pass date_order=."
        )
    return np.array(values, dtype=float)[codes]


def _elapsed_days(sheet: Sheet, name: str, found: Texts, order: str | None, first_row: np.ndarray) -> np.ndarray:
    codes, texts = found
    order = order or _NONMEM_ORDERS.get(key(name)[:4])
    readings = {each: [_day(text, each) for text in texts] for each in ([order] if order else ["dmy", "mdy", "ymd"])}
    fewest = min(reading.count(None) for reading in readings.values())
    elapsed = {}
    for each, reading in readings.items():
        if reading.count(None) == fewest:
            days = _parsed(sheet, name, found, reading)
            elapsed[each] = days - days[first_row]
    first, *others = elapsed.values()
    if others and (differs := np.any([other != first for other in others], axis=0)).any():
        row = int(differs.argmax())
        raise DataError(
            f"{sheet.where(row)}: the order of day, month and year in {texts[codes[row]]!r} in column {name} is in "
            f"doubt. Pass {' or '.join(f'date_order={each!r}' for each in elapsed)}."
        )
    return first


def elapsed_hours(sheet: Sheet, roles: dict[str, str], options: dict[str, Any], first_row: np.ndarray) -> np.ndarray:
    """`first_row` gives, for each row, the position of its subject's first."""
    time, date = roles["time"], roles.get("date")
    order, decimal = options["date_order"], options["decimal"] or "."
    cells = sheet.columns[time]
    if cells.dtype.kind == "M" and not date:
        return hours(cells - cells[first_row])
    found = distinct(cells)
    stamps = [_STAMP.fullmatch(text) for text in found[1]]
    days = np.zeros(len(cells))
    if any(stamps):
        clock = _parsed(sheet, time, found, [_hours(stamp["clock"] or "0", ".") if stamp else None for stamp in stamps])
        days = _elapsed_days(sheet, time, found, order, first_row)
    else:
        clock = _parsed(sheet, time, found, [_hours(text, decimal) for text in found[1]])
        if date:
            _refuse_clock_without_colon(sheet, time, clock, first_row)
    # A spreadsheet may put one made-up date before every clock time.
    if date and not days.any():
        days = _elapsed_days(sheet, date, distinct(sheet.columns[date]), order, first_row)
    elapsed = 24 * days + (clock - clock[first_row])
    if not (date or any(stamps)):
        if (backwards := (elapsed[1:] < 0) | ((np.diff(elapsed) < 0) & (np.diff(first_row) == 0))).any():
            raise DataError(
                f"{sheet.where(int(backwards.argmax()) + 1)}: the clock time in column {time} runs backwards, and "
                "there is no date. Add a DATE column, or give the time in hours."
            )
        day = next((name for name in sheet.columns if key(name) == "day"), None)
        if day and options["date"] is None:
            sheet.doubt(0, f"column {time} was read without {day}. Pass date={day!r} to add it, or date=False.")
        if "amt" not in roles and (late := clock[first_row] != 0).any():
            sheet.doubt(
                int(late.argmax()),
                f"column {time} was read as the time of day, so each subject starts at 0. If it is the time since a "
                "dose, write it in hours.",
            )
    return elapsed


def _refuse_clock_without_colon(sheet: Sheet, time: str, values: np.ndarray, first_row: np.ndarray) -> None:
    """Beside a date, times that start at 800 or 1330 are hardly hours."""
    possible = ((values >= 0) & (values <= 2400)).all() and np.isin(values % 100, range(60)).all()
    if possible and np.median(values[first_row]) >= 100:
        row = int(np.argmax(values >= 100))
        raise DataError(
            f"{sheet.where(row)}: {values[row]:.0f} in column {time} may be a clock time. Write it with a colon if "
            "it is, or pass date=False if it is the time since the start."
        )


def refuse_hours_of_day(sheet: Sheet, time: str, date: str, values: np.ndarray, first_row: np.ndarray) -> None:
    """Beside a date, a plain number may be the hour of the day (as in NONMEM) or the time since the start."""
    _refuse_clock_without_colon(sheet, time, values, first_row)
    new_day = (np.diff(distinct(sheet.columns[date])[0]) != 0) & (np.diff(first_row) == 0)
    by_name = key(date) != "date" and not (values > 24).any()
    if (doubtful := new_day & (by_name | (values[1:] <= values[:-1]))).any():
        raise DataError(
            f"{sheet.where(int(doubtful.argmax()) + 1)}: the date in column {date} changes, but column {time} holds no "
            f"clock times. Pass date={date!r} if it is the hour of the day, or date=False if it is the time since the "
            "start."
        )
