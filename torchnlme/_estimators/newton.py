"""What a noisy score and information matrix say: the next step, the standard errors, and what is not identified.

The matrices are as small as theta, so this runs in NumPy. Each coordinate is scaled by its own information, which makes
every threshold independent of units.
"""

from typing import NamedTuple

import numpy as np
import torch

from .._density.coordinates import UNIDENTIFIED, Coordinates
from .._samplers.importance import Derivatives

_EPSILON = 1e-14  # A little above the rounding error of a sum.
_SIGNIFICANT = 4.0  # Monte Carlo standard errors
_ROUNDING = 1e-11
_NO_SIZE = 1e-60  # A coordinate whose information has a smaller root is not scaled by it, which could overflow.
_SLIGHT = 2e-3  # Just off a curved ridge there is a little curvature.
_EXACTLY_FLAT = 1e-8  # In place of that, where the subjects are too few for their scores to show a ridge.
_INVOLVED = 0.03  # The share of a flat direction from which a coordinate counts as part of it.
_DOMINATED = 3.0  # So does one that has this many times as much variance from weak directions as from the others.
_SLOPE, _SLOPE_ERRORS = 0.1, 5.0  # A flat direction slopes if its score exceeds this, and so many Monte Carlo errors.
_VAGUE = 10.0  # A standard error of this many times a coordinate's reach is as good as none.
_OVERSHOOT = 1.1  # Damping ends when the step is within this factor of its limits.
_MOST_DAMPINGS, _MOST_STIFFENING = 60, 3.0  # Rounds, and the most that each adds, against the present stiffness.
_LEAST_CURVATURE = 2.0  # Monte Carlo errors. A smaller one would give a step that is mostly noise.
_ONLY_NOISE = 3.0  # A subject's score within so many Monte Carlo errors may be nil.
_ENOUGH_FOR_EACH = 2  # Subjects for each coordinate, with which their scores span every direction that is not flat.
_NO_EFFECT = 1e100  # A standard error beyond this has no information at all behind it, and so shows no bound.


class Flatness(NamedTuple):
    """Which directions count as flat, beside those in which no subject has a score."""

    noise_is_final: bool = False  # Those whose curvature cannot be told from zero.
    on_a_ridge: bool = False  # Those whose curvature is slight.
    longest: np.ndarray | None = None  # Those in which a standard error is longer than this in some coordinate.


class Quadratic:
    def __init__(self, derivatives: Derivatives, n_subjects: int, flatness: Flatness) -> None:
        self.derivatives = derivatives
        size = np.sqrt(np.maximum(np.abs(derivatives.information.diagonal()), derivatives.complete))
        self._size = np.where(size > _NO_SIZE, size, 1.0)
        self._square = np.outer(self._size, self._size)
        self._information = derivatives.information / self._square
        self._noise = derivatives.information_noise / self._square

        flat, rest = self._flat_directions(n_subjects)
        curvatures, directions, noise = self._principal(rest)
        doubtful = np.abs(curvatures) < _SIGNIFICANT * noise + (_SLIGHT if flatness.on_a_ridge else _ROUNDING)
        nil = doubtful & (flatness.noise_is_final or flatness.on_a_ridge)
        weak = ~nil & self._longer(flatness.longest, curvatures, directions)
        flat, kept = np.hstack([flat, directions[:, nil]]), ~nil & ~weak
        self.sloping = self._slope_along(np.hstack([flat, directions[:, weak]]))
        # No step goes along a weak direction, but the standard errors allow for it.
        self.weak_covariance = self._inverse(
            np.maximum(np.abs(curvatures), noise + _ROUNDING)[weak], directions[:, weak]
        )
        curvatures, directions, noise, doubtful = curvatures[kept], directions[:, kept], noise[kept], doubtful[kept]

        self.doubtful = bool(doubtful.any())  # More points are needed to tell some curvature from zero.
        self.concave = bool((curvatures > 0).all())
        self._rising = (curvatures < 0) & ~doubtful
        self._curvatures = np.maximum(np.abs(curvatures), _LEAST_CURVATURE * noise + _ROUNDING)
        self._directions = directions
        self.covariance = self._inverse(self._curvatures, directions)
        self.se = np.sqrt(self.covariance.diagonal())
        self.unidentified = np.sqrt((flat**2).sum(1)) > _INVOLVED
        self.unidentified |= self.weak_covariance.diagonal() > _DOMINATED * self.covariance.diagonal()
        self.conditional_se = 1 / np.sqrt(np.maximum(np.abs(derivatives.information.diagonal()), 1e-300))

    def _inverse(self, curvatures: np.ndarray, directions: np.ndarray) -> np.ndarray:
        return directions / curvatures @ directions.T / self._square

    def _longer(self, longest: np.ndarray | None, curvatures: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The directions in which a standard error exceeds `longest` in some coordinate."""
        if longest is None:
            return np.zeros(len(curvatures), dtype=bool)
        return (np.abs(directions) / (self._size * longest)[:, None]).max(0, initial=0.0) ** 2 > np.abs(curvatures)

    def _slope_along(self, flat: np.ndarray) -> np.ndarray:
        """The part of the score that lies along these directions, where it is more than noise."""
        slopes = flat.T @ (self.derivatives.score / self._size)
        errors = np.sqrt(np.abs((flat.T @ (self.derivatives.score_noise / self._square) @ flat).diagonal()))
        return flat @ (slopes * (np.abs(slopes) > _SLOPE + _SLOPE_ERRORS * errors))

    def lowest_direction(self) -> np.ndarray:
        """That of the least curvature, in scaled coordinates."""
        return self._directions[:, 0]

    def _principal(self, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The curvatures within a subspace, their directions, and their Monte Carlo errors."""
        curvatures, turn = np.linalg.eigh(basis.T @ self._information @ basis)
        directions = basis @ turn
        return curvatures, directions, np.sqrt((((self._noise @ directions) * directions).sum(1) ** 2).sum(0))

    def _flat_directions(self, n_subjects: int) -> tuple[np.ndarray, np.ndarray]:
        """Bases of the directions in which the likelihood does not change, and of the rest.

        Along a ridge every subject's score is zero, or noise, wherever theta is. That tells a ridge from a direction
        that is merely weak; the curvature must then confirm it, since a variance at zero has no score either.
        """
        size = len(self._size)
        signal = self.derivatives.outer - _ONLY_NOISE**2 * self.derivatives.score_noise
        excess, turn = np.linalg.eigh(signal / self._square)
        scoreless = turn[:, excess < _ROUNDING]
        if not scoreless.size:
            return scoreless, np.eye(size)
        curvatures, directions, noise = self._principal(scoreless)
        slack = _SLIGHT if n_subjects > _ENOUGH_FOR_EACH * size else _EXACTLY_FLAT
        flat = directions[:, np.abs(curvatures) < _SIGNIFICANT * noise + slack]
        return flat, np.linalg.svd(flat)[0][:, flat.shape[1] :] if flat.size else np.eye(size)

    def problems(self, coordinates: Coordinates, theta: torch.Tensor) -> dict[int, str]:
        """A phrase for each coordinate that has no standard error."""
        vague = self.unidentified | (self.se > _VAGUE * coordinates.reach.cpu().numpy())
        bounds = coordinates.bounds(theta, torch.from_numpy(self.conditional_se))
        found = dict.fromkeys(np.flatnonzero(vague).tolist(), UNIDENTIFIED)
        return found | {
            position: phrase for position, phrase in bounds.items() if self.conditional_se[position] < _NO_EFFECT
        }

    def _in_standard_errors(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values) / np.where(self.se > 0, self.se, np.inf)

    def in_standard_errors(self, values: np.ndarray) -> float:
        """The largest."""
        return float(self._in_standard_errors(values).max(initial=0.0))

    def each_remaining(self) -> np.ndarray:
        """Newton's step, in standard errors."""
        return self._in_standard_errors(self.covariance @ self.derivatives.score)

    def each_noise(self) -> np.ndarray:
        """Its Monte Carlo error, likewise."""
        variances = (self.covariance @ self.derivatives.score_noise @ self.covariance).diagonal()
        return self._in_standard_errors(np.sqrt(np.abs(variances)))

    def remaining(self) -> float:
        """That of the worst coordinate, or the root mean square along the principal axes if that is more."""
        score = self.derivatives.score
        mean_square = abs(score @ self.covariance @ score) / max(len(score), 1)
        return float(self.each_remaining().max(initial=np.sqrt(mean_square)))

    def step_noise(self) -> float:
        """Likewise for the Monte Carlo error."""
        mean_square = abs(np.sum(self.covariance * self.derivatives.score_noise)) / max(len(self.se), 1)
        return float(self.each_noise().max(initial=np.sqrt(mean_square)))

    def se_noise(self, among: np.ndarray, information_noise: np.ndarray) -> float:
        """The largest relative Monte Carlo error of a standard error, from this noise in the information."""
        usable = among & (self.se > 0)
        rows = self.covariance[usable] / self.se[usable, None]
        change = ((rows @ information_noise) * rows).sum(2)
        return float(0.5 * np.sqrt(np.max((change**2).sum(0), initial=0.0)))

    def length(self, step: np.ndarray) -> float:
        return float(np.linalg.norm(step * self._size))

    def step(self, reach: np.ndarray, radius: float) -> np.ndarray:
        """Newton's step with every curvature taken as downward, damped to stay within each reach and the radius."""
        directions, curvatures = self._directions, self._curvatures
        slope = directions.T @ (self.derivatives.score / self._size)
        # At the bottom of a valley, such as a variance that should not be zero, the slope is no guide.
        slope = np.where(self._rising, np.copysign(np.maximum(np.abs(slope), np.sqrt(curvatures)), slope), slope)
        penalty = np.zeros(len(reach))
        for _ in range(_MOST_DAMPINGS):
            # A large penalty would otherwise round the small curvatures away, and leave the matrix singular.
            matrix = np.diag(curvatures + _EPSILON * penalty.max(initial=0.0)) + directions.T * penalty @ directions
            step = directions @ np.linalg.solve(matrix, slope) / self._size
            excess = np.maximum(np.abs(step) / reach, self.length(step) / radius)
            if not (excess > _OVERSHOOT).any():
                break
            stiffness = 1 / np.maximum(((directions @ np.linalg.inv(matrix)) * directions).sum(1), 1e-300)
            if self.length(step) > _OVERSHOOT * radius:
                stiffness = stiffness.min()  # The radius limits all coordinates alike, as in Levenberg's method.
            penalty += np.where(excess > _OVERSHOOT, np.minimum(excess - 1, _MOST_STIFFENING) * stiffness, 0.0)
        return step / max(excess.max(initial=0.0), 1.0)
