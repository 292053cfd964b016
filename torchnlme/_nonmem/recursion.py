"""Variables that keep their value from one row to the next.

Most never do: a chain of IFs that covers every row only seems to. The rest are put in calls of `carry`.
"""

import numpy as np

from .._errors import DataWarning, warn
from .execution import Variables
from .expressions import Binding, Graph, Label, Node, leaves_of, reachable
from .facts import Facts

_MOST_PASSES = 5000  # Over the data, for a value that passes from subject to subject.


def _earlier(facts: Facts, rows: np.ndarray) -> np.ndarray:
    """The rows that come before one of these, in their subject."""
    position, subject = np.arange(len(rows)), facts.records.subject
    last = np.full(subject[-1] + 1, -1)
    np.maximum.at(last, subject[rows], position[rows])
    return position < last[subject]


def _uses(node: Node, rows: np.ndarray, facts: Facts) -> list[np.ndarray]:
    """The rows on which each operand matters, if the node matters on these."""
    if node.op == "where" and (holds := facts.values(node.args[0])) is not None:
        return [rows, rows & holds, rows & ~holds]
    if node.op in ("ode", "linear"):
        records, later = facts.records, ~facts.first | (facts.column("SS") != 0)
        by_keyword = {"initial": facts.first | (records.evid >= 3) | (facts.column("SS") != 0), "lag": records.is_dose}
        doses = records.is_dose | (later if "at_entry=True" in node.payload.settings else False)
        by_keyword |= dict.fromkeys(["F", "rate", "duration"], doses) | {"V": later | rows}
        return [by_keyword.get(keyword, later) for keyword, _ in node.payload.keywords]
    return [rows] * len(node.args)


def _reach(roots: dict[Node, np.ndarray], variables: Variables, facts: Facts) -> dict[Node, np.ndarray]:
    """For each carried value, the rows on which a root may read it."""
    reached: dict[Node, np.ndarray] = {}
    while True:
        rows, nothing = dict(roots), np.zeros(len(facts.first), dtype=bool)
        for leaf, own in reached.items():
            if final := variables.get(leaf.payload):
                rows[final] = rows.get(final, nothing) | _earlier(facts, own)
        for node in reversed(reachable(list(rows), lambda node: node.has("carried"))):
            if node.has("carried") and node in rows and rows[node].any():
                for arg, own in zip(node.args, _uses(node, rows[node], facts)):
                    rows[arg] = rows.get(arg, nothing) | own
        found = {node: own for node, own in rows.items() if node.op == "carried" and own.any()}
        if sum(own.sum() for own in found.values()) == sum(own.sum() for own in reached.values()):
            return found
        reached = found


def _closure(leaf: Node, finals: dict[Node, Node]) -> set[Node]:
    """The carried values that this one is computed from, at any remove."""
    found, stack = set[Node](), [leaf]
    while stack:
        new = set(leaves_of([finals[stack.pop()]], "carried")) - found
        found, stack = found | new, [*stack, *new]
    return found


def _through_the_file(leaf: Node, finals: dict[Node, Node], facts: Facts) -> np.ndarray | None:
    """Its value on each row, as NONMEM has it: one subject's last row hands on to the next subject's first."""
    values = {each: np.zeros(len(facts.first)) for each in {leaf} | _closure(leaf, finals)}
    for _ in range(_MOST_PASSES):
        following = {each: facts.values(finals[each], values) for each in values}
        if any(own is None for own in following.values()):
            break
        values, before = {each: np.append(0.0, own[:-1]) for each, own in following.items() if own is not None}, values
        if all(np.array_equal(values[each], before[each], equal_nan=True) for each in values):
            return values[leaf]
    return None


def _at_first_rows(g: Graph, leaf: Node, rows: np.ndarray, finals: dict[Node, Node], facts: Facts) -> Node:
    """`carry` starts each subject from 0. What the data alone decides can be handed on exactly, as a column."""
    exposed = rows & facts.first & (facts.records.subject > 0)
    if not exposed.any() or leaf.payload.startswith("A("):
        return leaf
    values = _through_the_file(leaf, finals, facts)
    if values is None:
        problem = f"{facts.records.where(int(exposed.argmax()))}: {leaf.payload} may be read there before it is set."
        difference = "NONMEM would take what the subject before left, and here it is 0."
        warn(f"{problem} {difference} Set it where NEWIND is not 2.", DataWarning)
    if values is None or not values[exposed].any():
        return leaf
    inherited = np.nan_to_num(values[facts.records.first_rows][facts.records.subject])
    name = facts.derive("".join(each if each.isalnum() else "_" for each in leaf.payload) + "_BEFORE", inherited)
    return g("where", g.let(g.first, Label("first")), g.leaf("column", name), leaf)


def _bind(g: Graph, group: list[Node], finals: dict[Node, Node], roots: list[Node]) -> list[Node]:
    """Put what these values' next ones need inside a call of `carry`, which also hands out what the rest need of it."""
    own, following = set(group), [finals.pop(leaf) for leaf in group]
    named = [node for node in reachable(following) if node.op == "let" and not node.has("bound")]
    inside = own | {node for node in named if node.leaves & own}
    users = [*roots, *finals.values()]
    handed = [node for node in reachable(users, lambda node: node not in inside) if node in inside]
    results = [*following, *(node for node in handed if node not in following)]
    call = g.let(g.node("carry", tuple(results), Binding(tuple(group))), Label("carried"))
    labels = {node: Label(node.payload.name if node.op == "let" else node.payload) for node in handed}
    items = {node: g.let(g.node("item", (call,), results.index(node)), label) for node, label in labels.items()}
    users = g.rewrite(users, lambda old, new: items.get(old, new))
    finals.update(zip(list(finals), users[len(roots) :]))
    return users[: len(roots)]


def with_recursions(
    g: Graph, roots: list[Node], rows: list[np.ndarray], variables: Variables, facts: Facts
) -> list[Node]:
    """The roots, each of which matters on its `rows`, with no carried value outside a `carry`."""
    wanted: dict[Node, np.ndarray] = {}
    for root, own in zip(roots, rows):
        wanted[root] = wanted.get(root, own) | own
    reached = _reach(wanted, variables, facts)
    everything = [*roots, *(variables.get(leaf.payload, g.zero) for leaf in reached)]
    # On other data such a value could be needed, and NaN then stops the fit.
    unread = {leaf: g.nan for leaf in leaves_of(everything, "carried") if leaf not in reached}
    unread |= dict.fromkeys(leaves_of(everything[len(roots) :], "eps"), g.zero)
    finals = dict(zip(reached, g.substitute(everything[len(roots) :], unread)))
    starts = {leaf: _at_first_rows(g, leaf, own, finals, facts) for leaf, own in reached.items()}
    roots = g.substitute(roots, {leaf: value for leaf, value in unread.items() if leaf.op == "carried"} | starts)
    finals = dict(zip(finals, g.substitute(finals.values(), starts)))
    while finals:
        closures = {leaf: _closure(leaf, finals) | {leaf} for leaf in finals}
        smallest = min(closures.values(), key=len)
        roots = _bind(g, sorted(smallest, key=lambda leaf: leaf.index), finals, roots)
    return roots
