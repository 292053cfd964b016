"""What the grammars share: Fortran's numbers, and errors that name the line."""

import functools
from collections.abc import Sequence
from typing import Any

import lark

from .stream import Line

MOST_NESTING = 50  # Of parentheses, and of blocks.
# In 1.EQ.2 the first dot belongs to the operator.
NUMBER = r"/(\d+(\.(?![A-Z]+\.)\d*)?|\.\d+)([ED][-+]?\d+)?/i"


def number(text: str) -> float:
    return float(text.upper().replace("D", "E"))


@functools.cache
def _parser(grammar: str, builder: type[lark.Transformer]) -> lark.Lark:
    """The builder is called as the text is read, so no tree is ever walked by recursion."""
    return lark.Lark(grammar, parser="lalr", transformer=builder())


def parse(grammar: str, builder: type[lark.Transformer], lines: Sequence[Line], what: str) -> Any:
    """A token's `line` counts these lines from 1."""
    text, depth = "\n".join(line.text for line in lines), 0
    for line in lines:
        for character in line.text:
            depth += (character == "(") - (character == ")")
            if depth > MOST_NESTING:
                raise line.error(f"parentheses nest deeper than {MOST_NESTING}. Split the expression.")
    try:
        return _parser(grammar, builder).parse(text)
    except lark.UnexpectedInput as error:
        ended = getattr(getattr(error, "token", None), "type", "") == "$END"
        line = lines[min(max(error.line or 1, 1), len(lines)) - 1]
        place = "its end" if ended else repr(line.text[max(error.column - 1, 0) :].strip()[:20])
        raise line.error(f"{what} cannot be read at {place}. Correct it.") from None
