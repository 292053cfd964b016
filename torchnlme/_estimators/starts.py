"""Other starts than the user's, drawn from the model and the data."""

import torch
from torch import Tensor

from .._density.density import Density
from .._samplers.transitions import normal
from .typical import Typical

_SCATTER = 1.0  # The SD of the typical values about their centre, on a log or logit scale.
_TOURNAMENT = 4  # A start is the likeliest of so many draws.
_FAR_TOURNAMENTS = (2.5, 64), (1.0, 64)  # Both again for a far start, which then closes in on its first winner.
_GRID_REACH, _GRID_STEP = 24.0, 1.0  # Of a log residual SD, about its value.
_PLAUSIBLE = 3.5  # The most that the log of a starting residual SD may differ from that on the data's scale.
_TOLERATED = 0.5  # The log likelihood that each subject gives up so that a residual SD may be larger.
_IMPOSSIBLE = -1e6  # Stands for a subject's log likelihood where its typical curve cannot explain it.


def _pooled(density: Density, values: Tensor) -> Tensor:
    return density.total(values.clamp(min=_IMPOSSIBLE))


def on_the_datas_scale(density: Density, theta: Tensor, subjects: Tensor | None) -> Tensor:
    """With each residual SD as large as the typical curves allow.

    A term of a combined error that is far too small has no effect, and so no gradient that would bring it back.
    """
    coordinates, theta = density.coordinates, theta.clone()
    positions = [position for position in coordinates.positions("error") if coordinates.free[position].link.unit_free]
    if not positions:
        return theta
    typical, shift = Typical(density, theta, subjects, positions), theta.new_zeros(len(positions))
    grid = torch.arange(-_GRID_REACH, _GRID_REACH, _GRID_STEP, dtype=theta.dtype, device=theta.device)
    # Giving up a whole class costs only about its share, and would let that class's own SD be anything.
    tolerance = _TOLERATED * coordinates.shares(theta).min()
    for number in [*range(len(positions))] * min(len(positions), 2):
        shifts = shift.repeat(len(grid), 1)
        shifts[:, number] = grid
        values = typical(shifts)
        heights = _pooled(density, values) / density.total(torch.ones_like(values))
        tolerated = grid[heights >= heights.max() - tolerance]
        # One that the data tolerates at any size is no SD, or has nothing to do with these subjects.
        shift[number] = tolerated[-1] if tolerated[-1] < grid[-1] else 0.0
    return theta.index_add(0, coordinates.index(positions), shift)


def plausible(density: Density, theta: Tensor, subjects: Tensor | None) -> Tensor:
    """With any residual SD that is nowhere near the data's scale brought towards it.

    Under one that is far too small, each subject chases its own noise, and SAEM may never recover.
    """
    largest = on_the_datas_scale(density, theta, subjects)
    return torch.clamp(theta, largest - _PLAUSIBLE, largest + _PLAUSIBLE)


def scattered(
    density: Density, centre: Tensor, subjects: Tensor | None, generator: torch.Generator, far: bool
) -> Tensor:
    """Structural parameters and shares at random about `centre`. The generator must be the same in every process."""
    coordinates, positions = density.coordinates, density.coordinates.structural
    if density.classes > 1:
        centre = coordinates.with_shares(centre, (_SCATTER * normal(centre, generator, density.classes)).exp())
    if not positions:
        return centre + _SCATTER * normal(centre, generator) * coordinates.reach.isfinite()
    for scatter, draws in _FAR_TOURNAMENTS if far else [(_SCATTER, _TOURNAMENT)]:
        centre = on_the_datas_scale(density, centre, subjects)
        typical = Typical(density, centre, subjects, positions)
        shifts = scatter * typical.sizes * normal(centre, generator, draws, len(positions))
        if far:
            # Often only some values are far off, so each draw leaves about half as they are.
            shifts *= normal(centre, generator, draws, len(positions)) > 0
        centre = centre.index_add(0, coordinates.index(positions), shifts[_pooled(density, typical(shifts)).argmax()])
    return on_the_datas_scale(density, centre, subjects)
