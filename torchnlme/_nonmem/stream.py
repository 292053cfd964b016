"""A control stream as records, each a list of lines that know where they stand."""

import codecs
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from .._errors import ModelError

MOST_BYTES, LONGEST_LINE = 1_000_000, 10_000

# A record's name may be cut to three letters. Where that leaves a choice, the earlier one is meant.
_READ = """PROBLEM INPUT DATA SUBROUTINES MODEL PK ERROR PRED DES MIX PRIOR ABBREVIATED INFN ESTIMATION COVARIANCE TABLE
    SIMULATION THETA OMEGA SIGMA THETAP THETAPV OMEGAP OMEGAPD SIGMAP SIGMAPD CONTR"""
_IGNORED = "SIZES SCATTERPLOT WARNINGS TOL ETAS PHIS CHAIN ANNEAL NONPARAMETRIC"
_REFUSED = {
    "MSFI": "Give the estimates in $THETA, $OMEGA and $SIGMA",
    "AES": "Solve the algebraic equations within $DES",
    "AESINITIAL": "Solve the algebraic equations within $DES",
    "LEVEL": "Keep to random effects of subjects and of occasions",
    "BIND": "Put the values that each record needs on that record",
    **dict.fromkeys(["THETAI", "THETAR"], "Transform the THETAs in the model's code"),
    **dict.fromkeys(["INDEX", "SUPER", "OMIT", "DESIGN", "DEFAULT", "RCOV", "RCOVI"], "Take it out"),
    **dict.fromkeys(["TTDF", "OLKJDF", "SLKJDF", "OVARF", "SVARF"], "Take it out"),
}
_NAMES = [*_READ.split(), *_IGNORED.split(), *_REFUSED]
_SYNONYMS = {"INFILE": "DATA", "SUBS": "SUBROUTINES", "THTA": "THETA", "COVR": "COVARIANCE", "INPT": "INPUT"}
_SYNONYMS |= {"ESTM": "ESTIMATION", "ESTIMATE": "ESTIMATION", "SIML": "SIMULATION", "SIMULATE": "SIMULATION"}
_SYNONYMS |= {"SCATTERS": "SCATTERPLOT", "SCATTERGRAMS": "SCATTERPLOT", "ABBREVIATIONS": "ABBREVIATED"}
_START = re.compile(r"\s*\$([A-Za-z]*)")
_COMMENT = re.compile(r"""((?:[^;'"]|'[^']*'|"[^"]*"|['"])*+)(?:;(.*))?""", re.DOTALL)


class Line(NamedTuple):
    file: str
    number: int
    text: str
    comment: str

    def error(self, problem: str) -> ModelError:
        return ModelError(f"{self.file}, line {self.number}: {problem}")


@dataclass
class Record:
    name: str
    lines: list[Line]

    def error(self, problem: str) -> ModelError:
        return self.lines[0].error(problem)


@dataclass
class Stream:
    """`ignored` collects what changes no result, so that the user can be told once."""

    path: Path
    records: list[Record] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)

    def all(self, name: str) -> list[Record]:
        return [record for record in self.records if record.name == name]

    def lines(self, name: str) -> list[Line]:
        return [line for record in self.all(name) for line in record.lines]

    def required(self, name: str) -> Record:
        """All the records of this name, as one."""
        if not self.all(name):
            raise self.error(f"there is no ${name} record. Add one.")
        return Record(name, self.lines(name))

    def error(self, problem: str) -> ModelError:
        return ModelError(f"{self.path}: {problem}")

    def ignore(self, what: str) -> None:
        self.ignored += [what] * (what not in self.ignored)


def text_lines(raw: bytes) -> list[str]:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16", errors="replace")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = raw.decode("latin-1")
    return re.split(r"\r*\n|\r", text.rstrip("\x1a\0"))


def _record_name(written: str, line: Line) -> str:
    written = _SYNONYMS.get(written, written)
    found = [name for name in _NAMES if name == written or (len(written) >= 3 and name.startswith(written))]
    if not found:
        raise line.error(f"${written[:30]} is not a record that NONMEM has. Correct its name.")
    name = written if written in found else found[0]
    if name in _REFUSED:
        raise line.error(f"${name} is not supported. {_REFUSED[name]}.")
    return name


def _line(path: Path, number: int, text: str) -> Line:
    if len(text) > LONGEST_LINE:
        raise Line(str(path), number, "", "").error(f"it has over {LONGEST_LINE:,} characters. Split it.")
    parts = _COMMENT.fullmatch(text)
    assert parts
    return Line(str(path), number, parts[1].replace("\t", " ").replace("\xa0", " "), (parts[2] or "").strip("; \t"))


def read_stream(path: Path) -> Stream:
    """Its first problem."""
    stream = Stream(path)
    if not path.is_file():
        raise FileNotFoundError(f"There is no control stream at {path.resolve()}.")
    if path.stat().st_size > MOST_BYTES:
        raise stream.error(f"a control stream may have at most {MOST_BYTES:,} bytes. Check that this is one.")
    for number, text in enumerate(text_lines(path.read_bytes()), 1):
        line = _line(path, number, text)
        if start := _START.match(line.text):
            name = _record_name(start[1].upper(), line)
            if name == "PROBLEM" and stream.all(name):
                stream.ignore(f"the further $PROBLEM from line {number} on")
                break
            stream.records.append(Record(name, []))
            line = line._replace(text=line.text[start.end() :])
            if name in _IGNORED.split():
                stream.ignore(f"${name}")
        if include := re.match(r"\s*\$?INCLUDE\s+(?!=)(\S+)", line.text, re.IGNORECASE):
            if not include[1].lower().endswith("nonmem_reserved_general"):
                raise line.error("INCLUDE is not supported. Put that file's text in its place.")
        elif stream.records:
            stream.records[-1].lines.append(line)
    if not stream.records:
        raise stream.error("it has no records, such as $PROBLEM. Check that it is a control stream.")
    return stream
