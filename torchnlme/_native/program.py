"""One subject's small algebra around a kernel, recorded once and then run for many subjects.

In torch, each of its hundreds of operations would pass over all the subjects' memory. Here a few subjects at a time go
from start to end within the cache.
"""

import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .graph import Untraceable
from .interpreter import interpreter
from .kernel import Data, Kernel, Pace, launch, strided
from .recording import Recording

# It takes the kernel, the arguments that subjects share, and those that have the subjects first, as its results do.
Algebra = Callable[[Callable[[Tensor], Tensor], Sequence[Tensor], Sequence[Tensor]], Sequence[Tensor]]
_KEPT = 64
_programs: OrderedDict[Hashable, "Program | None"] = OrderedDict()
_recording = threading.Lock()  # Chunks on several threads would each record the same program.


def _joined(tensors: Sequence[Tensor]) -> np.ndarray:
    return np.concatenate([tensor.numpy().ravel() for tensor in tensors])


def _like(values: np.ndarray, shapes: Sequence[Sequence[int]]) -> list[Tensor]:
    parts = torch.from_numpy(values).split([int(np.prod(shape)) for shape in shapes])
    return [part.view(*shape) for part, shape in zip(parts, shapes)]


class Program:
    """It holds for arguments of these shapes, if the shared ones are zero where these are."""

    def __init__(self, algebra: Algebra, shared: Sequence[Tensor], own: Sequence[Tensor]) -> None:
        recording, varies = Recording(), _joined(shared) != 0
        own_marks = recording.new_marks(sum(tensor[0].numel() for tensor in own))
        shared_marks = np.where(varies, recording.new_marks(len(varies)), 0.0)
        cells = recording.cells(shared_marks[varies])
        arguments = _like(shared_marks, [each.shape for each in shared]), _like(own_marks, [x[:1].shape for x in own])
        with recording:
            results = algebra(recording.model, *arguments)
        self._shapes = [tuple(each.shape[1:]) for each in results]
        self._ends = list(itertools.accumulate(each.numel() for each in results))
        self._tables = {"out_cells": recording.cells(_joined(results))}
        self._tables["program"] = np.concatenate(recording.instructions)
        self._tables["shared_cells"] = np.array([*cells, *recording.constants.values()], dtype=np.int32)
        self._constants, self._n_cells, self._pace = np.array([*recording.constants]), recording.n_cells, Pace(2e-5)

    def __call__(
        self,
        kernel: Kernel,
        data: Data,
        subjects: Tensor,
        width: int,
        shared: Sequence[Tensor],
        own: Sequence[Tensor],
        threads: int,
    ) -> list[Tensor]:
        values, count = _joined(shared), len(subjects)
        common = torch.from_numpy(np.concatenate([values[values != 0], self._constants]))
        each = torch.cat([tensor.reshape(count, 1, -1) for tensor in own], 2)
        out = each.new_empty(count, 1, self._ends[-1])
        arguments: dict[str, Any] = {name: torch.from_numpy(table) for name, table in self._tables.items()}
        arguments |= {"kernel": kernel.compiled.address, "width": width, "shared": common, "n_shared": len(common)}
        arguments |= {"n_program": len(self._tables["program"]), "n_own": each.shape[2], "n_out": out.shape[2]}
        arguments |= strided("own", each) | strided("out", out)
        sizes = {"lane_inputs": width, "lane_out": 0, "memory": self._n_cells}
        launch(interpreter(kernel.target), [kernel], data, subjects, 1, arguments, sizes, self._pace, threads)
        # Copies, so that keeping one result does not keep them all.
        rows = out.numpy()[:, 0]
        parts = (rows[:, first:end].copy() for first, end in itertools.pairwise([0, *self._ends]))
        return [torch.from_numpy(part.reshape(count, *shape)) for part, shape in zip(parts, self._shapes)]


def program(key: Hashable, algebra: Algebra, shared: Sequence[Tensor], own: Sequence[Tensor]) -> Program | None:
    """`key` must stand for all that the algebra depends on besides its arguments. None if it cannot be recorded."""
    shapes = *(each.shape for each in shared), *(each.shape[1:] for each in own)
    key = key, shapes, (_joined(shared) != 0).tobytes()
    with _recording:
        if key not in _programs:
            try:
                _programs[key] = Program(algebra, shared, own)
            except Untraceable:
                _programs[key] = None
        _programs.move_to_end(key)
        if len(_programs) > _KEPT:
            _programs.popitem(last=False)
        return _programs[key]
