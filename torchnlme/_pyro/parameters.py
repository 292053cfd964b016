"""The `pyro.param`s of a function as one vector on the whole line."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyro
import pyro.distributions.constraints as constraints
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import Distribution, Transform, transform_to

from .._density.coordinates import Coordinate, Coordinates
from .._errors import ModelError
from .._model.links import IDENTITY, LOG, Link
from .._samplers.transitions import normal
from .sites import bijection

Found = dict[str, tuple[Tensor, Any]]  # Each parameter's first value and constraint, by name.


class Recorder(Messenger):
    """Notes each parameter's first value and constraint. A module's weight is kept as the very object."""

    def __init__(self) -> None:
        super().__init__()
        self.found: Found = {}
        self.names: set[str] = set()  # Also those of frozen weights, and second names.

    def _pyro_post_param(self, message: Any) -> None:
        name, given = message["name"], message["args"][1:2]
        self.names.add(name)
        constraint = pyro.get_param_store()._constraints.get(name, message["kwargs"].get("constraint"))
        if given and isinstance(given[0], torch.nn.Parameter) and constraint is constraints.real:
            # A module inside another is announced under two names.
            if given[0].requires_grad and not any(value is given[0] for value, _ in self.found.values()):
                self.found[name] = given[0], constraint
        else:
            self.found.setdefault(name, (message["value"].detach().clone(), constraint))


@dataclass
class Parameter:
    """`shown` picks as many of the value's elements as there are free ones; the constraint gives the rest."""

    key: str | int
    transform: Transform
    line: Tensor  # The unconstrained start.
    free: Tensor  # Positions in it.
    shown: Tensor
    dtype: torch.dtype

    def value(self, theta: Tensor) -> Tensor:
        """From `[..., free]`."""
        batch = theta.shape[:-1]
        if len(self.free) < self.line.numel():
            theta = self.line.flatten().expand(*batch, -1).index_copy(-1, self.free, theta)
        return self.transform(theta.reshape(batch + self.line.shape))


def _base(constraint: Any) -> Any:
    return _base(constraint.base_constraint) if hasattr(constraint, "base_constraint") else constraint


def row_names(name: str, value: Tensor) -> list[str]:
    """One for each element."""
    return [name + f"[{','.join(map(str, index))}]" * (value.numel() > 1) for index in np.ndindex(*value.shape)]


def _describe(name: str, value: Tensor, constraint: Any, widen: bool) -> tuple[Parameter, list[Coordinate]]:
    key = id(value) if isinstance(value, torch.nn.Parameter) else name
    dtype, value, base = torch.float64 if widen else value.dtype, value.detach().double(), _base(constraint)
    shown = torch.ones_like(value, dtype=torch.bool)
    lower, upper = (
        torch.as_tensor(getattr(base, side, default), dtype=torch.float64).expand(value.shape).clone()
        for side, default in (("lower_bound", -math.inf), ("upper_bound", math.inf))
    )
    triangular = (constraints.lower_cholesky, constraints.softplus_lower_cholesky, constraints.positive_definite)
    if base in triangular or base is constraints.unit_lower_cholesky:
        transform, shown = transform_to(constraint), shown.tril(0 if base in triangular else -1)
        lower.diagonal(0, -2, -1).fill_(0.0)
    else:
        try:
            transform = bijection(constraint)
        except NotImplementedError:
            raise ModelError(
                f"The constraint of {name!r}, {constraint}, has no one-to-one map to the real line. "
                "Declare an unconstrained parameter, and transform it in the model."
            ) from None
        if base is constraints.simplex:
            shown[..., -1], lower[...], upper[...] = False, 0.0, 1.0
        elif base in (constraints.corr_cholesky, constraints.corr_matrix):
            shown, lower[...], upper[...] = shown.tril(-1), -1.0, 1.0
    line, positions = transform.inv(value), torch.nonzero(shown.flatten())[:, 0]
    free = positions if line.shape == value.shape else torch.arange(line.numel(), device=value.device)
    if not line.isfinite().all() or not torch.allclose(transform(line), value, rtol=1e-4, atol=1e-6):
        raise ModelError(f"The starting value of {name!r} is not strictly inside {constraint}. Choose one that is.")
    names = row_names(name, value)
    entries = [
        Coordinate(
            names[at],
            "other",
            start,
            link=_bounded(float(lower.flatten()[at]), float(upper.flatten()[at])),
        )
        for at, start in zip(positions.tolist(), line.flatten()[free].tolist(), strict=True)
    ]
    return Parameter(key, transform, line, free, positions, dtype), entries


def _bounded(lower: float, upper: float) -> Link:
    """Only its range is read: `Parameters.natural` does the mapping."""
    return replace(LOG if lower > -math.inf else IDENTITY, lower=lower, upper=upper)


class Parameters(Coordinates):
    """`frame` gives, for a theta, the centre `[subjects, dimension]` and spread `[dimension]` that u is measured in."""

    frame: Callable[[Tensor], tuple[Tensor, Tensor]]

    n_classes = 1

    def __init__(self, found: Found, widen: bool) -> None:
        if not found:
            raise ModelError("The model has no pyro.param to fit. Declare the population parameters with pyro.param.")
        described = [_describe(name, value, constraint, widen) for name, (value, constraint) in found.items()]
        self.parameters = [parameter for parameter, _ in described]
        self.in_double = widen
        self.found = found  # Their ids are keys, so they must stay alive.
        super().__init__([entry for _, entries in described for entry in entries], self.parameters[0].line.device)

    @property
    def nearby(self) -> Tensor:
        """A theta of no special kind. A coefficient that starts at zero would hide whatever it multiplies."""
        return self.start + 0.05 * normal(self.start, torch.Generator(self.device).manual_seed(0))

    def _split(self, theta: Tensor) -> list[tuple[Parameter, Tensor]]:
        parts = theta.split([len(parameter.free) for parameter in self.parameters], -1)
        return [(parameter, parameter.value(part)) for parameter, part in zip(self.parameters, parts)]

    def values(self, theta: Tensor) -> dict[str | int, Tensor]:
        return {parameter.key: value.to(parameter.dtype) for parameter, value in self._split(theta)}

    def natural(self, theta: Tensor) -> Tensor:
        parts = [value.reshape(*theta.shape[:-1], -1)[..., parameter.shown] for parameter, value in self._split(theta)]
        return torch.cat(parts, -1)

    def solutions(self, theta: Tensor, slot: int, value: float) -> list[tuple[int, float]]:
        """There are none where several coordinates decide the row, as in a simplex."""
        ends = np.cumsum([len(parameter.free) for parameter in self.parameters])
        number = int(np.searchsorted(ends, slot, side="right"))
        parameter, whole = self._split(theta)[number]
        at = slot - int(ends[number]) + len(parameter.free)
        moved = whole.flatten().index_fill(0, parameter.shown[at], value)
        line = parameter.transform.inv(moved.view(whole.shape)).flatten()[parameter.free]
        before = theta[slot - at :][: len(line)]
        alone = line[at].isfinite() and torch.allclose(line, before.index_fill(0, self.index([at]), line[at]))
        return [(slot, float(line[at]))] if alone else []

    def by_row(self, priors: Any) -> Any:
        """With a tensor's name spelled out as its rows, in their order, wherever that order matters."""
        if not isinstance(priors, Mapping):
            return priors
        spelled = {}
        for key, prior in priors.items():
            names = key if isinstance(key, tuple) else (key,)
            rows = [row for name in names for row in self.rows_of(name) or [name]]
            is_joint = isinstance(prior, Distribution) and (prior.batch_shape + prior.event_shape).numel() > 1
            spelled[tuple(rows) if is_joint else key] = prior
        return spelled

    def rows_of(self, name: Any) -> list[str]:
        """That of this name, or those of the tensor or module."""
        return [
            each.name
            for each in self.entries
            if each.name == name or each.name.startswith((f"{name}[", f"{name}.", f"{name}$$$"))
        ]

    def shares(self, theta: Tensor) -> Tensor:
        """Even ones. The function's own are part of its likelihood."""
        return theta.new_full((self.n_classes,), 1 / self.n_classes)

    def transport(self, old: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
        (before, was), (after, now) = self.frame(old), self.frame(new)
        return torch.diag(was / now), (before - after) / now
