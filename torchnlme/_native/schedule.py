"""Puts a lowered graph's nodes in order, in nested blocks, and finds the work that can often be skipped."""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from .graph import Loop, Node, State, operands, reachable

# About how many instructions an operation takes, where that is not one.
_COSTS = {"div": 10, "sqrt": 10, **dict.fromkeys(["exp", "expm1", "log", "log1p", "sigmoid", "tanh"], 25)}
_COSTS |= {"softplus": 60, **dict.fromkeys(["erf", "erfc", "sin", "cos", "atan", "acos", "fmod", "rounded"], 200)}
WORTH_A_BRANCH = 80  # instructions


def cost(node: Node) -> int:
    if node.op in ("product", "outer"):
        return node.payload.rows * node.payload.columns
    return _COSTS.get(node.op, 1)


@dataclass(eq=False)
class Block:
    """One round of a loop, or the whole function. The first `n_before_test` items compute the loop's condition.

    `guards` gives, for some nodes, truth values and a side for each: only lanes on all those sides need the node.
    """

    loop: Loop | None
    states: list[State] = field(default_factory=list)
    items: list[Node | Block] = field(default_factory=list)
    n_before_test: int = 0
    guards: dict[Item, Guard] = field(default_factory=dict)


Side = tuple[Node, bool]
Guard = tuple[Side, ...]
Item = Node | Block


def _needs(node: Node) -> tuple[Node, ...]:
    """A node's operands, and what decides how often its loop runs."""
    loop = node.payload if node.op == "last" else node.home if node.op in ("state", "recall", "active", "row") else None
    return operands(node) if loop is None else (*operands(node), loop.condition)


def arrange(roots: list[Node], skipping: bool = False) -> Block:
    """The whole function as a block. With `skipping`, nodes that have the same guard are kept together."""
    graph, nodes = roots[0].graph, reachable(roots, needs=_needs)
    blocks: dict[Loop | None, Block] = {None: Block(None)}
    before: dict[Item, set[Item]] = defaultdict(set)  # What must come before each item, in its own block.

    def block_of(loop: Loop | None) -> Block:
        if loop not in blocks:
            assert loop is not None
            blocks[loop] = Block(loop)
            block_of(graph.innermost(loop.free)).items.append(blocks[loop])
            use(blocks[loop], loop, loop.condition)
        return blocks[loop]

    def use(item: Item | None, inside: Loop | None, operand: Node) -> None:
        """An operand from further out must be ready before the loop that contains its user begins."""
        home = operand.home
        while inside is not home:
            assert inside is not None, "an operand lies in a loop that is not around its user"
            item, inside = block_of(inside), graph.innermost(inside.free)
        if item is not None and item is not blocks.get(home) and operand.op not in ("const", "state", "active"):
            before[item].add(operand)

    for node in nodes:
        if node.op in ("const", "active"):
            continue
        block = block_of(node.home)
        if isinstance(node, State):
            block.states.append(node)
            use(None, node.loop, node.initial)
            use(None, node.loop, node.next)
            continue
        block.items.append(node)
        if node.op in ("final", "last"):
            before[node].add(block_of(node.payload or node.args[0].home))
        elif node.op != "recall":
            for arg in node.args:
                use(node, node.home, arg)
    guards = _guards(nodes, roots) if skipping else {}
    for block in blocks.values():
        block.guards = guards
        _order(block, before)
    return blocks[None]


def _order(block: Block, before: dict[Item, set[Item]]) -> None:
    """First what the condition needs. Otherwise in order of creation, as far as operands and guards allow."""
    head: set[Item] = set()
    condition = block.loop.condition if block.loop else None
    stack: list[Item] = [condition] if condition is not None and condition in block.items else []
    while stack:
        if (item := stack.pop()) not in head:
            head.add(item)
            stack += before[item]
    rest = [item for item in block.items if item not in head]
    block.items = _sorted([item for item in block.items if item in head], before, {}) + _sorted(
        rest, before, block.guards
    )
    block.n_before_test = len(head)


def _sorted(items: list[Item], before: dict[Item, set[Item]], guards: dict[Item, Guard]) -> list[Item]:
    """A topological order that stays with one guard for as long as it can, and leaves one only for unguarded work."""
    position = {item: number for number, item in enumerate(items)}
    users: dict[Item, list[Item]] = defaultdict(list)
    waiting: Counter[Item] = Counter()
    for item in items:
        for operand in before[item] | {condition for condition, _ in guards.get(item, ())}:
            if operand in position:
                users[operand].append(item)
                waiting[item] += 1
    ready: dict[Guard | None, list[int]] = {}

    def release(item: Item) -> None:
        heapq.heappush(ready.setdefault(guards.get(item), []), position[item])

    for item in items:
        if not waiting[item]:
            release(item)
    ordered: list[Item] = []
    current: Guard | None = None
    while ready:
        if current not in ready:
            current = None if None in ready else min(ready, key=lambda guard: ready[guard][0])
        ordered.append(items[heapq.heappop(ready[current])])
        if not ready[current]:
            del ready[current]
        for user in users[ordered[-1]]:
            waiting[user] -= 1
            if not waiting[user]:
                release(user)
    assert len(ordered) == len(items), "the graph has a cycle"
    return ordered


def _sides(condition: Node, side: bool) -> set[Side]:
    """What must hold for a condition to be on this side. That a lane is active says nothing worth a branch."""
    found: set[Side] = set()
    stack, seen = [(condition, side)], set[Side]()
    while stack:
        node, side = stack.pop()
        if (node, side) in seen:  # Conditions share their parts, so the paths to one can be exponentially many.
            continue
        seen.add((node, side))
        if node.op == "not":
            stack.append((node.args[0], not side))
        elif node.op == ("and" if side else "or"):
            stack += [(arg, side) for arg in node.args]
        elif node.op != "active" and not (node.op == "recall" and node.args[0].op == "active"):
            found.add((node, side))
    return found


def _guards(nodes: list[Node], roots: list[Node]) -> dict[Item, Guard]:
    """A node that only reaches one arm of some `where`s can be skipped when no lane takes that arm.

    This is what keeps a model with many endpoints from computing every one on every row.
    """
    always: frozenset[Side] = frozenset()
    needed = {root: frozenset(_sides(root.args[0], True)) if root.op == "outer" else always for root in roots}
    for state in (node for node in nodes if isinstance(node, State)):
        needed |= dict.fromkeys(_needs(state), always)
        needed |= {gain: frozenset(_sides(gain.args[0], True)) for gain in state.gains}
    sides: dict[Side, set[Side]] = {}
    saved: Counter[Side] = Counter()
    for node in reversed(nodes):
        own = needed.setdefault(node, always)
        for side in own:
            saved[side] += cost(node)
        # The tape's reader asks for a value only under the conditions in which the forward pass used it.
        for position, arg in enumerate(() if node.op in ("recall", "final") else node.args):
            when = own
            if node.op == "select" and position:
                arm = node.args[0], position == 1
                when = own | (sides.get(arm) or sides.setdefault(arm, _sides(*arm)))
            if arg.home is not node.home or (node.op in ("gain", "outer") and not position):
                when = always
            needed[arg] = when if needed.get(arg, when) is when else needed[arg] & when
    guards: dict[Item, Guard] = {}
    for node, own in needed.items():
        worthwhile = [side for side in own if saved[side] >= WORTH_A_BRANCH]
        if worthwhile and node.op not in ("final", "last", "row"):
            guards[node] = tuple(sorted(worthwhile, key=lambda side: (side[0].index, side[1])))
    return guards
