"""The likelihood of a function that cannot be compiled, and has discrete latent sites.

While a subject has few **classes**, which are the joint values of its discrete sites, the function runs once for each,
and may be written in any way. With more, as in a Markov chain, they are enumerated as under NUTS.
"""

import copy
import itertools
import math
from collections.abc import Callable
from typing import Any

import pyro
import torch
from torch import Tensor

from .._density.cost import Cost
from .._errors import ModelError
from .enumeration import as_site, pooled
from .likelihood import Likelihood, column_names
from .parameters import Parameters
from .plates import Coupled, Layout, named_layout
from .program import Program
from .sites import Indexed, Site

MOST_CLASSES = 32
SPARE, _SUM = "(spare)", "(sum)"  # The names of sites of our own.
_MORE_EFFORT = 16  # times as much as is usual


class _Enumerated(Likelihood):
    @property
    def cost(self) -> Cost:
        """The sum may have several modes, so the searches for others must not be left out to save time."""
        usual = super().cost
        if SPARE in self.program.latents:
            return usual
        return usual._replace(
            spare_draws=_MORE_EFFORT * usual.spare_draws, spare_calls=_MORE_EFFORT * usual.spare_calls
        )


class ByClass(Likelihood):
    """The program `indexes`, and `layout` covers the discrete sites too."""

    def __init__(self, program: Program, coordinates: Parameters, layout: Layout) -> None:
        counts = _counts(program, layout)
        is_discrete = counts > 0
        self._places, self._counts = layout.index[:, is_discrete], counts[is_discrete].tolist()
        self._classes = coordinates.index(list(itertools.product(*map(range, self._counts))))
        self._names = [name for name, latent in program.latents.items() if isinstance(latent.site.fn, Indexed)]
        super().__init__(program, coordinates, Layout(layout.index[:, ~is_discrete], layout.plate, layout.owners))
        self.layout.owners[_SUM] = 0
        self.discrete = dict(zip(column_names(program, self._places[0]), self._counts))  # How many values each has.
        self._member: Tensor | None = None

    def members(self) -> list["ByClass"]:
        """The same in each class alone."""
        members = [copy.copy(self) for _ in self._classes]
        for member, own in zip(members, self._classes):
            member._member = own
        return members

    def _given(self, classes: Tensor) -> dict[str, Tensor]:
        """The discrete sites' unconstrained values, from `[subjects, sites]`, or `[sites]` if all have the same."""
        z = self.program.centre.index_put((self._places,), classes.double())
        return {name: self.program.latents[name].part(z) for name in self._names}

    def _in_class(self, theta: Tensor, z: Tensor, classes: Tensor) -> dict[str, Site]:
        # The classes stay out of the tensor that `vmap` batches, so that the function may branch on them.
        return self.program(self.spread_out(z), self.coordinates.values(theta), self._given(classes))

    def _joint(self, theta: Tensor, z: Tensor) -> Tensor:
        """`[classes, subjects]`. A class in which the function is undefined has no probability."""
        joint = torch.stack([self.layout.total(self._in_class(theta, z, each)) for each in self._classes])
        return torch.where(joint.isnan(), -torch.inf, joint)

    def at_latent(self, theta: Tensor, z: Tensor) -> dict[str, Site]:
        if self._member is not None:
            return self._in_class(theta, z, self._member)
        return {_SUM: as_site(_SUM, self._joint(theta, z).logsumexp(0))}

    def measure_frame(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        values = self.coordinates.values(theta)
        centres, spreads = zip(*(self.program.prior(values, self._given(each)) for each in self._classes))
        centre, spread = pooled(torch.stack(centres), torch.stack(spreads), self.program.centre.shape, None)
        return centre[self.layout.index], spread[self.layout.index].log().mean(0).exp()

    def check_independent(self, theta: Tensor, a: Tensor, b: Tensor, generator: torch.Generator) -> None:
        """Nor may a subject's density in one class change with the other subjects' classes."""
        super().check_independent(theta, a, b, generator)
        centre, spread = self.frame(theta)
        z, count = centre + spread * a, len(self._classes)
        members = torch.randint(count, (self.size,), generator=generator, device=self.device)
        joint, rounding = self._joint(theta, z), 10 * self.program.rounding
        for _ in range(count):
            members = (members + 1) % count
            mixed = self.layout.total(self._in_class(theta, z, self._classes[members]))
            same = torch.isclose(mixed, joint.gather(0, members[None])[0], rounding, rounding) | mixed.isnan()
            if not same.all():
                raise Coupled(
                    f"The density of subject {self.named(~same)} depends on other subjects' discrete sites. Put each "
                    "subject's observations in its plate, and keep the subjects independent."
                )


def _counts(program: Program, layout: Layout) -> Tensor:
    """How many values each of a subject's elements of z has; 0 if it is continuous."""
    counts = torch.zeros_like(program.centre, dtype=torch.long)
    for latent in program.latents.values():
        if isinstance(latent.site.fn, Indexed):
            counts[latent.span] = len(latent.site.fn.values)
    counts = counts[layout.index]
    if (counts != counts[0]).any():
        raise ModelError(
            f"The subjects of the plate {layout.plate!r} differ in their discrete sites. Give each the same."
        )
    return counts[0]


def _with_spare_effect(function: Callable[..., Any], plate: str, size: int) -> Callable[..., Any]:
    """An integral needs a dimension. That over an effect which nothing reads is 1."""

    def padded(*args: Any, **kwargs: Any) -> None:
        function(*args, **kwargs)
        with pyro.plate(plate, size):
            pyro.sample(SPARE, pyro.distributions.Normal(0.0, 1.0))

    return padded


def summed(program: Program, coordinates: Parameters, layout: Layout) -> Likelihood:
    """From a program that `indexes`, and its layout."""
    counts, function, plate = _counts(program, layout), program.model, layout.plate
    arguments, nearby = (program.args, program.kwargs, program.values), coordinates.values(coordinates.nearby)
    if counts.all():
        function = _with_spare_effect(function, plate, len(layout.index))
        program = Program(function, *arguments, indexes=True)
        layout = named_layout(program, plate, nearby)
    if math.prod(counts[counts > 0].tolist()) <= MOST_CLASSES:
        return ByClass(program, coordinates, layout)
    enumerated = Program(function, *arguments, enumerates=True, unmasked=program.unmasked)
    density = _Enumerated(enumerated, coordinates, named_layout(enumerated, plate, nearby))
    density.observed = [site for site in program.sites.values() if site.observed]
    return density
