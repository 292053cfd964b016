"""From Y and F_FLAG to each endpoint's distribution. NONMEM takes Y to be linear in the EPSs, about 0."""

from dataclasses import dataclass

import numpy as np

from .execution import EXIT
from .expressions import Graph, Label, Node, leaves_of, reachable
from .program import Program

_ENDPOINTS = ("DVID", "YTYPE", "CMT", "TYPE", "FLAG", "FLG")
_MOST_ENDPOINTS = 8
_OTHER_ROWS = ("linear", "ode", "head")  # These read more rows than their own.


@dataclass
class Endpoint:
    """`value` is the mean, with a slope in each EPS; or else the log likelihood."""

    key: int | None
    rows: np.ndarray
    value: Node
    slopes: dict[int, Node] | None = None

    @property
    def roots(self) -> list[Node]:
        return [self.value, *(self.slopes or {}).values()]


def roots_of(endpoints: list[Endpoint]) -> list[Node]:
    return [root for endpoint in endpoints for root in endpoint.roots]


def set_roots(endpoints: list[Endpoint], roots: list[Node]) -> None:
    new = iter(roots)
    for endpoint in endpoints:
        endpoint.value = next(new)
        if endpoint.slopes is not None:
            endpoint.slopes = {eps: next(new) for eps in endpoint.slopes}


def _derivative(g: Graph, node: Node, of: list[Node]) -> Node | None:
    (a, *_), b, op = node.args, node.args[-1], node.op
    if op == "let":
        brief = not of[0].args or of[0].op == "let"
        return of[0] if brief else g.let(of[0], Label(f"d_{node.payload.name}", optional=True))
    if op in ("add", "sub", "neg"):
        return g(op, *of)
    if op == "where":
        return g(op, a, *of[1:])
    if op == "mul":
        return g("add", g("mul", of[0], b), g("mul", a, of[1]))
    if op == "div":
        return g("div", g("sub", of[0], g("mul", node, of[1])), b)
    if op == "pow":
        through_base = g("mul", g("mul", b, g("pow", a, g("sub", b, 1))), of[0])
        return g("add", through_base, g("mul", g("mul", node, g("log", a)), of[1]))
    if op in ("minimum", "maximum"):
        return g("where", g("le" if op == "minimum" else "ge", a, b), *of)
    factors = {"exp": node, "log": g("div", 1, a), "sqrt": g("div", 0.5, node), "abs": g("where", g("lt", a, 0), -1, 1)}
    factors["log10"] = g("div", 1, g("mul", a, g("log", 10)))
    return g.zero if node.boolean else g("mul", factors[op], of[0]) if op in factors else None


def _slope(program: Program, y: Node, eps: Node) -> Node:
    g, slopes = program.g, {eps: program.g.one}
    for node in reachable([y], lambda node: eps in node.leaves):
        if node.args and eps in node.leaves:
            slope = _derivative(g, node, [slopes.get(arg, g.zero) for arg in node.args])
            if slope is None:
                raise program.assigned["Y"].error(f"Y depends on an EPS through `{node.op}`. Add the EPS outside it.")
            slopes[node] = slope
    return slopes[y]


def _flags(program: Program) -> np.ndarray:
    facts, stated = program.facts, program.problem.steps[-1].flag
    flags = np.full(len(facts.first), stated) if stated else facts.values(program.outcome("F_FLAG"))
    if flags is None or not np.isin(flags[facts.records.scored], (0, 1, 2)).all():
        raise program.assigned["F_FLAG"].error("F_FLAG must be 0, 1 or 2, and follow from the data alone. Correct it.")
    return flags


def _groups(program: Program, y: Node, flags: np.ndarray) -> tuple[str | None, np.ndarray, Node | None]:
    """The endpoints' column, each row's endpoint, and the column of the file that tells them apart."""
    facts, scored, g = program.facts, program.facts.records.scored, program.g
    found, keys, leaf = None, np.zeros(len(flags)), None
    for name in () if facts.has("L2") else _ENDPOINTS:
        values = np.unique(facts.column(name)[scored])
        if g.leaf("column", name) in y.leaves and 1 < len(values) <= _MOST_ENDPOINTS and (values % 1 == 0).all():
            found, keys, leaf = name, facts.column(name), g.leaf("column", name)
            break
    if any(len(np.unique(flags[scored & (keys == key)])) > 1 for key in np.unique(keys[scored])):
        keys = np.where(scored, 10 * keys + np.sign(keys + 0.5) * flags, np.nan)
        found = facts.derive(f"{found}_F_FLAG" if found else "F_FLAG", keys)
    return found, keys, leaf


def _on_these_rows(program: Program, y: Node, rows: np.ndarray, column: Node | None) -> Node:
    """Y where the endpoint's column has one value, and so have EVID, MDV and the conditions that decide F_FLAG."""
    g, facts, known = program.g, program.facts, {}
    tests = [node.args[0] for node in reachable([program.outcome("F_FLAG").plain]) if node.op == "where"]
    for node in [*tests, *filter(None, [column]), g.leaf("column", "EVID"), g.leaf("column", "MDV")]:
        values = facts.values(node)
        if values is not None and len(np.unique(values[rows])) == 1:
            known[node] = g.number(values[rows][0])
    return g.substitute([y], known, _OTHER_ROWS)[0]


def _endpoint(program: Program, key: int | None, rows: np.ndarray, y: Node, flag: int) -> Endpoint:
    g, errors = program.g, leaves_of([y], "eps")
    errors.sort(key=lambda eps: eps.payload)
    slopes = {} if flag else {eps.payload: _slope(program, y, eps) for eps in errors}
    value, *at_zero = g.substitute([y, *slopes.values()], dict.fromkeys(errors, g.zero))
    if flag:
        value = g("log", value) if flag == 1 else g("mul", -0.5, value)
    value = g("where", g("eq", program.variables[EXIT], 0), value, g.nan)
    slopes = {eps: slope for eps, slope in zip(slopes, at_zero) if slope.value != 0}
    return Endpoint(key, rows, value, None if flag else slopes)


def endpoints_of(program: Program) -> tuple[str | None, list[Endpoint]]:
    """With the name of the column that tells them apart."""
    scored, y, flags = program.facts.records.scored, program.outcome("Y"), _flags(program)
    if not scored.any():
        raise program.problem.items.line.error("the data has no observations. Check MDV, EVID and IGNORE.")
    name, keys, column = _groups(program, y, flags)
    endpoints = []
    for key in np.unique(keys[scored]):
        rows = scored & (keys == key)
        own = _on_these_rows(program, y, rows, column)
        endpoints.append(_endpoint(program, int(key) if name else None, rows, own, int(flags[rows][0])))
    return name, endpoints
