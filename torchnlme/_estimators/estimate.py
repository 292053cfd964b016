"""What every estimator gives."""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from .._density.density import Shape
from .newton import Quadratic

STEP_TOLERANCE = 0.03  # standard errors
NOISE_TOLERANCE = 0.02  # standard errors


@dataclass
class Estimate:
    """Where an estimator ended.

    `covariance` is that of theta, and `problems` has a phrase for some of its coordinates.
    """

    theta: Tensor
    loglik: float
    loglik_se: float
    each_loglik: Tensor
    centre: Tensor  # A start for each subject's mode.
    moments: Tensor | None
    information: np.ndarray
    outer: np.ndarray
    covariance: np.ndarray
    problems: dict[int, str]
    remaining: float
    noise: float
    failure: str  # Why it has not converged, or nothing.
    path: list[Tensor] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    inner: Shape | None = None  # What the modes maximise, where that is not the joint density.


def shortfall(quadratic: Quadratic) -> str:
    """Why this is not the maximum to within the tolerances, or nothing."""
    if not quadratic.concave:
        return "the likelihood curves upward in some direction, so this is not a maximum"
    if quadratic.sloping:
        return "the likelihood still rises in a direction in which it has no curvature"
    if not quadratic.remaining() <= STEP_TOLERANCE:
        return f"the maximum is still {quadratic.remaining():.2f} standard errors away"
    if quadratic.step_noise() > NOISE_TOLERANCE:
        return f"the Monte Carlo error of the estimates is still {quadratic.step_noise():.2f} standard errors"
    return ""
