"""Writing a file so that it is either the old one or the whole new one."""

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_WAITS = 0.05, 0.2, 0.75, 2.0  # seconds


def _in_use(path: Path) -> PermissionError:
    return PermissionError(f"{path} cannot be replaced. Close any program that has it open, or choose another path.")


def check_replaceable(path: Path) -> None:
    """Windows cannot replace a file that a spreadsheet has open. It is better to learn that before a long fit."""
    try:
        if os.name == "nt" and path.is_file():
            path.open("ab").close()
    except PermissionError:
        raise _in_use(path) from None


def _replace(path: Path, new: Path) -> None:
    """On Windows, a virus scanner or a backup often has a file open for a moment."""
    for wait in (0.0, *_WAITS):
        time.sleep(wait)
        with suppress(PermissionError):
            new.replace(path)
            return
    raise _in_use(path)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path} cannot be written: the folder {path.parent} does not exist. Create it first.")
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(path, partial)
    finally:
        partial.unlink(missing_ok=True)
