"""An endpoint's residual variance: as one of the library's error models where it is one, or else as an expression."""

import itertools
import math
from collections import Counter

from .expressions import Graph, Node, leaves_of
from .outcome import Endpoint
from .parameters import Block, block_of, matrix_of
from .problem import Problem

Source = tuple[str, int]  # A THETA or an EPS, by its position.
Form = tuple[tuple[str, Source], ...]  # What gives `a`, the additive SD, and what `b`, the proportional one.
_DEEPEST = 6


def _factors(node: Node, mean: Node, depth: int = 0) -> Counter[Node]:
    """With their powers."""
    if node is not mean and depth < _DEEPEST:
        if node.op == "mul":
            return _factors(node.args[0], mean, depth + 1) + _factors(node.args[1], mean, depth + 1)
        if node.op == "pow" and node.args[1].value == 2:
            return _factors(node.args[0], mean, depth + 1) + _factors(node.args[0], mean, depth + 1)
    return Counter({node: 1} if node.value != 1 else {})


def _square(slope: Node, mean: Node) -> list[Counter[Node]]:
    """As a sum of products."""
    if slope.op == "sqrt":
        (inner,) = slope.args
        return [_factors(term, mean) for term in (inner.args if inner.op == "add" else [inner])]
    return [_factors(slope, mean) + _factors(slope, mean)]


def _may_be_an_sd(problem: Problem, number: int) -> bool:
    """An error model's parameter is positive and has no other bound. A prior's row would change its name."""
    theta = problem.parameters.thetas[number]
    return theta.lower <= 0 < theta.value and theta.upper == math.inf and number >= len(problem.priors.means)


def _form(problem: Problem, endpoint: Endpoint) -> Form | None:
    found, sigmas, mean = dict[str, Source](), problem.parameters.sigmas, endpoint.value.plain
    for eps, slope in (endpoint.slopes or {}).items():
        block = block_of(sigmas, eps)
        if len(block.entries) > 1 or block.same_as or any(other.same_as is block for other in sigmas):
            return None
        for factors in _square(slope.plain, mean):
            field, source = {0: "a", 2: "b"}.get(factors.pop(mean, 0)), ("EPS", eps)
            if factors:
                (leaf, power), *others = factors.items()
                if others or power != 2 or leaf.op != "theta" or not (block.fixed and block.covariance[0, 0] == 1):
                    return None
                if not _may_be_an_sd(problem, leaf.payload):
                    return None
                source = ("THETA", leaf.payload)
            if field is None or field in found or source in found.values():
                return None
            found[field] = source
    return tuple(sorted(found.items())) or None


def error_forms(problem: Problem, endpoints: list[Endpoint], others: list[Node]) -> list[Form | None]:
    """An error model owns its parameters, so nothing else may read them: no `others`, and no other error model."""
    forms = [_form(problem, endpoint) for endpoint in endpoints]
    while True:
        plain = [each for each, form in zip(endpoints, forms) if form is None]
        roots = [*others, *(each.value for each in endpoints), *(root for each in plain for root in each.roots)]
        uses = Counter(source for form in set(forms) for _, source in form or ())
        uses.update(("THETA", leaf.payload) for leaf in leaves_of(roots, "theta"))
        uses.update(("EPS", eps) for leaf in leaves_of(roots, "sigma") for eps in leaf.payload)
        uses.update(("EPS", eps) for each in plain for eps in each.slopes or ())
        kept = [form if form and all(uses[source] == 1 for _, source in form) else None for form in forms]
        if kept == forms:
            return forms
        forms = kept


class Sigma:
    """The EPSs' covariance, from a leaf for each SD and correlation that is estimated."""

    def __init__(self, g: Graph, blocks: list[Block]) -> None:
        self._g, self._blocks, self._start = g, blocks, matrix_of(blocks)

    def _original(self, eps: int) -> int:
        block = block_of(self._blocks, eps)
        return eps - block.first + (block.same_as or block).first

    def sd(self, eps: int) -> Node:
        if block_of(self._blocks, eps).fixed:
            return self._g.number(math.sqrt(self._start[eps, eps]))
        return self._g.leaf("sd", self._original(eps))

    def correlation(self, first: int, second: int) -> Node:
        if first == second or not self._start[first, second]:
            return self._g.number(first == second)
        if block_of(self._blocks, first).fixed:
            variances = self._start[first, first] * self._start[second, second]
            return self._g.number(self._start[first, second] / math.sqrt(variances))
        return self._g.leaf("correlation", tuple(sorted(map(self._original, (first, second)))))

    def covariance(self, first: int, second: int) -> Node:
        return self._g("mul", self._g("mul", self.sd(first), self.sd(second)), self.correlation(first, second))

    def scale(self, slopes: dict[int, Node]) -> Node:
        """The SD of the sum of each EPS times its slope."""
        g, parts = self._g, {eps: self._g("mul", slope, self.sd(eps)) for eps, slope in slopes.items()}
        if len(parts) == 1:
            (only,) = parts.values()
            return only if only.op == "sd" or only.plain.op == "sqrt" else g("abs", only)
        terms = [g("pow", part, 2) for part in parts.values()]
        for a, b in itertools.combinations(parts, 2):
            terms.append(g("mul", g("mul", g("mul", 2, self.correlation(a, b)), parts[a]), parts[b]))
        return g("sqrt", g.total(terms))

    def loadings(self, slopes: dict[int, Node]) -> list[Node]:
        """The same sum's slopes in independent standard normal variables, by Cholesky's factor of the correlations."""
        g, order, root = self._g, list(slopes), dict[tuple[int, int], Node]()
        for column, row in itertools.combinations_with_replacement(range(len(order)), 2):
            known = g.total(g("mul", root[row, k], root[column, k]) for k in range(column))
            rest = g("sub", self.correlation(order[row], order[column]), known)
            root[row, column] = g("sqrt", rest) if row == column else g("div", rest, root[column, column])
        parts = [g("mul", slopes[eps], self.sd(eps)) for eps in order]
        return [g.total(g("mul", parts[row], root[row, k]) for row in range(k, len(order))) for k in range(len(order))]
