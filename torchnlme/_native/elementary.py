"""Exponentials and logarithms on vectors, to about one unit in the last place, and the C library's other functions."""

import math
from collections.abc import Callable, Sequence

from .vector import Writer, bits

_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest integer in the low bits.
_EXP_SERIES = [1 / math.factorial(k) for k in range(1, 14)]


def _to_bits(code: Writer, x: str) -> str:
    return code.emit(f"bitcast {code.numbers} {x} to {code.integers}")


def _from_bits(code: Writer, x: str) -> str:
    return code.emit(f"bitcast {code.integers} {x} to {code.numbers}")


def _negated(code: Writer, x: str) -> str:
    return code.emit(f"fneg {code.numbers} {x}")


def whole(code: Writer, x: str) -> str:
    """A small whole number as an integer. Few processors can convert a vector in one instruction."""
    return code.integer("sub", _to_bits(code, code.binary("fadd", x, ROUNDER)), bits(ROUNDER))


def _polynomial(code: Writer, x: str, coefficients: Sequence[float]) -> str:
    """Horner's rule on the even and odd terms apart, which halves the chain of dependent operations."""
    square = code.mul(x, x)

    def horner(terms: Sequence[float]) -> str | float:
        total: str | float = terms[-1]
        for term in terms[-2::-1]:
            total = code.add(code.mul(total, square), term)
        return total

    return code.add(code.mul(horner(coefficients[1::2]), x), horner(coefficients[::2]))


def _exp_parts(code: Writer, x: str) -> tuple[str, str]:
    """exp(x) = 2 * half * (1 + small). Halving keeps the power of two finite up to the largest double."""
    rounded = code.binary("fadd", code.mul(x, 1 / math.log(2)), ROUNDER)
    power = code.binary("fsub", rounded, ROUNDER)
    rest = code.add(code.mul(power, -_LN2_LOW), code.add(code.mul(power, -_LN2_HIGH), x))
    half = _from_bits(code, code.integer("shl", code.integer("add", _to_bits(code, rounded), 1022), 52))
    return half, code.mul(rest, _polynomial(code, rest, _EXP_SERIES))


def _exp_limits(code: Writer, x: str, value: str, lowest: float) -> str:
    value = code.select(code.binary("fcmp olt", x, -708.0), lowest, value)
    return code.select(code.binary("fcmp ogt", x, 709.78), math.inf, value)


def _exp(code: Writer, x: str) -> str:
    half, small = _exp_parts(code, x)
    return _exp_limits(code, x, code.mul(code.add(code.mul(small, 2.0), 2.0), half), 0.0)


def _expm1(code: Writer, x: str) -> str:
    half, small = _exp_parts(code, x)
    return _exp_limits(code, x, code.mul(code.add(code.mul(half, small), code.add(half, -0.5)), 2.0), -1.0)


def _log(code: Writer, x: str) -> str:
    tiny = code.binary("fcmp olt", x, 1e-300)
    pattern = _to_bits(code, code.select(tiny, code.mul(x, 2.0**100), x))
    power = code.integer("ashr", code.integer("sub", pattern, bits(math.sqrt(0.5))), 52)
    mantissa = _from_bits(code, code.integer("sub", pattern, code.integer("shl", power, 52)))
    shifted = _from_bits(code, code.integer("add", power, bits(ROUNDER)))
    exponent = code.binary("fsub", shifted, code.select(tiny, ROUNDER + 100, ROUNDER))
    ratio = code.binary("fdiv", code.add(mantissa, -1.0), code.add(mantissa, 1.0))
    series = _polynomial(code, code.mul(ratio, ratio), [2 / k for k in range(1, 22, 2)])
    value = code.add(code.mul(exponent, math.log(2)), code.mul(ratio, series))
    value = code.select(code.binary("fcmp oeq", x, math.inf), math.inf, value)
    outside = code.select(code.binary("fcmp oeq", x, 0.0), -math.inf, math.nan)
    return code.select(code.binary("fcmp ogt", x, 0.0), value, outside)


def _log1p(code: Writer, x: str) -> str:
    total = code.binary("fadd", x, 1.0)
    lost = code.binary("fdiv", code.binary("fsub", x, code.binary("fsub", total, 1.0)), total)
    return code.add(_log(code, total), code.select(code.binary("fcmp ord", lost, lost), lost, 0.0))


def _sigmoid(code: Writer, x: str) -> str:
    return code.binary("fdiv", 1.0, code.add(_exp(code, _negated(code, x)), 1.0))


def _softplus(code: Writer, x: str) -> str:
    positive = code.select(code.binary("fcmp ogt", x, 0.0), x, 0.0)
    return code.add(positive, _log1p(code, _exp(code, _negated(code, code.intrinsic("fabs", x)))))


def _tanh(code: Writer, x: str) -> str:
    gap = _expm1(code, code.mul(code.intrinsic("fabs", x), -2.0))
    lower = code.binary("fdiv", gap, code.add(gap, 2.0))
    return code.select(code.binary("fcmp olt", x, 0.0), lower, _negated(code, lower))


def by_lane(name: str, code: Writer, *args: str) -> str:
    """A function of the C library, on each lane in turn."""
    result = "poison"
    for lane in range(code.lanes):
        scalars = [("double", code.emit(f"extractelement {code.numbers} {arg}, i64 {lane}")) for arg in args]
        value = code.external(name, "double", *scalars)
        result = code.emit(f"insertelement {code.numbers} {result}, double {value}, i64 {lane}")
    return result


VECTORISED: dict[str, Callable[..., str]] = {
    function.__name__[1:]: function for function in (_exp, _expm1, _log, _log1p, _sigmoid, _softplus, _tanh)
}
