"""Everything that a fit knows without its model: plain numbers and text, which is what gets saved."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._density.coordinates import AT_BOUND, AT_EDGE, Coordinate, Coordinates
from .._density.density import Density
from .._errors import FitWarning, listed, warn
from .._estimators.estimate import Estimate
from .._estimators.posterior import prior_information

_ON_A_BOUND = 1e-6


@dataclass
class Summary:
    """Arrays over `names` cover every estimate.

    `information`, `outer` and `covariance` are over the free coordinates.
    """

    title: str
    source: str
    method: str
    seed: int
    moved: bool  # False for `evaluate`.
    n_subjects: int
    n_observations: int
    n_normal: int  # Uncensored normal observations, whose constant NONMEM leaves out.
    data_digest: str
    names: list[str]
    kinds: list[str]
    fixed: np.ndarray
    derived: np.ndarray  # Whether it follows from the others, as one of a mixture's shares does, or is a weight.
    between: np.ndarray  # Whether BICc counts it by subjects.
    ranges: np.ndarray
    history: np.ndarray  # Its last row holds the estimates.
    rivals: np.ndarray  # A row for each other maximum: its log likelihood, then its estimates.
    slopes: np.ndarray  # The Jacobian of the estimates in the free coordinates.
    information: np.ndarray
    outer: np.ndarray
    covariance: np.ndarray
    problems: dict[str, str]
    failure: str
    remaining: float
    noise: float
    loglik: float
    loglik_se: float
    notes: list[str]
    id_name: str
    ids: np.ndarray
    individual: dict[str, np.ndarray]
    each_loglik: np.ndarray
    modes: np.ndarray  # The random effects at each subject's mode, on the transformed scale.
    priors: dict[str, str]  # From the rows that have one to its description.
    prior_digest: str  # Equal for equal priors.
    penalty: float  # The priors' term of NONMEM's objective.
    prior_information: np.ndarray  # Their part of `outer`. They have one in `information` and `covariance` too.
    usual_kind: str = "hessian"  # Of covariance: the one that `estimates` shows.

    @property
    def is_mixture(self) -> bool:
        return "share" in self.kinds or any(name.startswith("probability_") and "[" in name for name in self.individual)

    @property
    def free(self) -> np.ndarray:
        return ~(self.fixed | self.derived)

    @property
    def weights(self) -> np.ndarray:
        """Which are a network's."""
        return np.array([kind == "weight" for kind in self.kinds], dtype=bool)

    def problem_sentences(self) -> list[str]:
        groups: dict[str, list[str]] = {}
        for name, phrase in self.problems.items():
            groups.setdefault(phrase, []).append(name)
        return [
            f"{names[0]} {phrase}, and has no standard error."
            if len(names) == 1
            else f"Each of {listed(names)} {phrase}, and has no standard error."
            for phrase, names in groups.items()
        ]


def _told(entry: Coordinate, phrase: str, on_the_line: Tensor) -> str:
    """An estimator knows a declared bound only as an edge of the prior."""
    value = float(entry.link.to_natural(on_the_line))
    bound = min(entry.bounds, key=lambda end: abs(value - end))
    size = abs(bound) or abs(float(entry.link.to_natural(torch.tensor(entry.start)))) or 1.0
    return (
        f"{AT_BOUND}, {bound:g}" if phrase == AT_EDGE and abs(value - bound) < _ON_A_BOUND * size < math.inf else phrase
    )


def problems_by_name(coordinates: Coordinates, estimate: Estimate) -> dict[str, str]:
    return {
        coordinates.free[position].name: _told(coordinates.free[position], phrase, estimate.theta[position])
        for position, phrase in sorted(estimate.problems.items())
    }


def about_estimates(density: Density, estimate: Estimate) -> dict:
    """The fields of a `Summary` that do not depend on the kind of model."""
    coordinates, prior = density.coordinates, density.prior
    entries = coordinates.entries
    history = coordinates.natural(torch.stack(estimate.path)).cpu().numpy()
    history[:-1, [entry.kind == "weight" for entry in entries]] = np.nan  # Only their last values are kept.
    return {
        "n_subjects": density.n_subjects,
        "names": [entry.name for entry in entries],
        "kinds": [entry.kind for entry in entries],
        "fixed": np.array([entry.fixed for entry in entries], dtype=bool),
        "derived": np.array([entry.derived for entry in entries], dtype=bool),
        "between": np.array([entry.random and entry.kind != "typical" for entry in entries], dtype=bool),
        "ranges": np.array([entry.range for entry in entries]).reshape(-1, 2),
        "history": history,
        "rivals": np.array(
            [[rival.loglik, *coordinates.natural(rival.theta).tolist()] for rival in estimate.rivals]
        ).reshape(-1, 1 + len(entries)),
        "slopes": coordinates.slopes(estimate.theta).cpu().numpy(),
        "problems": problems_by_name(coordinates, estimate),
        "priors": prior.descriptions(),
        "prior_digest": prior.digest(),
        "penalty": -2 * (prior(estimate.theta) - prior.nonmems_constant()),
        "prior_information": prior_information(prior.near(estimate.theta, np.zeros(len(estimate.theta)))),
        **{
            name: getattr(estimate, name)
            for name in ("information", "outer", "covariance", "failure", "remaining", "noise", "loglik", "loglik_se")
        },
    }


def announce(summary: Summary) -> None:
    if summary.failure:
        warn(f"The fit has not converged: {summary.failure}. Do not rely on its numbers.", FitWarning)
    advice = "" if summary.failure else " The other estimates stand; consider fixing it or taking it out of the model."
    for sentence in summary.problem_sentences():
        warn(sentence + advice, FitWarning)
