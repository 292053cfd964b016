"""Shares jobs between forked copies of this process.

A small refit is mostly Python, which threads cannot share. A copy has the compiled model and the job's closure at no
cost. It only ever saves time: whatever the copies leave undone, for any reason, is left to the caller.
"""

import multiprocessing
import signal
import sys
import warnings
from collections.abc import Callable
from multiprocessing.connection import wait
from typing import Any, TypeVar

from .._density.session import available_threads, limit_threads

Result = TypeVar("Result")

_WORTH_FORKING = 0.3  # seconds of work
# A copy could wait for ever on a lock that another thread held. So they are given up if all are silent for so many
# seconds, and so many times a job's usual time.
_PATIENCE, _PATIENCE_IN_JOBS = 60.0, 50


def _can_fork() -> bool:
    """Windows cannot, and the system libraries of macOS are not safe in a copy."""
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def _serve(work: Callable[[int], Any], pipe: Any, parents_ends: list[Any], threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for end in parents_ends:  # Or else the parent's death would not close this pipe.
        end.close()
    limit_threads(threads)
    try:
        while True:
            number = pipe.recv()
            with warnings.catch_warnings(record=True) as caught:
                result = work(number)
            pipe.send((number, result, [each.message for each in caught]))
    except BaseException:
        return  # The caller does that job again, and so meets any error with its own traceback.


def _fork(work: Callable[[int], Any], pipes: list[Any], workers: list[Any], threads: int) -> None:
    context: Any = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    pipes.append(ours)
    worker = context.Process(target=_serve, args=(work, theirs, pipes, threads), daemon=True)
    with theirs, warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # That threads exist.
        worker.start()
        workers.append(worker)


def offer(work: Callable[[int], Result], count: int, seconds: float, take: Callable[[int, Result], None]) -> None:
    """`take` gets the results of some or all of the jobs below `count`, each of which takes about `seconds`."""
    size, numbers = min(available_threads(), count), iter(range(count))
    if size < 2 or count * seconds < _WORTH_FORKING or not _can_fork():
        return
    pipes, workers = list[Any](), list[Any]()
    try:
        for _ in range(size):
            _fork(work, pipes, workers, available_threads() // size)
            pipes[-1].send(next(numbers))
        busy = list(pipes)
        while busy and (ready := wait(busy, _PATIENCE + _PATIENCE_IN_JOBS * seconds)):
            pipe: Any = ready[0]
            number, result, messages = pipe.recv()
            if (following := next(numbers, None)) is None:
                busy.remove(pipe)
            else:
                pipe.send(following)
            for message in messages:
                warnings.warn(message, stacklevel=2)
            take(number, result)
    except (EOFError, OSError):
        return
    finally:
        for worker in workers:
            worker.kill()
            worker.join()
        for pipe in pipes:
            pipe.close()
