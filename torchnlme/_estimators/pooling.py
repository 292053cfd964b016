"""Estimates from nearby values of theta as one, so that no points are spent on an estimate that is then thrown away."""

from dataclasses import replace

import numpy as np

from .._samplers.importance import Integral
from .newton import Quadratic

_NEAR = 0.3  # standard errors, over which the likelihood is taken to be a cubic
_CHANGE = 0.1  # About how much a standard error changes, relatively, over a step of one.
_DISAGREEMENT, _NEGLIGIBLE = 5.0, 0.01  # Monte Carlo errors and standard errors, by which two estimates may differ.


def pooled(old: Integral, new: Integral, step: np.ndarray, quadratic: Quadratic, regular: np.ndarray) -> Integral:
    """`new` lies one `step` from `old`, whose quadratic this is. If they are far apart or disagree, it stands alone."""
    covariance = quadratic.covariance
    if quadratic.in_standard_errors(step) > _NEAR:
        return new

    # The trapezoid rule carries the old score and likelihood over the step, with the information's error added.
    score = old.score - (old.information + new.information) @ step / 2
    errors = np.concatenate([old.information_noise, new.information_noise]) @ step / 2
    noise = old.score_noise + errors.T @ errors
    spread = np.sqrt(np.abs((covariance @ (noise + new.score_noise) @ covariance).diagonal()))
    if (np.abs(covariance @ (new.score - score)) > _DISAGREEMENT * spread + _NEGLIGIBLE * quadratic.se).any():
        return new
    # Weights from the estimates' own spreads would favour those that happened to miss the tails.
    share = old.weight / (old.weight + new.weight)
    loglik = old.loglik + (old.score + score) @ step / 2
    merged = replace(
        new,
        weight=old.weight + new.weight,
        score=share * score + (1 - share) * new.score,
        score_noise=share**2 * noise + (1 - share) ** 2 * new.score_noise,
        loglik=float(share * loglik + (1 - share) * new.loglik),
        loglik_variance=share**2 * old.loglik_variance + (1 - share) ** 2 * new.loglik_variance,
        each_loglik=new.each_loglik + share * (old.each_loglik - new.each_loglik),
    )
    if np.array_equal(old.information, new.information):
        return merged
    # The information changes over the step, which counts against the old one as its noise does.
    before, after = (quadratic.se_noise(regular, each.information_noise) ** 2 for each in (old, new))
    before += (_CHANGE * quadratic.in_standard_errors(step)) ** 2
    kept = after / (before + after + 1e-300)
    return replace(
        merged,
        information=kept * old.information + (1 - kept) * new.information,
        information_noise=np.concatenate([kept * old.information_noise, (1 - kept) * new.information_noise]),
    )
