"""Finds the THETAs that are the means of ETAs, so that SAEM has closed forms for them.

A THETA and an ETA make one individual parameter if the model is unchanged when the THETA rises on some scale and the
ETA falls by as much. That is checked operation by operation, so it holds however the code spells it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .expressions import Graph, Node, leaves_of, reachable
from .facts import Facts
from .parameters import Theta
from .printing import Scope

_FAR = 1e5  # A coefficient's bound beyond this limits nothing.
_TRIED = 4  # Of the operations in which an ETA meets THETAs.
_IN_TERMS = {"number", "column", "add", "sub", "mul", "div", "pow", "neg", "log", "log10", "exp", "sqrt", "abs"}
_LONGEST_TERM = 20  # operations


class Change(NamedTuple):
    """When the THETA rises by s, a value gains `size * s`; or if it `scales`, its logarithm does."""

    size: float
    scales: bool = False


_NONE = Change(0.0)


@dataclass
class Individual:
    eta: int
    theta: int
    kind: str  # The name of its declaration.
    covariates: dict[str, int] = field(default_factory=dict)  # From a term to its THETA.
    # The values that make it disappear from the code, and the nodes whose meaning they change.
    neutral: dict[Node, Node] = field(default_factory=dict)
    changed: dict[Node, Change] = field(default_factory=dict)


def _shared(node: Node, changes: list[Change], positions: tuple[int, ...]) -> Change | None:
    """Of operands that must change alike. A zero scales by any factor."""
    own = {changes[k] for k in positions if not (node.args[k].value == 0 and any(each.scales for each in changes))}
    return own.pop() if len(own) == 1 else None


def _change(node: Node, changes: list[Change]) -> Change | None:
    op, a, b = node.op, changes[0], changes[-1]
    scaling, adding = (all(each.scales == kind for each in changes if each.size) for kind in (True, False))
    sign = -1 if op in ("sub", "div") else 1
    if op in ("add", "sub"):
        return Change(a.size + sign * b.size) if adding else _shared(node, changes, (0, 1))
    if op in ("mul", "div") and scaling:
        return Change(a.size + sign * b.size, True)
    if op == "neg":
        return a if scaling else Change(-a.size)
    if (op == "exp" and adding) or (op == "log" and scaling):
        return Change(a.size, op == "exp")
    if op == "pow" and scaling and node.args[1].value is not None:
        return Change(a.size * node.args[1].value, True)
    return _shared(node, changes, (1, 2)) if op == "where" and not a.size else None


def _changes(nodes: list[Node], roots: list[Node], moved: dict[Node, Change]) -> dict[Node, Change] | None:
    """How each of these plain nodes changes, if no root does."""
    found = dict(moved)
    for node in nodes:
        if node not in moved and any(arg in found for arg in node.args):
            change = _change(node, [found.get(arg, _NONE) for arg in node.args])
            if change is None:
                return None
            if change.size:
                found[node] = change
    return None if any(root.plain in found for root in roots) else found


class Recognition:
    def __init__(self, g: Graph, roots: list[Node], thetas: list[Theta], facts: Facts) -> None:
        self._g, self._roots, self._thetas, self._facts = g, roots, thetas, facts
        self._nodes = reachable(root.plain for root in roots)
        self._taken: set[int] = set()
        # PREDPP refuses a closed form's parameter that is not positive, whatever the THETA's bounds.
        arguments = [arg for node in self._nodes if node.op == "linear" for arg in node.args]
        self._positive = {factor for arg in arguments if arg.op == "mul" for factor in arg.args}
        self._positive |= {node.args[0] for node in self._nodes if node.op == "log"}

    def _candidates(self, eta: Node) -> list[Node]:
        meetings = (node for node in self._nodes if eta in node.leaves and node.has("theta"))
        found = leaves_of([node for node, _ in zip(meetings, range(_TRIED))], "theta")
        return [leaf for leaf in found if leaf.payload not in self._taken]

    def _readings(self, leaf: Node) -> Iterator[tuple[str, Node, Change, Node]]:
        """Each declaration that it might be, with the node that moves, how, and the value that stands in for it."""
        g, theta = self._g, self._thetas[leaf.payload]
        if theta.value > 0 and (theta.lower >= 0 or theta.fixed or leaf in self._positive):
            yield "LogNormal", leaf, Change(1.0, True), g.one
        yield "Normal", leaf, Change(1.0), g.zero
        if 0 < theta.value < 1:
            yield "LogitNormal", g("log", g("div", leaf, g("sub", 1, leaf))), Change(1.0), g.zero

    def _moves_alone(self, leaf: Node, moved: Node, change: Change, eta: Node) -> dict[Node, Change] | None:
        others = reachable((root.plain for root in self._roots), lambda node: node is not moved)
        if moved not in others or (leaf is not moved and leaf in others):
            return None
        return _changes(self._nodes, self._roots, {moved: change, eta: Change(-1.0)})

    def _term(self, value: Node) -> str | None:
        """Its text, if it is a covariate term."""
        parts, values = reachable([value]), self._facts.values(value)
        columns = [part.payload for part in parts if part.op == "column"]
        if len(parts) > _LONGEST_TERM or any(part.op not in _IN_TERMS for part in parts) or values is None:
            return None
        if not columns or "DV" in columns or not np.isfinite(values).all() or self._facts.changes(values):
            return None
        text = Scope([], 0, {}, frozenset()).text(value)
        return text.replace("torch.", "").replace("math.", "").replace("x.", "").replace(" ", "")

    def _add_covariates(self, found: Individual, eta: Node, candidates: list[Node]) -> None:
        g = self._g
        for leaf in candidates:
            theta, users = self._thetas[leaf.payload], [node for node in self._nodes if leaf in node.args]
            if leaf.payload in self._taken or theta.lower > -_FAR or theta.upper < _FAR or len(users) != 1:
                continue
            (user,) = users
            if user.op == "mul":
                term, change, neutral = user.args[user.args[0] is leaf], Change(1.0), g.zero
            elif user.op == "pow" and user.args[1] is leaf:
                term, change, neutral = g("log", user.args[0]), Change(1.0, True), g.one
            else:
                continue
            text = self._term(term)
            if text and text not in found.covariates and (changed := self._moves_alone(leaf, user, change, eta)):
                found.covariates[text], found.neutral[user] = leaf.payload, neutral
                found.changed |= changed
                self._taken.add(leaf.payload)

    def individual(self, eta: Node) -> Individual | None:
        candidates = self._candidates(eta)
        for leaf in candidates:
            for kind, moved, change, neutral in self._readings(leaf):
                if changed := self._moves_alone(leaf, moved, change, eta):
                    self._taken.add(leaf.payload)
                    found = Individual(eta.payload, leaf.payload, kind, neutral={moved: neutral}, changed=changed)
                    self._add_covariates(found, eta, candidates)
                    return found
        return None
