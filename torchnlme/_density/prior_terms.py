"""From the mapping that a user gives as `priors=` to the terms of a log prior, each on some rows of the estimates."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._errors import ModelError, listed
from .._model.wishart import InverseWishart
from .coordinates import Coordinates
from .families import ends, in_double, shape_of

Priors = Mapping[str | tuple[str, ...], Distribution] | Mapping[str, Any] | Mapping[tuple[str, ...], Any]


class Term(NamedTuple):
    label: str
    slots: list[int]  # Its rows, as positions among the entries. For a block, the SDs.
    distribution: Any  # In float64.
    correlations: dict[tuple[int, int], int]  # For a block: from two of its effects to the slot of their correlation.

    @property
    def is_block(self) -> bool:
        return isinstance(self.distribution, InverseWishart)

    @property
    def covered(self) -> list[int]:
        return [*self.slots, *self.correlations.values()]

    def by_row(self, values: Tensor) -> list[float]:
        """A property of the distribution's elements, for each of its rows."""
        return values.expand(shape_of(self.distribution)).flatten().expand(len(self.slots)).tolist()

    def log_density(self, natural: Tensor) -> Tensor:
        """Of `[..., entries]`; -inf outside the support."""
        distribution, values = self.distribution, natural[..., self.slots]
        if self.is_block:
            return distribution.log_prob(values[..., None] * self._correlation(natural) * values[..., None, :])
        values = values.unflatten(-1, (-1, *shape_of(distribution)))
        lower, upper = (end.to(values.device) for end in ends(distribution))
        within = ((values >= lower) & (values <= upper)).flatten(natural.ndim - 1).all(-1)
        within &= distribution.support.check(values).flatten(natural.ndim - 1).all(-1)
        total = distribution.log_prob(values).flatten(natural.ndim - 1).sum(-1)
        return torch.where(within & total.isfinite(), total, -torch.inf)

    def along(self, natural: Tensor, slot: int, values: Tensor) -> Tensor:
        """The density's formula with one row at each of these values, whether or not that is within the support."""
        rows = natural[self.slots].repeat(len(values), 1)
        rows[:, self.slots.index(slot)] = values
        return self.distribution.log_prob(rows.unflatten(-1, (-1, *shape_of(self.distribution)))).flatten(1).sum(1)

    def _correlation(self, natural: Tensor) -> Tensor:
        matrix = identity = torch.eye(len(self.slots), dtype=natural.dtype, device=natural.device)
        for (first, second), slot in self.correlations.items():
            pair = torch.outer(identity[first], identity[second])
            matrix = matrix + natural[..., slot, None, None] * (pair + pair.T)
        return matrix


def _rows(coordinates: Coordinates, name: object) -> list[int]:
    """The row of this name; or else those of the module, tensor or mixture that it names."""
    entries = coordinates.entries
    found = [slot for slot, entry in enumerate(entries) if entry.name == name]
    if not found and isinstance(name, str):
        prefixes = f"{name}.", f"{name}[", f"{name}$$$"  # The last is how pyro.module names its weights.
        found = [slot for slot, entry in enumerate(entries) if entry.name.startswith(prefixes)]
    if not found:
        raise ModelError(
            f"priors has {name!r}, which is no row of the estimates and no sub-module. The parameters that are not "
            f"fixed are {listed((entry.name for entry in entries if not entry.fixed), 40)}."
        )
    if all(entries[slot].fixed for slot in found):
        raise ModelError(f"priors has {name!r}, which is fixed. Drop its prior, or let it be estimated.")
    return found


def _block(coordinates: Coordinates, label: str, slots: list[int]) -> dict[tuple[int, int], int]:
    """The correlations between these SDs, which must be those of one whole block."""
    entries = coordinates.entries
    for entry in (entries[slot] for slot in slots if entries[slot].kind not in ("omega", "iov")):
        if len(slots) > 1 or entry.range != (0, math.inf):  # One positive row can be a residual SD.
            raise ModelError(f"An InverseWishart is a prior on a block's omega_ rows, and {entry.name} is not one.")
    pairs = {frozenset(pair): slot for pair, slot in coordinates.correlated_sds.items()}
    block = {slots[0]}.union(*(pair for pair in pairs if slots[0] in pair))
    if block != set(slots):
        names = tuple(entries[slot].name for slot in sorted(block))
        raise ModelError(
            f"The InverseWishart on {label} needs one whole block, and that of {entries[slots[0]].name} is {names}. "
            "Give each block its own prior, or join them with self.correlate."
        )
    return {(a, b): pairs[frozenset((slots[a], slots[b]))] for a, b in itertools.combinations(range(len(slots)), 2)}


def _term(coordinates: Coordinates, key: object, given: Any) -> Term:
    names = key if isinstance(key, tuple) and key else (key,)
    label, slots = ", ".join(map(str, names)), [slot for name in names for slot in _rows(coordinates, name)]
    if not isinstance(given, Distribution):
        raise TypeError(f"The prior of {label} must be a torch or Pyro distribution; it is {type(given).__name__}.")
    if given.support is None or constraints.is_dependent(given.support) or given.support.is_discrete:
        raise ModelError(f"The prior of {label} must be continuous; it is {given}.")
    if type(given).__name__ == "Delta":
        raise ModelError(f"The prior of {label} is a single point. Declare that value with nlme.fixed instead.")

    is_block = isinstance(given, InverseWishart)
    if len(given.event_shape) > 1 and coordinates.entries[slots[0]].kind not in ("other", "weight") and not is_block:
        raise ModelError(f"The prior of {label} is of a matrix. For a block of random effects, use InverseWishart.")
    size = shape_of(given)[0] if is_block else shape_of(given).numel()
    # One that has an element for a fixed row, as a Dirichlet must, is conditioned on it.
    if size != len(slots) and given.support is not constraints.simplex:
        slots = [slot for slot in slots if not coordinates.entries[slot].fixed]
    if size != len(slots) and (is_block or size > 1):
        raise ModelError(
            f"The prior of {label} is of {size} numbers, for {len(slots)} of the estimates. Make them agree."
        )
    distribution = in_double(given, coordinates.device)
    return Term(label, slots, distribution, _block(coordinates, label, slots) if is_block else {})


def prior_terms(coordinates: Coordinates, priors: Priors | None) -> list[Term]:
    if not isinstance(priors, Mapping | None):
        raise TypeError(f"priors must map names to distributions, as in {{'CL': LogNormal(1, 0.2)}}; it is {priors!r}.")
    terms, owners = [_term(coordinates, *pair) for pair in (priors or {}).items()], dict[int, str]()
    for term in terms:
        for slot in term.covered:
            if slot in owners:
                name = coordinates.entries[slot].name
                raise ModelError(f"{name} has two priors, under {owners[slot]!r} and {term.label!r}. Keep one.")
            owners[slot] = term.label
    return terms


def covers(coordinates: Coordinates, slots: set[int], position: int) -> bool:
    """Whether priors on these entries depend on this coordinate. One on a share depends on all its mixture's."""
    entries, slot = coordinates.entries, coordinates.free_positions[position]
    if entries[slot].kind != "share":
        return slot in slots
    mixture = entries[slot].name.rpartition("[")[0]
    return any(entries[other].name.startswith(f"{mixture}[") for other in slots)
