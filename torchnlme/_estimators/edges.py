"""The active set: coordinates that the refinement holds still, because their maximum is at a bound or a corner."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._density.coordinates import AT_CORNER, UNIDENTIFIED, Coordinates
from .._samplers.importance import Integral
from .newton import Quadratic
from .posterior import flat_in

_CORNER = 0.03  # standard errors, within which the score must turn round
_LEAST_JUMP, _SIGNIFICANT = 0.1, 6.0  # Of the score there: in its own SDs, and in its Monte Carlo errors.
_THIRD = 0.1  # About the size of a third derivative, in standard errors.
_MARGIN = 3.0  # A coordinate is held only when it is this many times as flat as one that is said to be at its bound.


class Edges(NamedTuple):
    bounded: dict[int, str]  # At a bound, or moot because another is; with a phrase that says so.
    corners: dict[int, float]  # Within this distance of a corner.

    @property
    def held(self) -> set[int]:
        return {*self.bounded, *self.corners}

    def without_held(self, integral: Integral) -> Integral:
        """The likelihood is made flat in them."""
        return flat_in(np.isin(np.arange(len(integral.score)), list(self.held)), integral) if self.held else integral

    def problems(self, coordinates: Coordinates, theta: Tensor, quadratic: Quadratic) -> dict[int, str]:
        return quadratic.problems(coordinates, theta) | self.bounded | dict.fromkeys(self.corners, AT_CORNER)

    def with_bounds(self, coordinates: Coordinates, theta: Tensor, quadratic: Quadratic) -> "Edges":
        """On a log or logit scale, a parameter would otherwise go on towards its bound for ever."""
        bounded = self.bounded
        for position, phrase in coordinates.bounds(theta, theta.new_tensor(quadratic.conditional_se / _MARGIN)).items():
            entry, score = coordinates.free[position], quadratic.derivatives.score[position]
            outward = score < 0 if phrase == entry.at_lower_bound else score > 0
            if outward and entry.link.unit_free:
                bounded = bounded | dict.fromkeys(coordinates.dependents(position), UNIDENTIFIED) | {position: phrase}
        return self._replace(bounded=bounded)

    def with_corners(self, coordinates: Coordinates, step: np.ndarray, before: Integral, after: Integral) -> "Edges":
        """A corner is where the score turns round in a tiny step, by far more than curvature and noise explain."""
        # Far from the maximum a curvature can pass through zero, and alone would make any step look tiny.
        sizes = [np.abs(matrix.diagonal()) for each in (before, after) for matrix in (each.information, each.outer)]
        se = 1 / np.sqrt(np.max(sizes, axis=0) + 1e-300)
        turned = (before.score * step > 0) & (after.score * step < 0) & (np.abs(step) < _CORNER * se)
        # A smooth score changes by what some curvature between those at the step's two ends would give,
        first, last = before.information @ step, after.information @ step
        jump = np.abs(after.score - before.score + (first + last) / 2) - np.abs(last - first) / 2
        # and by somewhat more over a long step in other coordinates.
        explained = (_LEAST_JUMP + _THIRD * np.sum((step / se) ** 2)) / se
        jumped = jump > explained + _SIGNIFICANT * np.sqrt(before.score_noise.diagonal())
        found = {
            position: float(_CORNER * se[position])
            for position in np.flatnonzero(turned & jumped).tolist()
            if coordinates.free[position].may_have_corners
        }
        return self._replace(corners=self.corners | found)
