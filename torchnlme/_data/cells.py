"""Turns cells into numbers or text, minding missing values and decimal commas."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._errors import DataError
from .sheet import Sheet

_MISSING = {"", ".", "na", "nan", "n/a", "#n/a", "null", "<na>"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)
_COMMA_NUMBER = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?", re.ASCII)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+", re.ASCII) for mark in ",."}
_TRUTHS = {"true": 1.0, "false": 0.0}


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


def distinct(cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each cell as a position in a list of trimmed texts."""
    codes, values = pd.factorize(cells, use_na_sentinel=False)
    return codes, ["" if pd.isna(value) else str(value).strip() for value in values]


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def is_numeric(cells: np.ndarray) -> bool:
    return cells.dtype.kind in "biuf"


def parse_number(text: str, decimal: str = ".") -> float | None:
    """NaN for a missing value, and None for text."""
    if is_missing(text):
        return np.nan
    text, grouping = text.replace("\u2212", "-"), "," if decimal == "." else "."
    whole, mark, fraction = text.partition(decimal)
    if _GROUPED[grouping].fullmatch(whole):
        whole = whole.replace(grouping, "")
    text = whole + "." * len(mark) + fraction
    if grouping not in whole and _NUMBER.fullmatch(text):
        return float(text.lower().replace("d", "e"))
    return _TRUTHS.get(text.lower())


def decimal_mark(sheet: Sheet, texts: dict[str, tuple[np.ndarray, list[str]]]) -> str:
    """A point, unless numbers are written with commas. A file that leaves it in doubt is refused."""

    def first(pattern: re.Pattern[str], mark: str, unless: re.Pattern[str] | None = None) -> str | None:
        for name, (codes, values) in texts.items():
            found = [code for code, text in enumerate(values) if mark in text[1:] and pattern.fullmatch(text)]
            if found and all(is_missing(text) or text[-1].isdigit() for text in values):
                for code in found:
                    if not (unless and unless.fullmatch(values[code])):
                        return f"{sheet.where(int(np.argmax(codes == code)))}: {values[code]!r} in column {name}"
        return None

    comma = first(_COMMA_NUMBER, ",")
    if comma is None:
        return "."
    if not first(_COMMA_NUMBER, ",", unless=_GROUPED[","]):
        raise DataError(f"{comma} may have a decimal comma or a thousands separator. Pass decimal=',' or decimal='.'.")
    if point := first(_NUMBER, "."):
        raise DataError(
            f"{point} has a point, but {comma} has a decimal comma. Use one mark throughout, or pass decimal=',' if "
            "points separate thousands."
        )
    return ","


def parse_column(name: str, codes: np.ndarray, texts: list[str], decimal: str) -> Column:
    numbers = [parse_number(text, decimal) for text in texts]
    if None not in numbers:
        return Column(name, np.array(numbers, dtype=float)[codes])
    levels = sorted({text for text in texts if not is_missing(text)})
    position = {level: float(number) for number, level in enumerate(levels)}
    values = np.array([position.get(text, np.nan) for text in texts])[codes]
    is_text = np.array([number is None for number in numbers])[codes]
    mostly_numbers = 2 * is_text.sum() <= np.isfinite(values).sum()
    return Column(name, values, levels, int(is_text.argmax()) if mostly_numbers else None)
