"""The native route: a model's jobs as machine code, which is kept for any later model that computes the same thing."""

import copy
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._model.table import Table
from .._native.graph import Untraceable, fingerprint
from .._native.kernel import Data, Kernel
from .._native.symbolic import nominal_rows
from .._native.trace import trace
from .jobs import Job

_MODELS_KEPT = 64
_OTHER_ROWS = 210_011  # A trace that differs with this many rows has their number in it.

Function = Callable[..., Tensor]  # Of a subject's cells, then its vectors of inputs.

# A key is a digest of the model's whole trace, constants included. Every fit traces its model anew, so code is reused
# only for a model that computes exactly the same thing. A string is the reason that a job has no kernel.
_kernels: OrderedDict[Hashable, dict[Job, Kernel | str]] = OrderedDict()
_tracing = threading.RLock()  # A trace changes its model's attributes for a moment.


class Traits(NamedTuple):
    """What a trace shows about a model."""

    loops: bool = False  # Whether it has a solver, or doses between rows.
    counts_rows: bool = False
    least_rows: int = 1
    leeway: float = 0.0  # As in `Graph`.


class Compiled:
    """Raises `Untraceable`, or whatever the model raises.

    `everything` must depend on all that any job can ask of the model, and `kinds` gives what else tells models apart.
    """

    def __init__(self, table: Table, cells: Tensor, everything: Function, kinds: Callable[[], Any]) -> None:
        self._columns = list(table.positions)
        self.data = Data(cells, torch.from_numpy(table.starts), table.positions, int(table.lengths[-1]))
        outputs = trace(everything, self._columns, 1)
        graph, digest = outputs[0].graph, fingerprint(outputs)
        if graph.least_rows > table.lengths[0]:
            raise Untraceable(f"it reads {graph.least_rows} rows by position, and some subjects have fewer")
        loops = any(loop.kind == "while" and not loop.brief for loop in graph.loops)
        self.traits = Traits(loops, graph.counts_rows, graph.least_rows, graph.leeway)
        self._key = digest, kinds()
        self.is_new = self._key not in _kernels
        if self.is_new and graph.counts_rows and self._digest_with(_OTHER_ROWS, everything) != digest:
            raise Untraceable("it computes with the number of rows, such as len(x.time); x.wt.mean() is fine")
        self._kernels = _kernels.get(self._key, {})

    def on(self, table: Table, cells: Tensor) -> "Compiled":
        """The same code for some of the subjects."""
        other = copy.copy(self)
        other.data = self.data._replace(cells=cells, starts=torch.from_numpy(table.starts))
        return other

    def _digest_with(self, rows: int, everything: Function) -> str:
        token = nominal_rows.set(rows)
        try:
            return fingerprint(trace(everything, self._columns, 1))
        finally:
            nominal_rows.reset(token)

    def keep(self) -> None:
        """Once the code has been checked."""
        _kernels[self._key] = self._kernels
        _kernels.move_to_end(self._key)
        if len(_kernels) > _MODELS_KEPT:
            _kernels.popitem(last=False)

    def kernel(self, job: Job, function: Function, columns: list[Hashable] | None = None) -> Kernel | str:
        """`columns` are those of the job's cells, if it has more than the table."""
        with _tracing:
            if job not in self._kernels:
                try:
                    outputs = trace(function, columns or self._columns, job.vectors)
                    self._kernels[job] = Kernel(outputs, job.by_row, job.gradients)
                except Untraceable as reason:
                    self._kernels[job] = str(reason)
        return self._kernels[job]
