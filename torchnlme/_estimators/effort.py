"""How many points the next estimate should have.

Far from the maximum, a rough score and information give as good a step as exact ones. So each is asked to be accurate
only in proportion to the distance that remains, and points rise as that shrinks.
"""

import math
from typing import NamedTuple

import numpy as np

from .._density.density import Density
from .._samplers.allocation import Allocation
from .._samplers.importance import Integral
from .._samplers.sampler import Sampler
from .estimate import NOISE_TOLERANCE, STEP_TOLERANCE
from .newton import Quadratic

# The estimates' Monte Carlo error is itself only estimated, so the aim lies below the tolerance.
_AIM_SHARE = 0.8
_AIM, _ACCURATE = _AIM_SHARE * NOISE_TOLERANCE, 0.95 * NOISE_TOLERANCE
_LOGLIK_NOISE, _LEAST_LOGLIK_NOISE = 0.003, 0.02  # At best: for each subject, and in all.
_CLOSE_ENOUGH = 1.5  # A variance within this factor of its aim is not worth another estimate.
_NEAR = 0.15  # standard errors. From here the next estimate may be the last, so it gets its full accuracy.
_QUADRATIC = 1.0  # standard errors, within which Newton's method can be expected to square the distance
_FAR = 2.0  # standard errors, beyond which any information will do
_CUBIC = 1.2  # One subject's third derivative, in standard errors, until the steps have shown it.
# Short of near, the step should be this many times its own error. A large error is often one point's in a tail, and is
# then underestimated, so it needs the second ratio. Without that no step is taken, since it would discard the pool.
_SIGNAL, _LARGE_NOISE, _SIGNAL_IF_LARGE = 2.5, 0.15, 4.0
_ROUGH_SE_NOISE = 0.15  # Short of near, the standard errors should be this accurate,
_FAR_PROBES = 1.0  # but not if the probes would take more than this share of the draws that the points take.
_MOST_GROWTH = 4.0  # of the points, from one estimate to the next
# An estimate that takes this share of the spare draws is dear. Its points then only double, since proposals that have
# just learnt may need no more; and they halve if they are this many times what is needed.
_DEAR, _DEAR_GROWTH, _SURPLUS = 0.25, 2.0, 3.0
_SAFETY = 1.2  # Points are raised for this much less variance than is needed.
_MOST_POINTS = 2048  # For a subject, in each replicate, and for each of `Cost.free_draws`.
# The fit gives up once it has had this many times the spare draws, and as many for each subject, if the tolerance
# would need the last number of times that. It is some minutes' work, and over an hour's.
_LONG, _LONG_FOR_EACH, _HOPELESS = 50, 16_384, 15
_WORTH_REPEATING = 3.0  # Without more points, an estimate is repeated and pooled if this many more would do.


class _Standard(NamedTuple):
    """Convergence is worth far more points. The other results get the best standard that can be afforded."""

    se_noise: float  # Relative, in the standard error that has most.
    loglik_variance: float  # Over the best.
    spare: float  # The draws in all may come to this share of the spare ones,
    for_each: float  # or to so many for each subject.


_STANDARDS = (
    _Standard(se_noise=0.01, loglik_variance=1, spare=0.25, for_each=512),
    _Standard(se_noise=0.04, loglik_variance=11, spare=0.4, for_each=4096),
    _Standard(se_noise=_ROUGH_SE_NOISE, loglik_variance=11, spare=math.inf, for_each=math.inf),
)


class Effort(NamedTuple):
    information_is_final: bool = False  # Whether the information is as accurate as it will need to be.
    exhausted: bool = False  # Whether convergence needs more points than can be had.
    remaining: float = 0.0  # The distance to the maximum at the last estimate, in standard errors.
    sufficient: bool = True  # Whether the accuracy alone calls for no further estimate.


class Evidence(NamedTuple):
    """What the estimates so far say."""

    latest: Integral
    pooled: Integral  # The same, pooled with those just before it,
    quadratic: Quadratic  # and this one's.
    regular: np.ndarray  # The coordinates that have a standard error.


class _Needs(NamedTuple):
    """By how much the latest estimate's variances must be divided. 0 where the pooled one is accurate already."""

    score: float
    loglik: float
    information: float
    doubtful: bool  # Whether the last is there to tell a curvature from zero.


def _needed(pooled: float, latest: float) -> float:
    """By how much to divide the latest estimate's variance, so that pooling one more brings the whole to 1."""
    return latest * (1 - 1 / pooled) if pooled > 1 else 0.0


def _tolerable(remaining: float) -> float:
    """The Monte Carlo error of a step of this length."""
    return min(remaining / _SIGNAL, max(_AIM_SHARE * _LARGE_NOISE, _AIM_SHARE * remaining / _SIGNAL_IF_LARGE))


def is_worth_a_step(remaining: float, noise: float) -> bool:
    return noise <= _LARGE_NOISE or remaining > _SIGNAL_IF_LARGE * noise


def left_after_a_step(evidence: Evidence, n_subjects: int) -> float:
    """About how far the maximum would be after Newton's step: by the third derivative, and the information's noise."""
    _, pooled, quadratic, regular = evidence
    remaining = quadratic.remaining()
    return remaining * (_CUBIC / n_subjects**0.5 * remaining + quadratic.se_noise(regular, pooled.information_noise))


def is_out_of_reach(density: Density, sampler: Sampler, remaining: float, noise: float) -> bool:
    """Whether the maximum is lost in noise, after long work, and the tolerance would need hours more."""
    long = max(_LONG * density.cost.spare_draws, _LONG_FOR_EACH * density.n_units)
    needed = sampler.spent * (noise / NOISE_TOLERANCE) ** (2 / sampler.rate)
    return sampler.spent > long and needed > _HOPELESS * long and remaining < _SIGNAL_IF_LARGE * noise


def _may_be_last(remaining: float, previous: float, n_subjects: int) -> bool:
    """Newton's method squares the distance, times a constant that is small if the subjects are many."""
    constant = remaining / previous**2 if previous else _CUBIC / n_subjects**0.5
    return remaining < _NEAR or (remaining < _QUADRATIC and constant * remaining**2 < STEP_TOLERANCE)


def _needs(evidence: Evidence, n_subjects: int, remaining: float, near: bool, standard: _Standard) -> _Needs:
    latest, pooled, quadratic, regular = evidence
    noise, score, loglik, information = quadratic.step_noise(), 0.0, 0.0, 0.0
    if noise > _ACCURATE:
        before, now = (np.sum(quadratic.covariance * each.score_noise) for each in (pooled, latest))
        excess = (noise / (_AIM if near else _tolerable(remaining))) ** 2
        score = _needed(excess, excess * now / max(before, 1e-300))

    aim = max(n_subjects * _LOGLIK_NOISE**2, _LEAST_LOGLIK_NOISE**2) * standard.loglik_variance
    if near and pooled.loglik_variance > _CLOSE_ENOUGH * aim:
        loglik = _needed(pooled.loglik_variance / aim, latest.loglik_variance / aim)

    # Once the score is accurate, a curvature that is still lost in noise is as good as none.
    doubtful = near and quadratic.doubtful and (standard.spare < math.inf or noise > NOISE_TOLERANCE)
    if remaining < _FAR:
        aim = standard.se_noise if near else _ROUGH_SE_NOISE
        before, now = (quadratic.se_noise(regular, each.information_noise) / aim for each in (pooled, latest))
        information = max(_needed(before**2, now**2), _MOST_GROWTH * doubtful)
    return _Needs(score, loglik, information, doubtful)


def _by_probe(evidence: Evidence) -> np.ndarray:
    """About how much of the standard errors' Monte Carlo variance comes from each coordinate's probes."""
    latest, _, quadratic, regular = evidence
    probes, usable = latest.probes, regular & (quadratic.se > 0)
    # An entry of the information comes from whichever of its row and its column had more.
    owned = (1 + np.sign(probes - probes[:, None])) / 2 * (probes[:, None] > 0)
    rows = quadratic.covariance[usable] / quadratic.se[usable, None]
    return (((rows @ (latest.information_noise * owned)) * rows) ** 2).sum(0).max(0, initial=0.0)


def _for_information(evidence: Evidence, sampler: Sampler, factor: float) -> tuple[Allocation, float]:
    """To divide its variance by `factor`: more probes, and the factor by which the points' share must fall.

    Each of its two sources of noise gets half of what is allowed, so the larger is brought down first.
    """
    latest, _, quadratic, regular = evidence
    allocation = sampler.allocation
    if factor <= 1:
        return allocation, 0.0
    probed = latest.information_noise * np.outer(latest.probes > 0, latest.probes > 0)
    of_probes = quadratic.se_noise(regular, probed) ** 2
    of_points = quadratic.se_noise(regular, latest.information_noise - probed) ** 2
    allowed = (of_probes + of_points) / factor / 2 + 1e-300
    if of_probes > allowed:
        variances = _by_probe(evidence)
        allocation = allocation.with_more_probes(variances, variances.sum() * allowed / of_probes, sampler.rate)
    return allocation, of_points / allowed


def plan(
    density: Density, effort: Effort, sampler: Sampler, evidence: Evidence, remaining: float, lean: bool
) -> tuple[Effort, Sampler]:
    """The sampler with the points of the next estimate. `remaining` is the distance that is yet to be gone."""
    if not density.dimension:
        return effort._replace(remaining=remaining), sampler
    for standard in _STANDARDS[-1:] if lean else _STANDARDS:
        spare = max(standard.spare * density.cost.spare_draws, standard.for_each * density.n_units) - sampler.spent
        if spare > 0:
            planned, following = _plan(density, effort, sampler, evidence, remaining, standard)
            if planned.sufficient or following.allocation.draws(density, evidence.latest.probes > 0) < spare:
                break
    return planned, following


def _allocated(
    density: Density, sampler: Sampler, evidence: Evidence, needs: _Needs, near: bool
) -> tuple[Allocation, bool]:
    """The points and probes for these needs, and whether the information needs points as well as probes."""
    dear = sampler.allocation.draws(density, evidence.latest.probes > 0) > _DEAR * density.cost.spare_draws
    growth = _DEAR_GROWTH if dear else _MOST_GROWTH
    growth = growth**sampler.rate if near else growth  # As a factor of the variance.
    allocation, of_information = _for_information(evidence, sampler, min(needs.information, growth))
    if max(needs.score, needs.loglik, of_information) > 1:
        factors = min(_SAFETY * needs.loglik, growth), min(_SAFETY * max(needs.score, of_information), growth)
        allocation = allocation.with_more_points(density, factors, sampler.rate, _MOST_POINTS * density.cost.free_draws)
    elif dear and near and max(needs.score, needs.loglik, needs.information) * _SURPLUS < 1:
        allocation = allocation.with_half_the_points(density)
    return allocation, of_information > 1


def _plan(
    density: Density, effort: Effort, sampler: Sampler, evidence: Evidence, remaining: float, standard: _Standard
) -> tuple[Effort, Sampler]:
    old, quadratic = sampler.allocation, evidence.quadratic
    near = _may_be_last(remaining, effort.remaining, density.n_subjects)
    needs = _needs(evidence, density.n_subjects, remaining, near, standard)
    mean_points = float(density.total(old.points.to(density.device))) / density.n_units
    if not near and evidence.latest.probes.sum() > _FAR_PROBES * mean_points:
        needs = needs._replace(information=0.0)
    new, points_inform = _allocated(density, sampler, evidence, needs, near)

    def attainable(need: float, improving: bool) -> bool:
        return need > 0 and (improving or need < _WORTH_REPEATING)

    # Which of the three another estimate would make more accurate.
    more_points = bool(density.total((new.points > old.points).to(density.device)))
    score, loglik = attainable(needs.score, more_points), attainable(needs.loglik, more_points)
    more_probes = bool((new.probes > old.probes).any())
    information = attainable(needs.information, more_probes or (more_points and points_inform))

    score_is_stuck = needs.score > 0 and not score and remaining < max(_NEAR, _SIGNAL * quadratic.step_noise())
    curvature_is_stuck = quadratic.doubtful and not (needs.doubtful and information) and remaining < _NEAR
    exhausted = effort.exhausted or score_is_stuck or curvature_is_stuck
    following = Effort(
        information_is_final=near and not information,
        exhausted=exhausted,
        remaining=remaining,
        # Giving up changes which directions count as flat, so the estimate must then be judged once more.
        sufficient=not (score or loglik or information) and exhausted == effort.exhausted,
    )
    return following, sampler._replace(allocation=new)
