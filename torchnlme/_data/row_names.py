"""R writes a name before each row, and gives that column no name. Read as it stands, every column would shift.

Rows that end in a separator are also longer than their header, so the cells must decide between the two.
"""

import itertools
import re
from typing import NamedTuple

import numpy as np

from .cells import parse_number
from .sheet import key

# A course in time: so many rises, so many for each fall (as between periods), and so many different times.
_RISES, _RISES_FOR_A_FALL, _TIMES = 4, 3, 3
_QUOTED = re.compile(rb'"\r?\n"\d+"([,;\t |])(?:"[^"]*"\1)*[-\d]')


class Verdict(NamedTuple):
    has_names: bool = False
    in_doubt: bool = False


def are_quoted(text: bytes) -> bool:
    """Whether the header and a row's first number are in quotation marks, and its others are not, as R has it."""
    return bool(_QUOTED.search(text, 0, 2**16))


def _is_a_course(ids: list[str], times: list[str]) -> bool:
    """Whether subjects have several rows, together and mostly in order of time."""
    numbers = np.array([parse_number(time.replace(",", ".")) for time in times], dtype=float)
    gaps = np.diff(numbers)[[first == second for first, second in itertools.pairwise(ids)]]
    together = len(list(itertools.groupby(ids))) == len(set(ids))
    rising = (gaps > 0).sum() >= max(_RISES, _RISES_FOR_A_FALL * (gaps < 0).sum())
    return bool(together and rising and len(set(times)) >= _TIMES)


def judge(header: list[str], rows: list[list[str]], id_position: int, quoted: bool) -> Verdict:
    """From the first rows of data."""
    width = max(position for position, name in enumerate(header) if name) + 1

    def column(position: int) -> list[str]:
        return [cells[position] if position < len(cells) else "" for cells in rows]

    if not (rows and header[0]) or len({*column(0)} - {""}) < len(rows):
        return Verdict()
    longer, overflows = all(len(cells) > len(header) for cells in rows), any(column(width))
    if longer and quoted:
        return Verdict(has_names=True)
    if len(rows) < 2:
        return Verdict()
    time = next((place for place, name in enumerate(header) if key(name).startswith("time")), id_position + 1)
    as_named, shifted = (_is_a_course(column(id_position + shift), column(time + shift)) for shift in (0, 1))
    if not (longer or (overflows and len(header) > width)):
        # A spreadsheet would have cut off an empty last column.
        return Verdict(in_doubt=shifted and id_position == 0 and key(header[min(time, width - 1)]).startswith("time"))
    if shifted:
        return Verdict(has_names=True, in_doubt=not (longer and overflows))
    return Verdict() if as_named else Verdict(has_names=longer and overflows, in_doubt=True)
