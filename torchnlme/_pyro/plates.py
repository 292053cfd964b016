"""Which latent values and which terms of the log density belong to which subject.

A plate only claims that its members are independent, and observations are often indexed into it from outside. So
ownership is measured: move some subjects' latent values, and see which terms change.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._errors import ModelError, listed
from .program import Latent, Program, changed
from .rewrite import Values
from .sites import Site, turn_of


@dataclass
class Layout:
    """`index` is `[subjects, dimension]`, into z. A site's elements are owned along an axis, or one by one.

    Terms that depend on no subject count with the first, so that the subjects' densities add up to the whole.
    """

    index: Tensor
    plate: str = ""
    owners: dict[str, int | Tensor] = field(default_factory=dict)

    def by_subject(self, name: str, values: Tensor, trailing: int = 0) -> Tensor:
        """Sum values for the site's elements, which may have `trailing` more dimensions."""
        size, owner = len(self.index), self.owners.get(name)
        rest = values.shape[values.ndim - trailing :]
        if size == 1:
            return values.reshape(1, -1, *rest).sum(1, dtype=torch.float64)
        if isinstance(owner, int):
            return values.movedim(owner, 0).reshape(size, -1, *rest).sum(1, dtype=torch.float64)
        assert owner is not None
        zeros = torch.zeros(size, *rest, dtype=torch.float64, device=values.device)
        return zeros.index_add(0, owner.flatten(), values.reshape(-1, *rest).double())

    def total(self, sites: dict[str, Site]) -> Tensor:
        parts = [self.by_subject(name, site.log_prob) for name, site in sites.items()]
        return sum(parts[1:], parts[0])

    def outside(self, program: Program) -> Tensor:
        """The positions in z that belong to no subject."""
        free = torch.ones(program.size, dtype=torch.bool, device=self.index.device)
        free[self.index.flatten()] = False
        return torch.nonzero(free)[:, 0]

    def names(self, program: Program) -> list[str]:
        held = set(self.index.flatten().tolist())
        return [name for name, latent in program.latents.items() if latent.span.start in held]

    def describe(self, program: Program, subjects: list[int]) -> str:
        sites = listed(map(repr, self.names(program)), 6)
        if len(self.index) == 1:
            return sites
        return f"{sites} for subject {listed(subjects, 6)}" + f" of the plate {self.plate!r}" * bool(self.plate)


class Coupled(ModelError):
    """The subjects are not independent."""


def _along(shape: torch.Size, axis: int, like: Tensor) -> Tensor:
    return torch.arange(shape[axis], device=like.device).view(-1, *[1] * (len(shape) - axis - 1)).expand(shape)


def _axis(site: Site, plate: str, ndim: int) -> int | None:
    axes = [ndim - site.inner + frame.dim for frame in site.plates if frame.name == plate and frame.vectorized]
    return axes[0] if axes and axes[0] >= 0 else None


def _members(latent: Latent, plate: str | int) -> Tensor:
    """Each element's subject, or -1. A number in place of a plate stands for a first dimension of that size."""
    site = latent.site
    if isinstance(plate, int):
        axis, turns = (0 if site.shape[:1] == (plate,) else None), []
    else:
        axis = _axis(site, plate, len(site.shape))
        turns = [turn_of(frame) for frame in site.plates if frame.name == plate and not frame.vectorized]
    if axis is not None:
        return _along(latent.shape, axis, latent.centre).flatten()
    return torch.full((latent.shape.numel(),), turns[0] if turns else -1, device=latent.centre.device)


def _index(program: Program, plate: str | int) -> Tensor | None:
    members = torch.cat([_members(latent, plate) for latent in program.latents.values()])
    counts = members[members >= 0].unique(return_counts=True)[1]
    if not len(counts) or (counts != counts[0]).any():
        return None
    return members.argsort(stable=True)[-int(counts.sum()) :].view(len(counts), -1)


def _probes(program: Program, index: Tensor, values: Values | None) -> Iterator[tuple[str, int, Tensor]]:
    """For each site and each bit of a subject's number: which terms follow subjects with that bit clear, and set."""
    z = program.near(0)
    before = program(z, values)
    small = program.near(1, 1.0) - program.centre
    large = 3 * program.spread * small.sign()
    subjects = torch.arange(len(index), device=index.device)
    for bit in range((len(index) - 1).bit_length()):
        runs = []
        for side in (0, 1):
            chosen = index[(subjects >> bit) & 1 == side].flatten()
            runs.append([program(z.index_add(0, chosen, step[chosen]), values) for step in (small, large, -large)])
        for name, site in before.items():
            moved = [[changed(site.log_prob, run[name].log_prob) for run in side] for side in runs]
            yield name, bit, torch.stack([torch.stack(side).any(0) for side in moved])


def _measure(program: Program, index: Tensor, plate: str, values: Values | None) -> Layout:
    layout = Layout(index, plate)
    owners = {name: torch.zeros_like(site.log_prob, dtype=torch.long) for name, site in program.sites.items()}
    seen = {name: torch.zeros_like(owner, dtype=torch.bool) for name, owner in owners.items()}
    with program.forgiving():
        for name, bit, (clear, is_set) in _probes(program, index, values):
            owners[name] += is_set.long() << bit
            seen[name] |= clear | is_set
            if (clear & is_set).any() or (owners[name] >= len(index)).any():
                raise Coupled(
                    f"An element of the site {name!r} depends on the latent values of several subjects of the plate "
                    f"{plate!r}, which must be independent. Check that its shapes line up with the plate's dimension."
                )
    for name, owner in owners.items():
        axis = _axis(program.sites[name], plate, owner.ndim)
        fits = axis is not None and owner.shape[axis] == len(index)
        if axis is not None and fits and (owner == _along(owner.shape, axis, owner))[seen[name]].all():
            layout.owners[name] = axis
        else:
            layout.owners[name] = owner
    return layout


def _plates(program: Program) -> list[str]:
    return list(dict.fromkeys(frame.name for latent in program.latents.values() for frame in latent.site.plates))


def named_layout(program: Program, plate: str, values: Values) -> Layout:
    """The subjects of this plate, which must hold every latent site. It is measured at these parameter values."""
    if plate not in _plates(program):
        known = f"The latent sites' plates are {listed(map(repr, _plates(program)))}." if _plates(program) else ""
        raise ModelError(
            f"No latent site lies in a plate called {plate!r}. {known or 'Put the random effects in a pyro.plate.'}"
        )
    outside = [name for name, latent in program.latents.items() if (_members(latent, plate) < 0).any()]
    if outside:
        raise ModelError(
            f"The latent site {listed(map(repr, outside))} lies outside the plate {plate!r}. Make it a pyro.param, "
            "or sample the whole posterior with MCMC(nlme.LaplaceIMH(model))."
        )
    index = _index(program, plate)
    if index is None:
        raise ModelError(f"The subjects of the plate {plate!r} differ in their number of latent values. Pad them.")
    return _measure(program, index, plate, values)


def best_layout(program: Program) -> Layout:
    """The independent subjects that hold most of z; failing any, all of z as one subject."""
    sizes = dict.fromkeys(latent.site.shape[0] for latent in program.latents.values() if latent.site.shape)
    plates: list[str | int] = [*_plates(program), *sizes]
    found = [(plate, index) for plate in plates if (index := _index(program, plate)) is not None and len(index) > 1]
    for plate, index in sorted(found, key=lambda each: (-each[1].numel(), -len(each[1]))):
        try:
            return _measure(program, index, plate if isinstance(plate, str) else "", None)
        except Coupled:
            continue
    return Layout(torch.arange(program.size, device=program.centre.device)[None])
