"""A progress bar that appears only for long work, and only where someone is watching."""

import sys
import time
from types import TracebackType
from typing import Any

_DELAY = 0.5  # seconds


class Progress:
    """`wanted` None shows it in a terminal or a notebook."""

    def __init__(self, wanted: bool | None) -> None:
        in_a_notebook = any(kind.__module__.startswith("ipykernel") for kind in type(sys.stderr).__mro__)
        watched = in_a_notebook or (sys.stderr is not None and sys.stderr.isatty())
        self._from = time.monotonic() + (0 if wanted else _DELAY) if wanted or (wanted is None and watched) else None
        self._bar: Any = None
        self._done = 0

    def __call__(self, status: str, left: int | None = None) -> None:
        """One more step is done, and about `left` remain."""
        self._done += 1
        if self._from is None or time.monotonic() < self._from:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(desc=status, total=1, leave=False, bar_format="{desc} |{bar:20}| step {n}, {elapsed}")
        self._bar.total = self._done + (3 if left is None else left)
        self._bar.set_description_str(status, refresh=False)
        self._bar.update(self._done - self._bar.n)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if self._bar is not None:
            self._bar.close()
