"""$ABBREVIATED: names that stand for other text or for subscripts, and variables that are whole numbers."""

import re
from dataclasses import dataclass, field

from .parameters import MOST_THETAS
from .stream import LONGEST_LINE, Line, Stream

_PAIR = re.compile(r"""\s*,?\s*([A-Z]\w*)(?:\(([^()]*)\))?\s*=\s*("[^"]*"|'[^']*'|[A-Z]\w*\([^()]*\)|[^\s,]+)""")
_RANGE = re.compile(r"(\d{1,4})(?:\s*(?:TO|:)\s*(\d{1,4})(?:\s*BY\s*([1-9]\d{0,3}))?)?", re.ASCII)
_ARRAYS = ("THETA", "ETA", "EPS", "ERR", "A", "DADT", "A_0")


@dataclass
class Abbreviations:
    texts: dict[str, str] = field(default_factory=dict)
    # From an array and a name to its subscript; or to several, of which a data item's value chooses one.
    subscripts: dict[tuple[str, str], list[int]] = field(default_factory=dict)
    integers: set[str] = field(default_factory=set)
    arrays: set[str] = field(default_factory=lambda: {"COM"})
    protect: bool = False

    def replaced(self, text: str) -> str:
        """One pass, so that no replacement can grow without end."""
        if not self.texts:
            return text

        def replacement(found: re.Match[str]) -> str:
            whole, name = re.sub(r"\s", "", found[0]), found[1]
            inside = re.sub(r"[A-Z]\w*", lambda each: self.texts.get(each[0], each[0]), found[2] or "")
            return self.texts.get(whole) or self.texts.get(name, name) + inside

        return re.sub(r"(?<!\w)([A-Z]\w*)(\s*\(\s*\w+\s*\))?", replacement, text)[: 10 * LONGEST_LINE]


def listed_numbers(text: str) -> list[int]:
    """Of `1,3` or `4 TO 10 BY 3`."""
    ranges = [range(int(first), int(last or first) + 1, int(step or 1)) for first, last, step in _RANGE.findall(text)]
    return [number for each in ranges[:MOST_THETAS] for number in each[:MOST_THETAS]]


def _replace(found: Abbreviations, text: str, line: Line) -> None:
    position = 0
    while text[position:].strip():
        pair = _PAIR.match(text, position)
        if pair is None or len(pair[3]) > 200:
            raise line.error("REPLACE takes a pair, such as THETA(CL)=THETA(1). Correct it.")
        (array, names, value), position = pair.groups(), pair.end()
        target = re.fullmatch(r"(\w+)\((.*)\)", value)
        if names and target and array in _ARRAYS and target[1] == array:
            labels, numbers = re.split(r"\s*,\s*", names.strip()), listed_numbers(target[2])
            if not numbers or len(numbers) % len(labels):
                raise line.error("REPLACE needs as many subscripts for each of its names. Correct it.")
            found.subscripts |= {(array, label): numbers[k :: len(labels)] for k, label in enumerate(labels)}
        else:
            found.texts[f"{array}({names.strip()})" if names else array] = value.strip("\"'")


def read_abbreviations(stream: Stream) -> Abbreviations:
    found = Abbreviations()
    for record in stream.all("ABBREVIATED"):
        text = " ".join(line.text for line in record.lines).upper().replace("&", " ")
        if re.search(r"\b(FUNCTION|VECTOR)\b", text):
            raise record.error("a user's function is not supported. Write it as abbreviated code.")
        found.protect |= bool(re.search(r"\bPROT(ECT)?\b", text))
        _, *parts = re.split(r"\b(REP(?:L|LA|LAC|LACE)?|DEC(?:L|LA|LAR|LARE)?|COMRES|COMSAV|DERIV\d|PROTECT)\b", text)
        for keyword, rest in zip(parts[::2], parts[1::2]):
            if keyword.startswith("REP"):
                _replace(found, rest, record.lines[0])
            elif keyword.startswith("DEC"):
                found.integers.update(re.findall(r"(?:INTEGER|DOWHILE)\s+(\w+)", rest))
                found.arrays.update(re.findall(r"(\w+)\s*\(", rest))
    return found
