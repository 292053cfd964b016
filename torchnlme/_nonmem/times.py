"""NM-TRAN's clock times and dates, and TRANSLATE. It writes the times that it computes with two decimals."""

import datetime
import functools
import math
import re

import numpy as np

from .fields import Fields, fortran_number
from .options import Option

DATES = {"DATE": "mdy", "DAT1": "dmy", "DAT2": "ymd", "DAT3": "ydm"}
_DECIMALS = 2
_COMMON_YEAR = 2001  # Of a date that gives none.


def _hours(text: str) -> float:
    parts = [fortran_number(part or "0") for part in text.split(":")]
    return sum(part / 60**place for place, part in enumerate(parts)) if len(parts) <= 3 else math.nan


def _day(order: str, pivot: int, text: str) -> float:
    """A number alone counts days. A year of two digits is in this century up to `pivot`."""
    if math.isfinite(day := fortran_number(text)) and not re.search(r"\d-", text):
        return day
    parts = re.split(r"\D", text)
    try:
        given = dict(zip(order if len(parts) == 3 else order.replace("y", ""), map(int, parts), strict=True))
        year = given.get("y", _COMMON_YEAR)
        year += 0 if year >= 100 else 2000 if year <= pivot else 1900
        return datetime.date(year, given["m"], given["d"]).toordinal()
    except (ValueError, OverflowError):
        return math.nan


def _rounded(values: np.ndarray, decimals: int) -> np.ndarray:
    return np.round(values + 1e-9 * np.sign(values) * 10.0**-decimals, decimals)


def in_hours(
    fields: Fields, positions: dict[str, int], kept: dict[str, str], ids: np.ndarray, pivot: int
) -> dict[str, np.ndarray]:
    """TIME and II. With a date or any clock time, TIME counts from each subject's first row."""
    columns = {name: fields.numbers(positions[name], name, _hours) for name in kept if name in {"TIME", "II"}}
    clocks = {name: np.array([":" in text for text in fields.text(positions[name])]) for name in columns}
    if "II" in columns:
        columns["II"] = np.where(clocks["II"], _rounded(columns["II"], _DECIMALS), columns["II"])
    date = next((name for name in DATES if name in positions), None)
    if "TIME" in columns and (date or clocks["TIME"].any()):
        days = fields.numbers(positions[date], date, functools.partial(_day, DATES[date], pivot)) if date else 0 * ids
        first = np.maximum.accumulate(np.where(np.diff(ids, prepend=np.nan) != 0, np.arange(len(ids)), 0))
        columns["TIME"] = _rounded(24 * (days - days[first]) + columns["TIME"] - columns["TIME"][first], _DECIMALS)
        columns |= {date: days} if date and date in kept else {}
    return columns


def translate(option: Option, columns: dict[str, np.ndarray], kept: dict[str, str]) -> None:
    """TIME/24 keeps two decimals; TIME/24.000 and TIME/24/3 keep three."""
    for part in re.split(r"[\s,]+", re.sub(r"\s*/\s*", "/", option.bare.upper().strip())):
        found = re.fullmatch(r"(\w+)/(\d{0,9}(?:\.(\d{0,15}))?)(?:/(\d\d?))?", part, re.ASCII)
        if not found or kept.get(found[1]) not in ("TIME", "II") or not fortran_number(found[2]) > 0:
            raise option.line.error("TRANSLATE takes (TIME/24, II/24), or other divisors. Correct it.")
        decimals = int(found[4] or 0) or len(found[3] or "") or _DECIMALS
        columns[kept[found[1]]] = _rounded(columns[kept[found[1]]] / float(found[2]), min(decimals, 15))
