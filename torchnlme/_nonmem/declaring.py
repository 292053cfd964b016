"""The translated model's `__init__` and priors."""

import itertools
import math

import numpy as np

from .errors import Form
from .expressions import Graph, Node, reachable, unnamed
from .layout import Layout, Values
from .naming import Names
from .parameters import Block, Entry, Theta, matrix_of
from .printing import call, identifier, literal, remark
from .problem import Problem
from .recognition import Individual

_ERROR_MODELS = {("a",): "AdditiveError", ("b",): "ProportionalError", ("a", "b"): "CombinedError"}
_NEARLY = 1e-3  # A share's bound within this of 0 or 1 limits nothing.


def _start(value: float, fixed: bool) -> str:
    text = literal(float(f"{value:.15g}"))
    return f"nlme.fixed({text})" if fixed else text


def _bounds(theta: Theta, lower: float, upper: float) -> list[str]:
    """Unless the declaration's own range implies them."""
    implied = theta.fixed or (theta.lower <= lower and theta.upper >= upper)
    return [] if implied else [f"bounds=({literal(theta.lower)}, {literal(theta.upper)})"]


def _tensor(values: np.ndarray) -> str:
    return f"torch.tensor({values.tolist()!r}, dtype=torch.float64)"


class Declarations:
    """`lines` declare what `values` read: for each leaf of a parameter, the node that stands for it in `forward`."""

    def __init__(self, g: Graph, problem: Problem, roots: list[Node]) -> None:
        self._g, self._problem, self._parameters = g, problem, problem.parameters
        self._names = Names([entry for kind in ("THETA", "ETA", "EPS") for entry in self._parameters.entries(kind)])
        self._named = [node for node in reachable(roots) if node.op == "let"]
        self._omega = Values(np.zeros(0), *[matrix_of(self._parameters.omegas)] * 2).standardised().omega
        self.layout, self.values, self.lines = Layout(self._parameters), dict[Node, Node](), list[str]()

    def _declare(self, name: str, kind: str, arguments: list[str], about: str, entries: list[Entry]) -> Node:
        comments = "; ".join(dict.fromkeys(entry.comment for entry in entries if entry.comment))
        *first, last = call(f"self.{name} = nlme.{kind}", arguments, 8)
        self.lines += [*first, last + remark(about + f": {comments}" * bool(comments))]
        return self._g.leaf("text", f"p.{name}")

    def _block(self, eta: int) -> Block:
        return next(block for block in self._parameters.omegas if eta in block.effects)

    def _spread(self, eta: int, name: str) -> str:
        block = self._block(eta)
        self.layout.effects[eta] = name
        if block.same_as:
            return f'omega="{self.layout.effects[eta - block.first + block.same_as.first]}"'
        self.layout.rows["ETA", eta, eta] = f"omega_{name}"
        return f"omega={_start(self._omega[eta, eta], block.fixed)}"

    def _alias(self, leaf: Node) -> str:
        """The first variable that is set to just this."""
        return next((identifier(node.payload.name) for node in self._named if node.args[0] is leaf), "")

    def theta(self, number: int) -> None:
        theta, leaf = self._parameters.thetas[number], self._g.leaf("theta", number)
        name = self._names.choose(self._names.own(theta.entry), self._alias(leaf), f"THETA_{number + 1}")
        kind, lower, upper = "Normal", -math.inf, math.inf
        if theta.lower >= 0 and not theta.fixed:
            kind, lower, upper = ("LogitNormal", 0, 1) if theta.upper == 1 else ("LogNormal", 0, math.inf)
        arguments = [_start(theta.value, theta.fixed), "omega=0", *_bounds(theta, lower, upper)]
        self.values[leaf] = self._declare(name, kind, arguments, f"THETA({number + 1})", [theta.entry])
        self.layout.rows["THETA", number] = name

    def eta(self, number: int) -> None:
        entry, leaf = self._parameters.entries("ETA")[number], self._g.leaf("eta", number)
        name = self._names.choose(self._names.own(entry), f"ETA_{number + 1}")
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
        arguments += _bounds(
            theta, *{"Normal": (-math.inf, math.inf), "LogNormal": (0, math.inf)}.get(found.kind, (0, 1))
        )
        about = ", ".join([*(f"THETA({k + 1})" for k in numbers), f"ETA({found.eta + 1})"])
        entries = [*(thetas[k].entry for k in numbers), self._parameters.entries("ETA")[found.eta]]
        own = self._declare(name, found.kind, arguments, about, entries)
        on_the_line = {
            "Normal": own,
            "LogNormal": g("log", own),
            "LogitNormal": g("log", g("div", own, g("sub", 1, own))),
        }
        self.values |= found.neutral | {g.leaf("eta", found.eta): on_the_line[found.kind]}
        self.layout.rows["THETA", found.theta] = name
        self.layout.rows |= {("THETA", k): f"beta_{name}_{term}" for term, k in found.covariates.items()}

    def correlations(self) -> None:
        """As in NONMEM, a covariance that starts at 0 stays there."""
        effects = self.layout.effects
        for block in self._parameters.omegas:
            members = [eta for eta in effects if eta in block.effects]
            pairs = list(itertools.combinations(members, 2))
            if not any(self._omega[pair] for pair in pairs):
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
                value, fixed = self._parameters.thetas[number].value, self._parameters.thetas[number].fixed
            else:
                value = math.sqrt(sigma[number, number])
                fixed = next(block.fixed for block in self._parameters.sigmas if number in block.effects)
            arguments.append(f"{field}={_start(value, fixed)}")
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
            own = self._declare(
                name, "LogNormal", [_start(start[i, i], False), "omega=0"], f"The SD of EPS({i + 1})", [entry]
            )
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
        starts = [_start(theta.value, theta.fixed) for theta in thetas] + [
            _start(1 - sum(each.value for each in thetas), False)
        ]
        about = ", ".join(f"THETA({leaf.payload + 1})" for leaf in leaves)
        self._declare("group", "Mixture", starts, about, [theta.entry for theta in thetas])
        self.layout.rows |= {("THETA", leaf.payload): f"group[{k}]" for k, leaf in enumerate(leaves)}
        return True

    def _normal_priors(self) -> list[str]:
        """Given the THETAs that are fixed."""
        priors, thetas, rows = self._problem.priors, self._parameters.thetas, self.layout.rows
        free = [k for k in range(len(priors.means)) if not thetas[k].fixed]
        held = [k for k in range(len(priors.means)) if thetas[k].fixed]
        weights = priors.covariance[np.ix_(free, held)] @ np.linalg.pinv(priors.covariance[np.ix_(held, held)])
        means = priors.means[free] + weights @ (np.array([thetas[k].value for k in held]) - priors.means[held])
        covariance = priors.covariance[np.ix_(free, free)] - weights @ priors.covariance[np.ix_(held, free)]
        names = [f'"{rows["THETA", k]}"' for k in free]
        if free and not np.linalg.eigvalsh(covariance)[0] > 0:
            raise self._problem.stream.required("PRIOR").error(
                "the THETAs' prior variances must be above 0. Correct them."
            )
        if np.count_nonzero(covariance) > len(free):
            return [
                f"({', '.join(names)}): torch.distributions.MultivariateNormal({_tensor(means)}, {_tensor(covariance)})"
            ]
        sds = np.sqrt(covariance.diagonal())
        return [
            f"{name}: torch.distributions.Normal({mean!r}, {sd!r})"
            for name, mean, sd in zip(names, means.tolist(), sds.tolist())
        ]

    def priors(self) -> list[str]:
        """The entries of the mapping."""
        found, priors = self._normal_priors(), self._problem.priors
        for kind, own in (("ETA", priors.omegas), ("EPS", priors.sigmas)):
            for block, mode, degrees in (each for each in own if not each.block.fixed):
                if kind == "EPS" and len(mode) > 1:
                    raise block.entries[0].line.error(
                        "a prior on a block of several EPSs is not supported. Take it out."
                    )
                if not (degrees > 0 and np.linalg.eigvalsh(mode)[0] > 0):
                    raise self._problem.stream.required("PRIOR").error(
                        "a prior's variances and degrees of freedom must be above 0."
                    )
                if rows := [
                    f'"{self.layout.rows[key]}"' for k in block.effects if (key := (kind, k, k)) in self.layout.rows
                ]:
                    found.append(
                        f"({', '.join(rows)},): nlme.InverseWishart.from_mode({mode.tolist()!r}, {literal(degrees)})"
                    )
        return found
