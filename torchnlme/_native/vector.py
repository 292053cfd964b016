"""Writes LLVM instructions on vectors of doubles."""

from __future__ import annotations

import itertools
import struct

from .target import Target


def bits(value: float) -> int:
    return struct.unpack("<q", struct.pack("<d", value))[0]


def literal(value: float) -> str:
    return f"0x{bits(value) & (2**64 - 1):016X}"


def constant(value: float) -> str:
    if isinstance(value, bool):
        return f"splat (i1 {str(value).lower()})"
    return f"splat (double {literal(value)})"


class Writer:
    """Appends to `lines`. A value is the name of a register, or a Python number."""

    def __init__(self, target: Target) -> None:
        self.target, self.lanes = target, target.lanes
        self.numbers, self.integers, self.truths, self.pointers = (
            f"<{self.lanes} x {kind}>" for kind in ("double", "i64", "i1", "ptr")
        )
        self.lines: list[str] = []
        self.declarations: dict[str, str] = {}
        self._names = itertools.count()

    def name(self) -> str:
        return f"v{next(self._names)}"

    def emit(self, instruction: str) -> str:
        register = f"%v{next(self._names)}"
        self.lines.append(f"{register} = {instruction}")
        return register

    def binary(self, op: str, a: str | float, b: str | float, kind: str = "") -> str:
        a, b = (value if isinstance(value, str) else constant(value) for value in (a, b))
        return self.emit(f"{op} {kind or self.numbers} {a}, {b}")

    def add(self, a: str | float, b: str | float) -> str:
        return self.binary("fadd contract", a, b)

    def mul(self, a: str | float, b: str | float) -> str:
        return self.binary("fmul contract", a, b)

    def integer(self, op: str, a: str, b: str | int) -> str:
        return self.emit(f"{op} {self.integers} {a}, {b if isinstance(b, str) else f'splat (i64 {b})'}")

    def select(self, condition: str, yes: str | float, no: str | float, kind: str = "") -> str:
        yes, no = (value if isinstance(value, str) else constant(value) for value in (yes, no))
        return self.emit(f"select {self.truths} {condition}, {kind or self.numbers} {yes}, {kind or self.numbers} {no}")

    def broadcast(self, scalar: str, kind: str = "double") -> str:
        vector = f"<{self.lanes} x {kind}>"
        first = self.emit(f"insertelement {vector} poison, {kind} {scalar}, i64 0")
        return self.emit(f"shufflevector {vector} {first}, {vector} poison, <{self.lanes} x i32> zeroinitializer")

    @property
    def lane_numbers(self) -> str:
        return "<" + ", ".join(f"i64 {lane}" for lane in range(self.lanes)) + ">"

    def external(self, name: str, result: str, *args: tuple[str, str]) -> str:
        """Call an intrinsic or a function of the C library. Each argument is a type and a value."""
        self.declarations[name] = f"declare {result} @{name}({', '.join(kind for kind, _ in args)})"
        call = f"call {result} @{name}({', '.join(map(' '.join, args))})"
        if result != "void":
            return self.emit(call)
        self.lines.append(call)
        return ""

    def intrinsic(self, name: str, x: str) -> str:
        return self.external(f"llvm.{name}.v{self.lanes}f64", self.numbers, (self.numbers, x))

    def any(self, truths: str) -> str:
        return self.external(f"llvm.vector.reduce.or.v{self.lanes}i1", "i1", (self.truths, truths))

    def gather(self, base: str, indices: str, element: str = "double") -> str:
        """`base[indices]`, which must all be valid."""
        vector, pointers = f"<{self.lanes} x {element}>", self._pointers(base, indices)
        name = f"llvm.masked.gather.v{self.lanes}{'f64' if element == 'double' else element}.v{self.lanes}p0"
        return self.external(name, vector, pointers, ("i32", "8"), (self.truths, constant(True)), (vector, "poison"))

    def scatter(self, values: str, base: str, indices: str, mask: str = constant(True)) -> None:
        name, pointers = f"llvm.masked.scatter.v{self.lanes}f64.v{self.lanes}p0", self._pointers(base, indices)
        self.external(name, "void", (self.numbers, values), pointers, ("i32", "8"), (self.truths, mask))

    def _pointers(self, base: str, indices: str) -> tuple[str, str]:
        return self.pointers, self.emit(f"getelementptr double, ptr {base}, {self.integers} {indices}")

    def define(self, name: str, result: str, parameters: str, attributes: str = "", internal: bool = True) -> str:
        """The lines so far as a function, after which there are none."""
        body, self.lines = "\n".join(self.lines), []
        head = f"define {'internal ' * internal}{result} @{name}({parameters}) {attributes} {self.target.attributes}"
        return f"{head} {{\n{body}\n}}"
