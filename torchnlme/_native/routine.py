"""A small language for the few routines that are written by hand, whose sizes are known only when they run.

Python's operators on a `Value` write instructions. A value is one integer, or has a lane for each problem.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from .target import Compiled, Target
from .vector import Writer, constant

_ON_NUMBERS = {"add": "fadd contract", "sub": "fsub contract", "mul": "fmul contract", "sdiv": "fdiv"}
_ON_NUMBERS |= {"icmp slt": "fcmp olt", "icmp sle": "fcmp ole", "icmp ne": "fcmp une", "icmp eq": "fcmp oeq"}


def _operator(op: str, swapped: bool = False) -> Callable[[Value, Any], Value]:
    def apply(self: Value, other: Any) -> Value:
        a, b = self.code.alike(self, other)
        a, b = (b, a) if swapped else (a, b)
        instruction = _ON_NUMBERS[op] if a.kind == self.code.numbers else op
        kind = a.kind if "cmp" not in op else "i1" if a.kind == "i64" else self.code.truths
        return Value(self.code, kind, self.code.emit(f"{instruction} {a.kind} {a.name}, {b.name}"))

    return apply


class Value:
    def __init__(self, code: Routine, kind: str, name: str) -> None:
        self.code, self.kind, self.name = code, kind, name

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __truediv__, __rtruediv__ = _operator("sdiv"), _operator("sdiv", True)
    __lt__, __gt__ = _operator("icmp slt"), _operator("icmp slt", True)
    __le__, __ge__ = _operator("icmp sle"), _operator("icmp sle", True)
    __and__, __or__, differs = _operator("and"), _operator("or"), _operator("icmp ne")
    equals = _operator("icmp eq")

    def __abs__(self) -> Value:
        return Value(self.code, self.kind, self.code.intrinsic("fabs", self.name))

    def sqrt(self) -> Value:
        return Value(self.code, self.kind, self.code.intrinsic("sqrt", self.name))

    def where(self, yes: Any, no: Any) -> Value:
        a, b = self.code.alike(yes, no)
        return Value(
            self.code, a.kind, self.code.emit(f"select {self.kind} {self.name}, {a.kind} {a.name}, {b.kind} {b.name}")
        )

    def at_most(self, other: Any) -> Value:
        return (self > other).where(other, self)

    def at_least(self, other: Any) -> Value:
        return (self < other).where(other, self)

    def any(self) -> Value:
        return Value(self.code, "i1", self.code.any(self.name))

    def largest(self) -> Value:
        """Of a vector of integers."""
        name = f"llvm.vector.reduce.smax.v{self.code.lanes}i64"
        return Value(self.code, "i64", self.code.external(name, "i64", (self.kind, self.name)))

    def as_numbers(self) -> Value:
        return Value(
            self.code, self.code.numbers, self.code.emit(f"sitofp {self.kind} {self.name} to {self.code.numbers}")
        )

    def as_integers(self) -> Value:
        return Value(
            self.code, self.code.integers, self.code.emit(f"fptosi {self.kind} {self.name} to {self.code.integers}")
        )


class Array:
    """Memory whose elements are vectors, "double", "i64" or "i32". An index with lanes reads a scalar for each."""

    def __init__(self, code: Routine, address: str, element: str) -> None:
        self.code, self.address, self.element = code, address, element

    def after(self, index: Value | int) -> Array:
        name = index.name if isinstance(index, Value) else index
        address = self.code.emit(f"getelementptr {self.element}, ptr {self.address}, i64 {name}")
        return Array(self.code, address, self.element)

    def __getitem__(self, index: Value | int) -> Value:
        code = self.code
        if isinstance(index, Value) and index.kind == code.integers:
            return Value(code, f"<{code.lanes} x {self.element}>", code.gather(self.address, index.name, self.element))
        loaded = code.emit(f"load {self.element}, ptr {self.after(index).address}")
        if self.element == "double":
            return Value(code, code.numbers, code.broadcast(loaded))
        if self.element == "i32":
            return Value(code, "i64", code.emit(f"zext i32 {loaded} to i64"))
        return Value(code, self.element, loaded)

    def __setitem__(self, index: Value | int, value: Value | float) -> None:
        code, name = self.code, value.name if isinstance(value, Value) else constant(value)
        if isinstance(index, Value) and index.kind == code.integers:
            code.scatter(name, self.address, index.name)
        else:
            code.lines.append(f"store {self.element} {name}, ptr {self.after(index).address}")


class Variable:
    """A value that changes in a loop."""

    def __init__(self, array: Array) -> None:
        self._array = array

    @property
    def value(self) -> Value:
        return self._array[0]

    @value.setter
    def value(self, value: Value | float) -> None:
        self._array[0] = value


class Routine(Writer):
    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self.allocations: list[str] = []

    def _as(self, kind: str, value: Any) -> Value:
        if not isinstance(value, Value):
            name = constant(float(value)) if kind == self.numbers else f"splat (i64 {value})"
            return Value(self, kind, str(value) if kind == "i64" else name)
        return value if value.kind == kind else Value(self, kind, self.broadcast(value.name, "i64"))

    def alike(self, a: Any, b: Any) -> tuple[Value, Value]:
        kinds = {each.kind for each in (a, b) if isinstance(each, Value)} or {self.numbers}
        kind = self.integers if len(kinds) > 1 else kinds.pop()
        return self._as(kind, a), self._as(kind, b)

    def variable(self, first: Value | float) -> Variable:
        kind, slot = first.kind if isinstance(first, Value) else self.numbers, f"%{self.name()}"
        self.allocations.append(f"{slot} = alloca {kind}")
        variable = Variable(Array(self, slot, kind))
        variable.value = first
        return variable

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        label = self.name()
        self.lines += [f"br i1 {condition.name}, label %{label}, label %{label}.end", f"{label}:"]
        yield
        self.lines += [f"br label %{label}.end", f"{label}.end:"]

    @contextmanager
    def repeat(self) -> Iterator[Callable[[Value], None]]:
        """A loop. It gives a function to call with the condition for going on."""
        label = self.name()

        def go_on_if(condition: Value) -> None:
            self.lines += [f"br i1 {condition.name}, label %{label}.body, label %{label}.end", f"{label}.body:"]

        self.lines += [f"br label %{label}", f"{label}:"]
        yield go_on_if
        self.lines += [f"br label %{label}", f"{label}.end:"]

    def range(self, start: Value | int, stop: Value) -> Iterator[Value]:
        """For a `for` statement, whose body is written once and runs for each index."""
        counter = self.variable(self._as("i64", start))
        with self.repeat() as go_on_if:
            index = counter.value
            go_on_if(index < stop)
            counter.value = index + 1
            yield index

    def give(self, result: Value) -> None:
        self.lines += [f"ret i64 {result.name}", f"{self.name()}:"]


class Built:
    """A routine as machine code. Its arguments are passed by name, as integers and addresses; it gives an integer."""

    def __init__(self, write: Callable[[Routine, Any], Value], parameters: dict[str, str], target: Target) -> None:
        self._names = list(parameters)
        self._compiled = Compiled(source_of(write, parameters, target), "routine", target)
        self._function = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(self._compiled.address)
        self._block = ctypes.c_int64 * len(parameters)

    def __call__(self, arguments: dict[str, int]) -> int:
        return self._function(self._block(*[arguments[name] for name in self._names]))


def source_of(write: Callable[[Routine, Any], Value], parameters: dict[str, str], target: Target) -> str:
    """Each parameter is an "integer", or an array of "double", of "i64", of "i32" or of "vectors"."""
    code = Routine(target)
    block, arguments = Array(code, "%arguments", "i64"), SimpleNamespace()
    for position, (name, kind) in enumerate(parameters.items()):
        value: Value | Array = block[position]
        if kind != "integer":
            address = code.emit(f"inttoptr i64 {block[position].name} to ptr")
            value = Array(code, address, code.numbers if kind == "vectors" else kind)
        setattr(arguments, name, value)
    result = write(code, arguments)
    code.lines = [*code.allocations, *code.lines, f"ret i64 {result.name}"]
    routine = code.define("routine", "i64", "ptr %arguments", internal=False)
    return "\n".join([*code.declarations.values(), routine])


def call(code: Routine, function: Value, arguments: Sequence[Array | Value]) -> Value:
    """Call the function at this address, which gives an integer."""
    typed = [f"ptr {each.address}" if isinstance(each, Array) else f"i64 {each.name}" for each in arguments]
    address = code.emit(f"inttoptr i64 {function.name} to ptr")
    return Value(code, "i64", code.emit(f"call i64 {address}({', '.join(typed)})"))
