"""What every estimator gives."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.coordinates import Coordinates
from .._density.density import Density, Shape
from .._errors import listed
from .newton import Quadratic

INTERRUPTED = "it was interrupted"  # How a failure begins after Ctrl-C.
STEP_TOLERANCE = 0.03  # standard errors
NOISE_TOLERANCE = 0.02  # standard errors
_SIGNIFICANT = 4.0  # Monte Carlo errors. Within them, the error is the better thing to tell the user of.
_CHIEF = 0.5  # A message names the coordinates that have at least this much of the largest share in a direction.


class Maximum(NamedTuple):
    loglik: float
    theta: Tensor


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """Where an estimator ended."""

    theta: Tensor
    loglik: float
    loglik_se: float
    each_loglik: Tensor
    probabilities: Tensor | None  # `[subjects, classes]`
    centre: Tensor  # Near each unit's highest mode.
    moments: Tensor | None  # As in `Integral.each_moments`.
    information: np.ndarray
    outer: np.ndarray
    covariance: np.ndarray  # Of theta.
    problems: dict[int, str]  # A phrase for each coordinate that has no standard error.
    remaining: float  # The distance to the maximum,
    noise: float  # and its Monte Carlo error, in standard errors.
    failure: str  # Why it has not converged, or nothing.
    path: tuple[Tensor, ...] = ()
    rivals: tuple[Maximum, ...] = ()  # The other maxima that were found, the highest first.
    notes: tuple[str, ...] = ()
    interrupted: bool = False  # If so the user is waiting, and what follows should be quick.
    inner: Shape | None = None  # What the modes maximise, where that is not the joint density.

    @classmethod
    def unfinished(cls, density: Density, path: tuple[Tensor, ...], modes: Tensor | None, failure: str) -> "Estimate":
        """The last values, with no likelihood or standard errors."""
        unknown = np.full((len(path[-1]), len(path[-1])), np.nan)
        return cls(
            theta=path[-1],
            loglik=np.nan,
            loglik_se=np.nan,
            each_loglik=density.zeros(len(density.labels)) + torch.nan,
            probabilities=None,
            centre=density.zeros(density.size, density.dimension) if modes is None else modes,
            moments=None,
            information=unknown,
            outer=unknown,
            covariance=unknown,
            problems={},
            remaining=np.nan,
            noise=np.nan,
            failure=failure,
            path=path,
        )


def chiefly(coordinates: Coordinates, shares: np.ndarray) -> str:
    """The names of the coordinates that have most to do with something."""
    shares = np.abs(np.nan_to_num(shares))
    order = [position for position in np.argsort(-shares) if shares[position] >= _CHIEF * shares.max()]
    return listed([coordinates.free[position].name for position in order], 4)


def shortfall(quadratic: Quadratic, coordinates: Coordinates, advise: bool) -> str:
    """Why this is not the maximum to within the tolerances, or nothing. With `advise`, also what to do about it."""
    noise = quadratic.step_noise()
    lost_in_noise = noise > NOISE_TOLERANCE and quadratic.remaining() < _SIGNIFICANT * noise
    if not quadratic.concave and not (lost_in_noise and quadratic.doubtful):
        names = chiefly(coordinates, quadratic.lowest_direction())
        reason = f"the likelihood curves upward along {names}, so this is not a maximum"
        remedy = "Fix what is named or take it out, or start from other values"
    elif quadratic.sloping.any():
        reason = (
            f"the likelihood still rises along {chiefly(coordinates, quadratic.sloping)}, where it has no curvature"
        )
        remedy = "Fix what is named, or take it out"
    elif not (quadratic.remaining() <= STEP_TOLERANCE or lost_in_noise):
        names = chiefly(coordinates, quadratic.each_remaining())
        reason = f"the maximum is still {quadratic.remaining():.2f} standard errors away, chiefly in {names}"
        remedy = "Fit again from fit.model; if that comes no nearer, fix what is named"
    elif noise > NOISE_TOLERANCE:
        names = chiefly(coordinates, quadratic.each_noise())
        reason = f"the Monte Carlo error of the estimates is still {noise:.2f} standard errors, chiefly in {names}"
        remedy = "Fix what is named, or take out the random effects with the most shrinkage"
    else:
        return ""
    return f"{reason}. {remedy}" if advise else reason
