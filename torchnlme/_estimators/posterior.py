"""From the likelihood's derivatives to the posterior's, and steps that stop at the prior's edges."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._density.coordinates import AT_EDGE
from .._density.prior import Near
from .._samplers.importance import Derivatives
from .newton import Quadratic

Summed = TypeVar("Summed", bound=Derivatives)

_SHORTEST = 1e-12  # Of the step that was wanted. A reach must be above 0.


def flat_in(held: np.ndarray, derivatives: Summed) -> Summed:
    """As if the function did not change with these coordinates, which takes them out of every step."""
    if not held.any():
        return derivatives
    matrices = "score_noise", "outer", "information", "information_noise"
    return replace(
        derivatives,
        score=derivatives.score * ~held,
        complete=derivatives.complete * ~held,
        **{name: getattr(derivatives, name) * np.outer(~held, ~held) for name in matrices},
    )


def prior_information(prior: Near) -> np.ndarray:
    """Its positive part: what the outer product of the scores would gain from the study that the prior stands for."""
    size = np.sqrt(np.abs(prior.information.diagonal()))
    square = np.outer(*[np.where(size > 0, size, 1.0)] * 2)
    curvatures, axes = np.linalg.eigh(prior.information / square)
    return axes * curvatures.clip(min=0) @ axes.T * square


def with_prior(likelihood: Summed, prior: Near) -> Summed:
    if not (prior.gradient.any() or prior.information.any()):
        return flat_in(prior.held, likelihood)
    posterior = replace(
        likelihood,
        score=likelihood.score + prior.gradient,
        outer=likelihood.outer + prior_information(prior),
        information=likelihood.information + prior.information,
    )
    return flat_in(prior.held, posterior)


def held_by(prior: Near) -> dict[int, str]:
    """As in `Estimate.problems`."""
    return dict.fromkeys(np.flatnonzero(prior.held).tolist(), AT_EDGE)


def up_to_the_edges(quadratic: Quadratic, reach: np.ndarray, radius: float, prior: Near) -> np.ndarray:
    """`Quadratic.step`. A coordinate that would cross an edge stops on it, and the others' steps allow for that."""
    wanted = quadratic.step(reach, radius)
    stopped = wanted.clip(prior.lowest, prior.highest)
    crossing = (stopped != wanted) & ~prior.held
    if not crossing.any():
        return stopped
    shorter = np.where(crossing, np.maximum(np.abs(stopped), _SHORTEST * np.abs(wanted)), reach)
    return np.where(crossing, stopped, quadratic.step(shorter, radius).clip(prior.lowest, prior.highest))
