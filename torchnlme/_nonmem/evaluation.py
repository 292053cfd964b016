"""A stream's variables on every row, at given THETAs, ETAs and EPSs: what tables and simulations show."""

import warnings
from collections.abc import Collection

import numpy as np

from .._density.jobs import PREDICTIONS
from .._density.model_density import ModelDensity
from .._density.session import running
from .._errors import DataWarning
from .._native.state import leaving_torch_as_found
from .._results.predict import CPU, by_file_row
from .events import with_columns
from .expressions import leaves_of
from .layout import Values
from .problem import Problem
from .program import Purpose
from .recursion import with_recursions
from .source import Body, defined_by, file_text
from .translation import program_for

_GIVEN = ("theta", "eta", "eps", "omega", "sigma", "random", "setting")


class Evaluation:
    """A model without parameters, which reads them all from columns. `names` are those wanted that it can give.

    `refusals` has the error for each that needs something unsupported.
    """

    def __init__(self, problem: Problem, purpose: Purpose, wanted: Collection[str]) -> None:
        program = program_for(problem, purpose, wanted)
        g, facts, self.sources = program.g, program.facts, program.sources
        given = leaves_of([*program.variables.values(), *program.shares], *_GIVEN)
        self._leaves = {leaf: f"GIVEN__{k}" for k, leaf in enumerate(given)}
        columns = {leaf: g.leaf("text", f"x.{name}") for leaf, name in self._leaves.items()}
        variables = program.variables | {f"P({k})": share for k, share in enumerate(program.shares, 1)}
        variables = dict(zip(variables, g.substitute(variables.values(), columns)))
        names = [name for name in wanted if name in variables]
        everywhere = [np.ones(len(problem.records), dtype=bool)] * len(names)
        with warnings.catch_warnings(action="ignore" if purpose == "tables" else None, category=DataWarning):
            found = with_recursions(g, [variables[name] for name in names], everywhere, variables, facts)
        roots = dict(zip(names, found))
        refused = {name: leaves_of([root], "refused") for name, root in roots.items()}
        self.refusals = {name: own[0].payload[0].error(own[0].payload[1]) for name, own in refused.items() if own}
        self.names = [name for name in names if name not in self.refusals]
        methods: list[str] = []
        body = Body(g, [roots[name] for name in self.names], methods)
        returned = [f"    {k}: torch.distributions.Normal({text}, 1.0)," for k, text in enumerate(body.texts)]
        methods += body.method("forward", ["return {", *returned, "}"])
        declarations = ["self.unused = nlme.Normal(0.0, omega=0)"]
        self._model = defined_by(file_text("Variables", [], declarations, methods, []))["model"]
        self._records = with_columns(problem.records, facts.derived | {"NEWIND": facts.column("NEWIND")})

    @leaving_torch_as_found
    def __call__(self, values: Values, **by_row: np.ndarray) -> dict[str, np.ndarray]:
        """`by_row` may have `eta`, `eps` and `random`, each `[rows, count]`, and settings such as `MIXNUM`."""
        if not self.names:
            return {}
        columns, rows = {}, len(self._records)
        for leaf, name in self._leaves.items():
            if leaf.op in Values._fields:
                columns[name] = np.full(rows, getattr(values, leaf.op)[leaf.payload])
            elif leaf.op == "setting":
                columns[name] = np.zeros(rows) + by_row.get(leaf.payload[0], 0.0)
            else:
                columns[name] = by_row[leaf.op][:, leaf.payload] if leaf.op in by_row else np.zeros(rows)
        with running():
            density = ModelDensity(self._model, with_columns(self._records, columns), CPU, scoring=False)
            inputs = density.coordinates.inputs(density.coordinates.start, density.zeros(1, 1, 0))
            found = by_file_row(density, density.run(PREDICTIONS, inputs))[:, 0]
        return dict(zip(self.names, found.T))
