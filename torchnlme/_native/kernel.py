"""A compiled function of one subject and one draw, run over many of each.

A **problem** is one subject at one draw. Problems fill the vector lanes in order, so lanes are never idle, whether
there are many draws or many subjects.
"""

import ctypes
import functools
import threading
import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import ModelError
from .emit import Output, Source, emit
from .graph import Node
from .lowering import lower
from .reverse import reverse
from .routine import Array, Built, Routine, Value, call
from .target import Compiled, Target, host
from .threads import share

_FIRST_TAPE, _LONGEST_TAPE = 2**20, 2**32  # bytes
_LARGEST_KEPT = 2**27
_WORTH_A_THREAD, _LONGEST_CALL = 1e-3, 0.02  # seconds. Ctrl-C is noticed between calls.
_workspaces = threading.local()


class Data(NamedTuple):
    """`cells` is `[rows, columns]`, with subject i's rows from `starts[i]` to `starts[i + 1]`."""

    cells: Tensor
    starts: Tensor
    positions: Mapping[Hashable, int]  # Of each column.
    longest: int


def source_of(outputs: list[Node], by_row: bool, gradients: Sequence[int], target: Target) -> Source:
    values, row = lower(outputs)
    zero = row.graph.zero
    written = [Output(value, row if by_row else zero, offset) for offset, value in enumerate(values)]
    for vector, index, value in reverse(values[0], gradients) if gradients else ():
        written.append(Output(value, index, len(values), gradients.index(vector)))
    return emit(written, target)


class Kernel:
    """Its results are the outputs, then the first output's gradient in each of the input vectors in `gradients`.

    With `by_row`, the outputs have a value on every row.
    """

    def __init__(self, outputs: list[Node], by_row: bool = False, gradients: Sequence[int] = ()) -> None:
        self.target = host()
        text, self.columns, self.slots = source_of(outputs, by_row, gradients, self.target)
        self.compiled = Compiled(text, "kernel", self.target)
        self.n_outputs, self.by_row, self.gradients = len(outputs), by_row, len(gradients)
        self.pace = Pace()

    def __call__(self, data: Data, subjects: Tensor, inputs: Tensor, width: int, threads: int = 1) -> Tensor:
        """`inputs` is `[subjects or 1, draws, vectors * width]`.

        Gives `[subjects, draws, results]`, or `[all the subjects' rows, draws, results]`. If the draws lie together in
        the inputs' memory, they do in the result's.
        """
        units, count, results = len(subjects), inputs.shape[1], self.n_outputs + self.gradients * width
        lines, offsets = units, subjects
        if self.by_row:
            lengths = data.starts[subjects + 1] - data.starts[subjects]
            lines, offsets = int(lengths.sum()), lengths.cumsum(0) - lengths
        together = count > 1 and inputs.stride(1) == 1
        strides = (count * results, 1, count) if together else (count * results, results, 1)
        out = torch.empty_strided((lines, count, results), strides, dtype=torch.float64)
        arguments = {
            "kernel": self.compiled.address,
            "width": width,
            "n_inputs": inputs.shape[2],
            "n_results": results,
            "by_row": self.by_row,
            "offsets": offsets,
            **strided("inputs", inputs),
            **strided("out", out),
        }
        sizes = {"lane_inputs": inputs.shape[2], "lane_out": results * (data.longest if self.by_row else 1)}
        launch(_applying(self.target), [self], data, subjects, count, arguments, sizes, self.pace, threads)
        return out

    def instructions(self, data: Data, subject: Tensor, inputs: Tensor) -> int:
        """About how many one problem takes. Unlike a time, it is the same in every run."""
        self(data, subject, inputs, inputs.shape[2])
        return self.pace.instructions.value


class Pace:
    """What a group of lanes has lately cost."""

    def __init__(self, seconds: float = _WORTH_A_THREAD) -> None:
        self.seconds = seconds  # It decides only how work is cut up, never a result.
        self.instructions = ctypes.c_int64()


def strided(name: str, tensor: Tensor) -> dict[str, Any]:
    """The arguments that describe a tensor of three dimensions. One subject's values serve for all."""
    first, second, third = tensor.stride()
    return {name: tensor, f"{name}_unit": first * (tensor.shape[0] > 1), f"{name}_draw": second, f"{name}_item": third}


def strided_parameters(name: str) -> dict[str, str]:
    return {name: "double"} | {f"{name}_{step}": "integer" for step in ("unit", "draw", "item")}


def _workspace(size: int) -> int:
    """The address of this thread's scratch memory, with at least this many bytes."""
    if getattr(_workspaces, "size", -1) < size:
        memory = np.zeros(size + 64, dtype=np.uint8)
        _workspaces.size = -1
        _workspaces.memory, _workspaces.address = memory, -(-memory.ctypes.data // 64) * 64
        _workspaces.size = size
    return _workspaces.address


def launch(
    routine: Built,
    kernels: Sequence[Kernel],
    data: Data,
    subjects: Tensor,
    count: int,
    arguments: dict[str, Any],
    sizes: dict[str, int],
    pace: Pace,
    threads: int,
) -> None:
    """Run a routine on `count` draws of each subject. `sizes` are those of its scratch arrays, in vectors.

    Each problem is computed whole in one lane, so results do not depend on how the work is shared.
    """
    vector = 8 * kernels[0].target.lanes
    groups = -(-len(subjects) * count * 8 // vector)
    used = [[data.positions[key] for key in kernel.columns] for kernel in kernels]
    columns = np.array([number for each in used for number in (len(each), *each)], dtype=np.int64)
    arguments = arguments | {"cells": data.cells, "starts": data.starts, "subjects": subjects.contiguous()}
    known = {name: value.data_ptr() if isinstance(value, Tensor) else value for name, value in arguments.items()}
    known |= {"n_columns": data.cells.shape[1], "columns": columns.ctypes.data, "longest": data.longest}
    known |= {"count": count, "problems": len(subjects) * count, "instructions": ctypes.addressof(pace.instructions)}
    sizes = sizes | {"lengths": 1, "table": data.longest * sum(map(len, used))}
    sizes["frame"] = max(kernel.slots for kernel in kernels)

    # The default keeps the memory alive, in case an interrupt ends this call while a helper still works.
    def work(span: tuple[int, int], alive: Any = (arguments, columns, kernels, pace)) -> None:
        (begin, end), tape, began = span, _FIRST_TAPE, time.perf_counter()
        while begin < end:
            if tape > _LONGEST_TAPE:
                raise ModelError(
                    f"The derivatives of one subject need more than {_LONGEST_TAPE >> 30} GB, which is the limit. "
                    "Raise the solver's rtol, or use fewer states."
                )
            place = _workspace(vector * sum(sizes.values()) + tape)
            own = known | {"begin": begin, "end": end, "limit": place + _workspaces.size}
            for name, size in sizes.items():
                own[name], place = place, place + vector * size
            begin, tape = routine(own), 2 * max(tape, own["limit"] - place)
        if _workspaces.size > _LARGEST_KEPT:
            _workspaces.size, _workspaces.memory = -1, None
        pace.seconds = (time.perf_counter() - began) / (span[1] - span[0])

    seconds = groups * pace.seconds
    pieces = min(groups, max(int(seconds / _LONGEST_CALL), min(int(seconds / _WORTH_A_THREAD), 4 * threads), 1))
    share(work, [(groups * piece // pieces, groups * (piece + 1) // pieces) for piece in range(pieces)], threads)


# The parameters of every routine that `launch` runs.
COMMON = dict.fromkeys(["begin", "end", "problems", "count", "n_columns", "longest", "width"], "integer")
COMMON |= {"cells": "double", "starts": "i64", "subjects": "i64", "columns": "i64", "instructions": "i64"}
COMMON |= dict.fromkeys(["lengths", "table", "frame", "limit", "lane_inputs", "lane_out"], "vectors")


class Group:
    """Writes the code that puts one group of problems in the lanes. Spare lanes repeat the last problem."""

    def __init__(self, code: Routine, given: Any, number: Value, loaded: Any, n_kernels: int = 1) -> None:
        self.code, self.given, self.number = code, given, number
        problem = (Value(code, code.integers, code.lane_numbers) + number * code.lanes).at_most(given.problems - 1)
        count = code.alike(problem, given.count)[1]
        self.unit = ((problem.as_numbers() + 0.5) / count.as_numbers()).as_integers()
        self.draw = problem - self.unit * count
        subject = given.subjects[self.unit]
        start = given.starts[subject]
        self.length = given.starts[subject + 1] - start
        self.tables, lists = [given.table], [given.columns]
        for _ in range(n_kernels - 1):
            self.tables.append(self.tables[-1].after(given.longest * lists[-1][0]))
            lists.append(lists[-1].after(lists[-1][0] + 1))
        with code.when(subject.differs(loaded.value).any()):
            loaded.value, given.lengths[0] = subject, self.length.as_numbers()
            for row in code.range(0, self.length.largest()):
                line = (start + (self.length - 1).at_most(row)) * given.n_columns
                for table, columns in zip(self.tables, lists):
                    for column in code.range(0, columns[0]):
                        table[row * columns[0] + column] = given.cells[line + columns[column + 1]]

    def place(self, name: str, unit: Value | None = None) -> Callable[[Value], Value]:
        """Where each lane's items lie in a strided argument."""
        per_unit, per_draw, per_item = (getattr(self.given, f"{name}_{step}") for step in ("unit", "draw", "item"))
        first = (self.unit if unit is None else unit) * per_unit + self.draw * per_draw
        return lambda item: first + item * per_item

    def run(self, kernel: Value, inputs: Array, out: Array, n_results: Value, which: int = 0) -> None:
        """If the tape is too short, the routine ends with the number of this group."""
        code, given = self.code, self.given
        for item in code.range(0, n_results):
            out[item] = 0.0
        instructions = call(
            code, kernel, [self.tables[which], given.lengths, inputs, given.width, out, given.frame, given.limit]
        )
        with code.when(instructions < 0):
            code.give(self.number)
        given.instructions[0] = instructions


def nothing_loaded(code: Routine) -> Any:
    """The variable that holds which subjects' rows are in the lanes."""
    return code.variable(Value(code, code.integers, "splat (i64 -1)"))


def apply(code: Routine, given: Any) -> Value:
    loaded = nothing_loaded(code)
    for number in code.range(given.begin, given.end):
        group = Group(code, given, number, loaded)
        place = group.place("inputs")
        for item in code.range(0, given.n_inputs):
            given.lane_inputs[item] = given.inputs[place(item)]
        group.run(given.kernel, given.lane_inputs, given.lane_out, given.n_results)
        by_row = given.by_row > 0
        first = by_row.where(given.offsets[group.unit], group.unit)
        # From the last row down, so that a short subject's own last row overwrites the padding.
        lines = by_row.where(group.length.largest(), 1)
        for done in code.range(0, lines):
            row = lines - 1 - done
            place = group.place("out", first + (group.length - 1).at_most(row))
            for item in code.range(0, given.n_results):
                given.out[place(item)] = given.lane_out[row * given.n_results + item]
    return given.end


APPLY = COMMON | strided_parameters("inputs") | strided_parameters("out") | {"offsets": "i64"}
APPLY |= dict.fromkeys(["kernel", "n_inputs", "n_results", "by_row"], "integer")


@functools.cache
def _applying(target: Target) -> Built:
    return Built(apply, APPLY, target)
