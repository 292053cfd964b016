"""The settings that a model runs under, and their restoration."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import torch
from torch.distributions import Distribution

_one_at_a_time = threading.RLock()  # The settings below belong to the whole process.
_threads: ContextVar[int | None] = ContextVar("threads", default=None)


def available_threads() -> int:
    """What torch was set to use when the work began."""
    return _threads.get() or torch.get_num_threads()


def resolve_device(device: str | torch.device | None) -> torch.device:
    try:
        resolved = torch.device("cpu" if device is None else device)
        if resolved == torch.device("cuda") and "LOCAL_RANK" in os.environ:
            resolved = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        if resolved.type != "cpu":
            torch.zeros(1, dtype=torch.float64, device=resolved).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(
            f"The device {str(device)!r} is not available here ({str(error).splitlines()[0]}). "
            "Leave `device` out to use the CPU, or install a build of torch for that device."
        ) from None
    return resolved


@contextmanager
def running(dtype: torch.dtype = torch.float64, device: torch.device | None = None) -> Iterator[None]:
    """This dtype and device as the defaults, validation off, and no autograd tape.

    Torch runs on one thread: its operations here are small, and its idle threads spin on the cores that the compiled
    kernels need. That also keeps sums, and so the answer, the same on any number of cores.
    """
    with _one_at_a_time, ExitStack() as stack:
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        stack.callback(Distribution.set_default_validate_args, Distribution._validate_args)
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        stack.callback(_threads.reset, _threads.set(available_threads()))
        torch.set_default_dtype(dtype)
        Distribution.set_default_validate_args(False)
        torch.set_num_threads(1)
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        if device is not None and device != torch.get_default_device():
            stack.enter_context(device)
        yield
