"""A stream's model as Python text."""

import keyword
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from .._data import Records
from .declaring import Declarations
from .errors import Form, Sigma, error_forms
from .events import level_two, with_columns
from .expressions import Graph, Label, Node, leaves_of, reachable
from .facts import Facts
from .layout import Layout
from .outcome import Endpoint, endpoints_of, roots_of, set_roots
from .parameters import matrix_of
from .printing import comment, identifier
from .prior_text import declared_priors
from .problem import Problem
from .program import Program, Purpose
from .recognition import Individual, Recognition
from .recursion import with_recursions
from .source import Body, file_text, refuse_unsupported


@dataclass
class Translation:
    source: str
    records: Records  # With any columns that the model needs and the file lacks.
    layout: Layout
    unused: list[str]


def program_for(problem: Problem, purpose: Purpose, wanted: Collection[str]) -> Program:
    """A closed form gives only the central amount. If another is wanted too, one solver gives them all."""
    program = Program(problem, Facts(problem.records), purpose)
    roots, count = [program.variables[name] for name in wanted if name in program.variables], -1
    while count < len(carried := leaves_of(roots, "carried")):
        count, roots = len(carried), [*roots, *(program.variables.get(leaf.payload, leaf) for leaf in carried)]
    both = {"ode", "linear"} <= {node.op for node in reachable(roots)}
    return Program(problem, Facts(problem.records), purpose, closed=False) if both else program


def _without_fixed_zeros(program: Program, endpoints: list[Endpoint]) -> dict[str, Node]:
    """The endpoints lose the effects that have no variance, and so do the variables, which this gives."""
    g, parameters = program.g, program.problem.parameters
    zeros = {g.leaf("eta", int(k)): g.zero for k in np.flatnonzero(matrix_of(parameters.omegas).diagonal() == 0)}
    variances = matrix_of(parameters.sigmas).diagonal()
    for endpoint in (each for each in endpoints if each.slopes is not None):
        endpoint.slopes = {eps: slope for eps, slope in (endpoint.slopes or {}).items() if variances[eps]}
        if not endpoint.slopes:
            remedy = "Add one, or say LIKELIHOOD in $ESTIMATION. Data of a single subject is not supported"
            where = program.facts.records.where(int(endpoint.rows.argmax()))
            raise program.assigned["Y"].error(f"Y has no EPS on {where}. {remedy}.")
    set_roots(endpoints, g.substitute(roots_of(endpoints), zeros))
    return dict(zip(program.variables, g.substitute(program.variables.values(), zeros)))


def _without_interaction(g: Graph, endpoints: list[Endpoint]) -> None:
    """The library's Laplace always has interaction, so the model itself takes its residual variance at ETA = 0."""
    for endpoint in (each for each in endpoints if each.slopes):
        slopes = endpoint.slopes or {}
        zeros = dict.fromkeys(leaves_of(slopes.values(), "eta"), g.zero)

        def typical(old: Node, new: Node, zeros: dict[Node, Node] = zeros) -> Node:
            if new.op == "let" and old.has("eta"):
                return g.let(new.args[0], Label(f"{new.payload.name}_typical", new.payload.order))
            return zeros.get(old, new)

        endpoint.slopes = dict(zip(slopes, g.rewrite(slopes.values(), typical)))


def _sharing_column(facts: Facts, endpoints: list[Endpoint]) -> str | None:
    """The column whose equal values mark the consecutive observations that share their EPSs, if any do."""
    records = facts.records
    runs = level_two(records)
    shared = np.diff(runs[records.scored]) == 0
    if not shared.any():
        return None
    together = np.bincount(runs, records.scored)[runs] > 1
    for endpoint in (each for each in endpoints if each.slopes is None):
        records.refuse(endpoint.rows & together, "a likelihood shares its L2 with another row. Give it its own.")
    keys = np.stack([records.subject, facts.column("L2")])[:, records.scored]
    parted_by_other_rows = (np.diff(keys) == 0).all(0) & ~shared
    return facts.derive("L2_RUN", runs.astype(float)) if parted_by_other_rows.any() else "L2"


def _effects(problem: Problem, roots: list[Node]) -> tuple[list[int], set[int]]:
    """The ETAs to declare, and those of them that belong to a block which is repeated."""
    used, blocks = {leaf.payload for leaf in leaves_of(roots, "eta")}, problem.parameters.omegas
    variances, repeated = matrix_of(blocks).diagonal(), set[int]()
    for block in (each for each in blocks if each.same_as and used & {*each.effects}):
        repeated |= {*block.effects, *(block.same_as or block).effects}
    used |= {eta for prior in problem.priors.omegas for eta in prior.block.effects}
    return sorted(eta for eta in used | repeated if variances[eta]), repeated


def _in_terms_of(g: Graph, roots: list[Node], values: dict[Node, Node], individuals: list[Individual]) -> list[Node]:
    """A variable that loses its typical value to a parameter no longer means what its name says."""
    changed = {node: change for found in individuals for node, change in found.changed.items()}

    def change(old: Node, new: Node) -> Node:
        if old.op != "let":
            return values.get(old.plain, new)
        if new.op == "let" and old.plain in changed and old.has("theta") and not old.has("eta"):
            (value,), name = new.args, f"{old.payload.name}_{'factor' if changed[old.plain].scales else 'shift'}"
            return g.let(value, new.payload._replace(name=name, optional=True)) if value.args else value
        return new

    return g.rewrite(roots, change)


def _class_name(stem: str) -> str:
    name = identifier(stem[:40] if stem[:1].isalpha() else f"run_{stem[:40]}").title().replace("_", "")
    return name + "Model" * keyword.iskeyword(name)


class _Translator:
    def __init__(self, problem: Problem) -> None:
        self.problem, step = problem, problem.steps[-1]
        program = program_for(problem, "estimation", ["Y"])
        self.g, self.facts, self.shares = program.g, program.facts, program.shares
        self.column, self.endpoints = endpoints_of(program)
        variables = _without_fixed_zeros(program, self.endpoints)
        rows = [endpoint.rows for endpoint in self.endpoints for _ in endpoint.roots]
        set_roots(self.endpoints, with_recursions(self.g, roots_of(self.endpoints), rows, variables, self.facts))
        refuse_unsupported([*roots_of(self.endpoints), *self.shares])
        if step.method == "laplace" and not step.interaction:
            _without_interaction(self.g, self.endpoints)
        self.correlated = _sharing_column(self.facts, self.endpoints)
        self.forms: list[Form | None] = [None] * len(self.endpoints)
        if not self.correlated:
            self.forms = error_forms(problem, self.endpoints, self.shares)

    def _arguments(self) -> list[list[Node]]:
        """Of each endpoint's distribution."""
        g, sigma, found = self.g, Sigma(self.g, self.problem.parameters.sigmas), []
        for endpoint, form in zip(self.endpoints, self.forms):
            own = [endpoint.value]
            if endpoint.slopes and not form:
                own += sigma.loadings(endpoint.slopes) if self.correlated else [sigma.scale(endpoint.slopes)]
            found.append(g.substitute(own, {leaf: sigma.covariance(*leaf.payload) for leaf in leaves_of(own, "sigma")}))
        return found

    def _declared(self, roots: list[Node]) -> tuple[Declarations, list[Individual]]:
        g, problem = self.g, self.problem
        declarations = Declarations(g, problem, [*roots, *self.shares])
        if self.shares and declarations.plain_mixture(self.shares, roots):
            self.shares = []
        elif self.shares:
            declarations.lines.append(f'self.group = nlme.Mixture(classes={len(self.shares)}, method="shares")')
        roots = [*roots, *self.shares]
        etas, repeated = _effects(problem, roots)
        recognition = Recognition(g, roots, problem.parameters.thetas, self.facts)
        found = [each for eta in etas if eta not in repeated and (each := recognition.individual(g.leaf("eta", eta)))]
        owners = {k: each for each in found for k in (each.theta, *each.covariates.values())}
        for k in sorted({leaf.payload for leaf in leaves_of(roots, "theta")} | {*range(len(problem.priors.means))}):
            if k not in owners:
                declarations.theta(k)
            elif owners[k].theta == k:
                declarations.individual(owners[k])
        for eta in (eta for eta in etas if eta not in declarations.layout.effects):
            declarations.eta(eta)
        declarations.correlations()
        for leaf in leaves_of(roots, "sd", "correlation"):
            declarations.residual(leaf)
        return declarations, found

    def _distribution(self, endpoint: Endpoint, error: str | None, texts: list[str]) -> str:
        if error:
            return f"self.{error}({texts[0]})"
        if endpoint.slopes is None:
            return f"nlme.likelihood({texts[0]})"
        if self.correlated:
            return f"nlme.correlated({texts[0]}, [{', '.join(texts[1:])}], by=x.{self.correlated})"
        return f"torch.distributions.Normal({', '.join(texts)})"

    def _unused(self, layout: Layout) -> list[str]:
        parameters = self.problem.parameters
        free = [k for k, theta in enumerate(parameters.thetas) if not theta.fixed]
        unused = [f"THETA({k + 1})" for k in free if ("THETA", k) not in layout.rows]
        for kind, blocks in (("ETA", parameters.omegas), ("EPS", parameters.sigmas)):
            own = (k for block in blocks if not (block.fixed or block.same_as) for k in block.effects)
            unused += [f"{kind}({k + 1})" for k in own if (kind, k, k) not in layout.rows]
        return unused

    def _records(self, roots: list[Node]) -> Records:
        if self.g.leaf("column", "NEWIND") in leaves_of(roots, "column"):
            self.facts.derive("NEWIND", self.facts.column("NEWIND"))
        records = with_columns(self.problem.records, self.facts.derived)
        return replace(records, roles=records.roles | {"endpoint": self.column.lower()}) if self.column else records

    def _heading(self, with_priors: bool) -> list[str]:
        stream, method = self.problem.stream, self.problem.steps[-1].method
        lines = [line.text for line in stream.lines("PROBLEM")[:1] if line.text.strip()]
        data = f"nlme.read_nonmem({stream.path.name!r}).data"
        lines.append(f"To fit it: nlme.fit(model, {data}, {method!r}{', priors=priors' * with_priors})")
        if self.column:
            lines.append(f"The endpoints are told apart by {self.column}.")
        if self.facts.derived:
            lines.append(f"Reading the stream adds these columns to its data: {', '.join(self.facts.derived)}.")
        return [comment(line) for line in lines]

    def translation(self) -> Translation:
        g, arguments = self.g, self._arguments()
        roots = [root for own in arguments for root in own]
        declarations, individuals = self._declared(roots)
        errors = {form: declarations.error_model(form) for form in dict.fromkeys(self.forms) if form}
        methods: list[str] = []
        if self.shares:
            body = Body(g, _in_terms_of(g, self.shares, declarations.values, individuals), methods)
            methods += body.method("shares", body.scope.returned(body.roots))
        body = Body(g, _in_terms_of(g, roots, declarations.values, individuals), methods)
        texts, returned = iter(body.texts), {}
        for endpoint, form, own in zip(self.endpoints, self.forms, arguments):
            returned[endpoint.key] = self._distribution(endpoint, errors.get(form or ()), [next(texts) for _ in own])
        by_key = ["return {", *(f"    {key}: {text}," for key, text in returned.items()), "}"]
        methods += body.method("forward", by_key if self.column else [f"return {returned[None]}"])

        records, priors = self._records([*roots, *self.shares]), declared_priors(self.problem, declarations.layout)
        name = _class_name(self.problem.stream.path.stem)
        source = file_text(name, self._heading(bool(priors)), declarations.lines, methods, priors)
        return Translation(source, records, declarations.layout, self._unused(declarations.layout))


def translate(problem: Problem) -> Translation:
    return _Translator(problem).translation()
