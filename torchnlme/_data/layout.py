"""Finds the table among the rows of a file: its header, and the lines that are no part of it."""

import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, MutableSequence, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from . import row_names
from .sheet import FAILED_FORMULA, Sheet, key, named

Row = tuple[int, list[Any]]  # A line's number, and its cells.
Likeness = Callable[[Sequence[Any]], int]  # How much a row looks like the header.

_HEADER_WITHIN = 1000  # rows
_ENOUGH_DATA = 30  # rows
_CHUNK = 100_000  # Cells are packed into arrays this many at a time: as Python strings they take ten times the memory.
_STARTS_AS_NUMBER = re.compile(r"[-+]?[.,]?\d|\.$")
_TABLE_TITLE = re.compile(r"TABLE NO\. *[\d*]")  # NONMEM repeats it every 900 rows, and for each table in a file.
# A spreadsheet's error, such as #N/A or #REF!, is a value.
_COMMENT = re.compile(rf"\s*(?!#N/A|{FAILED_FORMULA.pattern}$)([#@;]|```)")


def is_comment(first_cell: Any) -> bool:
    return bool(_COMMENT.match(str(first_cell)))


def _filled(cells: Sequence[Any]) -> list[str]:
    return [text for cell in cells if (text := str(cell).strip())]


def _numbers(cells: Sequence[Any]) -> int:
    return sum(bool(_STARTS_AS_NUMBER.match(text)) for text in _filled(cells))


def is_data(cells: Sequence[Any]) -> bool:
    return 1 < len(_filled(cells)) <= 2 * _numbers(cells)


def top_rows(rows: Iterator[Row]) -> list[Row]:
    """Takes enough rows to hold the header and some data."""
    top, data = [], 0
    for row in islice(rows, _HEADER_WITHIN):
        top.append(row)
        data += is_data(row[1]) and not is_comment(row[1][0])
        if data >= _ENOUGH_DATA:
            break
    return top


def _find_header(source: str, top: list[Row], likeness: Likeness) -> int:
    widths = Counter(len(cells) for _, cells in top if _filled(cells) and not is_comment(cells[0]))
    usual = widths.most_common(1)[0][0] if widths else 0
    merits = []
    for _, cells in top:
        like, words = likeness(cells), not is_data(cells)
        # A title may use the same words as the header, but is seldom as wide as the rows.
        merits.append((like > 0 and words and abs(len(cells) - usual) <= 1, like, len(_filled(cells))))
    best = merits.index(max(merits))
    if best + 1 < len(top) and merits[best + 1] == merits[best] and is_comment(top[best][1][0]):
        best += 1
    header = top[best][1]
    if not merits[best][1] and is_data(header):
        raise DataError(f"{source} has no header. Name its columns: read_data(..., names=['id', 'time', 'dv', ...]).")
    for line, cells in top[:best]:
        if len(cells) == len(header) and _numbers(cells) > 1 and is_data(cells) and not is_comment(cells[0]):
            raise DataError(
                f"{source}, row {line}: there is data above the header. Move the header to the top, or start this "
                "line with #."
            )
    return best


def _row_names(header: list[Any], body: list[Row], likeness: Likeness, quoted: bool) -> row_names.Verdict:
    rows = [[str(cell).strip() for cell in cells] for _, cells in body if _numbers(cells) and not is_comment(cells[0])]
    id_position = max(range(len(header)), key=lambda position: likeness([header[position]]))
    return row_names.judge([str(name).strip() for name in header], rows, id_position, quoted)


def tabulate(
    source: str, rows: Iterator[Row], likeness: Likeness, names: Sequence[str] | None, typed: bool, quoted: bool = False
) -> Sheet:
    """`typed` says that cells may be numbers or dates, as a workbook's are. `quoted` is as in `row_names`."""
    top, verdict = top_rows(rows), row_names.Verdict()
    if not any(_filled(cells) for _, cells in top):
        raise DataError(f"{source} is empty. It needs a header and one row for each observation.")
    if names is None:
        above = _find_header(source, top, likeness)
        header, body = top[above][1], top[above + 1 :]
        if header[0] in ("#", "@") and any(len(cells) == len(header) - 1 and is_data(cells) for _, cells in body):
            header = header[1:]
        verdict = _row_names(header, body, likeness, quoted) if _filled(header) else verdict
    else:
        header = list(names)
        # A title may hold a number, but then it is not as wide as the rows.
        starts = (_numbers(cells) > (len(cells) != len(header)) for _, cells in top)
        above = next((position for position, found in enumerate(starts) if found), len(top))
        body = top[above:]
        if quoted and _row_names(header, body, likeness, quoted) == row_names.Verdict(has_names=True):
            verdict = row_names.Verdict(has_names=True)
    if verdict.has_names:
        header = ["", *header]
        while not str(header[-1]).strip():
            header.pop()
    dropped = Counter({"above the table": above})
    repeats = {_keys(cells): "a repeated title" for _, cells in top[:above] if _filled(cells) and not is_data(cells)}
    repeats[_keys(header)] = "a repeated header"
    lines = array("q")
    dtype = object if typed else pd.StringDtype("pyarrow")
    pieces: list[list[pd.Series]] = [[] for _ in header]
    for chunk in _chunks(source, chain(body, rows), header, repeats, lines, dropped):
        for start, piece in enumerate(pieces):
            piece.append(pd.Series(chunk[start :: len(header)], dtype=dtype))
    columns = [(pd.concat(piece) if len(piece) > 1 else piece[0]).array for piece in pieces]
    sheet = Sheet(source, named(header, columns), np.array(lines), +dropped)
    if verdict.in_doubt and len(lines):
        taken = "was taken for" if verdict.has_names else "was not taken for, but may be,"
        remedy = "To settle that, name each of its values: in the header, or with names=."
        sheet.doubt(0, f"the first value {taken} a row name of R's. {remedy}")
    elif verdict.has_names:
        sheet.notes.append("The header is one name short, so each row's first value was taken for a row name of R's.")
    return sheet


def _keys(cells: Sequence[Any]) -> tuple[str, ...]:
    return tuple(map(key, _filled(cells)))


def _chunks(
    source: str,
    rows: Iterator[Row],
    header: list[Any],
    repeats: dict[tuple[str, ...], str],
    lines: MutableSequence[int],
    dropped: Counter[str],
) -> Iterator[list[Any]]:
    """The cells of the rows that belong to the table, end to end. Each row is noted in `lines` or `dropped`."""
    chunk: list[Any] = []
    width, keys = len(header), [key(name) for name in header]
    last = max((position for position, name in enumerate(keys) if name), default=0)
    first_lines: dict[int, int] = {}  # Of each width.
    ends_empty, starts = False, {"", *(keys[0] for keys in repeats if keys)}
    for line, cells in rows:
        # This loop runs once a row, so the usual row, which starts with a digit, is asked the least.
        start = str(cells[0]).lstrip() if cells else ""
        if not start[:1].isdigit():
            if not (start or _filled(cells)):
                dropped["empty"] += 1
                continue
            if key(start) in starts and (what := repeats.get(_keys(cells))):
                dropped[what] += 1
                continue
            if start.startswith("TABLE") and _TABLE_TITLE.match(" ".join(_filled(cells))):
                dropped["a repeated title"] += 1
                continue
            if len(cells) != width and (is_comment(start) or (start[:1] == "C" and _is_remark(start, cells))):
                dropped["commented out"] += 1
                continue
        found = len(cells)
        if found != width:
            if found <= last or _filled(cells[width:]):
                raise _wrong_width(source, line, found, width)
            cells = (cells + [""] * width)[:width]
        if found not in first_lines:
            first_lines[found] = line
        ends_empty = ends_empty or cells[last] == ""
        lines.append(line)
        chunk += cells
        if len(chunk) >= _CHUNK:
            yield chunk
            chunk = []
    yield chunk
    # Separators at the end of a line are harmless, unless they may be an empty last value that was pushed along.
    if ends_empty and len(first_lines) > 1:
        raise _wrong_width(source, first_lines[max(first_lines)], max(first_lines), min(first_lines))


def _is_remark(start: str, cells: list[Any]) -> bool:
    """NONMEM's C starts a comment, but a short row of subject C01 is a mistake."""
    return start.split()[0] == "C" or not (is_data(cells) or any(map(str.isdigit, start.split()[0])))


def _wrong_width(source: str, line: int, found: int, width: int) -> DataError:
    return DataError(
        f"{source}, row {line} has {found} value{'s' * (found != 1)}, but there are {width} columns. Write a dot for a "
        "missing value, quote a value that holds the separator, and start a comment with #."
    )
