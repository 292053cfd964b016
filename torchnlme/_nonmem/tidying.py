"""Rewrites expressions as a person would write them. No value changes, but for rounding."""

import math
from collections import Counter

from .expressions import CALLS, Graph, Label, Node, reachable

# The operations of an expression: up to which it is written out; from which it is named if used twice; or at all.
_SMALL, _SHARED, _LARGE = 14, 7, 60
_PART = Label("part")


def _of_odds(node: Node) -> Node | None:
    """The x of x / (1 - x)."""
    if node.op == "div" and node.args[1].op == "sub":
        x, (one, same) = node.args[0], node.args[1].args
        return x if one.value == 1 and same is x else None
    return None


def _idiom(g: Graph, node: Node) -> Node:
    """Fortran spells out the logit and its inverse."""
    if node.value is not None:
        return node
    if node.op == "log" and (share := _of_odds(node.args[0])):
        return g.node("logit", (share,))
    if node.op != "div" or node.args[1].op != "add":
        return node
    top, bottom = node.args
    one, odds = bottom.args if bottom.args[0].value == 1 else bottom.args[::-1]
    factor, rest = top.args if top.op == "mul" and top is not odds else (g.one, top)
    if one.value != 1 or rest is not odds or odds.value is not None:
        return node
    share = g.node("sigmoid", odds.args) if odds.op == "exp" else _of_odds(odds)
    return g("mul", factor, share) if share else node


def _with_good_names(g: Graph, roots: list[Node]) -> list[Node]:
    """Without the names that say nothing, and with one for whatever is long or repeated."""
    uses = Counter([*roots, *(arg for node in reachable(roots) for arg in node.args)])
    sizes: dict[Node, int] = {}

    def size(node: Node) -> int:
        if node not in sizes:
            sizes[node] = 1 if node.op == "let" else 1 + sum(map(size, node.args))
        return sizes[node]

    def change(old: Node, new: Node) -> Node:
        if old.op != "let":
            long = size(new) > (_SHARED if uses[old] > 1 else _LARGE) and new.op not in ("let", *CALLS)
            return g.let(new, Label("condition") if new.boolean else _PART) if long else new
        inner = new.args[0] if new.op == "let" else new
        if inner.op == "let" and inner.payload == _PART:
            return g.let(inner.args[0], old.payload)
        limit = {"state": math.inf, "item": 0}.get(inner.op, _SMALL if uses[old] == 1 else 2)
        return inner if old.payload.optional and size(inner) <= limit else new

    return g.rewrite(roots, change)


def tidy(g: Graph, roots: list[Node]) -> list[Node]:
    return _with_good_names(g, g.rewrite(roots, lambda _, node: _idiom(g, node)))
