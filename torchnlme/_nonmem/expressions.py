"""What a stream computes, as a graph of expressions on whole columns. Equal expressions are one node.

A "let" gives its operand a name. A **binder** (a solver, a loop or a carry over rows) gives meaning to the "bound"
leaves within it, and becomes a function when printed. The other leaves are "theta", "eta", "eps", "column", "first"
(row of the subject), "carried" (from the row before), "text" (a piece of Python that this package wrote) and
"refused", which is an error only if something needs it.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import ModelError

MOST_NODES = 200_000
_SHORT = 7  # Characters of a number that is easier to read than the sum that gave it.

CALLS = ("linear", "ode", "carry", "loop")  # Operations that need a statement of their own.
RELATIONS = {"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater}
RELATIONS |= {"ge": np.greater_equal}
_LOGIC = {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
_AS_IN_NUMPY = ("exp", "log", "log10", "sqrt", "abs", "sin", "cos", "tan", "sinh", "cosh", "tanh", "trunc", "fmod")
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "pow": np.power, "neg": np.negative},
    **{name: getattr(np, name) for name in _AS_IN_NUMPY},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "minimum": np.minimum, "maximum": np.maximum},
    "erfc": np.vectorize(math.erfc, otypes=[float]),
    "lgamma": np.vectorize(lambda x: math.lgamma(x) if 0 < x < 1e300 else math.nan, otypes=[float]),
    "where": np.where,
    "let": lambda x: x,
    **RELATIONS,
    **_LOGIC,
}


class Label(NamedTuple):
    name: str
    order: float = math.inf  # Its place in the stream. Without one it stands just before its first use.
    comment: str = ""
    above: tuple[str, ...] = ()
    optional: bool = False  # Whether it may be written out in its only use.


class Binding(NamedTuple):
    """A binder's `bound` leaves, and for each of its operands the keyword and key that it is given under."""

    bound: tuple["Node", ...]
    keywords: tuple[tuple[str, int], ...] = ()
    settings: tuple[str, ...] = ()


class Node:
    """`value` is its number if it is a constant. `plain` is the same expression without names."""

    __slots__ = ("args", "index", "leaves", "op", "payload", "plain", "value")
    plain: "Node"

    def __init__(self, op: str, args: tuple["Node", ...], payload: Any, index: int) -> None:
        self.op, self.args, self.payload, self.index = op, args, payload, index
        self.value: float | None = payload if op == "number" else None
        self.leaves: frozenset[Node] = frozenset() if args or op == "number" else frozenset([self])
        for arg in args:
            self.leaves = self.leaves if arg.leaves <= self.leaves else arg.leaves | self.leaves
        if isinstance(payload, Binding):
            self.leaves -= set(payload.bound)

    @property
    def boolean(self) -> bool:
        return self.plain.op in RELATIONS or self.plain.op in _LOGIC or self.plain.op == "first"

    def has(self, *kinds: str) -> bool:
        return any(leaf.op in kinds for leaf in self.leaves)


def reachable(roots: Iterable[Node], opened: Callable[[Node], bool] = lambda node: True) -> list[Node]:
    """Each after its operands. Those of a node that is not `opened` are left out."""
    seen, stack = set[Node](), list(roots)
    while stack:
        if (node := stack.pop()) not in seen:
            seen.add(node)
            stack += node.args if opened(node) else ()
    return sorted(seen, key=lambda node: node.index)


def leaves_of(roots: Iterable[Node], *kinds: str) -> list[Node]:
    return sorted({leaf for root in roots for leaf in root.leaves if leaf.op in kinds}, key=lambda leaf: leaf.index)


class Graph:
    def __init__(self, source: str) -> None:
        self._source, self._known = source, dict[Any, Node]()
        self.zero, self.one, self.nan = map(self.number, (0.0, 1.0, math.nan))
        self.first = self.node("first")

    def node(self, op: str, args: tuple[Node, ...] = (), payload: Any = None) -> Node:
        key = op, args, repr(payload) if op == "number" else payload
        if key not in self._known:
            if len(self._known) > MOST_NODES:
                raise ModelError(f"{self._source}: the code takes over {MOST_NODES:,} operations. Shorten its loops.")
            node = self._known[key] = Node(op, args, payload, len(self._known))
            plain = tuple(arg.plain for arg in args)
            node.plain = plain[0] if op == "let" else node if plain == args else self.node(op, plain, payload)
            if op in OPERATIONS and not node.leaves and all(arg.value is not None for arg in args):
                with np.errstate(all="ignore"):
                    node.value = float(OPERATIONS[op](*(np.float64(arg.value) for arg in args)))
        return self._known[key]

    def number(self, value: float) -> Node:
        return self.node("number", (), float(value) + 0.0)

    def leaf(self, op: str, payload: Any) -> Node:
        return self.node(op, (), payload)

    def let(self, value: Node, label: Label) -> Node:
        return self.node("let", (value,), label)

    def __call__(self, op: str, *operands: Node | float) -> Node:
        """An operation, simplified."""
        args = tuple(each if isinstance(each, Node) else self.number(each) for each in operands)
        if (simpler := self._simplified(op, args)) is not None:
            return simpler
        node = self.node(op, args)
        if node.value is None:
            return node
        # Python would raise an error where Fortran gives an infinity, and has no tensor for a constant condition.
        unprintable = node.boolean or not abs(node.value) < 1e15 or not all(math.isfinite(a.value or 0) for a in args)
        short = all(arg.op == "number" for arg in args) and len(repr(node.value)) <= _SHORT
        return self.number(node.value) if unprintable or short else node

    def _simplified(self, op: str, args: tuple[Node, ...]) -> Node | None:
        a, b = args[0], args[-1]
        if op == "where":
            return (args[1] if a.value else b) if a.value is not None else b if args[1].plain is b.plain else None
        if op in ("and", "or"):
            for known, other in ((a, b), (b, a)):
                if known.value is not None:
                    return other if bool(known.value) == (op == "and") else known
        if op == "not" and a.op == "not":
            return a.args[0]
        if (op == "mul" and 0 in (a.value, b.value)) or (op == "div" and a.value == 0 and b.value is None):
            return self.zero
        if b.value == {"add": 0, "sub": 0, "mul": 1, "div": 1, "pow": 1}.get(op, math.nan):
            return a
        if a.value == {"add": 0, "mul": 1}.get(op, math.nan):
            return b
        if op == "pow" and b.value == 0:
            return self.one
        return self("neg", b) if op == "sub" and a.value == 0 else self._cancelled(op, a, b)

    def _cancelled(self, op: str, a: Node, b: Node) -> Node | None:
        inner = unnamed(a)
        if op == "div" and inner.op == "mul" and inner.args[1].plain is b.plain and inner.args[0].plain.op == "linear":
            return inner.args[0]  # A closed form's concentration, from its amount.
        if op == "exp" and a.op == "log":
            return a.args[0]
        terms = _terms(a) if op == "exp" else []
        for logged in (term for term in terms if term.op == "log" and term.args[0].op == "text"):
            terms.remove(logged)
            return self("mul", logged.args[0], self("exp", self.total(terms)))
        return None

    def rebuilt(self, node: Node, args: tuple[Node, ...]) -> Node:
        if args == node.args:
            return node
        if node.op == "let":
            trivial = args[0].op == "let" or not args[0].args
            return args[0] if trivial and not node.payload.comment else self.let(args[0], node.payload)
        return self(node.op, *args) if node.op in OPERATIONS else self.node(node.op, args, node.payload)

    def rewrite(
        self, roots: Iterable[Node], change: Callable[[Node, Node], Node], closed: Collection[str] = ()
    ) -> list[Node]:
        """Each node becomes `change(the node, the node with its new operands)`. `closed` operations keep theirs."""
        roots, new = list(roots), dict[Node, Node]()
        for node in reachable(roots, lambda node: node.op not in closed):
            args = node.args if node.op in closed else tuple(new[arg] for arg in node.args)
            new[node] = change(node, self.rebuilt(node, args))
        return [new[root] for root in roots]

    def substitute(
        self, roots: Iterable[Node], values: Mapping[Node, Node], closed: Collection[str] = ()
    ) -> list[Node]:
        """The keys are plain."""
        return self.rewrite(roots, lambda old, new: new if old.op == "let" else values.get(old.plain, new), closed)

    def total(self, terms: Iterable[Node]) -> Node:
        result = self.zero
        for term in terms:
            result = self("add", result, term)
        return result


def _terms(node: Node) -> list[Node]:
    """Of a sum."""
    found = []
    while node.op == "add":
        node, last = node.args
        found.append(last)
    return [node, *found[::-1]]


def unnamed(node: Node) -> Node:
    while node.op == "let":
        node = node.args[0]
    return node
