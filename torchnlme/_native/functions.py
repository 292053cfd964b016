"""Torch's elementwise operations, by their ATen names, as functions of graph nodes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from .graph import Node, Untraceable

_PRIMITIVES = ("exp", "expm1", "log", "log1p", "sqrt", "abs", "neg", "floor", "sigmoid", "tanh")
_PRIMITIVES_FROM_LIBM = ("erf", "erfc", "sin", "cos", "atan", "acos")
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


def _exp(x: Node) -> Node:
    return x.apply("exp")


def _log(x: Node) -> Node:
    return x.apply("log")


def _isnan(x: Node) -> Node:
    return ~x.eq(x)


def maximum(a: Node, b: Node) -> Node:
    return ((a < b) | _isnan(b)).where(b, a)


def minimum(a: Node, b: Node) -> Node:
    return ((b < a) | _isnan(b)).where(b, a)


def _clamp(x: Node, min: Node | None = None, max: Node | None = None) -> Node:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def trunc(x: Node) -> Node:
    return (x < 0.0).where(-(-x).apply("floor"), x.apply("floor"))


def _round(x: Node) -> Node:
    """To the nearest, and a tie to the even one."""
    below = x.apply("floor")
    odd = ~(below * 0.5).apply("floor").eq(below * 0.5)
    return below + ((x - below > 0.5) | ((x - below).eq(0.5) & odd))


def _fmod(a: Node, b: Node) -> Node:
    return a.apply("fmod", b)


def _wraps(rest: Node, b: Node) -> Node:
    """Whether C's remainder has the other sign than Python's."""
    return ~rest.eq(0.0) & (rest < 0.0).where(~(b < 0.0), b < 0.0)


def _remainder(a: Node, b: Node) -> Node:
    rest = _fmod(a, b)
    return _wraps(rest, b).where(rest + b, rest)


def _floor_divide(a: Node, b: Node) -> Node:
    """As in Python and torch: 0.5 // 0.1 is 4, because 0.1 is a little more than a tenth."""
    rest = _fmod(a, b)
    quotient = _round((a - rest) / b) - _wraps(rest, b)
    return b.eq(0.0).where(a / b, quotient).apply("floor")


def _divide(a: Node, b: Node, rounding_mode: str | None = None) -> Node:
    return a / b if rounding_mode is None else _floor_divide(a, b) if rounding_mode == "floor" else trunc(a / b)


def _rounded(name: str, quick: Node, *args: Node) -> Node:
    """A quick form of the C library's function of this name. Where a jump depends on the value, that is called."""
    return quick.graph.make("rounded", quick, *[arg.number() for arg in args], payload=name)


def _power(x: Node, y: Node) -> Node:
    if y.op == "const" and abs(y.payload) <= 16 and (2 * y.payload) % 1 == 0:
        result = x.apply("sqrt") if y.payload % 1 else x.graph.one
        for _ in range(int(abs(y.payload))):
            result = result * x
        result = result if y.payload >= 0 else 1.0 / result
        # Torch has the same short cuts for these.
        return result if y.payload in (0, 0.5, 1, 2, 3, -0.5, -1, -2) else _rounded("pow", result, x, y)
    if x.op == "exp" or (x.op == "const" and x.payload > 0):
        return _rounded("pow", _exp(y * _log(x)), x, y)
    # A zero base has its own branch, so that a Hill term has finite derivatives at zero concentration.
    at_zero = (y > 0.0).where(y.eq(1.0).where(x, 0.0), y.eq(0.0).where(1.0, math.inf))
    sign = y.apply("floor").eq(y).where((y * 0.5).apply("floor").eq(y * 0.5).where(1.0, -1.0), math.nan)
    return _rounded("pow", x.eq(0.0).where(at_zero, (x < 0.0).where(sign, 1.0) * _exp(y * _log(abs(x)))), x, y)


def _lgamma(x: Node) -> Node:
    """Stirling's series, after shifting a small argument up by ten. For x >= 0."""
    small, product = x < 10.0, x
    for step in range(1, 10):
        product = product * (x + step)
    z = small.where(x + 10.0, x)
    w = 1.0 / (z * z)
    series = (1 / 12 + w * (-1 / 360 + w * (1 / 1260 + w * (-1 / 1680 + w * (1 / 1188 - w * 691 / 360360))))) / z
    return (x < 0.0).where(math.nan, (z - 0.5) * _log(z) - z + _HALF_LOG_2PI + series - _log(small.where(product, 1.0)))


def _log_ndtr(x: Node) -> Node:
    tail = 0.5 * (abs(x) * math.sqrt(0.5)).apply("erfc")
    w = 1.0 / (x * x)
    series = w * (-1 + w * (3 + w * (-15 + w * (105 + w * (-945 + w * (10395 - w * 135135))))))
    far = -0.5 * x * x - _HALF_LOG_2PI + _log((1.0 + series) / -x)
    return (x < -20.0).where(far, _log((x < 0.0).where(tail, 1.0 - tail)))


def logaddexp(a: Node, b: Node) -> Node:
    high, low = (a < b).where(b, a), (a < b).where(a, b)
    return low.eq(-math.inf).where(high, high + (low - high).apply("softplus"))


def _softplus(x: Node, beta: Node | float = 1.0, threshold: Node | float = 20.0) -> Node:
    return (x * beta > threshold).where(x, (x * beta).apply("softplus") / beta)


def _cross_entropy(
    logit: Node, target: Node, weight: Any = None, pos_weight: Any = None, reduction: Any = None
) -> Node:
    if weight is not None or pos_weight is not None or reduction is None or not reduction.equals(0):
        raise Untraceable("it uses a weighted or reduced cross entropy")
    return (1.0 - target) * logit + (-logit).apply("softplus")


def _gelu(x: Node, approximate: str = "none") -> Node:
    if approximate == "tanh":
        return 0.5 * x * (1.0 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)).apply("tanh"))
    return 0.5 * x * (-x * math.sqrt(0.5)).apply("erfc")


def _logit(x: Node, eps: Node | None = None) -> Node:
    x = x if eps is None else _clamp(x, eps, 1.0 - eps)
    return _log(x / (1.0 - x))


def _nan_to_num(x: Node, nan: Node | None = None, posinf: Node | None = None, neginf: Node | None = None) -> Node:
    largest = math.nextafter(math.inf, 0)
    finite = x.eq(math.inf).where(posinf or largest, x.eq(-math.inf).where(neginf or -largest, x))
    return _isnan(x).where(nan or 0.0, finite)


def _apply(op: str, x: Node) -> Node:
    return x.apply(op)


ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{name: partial(_apply, name) for name in _PRIMITIVES + _PRIMITIVES_FROM_LIBM},
    "add": lambda a, b, alpha=1.0: a + b * alpha,
    "sub": lambda a, b, alpha=1.0: a - b * alpha,
    "rsub": lambda a, b, alpha=1.0: b - a * alpha,
    "mul": lambda a, b: a * b,
    "div": _divide,
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "fmod": _fmod,
    "reciprocal": lambda x: 1.0 / x,
    "rsqrt": lambda x: 1.0 / x.apply("sqrt"),
    "pow": _power,
    "hypot": lambda a, b: _rounded("hypot", (a * a + b * b).apply("sqrt"), a, b),
    "lerp": lambda a, b, weight: (abs(weight) < 0.5).where(a + weight * (b - a), b - (b - a) * (1.0 - weight)),
    "addcmul": lambda a, b, c, value=1.0: a + b * c * value,
    "exp2": lambda x: _rounded("exp2", _exp(x * math.log(2)), x),
    "log2": lambda x: _rounded("log2", _log(x) / math.log(2), x),
    "log10": lambda x: _rounded("log10", _log(x) / math.log(10), x),
    "xlogy": lambda a, b: a.eq(0.0).where(0.0, a * _log(b)),
    "special_xlog1py": lambda a, b: a.eq(0.0).where(0.0, a * b.apply("log1p")),
    "logaddexp": logaddexp,
    "logit": _logit,
    "lgamma": lambda x: _rounded("lgamma", _lgamma(x), x),
    "special_log_ndtr": _log_ndtr,
    "tan": lambda x: _rounded("tan", x.apply("sin") / x.apply("cos"), x),
    "asin": lambda x: _rounded("asin", math.pi / 2 - x.apply("acos"), x),
    "sinh": lambda x: 0.5 * (x.apply("expm1") - (-x).apply("expm1")),
    "cosh": lambda x: 0.5 * (_exp(x) + _exp(-x)),
    "ceil": lambda x: -(-x).apply("floor"),
    "trunc": trunc,
    "round": _round,
    "sign": lambda x: (x > 0.0) - (x < 0.0),
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "hardtanh": lambda x, low=-1.0, high=1.0: _clamp(x, x.graph.lift(low), x.graph.lift(high)),
    "relu": lambda x: (x <= 0.0).where(0.0, x),
    "leaky_relu": lambda x, slope=0.01: (x <= 0.0).where(x * slope, x),
    "elu": lambda x, alpha=1.0, scale=1.0, inner=1.0: (x <= 0.0).where((x * inner).apply("expm1") * alpha, x) * scale,
    "silu": lambda x: x * x.apply("sigmoid"),
    "gelu": _gelu,
    "softplus": _softplus,
    "log_sigmoid_forward": lambda x: -(-x).apply("softplus"),
    "binary_cross_entropy_with_logits": _cross_entropy,
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "eq": lambda a, b: a.eq(b),
    "ne": lambda a, b: ~a.eq(b),
    "isnan": _isnan,
    "isinf": lambda x: abs(x).eq(math.inf),
    "nan_to_num": _nan_to_num,
    "logical_and": lambda a, b: a & b,
    "logical_or": lambda a, b: a | b,
    "logical_xor": lambda a, b: a.where(~b, b.truth()),
    "logical_not": lambda x: ~x,
    "where": lambda condition, a, b: condition.where(a, b),
    "masked_fill": lambda x, mask, value: mask.where(value, x),
    "copy": lambda x, source, *_: source,
    "fill": lambda x, value: value,
    "zero": lambda x: x.graph.zero,
    "clone": lambda x, **_: x,
}
# These turn the last bit of an operand into a different result.
JUMPS = {
    "lt",
    "le",
    "gt",
    "ge",
    "eq",
    "ne",
    "floor",
    "ceil",
    "trunc",
    "round",
    "sign",
    "floor_divide",
    "remainder",
    "fmod",
}
