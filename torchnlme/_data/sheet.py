"""A table of cells as it was found, before anything is made of them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, warn

Cells = Any  # A NumPy array of numbers, or a NumPy or pandas array of anything else.

FAILED_FORMULA = re.compile(r"#[A-Z/0]+[!?]")  # Such as #DIV/0! or #NAME?

# Full-width forms become ASCII and invisible marks go. NFKC would do that too, but it also makes 103 of 10³.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | dict.fromkeys([0x200B, 0x200E, 0x200F, 0xFEFF])


@dataclass
class Sheet:
    """`rows` holds what the user calls each row: its line, or its index label."""

    source: str
    columns: dict[str, Cells]
    rows: np.ndarray
    dropped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    separator: str | None = None
    in_days: Collection[str] = ()  # The keys of the columns whose numbers are dates.

    def where(self, position: int) -> str:
        return f"{self.source}, row {self.rows[position]}"

    def drop(self, unwanted: np.ndarray, reason: str) -> None:
        if unwanted.any():
            self.dropped[reason] += int(unwanted.sum())
            self.columns = {name: cells[~unwanted] for name, cells in self.columns.items()}
            self.rows = self.rows[~unwanted]

    def doubt(self, position: int, message: str) -> None:
        """Say which of several readings was taken: now, and whenever the data is printed."""
        self.notes.append(f"Row {self.rows[position]}: {message}")
        warn(f"{self.where(position)}: {message}", DataWarning)


def tidy(text: str) -> str:
    """One spelling for texts that look the same."""
    return (text if text.isascii() else unicodedata.normalize("NFC", text.translate(_PLAIN))).strip()


def _title(name: object) -> str:
    return tidy(str(name)).lstrip("#@").strip()


def key(name: object) -> str:
    """A column's name, as it is looked up."""
    return _title(name).lower()


def numbered(title: str, number: int) -> str:
    """For columns that share a name. Each still has the name's role, so that the choice falls to whoever needs one."""
    return f"{title} (column {number})"


def sharing(name: str, titles: Iterable[str]) -> list[str]:
    """Those that were numbered, because they all had this name."""
    return [title for title in titles if re.fullmatch(re.escape(key(name)) + r" \(column \d+\)", key(title))]


def named(names: Sequence[object], columns: Sequence[Cells]) -> dict[str, Cells]:
    """A column that repeats an earlier one, name and cells, is left out: NONMEM's tables often have DV twice."""
    alike: dict[str, list[tuple[int, str, Cells]]] = {}
    for number, (name, cells) in enumerate(zip(names, columns), 1):
        title = _title(name)
        if not title and not any(str(cell).strip() for cell in cells[~pd.isna(cells)]):
            continue
        if key(title) in ("", "drop", "skip"):
            title = f"column{number}"
        earlier = alike.setdefault(key(title), [])
        if not (earlier and pd.Series(cells).equals(pd.Series(earlier[0][2]))):
            earlier.append((number, title, cells))
    kept = sorted((number, title, len(own) > 1, cells) for own in alike.values() for number, title, cells in own)
    return {numbered(title, number) if shared else title: cells for number, title, shared, cells in kept}


def _cells(column: pd.Series) -> Cells:
    """Not a copy where that can be helped: the copy is made with the conversion to floats."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind not in "mM":
        return column.to_numpy().astype(column.dtype.newbyteorder("="), copy=False)
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan) if column.hasnans else np.asarray(column)
    return column.array


def from_frame(frame: pd.DataFrame, source: str = "the DataFrame", names: Sequence[str] | None = None) -> Sheet:
    if names is not None and len(names) != frame.shape[1]:
        raise DataError(f"{source} has {frame.shape[1]} columns, but names= has {len(names)}. Give one name a column.")
    titles = list(frame.columns if names is None else names)
    titles = [" ".join(map(str, title)) if isinstance(title, tuple) else title for title in titles]
    columns = [_cells(column) for _, column in frame.items()]
    index = frame.index
    for level, name in enumerate(index.names):
        if name is not None and key(name) not in map(key, titles):
            titles.append(name)
            columns.append(_cells(pd.Series(index.get_level_values(level))))
    labelled = index.nlevels == 1 and (index.name is None or index.is_unique)
    return Sheet(source, named(titles, columns), index.to_numpy() if labelled else np.arange(len(frame)))
