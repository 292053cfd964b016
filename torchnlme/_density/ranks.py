"""What crosses between processes: sums and results, each preceded by a check that no process has failed."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as group
from torch import Tensor


class OtherRankFailed(RuntimeError):
    pass


def join(wanted: bool | None, device: torch.device) -> bool:
    """Whether the fit is shared between processes. Under `torchrun` this starts the group, if nobody has."""
    started = group.is_available() and group.is_initialized()
    if wanted is False or (
        wanted is None and (group.get_world_size() if started else int(os.environ.get("WORLD_SIZE", 1))) == 1
    ):
        return False
    if not started:
        if "MASTER_ADDR" not in os.environ:
            raise ValueError(
                "A distributed fit needs a process group. Start it with torchrun, or pass distributed=False."
            )
        group.init_process_group("nccl" if device.type == "cuda" else "gloo")
    return True


def is_first() -> bool:
    """Whether this is the process that prints and writes."""
    return int(group.get_rank() if group.is_available() and group.is_initialized() else os.environ.get("RANK", 0)) == 0


def _roll_call(failed: bool, device: torch.device) -> list[int]:
    flags = torch.zeros(group.get_world_size(), device=device, dtype=torch.float64)
    flags[group.get_rank()] = failed
    group.all_reduce(flags)
    return flags.nonzero()[:, 0].tolist()


def add_up(values: Tensor) -> Tensor:
    try:
        failed = _roll_call(False, values.device)
        if not failed:
            group.all_reduce(values)
    except RuntimeError as error:
        raise OtherRankFailed("Another process has died or cannot be reached, so this one stops too.") from error
    if failed:
        raise OtherRankFailed(
            f"The process of rank {failed[0]} met an error, so this one stops too. Its message says why."
        )
    return values


def gathered(value: object, device: torch.device) -> list[Any]:
    """Each process's, in order of rank."""
    add_up(torch.zeros(1, dtype=torch.float64, device=device))
    values: list[Any] = [None] * group.get_world_size()
    group.all_gather_object(values, value)
    return values


def all_equal(description: object, device: torch.device) -> bool:
    """Whether every process has the same description."""
    digests = torch.zeros(group.get_world_size(), dtype=torch.float64, device=device)
    digests[group.get_rank()] = int(hashlib.sha256(repr(description).encode()).hexdigest()[:12], 16)
    return len(add_up(digests).unique()) == 1


@contextmanager
def failing_together(distributed: bool, device: torch.device) -> Iterator[None]:
    """An error here ends the other processes at their next sum, instead of leaving them to wait for this one."""
    try:
        yield
    except BaseException as error:
        if distributed and not isinstance(error, OtherRankFailed):
            try:
                _roll_call(True, device)
            except RuntimeError:
                error.add_note("The other processes could not be told.")
        raise
    if distributed:
        add_up(torch.zeros(1, dtype=torch.float64, device=device))
