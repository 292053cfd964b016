"""Cuts a schedule into short pieces of straight code.

LLVM's time grows faster than a function's size, but only in proportion to the number of functions.
"""

import itertools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .graph import Loop, Node, State
from .schedule import WORTH_A_BRANCH, Block, Guard, Item, cost

LONGEST_PIECE = 600  # instructions


@dataclass(eq=False)
class Piece:
    """Straight code: nodes to compute, then values to copy into the slots of states."""

    guard: Guard | None = None
    nodes: list[Node] = field(default_factory=list)
    copies: list[tuple[State, Node]] = field(default_factory=list)
    size: int = 0


class Round(NamedTuple):
    """A loop's parts, in the order in which they run."""

    loop: Loop
    states: list[State]
    start: list["Piece | Round"]
    head: list["Piece | Round"]
    body: list["Piece | Round"]


Parts = list[Piece | Round]


def cut(items: list[Item], guards: dict[Item, Guard]) -> Parts:
    parts: Parts = []
    for key, group in itertools.groupby(items, lambda item: item if isinstance(item, Block) else guards.get(item)):
        if isinstance(key, Block):
            parts.append(_plan(key))
            continue
        nodes: list[Any] = list(group)
        guard: Any = key if sum(map(cost, nodes)) >= WORTH_A_BRANCH / 4 else None
        for node in nodes:
            piece = _open_piece(parts, guard)
            piece.nodes.append(node)
            piece.size += min(cost(node), 25)
    return parts


def _open_piece(parts: Parts, guard: Guard | None = None) -> Piece:
    last = parts[-1] if parts else None
    if not isinstance(last, Piece) or last.guard != guard or last.size >= LONGEST_PIECE:
        parts.append(last := Piece(guard))
    return last


def _plan(block: Block) -> Round:
    loop = block.loop
    assert loop is not None
    start: Parts = []
    head, body = cut(block.items[: block.n_before_test], {}), cut(block.items[block.n_before_test :], block.guards)
    # All the new values are found before any state changes. A lane that has left the loop keeps its own.
    updates = {
        state: Node(loop.active.graph, "hold", (state.next,))
        if loop.kind == "rewind"
        else Node(loop.active.graph, "select", (loop.active, state.next, state))
        for state in block.states
        if state.next is not state
    }
    for update in updates.values():
        piece = _open_piece(body)
        piece.nodes.append(update)
        piece.size += 1
    for parts, values in ((start, {state: state.initial for state in block.states}), (body, updates)):
        for copy in values.items():
            piece = _open_piece(parts)
            piece.copies.append(copy)
            piece.size += 1
    return Round(loop, block.states, start, head, body)


def all_pieces(parts: Parts) -> list[Piece]:
    return [
        piece
        for part in parts
        for piece in ([part] if isinstance(part, Piece) else all_pieces([*part.start, *part.head, *part.body]))
    ]


def all_loops(parts: Parts) -> list[Round]:
    rounds = [part for part in parts if isinstance(part, Round)]
    return rounds + [inner for part in rounds for inner in all_loops([*part.head, *part.body])]
