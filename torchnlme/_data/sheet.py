"""Finds the table in a file: its encoding, separator, header and rows."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 200  # lines
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STARTS_AS_NUMBER = re.compile(r"[-+]?[.,]?\d|\.$")


@dataclass
class Sheet:
    """Columns of cells as they were found. `rows` holds what the user calls each row: its line, or its index label."""

    source: str
    columns: dict[str, np.ndarray]
    rows: np.ndarray
    dropped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    def where(self, position: int) -> str:
        return f"{self.source}, row {self.rows[position]}"

    def drop(self, unwanted: np.ndarray, reason: str) -> None:
        if unwanted.any():
            self.dropped[reason] += int(unwanted.sum())
            self.columns = {name: cells[~unwanted] for name, cells in self.columns.items()}
            self.rows = self.rows[~unwanted]


def key(name: object) -> str:
    """A column's name, as it is looked up."""
    return str(name).strip().lstrip("#@").strip().lower()


def _named(source: str, names: Sequence[object], columns: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    named: dict[str, np.ndarray] = {}
    for number, (name, cells) in enumerate(zip(names, columns), 1):
        title = str(name).strip().lstrip("#@").strip()
        if not title and all(pd.isna(cell) or not str(cell).strip() for cell in cells):
            continue
        if not title or title.lower() in ("drop", "skip"):
            title = f"column{number}"
        if key(title) in map(key, named):
            raise DataError(f"{source} has two columns called {title!r} (letter case is ignored). Rename one of them.")
        named[title] = cells
    return named


def from_frame(frame: pd.DataFrame, source: str = "the DataFrame", names: Sequence[str] | None = None) -> Sheet:
    rows = np.arange(len(frame)) if frame.index.nlevels > 1 else frame.index.to_numpy()
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame, rows = frame.reset_index(levels), np.arange(len(frame))
    if names is not None and len(names) != frame.shape[1]:
        raise DataError(f"{source} has {frame.shape[1]} columns, but `names` has {len(names)}. Give one name a column.")
    columns = [column.to_numpy(copy=True) for _, column in frame.items()]
    return Sheet(source, _named(source, frame.columns if names is None else names, columns), rows)


def _decode(path: Path, encoding: str | None, notes: list[str]) -> str:
    raw = path.read_bytes()
    encoding = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:200]:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = raw.decode(attempt)
        except (UnicodeError, LookupError):
            continue
        if attempt == "cp1252" and not encoding:
            notes.append(
                "The file is not UTF-8, and was read as Windows-1252. If its text looks wrong, pass encoding=."
            )
        if "\0" not in text:
            return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\r\n", "\n")
    raise DataError(f"{path} is not text in a known encoding. Save it as CSV (UTF-8), or pass encoding=.")


def _split(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        text = re.sub(r"(?m)^ | $", "", re.sub(r"[^\S\n]+", " ", re.sub(r"\r\n?", "\n", text)))
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"{path}, row {line}: {error}. Look for a quotation mark that is never closed.") from None


def _choose_separator(path: Path, text: str, known: set[str], width: int | None) -> str:
    """The separator under which the top of the file looks most like a table."""
    top = "\n".join(text[:30_000].splitlines()[: 2 * _HEADER_WITHIN])

    def merit(separator: str) -> tuple[bool, int, bool, int]:
        rows = [cells for _, cells in _split(path, top, separator)]
        names = max((len(known.intersection(map(key, cells))) for cells in rows if len(cells) > 1), default=0)
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        usual, count = widths.most_common(1)[0] if widths else (0, 0)
        return usual == width, names, separator != " " and 2 * count > len(rows), count

    return max(_SEPARATORS, key=merit)


def _is_data(cells: Sequence[Any]) -> bool:
    filled = [text for cell in cells if (text := str(cell).strip())]
    return len(filled) > 1 and 2 * sum(bool(_STARTS_AS_NUMBER.match(text)) for text in filled) >= len(filled)


def _find_header(source: str, rows: list[tuple[int, list[Any]]], known: set[str]) -> int:
    """The row with the most known names; of equals, the widest, since a title may use such words too."""
    top = rows[:_HEADER_WITHIN]
    usual = Counter(len(cells) for _, cells in top).most_common(1)[0][0]
    merits = [
        (len(known.intersection(map(key, cells))) * (len(cells) >= usual - 1), sum(cell != "" for cell in cells))
        for _, cells in top
    ]
    best = merits.index(max(merits))
    if not merits[best][0] and _is_data(top[best][1]):
        raise DataError(f"{source} has no header. Name its columns: read_data(..., names=['id', 'time', 'dv', ...]).")
    for line, cells in top[:best]:
        if len(cells) == len(top[best][1]) and _is_data(cells):
            raise DataError(f"{source}, row {line}: there is data above the header. Move the header to the top.")
    return best


def _tabulate(
    source: str, lines: Iterator[tuple[int, list[Any]]], known: set[str], names: Sequence[str] | None
) -> Sheet:
    dropped: Counter[str] = Counter()
    rows = []
    for line, cells in lines:
        if any(str(cell).strip() for cell in cells):
            rows.append((line, cells))
        else:
            dropped["empty"] += 1
    if not rows:
        raise DataError(f"{source} is empty. It needs a header and one row for each observation.")
    if names is None:
        first = _find_header(source, rows, known)
        header, rows = rows[first][1], rows[first + 1 :]
        if header[0] in ("#", "@") and rows and len(header) == len(rows[0][1]) + 1:
            header = header[1:]
        dropped["above the header"] += first
    else:
        header = list(names)
    header_keys = [key(name) for name in header]
    kept, numbers = [], []
    for line, cells in rows:
        start = str(cells[0]).lstrip()
        if key(start) == header_keys[0] and [key(cell) for cell in cells] == header_keys:
            dropped["a repeated header"] += 1
        elif (
            start[:1] in ("#", "@", ";", "C")
            and len(cells) != len(header)
            and not (start[:1] == "C" and _is_data(cells))
        ):
            dropped["commented out"] += 1
        else:
            kept.append(cells if len(cells) == len(header) else _fit_width(f"{source}, row {line}", cells, header))
            numbers.append(line)
    table = np.empty((len(kept), len(header)), dtype=object)
    if kept:
        table[:] = kept
    return Sheet(source, _named(source, header, list(table.T)), np.array(numbers, dtype=int), +dropped)


def _fit_width(where: str, cells: list[Any], header: list[Any]) -> list[Any]:
    """Separators at the end of a line are harmless. Any other difference may have shifted the columns."""
    if any(str(cell).strip() for cell in [*cells[len(header) :], *header[len(cells) :]]):
        raise DataError(
            f"{where} has {len(cells)} values, but there are {len(header)} columns. Write a dot for a missing value, "
            "quote a value that holds the separator, and start a comment with #."
        )
    return (cells + [""] * len(header))[: len(header)]


def _read_excel(path: Path, sheet: str | int | None) -> Iterator[tuple[int, list[Any]]]:
    with pd.ExcelFile(path, engine="calamine") as book:
        frames = {name: book.parse(name, header=None, dtype=object, na_filter=False) for name in book.sheet_names}
    filled = [name for name, frame in frames.items() if frame.size]
    chosen = list(frames)[sheet] if isinstance(sheet, int) else sheet or (filled[0] if len(filled) == 1 else None)
    if chosen not in frames:
        raise DataError(f"{path} has the sheets {filled}. Choose one with read_data(..., sheet=).")
    return enumerate(frames[chosen].to_numpy().tolist(), 1)


def from_file(
    path: Path,
    known: set[str],
    names: Sequence[str] | None,
    sep: str | None,
    encoding: str | None,
    sheet: str | int | None,
) -> Sheet:
    """`known` holds the column names that mark the header."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no data file at {path.resolve()}. Check the path and the working folder.")
    with path.open("rb") as file:
        start = file.read(20)
    try:
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _tabulate(str(path), _read_excel(path, sheet), known, names)
        if start.startswith((b"PAR1", b"HEADER RECORD*")):
            frame = pd.read_parquet(path) if start.startswith(b"PAR1") else _read_transport(path)
            table = from_frame(frame, str(path), names)
            table.rows = np.arange(1, len(frame) + 1)
            return table
    except DataError:
        raise
    except Exception as error:
        raise DataError(f"{path} cannot be read ({error}). Check that it is whole, or save it as CSV.") from error
    notes: list[str] = []
    text = _decode(path, encoding, notes)
    separator = sep or _choose_separator(path, text, known, None if names is None else len(names))
    table = _tabulate(str(path), _split(path, text, separator), known, names)
    table.notes += notes
    return table


def _read_transport(path: Path) -> pd.DataFrame:
    frame = pd.read_sas(path, format="xport", encoding="cp1252")
    numbers = frame.select_dtypes("number")
    frame[numbers.columns] = numbers.mask(numbers.abs() == 16.0**-65, 0.0)  # pandas reads IBM's zero as this.
    return frame
