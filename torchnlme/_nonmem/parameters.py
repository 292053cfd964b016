"""$THETA, $OMEGA and $SIGMA, and the records of priors that are written like them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import lark
import numpy as np

from .options import abbreviated
from .parsing import number, parse
from .stream import Line, Record, Stream

MOST_THETAS, MOST_EFFECTS = 1000, 200
_INFINITE = 1e6  # NONMEM's own stand-in.

_GRAMMAR = r"""
start: (item | group | ",")*
group: "(" (item | COMMA)* ")" [REPEAT]
?item: NUMBER | WORD | LABEL
NUMBER.2: /[-+]?((\d+\.?\d*|\.\d+)([ED][-+]?\d+)?|INF(INITY)?\b)/i
LABEL.3: /[A-Z]\w*\s*=/i
WORD: /[A-Z]\w*/i
REPEAT.4: /X\s*\d+/i
COMMA: ","
%ignore /[\s&]+/
"""
_OF_THETA = ("FIXED", "UNINT", "NAMES", "NUMBERPOINTS", "NUMBERPTS", "NUMPOINTS", "NUMPTS", "ABORT", "NOABORT")
_FORMS = ("FIXED", "UNINT", "SD", "STANDARD", "VARIANCE", "CORRELATION", "COVARIANCE", "CHOLESKY")
_OF_OMEGA = (*_FORMS, "BLOCK", "DIAGONAL", "SAME", "VALUES", "NAMES")


class _Group(NamedTuple):
    items: list[Any]
    repeats: int


class _Builder(lark.Transformer):
    def start(self, items: list[Any]) -> list[Any]:
        return items

    def group(self, parts: list[Any]) -> _Group:
        return _Group(parts[:-1], int(parts[-1][1:].strip()[:9]) if parts[-1] else 1)


@dataclass
class Entry:
    """A number or a parenthesis of numbers, with the words that go with it."""

    numbers: list[float | None]
    line: Line
    words: set[str] = field(default_factory=set)
    name: str = ""  # By which code may call it, as in THETA(CL).
    comment: str = ""


@dataclass
class Theta:
    lower: float
    value: float
    upper: float
    fixed: bool
    entry: Entry


@dataclass
class Block:
    """Of $OMEGA or $SIGMA, beginning at effect number `first`, from 0. A diagonal record gives one for each effect."""

    first: int
    covariance: np.ndarray
    fixed: bool
    entries: list[Entry]  # Those on its diagonal.
    same_as: "Block | None" = None

    @property
    def effects(self) -> range:
        return range(self.first, self.first + len(self.covariance))


def _word(token: Any, record: Record, known: tuple[str, ...]) -> str:
    word = abbreviated(token.upper(), known) or ("NOABORT" if token.upper() == "NOABORTFIRST" else "")
    if not word:
        raise record.lines[token.line - 1].error(f"${record.name} has no option {token[:30]}. Correct it.")
    return {"UNINT": "FIXED", "STANDARD": "SD"}.get(word, word)


def _entry(item: Any, record: Record, known: tuple[str, ...]) -> Entry:
    tokens = item.items if isinstance(item, _Group) else [item]
    entry = Entry([], record.lines[tokens[0].line - 1] if tokens else record.lines[0])
    for before, token in zip([None, *tokens], tokens):
        if token.type == "NUMBER":
            entry.numbers.append(number(token))
        elif token.type == "COMMA":
            entry.numbers += [None] * (before is None or before.type == "COMMA")
        elif token.type == "LABEL":
            entry.name = token[:-1].strip().upper()
        else:
            entry.words.add(_word(token, record, known))
    return entry


def _read(record: Record, known: tuple[str, ...]) -> tuple[list[Entry], dict[str, list[Any]]]:
    """Its entries, and each word that stands outside their parentheses, with what is in its own."""
    items, name = parse(_GRAMMAR, _Builder, record.lines, f"${record.name}"), ""
    entries, words = list[Entry](), dict[str, list[Any]]()
    while items:
        item = items.pop(0)
        if isinstance(item, _Group) or item.type == "NUMBER":
            entry, count = _entry(item, record, known), item.repeats if isinstance(item, _Group) else 1
            if len(entries) + count > MOST_EFFECTS * (MOST_EFFECTS + 1) / 2:
                raise entry.line.error(f"${record.name} has too many values. Use fewer.")
            entries += [replace(entry, words=set(entry.words), name=name or entry.name) for _ in range(count)]
            name = ""
        elif item.type == "LABEL":
            name = item[:-1].strip().upper()
            if abbreviated(name, _OF_THETA).startswith("NUM") and items:
                name, _ = "", items.pop(0)
        else:
            word = _word(item, record, known)
            takes_list = word in ("BLOCK", "DIAGONAL", "SAME", "VALUES", "NAMES")
            given = items.pop(0).items if takes_list and items and isinstance(items[0], _Group) else []
            words[word] = [token for token in given if token.type != "COMMA"]
            if entries and word in _FORMS:
                entries[-1].words.add(word)
            elif word in _FORMS:
                words["before"] = [*words.get("before", []), word]
    for entry, following in zip(entries, [*entries[1:], None]):
        if following is None or following.line is not entry.line:  # A comment belongs to its line's last value.
            entry.comment = entry.line.comment
    return entries, words


def _theta(entry: Entry) -> Theta:
    given = entry.numbers
    if not 1 <= len(given) <= 3:
        raise entry.line.error("a THETA is a value, (lower, value) or (lower, value, upper). Correct it.")
    lower, value, upper = [None, given[0], None] if len(given) == 1 else [*given, None][:3]
    lower = -math.inf if lower is None or lower <= -_INFINITE else lower
    upper = math.inf if upper is None or upper == _INFINITE else upper
    value = (lower + upper) / 2 if value is None else value
    fixed = "FIXED" in entry.words or lower == upper
    if not (math.isfinite(value) and (lower < value < upper or (fixed and lower <= value <= upper))):
        raise entry.line.error(f"a THETA needs an initial value between its bounds, {lower:g} and {upper:g}. Give one.")
    return Theta(lower, value, upper, fixed, entry)


def read_thetas(stream: Stream, name: str = "THETA") -> list[Theta]:
    thetas: list[Theta] = []
    for record in stream.all(name):
        entries, words = _read(record, _OF_THETA)
        for entry, label in zip(entries, words.get("NAMES", ())):
            entry.name = label.upper()
        for entry in entries[:1]:
            entry.words.update(words.get("before", ()))
        thetas += map(_theta, entries)
        if len(thetas) > MOST_THETAS:
            raise record.error(f"there are over {MOST_THETAS} THETAs. Use fewer.")
    return thetas


def _each_number(entries: list[Entry]) -> Iterator[tuple[float, Entry]]:
    for entry in entries:
        for value in (each for each in entry.numbers if each is not None):
            if not abs(value) < 1e100:
                raise entry.line.error("a variance must be finite. Correct it.")
            yield value, entry


def _count(record: Record, given: list[Any], default: int) -> int:
    count = number(given[0]) if given and given[0].type == "NUMBER" else default
    if len(given) > 1 or not 1 <= count <= MOST_EFFECTS or count % 1:
        raise record.error(f"a block needs a whole number from 1 to {MOST_EFFECTS} in its parentheses. Correct it.")
    return int(count)


def _covariance(lower: np.ndarray, forms: set[str]) -> np.ndarray:
    if "CHOLESKY" in forms:
        return lower @ lower.T
    variances = lower.diagonal() ** 2 if "SD" in forms else lower.diagonal()
    below = np.tril(lower, -1) * (np.sqrt(np.abs(np.outer(variances, variances))) if "CORRELATION" in forms else 1.0)
    return below + below.T + np.diag(variances)


def _check(block: Block, record: Record) -> Block:
    matrix = block.covariance
    used = matrix.diagonal() > 0
    sds = np.sqrt(matrix.diagonal()[used])
    if not used.all() and (matrix[~used].any() or not block.fixed):
        raise block.entries[int(used.argmin())].line.error("a variance must be above 0, or 0 and FIXED. Correct it.")
    if used.any() and not np.linalg.eigvalsh(matrix[np.ix_(used, used)] / sds / sds[:, None])[0] > -1e-9:
        raise record.error("this block is not positive definite. Lower its covariances.")
    return block


def _full(record: Record, entries: list[Entry], words: dict[str, list[Any]], first: int) -> Block:
    size, numbers = _count(record, words["BLOCK"], 0), list(_each_number(entries))
    forms = set(words).union(*(entry.words for entry in entries))
    rows, columns = np.tril_indices(size)
    if "VALUES" in words:
        given = [number(token) for token in words["VALUES"] if token.type == "NUMBER"]
        if len(given) != 2 or numbers:
            raise record.error("VALUES takes two numbers, a variance and a covariance, and no others. Correct it.")
        numbers = list(_each_number([Entry([given[int(row > at)]], record.lines[0]) for row, at in zip(rows, columns)]))
    if len(numbers) != len(rows):
        raise record.error(f"BLOCK({size}) needs {len(rows)} values, but has {len(numbers)}. Correct it.")
    lower = np.zeros((size, size))
    lower[rows, columns] = [value for value, _ in numbers]
    diagonal = [replace(entry) for (_, entry), row, column in zip(numbers, rows, columns) if row == column]
    for row, entry in enumerate(diagonal):  # A row's name stands before its first value.
        entry.name = entry.name or numbers[row * (row + 1) // 2][1].name
    return Block(first, _covariance(lower, forms), "FIXED" in forms, diagonal)


def _blocks(record: Record, earlier: list[Block]) -> list[Block]:
    entries, words = _read(record, _OF_OMEGA)
    first = earlier[-1].effects.stop if earlier else 0
    if "SAME" in words:
        if not earlier or entries or _count(record, words.get("BLOCK", []), size := len(earlier[-1].entries)) != size:
            raise record.error("SAME repeats the block before it, so it needs one of its size, and no values.")
        original = earlier[-1].same_as or earlier[-1]
        own = [Entry([], record.lines[0], comment=record.lines[0].comment * (size == 1))] * size
        starts = range(first, first + size * _count(record, words["SAME"], 1), size)
        return [Block(start, original.covariance, original.fixed, own, original) for start in starts]
    if "BLOCK" in words:
        blocks = [_full(record, entries, words, first)]
    else:
        blocks = []
        for position, (value, entry) in enumerate(_each_number(entries)):
            forms = entry.words.union(words.get("before", ()) if position == 0 else ())
            covariance = _covariance(np.array([[value]]), forms)
            blocks.append(Block(first + position, covariance, "FIXED" in forms, [replace(entry)]))
    for entry, label in zip((entry for block in blocks for entry in block.entries), words.get("NAMES", ())):
        entry.name = label.upper()
    return [_check(block, record) for block in blocks]


def read_blocks(stream: Stream, name: str) -> list[Block]:
    blocks: list[Block] = []
    for record in stream.all(name):
        blocks += _blocks(record, blocks)
        if blocks and blocks[-1].effects.stop > MOST_EFFECTS:
            raise record.error(f"${name} has over {MOST_EFFECTS} effects. Use fewer.")
    return blocks


def block_of(blocks: list[Block], effect: int) -> Block:
    return next(block for block in blocks if effect in block.effects)


def matrix_of(blocks: list[Block]) -> np.ndarray:
    size = sum(len(block.covariance) for block in blocks)
    matrix, first = np.zeros((size, size)), blocks[0].first if blocks else 0
    for block in blocks:
        own = np.array(block.effects) - first
        matrix[np.ix_(own, own)] = block.covariance
    return matrix


@dataclass
class Parameters:
    thetas: list[Theta]
    omegas: list[Block]
    sigmas: list[Block]
    further_thetas: list[float] = field(default_factory=list)  # Those of a prior's older form, which code can read.

    def entries(self, kind: str) -> list[Entry]:
        """Of "THETA", "ETA" or "EPS"."""
        if kind == "THETA":
            return [theta.entry for theta in self.thetas]
        return [entry for block in (self.omegas if kind == "ETA" else self.sigmas) for entry in block.entries]
