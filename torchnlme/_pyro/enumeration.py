"""Discrete latent sites, summed out exactly.

As in Pyro, such a site takes all its values at once, along a dimension of its own to the left of the plates'. The terms
that depend on it are then summed over that dimension, one site at a time, from the innermost plates outwards: tensor
variable elimination. What is left keeps its plates, so subjects stay apart unless a discrete site joins them.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyro.distributions
import torch
from torch import Tensor

from .._errors import ModelError
from .sites import Site, listed_values

ADVICE = (
    "A discrete site's values lie along a new dimension on the left, as under NUTS. Declare batch dimensions with "
    "pyro.plate, index from the right (x[..., 0], or pyro.ops.indexing.Vindex), and put a chain in pyro.markov."
)


class Variable(NamedTuple):
    """A discrete site. Variables are summed out in falling order of `rank`: inner plates first, then later sites."""

    rank: tuple[int, int]
    name: str
    size: int
    plates: frozenset[Any]
    dim: int


class Term(NamedTuple):
    """`values` has a dimension for each of `variables`, in falling rank, and then the batch dimensions."""

    variables: tuple[Variable, ...]
    plates: frozenset[Any]
    values: Tensor


def _plates(site: Site) -> frozenset[Any]:
    return frozenset(frame for frame in site.plates if frame.vectorized)


def by_batch(site: Site) -> Tensor:
    """The site's log density, summed over its event dimensions."""
    return site.log_prob.flatten(-site.inner).sum(-1) if site.inner else site.log_prob


@dataclass(frozen=True)
class Plan:
    """What a run with one value for each discrete site showed: the sites' shapes, and the most batch dimensions."""

    shapes: Mapping[str, torch.Size]
    nesting: int

    @classmethod
    def of(cls, sites: Mapping[str, Site]) -> "Plan":
        nesting = max(site.log_prob.ndim - site.inner for site in sites.values())
        return cls({name: site.shape for name, site in sites.items()}, nesting)


class Enumeration:
    """One run's variables, and the terms that depend on them, by site."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.variables: dict[str, Variable] = {}
        self.terms: dict[str, Term] = {}
        self._lasting: list[Variable] = []  # Those outside `pyro.markov`, which keep their dimension.
        self._depths: dict[str, int] = {}

    def _visible(self, infer: Mapping[str, Any]) -> dict[int, Variable]:
        """By dimension: the variables that a site may read."""
        scope = infer.get("_markov_scope") or {}
        recent = [self.variables[name] for name, depth in scope.items() if self._depths.get(name) == depth]
        return {variable.dim: variable for variable in self._lasting + recent}

    def values(self, site: Site, fn: Any, infer: Mapping[str, Any]) -> Tensor:
        """All the site's values, along a dimension that nothing in reach uses."""
        in_chain = infer.get("_markov_scope") is not None
        taken = set(self._visible(infer)) if in_chain else {each.dim for each in self.variables.values()}
        dim = -self.plan.nesting - 1
        while dim in taken:
            dim -= 1
        values, plates = listed_values(site.name, fn), _plates(site)
        variable = Variable((len(plates), len(self.variables)), site.name, len(values), plates, dim)
        self.variables[site.name] = variable
        if in_chain:
            self._depths[site.name] = infer["_markov_depth"]
        else:
            self._lasting.append(variable)
        return values.reshape(len(values), *[1] * (-dim - 1), *fn.event_shape)

    def takes(self, site: Site, infer: Mapping[str, Any]) -> bool:
        """Keep the site's log density as a term, if it depends on any variable."""
        values, nesting, plates = by_batch(site), self.plan.nesting, _plates(site)
        dims = [dim for dim in range(-values.ndim, -nesting) if values.shape[dim] > 1]
        if not dims:
            return False
        visible = self._visible(infer)
        if own := self.variables.get(site.name):
            visible[own.dim] = own
        for dim in dims:
            if dim not in visible or visible[dim].size != values.shape[dim]:
                raise ModelError(f"The shape of {site.name!r} does not line up with the discrete sites. {ADVICE}")
            if not visible[dim].plates <= plates:
                raise ModelError(
                    f"The site {site.name!r} depends on the discrete site {visible[dim].name!r} from outside its "
                    "plate, so that cannot be summed out. Move the site into the plate."
                )
        variables = sorted((visible[dim] for dim in dims), reverse=True)
        values = values.movedim([each.dim for each in variables], list(range(len(dims))))
        batch = values.shape[values.ndim - nesting :]
        self.terms[site.name] = Term(tuple(variables), plates, values.reshape(values.shape[: len(dims)] + batch))
        return True

    def _lifted(self, term: Term) -> Term:
        """The product over the batch dimensions that the term's first variable is not repeated along."""
        first = term.variables[0]
        for other in term.variables[1:]:
            if not other.plates <= first.plates:
                raise ModelError(
                    f"The discrete sites {first.name!r} and {other.name!r} lie in crossed plates and affect the same "
                    "site, so they cannot be summed out. Make one of the plates a Python loop."
                )
        kept = {frame.dim for frame in first.plates}
        dims = [dim for dim in range(-self.plan.nesting, 0) if dim not in kept and term.values.shape[dim] > 1]
        return Term(term.variables, first.plates, term.values.sum(dims, keepdim=True) if dims else term.values)

    def summed(self) -> dict[str, Site]:
        """The terms with every variable summed out. Each result is named after the last variable in it."""
        waiting: dict[str, list[Term]] = defaultdict(list)
        for term in self.terms.values():
            waiting[term.variables[0].name].append(term)
        sites = {}
        for variable in sorted(self.variables.values(), reverse=True):
            if variable.name not in waiting:  # It has only one value.
                continue
            joined = _product([self._lifted(term) for term in waiting[variable.name]])
            rest = Term(joined.variables[1:], variable.plates, joined.values.logsumexp(0))
            if rest.variables:
                waiting[rest.variables[0].name].append(rest)
            else:
                sites[variable.name] = as_site(variable.name, rest.values, tuple(rest.plates))
        return sites

    def check(self, plain: Mapping[str, Site], choices: Mapping[str, Tensor]) -> None:
        """At these positions in their supports, the variables must give the terms of a run at just those values."""
        for name, term in self.terms.items():
            values = term.values
            for variable in term.variables:
                choice = choices[variable.name]
                values = values.take_along_dim(choice[(None,) * (values.ndim - choice.ndim)], 0)[0]
            agree(name, values, by_batch(plain[name]))


def agree(name: str, found: Tensor, expected: Tensor) -> None:
    same_size = found.numel() == expected.numel()
    if not same_size or not torch.allclose(found.flatten(), expected.flatten(), 1e-4, 1e-4, equal_nan=True):
        raise ModelError(f"The density of {name!r} changes when the discrete sites are enumerated. {ADVICE}")


def _product(terms: list[Term]) -> Term:
    variables = tuple(sorted({variable for term in terms for variable in term.variables}, reverse=True))
    parts = [
        term.values[tuple(slice(None) if each in term.variables else None for each in variables)] for term in terms
    ]
    return Term(variables, terms[0].plates, sum(parts[1:], parts[0]))


def as_site(name: str, values: Tensor, plates: tuple[Any, ...] = ()) -> Site:
    return Site(name, pyro.distributions.Unit(values), values.shape, 0, True, 1.0, plates, True, log_prob=values)


def pooled(centre: Tensor, spread: Tensor, shape: torch.Size, member: int | None) -> tuple[Tensor, Tensor]:
    """From a prior for each value of the discrete sites, one of this `shape`: their even mixture, or one `member`."""
    whole = torch.broadcast_shapes(centre.shape, spread.shape, shape)
    centres, spreads = (each.expand(whole).reshape(-1, *shape) for each in (centre, spread))
    if member is not None or len(centres) == 1:
        chosen = (member or 0) % len(centres)
        return centres[chosen], spreads[chosen]
    return centres.mean(0), (spreads.square().mean(0) + centres.var(0, correction=0)).sqrt()
