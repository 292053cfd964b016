"""$TABLE: which items go into which file, and how they are written."""

import itertools
import re
from dataclasses import dataclass, field
from pathlib import PureWindowsPath
from typing import NamedTuple

from .abbreviations import listed_numbers
from .options import Option, options, spaced
from .problem import Problem
from .stream import Record
from .syntax import assigned_in

_SWITCHES = """FIRSTONLY FIRSTRECORDONLY FIRSTRECONLY LASTONLY FIRSTLASTONLY NOAPPEND APPEND NOHEADER NOTITLE NOLABEL
    OMITTED PRINT NOPRINT ONEHEADER ONEHEADERALL ONEHEADERPERFILE FORWARD NOFORWARD CONDITIONAL UNCONDITIONAL
    WRESCHOL"""
_VALUED = """FILE FORMAT ESAMPLE SEED LFORMAT RFORMAT IDFORMAT RANMETHOD NOSUB VARCALC NPDTYPE CLOCKSEED PARAFILE
    INTERPTYPE FIXEDETAS"""
_APPENDED = ("DV", "PRED", "RES", "WRES")
_FORMAT = re.compile(r"([SCT,Q])?(?:\dP)?([EFG])(\d\d?)\.(\d\d?)(?:E\d)?(?::\d+)?", re.ASCII)


class Item(NamedTuple):
    heading: str
    source: str  # An ETA is ETA1, however it was written.


@dataclass
class Table:
    record: Record
    number: int
    file: str = ""
    items: list[Item] = field(default_factory=list)
    switches: set[str] = field(default_factory=set)
    separator: str = " "
    format: str = "11.4E"
    replicates: int = 300
    seed: int = 0


def file_name(written: str) -> str:
    """Without any folder, or any character that a file system might not take."""
    name = re.sub(r"[^\w.+=,()-]|^\.|\.$", "_", PureWindowsPath(written).name[:200]) or "_"
    return f"_{name}" if re.match(r"(?i)(CON|PRN|AUX|NUL|COM\d|LPT\d)(\.|$)", name) else name  # Devices, on Windows.


def _etas(option: Option, problem: Problem) -> list[Item]:
    count, text = len(problem.parameters.entries("ETA")), option.bare.upper()
    numbers = list(problem.abbreviations.subscripts.get(("ETA", text.strip()), []))
    numbers = numbers or listed_numbers(text.replace("LAST", str(count)))
    return [Item(f"ETA{number}", f"ETA{number}") for number in numbers if number <= count]


def _read_option(table: Table, option: Option, problem: Problem, is_variable: bool) -> None:
    if option.value.startswith("(") and option.name in ("ETA", "ETAS"):
        table.items += _etas(option, problem)
    elif option.value and (name := option.among(_VALUED.split())):
        if name == "FILE":
            table.file = file_name(option.bare)
        elif name == "FORMAT":
            if not (parts := _FORMAT.fullmatch(option.bare.upper())):
                raise option.line.error("FORMAT must be like s1PE11.4, ,1PG15.7 or tF12.4. Correct it.")
            table.separator = {"T": "\t", ",": ",", "C": ",", "Q": ","}.get(parts[1], " ")
            table.format = f"{parts[3]}.{parts[4]}{parts[2]}"
        elif name == "ESAMPLE":
            table.replicates = min(max(int(option.number()), 2), 100_000)
        elif name == "SEED":
            table.seed = abs(int(option.number())) % 2**31
    elif option.name == "BY" or option.name.startswith("EXCLUDE_BY"):
        raise option.line.error(f"{option.name[:10]} is not supported in $TABLE. Sort or filter the file afterwards.")
    elif not (option.value or is_variable) and (switch := option.among(_SWITCHES.split())):
        table.switches.add("FIRSTONLY" if switch.startswith("FIRSTREC") else switch)
    else:
        heading = option.name + option.value.upper() * option.value.startswith("(")
        source = option.value.upper() if option.value and heading == option.name else heading
        source = re.sub(r"^ETA?\(?(\d+)\)?$", r"ETA\1", problem.abbreviations.replaced(source))
        table.items.append(Item(heading, source))


def read_tables(problem: Problem) -> list[Table]:
    """Those that have a file."""
    names = {*problem.items.columns, *assigned_in(itertools.chain(*problem.code.values())), *_APPENDED}
    tables = []
    for number, record in enumerate(problem.stream.all("TABLE"), 1):
        table = Table(record, number)
        for option in spaced(options(record.lines, "TABLE"), ["FILE"]):
            _read_option(table, option, problem, option.name in names)
        if "NOAPPEND" not in table.switches:
            own = [item for item in table.items if item.heading not in _APPENDED[1:]]
            outcome = next((name for name, column in problem.items.columns.items() if column == "DV" != name), "DV")
            table.items = [*own, Item(outcome, "DV"), *(Item(name, name) for name in _APPENDED[1:])]
        tables += [table] * bool(table.file and "OMITTED" not in table.switches)
    return tables
