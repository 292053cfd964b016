"""Torch's global and per-thread settings, and putting them back however a call ends."""

import contextvars
import functools
import threading
from collections.abc import Callable
from typing import NamedTuple, ParamSpec, TypeVar

import torch
from threadpoolctl import LibController, ThreadpoolController
from torch.distributions import Distribution
from torch.utils import _device, _python_dispatch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
settings_lock = threading.RLock()  # Some of the settings belong to the whole process.
_guarded = contextvars.ContextVar("guarded", default=False)
_MODE_FLAGS = [name for name in vars(_python_dispatch) if name.startswith("_is_in_")]


class _OneAtATime:
    """Takes the lock, unless `leaving_torch_as_found` holds it. Ctrl-C can strand a hold taken in Python code."""

    def __enter__(self) -> None:
        if not _guarded.get():
            settings_lock.acquire()

    def __exit__(self, *_: object) -> None:
        if not _guarded.get():
            settings_lock.release()


one_at_a_time = _OneAtATime()


@functools.cache
def blas_libraries() -> list[LibController]:
    """NumPy's linear algebra has threads of its own."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


class Settings(NamedTuple):
    dtype: torch.dtype
    threads: int
    blas_threads: list[int]
    validation: bool
    autograd: bool
    dispatch_modes: int
    function_modes: int
    device: torch.device | None
    mode_flags: list[object]

    @classmethod
    def now(cls) -> "Settings":
        return cls(
            torch.get_default_dtype(),
            torch.get_num_threads(),
            [library.num_threads for library in blas_libraries()],
            Distribution._validate_args,
            torch.is_grad_enabled(),
            torch._C._len_torch_dispatch_stack(),
            torch._C._len_torch_function_stack(),
            _device.CURRENT_DEVICE,
            [getattr(_python_dispatch, name) for name in _MODE_FLAGS],
        )

    def restore(self) -> None:
        if self == self.now():
            return
        while torch._C._len_torch_dispatch_stack() > self.dispatch_modes:
            torch._C._pop_torch_dispatch_stack(None)
        while torch._C._len_torch_function_stack() > self.function_modes:
            torch._C._pop_torch_function_stack()
        _device.CURRENT_DEVICE = self.device
        vars(_python_dispatch).update(zip(_MODE_FLAGS, self.mode_flags))
        torch.set_default_dtype(self.dtype)
        for library, threads in zip(blas_libraries(), self.blas_threads):
            library.set_num_threads(threads)
        torch.set_num_threads(self.threads)
        Distribution.set_default_validate_args(self.validation)
        torch._C._set_grad_enabled(self.autograd)


def leaving_torch_as_found(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A `with` block is not enough: Ctrl-C can arrive inside `__enter__` or `__exit__`, and leave either half done.

    Context variables that the function sets end with it, too.
    """

    @functools.wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with settings_lock:
            found, context = Settings.now(), contextvars.copy_context()
            context.run(_guarded.set, True)
            try:
                try:
                    return context.run(function, *args, **kwargs)
                finally:
                    found.restore()
            finally:
                found.restore()  # One interrupt can cut only one of the two short.

    return guarded
