"""Estimates from nearby values of theta as one, so that no points are spent on an estimate that is then thrown away."""

from dataclasses import replace

import numpy as np
import torch

from .._density.density import Density
from .._samplers.importance import Integral
from .newton import Quadratic

_NEAR = 0.3  # standard errors, over which the likelihood is taken to be a cubic
_CHANGE = 0.1  # About how much a standard error changes, relatively, over a step of one.
_DISAGREEMENT, _NEGLIGIBLE = 5.0, 0.01  # Monte Carlo errors and standard errors, by which two estimates may differ.


def carried_over(density: Density, old: Integral, new: Integral, step: np.ndarray) -> Integral:
    """The old likelihood and score over the step, by the trapezoid rule, with the information's error added."""
    change = -(old.information + new.information) @ step / 2
    errors = np.concatenate([old.information_noise, new.information_noise]) @ step / 2
    each_score = old.each_score + old.each_score.new_tensor(change / density.n_subjects)
    probabilities = old.probabilities
    if density.classes > 1:
        shifts = (old.each_gaps + new.each_gaps) @ each_score.new_tensor(step / 2)
        probabilities = (probabilities.log() + shifts.view_as(probabilities)).softmax(1)
    return replace(
        old,
        probabilities=probabilities,
        loglik=float(old.loglik + (old.score + change / 2) @ step),
        score=old.score + change,
        score_noise=old.score_noise + errors.T @ errors,
        each_loglik=old.each_loglik + (old.each_score + each_score) @ each_score.new_tensor(step / 2),
        each_score=each_score,
    )


def _averaged(density: Density, old: Integral, new: Integral) -> Integral:
    """Subject by subject, so that more points for one whose point fell in a tail soon outweigh that estimate.

    The weights go by the points. Ones from the spreads would favour the estimates that happened to miss the tails.
    """
    weight = old.each_weight + new.each_weight
    share = (old.each_weight / weight)[:, None]
    loglik, score = new.each_loglik.lerp(old.each_loglik, share[:, 0]), new.each_score.lerp(old.each_score, share)
    kept, added = share**2 * old.each_variances, (1 - share) ** 2 * new.each_variances
    variances = kept + added
    traces = torch.stack([kept, added, old.each_variances, new.each_variances], 1)[..., 1]
    totals = density.total(torch.cat([loglik[:, None], variances[:, :1], traces, score], 1)).cpu().numpy()
    (total, variance), after, before, total_score = np.split(totals, [2, 4, 6])
    # Each estimate's covariance of the score keeps its shape, and shrinks as its trace does.
    of_old, of_new = after / np.maximum(before, 1e-300)
    return replace(
        new,
        loglik=float(total),
        loglik_variance=float(variance),
        score=total_score,
        score_noise=of_old * old.score_noise + of_new * new.score_noise,
        each_loglik=loglik,
        each_score=score,
        each_variances=variances,
        each_weight=weight,
        probabilities=new.probabilities.lerp(old.probabilities, share),
    )


def pooled(
    density: Density, old: Integral, new: Integral, step: np.ndarray, quadratic: Quadratic, regular: np.ndarray
) -> Integral:
    """`new` lies one `step` from `old`, whose quadratic this is. If they are far apart or disagree, it stands alone."""
    covariance = quadratic.covariance
    if quadratic.in_standard_errors(step) > _NEAR:
        return new
    old = carried_over(density, old, new, step)
    spread = np.sqrt(np.abs((covariance @ (old.score_noise + new.score_noise) @ covariance).diagonal()))
    if (np.abs(covariance @ (new.score - old.score)) > _DISAGREEMENT * spread + _NEGLIGIBLE * quadratic.se).any():
        return new
    merged = _averaged(density, old, new)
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
