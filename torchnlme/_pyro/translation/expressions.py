"""Elementwise expressions, each for all rows at once. Equal ones are the same node, and a node is a number."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .operations import CONDITIONS

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "^", "eq": "==", "ne": "!=", "lt": "<", "gt": ">"}
_SPELLINGS = {op: f"({{}}{sign}{{}})" for op, sign in _SIGNS.items()} | {"neg": "(-{})", "rsub": "({1}-{0})"}
_SPELLINGS |= {op: f"{op}({{}})" for op in ("log", "log2", "log10", "exp", "sqrt", "abs")}


class Node(NamedTuple):
    """An operation; or a "number", a "column", a coordinate of "theta", an "effect", or an "input" of the model.

    A "network" is a call of one, by number, on its operands. It has a last dimension, from which an "output" picks.
    """

    op: str
    detail: Any
    operands: tuple[int, ...] = ()


def plain(count: int) -> Hashable:
    """The detail of an operation that has only its operands for arguments."""
    return (...,) * count, ()


class Expressions:
    """A node's operands come before it."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.unknowns: list[frozenset[int]] = []  # For each node: those of theta, effects, inputs and networks in it.
        self._known: dict[Node, int] = {}
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def __getitem__(self, node: int) -> Node:
        return self.nodes[node]

    def __deepcopy__(self, memo: dict) -> "Expressions":
        return self  # Nodes never change.

    def add(self, node: Node) -> int:
        simpler = self._simpler(node)
        if simpler is not None:
            return simpler
        if node not in self._known:
            own = [len(self.nodes)] if node.op in ("theta", "effect", "input", "network") else []
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
            self.unknowns.append(frozenset(own).union(*(self.unknowns[each] for each in node.operands)))
        return self._known[node]

    def number(self, value: float) -> int:
        return self.add(Node("number", float(value)))

    def apply(self, op: str, *operands: int) -> int:
        return self.add(Node(op, plain(len(operands)), operands))

    def _simpler(self, node: Node) -> int | None:
        if not node.operands or node.detail != plain(len(node.operands)):
            return None
        first, last = node.operands[0], node.operands[-1]
        if node.op in ("add", "sub", "mul", "div"):
            neutral = self.zero if node.op in ("add", "sub") else self.one
            if last == neutral:
                return first
            if first == neutral and node.op in ("add", "mul"):
                return last
        inner = self[first]
        if node.op == "log" and inner.op == "exp":
            return inner.operands[0]
        # The logarithm is taken only of an input that is positive.
        if node.op == "exp" and inner.op == "log" and self[inner.operands[0]].op == "input":
            return inner.operands[0]
        return None

    def needed(self, roots: Iterable[int]) -> list[int]:
        """These nodes and all that they read, in order."""
        found, waiting = set[int](), list(roots)
        while waiting:
            if (node := waiting.pop()) not in found:
                found.add(node)
                waiting += self[node].operands
        return sorted(found)

    def substituted(self, root: int, replacements: dict[int, int]) -> int:
        """`replacements` gains what is worked out on the way."""
        for number in self.needed([root]):
            if number not in replacements:
                node = self[number]
                operands = tuple(replacements[each] for each in node.operands)
                replacements[number] = self.add(node._replace(operands=operands))
        return replacements[root]

    def text(self, node: int) -> str | None:
        """As a covariate term, if it can be written as one."""
        op, detail, operands = self[node]
        if op in ("number", "column"):
            return f"({detail!r})" if op == "number" else detail
        parts = [self.text(each) for each in operands]
        if op not in _SPELLINGS or detail != plain(len(parts)) or None in parts:
            return None
        return _SPELLINGS[op].format(*parts)

    def evaluate(
        self, roots: Sequence[int], leaf: Callable[[Node], Tensor], networks: Sequence[Callable[[Tensor], Tensor]] = ()
    ) -> Mapping[int, Tensor]:
        """`leaf` gives columns and inputs. Truth is 0 or 1, so every value is in float64."""
        values: dict[int, Tensor] = {}
        for number in self.needed(roots):
            node = self[number]
            if node.op == "number":
                values[number] = torch.tensor(node.detail, dtype=torch.float64)
            elif node.op == "network":
                read = torch.broadcast_tensors(*(values[each] for each in node.operands))
                values[number] = networks[node.detail](torch.stack(read, -1))
            elif node.op == "output":
                values[number] = values[node.operands[0]][..., node.detail]
            elif node.operands:
                values[number] = _computed(node, [values[each] for each in node.operands])
            else:
                values[number] = leaf(node)
        return values


def _computed(node: Node, operands: list[Tensor]) -> Tensor:
    template, keywords = node.detail
    if node.op in CONDITIONS:
        condition = operands.pop(CONDITIONS[node.op]) != 0
        chosen, otherwise = operands if node.op == "where" else operands[::-1]
        return torch.where(condition, chosen, otherwise)
    remaining = iter(torch.broadcast_tensors(*operands) if node.op.startswith("binary_cross") else operands)
    arguments = [next(remaining) if each is ... else each for each in template]
    return getattr(torch.ops.aten, node.op)(*arguments, **dict(keywords)).double()
