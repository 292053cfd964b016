"""What a noisy score and information matrix say: the next step, the standard errors, and what is not identified.

The matrices are as small as theta, so this runs in NumPy. Each coordinate is scaled by its own information, which makes
every threshold independent of units.
"""

import numpy as np
import torch

from .._density.coordinates import UNIDENTIFIED, Coordinates
from .._samplers.importance import Derivatives

_SIGNIFICANT = 4.0  # Monte Carlo standard errors
_ROUNDING = 1e-11
_SLIGHT = 2e-3  # Just off a curved ridge there is a little curvature.
_INVOLVED = 0.03  # The share of a flat direction from which a coordinate counts as part of it.


class Quadratic:
    """If `noise_is_final`, a curvature that cannot be told from zero counts as zero.

    If `creeping`, so does a slight one.
    """

    def __init__(
        self, derivatives: Derivatives, n_subjects: int, noise_is_final: bool = False, creeping: bool = False
    ) -> None:
        self.derivatives = derivatives
        size = np.sqrt(np.maximum(np.abs(derivatives.information.diagonal()), derivatives.complete))
        self._size = np.where(size > 1e-150, size, 1.0)
        self._square = np.outer(self._size, self._size)
        self._information, self._noise = (
            derivatives.information / self._square,
            derivatives.information_noise / self._square,
        )
        flat, rest = self._flat_directions(n_subjects)
        curvatures, directions, noise = self._principal(rest)
        doubtful = np.abs(curvatures) < _SIGNIFICANT * noise + (_SLIGHT if creeping else _ROUNDING)
        if noise_is_final or creeping:
            flat = np.hstack([flat, directions[:, doubtful]])
            curvatures, directions, noise, doubtful = (
                curvatures[~doubtful],
                directions[:, ~doubtful],
                noise[~doubtful],
                doubtful[~doubtful],
            )
        slopes, spread = (
            flat.T @ (derivatives.score / self._size),
            flat.T @ (derivatives.score_noise / self._square) @ flat,
        )
        self.sloping = bool(
            (np.abs(slopes) > 0.1 + 5 * np.sqrt(np.abs(spread.diagonal()))).any()
        )  # along a flat direction
        self.unidentified = np.sqrt((flat**2).sum(1)) > _INVOLVED
        self.doubtful = bool(doubtful.any())  # More points are needed to tell some curvature from zero.
        self._rising = (curvatures < 0) & ~doubtful
        self.concave = bool((curvatures > 0).all())
        self._curvatures, self._directions = np.maximum(np.abs(curvatures), 2 * noise + _ROUNDING), directions
        self.covariance = directions / self._curvatures @ directions.T / self._square
        self.se = np.sqrt(self.covariance.diagonal())
        self.conditional_se = 1 / np.sqrt(np.maximum(np.abs(derivatives.information.diagonal()), 1e-300))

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
        excess, turn = np.linalg.eigh((self.derivatives.outer - 9 * self.derivatives.score_noise) / self._square)
        curvatures, directions, noise = self._principal(turn[:, excess < _ROUNDING])
        slack = _SLIGHT if n_subjects > 2 * size else 1e-8
        flat = directions[:, np.abs(curvatures) < _SIGNIFICANT * noise + slack]
        return flat, np.linalg.svd(flat)[0][:, flat.shape[1] :] if flat.size else np.eye(size)

    def problems(self, coordinates: Coordinates, theta: torch.Tensor) -> dict[int, str]:
        """A phrase for each coordinate that has no standard error."""
        vague = self.unidentified | (self.se > 10 * coordinates.reach.cpu().numpy())
        bounds = coordinates.bounds(theta, torch.from_numpy(self.conditional_se))
        found = dict.fromkeys(np.flatnonzero(vague).tolist(), UNIDENTIFIED)
        return found | {
            position: phrase for position, phrase in bounds.items() if self.conditional_se[position] < 1e100
        }

    def in_standard_errors(self, values: np.ndarray) -> float:
        return float(np.max(np.abs(values) / np.where(self.se > 0, self.se, np.inf), initial=0.0))

    def remaining(self) -> float:
        """Newton's step in standard errors: that of the worst coordinate, or the root mean square along the principal
        axes.
        """
        step = self.covariance @ self.derivatives.score
        return max(
            self.in_standard_errors(step), float(np.sqrt(abs(step @ self.derivatives.score) / max(len(step), 1)))
        )

    def step_noise(self) -> float:
        """The Monte Carlo error of that step, likewise."""
        spread = self.covariance @ self.derivatives.score_noise
        worst = self.in_standard_errors(np.sqrt(np.abs((spread @ self.covariance).diagonal())))
        return max(worst, float(np.sqrt(abs(spread.trace()) / max(len(spread), 1))))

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
        for _ in range(60):
            matrix = np.diag(curvatures) + directions.T * penalty @ directions
            step = directions @ np.linalg.solve(matrix, slope) / self._size
            excess = np.maximum(np.abs(step) / reach, self.length(step) / radius)
            if not (excess > 1.1).any():
                break
            stiffness = 1 / np.maximum(((directions @ np.linalg.inv(matrix)) * directions).sum(1), 1e-300)
            wider = self.length(step) > 1.1 * radius
            penalty += np.where(
                excess > 1.1, np.minimum(excess - 1, 3) * (stiffness.min() if wider else stiffness), 0.0
            )
        return step / max(excess.max(initial=0.0), 1.0)
