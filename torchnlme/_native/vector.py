"""Writes LLVM instructions on vectors of doubles, with inline exponentials and logarithms."""

from __future__ import annotations

import itertools
import math
import struct
from collections.abc import Sequence

LANES = 8
NUMBERS, INTEGERS, TRUTHS = (f"<{LANES} x {kind}>" for kind in ("double", "i64", "i1"))
LIBM = ("erf", "erfc", "sin", "cos", "atan", "acos")

_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest integer in the low bits.
_EXP_SERIES = [1 / math.factorial(k) for k in range(1, 14)]

DECLARATIONS = "\n".join(
    [f"declare {NUMBERS} @llvm.{name}.v{LANES}f64({NUMBERS})" for name in ("sqrt", "fabs", "floor")]
    + [f"declare i1 @llvm.vector.reduce.or.v{LANES}i1({TRUTHS})"]
)


def _bits(value: float) -> int:
    return struct.unpack("<q", struct.pack("<d", value))[0]


def constant(value: float) -> str:
    if isinstance(value, bool):
        return f"splat (i1 {str(value).lower()})"
    return f"splat (double 0x{_bits(value) & (2**64 - 1):016X})"


class Writer:
    """Appends to `lines`. A value is the name of a register, or a Python number."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._names = itertools.count()

    def name(self) -> str:
        return f"v{next(self._names)}"

    def emit(self, instruction: str) -> str:
        register = f"%{self.name()}"
        self.lines.append(f"{register} = {instruction}")
        return register

    def binary(self, op: str, a: str | float, b: str | float, kind: str = NUMBERS) -> str:
        a, b = (value if isinstance(value, str) else constant(value) for value in (a, b))
        return self.emit(f"{op} {kind} {a}, {b}")

    def add(self, a: str | float, b: str | float) -> str:
        return self.binary("fadd contract", a, b)

    def mul(self, a: str | float, b: str | float) -> str:
        return self.binary("fmul contract", a, b)

    def select(self, condition: str, yes: str | float, no: str | float) -> str:
        yes, no = (value if isinstance(value, str) else constant(value) for value in (yes, no))
        return self.emit(f"select {TRUTHS} {condition}, {NUMBERS} {yes}, {NUMBERS} {no}")

    def broadcast(self, scalar: str) -> str:
        first = self.emit(f"insertelement {NUMBERS} poison, double {scalar}, i64 0")
        return self.emit(f"shufflevector {NUMBERS} {first}, {NUMBERS} poison, <{LANES} x i32> zeroinitializer")

    def neg(self, x: str) -> str:
        return self.emit(f"fneg {NUMBERS} {x}")

    def _intrinsic(self, name: str, x: str) -> str:
        return self.emit(f"call {NUMBERS} @llvm.{name}.v{LANES}f64({NUMBERS} {x})")

    def abs(self, x: str) -> str:
        return self._intrinsic("fabs", x)

    def sqrt(self, x: str) -> str:
        return self._intrinsic("sqrt", x)

    def floor(self, x: str) -> str:
        return self._intrinsic("floor", x)

    def _integer(self, op: str, a: str, b: str | int) -> str:
        return self.emit(f"{op} {INTEGERS} {a}, {b if isinstance(b, str) else f'splat (i64 {b})'}")

    def _to_bits(self, x: str) -> str:
        return self.emit(f"bitcast {NUMBERS} {x} to {INTEGERS}")

    def _from_bits(self, x: str) -> str:
        return self.emit(f"bitcast {INTEGERS} {x} to {NUMBERS}")

    def _polynomial(self, x: str, coefficients: Sequence[float]) -> str:
        """Horner's rule on the even and odd terms apart, which halves the chain of dependent operations."""
        square = self.mul(x, x)

        def horner(terms: Sequence[float]) -> str | float:
            total: str | float = terms[-1]
            for term in terms[-2::-1]:
                total = self.add(self.mul(total, square), term)
            return total

        return self.add(self.mul(horner(coefficients[1::2]), x), horner(coefficients[::2]))

    def _exp_parts(self, x: str) -> tuple[str, str]:
        """exp(x) = 2 * half * (1 + small). Halving keeps the power of two finite up to the largest double."""
        rounded = self.binary("fadd", self.mul(x, 1 / math.log(2)), _ROUNDER)
        power = self.binary("fsub", rounded, _ROUNDER)
        rest = self.add(self.mul(power, -_LN2_LOW), self.add(self.mul(power, -_LN2_HIGH), x))
        half = self._from_bits(self._integer("shl", self._integer("add", self._to_bits(rounded), 1022), 52))
        return half, self.mul(rest, self._polynomial(rest, _EXP_SERIES))

    def _exp_limits(self, x: str, value: str, lowest: float) -> str:
        value = self.select(self.binary("fcmp olt", x, -708.0), lowest, value)
        return self.select(self.binary("fcmp ogt", x, 709.78), math.inf, value)

    def exp(self, x: str) -> str:
        half, small = self._exp_parts(x)
        return self._exp_limits(x, self.mul(self.add(self.mul(small, 2.0), 2.0), half), 0.0)

    def expm1(self, x: str) -> str:
        half, small = self._exp_parts(x)
        return self._exp_limits(x, self.mul(self.add(self.mul(half, small), self.add(half, -0.5)), 2.0), -1.0)

    def log(self, x: str) -> str:
        tiny = self.binary("fcmp olt", x, 1e-300)
        bits = self._to_bits(self.select(tiny, self.mul(x, 2.0**100), x))
        power = self._integer("ashr", self._integer("sub", bits, _bits(math.sqrt(0.5))), 52)
        mantissa = self._from_bits(self._integer("sub", bits, self._integer("shl", power, 52)))
        shifted = self._from_bits(self._integer("add", power, _bits(_ROUNDER)))
        exponent = self.binary("fsub", shifted, self.select(tiny, _ROUNDER + 100, _ROUNDER))
        ratio = self.binary("fdiv", self.add(mantissa, -1.0), self.add(mantissa, 1.0))
        series = self._polynomial(self.mul(ratio, ratio), [2 / k for k in range(1, 22, 2)])
        value = self.add(self.mul(exponent, math.log(2)), self.mul(ratio, series))
        value = self.select(self.binary("fcmp oeq", x, math.inf), math.inf, value)
        return self.select(
            self.binary("fcmp ogt", x, 0.0), value, self.select(self.binary("fcmp oeq", x, 0.0), -math.inf, math.nan)
        )

    def log1p(self, x: str) -> str:
        whole = self.binary("fadd", x, 1.0)
        lost = self.binary("fdiv", self.binary("fsub", x, self.binary("fsub", whole, 1.0)), whole)
        return self.add(self.log(whole), self.select(self.binary("fcmp ord", lost, lost), lost, 0.0))

    def sigmoid(self, x: str) -> str:
        return self.binary("fdiv", 1.0, self.add(self.exp(self.neg(x)), 1.0))

    def softplus(self, x: str) -> str:
        positive = self.select(self.binary("fcmp ogt", x, 0.0), x, 0.0)
        return self.add(positive, self.log1p(self.exp(self.neg(self.abs(x)))))

    def tanh(self, x: str) -> str:
        gap = self.expm1(self.mul(self.abs(x), -2.0))
        lower = self.binary("fdiv", gap, self.add(gap, 2.0))
        return self.select(self.binary("fcmp olt", x, 0.0), lower, self.neg(lower))
