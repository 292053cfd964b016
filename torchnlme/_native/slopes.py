"""The derivative of each operation in each of its operands. Every mode of differentiation uses these."""

import math
from collections.abc import Callable

from .graph import FLAT, Node, State

# For each function of one argument, from its argument x and its value y.
_UNARY: dict[str, Callable[[Node, Node], Node]] = {
    "exp": lambda x, y: y,
    "expm1": lambda x, y: x.apply("exp"),
    "log": lambda x, y: 1.0 / x,
    "log1p": lambda x, y: 1.0 / (1.0 + x),
    "sqrt": lambda x, y: x.eq(0.0).where(0.0, 0.5 / y),
    "abs": lambda x, y: (x < 0.0).where(-1.0, 1.0),
    "sigmoid": lambda x, y: y * (-x).apply("sigmoid"),
    "softplus": lambda x, y: x.apply("sigmoid"),
    "tanh": lambda x, y: 1.0 - y * y,
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * (-x * x).apply("exp"),
    "erfc": lambda x, y: -2 / math.sqrt(math.pi) * (-x * x).apply("exp"),
    "sin": lambda x, y: x.apply("cos"),
    "cos": lambda x, y: -x.apply("sin"),
    "atan": lambda x, y: 1.0 / (1.0 + x * x),
    "acos": lambda x, y: -1.0 / (1.0 - x * x).apply("sqrt"),
}


def differentiable(node: Node) -> tuple[Node, ...]:
    """The operands that a derivative passes through, loops included."""
    if isinstance(node, State):
        return (node.initial, node.next) if hasattr(node, "next") else ()
    if node.op in FLAT or node.op == "input":
        return ()
    return node.args[1:] if node.op == "select" else node.args[:1] if node.op == "rounded" else node.args


def chain(node: Node, position: int, change: Node, value: Callable[[Node], Node] = lambda node: node) -> Node:
    """`change` times the node's derivative in its operand at this position. A `select` is the caller's to handle.

    `value` gives an operand's value where the derivative is being computed.
    """
    match node.op:
        case "add" | "variable" | "settled" | "rounded":
            return change
        case "sub":
            return -change if position else change
        case "neg":
            return -change
        case "mul":
            return change * value(node.args[1 - position])
        case "div":
            if node.args[0].equals(1.0):
                return -change * value(node) * value(node)
            scaled = change * (1.0 / value(node.args[1]))
            return -scaled * value(node) if position else scaled
        case "fmod":
            return -change * (value(node.args[0]) - value(node)) / value(node.args[1]) if position else change
    return change * _UNARY[node.op](value(node.args[0]), value(node))
