"""From the elements of a tape, one for each row, to a single expression over columns of data."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import cast

import numpy as np

from .expressions import Expressions, Node
from .operations import Untranslatable
from .tape import Elements

_MOST_FORMS, _MOST_NODES = 100, 50_000


@dataclass
class Values:
    """A column. Each endpoint or form of the expression fills in only its own rows."""

    argument: str  # The function's, that it comes from; or nothing.
    values: np.ndarray
    known: np.ndarray


def unused(name: str, taken: Iterable[str]) -> str:
    """The name, with a number added if need be. Case does not count."""
    lowered = {each.lower() for each in taken}
    options = (name, *(f"{name}_{number}" for number in range(2, len(lowered) + 3)))
    return next(option for option in options if option.lower() not in lowered)


class Columns:
    """`subject` is each row's, in order. `reserved` are the names of the other columns."""

    def __init__(self, expressions: Expressions, subject: np.ndarray, reserved: list[str]) -> None:
        self._expressions, self._subject, self._reserved = expressions, subject, reserved
        self.found: dict[str, Values] = {}

    def add(self, argument: str, rows: np.ndarray, values: np.ndarray) -> str:
        def fits(column: Values) -> bool:
            both = column.known[rows]
            # Nothing says that two nameless columns on different rows are the same quantity.
            related = column.argument == argument and (bool(argument) or both.all())
            return related and np.array_equal(column.values[rows[both]], values[both], equal_nan=True)

        name = next((name for name, column in self.found.items() if fits(column)), None)
        if name is None:
            name = unused(re.sub(r"\W", "_", argument) or "unnamed", [*self._reserved, *self.found])
            self.found[name] = Values(argument, np.zeros(len(self._subject)), np.zeros(len(self._subject), dtype=bool))
        self.found[name].values[rows], self.found[name].known[rows] = values, True
        return name

    def complete(self, name: str) -> tuple[np.ndarray, bool]:
        """Its values, and whether each subject has only one. Other rows repeat one that the model can work with."""
        column, subject = self.found[name], self._subject
        own = np.full(subject[-1] + 1, column.values[column.known.argmax()])
        own[subject[column.known]] = column.values[column.known]
        values = np.where(column.known, column.values, own[subject])
        return values, np.array_equal(values, own[subject], equal_nan=True)

    @property
    def are_arguments(self) -> bool:
        """Whether each is an argument of the function, by which name new data can supply it."""
        return all(name == column.argument for name, column in self.found.items())

    def node(self, argument: str, rows: np.ndarray, values: np.ndarray) -> int:
        if not argument and (values == values[0]).all():
            return self._expressions.number(values[0])
        return self._expressions.add(Node("column", self.add(argument, rows, values)))


class Reader:
    """Reads one tape."""

    def __init__(self, elements: Elements, expressions: Expressions, columns: Columns) -> None:
        self._elements, self._expressions, self._columns = elements, expressions, columns
        self._read: dict[tuple[int, int], int] = {}

    def __call__(self, numbers: np.ndarray, rows: np.ndarray) -> int:
        """The expression that has the value of these elements on these rows."""
        key = hash(numbers.astype(np.int32).tobytes()), hash(rows.tobytes())
        if key not in self._read:
            if len(self._read) > _MOST_NODES:
                raise Untranslatable(f"a row takes more than {_MOST_NODES:,} operations. Write it as an nlme.Model")
            kinds = self._elements.kind[numbers]
            alike = (kinds == kinds[0]).all()
            self._read[key] = self._alike(numbers, rows) if alike else self._by_form(numbers, rows, kinds)
        return self._read[key]

    def _alike(self, numbers: np.ndarray, rows: np.ndarray) -> int:
        elements = self._elements
        op, detail = elements.kinds[elements.kind[numbers[0]]]
        if op == "data":
            return self._columns.node(str(detail), rows, elements.value[numbers])
        if op == "unreadable":
            raise Untranslatable(detail)
        operands = tuple(self(own[numbers], rows) for own in elements.operands if own[numbers[0]])
        expressions = self._expressions
        if op == "join" and len(operands) > 1:
            operands = tuple(each for half in operands for each in expressions[half].operands)
        elif op == "output":
            network, detail = cast(tuple[int, int], detail)
            operands = (expressions.add(Node("network", network, expressions[operands[0]].operands)),)
        return operands[0] if op == "same" else expressions.add(Node(op, detail, operands))

    def _by_form(self, numbers: np.ndarray, rows: np.ndarray, kinds: np.ndarray) -> int:
        """Rows that are worked out in different ways, as in `slope[group]`, are told apart by a column."""
        expressions = self._expressions
        forms, which = np.unique(kinds, return_inverse=True)
        if len(forms) > _MOST_FORMS:
            raise Untranslatable(f"its rows are worked out in {len(forms):,} different ways. Use fewer groups")
        selector = self._columns.node("", rows, which.astype(float))
        result, *others = (self(numbers[which == form], rows[which == form]) for form in range(len(forms)))
        for form, other in enumerate(others, 1):
            chosen = expressions.apply("eq", selector, expressions.number(form))
            result = expressions.apply("where", chosen, other, result)
        return result
