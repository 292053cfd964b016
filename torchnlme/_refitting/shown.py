"""A result as a heading, a short table and notes, in a terminal and in a notebook."""

import html
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from .._results.display import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARTIAL = "PARTIAL: it was interrupted."


class Page(NamedTuple):
    heading: list[str]
    table: pd.DataFrame
    notes: list[str]


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:g}" if np.isinf(value) or not value else number(value, 4)
    return str(value)


class Shown(ABC):
    """`partial` says whether Ctrl-C cut the work short."""

    partial: bool
    _title: str  # In a report.

    @abstractmethod
    def plot(self) -> "Figure": ...

    @abstractmethod
    def _page(self) -> Page: ...

    @abstractmethod
    def _files(self) -> dict[str, pd.DataFrame]:
        """Its whole tables, for a report's folder."""

    def _parts(self) -> Page:
        heading, table, notes = self._page()
        return Page([*heading, *[_PARTIAL] * self.partial], table.map(_cell).rename_axis(None), notes)

    def __repr__(self) -> str:
        heading, table, notes = self._parts()
        rows = table.to_string(index=not isinstance(table.index, pd.RangeIndex)).splitlines() if len(table) else []
        return "\n\n".join("\n".join(map(str.rstrip, part)) for part in (heading, rows, notes) if part)

    def _repr_html_(self) -> str:
        heading, table, notes = self._parts()
        first, *rest = map(html.escape, heading)
        rows = table.to_html(index=not isinstance(table.index, pd.RangeIndex), border=0) if len(table) else ""
        paragraphs = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        return f"<div><p>{'<br>'.join([f'<b>{first}</b>', *rest])}</p>{rows}{paragraphs}</div>"
