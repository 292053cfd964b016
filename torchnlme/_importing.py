"""Importing torch and pandas makes some hundred thousand objects, none of which is garbage."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_collecting() -> Iterator[None]:
    """The collector would go through them again and again, for a fifth of the time that the imports take."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # This moves them to the oldest generation, unexamined.
            gc.freeze()
            gc.unfreeze()
        if enabled:
            gc.enable()
