"""A compiled function of one subject and one draw, run over many of each."""

import ctypes
import functools
import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from .emit import PARAMETERS, Mode, Widths, lower
from .graph import Untraceable, reachable
from .runtime import compile_module
from .trace import trace
from .vector import LANES

_SIGNATURE = ctypes.CFUNCTYPE(
    None, *(ctypes.c_int64 if parameter.startswith("i64") else ctypes.c_void_p for parameter in PARAMETERS.split(", "))
)
_MAX_OPERATIONS = 60_000  # Beyond this, compiling takes longer than torch would.
_WORTH_A_THREAD = 2_000_000  # vector operations


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="torchnlme")


class Kernel:
    """`function(shared, table, own, draw)` as machine code. `Density` describes the three modes."""

    def __init__(self, function: Callable[..., Tensor], widths: Widths, mode: Mode) -> None:
        outputs = list(trace(function, *widths).nodes.flat)
        nodes = reachable(outputs)
        if len(nodes) > _MAX_OPERATIONS:
            raise Untraceable("its derivatives make too large a graph")
        self._mode, self._width, self._operations = mode, len(outputs), len(nodes)
        self._engine = compile_module(lower(outputs, widths, mode))
        self._run = _SIGNATURE(self._engine.get_function_address("kernel"))

    def __call__(
        self, shared: Tensor, table: Tensor, starts: Tensor, subjects: Tensor, own: Tensor, draws: Tensor, threads: int
    ) -> Tensor:
        units, count = subjects.shape[0], draws.shape[1]
        offsets = subjects
        if self._mode == "rows":
            lengths = starts[subjects + 1] - starts[subjects]
            offsets = lengths.cumsum(0) - lengths
            shape: tuple[int, ...] = (int(lengths.sum()), count, self._width)
        else:
            shape = (units, count, self._width) if self._mode == "map" else (units, self._width + 1)
        out = torch.empty(shape, dtype=torch.float64)
        inputs = [tensor.contiguous() for tensor in (shared, table, starts, subjects, own, draws)]
        stride = count * draws.shape[2] if draws.shape[0] > 1 else 0
        args = (*(tensor.data_ptr() for tensor in inputs), stride, count, offsets.data_ptr(), out.data_ptr())
        work = self._operations * units * -(-count // LANES) * table.shape[0] // (starts.shape[0] - 1)
        # Each subject is computed whole by one thread, so the result does not depend on their number.
        pieces = min(units, work // _WORTH_A_THREAD, 8 * threads)
        if threads == 1 or pieces < 2:
            self._run(0, units, *args)
        else:
            spans = itertools.pairwise(units * piece // pieces for piece in range(pieces + 1))
            # The pieces hold on to the tensors, in case an interrupt ends this call while they still run.
            list(
                _pool(threads, os.getpid()).map(
                    lambda span, alive=(inputs, offsets, out): self._run(*span, *args), spans
                )
            )
        return out
