"""Spreadsheets, through calamine."""

import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd

from .._errors import DataError, listed
from .layout import Likeness, tabulate, top_rows
from .packing import ZIPPED
from .sheet import Sheet

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_Failure = tuple[int, int, str]  # A cell's row and column, from 0, and its text.


def read_workbook(
    path: Path, raw: bytes, likeness: Likeness, names: Sequence[str] | None, sheet: str | int | None
) -> Sheet:
    with pd.ExcelFile(io.BytesIO(raw), engine="calamine") as book:
        titles = book.sheet_names
        wanted = [title for number, title in enumerate(titles) if sheet in (None, title, number)]
        frames = {title: pd.read_excel(book, title, header=None, dtype=object, na_filter=False) for title in wanted}
    sheets = {title: list(enumerate(frame.to_numpy().tolist(), 1)) for title, frame in frames.items()}
    filled = [title for title, rows in sheets.items() if rows] or wanted[:1]
    # A table's header names the identifier, which counts twice, and one more role.
    tables = [title for title in filled if any(likeness(cells) > 2 for _, cells in top_rows(iter(sheets[title])))]
    if len(found := tables or filled) != 1:
        raise DataError(f"{path} has the sheets {listed(map(repr, titles))}. Choose one with read_data(..., sheet=).")
    rows = sheets[found[0]]
    # calamine gives a failed formula, such as #DIV/0!, as an empty cell, which would pass for a missing value.
    for row, column, text in (_failures if raw.startswith(ZIPPED) else _old_failures)(raw, found[0]):
        if row < len(rows) and column < len(rows[row][1]):
            rows[row][1][column] = text
    table = tabulate(str(path), iter(rows), likeness, names, typed=True)
    table.notes += [f"The sheet {found[0]!r} was read."] * (len(titles) > 1)
    return table


def _failures(raw: bytes, title: str) -> Iterator[_Failure]:
    with zipfile.ZipFile(io.BytesIO(raw)) as book:
        if "content.xml" in book.namelist():
            yield from _open_document_failures(book.read("content.xml"), title)
        if "xl/workbook.xml" not in book.namelist():
            return
        entries = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        entry = next(entry for entry in entries if entry.get("name") == title)
        link = _attribute(entry, "id")[0]
        links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
        target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
        text = book.read(target[1:] if target.startswith("/") else f"xl/{target}")
    if b't="e"' not in text:
        return
    for cell in ElementTree.fromstring(text).iterfind(".//{*}c[@t='e']"):
        if place := re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", "")):
            column = sum((ord(letter) - ord("@")) * 26**power for power, letter in enumerate(place[1][::-1]))
            yield int(place[2]) - 1, column - 1, cell.findtext("{*}v", "")


def _attribute(element: ElementTree.Element, name: str) -> list[str]:
    return [value for full, value in element.items() if full.endswith("}" + name)]


def _placed(elements: Iterable[ElementTree.Element], repeated: str) -> Iterator[tuple[range, ElementTree.Element]]:
    end = 0
    for element in elements:
        first, end = end, end + int([*_attribute(element, repeated), "1"][0])
        yield range(first, end), element


def _open_document_failures(text: bytes, title: str) -> Iterator[_Failure]:
    tables = ElementTree.fromstring(text).iterfind(".//{*}table") if b'value-type="error"' in text else ()
    for table in (each for each in tables if title in _attribute(each, "name")):
        for rows, row in _placed(table.iterfind(".//{*}table-row"), "number-rows-repeated"):
            for columns, cell in _placed(row, "number-columns-repeated"):
                if "error" in _attribute(cell, "value-type"):
                    yield from ((*place, "".join(cell.itertext())) for place in itertools.product(rows, columns))


def _old_failures(raw: bytes, title: str) -> Iterator[_Failure]:
    import xlrd

    sheet = xlrd.open_workbook(file_contents=raw, on_demand=True, logfile=io.StringIO()).sheet_by_name(title)
    for row in range(sheet.nrows):
        for column, kind in enumerate(sheet.row_types(row)):
            if kind == xlrd.XL_CELL_ERROR:
                yield row, column, xlrd.error_text_from_code[sheet.cell_value(row, column)]
