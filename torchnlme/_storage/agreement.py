"""Whether a saved fit agrees with itself."""

import hashlib
import json
import zipfile
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from .._density.declarations import elements
from .._model.parameters import restored
from .._results.summary import Summary


def digest(parts: dict[str, Any], archive: zipfile.ZipFile) -> str:
    """Of the encoded parts, and of the arrays through the archive's own checksums. It shows an edit, not a forgery."""
    arrays = {member.filename: member.CRC for member in archive.infolist() if member.filename.endswith(".npy")}
    return hashlib.sha256(json.dumps([parts, arrays], sort_keys=True).encode()).hexdigest()


def _of_a_module(path: str, fields: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Under every name that a field may have among the estimates."""
    yield from ((f"{path}.{name}", value) for name, value in fields.items())
    yield path, fields.get("value")
    yield from ((f"{kind}_{path}", fields[kind]) for kind in ("omega", "iov") if fields.get(kind))
    yield from ((f"{path}[{k}]", share) for k, share in enumerate(fields.get("shares", ())))
    yield from ((f"corr_{first}_{second}", value) for first, second, value in fields.get("correlations", ()))
    for term, value in fields.get("covariates", {}).items():
        if isinstance(value, list):
            yield from ((f"beta_{path}[{k}]_{term}", each) for k, each in enumerate(value, 1))
        else:
            yield f"beta_{path}_{term}", value


def _in_the_model(state: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for path, held in state.items():
        if isinstance(held, Tensor) and held.is_floating_point():
            yield from elements(path, held)
        elif isinstance(held, dict):
            yield from _of_a_module(path.removesuffix("._extra_state"), held)


def disagreement(summary: Summary, state: dict[str, Any]) -> str:
    """An estimate that has another value in the model's state, or nothing. It serves files that have no digest."""
    estimates = {
        name: value for name, value, held in zip(summary.names, summary.history[-1], summary.fixed) if not held
    }
    for name, saved in _in_the_model(state):
        value = restored(saved) if name in estimates else None
        if isinstance(value, float) and abs(value - estimates[name]) > 1e-6 * abs(value) + 1e-300:
            return f"{name} is {estimates[name]:.7g} in its table and {value:.7g} in its model"
    return ""
