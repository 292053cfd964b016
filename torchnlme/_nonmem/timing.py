"""CALLFL, and the phrases that stand for it: on which rows PREDPP runs a block of code."""

import re

from .stream import Line

EVERY_ROW, SOME_ROWS, FIRST_ROW = -1, 0, 1  # Some rows are those with a new time for $PK, and observations for $ERROR.
_PHRASES = {"EVERY": EVERY_ROW, "NON": EVERY_ROW, "ADDITIONAL": EVERY_ROW, "NEW": SOME_ROWS, "OBS": SOME_ROWS}
_PHRASES |= {"ONCE": FIRST_ROW, "IND": FIRST_ROW, "IR": FIRST_ROW}


def without_timing(lines: list[Line], record: str) -> tuple[list[Line], int]:
    """The other lines, and the timing."""
    kept, timing = [], EVERY_ROW
    for line in lines:
        text = line.text.strip().upper()
        if flag := re.fullmatch(r"\(?\s*CALLFL\s*=\s*(-[12]|[01])\s*\)?", text):
            timing = max(int(flag[1]), EVERY_ROW)
        elif re.fullmatch(r"\([A-Z .-]+\)", text):
            found = [value for start, value in _PHRASES.items() if re.search(rf"\b{start}", text)]
            if not found:
                raise line.error(f"this phrase does not say when ${record} is called. Use CALLFL.")
            timing = found[0]
        elif re.search(r"\bCALLFL\s*=[^=]", text):
            raise line.error("CALLFL must stand alone, and be -2, -1, 0 or 1. Correct it.")
        else:
            kept.append(line)
        if timing == FIRST_ROW and record != "PK":
            raise line.error(f"calling ${record} once for each subject is not supported. Take this out.")
    return kept, timing
