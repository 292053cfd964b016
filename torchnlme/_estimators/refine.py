"""From near the maximum to the maximum: Newton's method in a trust region, on the importance-sampled likelihood."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._density.prior import Near
from .._samplers.importance import Integral
from .._samplers.retries import reliable_integral
from .._samplers.sampler import Sampler
from . import effort
from .edges import Edges
from .effort import Effort, Evidence
from .estimate import NOISE_TOLERANCE, STEP_TOLERANCE, Estimate, shortfall
from .method import Position
from .newton import Flatness, Quadratic
from .pooling import carried_over, pooled
from .posterior import held_by, up_to_the_edges, with_prior
from .trust import Region

_MANY_FOR_EACH = 50  # Subjects for each coordinate, with which the first step can do without the information.
_MOST_ESTIMATES = 200  # Far more than any climb that converges has needed.
_PATIENCE = 25  # Estimates, after which a poor proposal is no longer waited for.
_EXACT_TOLERANCE = 1e-4  # standard errors. Without noise, Newton's last steps cost next to nothing.
_NEAR, _NEAR_A_BOUND = 0.25, 0.5  # standard errors, within which jumps and bounds are looked for
_CLEAR_OF_ZERO = 1.5  # Standard errors. Nearer to zero, the likelihood is far from quadratic in an SD.
_SIGNIFICANT = 3.0  # Monte Carlo errors
# The step, in standard errors, over which the information is reused. The third derivative falls as the root of the
# number of subjects, so the step is given for two numbers of them, and is in proportion between.
_FEW, _MANY = (100, 0.05), (1600, 0.2)
_WILD = (
    4.0  # A trial must not excuse itself by its own noise, so its variance counts for at most this many of the last.
)
_ROUNDING = 1e-10  # Of the log likelihood.
_BESIDE = 1.5  # How far from a corner its sides are tested, in its widths.
_LONG_WAY = 4  # Steps, after which the subjects' modes are looked for again,
_SURVEY_WITHIN = 1.0  # once the maximum is within so many standard errors.
_ROUGH_SE = 0.05  # A relative Monte Carlo error of the standard errors that the user is told of.
_SPARE = 0.5  # Of the spare draws, for following a direction that the data hardly limits.
_CALLS = 30  # About as many calls of the model, or their like, as an estimate makes.


class State(NamedTuple):
    path: tuple[Tensor, ...]  # The start, and each step that was kept. The last is theta.
    sampler: Sampler
    latest: Integral  # The last estimate at theta,
    pooled: Integral  # and the same pooled with those that came just before it.
    region: Region
    metric: Tensor | None = None  # The covariance of theta, as last estimated.
    edges: Edges = Edges(bounded={}, corners={})
    effort: Effort = Effort()
    surveyed: int = 0  # The number of steps after which the subjects' modes were last looked for.
    remaining: float = math.inf  # As in `Position`.
    finished: bool = False
    abandoned: bool = False  # Whether it finished only because going on would take too long.

    @property
    def theta(self) -> Tensor:
        return self.path[-1]


def _regular(theta: Tensor, problems: dict[int, str]) -> np.ndarray:
    """Which coordinates have a standard error."""
    return ~np.isin(np.arange(len(theta)), list(problems))


class Refinement:
    """A `Method`. Without `move`, it only measures the likelihood and how far the maximum is.

    If `lean`, the estimates are as accurate as ever, but the likelihood and the standard errors may be rough.
    """

    name = "refining"

    def __init__(self, density: Density, generator: torch.Generator, move: bool = True, lean: bool = False) -> None:
        self._density, self._generator, self._move, self._lean = density, generator, move, lean

    def begin(self, theta: Tensor, modes: Tensor) -> State:
        density = self._density
        many = self._move and density.dimension > 0 and density.n_subjects >= _MANY_FOR_EACH * len(theta) > 0
        state = self.begin_near(Sampler.at_first(density, theta, modes, self._generator), theta, information=not many)
        return self._after_a_scoring_step(state) if many else state

    def begin_near(self, sampler: Sampler, theta: Tensor, information: bool = True) -> State:
        """With proposals that already suit theta."""
        first, sampler = reliable_integral(self._density, sampler, theta, self._generator, None, information)
        return State(path=(theta,), sampler=sampler, latest=first, pooled=first, region=Region.at_first(len(theta)))

    def _after_a_scoring_step(self, state: State) -> State:
        """The outer product of the scores stands for the information (Berndt, Hall, Hall and Hausman 1974)."""
        first = state.latest
        if first.usable:
            posterior, prior = self._posterior(state.edges, state.theta, first)
            quadratic = Quadratic(replace(posterior, information=posterior.outer), self._density.n_subjects, Flatness())
            step = up_to_the_edges(quadratic, self._reach(state), math.inf, prior)
            state, kept = self._tried(state, posterior, step, same_information=False)
            if kept:
                return state._replace(pooled=state.latest)
        return self._afresh(state)

    def _posterior(self, edges: Edges, theta: Tensor, integral: Integral) -> tuple[Integral, Near]:
        """The integral with the prior's derivatives added. The states hold the likelihood's alone, to be pooled."""
        prior = self._density.prior.near(theta, integral.score)
        return edges.without_held(with_prior(integral, prior)), prior

    def position(self, state: State) -> Position:
        integral, sampler = state.pooled, state.sampler
        height = integral.loglik + self._density.prior(state.theta)
        return Position(
            path=state.path,
            modes=sampler.peaks().to(self._density.dtype),
            height=height if math.isfinite(height) else -math.inf,
            height_se=math.sqrt(integral.loglik_variance),
            remaining=state.remaining,
            finished=state.finished,
            spent=self._density.cost.share(sampler.spent, _CALLS * sampler.estimates),
        )

    def step(self, state: State) -> State:
        """The next estimate, from a step or from more points; or the same one, finished."""
        density = self._density
        if not state.pooled.usable or state.sampler.estimates >= _MOST_ESTIMATES or state.region.collapsed:
            return state._replace(finished=True)
        flatness = state.region.flatness(density.coordinates, noise_is_final=state.effort.exhausted)
        posterior, prior = self._posterior(state.edges, state.theta, state.pooled)
        quadratic = Quadratic(posterior, density.n_subjects, flatness)
        remaining, noise = quadratic.remaining(), quadratic.step_noise()
        state = state._replace(metric=torch.from_numpy(quadratic.covariance).to(density.device), remaining=remaining)

        tolerance = STEP_TOLERANCE if density.dimension else _EXACT_TOLERANCE
        arrived = not self._move or (remaining <= tolerance and (quadratic.concave or quadratic.doubtful))
        state, revised = self._revised(state, quadratic, arrived)
        if revised:
            return self._afresh(state._replace(region=state.region.reopened()))

        problems = state.edges.problems(density.coordinates, state.theta, quadratic) | held_by(prior)
        evidence = Evidence(state.latest, posterior, quadratic, _regular(state.theta, problems))
        to_go = remaining if self._move else 0.0
        planned, sampler = effort.plan(density, state.effort, state.sampler, evidence, to_go, self._lean)
        state = state._replace(effort=planned, sampler=sampler)

        accurate = planned.sufficient and (not state.pooled.poor or sampler.estimates > _PATIENCE)
        lost_in_noise = planned.exhausted and noise > NOISE_TOLERANCE and remaining < _SIGNIFICANT * noise
        if accurate and (arrived or lost_in_noise):
            return self._finished_if_corners_hold(state)
        regular = not (problems or state.pooled.poor) and noise <= NOISE_TOLERANCE
        if self._lean and self._move and regular and (last := self._last_step(state, evidence, prior)):
            return last
        if effort.is_out_of_reach(density, sampler, remaining, noise):
            return state._replace(finished=True, abandoned=True)
        return self._advanced(state, evidence, prior)

    def _last_step(self, state: State, evidence: Evidence, prior: Near) -> State | None:
        """After Newton's step, with no estimate at its end, if that is sure to be well within the tolerance."""
        density, quadratic = self._density, evidence.quadratic
        step = quadratic.covariance @ evidence.pooled.score
        sds = np.array([entry.is_signed_sd for entry in density.coordinates.free], dtype=bool)
        near_zero = sds & (state.theta.abs().cpu().numpy() < _CLEAR_OF_ZERO * quadratic.se)
        smooth = quadratic.concave and not (quadratic.doubtful or near_zero.any() or state.region.rejections)
        within = ((step > prior.lowest) & (step < prior.highest)).all() and state.remaining < _NEAR
        if not (smooth and within and effort.left_after_a_step(evidence, density.n_subjects) < STEP_TOLERANCE / 2):
            return None
        theta = state.theta + state.theta.new_tensor(step)
        there = carried_over(density, state.pooled, state.pooled, step)
        if prior.gradient.any():  # A prior may be much further from quadratic than the likelihood is.
            after = Quadratic(self._posterior(state.edges, theta, there)[0], density.n_subjects, Flatness())
            if not (after.concave and after.remaining() < STEP_TOLERANCE / 2):
                return None
        return state._replace(path=(*state.path, theta), latest=there, pooled=there, finished=True)

    def _revised(self, state: State, quadratic: Quadratic, arrived: bool) -> tuple[State, bool]:
        """Near the maximum, look for what the estimates so far did not allow for. Also gives whether there is any."""
        density, sampler, edges = self._density, state.sampler, state.edges
        if not density.dimension:
            return state, False

        def within(distance: float) -> bool:
            return state.remaining < max(distance, _SIGNIFICANT * quadratic.step_noise())

        if len(state.path) - 1 - state.surveyed > _LONG_WAY * (1 + state.surveyed) and within(_SURVEY_WITHIN):
            known = state.pooled.each_loglik, state.pooled.probabilities
            sampler, found = sampler.resurveyed(density, state.theta, *known, self._generator)
            state = state._replace(sampler=sampler, surveyed=len(state.path) - 1)
            if found:
                return state._replace(remaining=math.inf), True
        if self._move and within(_NEAR_A_BOUND):
            edges = edges.with_bounds(density.coordinates, state.theta, quadratic)
        rough = sampler.rough
        if arrived or within(_NEAR) or state.region.rejections:
            rough = rough | state.pooled.jumps
        changed = edges.held != state.edges.held or bool((rough != sampler.rough).any())
        return state._replace(edges=edges, sampler=sampler._replace(rough=rough)), changed

    def _advanced(self, state: State, evidence: Evidence, prior: Near) -> State:
        density, quadratic, held = self._density, evidence.quadratic, state.edges.held
        step, region = np.zeros(len(state.theta)), state.region
        if self._move and effort.is_worth_a_step(state.remaining, quadratic.step_noise()):
            step, region = region.step(quadratic, density.coordinates, self._reach(state), prior)
        short = float(np.interp(math.sqrt(density.n_subjects), np.sqrt([_FEW[0], _MANY[0]]), [_FEW[1], _MANY[1]]))
        # Where a prior sets the standard error, the likelihood may bend within a small part of one.
        steady = quadratic.in_standard_errors(step) < short and not prior.gradient.any()
        same_information = state.effort.information_is_final and steady

        state, kept = self._tried(state._replace(region=region), evidence.pooled, step, same_information)
        unchanged = state.edges.held == held
        if not kept:
            state = state._replace(region=state.region.shrunk(quadratic.length(step)))
            return state if unchanged and not density.dimension else self._afresh(state)
        state = state._replace(region=state.region.grown(quadratic.length(step)))
        if not (unchanged and density.dimension):
            return state._replace(pooled=state.latest)
        both = pooled(density, state.pooled, state.latest, step, quadratic, evidence.regular)
        return state._replace(pooled=state.edges.without_held(both))

    def _reach(self, state: State) -> np.ndarray:
        return self._density.coordinates.reach_at(state.theta, state.sampler.informed(self._density))

    def _integral(self, state: State, theta: Tensor, information: bool = True) -> tuple[Integral, Sampler]:
        sampler = state.sampler if theta is state.theta else state.sampler.moved(self._density, state.theta, theta)
        return reliable_integral(self._density, sampler, theta, self._generator, state.metric, information)

    def _afresh(self, state: State) -> State:
        """With an estimate at theta that owes nothing to the earlier ones."""
        integral, sampler = self._integral(state, state.theta)
        integral = state.edges.without_held(integral)
        return state._replace(sampler=sampler, latest=integral, pooled=integral)

    def _tried(self, state: State, here: Integral, step: np.ndarray, same_information: bool) -> tuple[State, bool]:
        """After the step, unless the posterior is lower there by more than its noise. Also gives whether it was kept.

        `here` is the posterior at its start. The estimate there becomes `latest`, and is not yet pooled.
        """
        density, current, moving = self._density, state.pooled, bool(step.any())
        theta = state.theta + state.theta.new_tensor(step) if moving else state.theta
        trial, sampler = self._integral(state, theta, information=not same_information)
        if same_information:
            reused = "complete", "information", "information_noise", "probes"
            trial = replace(trial, **{name: getattr(current, name) for name in reused})
        if not moving:
            return state._replace(sampler=sampler, latest=state.edges.without_held(trial)), True
        if trial.usable:
            there = self._posterior(state.edges, theta, trial)[0]
            state = state._replace(edges=state.edges.with_corners(density.coordinates, step, here, there))

        variance = current.loglik_variance + min(trial.loglik_variance, _WILD * state.latest.loglik_variance)
        slack = _SIGNIFICANT * math.sqrt(variance) + _ROUNDING * abs(current.loglik)
        height = trial.loglik + density.prior(theta)
        if not (trial.usable and height >= current.loglik + density.prior(state.theta) - slack):
            return state._replace(sampler=state.sampler.charged_for(sampler)), False
        region = state.region.after(height, slack, dear=sampler.spent > _SPARE * density.cost.spare_draws)
        latest = state.edges.without_held(trial)
        return state._replace(path=(*state.path, theta), sampler=sampler, latest=latest, region=region), True

    def _finished_if_corners_hold(self, state: State) -> State:
        """The likelihood must still fall on both sides of each corner. One where it does not is let go."""
        corners = dict(state.edges.corners)
        for (position, width), side in itertools.product(state.edges.corners.items(), (-1, 1)):
            beside = state.theta.clone()
            beside[position] += side * _BESIDE * width
            integral, sampler = self._integral(state, beside, information=False)
            state = state._replace(sampler=state.sampler.charged_for(sampler))
            if side * with_prior(integral, self._density.prior.near(beside, integral.score)).score[position] > 0:
                corners.pop(position, None)
        if corners == state.edges.corners:
            return state._replace(finished=True)
        return self._afresh(state._replace(edges=state.edges._replace(corners=corners)))

    def interim(self, state: State) -> Estimate:
        return self.conclude(state)

    def conclude(self, state: State) -> Estimate:
        density = self._density
        integral, prior = self._posterior(state.edges, state.theta, state.pooled)
        estimate = replace(
            Estimate.unfinished(density, state.path, state.sampler.peaks().to(density.dtype), ""),
            loglik=integral.loglik,
            loglik_se=math.sqrt(integral.loglik_variance),
            each_loglik=integral.each_loglik,
            probabilities=integral.probabilities,
            moments=integral.each_moments,
            information=integral.information,
            outer=integral.outer,
        )
        if not math.isfinite(integral.loglik):
            lost = density.named(~integral.each_loglik.isfinite())
            return replace(estimate, failure=f"the likelihood of subject {lost} cannot be computed at these values")
        if not integral.usable:
            failure = "the model's derivatives are not finite at likely values of the random effects"
            return replace(estimate, failure=failure)

        flatness = state.region.flatness(density.coordinates, noise_is_final=state.finished and not state.abandoned)
        quadratic = Quadratic(integral, density.n_subjects, flatness)
        failure = shortfall(quadratic, density.coordinates, advise=self._move and state.finished)
        if integral.poor and not failure:
            who = density.named(state.sampler.poor)
            failure = f"importance sampling is unreliable for subject {who}. Look for outliers there"
        problems = state.edges.problems(density.coordinates, state.theta, quadratic) | held_by(prior)
        se_noise = quadratic.se_noise(_regular(state.theta, problems), integral.information_noise)
        rough = f"The standard errors have a Monte Carlo error of up to {se_noise:.0%}. Less would have taken long."
        return replace(
            estimate,
            notes=(rough,) if se_noise > _ROUGH_SE and not failure else (),
            covariance=quadratic.covariance + quadratic.weak_covariance if quadratic.concave else estimate.covariance,
            problems=problems,
            remaining=quadratic.remaining(),
            noise=quadratic.step_noise(),
            failure=failure,
        )
