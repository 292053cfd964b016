"""Looks for a second set of typical values that predicts the same curves, as when ka and k swap roles.

Each such set is a local maximum. Only the spread of the random effects tells them apart, and no local step leads from
one to the other.
"""

import torch
from torch import Tensor

from .._density.density import Density
from .._density.population import Population
from .._samplers.modes import find_modes, pick
from .._samplers.transitions import normal
from .mstep import carry

_SUBJECTS, _SEARCHES, _STEPS = 12, 16, 50
_TOLERANCE = 0.02  # Heights are compared only to within 1.
_VERY_WIDE = 3.0  # An SD, on a log or logit scale, under which a subject's own data decides.


def _spread(values: Tensor) -> Tensor:
    """Robust, because a subject without early samples can have its mode anywhere along a ridge."""
    return (values - values.median(0).values).abs().quantile(0.5, dim=0) + 0.05


def mirror_image(density: Density, theta: Tensor, modes: Tensor, generator: torch.Generator) -> Tensor | None:
    """A start beside the other set, if the subjects with most rows have one and lie about as close together there."""
    population = density.coordinates
    if not isinstance(population, Population) or not density.cheap:
        return None
    position = {entry.name: number for number, entry in enumerate(population.free)}
    effects = {
        effect: (position[name], position[f"omega_{name}"])
        for effect, (name, occasion) in enumerate(population.effects)
        if occasion is None and population.declared[name]._link.unit_free and {name, f"omega_{name}"} <= position.keys()
    }
    if len(effects) < 2 or _SUBJECTS * _SEARCHES * _STEPS * (density.dimension + 1) > density.spare_draws / 20:
        return None
    wide, (typical, omegas) = theta.clone(), map(list, zip(*effects.values()))
    wide[omegas] = population.tensor([population.free[omega].link.to_line(_VERY_WIDE) for omega in omegas])
    wide[[number for number, entry in enumerate(population.free) if entry.kind == "correlation"]] = 0.0
    subjects = density.everyone[-_SUBJECTS:]
    starts = normal(modes, generator, len(subjects), _SEARCHES, density.dimension)
    starts[:, :1] = carry(density, theta, wide, modes[subjects, None], subjects)[0]
    steps = _STEPS if density.usual_curvature == "hessian" else _STEPS // 3  # Far out, a solver is slow.
    found = find_modes(density, wide, starts, subjects=subjects, tolerance=_TOLERANCE, most_steps=steps)
    own, fit = pick(found), found.value + 0.5 * (found.centre**2).sum(-1)
    gaps = torch.linalg.solve_triangular(own.scale.mT, found.centre - own.centre[:, None], upper=True, left=False)
    height, which = torch.where(((gaps**2).sum(-1) > 16) & (fit > fit[:, :1] - 1), found.value, -torch.inf).max(1)
    doubled, factor = height.isfinite(), population.effects_at(wide)[1][list(effects)]
    here, there = (centre[doubled] @ factor.T for centre in (own.centre, pick(found, which).centre))
    if len(here) < max(len(subjects) / 3, 3) or (_spread(there) / _spread(here)).prod() > 1.5:
        return None
    start = wide.clone()
    start[omegas] = population.tensor([population.free[omega].link.to_line(0.5) for omega in omegas])
    start[typical] += (there - here).median(0).values
    return start
