"""Subjects whose outcomes differ from one replicate to the next."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._native.kernel import Data, Kernel
from .jobs import Job
from .model_density import ModelDensity
from .session import available_threads
from .subject import ModelSubject

_CELLS_AT_ONCE = 8_000_000


class Copies:
    """A kernel's draws share their subject's cells, so here each replicate is a subject, with cells of its own.

    `u` is `[subjects, replicates, dimension]`. `rows` are the subjects' positions in the file, and every array that
    goes in or comes out is `[rows, replicates, ...]`. A task finds the `extra` columns through `extra_columns`.
    """

    def __init__(self, density: ModelDensity, u: Tensor, subjects: Tensor, extra: int = 0) -> None:
        table, self.density, self.replicates = density.table, density, u.shape[1]
        self.rows, lengths = table.rows_of(subjects.numpy()), table.lengths[subjects.numpy()]
        self.turns = np.arange(len(self.rows)) - np.repeat(np.cumsum(lengths) - lengths, lengths)  # within the subject
        cells = density.cells[np.repeat(table.starts[subjects.numpy()], lengths) + self.turns]
        self._cells = torch.nn.functional.pad(cells, (0, extra)).repeat(self.replicates, 1)
        self._table = copy.copy(table)
        self._table.lengths = np.tile(lengths, self.replicates)
        self._table.starts = np.concatenate([[0], np.cumsum(self._table.lengths)])
        self._positions = table.positions | {("extra", n): len(table.positions) + n for n in range(extra)}
        inputs = density.coordinates.inputs(density.coordinates.start, u, subjects)
        self._inputs = inputs.transpose(0, 1).flatten(0, 1)[:, None]

    def write(self, column: tuple, chosen: np.ndarray, values: np.ndarray) -> None:
        """Set a column, such as `("y", endpoint)` or `("extra", 0)`, on the chosen rows."""
        cells = self._cells.numpy().reshape(self.replicates, len(self.rows), -1)
        cells[:, chosen, self._positions[column]] = values.T

    def by_row(self, task: Callable[..., Tensor]) -> Tensor:
        """As `ModelDensity.by_row`."""
        density, job, table = self.density, Job(task, by_row=True), self._table
        function, everyone, compiled = density.function(task), torch.arange(len(table.lengths)), density._compiled
        kernel = None if compiled is None else compiled.kernel(job, function, list(self._positions))
        if isinstance(kernel, Kernel):
            data = Data(self._cells, torch.from_numpy(table.starts), self._positions, int(table.lengths.max()))
            values = kernel(data, everyone, self._inputs, density.coordinates.width, available_threads())
        else:
            density._why_slow = kernel or density._why_slow
            values = replace(density._batched, table=table, cells=self._cells)(function, job, self._inputs, everyone)
        return values.reshape(self.replicates, len(self.rows), -1).transpose(0, 1)

    def each(self, work: Callable[..., Tensor]) -> Tensor:
        """`work(subject, inputs)`, a value a row, for one copy at a time in plain torch. It may draw random numbers."""
        function = self.density.function(work)
        copies = zip(self._cells.split(self._table.lengths.tolist()), self._inputs[:, 0])
        return torch.cat([function(cells, inputs) for cells, inputs in copies]).reshape(self.replicates, -1).T


def extra_columns(subject: ModelSubject) -> tuple[Tensor, ...]:
    return subject.x._cells[:, len(subject.table.positions) :].unbind(1)


def batches(density: ModelDensity, u: Tensor, subjects: Tensor, extra: int = 0) -> Iterator[tuple[slice, Copies]]:
    """The replicates, in pieces of bounded size."""
    cells = int(density.table.lengths[subjects.numpy()].sum()) * (len(density.table.positions) + extra)
    size = max(_CELLS_AT_ONCE // cells, 1)
    for start in range(0, u.shape[1], size):
        replicates = slice(start, start + size)
        yield replicates, Copies(density, u[:, replicates], subjects, extra)
