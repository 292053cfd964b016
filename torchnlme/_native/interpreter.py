"""Runs a list of instructions on numbered cells, with a subject in each lane. It is compiled once, for every model.

An instruction is four integers: its operation, its number of results, the cell of the first, and a length. The cells
of each result's operands follow.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from .elementary import VECTORISED
from .kernel import COMMON, Group, nothing_loaded, strided_parameters
from .routine import Array, Built, Routine, Value
from .target import Target

ABREAST = 4  # Sums of products are taken this many at once, so that none waits for its own last addition.


def _elementary(name: str, x: Value) -> Value:
    return Value(x.code, x.kind, VECTORISED[name](x.code, x.name))


ELEMENTWISE: dict[str, Callable[..., Value]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "maximum": lambda a, b: b.differs(b).where(b, a.at_least(b)),
    "minimum": lambda a, b: b.differs(b).where(b, a.at_most(b)),
    "if_at_most": lambda a, b, yes, no: (a <= b).where(yes, no),
    "nan_to_num": lambda x, nan, high, low: x.differs(x).where(
        nan, (x - x).differs(0.0).where((x > 0).where(high, low), x)
    ),
    "sqrt": Value.sqrt,
    "abs": lambda x: abs(x),
    "trunc": lambda x: Value(x.code, x.kind, x.code.intrinsic("trunc", x.name)),
    "exp": lambda x: _elementary("exp", x),
    "log": lambda x: _elementary("log", x),
}
# "dot" has `length` pairs of operands for each result, and "model" gives the kernel's results at each of some inputs.
OPERATIONS = [*ELEMENTWISE, "dot", "model"]

PARAMETERS = COMMON | strided_parameters("own") | strided_parameters("out") | {"memory": "vectors", "shared": "double"}
PARAMETERS |= dict.fromkeys(["program", "shared_cells", "out_cells"], "i32")
PARAMETERS |= dict.fromkeys(["kernel", "n_program", "n_shared", "n_own", "n_out"], "integer")


def _elementwise(code: Routine, name: str, cells: Array, operands: Array, count: Value, results: Array) -> Value:
    """Like the next two, it gives the number of operands that it has read."""
    arity = len(inspect.signature(ELEMENTWISE[name]).parameters)
    for number in code.range(0, count):
        own = operands.after(number * arity)
        results[number] = ELEMENTWISE[name](*(cells[own[position]] for position in range(arity)))
    return count * arity


def _dot(code: Routine, cells: Array, operands: Array, count: Value, results: Array, length: Value) -> Value:
    for block in code.range(0, count / ABREAST):
        totals = [code.variable(0.0) for _ in range(ABREAST)]
        for term in code.range(block * length, (block + 1) * length):
            pairs = operands.after(term * (2 * ABREAST))
            for number, total in enumerate(totals):
                total.value = total.value + cells[pairs[2 * number]] * cells[pairs[2 * number + 1]]
        for number, total in enumerate(totals):
            results[block * ABREAST + number] = total.value
    return 2 * count * length


def _model(code: Routine, given: Any, group: Group, operands: Array, draws: Value, results: Array) -> Value:
    for draw in code.range(0, draws):
        for item in code.range(0, given.width):
            given.lane_inputs[item] = given.memory[operands[draw * given.width + item]]
        group.run(given.kernel, given.lane_inputs, results.after(draw * (given.width + 1)), given.width + 1)
    return draws * given.width


def _follow(code: Routine, given: Any, group: Group) -> None:
    position, cells = code.variable(given.n_program * 0), given.memory
    with code.repeat() as go_on_if:
        here = position.value
        go_on_if(here < given.n_program)
        operation, count, first, length = (given.program[here + number] for number in range(4))
        operands, results = given.program.after(here + 4), cells.after(first)
        for number, name in enumerate(OPERATIONS):
            with code.when(operation.equals(number)):
                if name == "dot":
                    read = _dot(code, cells, operands, count, results, length)
                elif name == "model":
                    read = _model(code, given, group, operands, length, results)
                else:
                    read = _elementwise(code, name, cells, operands, count, results)
                position.value = here + 4 + read


def interpret(code: Routine, given: Any) -> Value:
    """The first cells take a subject's own arguments."""
    loaded = nothing_loaded(code)
    for item in code.range(0, given.n_shared):
        given.memory[given.shared_cells[item]] = given.shared[item]
    for number in code.range(given.begin, given.end):
        group = Group(code, given, number, loaded)
        place = group.place("own")
        for item in code.range(0, given.n_own):
            given.memory[item] = given.own[place(item)]
        _follow(code, given, group)
        place = group.place("out")
        for item in code.range(0, given.n_out):
            given.out[place(item)] = given.memory[given.out_cells[item]]
    return given.end


@functools.cache
def interpreter(target: Target) -> Built:
    return Built(interpret, PARAMETERS, target)
