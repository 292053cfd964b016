"""The rows of a data file as fields of text, and Fortran's way of reading numbers from them."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._errors import DataError

# Blanks around a comma or a tab are part of it. Two commas or tabs in a row have an empty field between them.
_SEPARATOR = re.compile(r" *[,\t] *| +")
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ED]([-+]?\d+)|([-+]\d+))?", re.IGNORECASE | re.ASCII)


def split(line: str) -> list[str]:
    return _SEPARATOR.split(line.strip(" "))


def fortran_number(text: str) -> float:
    """NaN if it is none. A sign alone is 0, and an exponent needs no letter: 2-1 is 0.2."""
    if text in ("+", "-"):
        return 0.0
    parts = _NUMBER.fullmatch(text.strip("\"'"))
    return float(f"{parts[1]}e{parts[2] or parts[3] or 0}") if parts else math.nan


@dataclass
class Fields:
    source: str
    lines: np.ndarray
    rows: list[list[str]]
    null: str  # What an empty field or a dot stands for.

    def only(self, kept: np.ndarray) -> "Fields":
        return Fields(self.source, self.lines[kept], [row for row, keep in zip(self.rows, kept) if keep], self.null)

    def text(self, position: int) -> np.ndarray:
        """A short row ends in empty fields."""
        return np.array([row[position] if position < len(row) else "" for row in self.rows], dtype=object)

    def numbers(
        self, position: int, name: str, read: Callable[[str], float] = fortran_number, among: np.ndarray | bool = True
    ) -> np.ndarray:
        """Any field `among` these rows that cannot be read is an error."""
        codes, texts = pd.factorize(self.text(position))
        values = np.array([read(self.null.strip(" .") or "0" if text in ("", ".") else text) for text in texts])[codes]
        if (wrong := ~np.isfinite(values) & among).any():
            row = int(wrong.argmax())
            raise DataError(
                f"{self.source}, row {self.lines[row]}: {texts[codes[row]][:30]!r} in column {name} cannot be read. "
                "Correct it, DROP the column, or IGNORE the row, as IGNORE=@ does a header."
            )
        return values
