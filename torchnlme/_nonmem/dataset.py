"""$INPUT and $DATA: the data file, by NONMEM's rules. They are not those of `read_data`, which asks where it doubts."""

import operator
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd

from .._data.packing import unpacked
from .._errors import DataError
from .fields import Fields, split
from .options import Option, options, spaced
from .stream import Line, Stream, text_lines
from .times import DATES, in_hours, translate

RESERVED = ("ID", "L1", "L2", "DV", "MDV", "TIME", "EVID", "AMT", "RATE", "SS", "II", "ADDL", "CMT", "PCMT", *DATES)
_UNSUPPORTED = ("CALL", "CONT", "MRG_", "RAW_", "RPT_", "XVID1", "REPL_")
_DROPPED = ("DROP", "SKIP")
_CONDITION = re.compile(r"""\s*,?\s*(\w+)\s*(\.[A-Z]+\.|==|/=|[<>]=?|=|\s)\s*('[^']*'|"[^"]*"|[^\s,]+)\s*""", re.I)
_AS_TEXT = {".EQ.": True, "==": True, "=": True, "": True, ".NE.": False, "/=": False}
_AS_NUMBERS = {".EQN.": operator.eq, ".NEN.": operator.ne, ".GT.": operator.gt, ">": operator.gt, ".GE.": operator.ge}
_AS_NUMBERS |= {">=": operator.ge, ".LT.": operator.lt, "<": operator.lt, ".LE.": operator.le, "<=": operator.le}
_VALUED = ("IGNORE", "ACCEPT", "NULL", "RECORDS", "NRECORDS", "RECS", "NRECS", "LAST20", "TRANSLATE", "MISDAT", "LRECL")
_HARMLESS = ("WIDE", "NOWIDE", "REWIND", "NOREWIND", "BLANKOK", "NOFDATACSV", "FDATACSV", "LRECL", "NOOPEN")


@dataclass
class Items:
    """What $INPUT says. A reserved name is the column's own, and any other that it has is a synonym."""

    positions: dict[str, int]  # By every name, dropped ones too.
    columns: dict[str, str]  # From each name that is kept to its column's.
    line: Line


@dataclass
class Dataset:
    source: str
    lines: np.ndarray  # Of each row, in the file.
    columns: dict[str, np.ndarray]
    dropped: Counter[str]


def read_items(stream: Stream) -> Items:
    record = stream.required("INPUT")
    items = Items({}, {}, record.lines[0])
    for position, option in enumerate(options(record.lines, "INPUT")):
        written = [option.name, *[option.value.upper()] * bool(option.value)]
        names = [{"L1": "ID"}.get(name, name) for name in written if name not in _DROPPED]
        kept = len(names) == len(written)
        for name in names:
            if kept and not re.fullmatch(r"[A-Z][A-Z0-9_]{0,63}", name):
                raise option.line.error(f"{name[:30]!r} is no name for a column. Use letters, digits and underscores.")
            if kept and name in _UNSUPPORTED:
                raise option.line.error(f"the data item {name} is not supported. Drop it, if the model allows.")
            if kept and name in items.columns:
                raise option.line.error(f"{name} names two columns. Rename or drop one.")
        own = next((name for name in names if name in RESERVED), names[0] if names else "")
        items.positions |= {name: position for name in names if kept or name not in items.positions}
        items.columns |= dict.fromkeys(names if kept else (), own)
    return items


def _located(name: str, stream: Stream, line: Line) -> Path:
    """A stream from Windows may have backslashes, and any letter case."""
    path = stream.path.parent
    if Path(name).is_absolute():
        path, name = Path(Path(name).anchor), str(Path(name).relative_to(Path(name).anchor))
    try:
        for part in PureWindowsPath(name).parts:
            alike = [] if (path / part).exists() or not path.is_dir() else list(path.iterdir())
            alike = [each for each in alike if each.name.lower() == part.lower()]
            path = alike[0] if len(alike) == 1 else path / part
        if path.is_file():
            return path
    except (OSError, ValueError):
        pass
    raise DataError(str(line.error(f"there is no data file {name[:200]!r}. Give its path as the data.")))


def _file_and_options(stream: Stream) -> tuple[str, Line, list[Option]]:
    lines = [line for line in stream.required("DATA").lines if line.text.strip()]
    if not lines:
        raise stream.required("DATA").error("$DATA names no file. Name one.")
    name = re.match(r"""\s*(?:"([^"]*)"|'([^']*)'|([^\s,]+)|.)""", lines[0].text)
    assert name
    rest = [lines[0]._replace(text=lines[0].text[name.end() :]), *lines[1:]]
    return next(filter(None, name.groups()), ""), lines[0], spaced(options(rest, "DATA"), _VALUED)


def _matches(option: Option, fields: Fields, items: Items) -> np.ndarray:
    """The rows that meet any condition of a list."""
    found, text, position = np.zeros(len(fields.lines), dtype=bool), option.bare, 0
    while text[position:].strip(" ,\n"):
        condition = _CONDITION.match(text, position)
        name, relation = (condition[1].upper(), condition[2].upper().strip()) if condition else ("", "?")
        if not condition or relation not in _AS_TEXT | _AS_NUMBERS or re.search(r"(?i)\.(AND|OR)\.", condition[3]):
            raise option.line.error(f"{option.name} takes conditions such as (DV.EQ.0, WT.GT.90). Correct it.")
        if name not in items.positions:
            raise option.line.error(f"{option.name} tests {name[:30]}, which $INPUT does not name. Correct it.")
        value, position = condition[3].strip("'\""), condition.end()
        if relation in _AS_TEXT:
            found |= (fields.text(items.positions[name]) == value) == _AS_TEXT[relation]
        else:
            limit = option._replace(value=value).number()
            found |= _AS_NUMBERS[relation](fields.numbers(items.positions[name], name, among=~found), limit)
    return found


def _without_comments(text: list[str], marks: list[str], count: int | None) -> list[int]:
    def is_comment(line: str) -> bool:
        first = line.lstrip()[:1]
        return not first or line[0] in marks or ("@" in marks and (first.isalpha() or first in "@#"))

    return [number for number, line in enumerate(text) if not is_comment(line)][:count]


def read_dataset(stream: Stream, items: Items, data: Path | pd.DataFrame | None) -> Dataset:
    name, line, given = _file_and_options(stream)
    by_name: dict[str, list[Option]] = {}
    for option in given:
        known = option.among([*_VALUED, *_HARMLESS])
        if not known:
            what = option.name[:30] or "a Fortran format"
            raise option.line.error(f"{what} is not supported in $DATA. Take it out, and prepare the file instead.")
        by_name.setdefault("RECORDS" if "REC" in known and known != "LRECL" else known, []).append(option)
    if isinstance(data, pd.DataFrame):
        source = "the DataFrame"
        text = data.to_csv(index=False, header=False, na_rep=".", float_format="%.17g").splitlines()
    else:
        path = _located(name, stream, line) if data is None else data
        source, text = str(path), text_lines(unpacked(path))

    filters = [option for option in given if option.among(["IGNORE", "ACCEPT"]) and option.value.startswith("(")]
    marks = [option.bare for option in by_name.get("IGNORE", []) if option not in filters]
    if any(len(mark) != 1 for mark in marks) or any(each not in filters for each in by_name.get("ACCEPT", [])):
        raise line.error("IGNORE takes one character or a list in parentheses, and ACCEPT a list. Correct it.")
    counts = [max(int(option.number()), 0) for option in by_name.get("RECORDS", [])]
    kept = _without_comments(text, marks or ["#"], min(counts, default=None))
    null = next((option.bare for option in by_name.get("NULL", [])), "0")
    fields = Fields(source, np.array(kept) + 1, [split(text[number]) for number in kept], null)

    total, accepted = len(kept), [option for option in filters if option.among(["ACCEPT"])]
    for option in (each for each in filters if each not in accepted):
        fields = fields.only(~_matches(option, fields, items))
    if accepted:
        fields = fields.only(np.any([_matches(option, fields, items) for option in accepted], axis=0))
    if not len(fields.lines):
        raise DataError(f"{source} has no rows left after IGNORE and ACCEPT. Check $DATA in {stream.path}.")

    names = list(dict.fromkeys(items.columns.values()))
    columns = {own: fields.numbers(items.positions[own], own) for own in names if own not in ("TIME", "II", *DATES)}
    if "ID" not in columns:
        raise items.line.error("there is no ID, and data of a single subject is not supported. Add that column.")
    pivot = next((int(option.number()) for option in by_name.get("LAST20", [])), 50)
    columns |= in_hours(fields, items.positions, items.columns, columns["ID"], pivot)
    for option in by_name.get("TRANSLATE", []):
        translate(option, columns, items.columns)
    for value in (option.number() for option in by_name.get("MISDAT", [])):
        columns = {own: np.where(values == value, 0.0, values) for own, values in columns.items()}
    dropped = +Counter({"by IGNORE or ACCEPT": total - len(fields.lines)})
    return Dataset(source, fields.lines, {own: columns[own] for own in names if own in columns}, dropped)
