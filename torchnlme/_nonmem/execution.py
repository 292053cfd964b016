"""Runs statements on expressions in place of numbers. An IF becomes a "where" for each variable that it sets."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .abbreviations import Abbreviations
from .expressions import OPERATIONS, RELATIONS, Binding, Graph, Label, Node
from .functions import FUNCTIONS
from .stream import Line
from .syntax import Statement, Term, every_statement

EXIT = "exit"  # A variable that no stream can name: 1 where the code has given up.
# A loop cannot be given its random numbers beforehand. It makes them by Park and Miller's rule, exact in float64.
_GENERATOR, _MULTIPLIER, _MODULUS = "generator", 48_271, 2**31 - 1
_MOST_STATEMENTS = 50_000  # With loops unrolled.
_MOST_UNROLLED = 200  # Rounds of one loop.
_INDEXED = ("A", "DADT", "A_0", "A_INITIAL", "P", "MTIME", "MPAST")
_LOGIC = ("and", "or", "not")

Variables = dict[str, Node]


class Context(NamedTuple):
    """`given` finds what the code reads and has not set, from its name and subscripts.

    `unset` gives a variable on the rows where an IF leaves it without a value, from those that it has on the others.
    `by_row` gives an expression's values, if the data alone decides them.
    """

    given: Callable[[str, tuple[int, ...], Line], Node]
    unset: Callable[[str, list[Node], Line], Node]
    draw: Callable[[int, Line], Node]  # For CALL RANDOM.
    by_row: Callable[[Node], np.ndarray | None]
    uniform: frozenset[int]  # The sources of random numbers that are not normal.


def full_name(name: str, subscripts: tuple[int, ...]) -> str:
    return f"{name}({','.join(map(str, subscripts))})" if subscripts else name


def _without_a_name(value: Node, name: str) -> Node:
    """A variable's default that is just a number reads better in the choice itself."""
    plain = value.op == "let" and value.args[0].op == "number" and value.payload.name == name
    return value.args[0] if plain and not (value.payload.comment or value.payload.above) else value


class Execution:
    def __init__(self, graph: Graph, abbreviations: Abbreviations, context: Context) -> None:
        self.g, self._abbreviations, self._context = graph, abbreviations, context
        self.variables: Variables = {EXIT: graph.zero}
        self._count = itertools.count()
        self._path = graph.one  # Where the present statement runs.
        self._looping = False

    def _read(self, name: str, subscripts: tuple[int, ...], line: Line) -> Node:
        return self.variables.get(full_name(name, subscripts)) or self._context.given(name, subscripts, line)

    def _subscripts(self, term: Term, args: list[Node], line: Line) -> tuple[int, ...]:
        values = [arg.value for arg in args]
        if not all(value is not None and 0 <= value < 1e6 and value % 1 == 0 for value in values):
            raise line.error(f"the subscript of {term.value} must be the same whole number on every row. Use IF.")
        return tuple(int(value or 0) for value in values)

    def _labelled(self, term: Term) -> list[int] | None:
        """The subscripts that a name stands for, as in THETA(CL)."""
        array = {"ERR": "EPS", "DADT": "A", "A_0": "A"}.get(term.value, term.value)
        known, label = self._abbreviations.subscripts, term.args[0].value if len(term.args) == 1 else "?"
        return known.get((term.value, label)) or known.get((array, label))

    def _chosen(self, term: Term, numbers: list[int], line: Line) -> Node:
        """THETA(OCC) is the first of its subscripts where OCC is 1. So is THETA(OCC_KA)."""
        options = [self._read(term.value, (number,), line) for number in numbers]
        if len(options) == 1:
            return options[0]
        names = [term.args[0].value, *term.args[0].value.split("_")]
        items = [self._read(name, (), line) for name in names]
        item, chosen = next((each for each in items if each.op != "refused"), items[0]), self.g.zero
        for number, option in reversed(list(enumerate(options, 1))):
            chosen = self.g("where", self.g("eq", item, number), option, chosen)
        return chosen

    def _named(self, term: Term, args: list[Node], line: Line) -> Node:
        name = term.value
        if args and name in FUNCTIONS:
            count, function = FUNCTIONS[f"P{name}" if self._abbreviations.protect and name in ("LOG", "SQRT") else name]
            if len(args) != count if count else len(args) < 2:
                raise line.error(f"{name} takes {count or 'two or more'} arguments. Correct it.")
            return function(self.g, *args)
        if numbers := self._labelled(term):
            return self._chosen(term, numbers, line)
        known = (*_INDEXED, *self._abbreviations.arrays, "THETA", "ETA", "EPS", "ERR", "OMEGA", "SIGMA")
        if args and name not in known:
            return self.g.leaf("refused", (line, f"{name}(...) is not supported. Write it as abbreviated code."))
        if len(args) == 1 and args[0].value is None:
            return self._looked_up(term, args[0], line)
        return self._read(name, self._subscripts(term, args, line), line)

    def _looked_up(self, term: Term, subscript: Node, line: Line) -> Node:
        """THETA(ITEM), where the subscript changes with the row. One that this data does not have gives NaN."""
        g, values = self.g, self._context.by_row(subscript)
        if values is None:
            raise line.error(f"the subscript of {term.value} must follow from the row's data alone. Use IF.")
        chosen = g.nan
        for number in np.unique(values[values >= 1])[::-1]:
            option = self._read(term.value, self._subscripts(term, [g.number(number)], line), line)
            chosen = g("where", g("eq", subscript, number), option, chosen)
        return chosen

    def _compared(self, op: str, a: Node, b: Node) -> Node:
        """NEWIND is 0 or 1 on a subject's first row, and 2 on the others. Few tests tell 0 from 1."""
        g = self.g
        if a.plain is g.leaf("column", "NEWIND") and b.value is not None:
            at = [bool(OPERATIONS[op](value, b.value)) for value in (0, 1, 2)]
            if at[0] == at[1] != at[2]:
                first = g.let(g.first, Label("first"))
                return first if at[0] else g("not", first)
        return g(op, a, b)

    def value(self, root: Term, line: Line, logical: bool = False) -> Node:
        stack: list[Node] = []
        for term in root.walk():
            args = [stack.pop() for _ in term.args][::-1]
            if any((part.op in RELATIONS or part.op in _LOGIC) != (term.op in _LOGIC) for part in term.args):
                raise line.error("a condition and a number stand in each other's place. Correct it.")
            if term.op == "number":
                stack.append(self.g.number(term.value))
            elif term.op == "name":
                stack.append(self._named(term, args, line))
            else:
                stack.append(self._compared(term.op, *args) if term.op in RELATIONS else self.g(term.op, *args))
        if (root.op in RELATIONS or root.op in _LOGIC) != logical:
            raise line.error("a condition and a number stand in each other's place. Correct it.")
        return stack[0]

    def _target(self, statement: Statement) -> str:
        term, line = statement.terms[0], statement.line
        if not term.args:
            return term.value
        if term.value not in (*_INDEXED, *self._abbreviations.arrays):
            raise line.error(f"{term.value}(...) cannot be set here. Use a variable, or DECLARE the array.")
        numbers = self._labelled(term) or self._subscripts(term, [self.value(each, line) for each in term.args], line)
        return full_name("A_0" if term.value == "A_INITIAL" else term.value, tuple(numbers))

    def _set(self, name: str, value: Node, comment: str = "", above: tuple[str, ...] = ()) -> None:
        label = Label(name, next(self._count), comment, above, optional=self._path is not self.g.one)
        self.variables[name] = self.g.let(value, label)

    def run(self, statements: list[Statement]) -> None:
        for statement in statements:
            line = statement.line
            if next(self._count) > 2 * _MOST_STATEMENTS:
                raise line.error(f"the code runs over {_MOST_STATEMENTS:,} statements. Shorten its loops.")
            if statement.kind == "assignment":
                name, value = self._target(statement), self.value(statement.terms[1], line)
                whole = name in self._abbreviations.integers
                self._set(name, self.g("trunc", value) if whole else value, line.comment, statement.above)
            elif statement.kind == "exit":
                self.variables[EXIT] = self.g.one
            elif statement.kind == "call":
                self._call(statement.terms[0], line)
            elif statement.kind == "if":
                self._branch(statement)
            else:
                self._loop(statement)

    def _call(self, call: Term, line: Line) -> None:
        if call.value == "SUPP":  # It only keeps text out of the listing.
            return
        if call.value != "RANDOM" or len(call.args) != 2 or call.args[1].op != "name":
            raise line.error(f"CALL {call.value} is not supported here. Take it out, or simulate in Python.")
        (source,) = self._subscripts(call, [self.value(call.args[0], line)], line)
        self._set(call.args[1].value, self._generated(source) if self._looping else self._context.draw(source, line))

    def _generated(self, source: int) -> Node:
        g = self.g

        def uniform() -> Node:
            self._set(_GENERATOR, g("fmod", g("mul", self.variables[_GENERATOR], _MULTIPLIER), _MODULUS))
            return g("div", self.variables[_GENERATOR], _MODULUS)

        if source in self._context.uniform:
            return uniform()
        radius = g("sqrt", g("mul", -2, g("log", uniform())))  # Box and Muller
        return g("mul", radius, g("cos", g("mul", 2 * math.pi, uniform())))

    def _branch(self, statement: Statement) -> None:
        g, before, path = self.g, self.variables, self._path
        conditions = [self.value(term, statement.line, logical=True) for term in statement.terms]
        outcomes, left = list[tuple[Node, Variables]](), path
        for condition, body in zip([*conditions, g.one], [*statement.bodies, []]):
            if condition.value != 0:
                self.variables, self._path = dict(before), g("and", left, condition)
                self.run(body)
                outcomes.append((condition, self.variables))
                left = g("and", left, g("not", condition))
            if condition.value:
                break
        self.variables, self._path = dict(outcomes[-1][1]), path
        changed = (name for _, own in outcomes for name, value in own.items() if value is not before.get(name))
        for name in dict.fromkeys(changed) if len(outcomes) > 1 else ():
            self._merge(name, outcomes, before.get(name), statement.line)

    def _merge(self, name: str, outcomes: list[tuple[Node, Variables]], old: Node | None, line: Line) -> None:
        values = [own[name] for _, own in outcomes if name in own]
        unset = self._context.unset(name, values, line) if len(values) < len(outcomes) else self.g.nan
        *options, merged = [_without_a_name(own.get(name, unset), name) for _, own in outcomes]
        for (condition, _), option in reversed(list(zip(outcomes, options))):
            merged = self.g("where", condition, option, merged)
        labels = [value.payload for value in values if value.op == "let" and value is not old]
        self._set(name, merged, "; ".join(dict.fromkeys(label.comment for label in labels if label.comment)))

    def _loop(self, statement: Statement) -> None:
        """It is unrolled for as long as its condition is a constant."""
        g, line, (test,), (body,) = self.g, statement.line, statement.terms, statement.bodies
        for _ in range(_MOST_UNROLLED):
            going = self.value(test, line, logical=True).value
            if going == 0:
                return
            if going is None:
                break
            self.run(body)
        inner = list(every_statement([statement]))
        names = list(dict.fromkeys(self._target(each) for each in inner if each.kind == "assignment"))
        names += [EXIT] * any(each.kind == "exit" for each in inner)
        calls = [each.terms[0] for each in inner if each.kind == "call"]
        if drawn := [call.args[-1].value for call in calls if call.value == "RANDOM" and call.args]:
            names = list(dict.fromkeys([*names, *map(str, drawn), _GENERATOR]))
            if not self._looping:
                self._set(_GENERATOR, g("add", g("trunc", g("mul", self._context.draw(0, line), _MODULUS - 1)), 1))
        serial, before, outer = next(self._count), self.variables, (self._path, self._looping)
        bound = tuple(g.leaf("bound", (name, serial)) for name in names)
        self.variables, self._path, self._looping = before | dict(zip(names, bound)), g.one, True
        condition = g("and", outer[0], self.value(test, line, logical=True))
        if not condition.leaves & set(bound):
            raise line.error("this loop changes nothing that its condition reads, so it never ends. Correct it.")
        self.run(body)
        args = condition, *(self.variables[name] for name in names), *(before.get(name, g.zero) for name in names)
        loop = g.let(g.node("loop", args, Binding(bound)), Label("loop", next(self._count)))
        self.variables, (self._path, self._looping) = before, outer
        for position, name in enumerate(names):
            self._set(name, g.node("item", (loop,), position))
