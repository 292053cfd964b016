"""Runs independent jobs: with progress, kept in a checkpoint, and shared between processes."""

import os
import time
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch

from .._density import ranks
from .._density.density import Density
from .._errors import DataError
from .._estimators.checkpoint import Checkpoint
from .._progress import Progress
from . import workers

Key = TypeVar("Key", bound=Hashable)
Result = TypeVar("Result")

_FOR_EACH = 8  # Jobs for a process between two exchanges. More would even out the times, but lose more if stopped.


class Jobs:
    """`done` has each result by its key, and outlasts Ctrl-C. Both must be what a checkpoint can hold."""

    def __init__(
        self,
        density: Density,
        identity: dict[str, Any],
        checkpoint: str | os.PathLike[str] | None,
        progress: Progress,
        shared: bool,
    ) -> None:
        self._progress, self._device, self._shared = progress, density.device, shared
        self._rank = torch.distributed.get_rank() if shared else 0
        self._processes = torch.distributed.get_world_size() if shared else 1
        if shared and not ranks.all_equal(identity, self._device):
            raise DataError("The processes hold different fits or ask for different work. Give each the same.")
        self._checkpoint = None
        if checkpoint is not None and self._rank == 0:
            self._checkpoint = Checkpoint(Path(checkpoint).expanduser(), density, identity)
        self.done: dict[Any, Any] = {}
        self._exchange(self._checkpoint.saved.get("done", {}) if self._checkpoint else {})

    def _exchange(self, own: dict[Any, Any]) -> None:
        for results in ranks.gathered(own, self._device) if self._shared else [own]:
            self.done |= results

    def map(self, work: Callable[[Key], Result], keys: Sequence[Key], status: str) -> list[Result]:
        """Every process must ask for the same keys."""
        left = [key for key in keys if key not in self.done]
        try:
            if left:
                (self._between_ranks if self._shared else self._on_this_machine)(work, left, status)
        finally:
            if self._checkpoint and left:
                self._checkpoint.write(done=self.done)
        return [self.done[key] for key in keys]

    def _keep(self, own: dict[Any, Any]) -> None:
        self._exchange(own)
        if self._checkpoint:
            self._checkpoint(done=self.done)

    def _between_ranks(self, work: Callable[[Key], Result], keys: list[Key], status: str) -> None:
        batch = _FOR_EACH * self._processes
        for first in range(0, len(keys), batch):
            own = {}
            for position in range(first + self._rank, min(first + batch, len(keys)), self._processes):
                own[keys[position]] = work(keys[position])
                self._progress(status, (len(keys) - position - 1) // self._processes)
            self._keep(own)

    def _on_this_machine(self, work: Callable[[Key], Result], keys: list[Key], status: str) -> None:
        """The first job compiles what the others need, and shows whether they are worth sharing."""
        first, *rest = keys
        all_done, began = len(self.done) + len(keys), time.perf_counter()

        def take(key: Key, result: Result) -> None:
            self._keep({key: result})
            self._progress(status, all_done - len(self.done))

        take(first, work(first))
        seconds = time.perf_counter() - began
        workers.offer(lambda n: work(rest[n]), len(rest), seconds, lambda n, result: take(rest[n], result))
        for key in (key for key in rest if key not in self.done):
            take(key, work(key))

    def were_stopped(self, work: Callable[[], object]) -> bool:
        """Do the work, and say whether Ctrl-C cut it short. Several processes cannot agree on what is done then."""
        try:
            work()
        except KeyboardInterrupt:
            if self._shared:
                raise
            return True
        return False
