"""The mode of each subject's conditional distribution, and the normal approximation there."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._density.density import Density, Search, Shape
from .._native.control import Tensors, while_loop

MOST_STEPS = 200
_ROUNDS_ON_A_GPU = 4


class Modes(NamedTuple):
    """The approximation is `centre + scale @ z`. `value` is the log joint density, and -inf where the search failed."""

    centre: Tensor
    scale: Tensor
    value: Tensor

    def log_mass(self) -> Tensor:
        """Laplace's approximation to the subject's log likelihood."""
        log_volume = self.scale.diagonal(0, -2, -1).log().sum(-1)
        return self.value + log_volume + 0.5 * self.centre.shape[-1] * math.log(2 * math.pi)


def inverse_root(precision: Tensor, floor: float) -> Tensor:
    """The lower triangular S with S S' = precision⁻¹, repaired where that is not positive definite.

    The repair is Gill and Murray's: a pivot below `floor` is raised, far enough to keep the factor bounded. It needs
    no eigenvalues and no branch, so it does not make a GPU wait.
    """
    size = precision.shape[-1]
    bound = precision.abs().amax((-2, -1)).clamp(min=1.0)
    rest = torch.eye(size, dtype=precision.dtype, device=precision.device).expand(precision.shape)
    columns = []
    for last in reversed(range(size)):
        pivot, above = precision[..., last, last], precision[..., :last, last]
        raised = pivot.abs().clamp(min=1.0)
        if last:
            raised = torch.maximum(raised, (above * above).amax(-1) / bound)
        pivot = torch.where(pivot > floor, pivot, raised)[..., None]
        columns.append(rest[..., last] * pivot.rsqrt())
        if last:
            ratios = (above / pivot)[..., None, :]
            precision = precision[..., :last, :last] - above[..., None] * ratios
            rest = rest[..., :last] - rest[..., last, None] * ratios
    return torch.stack(columns[::-1], -1)


def climb(
    density: Density, theta: Tensor, starts: Tensor, search: Search, subjects: Tensor | None, rounds: int = 0
) -> Tensor:
    """Newton's method in a trust region. Gives each search's mode, scale and value, joined in the last dimension.

    `gain` is twice what the whole of Newton's `step` promises. A trial that is no higher shrinks the region.
    """

    def fraction(step: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
        length = (step * step).sum(-1).sqrt()
        return torch.where(length > radius, radius / length, 1.0), length

    def unfinished(
        u: Tensor, value: Tensor, scale: Tensor, step: Tensor, gain: Tensor, radius: Tensor, count: Tensor
    ) -> Tensor:
        return (gain * fraction(step, radius)[0] > search.tolerance) & (count < search.most_steps) & (radius > 0)

    def advance(
        u: Tensor, value: Tensor, scale: Tensor, step: Tensor, gain: Tensor, radius: Tensor, count: Tensor
    ) -> Tensors:
        share, length = fraction(step, radius)
        trial = u + share[..., None] * step
        height, gradient, precision = density.curvature(theta, trial, search.kind, subjects)
        root = inverse_root(precision, density.least_precision)
        whitened = (root * gradient[..., None]).sum(-2)
        remaining = (whitened * whitened).sum(-1)
        better = (height >= value) & (remaining < math.inf) & (height < math.inf)
        return (
            torch.where(better[..., None], trial, u),
            torch.where(better, height, value),
            torch.where(better[..., None, None], root, scale),
            torch.where(better[..., None], (root * whitened[..., None, :]).sum(-1), step),
            torch.where(better, remaining, gain),
            torch.where(better, torch.maximum(radius, 2 * share * length), share * length / 4),
            count + 1,
        )

    zero = torch.zeros_like(starts[..., 0])
    identity = torch.eye(starts.shape[-1], dtype=starts.dtype, device=starts.device).expand(*starts.shape, -1)
    initial = starts, zero - math.inf, identity, torch.zeros_like(starts), zero + math.inf, zero + search.first_radius
    u, value, scale, step, gain, *_ = while_loop(unfinished, advance, *initial, zero, rounds=rounds)
    close = gain <= search.tolerance
    u, value = torch.where(close[..., None], u + step, u), torch.where(close, value + gain / 2, value)
    return torch.cat([u, scale.flatten(-2), value[..., None]], -1)


def find_modes(
    density: Density,
    theta: Tensor,
    starts: Tensor,
    *,
    curvature: Shape | None = None,
    tolerance: float = 1e-3,
    subjects: Tensor | None = None,
    warm: bool = False,
    most_steps: int = MOST_STEPS,
) -> Modes:
    """One search from each of `starts`, which is `[subjects, searches, dimension]`; the results keep both dimensions.

    A search ends when Newton's step promises less than `tolerance` in twice the log density. If `warm`, the starts
    are known to be near, and a GPU takes a few steps without asking whether they are needed.
    """
    size, usual = density.dimension, density.usual_curvature
    kind, rounds = curvature or usual, _ROUNDS_ON_A_GPU * (warm and density.device.type != "cpu")
    if not size:
        return Modes(starts, starts.new_empty(*starts.shape, 0), density.log_joint(theta, starts, subjects))

    def run(starts: Tensor, search: Search) -> Tensor:
        found = density.compiled_search(theta, starts, search, subjects)
        return climb(density, theta, starts, search, subjects, rounds) if found is None else found

    # These two do not bound the true curvature, so Newton's method crawls with them. They only shape the proposal.
    apart = kind == "outer" or (kind == "linearised" and usual != "hessian")
    found = run(starts, Search(usual if apart else kind, tolerance, most_steps))
    if apart:
        found = run(found[..., :size], Search(kind, -1.0, 1))
    return Modes(found[..., :size], found[..., size:-1].unflatten(-1, (size, size)), found[..., -1])


def pick(modes: Modes, which: Tensor | int = 0) -> Modes:
    """One search for each subject."""
    if isinstance(which, int):
        return Modes(*(part[:, which] for part in modes))
    return Modes(*(part[torch.arange(len(which), device=which.device), which] for part in modes))
