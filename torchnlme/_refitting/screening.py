"""Score tests of all candidates at once (Rao 1948), from one evaluation of a model that has them all at zero."""

import math
from typing import NamedTuple

import numpy as np
import torch

from .._density.mixture_density import AnyModelDensity
from .._estimators.posterior import with_prior
from .._samplers.allocation import Allocation
from .candidates import Candidate
from .climbing import Footing

# A candidate's fall in -2LL is taken to be at most so many times its statistic, and so much more. That is about the
# ratio for a group that has no events at all.
_FACTOR, _MARGIN = 2.0, 1.0
_FEW = 5  # Subjects. Where a term's spread comes from fewer, the likelihood may be far from quadratic in it.


class Screened(NamedTuple):
    statistic: float  # It estimates the fall in -2LL; NaN if the likelihood curves upward.
    most: float  # What that fall could be.


def _names(density: AnyModelDensity) -> list[str]:
    return [entry.name for entry in density.coordinates.free]


def carried_over(known: Footing, old: AnyModelDensity, new: AnyModelDensity) -> Footing:
    """For a model with other covariate terms. It has no scores or information for those that are new."""
    places = {name: position for position, name in enumerate(_names(old))}
    index = np.array([places.get(name, len(places)) for name in _names(new)], dtype=int)
    theta, scores = (torch.nn.functional.pad(each, (0, 1))[..., index] for each in (known.theta, known.each_score))
    sampler = known.sampler if old.coordinates.width == new.coordinates.width else None
    if sampler:
        allocation = sampler.allocation._replace(probes=Allocation.at_first(new).probes)
        sampler = sampler._replace(allocation=allocation, contrasts=None)
    return Footing(theta, known.modes, sampler, scores, np.pad(known.information, (0, 1))[np.ix_(index, index)])


def _statistic(score: np.ndarray, information: np.ndarray, rest: np.ndarray, own: np.ndarray) -> float:
    size = np.sqrt(np.abs(information.diagonal())) + 1e-150
    score, information = score / size, information / np.outer(size, size)
    adjusting = information[np.ix_(own, rest)] @ np.linalg.pinv(information[np.ix_(rest, rest)], 1e-8, hermitian=True)
    left = information[np.ix_(own, own)] - adjusting @ information[np.ix_(rest, own)]
    efficient = score[own] - adjusting @ score[rest]
    return float(efficient @ np.linalg.solve(left, efficient)) if np.linalg.eigvalsh(left)[0] > 1e-8 else math.nan


def _rests_on_few(candidate: Candidate) -> bool:
    squares = [(values - values.mean()) ** 2 for values in candidate.terms.values()]
    return any(each.sum() ** 2 < _FEW * (each**2).sum() for each in squares)


def screened(
    whole: AnyModelDensity,
    known: Footing,
    current: AnyModelDensity,
    candidates: list[Candidate],
    problems: dict[str, str],
) -> list[Screened]:
    """`whole` has them all. `problems` are those of the `current` model."""
    likelihood, names = known.derivatives(), _names(whole)
    if not np.isfinite(likelihood.information + likelihood.outer).all():
        return [Screened(math.nan, math.inf)] * len(candidates)
    posterior = with_prior(likelihood, whole.prior.near(known.theta, likelihood.score))
    regular = [name for name in _names(current) if name not in problems]
    rest, found = np.flatnonzero(np.isin(names, regular)), []
    for candidate in candidates:
        own = np.flatnonzero(np.isin(names, candidate.coefficients))
        # An outlier can inflate either kind of information, and so hide an effect from that one.
        kinds = posterior.information, posterior.outer
        observed, robust = (_statistic(posterior.score, information, rest, own) for information in kinds)
        doubtful = math.isnan(observed) or _rests_on_few(candidate) or candidate.parameter in problems
        most = math.inf if doubtful else _FACTOR * float(np.fmax(observed, robust)) + _MARGIN
        found.append(Screened(observed, most))
    return found
