"""The coordinates that the refinement holds still, because their maximum is at a bound or a corner."""

from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from .._density.coordinates import AT_BOUND, AT_CORNER, UNIDENTIFIED, Coordinates
from .._samplers.importance import Integral
from .newton import Quadratic

_CORNER = 0.03  # standard errors


@dataclass
class Edges:
    """Its methods take the coordinates, so that it holds only what a checkpoint can."""

    bounded: dict[int, str] = field(default_factory=dict)  # At a bound, or moot because another is.
    corners: dict[int, float] = field(default_factory=dict)  # Within this distance of a corner.

    @property
    def held(self) -> set[int]:
        return {*self.bounded, *self.corners}

    def without_held(self, integral: Integral) -> Integral:
        """The likelihood is made flat in them."""
        if not self.held:
            return integral
        moving = ~np.isin(np.arange(len(integral.score)), list(self.held))
        both = np.outer(moving, moving)
        return replace(
            integral,
            score=integral.score * moving,
            complete=integral.complete * moving,
            **{
                name: getattr(integral, name) * both
                for name in ("score_noise", "outer", "information", "information_noise")
            },
        )

    def problems(self, coordinates: Coordinates, theta: Tensor, quadratic: Quadratic) -> dict[int, str]:
        return quadratic.problems(coordinates, theta) | self.bounded | dict.fromkeys(self.corners, AT_CORNER)

    def find_bounds(self, coordinates: Coordinates, theta: Tensor, quadratic: Quadratic) -> None:
        """On a log or logit scale, a parameter would otherwise go on towards its bound for ever."""
        for position, phrase in coordinates.bounds(theta, theta.new_tensor(quadratic.conditional_se / 3)).items():
            outward = quadratic.derivatives.score[position] * (-1 if phrase == f"{AT_BOUND}, 0" else 1) > 0
            if outward and coordinates.free[position].link.unit_free:
                self.bounded |= dict.fromkeys(coordinates.dependents(position), UNIDENTIFIED) | {position: phrase}

    def find_corners(self, coordinates: Coordinates, step: np.ndarray, before: Integral, after: Integral) -> None:
        """A corner is where the score turns round in a tiny step, by far more than curvature and noise explain."""
        # Far from the maximum a curvature can pass through zero, and alone would make any step look tiny.
        sizes = [np.abs(matrix.diagonal()) for each in (before, after) for matrix in (each.information, each.outer)]
        se = 1 / np.sqrt(np.max(sizes, axis=0) + 1e-300)
        jump, noise = after.score - before.score + before.information @ step, np.sqrt(before.score_noise.diagonal())
        turned = (before.score * step > 0) & (after.score * step < 0) & (np.abs(step) < _CORNER * se)
        for position in np.flatnonzero(turned & (np.abs(jump) > 0.1 / se + 6 * noise)).tolist():
            # A random effect smooths any corner away.
            if not coordinates.free[position].random and coordinates.free[position].kind != "error":
                self.corners[position] = _CORNER * se[position]
