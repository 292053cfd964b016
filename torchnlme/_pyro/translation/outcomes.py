"""An observed site as a family and its arguments, from which a `Model` can make it again."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as dist

from ..sites import Site
from .effects import is_plain

# "odds" is whichever of `logits` and `probs` the distribution holds.
_ARGUMENTS: dict[type[dist.Distribution], tuple[str, ...]] = {
    **dict.fromkeys((dist.Normal, dist.LogNormal, dist.Laplace, dist.Cauchy, dist.Gumbel), ("loc", "scale")),
    **dict.fromkeys((dist.Poisson, dist.Exponential), ("rate",)),
    **dict.fromkeys((dist.Bernoulli, dist.Geometric, dist.Categorical), ("odds",)),
    **dict.fromkeys((dist.Binomial, dist.NegativeBinomial), ("total_count", "odds")),
    dist.StudentT: ("df", "loc", "scale"),
    dist.Gamma: ("concentration", "rate"),
    dist.Beta: ("concentration1", "concentration0"),
    dist.Weibull: ("scale", "concentration"),
}


class Term(dist.Distribution):
    """A term of the log density that is given as a number. It says nothing of how outcomes are drawn."""

    arg_constraints = {}  # noqa: RUF012
    support = dist.constraints.real

    def __init__(self, log_density: Tensor) -> None:
        self.log_density, self.prediction = log_density, torch.zeros_like(log_density)
        super().__init__(log_density.shape, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.log_density.expand(value.shape)


class Family(NamedTuple):
    """A categorical one has an argument for each category, all under one name."""

    kind: type[dist.Distribution]
    names: tuple[str, ...]

    def __call__(self, arguments: Sequence[Tensor]) -> dist.Distribution:
        if self.kind is dist.Categorical:
            arguments = [torch.stack(torch.broadcast_tensors(*arguments), -1)]
        named: dict[str, Any] = dict(zip(self.names, arguments))
        return self.kind(**named)


TERM = Family(Term, ("log_density",))


def family_of(site: Site) -> tuple[Family, Sequence[Tensor]] | None:
    fn = site.fn
    kind = next((kind for kind in _ARGUMENTS if is_plain(fn, kind)), None)
    if kind is None or isinstance(site.scale, Tensor) or site.scale != 1:
        return None
    odds = "logits" if "logits" in vars(fn) else "probs"
    names = tuple(odds if name == "odds" else name for name in _ARGUMENTS[kind])
    arguments = [getattr(fn, name) for name in names]
    if kind is dist.Categorical:
        return Family(kind, names * fn.param_shape[-1]), arguments[0].unbind(-1)
    return Family(kind, names), arguments
