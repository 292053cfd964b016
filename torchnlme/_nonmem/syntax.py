"""Abbreviated code, as in $PK and $ERROR, read into statements."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import lark

from .parsing import MOST_NESTING, NUMBER, number, parse
from .stream import Line

_MOST_COMMENTS = 3  # Lines above a statement that are kept with it.

_GRAMMAR = rf"""
?start: simple
    | _IF "(" any ")" simple -> guarded
    | _IF "(" any ")" "THEN" -> begin_if
    | _ELSEIF "(" any ")" "THEN" -> else_if
    | "ELSE" -> otherwise
    | _ENDIF -> end_if
    | _DOWHILE "(" any ")" -> begin_loop
    | _ENDDO -> end_loop
?simple: variable "=" any -> assignment
    | "EXIT" NUMBER* -> leave
    | "CALL" variable -> call
?any: all | any OR all -> binary
?all: negation | all AND negation -> binary
?negation: comparison | NOT negation -> unary
?comparison: sum | sum RELATION sum -> binary
?sum: product | sum (PLUS | MINUS) product -> binary
?product: signed | product (TIMES | OVER) signed -> binary
?signed: power | (PLUS | MINUS) signed -> unary
?power: atom | atom POWER signed -> binary
?atom: NUMBER -> constant | variable | "(" any ")"
variable: NAME ["(" any ("," any)* ")"]
_IF.2: /IF(?=\s*\()/
_ELSEIF.3: /ELSE\s*IF\b/
_ENDIF.3: /END\s*IF\b/
_DOWHILE.3: /DO\s*WHILE\b/
_ENDDO.3: /END\s*DO\b/
OR: ".OR."
AND: ".AND."
NOT: ".NOT."
RELATION.2: /\.(EQN?|NEN?|[GL][TE])\.|[=\/]=|[<>]=?/
POWER.2: "**"
PLUS: "+"
MINUS: "-"
TIMES: "*"
OVER: "/"
NAME: /[A-Z][A-Z0-9_]{{0,63}}/
NUMBER: {NUMBER}
%ignore /\s+/
"""
_OPERATORS = {"+": "add", "-": "sub", "*": "mul", "/": "div", "**": "pow", ".OR.": "or", ".AND.": "and"}
_OPERATORS |= {"==": "eq", "/=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge", ".EQN.": "eq", ".NEN.": "ne"}
# The verbatim lines with which people raise the solver's limit on steps.
_ONLY_TUNING = re.compile(
    r"""["] *(FIRST|MAIN|LAST|(COMMON */PRCOMG/|INTEGER)(IDUM\d|IMAX|[ ,])+|USE PRDATA *, *ONLY *: *MXSTEP\d*"""
    r"""|(IMAX|MXSTEP\d*) *= *\d+)"""
)
_OUTPUT = re.compile(r"(^|\)\s*)(WRITE\s*\(|PRINT\s*[*\d]|OPEN\s*\(|CLOSE\s*\(|REWIND\b)")


class Term(NamedTuple):
    """An expression. `op` is an operator's name, "number" or "name"; a name's `args` are its subscripts."""

    op: str
    args: tuple["Term", ...] = ()
    value: Any = None

    def walk(self) -> Iterator["Term"]:
        """Each part, after its own parts. A long sum is too deep for recursion."""
        stack, found = [self], []
        while stack:
            found.append(stack.pop())
            stack += found[-1].args
        return reversed(found)


class Statement(NamedTuple):
    """An "assignment" has the terms (target, value). An "if" has a condition for each of its bodies but an ELSE."""

    kind: str
    line: Line
    terms: list[Term]
    bodies: list[list["Statement"]]
    above: tuple[str, ...] = ()  # Comments.


def every_statement(code: Iterable[Statement]) -> Iterator[Statement]:
    """With those inside blocks, in the order of their lines."""
    for statement in code:
        yield statement
        for body in statement.bodies:
            yield from every_statement(body)


def assigned_in(code: Iterable[Statement]) -> dict[str, Line]:
    """Each variable that is set, with the last line that does so."""
    return {each.terms[0].value: each.line for each in every_statement(code) if each.kind == "assignment"}


def _kind(name: str) -> Callable[[Any, list[Any]], tuple[str, list[Any]]]:
    return lambda _, parts: (name, parts)


class _Builder(lark.Transformer):
    assignment, guarded, leave, call = map(_kind, ("assignment", "guarded", "exit", "call"))
    begin_if, else_if, otherwise, end_if = map(_kind, ("if", "ELSE IF", "ELSE", "END IF"))
    begin_loop, end_loop = map(_kind, ("loop", "END DO"))

    def constant(self, parts: list[Any]) -> Term:
        return Term("number", value=number(parts[0]))

    def variable(self, parts: list[Any]) -> Term:
        return Term("name", tuple(part for part in parts[1:] if part is not None), str(parts[0]))

    def unary(self, parts: list[Any]) -> Term:
        return parts[1] if parts[0] == "+" else Term("neg" if parts[0] == "-" else "not", (parts[1],))

    def binary(self, parts: list[Any]) -> Term:
        return Term(_OPERATORS.get(parts[1]) or parts[1].strip(".").lower(), (parts[0], parts[2]))


def _logical_lines(lines: list[Line]) -> Iterator[Line]:
    """With those that end in & joined to the next."""
    pending: Line | None = None
    for line in lines:
        text = line.text.strip().upper()
        if _ONLY_TUNING.fullmatch(text):
            continue
        if text.startswith('"'):
            raise line.error("verbatim Fortran is not supported. Write it as abbreviated code, or take it out.")
        if pending is not None:
            if not text:
                continue
            line, text = pending._replace(comment=pending.comment or line.comment), pending.text + text.lstrip("&")
        pending = line._replace(text=text[:-1]) if text.endswith("&") else None
        if pending is None:
            yield line._replace(text=text)
    if pending is not None:
        raise pending.error("the line ends in &, but none follows. Correct it.")


def _statement(kind: str, parts: list[Any], line: Line, above: tuple[str, ...]) -> Statement:
    if kind == "guarded":
        inner = _statement(parts[1][0], parts[1][1], line, above)
        return Statement("if", line, [parts[0]], [[inner]])
    return Statement(kind, line, [] if kind == "exit" else parts, [[]] if kind in ("if", "loop") else [], above)


def statements(lines: list[Line], replaced: Callable[[str], str]) -> list[Statement]:
    """`replaced` applies $ABBREVIATED REPLACE. What only writes to a file is left out."""
    top: list[Statement] = []
    blocks: list[Statement] = []
    comments: list[str] = []
    for line in _logical_lines(lines):
        if not line.text or _OUTPUT.search(line.text):
            comments += [line.comment] * any(map(str.isalnum, line.comment))
            continue
        kind, parts = parse(_GRAMMAR, _Builder, [line._replace(text=replaced(line.text))], "the statement")
        block = blocks[-1] if blocks else None
        if kind in ("ELSE IF", "ELSE", "END IF", "END DO"):
            opener = "loop" if kind == "END DO" else "if"
            if block is None or block.kind != opener or ("ELSE" in kind and len(block.bodies) > len(block.terms)):
                raise line.error(f"this {kind} belongs to no block. Correct it.")
            if "ELSE" in kind:
                block.terms.extend(parts)
                block.bodies.append([])
            else:
                blocks.pop()
            continue
        statement, comments = _statement(kind, parts, line, tuple(comments[-_MOST_COMMENTS:])), []
        (block.bodies[-1] if block else top).append(statement)
        if kind in ("if", "loop"):
            blocks.append(statement)
        if len(blocks) > MOST_NESTING:
            raise line.error(f"blocks nest deeper than {MOST_NESTING}. Flatten them.")
    if blocks:
        raise blocks[-1].line.error(f"this block has no END {'IF' if blocks[-1].kind == 'if' else 'DO'}. Add it.")
    return top
