"""Draws from the distribution that a model returns, through its arguments on each row."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch import distributions as dist

from .._data import Records
from .._density.model_density import ModelDensity
from .._density.population import Inputs
from .._density.subject import ModelSubject
from .._errors import UndefinedError


def arguments(distribution: Any) -> tuple[type, list[str]] | None:
    """A class and the arguments from which it rebuilds this distribution, where that can be told."""
    for kind, names in (
        (dist.LogNormal, ["loc", "scale"]),
        (dist.Normal, ["loc", "scale"]),
        (dist.Categorical, ["logits"]),
    ):
        if isinstance(distribution, kind) and type(distribution).sample is kind.sample:
            return kind, names
    family = type(distribution)
    names = [name for name in inspect.signature(family.__init__).parameters if name not in ("self", "validate_args")]
    names = [name for name in names if {"probs": "logits", "gate": "gate_logits"}.get(name) not in names]
    known = family.__module__.startswith(("torch.", "pyro.")) and not distribution.event_shape
    return (
        (family, names)
        if known and all(hasattr(family, name) or isinstance(vars(distribution).get(name), Tensor) for name in names)
        else None
    )


@dataclass(frozen=True)
class Arguments:
    """A task that gives, for each row, the arguments of the distribution under one key."""

    key: Any

    def __call__(self, subject: ModelSubject, inputs: Inputs) -> Tensor:
        distribution, rows = subject.by_key(subject.forward(inputs))[self.key], subject.n_rows
        if isinstance(distribution, dist.Categorical):
            return distribution.logits.expand(rows, -1)
        found = arguments(distribution)
        assert found
        return torch.stack([getattr(distribution, name).to(inputs.own.dtype).expand(rows) for name in found[1]], 1)


def normal_errors(density: ModelDensity, example: Any, loc: Tensor, scale: Tensor, rows: np.ndarray) -> Tensor:
    if getattr(example, "positive", False):
        return -torch.special.ndtri((1 - torch.rand_like(loc)) * torch.special.ndtr(loc / scale))
    z = torch.randn_like(loc)
    if getattr(example, "correlation_time", None) is not None:
        subject, time = density.records.subject[rows], density.records.role("time")[rows]
        order = np.argsort(subject, kind="stable")
        turn = pd.Series(subject[order]).groupby(subject[order]).cumcount().to_numpy()
        for number in range(1, turn.max() + 1):
            now, last = order[turn == number], order[np.flatnonzero(turn == number) - 1]
            kept = torch.from_numpy(np.exp(-np.abs(time[now] - time[last]) / example.error.correlation_time))[:, None]
            z[now] = kept * z[last] + (1 - kept**2).sqrt() * z[now]
    return z


def rebuilt(example: Any, values: Tensor) -> Any:
    """The distribution of the example's family that has these `[..., arguments]`."""
    found = arguments(example)
    assert found
    kind, names = found
    return kind(logits=values) if kind is dist.Categorical else kind(**dict(zip(names, values.unbind(-1))))


def sample(density: ModelDensity, example: Any, values: Tensor, rows: np.ndarray) -> np.ndarray:
    """`[rows, replicates]` outcomes from `[..., arguments]`. Correlated residuals need the file's `rows`."""
    distribution = rebuilt(example, values)
    if type(distribution) in (dist.Normal, dist.LogNormal):
        loc, scale = values.unbind(-1)
        drawn = loc + scale * normal_errors(density, example, loc, scale, rows)
        return (drawn.exp() if isinstance(distribution, dist.LogNormal) else drawn).numpy()
    return distribution.sample().numpy()


def sample_plainly(key: Any, subject: ModelSubject, inputs: Inputs) -> Tensor:
    """An outcome for each of one subject's rows, from a distribution whose arguments cannot be told."""
    distribution = subject.by_key(subject.forward(inputs))[key]
    return (distribution if distribution.event_shape else distribution.expand((subject.n_rows,))).sample()


def refuse_undefined(records: Records, rows: np.ndarray, values: np.ndarray) -> None:
    for row in rows[np.isnan(values).any(tuple(range(1, values.ndim)))][:1]:
        raise UndefinedError(
            f"{records.where(row)}: the model gives NaN for some simulated subjects. Check its values there."
        )
