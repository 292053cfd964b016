"""The density of an `nlme.Model`: as machine code where it can be traced, and through torch where it cannot."""

from collections import OrderedDict
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._data import Records
from .._data.records import Endpoint
from .._dosing.regimen import add_doses
from .._errors import DataError, SpeedWarning, warn
from .._model.hazard import Events, is_repeated
from .._model.model import Model, working_copy
from .._model.table import Table
from .._native.arrays import nominal_rows
from .._native.emit import Mode, Widths
from .._native.graph import Graph, Untraceable, fingerprint
from .._native.kernel import Kernel
from .._native.trace import trace
from .batched import Batched, Function
from .density import Density, Task
from .outcomes import is_gaussian, prediction
from .population import Population
from .ranks import all_equal
from .routes import Probe, choose_batching, choose_modes, matches_plain_torch, of_each_length
from .session import available_threads
from .subject import ModelSubject, add_outcomes

_KERNELS_KEPT = 256
_OTHER_ROWS = 317  # A trace that differs with this many rows has their number in it.

# A key begins with a digest of the model's whole trace, constants included. Every fit traces its model anew, so code
# is reused only for a model that computes exactly the same thing. A string is the reason that there is no kernel.
_kernels: OrderedDict[tuple[Any, ...], Kernel | str] = OrderedDict()


def _ingredients(distribution: Any) -> Iterator[Tensor]:
    for value in getattr(distribution, "__dict__", {}).values():
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, Distribution):
            yield from _ingredients(value)


class ModelDensity(Density):
    """Build and use it inside `running`. The model is copied. Without `scoring`, the outcomes are not looked at.

    With `share`, the fit is spread over several processes, and that is which of these records' subjects are this one's.
    """

    coordinates: Population

    def __init__(
        self,
        model: Model,
        records: Records,
        device: torch.device,
        dtype: torch.dtype = torch.float64,
        *,
        scoring: bool = True,
        share: slice | None = None,
    ) -> None:
        self.records, self.table, self._scoring = records, Table(records, share or slice(None)), scoring
        super().__init__(records.ids[self.table.subjects], device, dtype, share is not None)
        self.coordinates = Population(working_copy(model, device, dtype), self.table, device)
        self.dimension, self.n_individual = len(self.coordinates.effects), len(self.coordinates.declared)
        add_outcomes(self.table)
        add_doses(self.table)
        self.cells = self.table.matrix(dtype, device)
        self._starts = torch.from_numpy(self.table.starts)
        # Examples of what forward returns, by its own keys and by the data's. Only their kinds mean anything.
        self.returned: dict[Any, Any] = {}
        self.distributions: dict[Endpoint, Any] = {}
        self._digest: tuple[Any, ...] | None = None
        self._why_slow = ""
        self._loops = self._counts_rows = False
        if device.type == "cpu" and dtype == torch.float64:
            self._trace()
        self.cheap = self._digest is not None
        if not self.cheap:
            self._everything(
                self.coordinates.start.to(dtype), self.own_cells(0), self.zeros(0), self.zeros(self.dimension)
            )
        self.dealt = share is not None and share.step is not None  # Whether other processes hold these records too.
        layout = [entry.name for entry in self.coordinates.entries], self.coordinates.effects, list(self.distributions)
        if self.distributed and not all_equal(layout, device):
            raise DataError(
                "The processes' shares give the model different parameters. Each share needs every level of each "
                "category, every endpoint and as many occasions; or else give each process the whole data."
            )
        # Second derivatives through a solver cost far more than they gain in acceptance.
        self.curvature = "expected" if self._loops and self.gaussian else "hessian"

    @property
    def censored(self) -> bool:
        here = any(("cens", endpoint) in self.table.positions for endpoint in self.distributions)
        return bool(self.total(self.coordinates.tensor([here]))) if self.distributed else here

    @property
    def gaussian(self) -> bool:
        return all(map(is_gaussian, self.distributions.values()))

    def fitted(self, theta: Tensor) -> Model:
        """A copy of the model that holds these values, and what it has learnt about its events."""
        model = self.coordinates.fitted(theta)
        for endpoint, each in self.distributions.items():
            if isinstance(each, Events):
                model._repeats[self.key_of(endpoint)] = is_repeated(each, self.records, endpoint)
        return model

    def key_of(self, endpoint: Endpoint) -> Any:
        """The model's own key for one of the data's endpoints."""
        return endpoint if endpoint in self.returned else next(iter(self.returned))

    def own_cells(self, position: int) -> Tensor:
        """One subject's rows of the table."""
        return self.cells[self.table.starts[position] : self.table.starts[position + 1]]

    def function(self, task: Task) -> Function:
        return lambda theta, cells, own, draw: task(ModelSubject(self.coordinates, self.table, cells), theta, own, draw)

    def _everything(self, theta: Tensor, cells: Tensor, own: Tensor, u: Tensor) -> Tensor:
        """A vector that depends on all that any task can ask of the model."""
        subject = ModelSubject(self.coordinates, self.table, cells)
        returned, parameters, log_prior = subject.forward(theta, u)
        self.returned = subject.by_key(returned)
        parts = [log_prior]
        if self._scoring:
            self.distributions = subject.endpoints(returned)
            parts.append(subject.row_log_density(self.distributions))
        for distribution in self.returned.values():
            parts += _ingredients(distribution)
            # An odd mean need not slow a fit down, whose log density already covers the same ground.
            with suppress(NotImplementedError, *[Untraceable] * self._scoring):
                parts.append(prediction(distribution))
        # Adding zero keeps the sum of a constant in the graph, where it does not depend on the nominal number of rows.
        return torch.cat(
            [torch.stack([(part + 0 * cells[0, 0]).sum().to(u.dtype) for part in dict.fromkeys(parts)]), parameters]
        )

    def _traced(self, rows: int) -> tuple[Graph, tuple[Any, ...]]:
        token = nominal_rows.set(rows)
        try:
            outputs = trace(self._everything, len(self.coordinates.start), self.cells.shape[1], 0, self.dimension)
        finally:
            nominal_rows.reset(token)
        kinds = tuple((key, type(each).__name__) for key, each in self.returned.items())
        return outputs.graph, (fingerprint(list(outputs.nodes)), kinds, tuple(self.table.positions))

    def _trace(self) -> None:
        try:
            graph, digest = self._traced(nominal_rows.get())
            if graph.least_rows > self.table.lengths[0]:
                raise Untraceable(f"it slices {graph.least_rows} rows, and some subjects have fewer")
            new = all(key[0] != digest for key in _kernels)
            if new and self._traced(_OTHER_ROWS)[1] != digest:
                raise Untraceable("it computes with the number of rows, such as len(x.time); x.wt.mean() is fine")
        except Exception as error:  # If it is the model's own fault, plain torch raises it again, on real values.
            self._why_slow = str(error) if isinstance(error, Untraceable) else f"tracing it raised {error!r}"
            return
        self._digest, self._counts_rows = digest, graph.counts_rows
        self._loops = any(state.loop.condition for state in graph.closed)
        self._check_machine_code(new)

    def _kernel(self, task: Task, mode: Mode, theta: Tensor, own: Tensor, draws: Tensor) -> Kernel | None:
        widths = Widths(theta.shape[0], self.cells.shape[1], own.shape[1], draws.shape[2])
        key = (self._digest, task, mode, widths)
        if key not in _kernels:
            try:
                _kernels[key] = Kernel(self.function(task), widths, mode)
            except Untraceable as reason:
                _kernels[key] = str(reason)
            if len(_kernels) > _KERNELS_KEPT:
                _kernels.popitem(last=False)
        _kernels.move_to_end(key)
        kernel = _kernels[key]
        if isinstance(kernel, str):
            self._why_slow = kernel
            return None
        return kernel

    @property
    def _probe(self) -> Probe:
        return Probe(self.coordinates.start.to(self.dtype), self.dimension, self.function, self._scoring)

    def _check_machine_code(self, new: bool) -> None:
        """Against the model as it was written. A solver is slow in plain torch, so it is tried only when it is new."""
        most = self.size if self._counts_rows else int(new) if self._loops else 16 if new else 2
        if not most:
            return
        task, mode = self._probe.values
        job = self._probe.job(task, mode, of_each_length(self.table.lengths, most), 1)
        kernel = self._kernel(task, mode, *job[2:5])
        result = None if kernel is None else self._launch(kernel, *job[2:])
        if result is not None and self._loops and result.isnan().any():
            return  # Plain torch would take minutes to give up on the same equations.
        if result is None or not matches_plain_torch(self.table, self.cells, *job, result):
            for key in [key for key in _kernels if key[0] == self._digest]:
                del _kernels[key]
            self._digest = None
            self._why_slow = self._why_slow or "its trace gives other values than it does: it may branch on len(x.time)"

    @cached_property
    def _batched(self) -> Batched:
        # Padding would show in a count of the rows, perhaps only for subjects that the check does not try.
        batched = Batched(self.table, self.cells, padded=not (self._counts_rows or "number of rows" in self._why_slow))
        problem = choose_batching(batched, self._probe) or self._why_slow
        if problem:
            warn(f"The model runs in plain torch, more slowly than it could, because {problem}.", SpeedWarning)
        if self._scoring:
            choose_modes(batched, self._probe)
        return batched

    def derivatives_failed(self) -> bool:
        batched = vars(self).get("_batched")
        if batched is None or len(batched.modes) < 2:
            return False
        batched.modes = ("forward",)
        return True

    def _launch(self, kernel: Kernel, theta: Tensor, own: Tensor, draws: Tensor, subjects: Tensor) -> Tensor:
        return kernel(theta, self.cells, self._starts, subjects, own, draws, available_threads())

    def _run(self, task: Task, mode: Mode, theta: Tensor, own: Tensor, draws: Tensor, subjects: Tensor) -> Tensor:
        kernel = None if self._digest is None else self._kernel(task, mode, theta, own, draws)
        if kernel is None:
            return self._batched(self.function(task), mode, theta, own, draws, subjects)
        return self._launch(kernel, theta, own, draws, subjects)
