"""How many points the next estimate should have.

Far from the maximum, a rough score and information give as good a step as exact ones. So each is asked to be accurate
only in proportion to the distance that remains, and points rise as that shrinks.
"""

from dataclasses import dataclass

import numpy as np

from .._samplers.importance import Integral, Integrator
from .estimate import NOISE_TOLERANCE, STEP_TOLERANCE
from .newton import Quadratic

_AIM = 0.8 * NOISE_TOLERANCE  # The estimates' Monte Carlo error is itself only estimated.
_SE_NOISE = 0.01  # relative. Twice this is required, and the rest is polish.
_LOGLIK_NOISE, _LEAST_LOGLIK_NOISE = 0.003, 0.02  # for each subject; and in all. About three times this is required.
_CLOSE_ENOUGH = 1.5  # A variance within this factor of that aim is not worth another estimate.
_NEAR = 0.15  # standard errors. From here the next estimate may be the last, so it gets its full accuracy.
_CUBIC = 1.2  # One subject's third derivative, in standard errors, until the steps have shown it.
_SIGNAL = 2.5  # Further away, the step should be this many times its own error,
_ROUGH_SE_NOISE = 0.15  # and the standard errors this accurate.
_MOST_GROWTH = 4.0  # of the points, from one estimate to the next
_MOST_POINTS = 2**16  # for a subject, in each replicate
_SPARE_FOR_EACH = 512  # draws for polish, however many subjects there are
_WORTH_REPEATING = 3.0  # Without more points, an estimate is repeated and pooled if this many more would do.


def _needed(pooled: float, latest: float) -> float:
    """By how much to divide the latest estimate's variance, so that pooling one more brings the whole to 1."""
    return latest * (1 - 1 / pooled) if pooled > 1 else 0.0


def _by_probe(quadratic: Quadratic, integral: Integral, regular: np.ndarray) -> np.ndarray:
    """About how much of the standard errors' Monte Carlo variance comes from each coordinate's probes."""
    probes, usable = integral.probes, regular & (quadratic.se > 0)
    # An entry of the information comes from whichever of its row and its column had more.
    owned = (1 + np.sign(probes - probes[:, None])) / 2 * (probes[:, None] > 0)
    rows = quadratic.covariance[usable] / quadratic.se[usable, None]
    return (((rows @ (integral.information_noise * owned)) * rows) ** 2).sum(0).max(0, initial=0.0)


@dataclass
class Effort:
    informed: bool = False  # Whether the information is as accurate as it will need to be.
    exhausted: bool = False  # Whether convergence needs more points than can be had.
    previous: float = 0.0  # The distance that remained at the last estimate.

    def _may_be_last(self, remaining: float, n_subjects: int) -> bool:
        """Newton's method squares the distance, times a constant that is small if the subjects are many."""
        constant = remaining / self.previous**2 if self.previous else _CUBIC / n_subjects**0.5
        self.previous = remaining
        return remaining < _NEAR or (remaining < 1 and constant * remaining**2 < STEP_TOLERANCE)

    def plan(
        self,
        integrator: Integrator,
        pooled: Integral,
        latest: Integral,
        quadratic: Quadratic,
        regular: np.ndarray,
        remaining: float,
    ) -> bool:
        """Set the points of the next estimate. Gives whether its accuracy alone calls for one."""
        density, noise = integrator.density, quadratic.step_noise()
        near = self._may_be_last(remaining, density.n_subjects)
        if not density.dimension:
            return False
        # Convergence is worth any number of points, and polish only those that can be spared.
        polish = integrator.spent < max(density.spare_draws, _SPARE_FOR_EACH * density.n_subjects)
        growth = _MOST_GROWTH ** (integrator.rate if near else 1)

        covariance = quadratic.covariance
        ratio = np.sum(covariance * latest.score_noise) / max(np.sum(covariance * pooled.score_noise), 1e-300)
        excess = (noise / (_AIM if near else remaining / _SIGNAL)) ** 2
        score = _needed(excess, excess * ratio) if noise > 0.95 * NOISE_TOLERANCE else 0.0

        target = max(density.n_subjects * _LOGLIK_NOISE**2, _LEAST_LOGLIK_NOISE**2) * (1 if polish else 11)
        loglik = _needed(pooled.loglik_variance / target, latest.loglik_variance / target)
        loglik *= near and pooled.loglik_variance > _CLOSE_ENOUGH * target

        target = _ROUGH_SE_NOISE if not near else _SE_NOISE if polish else 2 * _SE_NOISE
        information = _needed(
            *((quadratic.se_noise(regular, each.information_noise) / target) ** 2 for each in (pooled, latest))
        )
        # Once the score is accurate, a curvature that is still lost in noise is as good as none.
        doubtful = near and quadratic.doubtful and (polish or noise > NOISE_TOLERANCE)
        information = max(information, _MOST_GROWTH * doubtful) * (remaining < 2)
        # Of its two sources of noise, the probes and the points, the larger is brought down first.
        probed = latest.information_noise * np.outer(latest.probes > 0, latest.probes > 0)
        of_probes, of_points = (
            quadratic.se_noise(regular, part) ** 2 for part in (probed, latest.information_noise - probed)
        )
        allowed = (of_probes + of_points) / min(information, growth) / 2 + 1e-300 if information > 1 else np.inf
        before = allocation = integrator.allocation
        if of_probes > allowed:
            variances = _by_probe(quadratic, latest, regular)
            allocation = allocation.with_more_probes(variances, variances.sum() * allowed / of_probes, integrator.rate)
        more_probes, of_information = bool((allocation.probes > before.probes).any()), of_points / allowed
        factors = (min(1.2 * loglik, growth), min(1.2 * max(score, of_information), growth))
        if max(score, loglik, of_information) > 1:
            allocation = allocation.with_more_points(
                density, factors, integrator.rate, _MOST_POINTS // (1 if density.cheap else 8)
            )
        more_points = bool(density.total((allocation.points > before.points).to(density.device)))
        integrator.allocation = allocation

        score_wanted, loglik_wanted = (
            each > 0 and (more_points or each < _WORTH_REPEATING) for each in (score, loglik)
        )
        improving = more_probes or (more_points and of_information > 1)
        information_wanted = information > 0 and (improving or information < _WORTH_REPEATING)
        self.informed = near and not information_wanted
        self.exhausted |= remaining < _NEAR and (
            (score > 0 and not score_wanted) or (quadratic.doubtful and not (doubtful and information_wanted))
        )
        return score_wanted or information_wanted or loglik_wanted
