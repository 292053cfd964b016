"""Dates and clock times, as hours since each subject's first row."""

import datetime
import re

import numpy as np

from .._errors import DataError
from .cells import distinct, is_missing, parse_number
from .sheet import Sheet, key

_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*([ap]m)?", re.IGNORECASE | re.ASCII)
_STAMP = re.compile(r"(\d+[-/.]\w+[-/.]\d+)(?:[T ]+(\d+:.*))?", re.ASCII)
_NONMEM_ORDERS = {"dat1": "dmy", "dat2": "ymd", "dat3": "ydm"}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def has_clock_times(cells: np.ndarray) -> bool:
    if cells.dtype.kind != "O":
        return cells.dtype.kind == "M"
    texts = distinct(cells)[1]
    return 2 * sum(bool(_CLOCK.fullmatch(text) or _STAMP.match(text)) for text in texts) >= max(len(texts), 1)


def _hours(text: str) -> float | None:
    if not (match := _CLOCK.fullmatch(text)):
        return parse_number(text)
    hour, minute, second, half = match.groups()
    whole = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
    return whole + int(minute) / 60 + float(second or 0) / 3600


def _day(text: str, order: str) -> float | None:
    if text.isdecimal() and len(text) == 8:
        text, order = f"{text[:4]}-{text[4:6]}-{text[6:]}", "ymd"
    if not (match := _STAMP.match(text)):
        return parse_number(text)
    parts = dict(zip(order, re.split(r"[-/.]", match[1])))
    try:
        month = _MONTHS.index(parts["m"][:3].lower()) + 1 if parts["m"].isalpha() else int(parts["m"])
        year = int(parts["y"])
        year += 0 if year > 99 else 2000 if year <= 50 else 1900  # NONMEM's rule for two digits
        return datetime.date(year, month, int(parts["d"])).toordinal()
    except (ValueError, OverflowError):
        return None


def _parsed(sheet: Sheet, name: str, codes: np.ndarray, texts: list[str], values: list[float | None]) -> np.ndarray:
    if None in values:
        code = values.index(None)
        raise DataError(
            f"{sheet.where(int(np.argmax(codes == code)))}: {texts[code]!r} in column {name} is not a date or a time. "
            "Write dates as 2024-01-31 and times as 13:45, or pass date_order=."
        )
    return np.array(values, dtype=float)[codes]


def _days(sheet: Sheet, name: str, codes: np.ndarray, texts: list[str], order: str | None) -> np.ndarray:
    order = order or _NONMEM_ORDERS.get(key(name)[:4])
    year_first = any(re.match(r"\d{4}\D", text) for text in texts)
    readings = [
        [_day(text, each) for text in texts]
        for each in ([order] if order else ["ymd"] if year_first else ["mdy", "dmy"])
    ]
    possible = [reading for reading in readings if None not in reading] or readings[:1]
    days = [_parsed(sheet, name, codes, texts, reading) for reading in possible]
    if len(days) > 1 and not np.array_equal(days[0], days[1], equal_nan=True):
        row = int(np.nanargmax(np.abs(days[0] - days[1]) > 0))
        raise DataError(
            f"{sheet.where(row)}: {texts[codes[row]]!r} in column {name} may have the day or the month first. "
            "Pass date_order='dmy' or date_order='mdy'."
        )
    return days[0]


def elapsed_hours(sheet: Sheet, time: str, date: str | None, order: str | None, first_row: np.ndarray) -> np.ndarray:
    """`first_row` gives, for each row, the position of its subject's first."""
    codes, texts = distinct(sheet.columns[time])
    stamps = [_STAMP.fullmatch(text) for text in texts]
    days = np.zeros(len(codes))
    if any(stamps):
        _parsed(
            sheet,
            time,
            codes,
            texts,
            [0.0 if stamp or is_missing(text) else None for stamp, text in zip(stamps, texts)],
        )
        days = _days(sheet, time, codes, texts, order)
        texts = [(stamp[2] or "0") if stamp else "" for stamp in stamps]
    elif date:
        days = _days(sheet, date, *distinct(sheet.columns[date]), order)
    hours = _parsed(sheet, time, codes, texts, [_hours(text) for text in texts])
    elapsed = 24 * (days - days[first_row]) + (hours - hours[first_row])
    backwards = (np.diff(elapsed) < 0) & (np.diff(first_row) == 0)
    if backwards.any() and not (date or any(stamps)):
        raise DataError(
            f"{sheet.where(int(backwards.argmax()) + 1)}: the clock time in column {time} runs backwards, and there is "
            "no date. Add a DATE column, or give the time in hours."
        )
    return elapsed
