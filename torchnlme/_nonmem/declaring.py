"""The translated model's `__init__`."""

import itertools
import math

import numpy as np

from .errors import Form
from .expressions import Graph, Node, reachable, unnamed
from .layout import Layout, Values
from .naming import Names
from .parameters import Entry, Theta, block_of, matrix_of
from .printing import call, identifier, literal, remark
from .problem import Problem
from .recognition import Individual

_ERROR_MODELS = {("a",): "AdditiveError", ("b",): "ProportionalError", ("a", "b"): "CombinedError"}
_RANGES = {"Normal": (-math.inf, math.inf), "LogNormal": (0, math.inf), "LogitNormal": (0, 1)}
_SHORT = 10  # characters
_NEARLY = 1e-3  # A share's bound within this of 0 or 1 limits nothing.


def _start(value: float, fixed: bool) -> str:
    text = literal(float(f"{value:.15g}"))
    return f"nlme.fixed({text})" if fixed else text


def _bounds(theta: Theta, kind: str) -> list[str]:
    """Unless the declaration's own range implies them."""
    lower, upper = _RANGES[kind]
    implied = theta.fixed or (theta.lower <= lower and theta.upper >= upper)
    return [] if implied else [f"bounds=({literal(theta.lower)}, {literal(theta.upper)})"]


def _sd(variance: float, fixed: bool) -> str:
    """As the root of the stream's own number, unless it is short itself."""
    sd = math.sqrt(variance)
    text = literal(float(f"{sd:.15g}"))
    text = text if len(text) <= _SHORT else f"math.sqrt({literal(float(f'{variance:.15g}'))})"
    return f"nlme.fixed({text})" if fixed else text


class Declarations:
    """`lines` declare what `values` read: for each leaf of a parameter, the node that stands for it in `forward`."""

    def __init__(self, g: Graph, problem: Problem, roots: list[Node]) -> None:
        self._g, self._problem, self._parameters = g, problem, problem.parameters
        self._names = Names([self._parameters.entries(kind) for kind in ("THETA", "ETA", "EPS")])
        self._named = [node for node in reachable(roots) if node.op == "let"]
        self._omega = Values(np.zeros(0), *[matrix_of(self._parameters.omegas)] * 2).standardised().omega
        self.layout, self.values, self.lines = Layout(self._parameters), dict[Node, Node](), list[str]()

    def _declare(self, name: str, kind: str, arguments: list[str], about: str, entries: list[Entry]) -> Node:
        comments = "; ".join(dict.fromkeys(entry.comment for entry in entries if entry.comment))
        *first, last = call(f"self.{name} = nlme.{kind}", arguments, 8)
        self.lines += [*first, last + remark(about + f": {comments}" * bool(comments))]
        return self._g.leaf("text", f"p.{name}")

    def _spread(self, eta: int, name: str) -> str:
        block = block_of(self._parameters.omegas, eta)
        self.layout.effects[eta] = name
        if block.same_as:
            return f'omega="{self.layout.effects[eta - block.first + block.same_as.first]}"'
        self.layout.rows["ETA", eta, eta] = f"omega_{name}"
        return f"omega={_sd(block.covariance.diagonal()[eta - block.first], block.fixed)}"

    def _alias(self, leaf: Node) -> str:
        """The first variable that is set to just this."""
        return next((identifier(node.payload.name) for node in self._named if node.args[0] is leaf), "")

    def theta(self, number: int) -> None:
        theta, leaf = self._parameters.thetas[number], self._g.leaf("theta", number)
        name = self._names.choose(self._names.own(theta.entry), self._alias(leaf), f"THETA_{number + 1}")
        kind = "Normal"
        if theta.lower >= 0 and not theta.fixed:
            kind = "LogitNormal" if theta.upper == 1 else "LogNormal"
        arguments = [_start(theta.value, theta.fixed), "omega=0", *_bounds(theta, kind)]
        self.values[leaf] = self._declare(name, kind, arguments, f"THETA({number + 1})", [theta.entry])
        self.layout.rows["THETA", number] = name

    def eta(self, number: int) -> None:
        entry, leaf = self._parameters.entries("ETA")[number], self._g.leaf("eta", number)
        label = self._names.own(entry)
        name = self._names.choose(label, label and f"ETA_{label}", f"ETA_{number + 1}")
        arguments = ["nlme.fixed(0)", self._spread(number, name)]
        self.values[leaf] = self._declare(name, "Normal", arguments, f"ETA({number + 1})", [entry])

    def _variable(self, found: Individual) -> str:
        """The name of the first variable that the ETA is part of, if that tells what the parameter is."""
        eta = self._g.leaf("eta", found.eta)
        node = next((each for each in self._named if eta in each.leaves and each.has("theta")), None)
        if node is None or (found.kind == "Normal" and unnamed(node).op not in ("exp", "add")):
            return ""
        return "log_" * (found.kind == "Normal" and unnamed(node).op == "exp") + identifier(node.payload.name)

    def individual(self, found: Individual) -> None:
        g, thetas = self._g, self._parameters.thetas
        theta, numbers = thetas[found.theta], [found.theta, *found.covariates.values()]
        name = self._names.choose(self._names.own(theta.entry), self._variable(found), f"THETA_{found.theta + 1}")
        arguments = [_start(theta.value, theta.fixed), self._spread(found.eta, name)]
        starts = [f'"{term}": {_start(thetas[k].value, thetas[k].fixed)}' for term, k in found.covariates.items()]
        arguments += [f"covariates={{{', '.join(starts)}}}"] * bool(starts)
        arguments += _bounds(theta, found.kind)
        about = ", ".join([*(f"THETA({k + 1})" for k in numbers), f"ETA({found.eta + 1})"])
        entries = [*(thetas[k].entry for k in numbers), self._parameters.entries("ETA")[found.eta]]
        own = self._declare(name, found.kind, arguments, about, entries)
        odds = g("div", own, g("sub", 1, own))
        on_the_line = {"Normal": own, "LogNormal": g("log", own), "LogitNormal": g("log", odds)}
        self.values |= found.neutral | {g.leaf("eta", found.eta): on_the_line[found.kind]}
        self.layout.rows["THETA", found.theta] = name
        self.layout.rows |= {("THETA", k): f"beta_{name}_{term}" for term, k in found.covariates.items()}

    def correlations(self) -> None:
        """As in NONMEM, a covariance that starts at 0 stays there."""
        effects = self.layout.effects
        for block in self._parameters.omegas:
            members = [eta for eta in effects if eta in block.effects]
            pairs = list(itertools.combinations(members, 2))
            with_a_prior = any(prior.block is block for prior in self._problem.priors.omegas)
            if not any(self._omega[pair] or with_a_prior for pair in pairs):
                continue
            starts = []
            for a, b in () if block.same_as else pairs:
                fixed = block.fixed or not self._omega[a, b]
                starts.append(f'("{effects[a]}", "{effects[b]}"): {_start(self._omega[a, b], fixed)}')
                self.layout.rows["ETA", min(a, b), max(a, b)] = f"corr_{effects[a]}_{effects[b]}"
            names = [f'"{effects[eta]}"' for eta in members]
            if len(", ".join(starts)) > 90:
                self.lines += ["start = {", *(f"    {start}," for start in starts), "}"]
            given = "start" if len(", ".join(starts)) > 90 else f"{{{', '.join(starts)}}}"
            self.lines += call("self.correlate", [*names, *[f"start={given}"] * bool(starts)], 8)

    def error_model(self, form: Form) -> str:
        """Gives its name."""
        sigma, entries, arguments = matrix_of(self._parameters.sigmas), [], []
        for field, (kind, number) in form:
            entries.append(self._parameters.entries(kind)[number])
            if kind == "THETA":
                start = _start(self._parameters.thetas[number].value, self._parameters.thetas[number].fixed)
            else:
                start = _sd(sigma[number, number], block_of(self._parameters.sigmas, number).fixed)
            arguments.append(f"{field}={start}")
        name = self._names.choose(self._names.own(entries[0]) * (len(form) == 1), "error", f"error_{form[0][1][1] + 1}")
        about = ", ".join(f"{kind}({number + 1})" for _, (kind, number) in form)
        self._declare(name, _ERROR_MODELS[tuple(field for field, _ in form)], arguments, about, entries)
        for field, (kind, number) in form:
            self.layout.rows[(kind, number) if kind == "THETA" else (kind, number, number)] = f"{name}.{field}"
        return name

    def residual(self, leaf: Node) -> None:
        """An SD or a correlation of the EPSs."""
        start = Values(np.zeros(0), *[matrix_of(self._parameters.sigmas)] * 2).standardised().sigma
        i, j = leaf.payload if leaf.op == "correlation" else [leaf.payload] * 2
        if i == j:
            entry = self._parameters.entries("EPS")[i]
            name = self._names.choose(self._names.own(entry), f"SD_EPS_{i + 1}")
            arguments = [_sd(start[i, i] ** 2, False), "omega=0"]
            own = self._declare(name, "LogNormal", arguments, f"The SD of EPS({i + 1})", [entry])
        else:
            name, about = self._names.choose(f"CORR_EPS_{i + 1}_{j + 1}"), f"Between EPS({i + 1}) and EPS({j + 1})"
            own = self._declare(name, "Normal", [_start(start[i, j], False), "omega=0", "bounds=(-1, 1)"], about, [])
        self.values[leaf], self.layout.rows["EPS", i, j] = own, name

    def plain_mixture(self, shares: list[Node], others: list[Node]) -> bool:
        """Declare it, if every share but the last is a THETA that nothing else reads, and the last is the rest."""
        g, leaves = self._g, [share.plain for share in shares[:-1]]
        if not leaves or len(set(leaves)) < len(leaves) or any(leaf.op != "theta" for leaf in leaves):
            return False
        thetas, rest = [self._parameters.thetas[leaf.payload] for leaf in leaves], g.one
        for leaf in leaves:
            rest = g("sub", rest, leaf)
        if (
            shares[-1].plain is not rest
            or any(leaf in root.leaves for leaf in leaves for root in others)
            or any(leaf.payload < len(self._problem.priors.means) for leaf in leaves)
            or not all(theta.lower <= _NEARLY < theta.value and theta.upper >= 1 - _NEARLY for theta in thetas)
            or not sum(theta.value for theta in thetas) < 1
        ):
            return False
        starts = [_start(theta.value, theta.fixed) for theta in thetas]
        starts.append(_start(1 - sum(theta.value for theta in thetas), False))
        about = ", ".join(f"THETA({leaf.payload + 1})" for leaf in leaves)
        self._declare("group", "Mixture", starts, about, [theta.entry for theta in thetas])
        self.layout.rows |= {("THETA", leaf.payload): f"group[{k}]" for k, leaf in enumerate(leaves)}
        return True
