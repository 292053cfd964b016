"""The functions of abbreviated code, in terms of the graph's operations."""

import functools
import math
from collections.abc import Callable

from .expressions import Graph, Node

_SMALL = 2.8e-103  # NONMEM's SMALLZ, which its protected functions keep away from.
_LARGEST_EXPONENT = 100.0
_SAME = ("EXP", "LOG", "LOG10", "SQRT", "ABS", "SIN", "COS", "TAN", "ASIN", "ACOS", "ATAN", "SINH", "COSH", "TANH")

Function = Callable[..., Node]


def _plain(op: str) -> Function:
    return lambda g, *args: g(op, *args)


def _extreme(op: str) -> Function:
    return lambda g, *args: functools.reduce(functools.partial(g, op), args)


def _nearest(g: Graph, x: Node) -> Node:
    return g("trunc", g("add", x, g("where", g("lt", x, 0), -0.5, 0.5)))


def _off_zero(g: Graph, x: Node) -> Node:
    return g("where", g("lt", g("abs", x), _SMALL), _SMALL, x)


# With the number of arguments that each takes; 0 for two or more.
FUNCTIONS: dict[str, tuple[int, Function]] = {
    **{prefix + name: (1, _plain(name.lower())) for name in _SAME for prefix in ("", "D")},
    **dict.fromkeys(["INT", "DINT", "AINT"], (1, _plain("trunc"))),
    **dict.fromkeys(["NINT", "DNINT", "ANINT"], (1, _nearest)),
    **dict.fromkeys(["MOD", "DMOD"], (2, _plain("fmod"))),
    **dict.fromkeys(["MIN", "DMIN1"], (0, _extreme("minimum"))),
    **dict.fromkeys(["MAX", "DMAX1"], (0, _extreme("maximum"))),
    "DBLE": (1, lambda g, x: x),
    "ALOG": (1, _plain("log")),
    "ALOG10": (1, _plain("log10")),
    "GAMLN": (1, _plain("lgamma")),
    "PHI": (1, lambda g, x: g("mul", 0.5, g("erfc", g("div", g("neg", x), g("sqrt", 2))))),
    "PEXP": (1, lambda g, x: g("exp", g("minimum", x, _LARGEST_EXPONENT))),
    "PLOG": (1, lambda g, x: g("log", g("maximum", x, _SMALL))),
    "PLOG10": (1, lambda g, x: g("div", g("log", g("maximum", x, _SMALL)), math.log(10))),
    "PSQRT": (1, lambda g, x: g("where", g("gt", x, 0), g("sqrt", x), 0)),
    "PZR": (1, _off_zero),
    "PDZ": (1, lambda g, x: g("div", 1, _off_zero(g, x))),
    "PNP": (1, lambda g, x: g("maximum", x, _SMALL)),
    "PNG": (1, lambda g, x: g("maximum", x, 0)),
    "PHE": (1, lambda g, x: g("minimum", x, _LARGEST_EXPONENT)),
}
