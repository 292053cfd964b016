"""The population parameters that have priors, as Pyro sites.

A prior on one row, which stays within that row's range and which Pyro can sample, is the site's own distribution. Any
other is a factor over flat sites, so that each row keeps its name and its range.
"""

import copy
import functools
import math
from collections.abc import Iterable
from typing import Any, ClassVar

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import TorchDistributionMixin
from pyro.poutine.runtime import get_mask
from torch import Tensor
from torch.distributions import biject_to, constraints

from .._density.coordinates import Coordinate
from .._density.families import declared_ends, ends, shape_of
from .._density.population import Population
from .._density.prior_terms import Term
from .._errors import ModelError

_SPREAD = 0.3  # Of a flat site's draws about the model's value, on the line.


class _StandIn:
    """A site whose prior is a factor. Pyro calls a distribution to draw from it, and its `sample` to find a start."""

    def __call__(self, *args: Any, **kwargs: Any) -> Tensor:
        if get_mask() is False:
            raise ModelError(
                "Predictive cannot draw from a prior that is joint, reaches outside its row's range, or is on a "
                "mixture's shares. Give it posterior_samples for those sites."
            )
        return super().__call__(*args, **kwargs)  # type: ignore[misc]


class _FlatShares(_StandIn, dist.Dirichlet):
    pass


class _Flat(_StandIn, dist.TorchDistribution):
    """An improper density on an interval. It draws near a given value, for what needs a place to start."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}

    def __init__(self, lower: float, upper: float, near: Tensor) -> None:
        super().__init__(near.shape, validate_args=False)
        self._ends, self._near = (lower, upper), near

    @property
    def support(self) -> constraints.Constraint:
        lower, upper = self._ends
        if math.isfinite(lower):
            return constraints.interval(lower, upper) if math.isfinite(upper) else constraints.greater_than(lower)
        return constraints.less_than(upper) if math.isfinite(upper) else constraints.real

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_Flat":
        return _Flat(*self._ends, self._near.expand(batch_shape))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        transform = biject_to(self.support)
        centre = transform.inv(self._near).nan_to_num(0.0, 0.0, 0.0)
        return transform(centre + _SPREAD * torch.randn(self.shape(sample_shape), dtype=centre.dtype))

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.zeros_like(value)


@functools.cache
def _as_pyros(kind: type) -> type:
    return kind if issubclass(kind, TorchDistributionMixin) else type(kind.__name__, (kind, TorchDistributionMixin), {})


def _site(entry: Coordinate) -> str:
    return entry.name + "_pop" * (entry.kind == "typical")


def _ranges(population: Population, term: Term) -> dict[int, tuple[float, float]]:
    """By slot: where the prior has support."""
    if term.is_block:
        return {slot: population.entries[slot].range for slot in term.covered}
    return dict(zip(term.slots, zip(*map(term.by_row, ends(term.distribution)))))


def _suits_pyro(distribution: Any) -> bool:
    """Whether it can be drawn from, and says truly where its support is."""
    try:
        with torch.random.fork_rng([]):
            biject_to(distribution.support).inv(distribution.sample())
    except NotImplementedError:
        return False
    return all(map(torch.equal, ends(distribution), declared_ends(distribution)))


def _is_own_site(population: Population, term: Term) -> bool:
    if term.is_block or shape_of(term.distribution) or not _suits_pyro(term.distribution):
        return False
    entries = ((population.entries[slot], own) for slot, own in _ranges(population, term).items())
    return all(each.kind != "share" and each.range[0] <= own[0] and own[1] <= each.range[1] for each, own in entries)


def own_sites(population: Population, terms: list[Term], given: Iterable[Any]) -> list[Any]:
    """For each term: its distribution as it was given, if that can be its rows' sites; or else None."""
    return [original if _is_own_site(population, term) else None for term, original in zip(terms, given)]


def _log_jacobian(term: Term, natural: Tensor) -> Tensor | float:
    """From a block's SDs and correlations to its covariance matrix, which is what an inverse Wishart describes."""
    size = len(term.slots)
    return size * (math.log(2) + natural[..., term.slots].log().sum(-1)) if term.is_block else 0.0


def sample_population(population: Population, terms: list[Term], own: list[Any], values: Tensor) -> list[Tensor]:
    """Every entry on its natural scale: one of `values`, unless it has a prior. `own` is from `own_sites`."""
    natural, entries, factors = list(values), population.entries, []
    for term, original in zip(terms, own):
        if original is not None:
            distribution, kind = copy.copy(original), original.__class__
            distribution.__class__ = _as_pyros(kind)
            for slot in term.slots:
                natural[slot] = pyro.sample(_site(entries[slot]), distribution).double()
            continue
        factors.append(term)
        for slot, (lower, upper) in _ranges(population, term).items():
            if entries[slot].kind != "share" and not entries[slot].fixed:
                least, most = entries[slot].range
                natural[slot] = pyro.sample(
                    _site(entries[slot]), _Flat(max(lower, least), min(upper, most), values[slot])
                )

    for shares in population.mixtures:
        estimated = [slot for slot in shares.slots if not entries[slot].fixed]
        if any(slot in term.slots for term in terms for slot in estimated):
            parts = pyro.sample(shares.name, _FlatShares(torch.ones(len(estimated), dtype=torch.float64)))
            if parts.ndim == 2 and len(parts) > 1:  # A parallel Predictive leaves out the subjects' dimension.
                parts = parts[:, None]
            for slot, part in zip(estimated, parts.unbind(-1)):
                natural[slot] = values[estimated].sum() * part

    for term in factors:
        joined = torch.stack(torch.broadcast_tensors(*natural), -1)
        pyro.factor(f"prior of {term.label}", term.log_density(joined) + _log_jacobian(term, joined))
    return natural
