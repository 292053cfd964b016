"""SAS's data sets and transport files, through ReadStat."""

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from .sheet import Sheet, from_frame, key

TRANSPORT, DATA_SET = b"HEADER RECORD*", bytes(12) + bytes.fromhex("c2ea8160b31411cfbd920800")
_CARD = 80  # A transport file is padded with spaces to a multiple of this many bytes.
# SAS keeps seconds or days, and only a column's format says which. They are tried in this order.
_MOMENT = re.compile(r"DATETIME|DATEAMPM|DT|MDYAMPM|NLDATM|[A-Z]{3}DFDT|(B|E|IS)8601(D[TNXZ]|LX)")
_CLOCK = re.compile(r"(TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIME|NLTIMAP|(B|E|IS)8601(T[MXZ]|LZ))[\d.]*$")
_DATE = re.compile(
    r"DATE|NLDATE|DDMMYY|MMDDYY|MMYY|MONYY|YYM|YYQ|WEEKDAT|WORDDAT|JUL(IAN|DAY)|[A-Z]{3}DF(D|MY|W)|(B|E|IS)8601DA"
    r"|MINGUO|NENGO|PDJUL|HDATE|HEBDATE|(DAY|DOWNAME|WEEK[UVW]|WEEKDAY|MONNAME|MONTH|QTRR?|YEAR)[\d.]*$"
)
_RENAMED = re.compile(r"_duplicated\d+$")  # What ReadStat's wrapper adds to a repeated name.


def _decoded(texts: Sequence[Any], encoding: str | None) -> list[str]:
    """A transport file does not name its encoding. It was read as Latin-1, which keeps every byte."""
    cells = [text.encode("latin-1") if isinstance(text, str) else b"" for text in texts]
    try:
        return [cell.decode(encoding or "utf-8") for cell in cells]
    except UnicodeDecodeError:
        return [cell.decode(encoding or "cp1252") for cell in cells]


def _frame(path: Path, raw: bytes, encoding: str | None) -> tuple[pd.DataFrame, list[str]]:
    """With each column's format."""
    import pyreadstat

    transport = raw.startswith(TRANSPORT)
    if transport and len(raw) % _CARD:
        raise ValueError("it is cut short")
    if transport and raw.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError(f"{path} holds several data sets. Export the one to be read to a file of its own.")
    read, as_bytes = pyreadstat.read_xport if transport else pyreadstat.read_sas7bdat, transport or encoding
    with warnings.catch_warnings(action="ignore"):
        found = read(io.BytesIO(raw), encoding="ISO-8859-1" if as_bytes else None, disable_datetime_conversion=True)
    frame, about = pd.DataFrame(found[0]), found[1]
    for name, kind in about.readstat_variable_types.items():
        if kind == "string" and as_bytes:
            frame[name] = _decoded(frame[name], encoding)
    return frame, [(about.original_variable_types.get(name) or "").upper() for name in frame.columns]


def read_sas(path: Path, raw: bytes, names: Sequence[str] | None, encoding: str | None) -> Sheet:
    frame, formats = _frame(path, raw, encoding)
    titles, dates = names or [_RENAMED.sub("", name) for name in frame.columns], set()
    for name, title, form in zip(frame.columns, titles, formats):
        if frame[name].dtype.kind != "f":
            continue
        if _MOMENT.match(form):
            frame[name] = pd.to_datetime(frame[name], unit="s", origin="1960-01-01")
        elif _CLOCK.match(form):
            frame[name] = pd.to_timedelta(frame[name], unit="s")
        elif _DATE.match(form):
            dates.add(key(title))
    sheet = from_frame(frame, str(path), titles)
    sheet.rows, sheet.in_days = np.arange(1, len(frame) + 1), dates
    return sheet
