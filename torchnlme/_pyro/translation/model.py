"""The `Model` that a Pyro function becomes, and its data."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._data import Records
from ..._data.cells import Column
from ..._data.sheet import key
from ..._model.model import Model
from ..._model.residual import ErrorModel, ExponentialError
from .expressions import Expressions, Node
from .networks import Flat
from .outcomes import Family
from .reading import Endpoint, Reading

_TIMES = ("time", "times", "t")  # The arguments that plots take for the time.


class Outcome(NamedTuple):
    family: Family
    arguments: list[list[int]]  # For each class.
    error: str | None  # The error model that stands for the family, if one does.


class Translated(Model):
    """An input is the name of an individual parameter or an error model, or a position in `weights`."""

    weights: Tensor

    def __init__(self, expressions: Expressions, mixtures: dict[str, int]) -> None:
        super().__init__()
        self._expressions, self._mixtures = expressions, mixtures
        self._outcomes: dict[str, Outcome] = {}
        self._steady: set[str] = set()  # The columns that have one value a subject, and so are read only once.

    @property
    def _networks(self) -> list[Flat]:
        return [module for module in self.children() if isinstance(module, Flat)]

    def _input(self, name: str | int, individual: Any) -> Tensor:
        if isinstance(name, int):
            return self.weights[name]
        module: Any = self._modules[name]
        return torch.as_tensor(module.a) if isinstance(module, ErrorModel) else individual[name]

    def forward(self, p: Any, x: Any) -> Any:
        def leaf(node: Node) -> Tensor:
            if node.op == "input":
                return self._input(node.detail, p)
            return x[node.detail][0] if node.detail in self._steady else x[node.detail]

        member = 0
        for name, size in self._mixtures.items():
            member = member * size + int(p[name])
        roots = [root for outcome in self._outcomes.values() for root in outcome.arguments[member]]
        values = self._expressions.evaluate(roots, leaf, self._networks)
        returned = {
            name: self._distribution(outcome, [values[root] for root in outcome.arguments[member]])
            for name, outcome in self._outcomes.items()
        }
        return returned if len(returned) > 1 else next(iter(returned.values()))

    def _distribution(self, outcome: Outcome, arguments: list[Tensor]) -> Any:
        if outcome.error is None:
            return outcome.family(arguments)
        error = self.get_submodule(outcome.error)
        return error(arguments[0].exp() if isinstance(error, ExponentialError) else arguments[0])


def records_of(reading: Reading, endpoints: list[Endpoint]) -> Records:
    """With the rows of these endpoints, and those of subjects that have no observation."""
    labels, which = dict(reading.labels), np.full(len(reading.subject), np.nan)
    kept = np.ones(len(which), dtype=bool)
    for endpoint in reading.endpoints:
        kept[endpoint.rows] = False
    for number, endpoint in enumerate(endpoints):
        which[endpoint.rows], kept[endpoint.rows] = number, True
    ids = np.arange(reading.subject[-1] + 1) if reading.call.ids is None else reading.call.ids
    columns = [Column(labels["id"], ids[reading.subject[kept]].astype(float)), Column(labels["y"], reading.y[kept])]
    if len(endpoints) > 1:
        columns.append(Column(labels["endpoint"], which[kept], [each.name for each in endpoints]))
    else:
        del labels["endpoint"]
    completed = {name: reading.columns.complete(name) for name in reading.columns.found}
    columns += [Column(name, values[kept]) for name, (values, _) in completed.items()]
    # A nameless column may be a function of the time, which a curve between the samples would then get wrong.
    if all(steady or reading.columns.found[name].argument for name, (_, steady) in completed.items()):
        times = [name for time in _TIMES for name in completed if key(name) == time]
        labels |= {"time": times[0]} if times else {}
    return Records(
        source=f"the plate {reading.call.plate!r}",
        rows=reading.position[kept],
        columns={key(column.name): column for column in columns},
        roles={role: key(name) for role, name in labels.items()},
        ids=ids,
        subject=reading.subject[kept],
        evid=np.zeros(kept.sum(), dtype=int),
        scored=~np.isnan(which[kept]),
        dropped=Counter(),
        notes=[],
    )
