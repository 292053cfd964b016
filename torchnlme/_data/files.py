"""Opens a file by what it holds, whatever its name: text, a workbook, Parquet or SAS transport."""

import io
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from .._errors import DataError, listed
from .layout import Likeness, Row, tabulate, top_rows
from .sheet import Sheet, from_frame
from .text import choose_separator, decode, split, unwrap

_CARD = 80  # A SAS transport file is padded with spaces to a multiple of this many bytes.


def from_file(
    path: Path,
    likeness: Likeness,
    names: Sequence[str] | None,
    sep: str | None,
    encoding: str | None,
    sheet: str | int | None,
) -> Sheet:
    if not path.is_file():
        raise FileNotFoundError(f"There is no data file at {path.resolve()}. Check the path and the working folder.")
    with path.open("rb") as file:
        start = file.read(20)
    try:
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _read_workbook(path, likeness, names, sheet)
        if start.startswith((b"PAR1\x15", b"HEADER RECORD*")):
            frame = pd.read_parquet(path) if start.startswith(b"PAR1") else _read_transport(path, encoding)
            table = from_frame(frame, str(path), names)
            table.rows = np.arange(1, len(frame) + 1)
            return table
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:  # Each library has its own ways to fail on a damaged file.
        raise DataError(f"{path} cannot be read ({error}). Check that it is whole, or save it as CSV.") from error
    notes: list[str] = []
    text = unwrap(decode(path, encoding, notes))
    separator = sep or choose_separator(path, text, likeness, None if names is None else len(names))
    table = tabulate(str(path), split(path, text, separator), likeness, names, typed=False)
    if not sep and separator == " " and (mixed := [name for name in table.columns if re.search("[,;]", name)]):
        raise DataError(
            f"{path}: the header mixes spaces with another separator, in {mixed[0]!r}. Use one throughout, or pass "
            "sep=' ' if that is a column's name."
        )
    table.notes, table.separator = notes, separator
    return table


def _read_workbook(path: Path, likeness: Likeness, names: Sequence[str] | None, sheet: str | int | None) -> Sheet:
    with path.open("rb") as file, pd.ExcelFile(file, engine="calamine") as book:
        titles = book.sheet_names
        wanted = [title for number, title in enumerate(titles) if sheet in (None, title, number)]
        frames = {title: pd.read_excel(book, title, header=None, dtype=object, na_filter=False) for title in wanted}
    sheets = {title: list(enumerate(frame.to_numpy().tolist(), 1)) for title, frame in frames.items()}
    filled = [title for title, rows in sheets.items() if rows] or wanted[:1]
    # A table's header names the identifier, which counts twice, and one more role.
    tables = [title for title in filled if any(likeness(cells) > 2 for _, cells in top_rows(iter(sheets[title])))]
    if len(found := tables or filled) != 1:
        raise DataError(f"{path} has the sheets {listed(map(repr, titles))}. Choose one with read_data(..., sheet=).")
    _restore_errors(path, found[0], sheets[found[0]])
    table = tabulate(str(path), iter(sheets[found[0]]), likeness, names, typed=True)
    table.notes += [f"The sheet {found[0]!r} was read."] * (len(titles) > 1)
    return table


def _restore_errors(path: Path, title: str, rows: list[Row]) -> None:
    """calamine gives a failed formula, such as #DIV/0!, as an empty cell, which would pass for a missing value."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as book:
        if "xl/workbook.xml" not in book.namelist():
            return
        entries = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        entry = next(entry for entry in entries if entry.get("name") == title)
        link = next(value for name, value in entry.items() if name.endswith("}id"))
        links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
        target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
        text = book.read(target[1:] if target.startswith("/") else f"xl/{target}")
    if b't="e"' not in text:
        return
    for cell in ElementTree.fromstring(text).iterfind(".//{*}c[@t='e']"):
        if place := re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", "")):
            column = sum((ord(letter) - ord("@")) * 26**power for power, letter in enumerate(place[1][::-1]))
            if int(place[2]) <= len(rows) and column <= len(cells := rows[int(place[2]) - 1][1]):
                cells[column - 1] = cell.findtext("{*}v", "")


def _read_transport(path: Path, encoding: str | None) -> pd.DataFrame:
    raw = path.read_bytes()
    if len(raw) % _CARD:
        raise ValueError("it is cut short")
    if raw.count(b"HEADER RECORD*******MEMBER") > 1:
        raise DataError(f"{path} holds several data sets. Export the one to be read to a file of its own.")
    with pd.read_sas(io.BytesIO(raw), format="xport", encoding=None, iterator=True) as reader:
        # pandas takes blank text near the end for padding, and so may lose the last row.
        length, body = reader.record_length, raw[reader.record_start :]
        reader.nobs = -(-len(body.rstrip(b" ")) // length)
        frame = reader.read() if reader.nobs else pd.DataFrame(columns=reader.columns)
    for name, field in zip(frame.columns, reader.fields):
        column, form = frame[name], field["nform"].upper()
        if field["ntype"] != "numeric":
            try:
                frame[name] = [cell.decode(encoding or "utf-8") for cell in column]
            except UnicodeDecodeError:
                frame[name] = [cell.decode(encoding or "cp1252") for cell in column]
            continue
        column = column.mask(column.abs() == 16.0**-65, 0.0)  # pandas reads IBM's zero as this.
        if form.startswith((b"DATETIME", b"E8601DT", b"IS8601DT")):
            column = pd.to_datetime(column, unit="s", origin="1960-01-01")
        elif form.startswith((b"TIME", b"TOD", b"HHMM", b"E8601TM", b"IS8601TM")):
            column = pd.to_timedelta(column, unit="s")
        frame[name] = column
    return frame
