"""The refinement's trust region (Nocedal and Wright 2006, chapter 4), and what its steps have shown."""

import math
from typing import NamedTuple

import numpy as np

from .._density.coordinates import Coordinates
from .._density.prior import Near
from .newton import Flatness, Quadratic
from .posterior import up_to_the_edges

_SHRINKING, _GROWING = 4.0, 3.0  # The radius, against the step that was rejected or kept.
_MOST_REJECTIONS = 8  # in a row
# On a log or logit scale, a step this long, in a coordinate with at least this standard error, may be towards a bound.
_LONG_STEP, _VAGUE = 0.3, 1.0
_EXTRAPOLATION = 3.0
_RIDGE_STEPS, _RIDGE_GAIN = 15, 0.02  # So many steps for so little gain follow a curved ridge.
# Along a parameter that the data hardly limits, the likelihood may rise a little for a very long way. After so many
# steps for so little gain, a direction is given up if its standard error is this long on a log or logit scale.
_LEVEL_STEPS, _LEVEL_GAIN, _WEAK = 4, 0.15, 2.0
_LEVEL_IF_DEAR = 0.6  # The gain in its place, once the steps have taken all that can be spared.


class Region(NamedTuple):
    outward: np.ndarray  # For each coordinate, the sign of the last step if it may have been towards a bound; else 0.
    radius: float = math.inf  # In terms of `Quadratic.length`.
    rejections: int = 0  # in a row
    heights: tuple[float, ...] = ()  # The height after each step that was kept.
    on_a_ridge: bool = False  # As a network's weights are.
    level: bool = False  # Whether weak directions have been given up.

    @classmethod
    def at_first(cls, size: int) -> "Region":
        return cls(np.zeros(size))

    @property
    def collapsed(self) -> bool:
        return self.rejections > _MOST_REJECTIONS

    def step(
        self, quadratic: Quadratic, coordinates: Coordinates, reach: np.ndarray, prior: Near
    ) -> tuple[np.ndarray, "Region"]:
        """Towards a bound on a log or logit scale, Newton's steps never grow. So the second of two is extrapolated."""
        step = up_to_the_edges(quadratic, reach, self.radius, prior)
        logged = np.array([entry.link.unit_free for entry in coordinates.free], dtype=bool)
        towards_a_bound = logged & (np.abs(step) > _LONG_STEP) & (quadratic.conditional_se > _VAGUE)
        outward = np.sign(step) * (towards_a_bound & (not self.rejections))
        step = np.where(outward * self.outward > 0, _EXTRAPOLATION * step, step)
        return step.clip(prior.lowest, prior.highest), self._replace(outward=outward)

    def shrunk(self, length: float) -> "Region":
        return self._replace(radius=length / _SHRINKING, rejections=self.rejections + 1)

    def grown(self, length: float) -> "Region":
        return self._replace(radius=max(self.radius, _GROWING * length), rejections=0)

    def reopened(self) -> "Region":
        return self._replace(radius=math.inf, rejections=0)

    def after(self, height: float, slack: float, dear: bool) -> "Region":
        """A step has reached this height, in which a difference of `slack` may be noise."""
        heights = (*self.heights, height)
        ridge = len(heights) > _RIDGE_STEPS and abs(height - heights[-_RIDGE_STEPS]) < _RIDGE_GAIN + slack
        level = len(heights) >= _LEVEL_STEPS and np.ptp(heights[-_LEVEL_STEPS:]) < (
            _LEVEL_IF_DEAR if dear else _LEVEL_GAIN
        )
        return self._replace(heights=heights, on_a_ridge=self.on_a_ridge or ridge, level=self.level or bool(level))

    def flatness(self, coordinates: Coordinates, noise_is_final: bool) -> Flatness:
        logged = np.array([entry.link.unit_free for entry in coordinates.free], dtype=bool)
        return Flatness(noise_is_final, self.on_a_ridge, np.where(logged, _WEAK, np.inf) if self.level else None)
