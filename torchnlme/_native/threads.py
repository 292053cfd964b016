"""Shares pieces of work between this thread and a few helpers.

The standard pool takes locks in Python code, where Ctrl-C can leave them held. These queues are written in C.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterable
from queue import SimpleQueue
from typing import TypeVar

Piece = TypeVar("Piece")
_helping = threading.local()


def _serve(jobs: SimpleQueue[Callable[[], None]]) -> None:
    while True:
        jobs.get()()


@functools.cache
def _helper(number: int, process: int) -> SimpleQueue[Callable[[], None]]:
    """Keyed by process, because threads do not survive a fork."""
    jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
    threading.Thread(target=_serve, args=(jobs,), name=f"torchnlme-{number}", daemon=True).start()
    return jobs


def share(work: Callable[[Piece], None], pieces: Iterable[Piece], threads: int) -> None:
    """Do each piece once. After an error or an interrupt, no more are begun. A piece's own work is not shared."""
    left = list(pieces)[::-1]
    helpers = 0 if getattr(_helping, "now", False) else max(min(threads, len(left)) - 1, 0)
    outcomes: SimpleQueue[BaseException | None] = SimpleQueue()

    def take_pieces() -> None:
        while True:
            try:
                piece = left.pop()
            except IndexError:
                return
            work(piece)

    def help_out() -> None:
        _helping.now = True
        try:
            take_pieces()
        except BaseException as error:
            left.clear()
            outcomes.put(error)
        else:
            outcomes.put(None)

    if not helpers:
        return take_pieces()
    try:
        _helping.now = True
        for number in range(helpers):
            _helper(number, os.getpid()).put(help_out)
        take_pieces()
    finally:
        _helping.now = False
        left.clear()
    for error in [outcomes.get() for _ in range(helpers)]:
        if error is not None:
            raise error
