"""The settings that a model runs under, and their restoration."""

import os
from contextlib import ExitStack
from contextvars import ContextVar

import torch
from torch.distributions import Distribution

from .._native.state import Settings, blas_libraries, one_at_a_time

_threads: ContextVar[int | None] = ContextVar("threads", default=None)


def available_threads() -> int:
    """What torch was set to use when the work began."""
    return _threads.get() or torch.get_num_threads()


def limit_threads(count: int) -> None:
    """For the rest of the present `running`."""
    _threads.set(count)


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


class running:
    """This dtype and device as the defaults, validation off, and no autograd tape.

    Torch and NumPy run on one thread: their operations here are small, and their idle threads spin on the cores that
    the kernels need. That also keeps sums, and so the answer, the same on any number of cores.

    It is no generator, because one that Ctrl-C had stranded would restore these settings whenever it was collected.
    Its user should be `leaving_torch_as_found`.
    """

    def __init__(self, dtype: torch.dtype = torch.float64, device: torch.device | None = None) -> None:
        self._dtype, self._device, self._stack = dtype, device, ExitStack()

    def __enter__(self) -> None:
        stack = self._stack
        stack.enter_context(one_at_a_time)
        stack.callback(Settings.now().restore)
        stack.callback(_threads.reset, _threads.set(available_threads()))
        torch.set_default_dtype(self._dtype)
        Distribution.set_default_validate_args(False)
        torch.set_num_threads(1)
        for library in blas_libraries():
            library.set_num_threads(1)
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        torch.set_grad_enabled(False)
        if self._device is not None and self._device != torch.get_default_device():
            stack.enter_context(self._device)

    def __exit__(self, *_: object) -> None:
        self._stack.close()
