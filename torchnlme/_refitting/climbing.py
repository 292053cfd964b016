"""A refit: a climb that begins with what is known about a maximum nearby, by either kind of method."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.coordinates import UNIDENTIFIED, Coordinates
from .._density.mixture_density import AnyModelDensity
from .._estimators import plateaus
from .._estimators.approximate import Approximated
from .._estimators.estimate import Estimate
from .._estimators.landscape import Spot
from .._estimators.method import Method
from .._estimators.newton import Flatness, Quadratic
from .._estimators.posterior import up_to_the_edges, with_prior
from .._estimators.refine import Refinement
from .._estimators.run import run_approximation, run_saem
from .._estimators.settings import SAEM
from .._model.links import LOG
from .._progress import Progress
from .._samplers.importance import Derivatives, integrate
from .._samplers.retries import reliable_integral
from .._samplers.sampler import Sampler

_LEAST_RATIO = 0.2  # Of a variance after a leap, to that before it.
_LONGEST_LEAP = 5.0  # Standard errors for the root of each coordinate, over which a quadratic is worth following.
_MOST_ESTIMATES = 8  # For an accurate height. Each has up to four times the points of the last.
_SPARE, _FOR_EACH = 0.5, 4096  # They end with one that takes this share of the spare draws, and so many a subject.
_MOST_POINTS = 2**16


class Footing(NamedTuple):
    """What is known at one theta. It is of the likelihood alone."""

    theta: Tensor
    modes: Tensor
    sampler: Sampler | None  # For the exact likelihood.
    each_score: Tensor  # `[subjects, theta]`
    information: np.ndarray

    def of(self, density: AnyModelDensity, subjects: Tensor) -> "Footing":
        """For some of the density's subjects, which may come more than once. The information stays as it is."""
        units = density.units(subjects)
        sampler = self.sampler and self.sampler.of(units)
        return self._replace(modes=self.modes[units], sampler=sampler, each_score=self.each_score[subjects])

    def derivatives(self) -> Derivatives:
        scores, silent = self.each_score.numpy(), np.zeros_like(self.information)
        return Derivatives(
            score=scores.sum(0),
            score_noise=silent,
            outer=scores.T @ scores,
            complete=(scores**2).sum(0),
            information=self.information,
            information_noise=silent[None],
        )


class Top(NamedTuple):
    """Where a climb ended."""

    estimate: Estimate
    footing: Footing | None  # None after a whole search.


def _method(density: AnyModelDensity, method: str, generator: torch.Generator, move: bool) -> Method[Any]:
    if method == "saem":
        return Refinement(density, generator, move, lean=True)
    return Approximated(density, method, generator, move, lean=move)


def _finished(climber: Method[Any], state: Any) -> Any:
    while not state.finished:
        state = climber.step(state)
    return state


def _footing(climber: Method[Any], state: Any) -> Footing:
    position = climber.position(state)
    if isinstance(climber, Approximated):
        return Footing(position.theta, position.modes, None, state.point.each_score, state.information)
    integral = state.pooled
    return Footing(position.theta, position.modes, state.sampler, integral.each_score, integral.information)


def measure(density: AnyModelDensity, method: str, modes: Tensor, generator: torch.Generator) -> Footing:
    """At the density's start."""
    climber = _method(density, method, generator, move=False)
    state = _finished(climber, climber.begin(density.coordinates.start, modes))
    if isinstance(climber, Refinement) and state.sampler.estimates > 1:
        # The points that the first proposals needed would burden every refit.
        state = _finished(climber, climber.begin_near(state.sampler.with_first_points(density), state.theta))
    return _footing(climber, state)


def glance(density: AnyModelDensity, method: str, known: Footing, generator: torch.Generator) -> Footing:
    """The same from a footing at that theta, whose scores and information are not used; and with any accuracy."""
    climber = _method(density, method, generator, move=False)
    state = _begun(climber, density, known, known.theta, generator)
    return _footing(climber, _finished(climber, state) if isinstance(climber, Approximated) else state)


def _begun(
    climber: Method[Any], density: AnyModelDensity, known: Footing, theta: Tensor, generator: torch.Generator
) -> Any:
    if isinstance(climber, Approximated):
        return climber.begin_near(Spot(known.theta, known.modes), known.information, theta)
    assert isinstance(climber, Refinement)
    return climber.begin_near(_sampler_at(density, known, theta, generator), theta)


def _sampler_at(density: AnyModelDensity, known: Footing, theta: Tensor, generator: torch.Generator) -> Sampler:
    if known.sampler is None:
        return Sampler.at_first(density, theta, known.modes, generator)
    return known.sampler.moved(density, known.theta, theta).with_nothing_spent()


def leap(density: AnyModelDensity, known: Footing) -> Tensor:
    """Newton's step from the footing, which costs nothing."""
    likelihood, coordinates = known.derivatives(), density.coordinates
    if not np.isfinite(likelihood.information + likelihood.outer).all():
        return known.theta
    prior = density.prior.near(known.theta, likelihood.score)
    quadratic = Quadratic(with_prior(likelihood, prior), density.n_subjects, Flatness(noise_is_final=True))
    step = up_to_the_edges(quadratic, coordinates.reach.numpy(), _LONGEST_LEAP * math.sqrt(len(known.theta) + 1), prior)
    step = _in_variances(coordinates, known.theta.numpy(), step)
    return density.prior.within(known.theta + torch.from_numpy(step))


def _in_variances(coordinates: Coordinates, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Scoring is exact in a normal sample's variance, and far from it in its SD. So SDs move as variances would."""
    step = step.copy()
    for position, (entry, value) in enumerate(zip(coordinates.free, theta)):
        if entry.is_signed_sd and abs(value) > 0:
            step[position] = value * (math.sqrt(max(1 + 2 * step[position] / value, _LEAST_RATIO)) - 1)
        elif entry.kind in ("omega", "error") and entry.link is LOG:
            step[position] = math.log(max(1 + 2 * step[position], _LEAST_RATIO)) / 2
    return step


def climb(
    density: AnyModelDensity, method: str, known: Footing, generator: torch.Generator, start: Tensor | None = None
) -> Top:
    """To the nearest maximum, to within the tolerance of any fit. It begins at `start`, or else after a leap."""
    climber = _method(density, method, generator, move=True)
    state = _begun(climber, density, known, leap(density, known) if start is None else start, generator)
    if not math.isfinite(climber.position(state).height):
        state = _begun(climber, density, known, known.theta, generator)
    state = _finished(climber, state)
    if not math.isfinite(climber.position(state).height):
        return Top(Estimate.unfinished(density, (known.theta,), None, "its likelihood cannot be computed"), None)
    estimate = climber.conclude(state)
    if isinstance(climber, Refinement) and UNIDENTIFIED in estimate.problems.values():
        # A rough information may hide a curvature in its noise.
        climber = Refinement(density, generator)
        state = _finished(climber, climber.begin_near(state.sampler.with_nothing_spent(), state.theta))
        estimate = climber.conclude(state)
    return Top(estimate, _footing(climber, state))


def height(density: AnyModelDensity, estimate: Estimate) -> float:
    """With the log prior; -inf if there is none."""
    return float(np.nan_to_num(estimate.loglik + density.prior(estimate.theta), nan=-math.inf, neginf=-math.inf))


def refit(
    density: AnyModelDensity, method: str, known: Footing, generator: torch.Generator, start: Tensor | None = None
) -> Top:
    """A climb, and the search's tests of its maximum. If either fails, a whole search from the density's start."""
    top = climb(density, method, known, generator, start)
    estimate, higher = top.estimate, None
    if not estimate.failure:
        estimate, higher, _ = plateaus.tested(density, estimate, estimate.centre)
    if not estimate.failure and higher is None:
        return top._replace(estimate=estimate)
    seed, silent = int(torch.randint(2**62, (), generator=generator)), Progress(False)
    if method == "saem":
        searched = run_saem(density, SAEM(), seed, silent)
    else:
        searched = run_approximation(density, method, True, seed, silent, None)
    if searched.interrupted:
        raise KeyboardInterrupt
    better = not searched.failure or height(density, searched) > height(density, estimate)
    return Top(searched, None) if better else top._replace(estimate=estimate)


def likelihood_at(
    density: AnyModelDensity,
    method: str,
    known: Footing,
    theta: Tensor,
    generator: torch.Generator,
    se: float,
    floor: float = -math.inf,
) -> tuple[float, float]:
    """The log likelihood and its error: at most `se` if that can be afforded, and it is above `floor`."""
    if method != "saem":
        return Approximated(density, method, generator).at(theta, Spot(known.theta, known.modes)).loglik, 0.0
    sampler = _sampler_at(density, known, theta, generator)
    integral, sampler = integrate(density, sampler, theta, generator, information=False)
    most, spent = max(_SPARE * density.cost.spare_draws, _FOR_EACH * density.n_units), 0.0
    for _ in range(_MOST_ESTIMATES):
        excess = integral.loglik_variance / se**2
        if not (excess > 1 or integral.poor) or integral.loglik < floor or sampler.spent - spent > most:
            break
        factors, spent = (min(2 * excess, 4**sampler.rate), 0.0), sampler.spent
        if excess > 1:
            allocation = sampler.allocation.with_more_points(density, factors, sampler.rate, _MOST_POINTS)
            sampler = sampler._replace(allocation=allocation)
        integral, sampler = reliable_integral(density, sampler, theta, generator, None, information=False)
    return integral.loglik, math.sqrt(integral.loglik_variance)
