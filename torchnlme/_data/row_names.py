"""R writes a name before each row, and gives that column no name. Read as it stands, every column would shift.

Rows that end in a separator are also longer than their header, so the cells must decide between the two.
"""

import itertools
import re
from typing import NamedTuple

from .cells import parse_number
from .sheet import key

_ENOUGH = 6  # Rows, before a course in time is taken for more than chance.
_QUOTED = re.compile(rb'[\r\n]"\d+"([,;\t |])(?:"[^"]*"\1)*[-\d]')


class Verdict(NamedTuple):
    has_names: bool = False
    in_doubt: bool = False


def are_quoted(text: bytes) -> bool:
    """Whether rows start with a number in quotation marks, though their other numbers have none, as R has it."""
    return bool(_QUOTED.search(text, 0, 2**16))


def _stay_together(ids: list[str]) -> bool:
    return len(list(itertools.groupby(ids))) == len(set(ids))


def _is_a_course(ids: list[str], times: list[str]) -> bool:
    """Whether subjects have several rows, together and in order of time."""
    numbers = [parse_number(time.replace(",", ".")) or 0.0 for time in times]
    gaps = [numbers[row] - numbers[row - 1] for row in range(1, len(ids)) if ids[row] == ids[row - 1]]
    return _stay_together(ids) and min(gaps, default=0) >= 0 and any(gaps)


def judge(header: list[str], rows: list[list[str]], id_position: int, quoted: bool) -> Verdict:
    """From the first rows of data."""
    width = max(position for position, name in enumerate(header) if name) + 1

    def column(position: int) -> list[str]:
        return [cells[position] if position < len(cells) else "" for cells in rows]

    if not (rows and header[0]) or len({*column(0)} - {""}) < len(rows):
        return Verdict()
    times = [position for position, name in enumerate(header) if key(name).startswith("time")][:1]
    as_named, shifted = (
        any(_is_a_course(column(id_position + shift), column(time + shift)) for time in times) for shift in (0, 1)
    )
    longer, overflows = all(len(cells) > len(header) for cells in rows), any(column(width))
    if not (longer or (overflows and len(header) > width)):
        # A spreadsheet has padded the header, and the last column may be empty.
        return Verdict(in_doubt=shifted and not as_named and len(rows) >= _ENOUGH and id_position == 0)
    if (quoted and longer) or (shifted and not as_named):
        return Verdict(has_names=True)
    if (as_named and not shifted) or not _stay_together(column(id_position + 1)) or len(rows) < 2:
        return Verdict()
    return Verdict(has_names=longer and overflows, in_doubt=True)
