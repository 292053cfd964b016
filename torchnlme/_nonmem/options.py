"""The records that are lists of options: NAME, NAME=VALUE and NAME=(LIST)."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import lark

from .parsing import number, parse
from .stream import Line

_GRAMMAR = r"""
start: option*
option: WORD [ASSIGNED | "="? GROUP | "="] | GROUP
WORD: /[^\s,=()&]+/
ASSIGNED.2: /=\s*("[^"\n]*"|'[^'\n]*'|,\dP[EFG][\d.]+|[^\s,(][^\s,]*)/i
GROUP: /\(([^()]|\([^()]*\))*+\)/
%ignore /[\s,&]+/
"""


class Option(NamedTuple):
    name: str  # In capitals. Empty for a list that stands alone.
    value: str  # As written, with any parentheses or quotes; or empty.
    line: Line

    @property
    def bare(self) -> str:
        """The value without them."""
        closed = len(self.value) > 1 and self.value[0] + self.value[-1] in ("()", "''", '""')
        return self.value[1:-1] if closed else self.value

    def number(self) -> float:
        try:
            if abs(value := number(self.bare)) < 1e300:
                return value
        except ValueError:
            pass
        raise self.line.error(f"{self.name[:30]} needs a number, but has {self.value[:30]!r}. Correct it.")

    def among(self, names: Iterable[str]) -> str:
        return abbreviated(self.name, names)


def abbreviated(written: str, names: Iterable[str]) -> str:
    """The name that this is, or else the first that it begins, with three letters or more. Empty if there is none."""
    found = [name for name in names if name == written or (len(written) >= 3 and name.startswith(written))]
    return written if written in found else next(iter(found), "")


class _Builder(lark.Transformer):
    def start(self, options: list[Any]) -> list[Any]:
        return options

    def option(self, parts: list[Any]) -> tuple[str, str, int]:
        if parts[0].type == "GROUP":
            return "", str(parts[0]), parts[0].line
        return parts[0].upper(), "".join(filter(None, parts[1:])).removeprefix("=").strip(), parts[0].line


def options(lines: Sequence[Line], record: str) -> list[Option]:
    found = parse(_GRAMMAR, _Builder, lines, f"${record}") if lines else []
    return [Option(name, value, lines[line - 1]) for name, value, line in found]


def spaced(given: list[Option], valued: Iterable[str]) -> list[Option]:
    """These options need a value, and may have a space in place of their `=`."""
    joined: list[Option] = []
    for option in given:
        if joined and not joined[-1].value and not option.value and joined[-1].among(valued):
            joined[-1] = joined[-1]._replace(value=option.name)
        else:
            joined.append(option)
    return joined
