"""Turns cells into numbers or text, minding missing values and decimal commas."""

import datetime
import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._errors import DataError
from .sheet import Cells, Sheet, tidy

Texts = tuple[np.ndarray, list[str]]  # Each cell as a position in a list of texts.

_MISSING = {"", ".", "na", "nan", "n/a", "#n/a", "null", "<na>"}
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_WORDS |= {"infinity": np.inf, "-infinity": -np.inf} | dict.fromkeys(_MISSING, np.nan)
_SIGN, _EXPONENT = "[-+\u2212]?", r"(?:[eEdD][-+]?\d+)?"
_SPACES = " \u00a0\u2009\u202f'\u2019"
_OTHER = {".": ",", ",": "."}
_NUMBERS = {
    mark: re.compile(
        rf"{_SIGN}(?:(?:\d+|[1-9]\d{{0,2}}([{other}{_SPACES}])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?|[{mark}]\d+)"
        + _EXPONENT,
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}
_TO_PYTHON = {mark: str.maketrans(mark + "dD\u2212", ".ee-", other + _SPACES) for mark, other in _OTHER.items()}
_PLAIN = r"-?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]{1,2})?"
MANY = 2000  # From this many cells on, it pays to try a whole column at once.


@dataclass
class Column:
    """Numbers, with NaN where missing. In a text column they are positions in `levels`."""

    name: str
    values: np.ndarray
    levels: list[str] | None = None
    stray: int | None = None  # A text column that is mostly numbers: the position of its first other cell.

    def shown(self) -> np.ndarray:
        if self.levels is None:
            return self.values
        return np.array([*self.levels, None], dtype=object)[np.nan_to_num(self.values, nan=-1).astype(int)]


class _Stored(str):
    """A number that a workbook or a DataFrame holds as one. No decimal mark applies to it."""


def as_text(cell: object) -> str:
    if isinstance(cell, str):
        return tidy(cell)
    if isinstance(cell, bytes):
        return tidy(cell.decode(errors="backslashreplace"))
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if pd.api.types.is_number(cell) and not isinstance(cell, complex):
        return _Stored(str(cell).removesuffix(".0"))
    return tidy(str(cell))


def distinct(cells: Cells) -> Texts:
    try:
        codes, values = pd.factorize(cells)
    except (TypeError, NotImplementedError, UnicodeError):  # Cells such as lists cannot be hashed.
        return np.arange(len(cells)), [as_text(cell) for cell in cells]
    texts = [as_text(value) for value in np.asarray(values, dtype=object)]
    if (missing := codes < 0).any():
        codes[missing] = len(texts)
        texts.append("")
    return codes, texts


def first_with(codes: np.ndarray, code: int) -> int:
    return int(np.argmax(codes == code))


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def is_numeric(cells: Cells) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf"


def parse_number(text: str, decimal: str = ".") -> float | None:
    """NaN for a missing value, and None for text."""
    mark = "." if isinstance(text, _Stored) else decimal
    if _NUMBERS[mark].fullmatch(text):
        return float(text.translate(_TO_PYTHON[mark]))
    return _WORDS.get(text.lower())


def is_number(text: str) -> bool:
    """With either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _NUMBERS.values())


def _plain(cells: Cells) -> pd.Series | None:
    """A long column of text, if it holds nothing but the plainest numbers. It can then be read all at once."""
    if len(cells) < MANY or not isinstance(cells.dtype, pd.StringDtype):
        return None
    texts = pd.Series(cells).str.strip()
    texts = texts.mask(texts.isin(["", ".", "NA"]))
    return texts if texts.str.fullmatch(_PLAIN, na=True).all() else None


def _examples(plain: pd.Series) -> Texts:
    """A plain column, blank but for the first cell of each kind that bears on the decimal mark."""
    codes, texts = np.zeros(len(plain), dtype=np.int8), [""]
    for mark in _OTHER:
        if (marked := plain.str.contains(mark, regex=False, na=False).to_numpy(bool)).any():
            unsure = plain.str.fullmatch(rf"-?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}([eE].*)?", na=False).to_numpy(bool)
            for kind in (unsure, marked & ~unsure):
                if kind.any():
                    codes[kind.argmax()] = len(texts)
                    texts.append(plain.iloc[kind.argmax()])
    return codes, texts


def _decimal_mark(sheet: Sheet, texts: dict[str, Texts]) -> str:
    """A point, unless numbers are written with commas. A file that leaves it in doubt is refused."""
    sure: dict[str, str] = {}  # For each mark, the first number that can only have it as its decimal mark.
    unsure: dict[str, str] = {}  # The first such as 1,234.
    grouping = set()  # Marks that are seen to separate thousands, as in 1,234.5 or 1,234,567.
    for name, (codes, values) in texts.items():
        numbers = [code for code, text in enumerate(values) if is_number(text)]
        if 2 * len(numbers) < sum(not is_missing(text) for text in values):
            continue
        for mark, other in _OTHER.items():
            for code in numbers:
                if mark not in (text := values[code]) or isinstance(text, _Stored):
                    continue
                if not _NUMBERS[mark].fullmatch(text):
                    grouping.add(mark)
                    found, which = sure, other
                else:
                    found, which = unsure if _NUMBERS[other].fullmatch(text) else sure, mark
                if which not in found:
                    found[which] = f"row {sheet.rows[first_with(codes, code)]}: {text!r} in column {name}"
    if len(sure) == 2:
        raise DataError(
            f"{sheet.source}, {sure[',']} has a decimal comma, but {sure['.']} has a decimal point. Use one mark "
            "throughout, or pass decimal= to read the other as text."
        )
    mark = "," if "," in sure else "."
    doubtful = _OTHER[mark] if _OTHER[mark] not in grouping else None
    if not sure and "," not in unsure and sheet.separator == ";":
        doubtful = "."  # Semicolons come from places where 1.234 is a thousand and more.
    if doubtful in unsure:
        raise DataError(
            f"{sheet.source}, {unsure[doubtful]} may have a decimal mark or a thousands separator. Name the decimal "
            "mark: pass decimal=',' or decimal='.'."
        )
    return mark


def parse_column(name: str, codes: np.ndarray, texts: list[str], decimal: str) -> Column:
    numbers = [parse_number(text, decimal) for text in texts]
    if None not in numbers:
        return Column(name, np.array(numbers, dtype=float)[codes])
    levels = sorted({str(text) for text in texts if not is_missing(text)})
    position = {level: float(number) for number, level in enumerate(levels)}
    values = np.array([position.get(text, np.nan) for text in texts])[codes]
    is_text = np.array([number is None for number in numbers])
    rows = is_text[codes]
    mostly_numbers = 2 * rows.sum() <= np.isfinite(values).sum() or 2 * is_text.sum() < len(levels)
    return Column(name, values, levels, int(rows.argmax()) if mostly_numbers else None)


def parse_columns(sheet: Sheet, decimal: str | None, labels: Collection[str | None]) -> tuple[dict[str, Column], str]:
    """Each column by its name, and the decimal mark. The columns in `labels` have no say in that."""
    numbers = {}
    for name, cells in sheet.columns.items():
        if is_numeric(cells):
            numbers[name] = cells.astype(float)
        elif cells.dtype.kind == "m":
            numbers[name] = hours(cells)
    rest = {name: cells for name, cells in sheet.columns.items() if name not in numbers}
    plain = {name: found for name, cells in rest.items() if (found := _plain(cells)) is not None}
    texts = {name: _examples(plain[name]) if name in plain else distinct(cells) for name, cells in rest.items()}
    if decimal is None:
        commas = any("," in text for _, values in texts.values() for text in values)
        voices = {name: found for name, found in texts.items() if name not in labels}
        decimal = _decimal_mark(sheet, voices) if commas or sheet.separator == ";" else "."
    for name, column in plain.items():
        if any(_OTHER[decimal] in text for text in texts[name][1]):
            texts[name] = distinct(rest[name])
        else:
            column = column if decimal == "." else column.str.replace(",", ".")
            numbers[name] = column.astype("float64[pyarrow]").to_numpy(float, na_value=np.nan)
    columns = {
        name: Column(name, numbers[name]) if name in numbers else parse_column(name, *texts[name], decimal)
        for name in sheet.columns
    }
    return columns, decimal


def hours(durations: Cells) -> np.ndarray:
    return (pd.Series(durations).dt.total_seconds() / 3600).to_numpy(float, na_value=np.nan)
