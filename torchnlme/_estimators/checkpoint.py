"""Checkpoints: the state of the search and of its random numbers, from which it goes on as if never stopped."""

import dataclasses
import pickle
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._atomic import replacing
from .._density.density import Density
from .._errors import DataError
from .._version import __version__

_LAYOUT = 4  # Of the state. Raise it when a field changes.
# That a state comes from.
_ROOMS = "torchnlme._estimators.", "torchnlme._samplers.", "torchnlme._density.prior", "torchnlme._refitting."
_PAUSE = 20  # Between two checkpoints, this many times as long as the last took to write.


def _plain(value: Any) -> Any:
    """Tensors, numbers, text and containers: what torch can load without running code."""
    if isinstance(value, np.ndarray):
        return {"$array": torch.from_numpy(np.array(value))}
    if _is_record(type(value)):
        fields = vars(value) if dataclasses.is_dataclass(value) else value._asdict()
        return {"$record": (type(value).__module__, type(value).__name__), "fields": _plain(fields)}
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return type(value)(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _is_record(kind: Any) -> bool:
    """Whether it is one of this package's named tuples or data classes, which are all that a file may ask for."""
    own = isinstance(kind, type) and kind.__module__.startswith(_ROOMS)
    return own and (hasattr(kind, "_fields") or dataclasses.is_dataclass(kind))


def _restored(value: Any) -> Any:
    match value:
        case {"$array": array}:
            return array.cpu().numpy()
        case {"$record": (module, name), "fields": fields}:
            kind = vars(sys.modules[module])[name]
            if not _is_record(kind):
                raise TypeError(name)
            return kind(**_restored(fields))
        case dict():
            return {key: _restored(item) for key, item in value.items()}
        case list() | tuple():
            return type(value)(map(_restored, value))
    return value


class Checkpoint:
    """`identity` names each thing that must be the same for a file to be resumed."""

    def __init__(self, path: Path, density: Density, identity: dict[str, Any]) -> None:
        if density.distributed:
            path = path.with_name(f"{path.name}.{torch.distributed.get_rank()}")
        self._path, self._density = path, density
        self._identity = identity | {"version of torchnlme": (__version__, _LAYOUT)}
        self._due, self._number = 0.0, 0
        self.saved: dict[str, Any] = {}
        if path.exists():
            self._open(path)
        numbers = density.total(density.coordinates.tensor([self._number, self._number**2])[None])
        if numbers[1] != self._number * numbers[0]:
            raise DataError(f"{path} and the other processes' checkpoints are from different moments. Delete them all.")

    def _open(self, path: Path) -> None:
        remedy = "Delete it to start afresh, or choose another path."
        try:
            contents = _restored(torch.load(path, weights_only=True))
            identity, self.saved, self._number = contents["identity"], contents["state"], contents["number"]
        except (RuntimeError, EOFError, KeyError, IndexError, TypeError, OSError, pickle.UnpicklingError):
            raise DataError(f"{path} is not a checkpoint, or is damaged. {remedy}") from None
        for what, value in self._identity.items():
            if identity.get(what) != value:
                raise DataError(f"{path} is the checkpoint of a fit with another {what}. {remedy}")

    def __call__(self, **state: Any) -> None:
        """Offer a state, which is written unless the last was written too recently."""
        density = self._density
        if not density.total(density.coordinates.tensor([time.monotonic() < self._due])):
            self.write(**state)

    def write(self, **state: Any) -> None:
        density, start, self._number = self._density, time.monotonic(), self._number + 1
        with replacing(self._path) as file:
            torch.save(_plain({"identity": self._identity, "state": state, "number": self._number}), file)
            density.total(density.zeros(1))  # No process replaces its file until all have written theirs.
        self._due = time.monotonic() + _PAUSE * (time.monotonic() - start)
