"""Proposals of several components, for subjects with several modes or a curved ridge.

The components adapt by weighted EM on the importance sample (Cappé, Douc, Guillin, Marin and Robert 2008). A new one
starts at the heaviest point (Raftery and Bao 2010).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._density.expansion import Expansion
from . import shapes
from .proposals import Proposals, carried, matched

COMPONENTS = 4  # Every mixture has room for so many.
_DEFENCE = 0.15  # The share of the points that come from one broad component, which covers all the others.
_NEGLIGIBLE = 1e-4  # The mass at which a component is dropped.
_NEW_MASS, _NEW_WIDTH = 0.2, 0.8  # At first. The width is a share of that of the component that it splits off from.
_EM_STEPS = 3  # After a split. Otherwise each estimate brings one.
_PRIOR_DRAWS = 20.0  # The old masses count as so many draws.


class Mixture(NamedTuple):
    """For some of the subjects."""

    subjects: Tensor  # In ascending order, on the CPU.
    mass: Tensor  # `[subjects, COMPONENTS]`: shares of the conditional distribution. 0 marks a free place.
    components: Proposals  # Each subject's in turn.

    def at(self, rows: Tensor) -> "Mixture":
        places = (rows[:, None] * COMPONENTS + torch.arange(COMPONENTS, device=rows.device)).flatten()
        return Mixture(self.subjects[rows], self.mass[rows], self.components.of(places))

    def of(self, subjects: Tensor) -> "Mixture":
        return self.at(torch.searchsorted(self.subjects, subjects))

    def without(self, subjects: Tensor) -> "Mixture":
        return self.at(torch.nonzero(~torch.isin(self.subjects, subjects))[:, 0])

    @property
    def centres(self) -> Tensor:
        return self.components.centre.unflatten(0, self.mass.shape)

    @property
    def scales(self) -> Tensor:
        return self.components.scale.unflatten(0, self.mass.shape)


def joined(mixtures: list[Mixture | None]) -> Mixture | None:
    """They must be for different subjects. Those that have only one component left need no mixture."""
    present = [each for each in mixtures if each is not None]
    if not present:
        return None
    subjects, mass, components = zip(*present)
    whole = Mixture(torch.cat(subjects), torch.cat(mass), Proposals(*map(torch.cat, zip(*components))))
    order = whole.subjects.argsort()
    kept = order[((whole.mass > 0).sum(1) > 1).cpu()[order]]
    return whole.at(kept) if len(kept) else None


def counts(mixture: Mixture | None, size: int) -> Tensor:
    """The components of each of `size` subjects, on the CPU."""
    ones = torch.ones(size, dtype=torch.long, device="cpu")
    return ones if mixture is None else ones.index_put((mixture.subjects,), (mixture.mass > 0).sum(1).cpu())


def single(subjects: Tensor, proposals: Proposals) -> Mixture:
    """These proposals as mixtures of one component."""
    mass = proposals.centre.new_zeros(len(subjects), COMPONENTS)
    mass[:, 0] = 1.0
    return Mixture(subjects, mass, Proposals(*(part.repeat_interleave(COMPONENTS, 0) for part in proposals)))


def draw(
    mixture: Mixture, overall: Proposals, cube: Tensor, count: int, normal: Tensor | None
) -> tuple[Tensor, Tensor]:
    """From `[dimension, subjects, points]` of the unit cube: u less the overall centre, and minus its log density.

    The first coordinate chooses the component, and is then stretched to serve again.
    """
    # A minor mode gets more than its mass: its relative error matters less, but not in proportion.
    shares = mixture.mass.sqrt()
    shares = torch.cat([shares * (1 - _DEFENCE) / shares.sum(1, True), torch.full_like(shares[:, :1], _DEFENCE)], 1)
    offsets = torch.cat([mixture.centres, overall.centre[:, None]], 1) - overall.centre[:, None]
    scales = torch.cat([mixture.scales, shapes.broad(overall.scale)[:, None]], 1)
    log_peaks = shares.log() - scales.diagonal(0, -2, -1).log().sum(-1)
    scales = scales if normal is None else shapes.normal_axes_last(scales, normal)

    ends = shares.cumsum(1)
    chosen = torch.searchsorted(ends, cube[0].contiguous()).clamp_(max=COMPONENTS)
    cube[0] = ((cube[0] - (ends - shares).gather(1, chosen)) / shares.gather(1, chosen)).clamp_(1e-15, 1 - 1e-15)
    shape = shapes.Plain(count // COMPONENTS, 0 if normal is None else int(normal.sum()))
    z, used = shape.quantiles(cube).transpose(0, 1), torch.nonzero(shares.any(0))[:, 0].tolist()
    e = torch.zeros_like(z)
    for k in used:
        e = torch.where(chosen[:, None] == k, torch.baddbmm(offsets[:, k, :, None], scales[:, k], z), e)
    inverses = torch.linalg.inv_ex(scales)[0]
    log_densities = [
        shape.log_density((inverses[:, k] @ (e - offsets[:, k, :, None])).transpose(0, 1)) + log_peaks[:, k, None]
        for k in used
    ]
    return e.transpose(0, 1).contiguous(), -torch.stack(log_densities).logsumexp(0)


def _responsibilities(mixture: Mixture, u: Tensor) -> Tensor:
    """`[subjects, COMPONENTS, points]`, for `u` of `[subjects, dimension, points]`."""
    z = torch.linalg.solve_triangular(mixture.scales, u[:, None] - mixture.centres[..., None], upper=False)
    log_peaks = mixture.mass.log() - mixture.scales.diagonal(0, -2, -1).log().sum(-1)
    return (log_peaks[..., None] - z.square().sum(2) / 2).softmax(1).nan_to_num(0.0)


def _split(mixture: Mixture, heaviest: Tensor, wanted: Tensor) -> Mixture:
    """Where `wanted` and there is room, add a component at this point, `[subjects, dimension]`."""
    least, place = mixture.mass.min(1)
    new = (wanted & (least == 0))[:, None] & (place[:, None] == torch.arange(COMPONENTS, device=place.device))
    parent = _responsibilities(mixture, heaviest[..., None])[..., 0].argmax(1)
    scale = _NEW_WIDTH * mixture.scales[torch.arange(len(parent), device=parent.device), parent]
    components = mixture.components._replace(
        centre=torch.where(new[..., None], heaviest[:, None], mixture.centres).flatten(0, 1),
        scale=torch.where(new[..., None, None], scale[:, None], mixture.scales).flatten(0, 1),
        # None of them now stands for what it was fitted to.
        evidence=mixture.components.evidence * ~new.any(1).repeat_interleave(COMPONENTS),
    )
    mass = torch.where(new, _NEW_MASS, mixture.mass)
    return Mixture(mixture.subjects, mass / mass.sum(1, True), components)


def refitted(mixture: Mixture, u: Tensor, log_weights: Tensor, grow: Tensor) -> Mixture:
    """Fitted to the weighted points `[subjects, dimension, points]`, with one more component where `grow`."""
    weights = torch.threshold(log_weights.softmax(1).nan_to_num(0.0), 1e-30, 0.0)
    heaviest = u[torch.arange(len(u), device=u.device), :, weights.argmax(1)]
    start = mixture = _split(mixture, heaviest, grow)
    draws = weights.square().sum(1, True).reciprocal().nan_to_num(0.0, 0.0)
    e = u[:, None] - start.centres[..., None]
    for _ in range(_EM_STEPS if grow.any() else 1):
        own = torch.threshold(_responsibilities(mixture, u) * weights[:, None], 1e-30, 0.0)
        mass = own.sum(2)
        own = own / mass[..., None].clamp(min=1e-300)
        weighted = e * own[:, :, None]
        mean = weighted.sum(3)
        covariance = weighted @ e.mT - mean[..., None] * mean[..., None, :]
        # A component may have a few stray points to itself. Its mass says how many it deserves.
        effective = torch.minimum(own.square().sum(2).reciprocal(), 2 * mass * draws).nan_to_num(0.0, 0.0)
        components = matched(
            start.components, mean.flatten(0, 1), covariance.flatten(0, 1), start.components.pull, effective.flatten()
        )
        mixture = Mixture(start.subjects, torch.lerp(start.mass, mass, draws / (draws + _PRIOR_DRAWS)), components)
    return mixture._replace(mass=torch.threshold(mixture.mass, _NEGLIGIBLE, 0.0))


def moved(mixture: Mixture, overall: Proposals, old: Expansion, new: Expansion) -> Mixture:
    """The components under another theta. The data pins each one's individual parameters as far as it is narrow."""
    scale = mixture.components.scale
    direct = overall.pull[mixture.subjects].index_fill(2, old.slots, 0.0).repeat_interleave(COMPONENTS, 0)
    pull = direct + old.holding - scale @ scale.mT @ old.holding
    owners = mixture.subjects.repeat_interleave(COMPONENTS)
    return mixture._replace(components=carried(mixture.components._replace(pull=pull), old, new, owners))
