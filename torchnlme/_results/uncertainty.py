"""Covariances of the estimates, and confidence intervals."""

from statistics import NormalDist

import numpy as np

from .._density.coordinates import AT_BOUND, AT_CORNER, AT_EDGE
from .._errors import FitWarning, listed, warn
from .summary import Summary


def inverse(matrix: np.ndarray, names: list[str], what: str) -> np.ndarray:
    """The inverse of an information matrix.

    Coordinates that keep it from being positive definite are named, and NaN.
    """
    if not np.isfinite(matrix).all():
        return np.full_like(matrix, np.nan)
    size = np.sqrt(np.abs(matrix.diagonal()))
    size = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(size, size))
    good = values > 1e-10
    result = vectors[:, good] / values[good] @ vectors[:, good].T / np.outer(size, size)
    if not good.all():
        at_fault = np.sqrt((vectors[:, ~good] ** 2).sum(1)) > 0.03
        result[at_fault] = result[:, at_fault] = np.nan
        message = (
            f"The {what} is not positive definite in {listed(np.array(names)[at_fault])}, "
            "so their standard errors are NaN."
        )
        warn(f"{message} Fix or remove one of them, or use another kind of standard error.", FitWarning)
    return result


def free_covariance(summary: Summary, kind: str) -> np.ndarray:
    """The covariance of the free coordinates, from the Hessian R, the subjects' scores S, or the sandwich of both."""
    if kind == "hessian":
        return summary.covariance
    if kind == "sandwich":
        return summary.covariance @ summary.outer @ summary.covariance
    return regular_inverse(summary, summary.outer, "score matrix S")


def regular_inverse(summary: Summary, matrix: np.ndarray, what: str) -> np.ndarray:
    """Parameters at a bound are held there."""
    free = np.array(summary.names, dtype=object)[summary.free]
    held = AT_BOUND, AT_CORNER, AT_EDGE
    kept = np.flatnonzero([not summary.problems.get(name, "").startswith(held) for name in free])
    covariance = np.zeros_like(matrix)
    covariance[np.ix_(kept, kept)] = inverse(matrix[np.ix_(kept, kept)], list(free[kept]), what)
    return covariance


def natural_covariance(summary: Summary, covariance: np.ndarray, slopes: np.ndarray | None = None) -> np.ndarray:
    """By the delta method, for all but a network's weights. One at a bound or not identified has NaN, a fixed one 0."""
    slopes, rows = summary.slopes if slopes is None else slopes, ~summary.weights
    natural = slopes[rows] @ np.nan_to_num(covariance) @ slopes[rows].T
    unknown = np.isin(summary.names, list(summary.problems))
    unknown[summary.free] |= np.isnan(covariance.diagonal())
    unknown[summary.derived] |= slopes[summary.derived][:, np.isnan(covariance.diagonal())].any(1)
    natural[unknown[rows]] = natural[:, unknown[rows]] = np.nan
    natural[summary.fixed[rows]] = natural[:, summary.fixed[rows]] = 0.0
    return natural


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; it is {level!r}.")


def intervals(summary: Summary, se: np.ndarray, level: float) -> np.ndarray:
    """Wald intervals on the log scale for a positive parameter, and the logit scale for one with two bounds."""
    check_level(level)
    value, (lower, upper) = summary.history[-1][:, None], summary.ranges.T[:, :, None]
    half = se[:, None] * NormalDist().inv_cdf(0.5 + level / 2) * np.array([-1, 1])
    with np.errstate(all="ignore"):
        share = (value - lower) / (upper - lower)
        odds = share / (1 - share) * np.exp(half / ((upper - lower) * share * (1 - share)))
        bounded = lower + (upper - lower) / (1 + 1 / odds)
        positive = lower + (value - lower) * np.exp(half / (value - lower))
    ends = np.where(np.isfinite(upper), bounded, np.where(np.isfinite(lower), positive, value + half))
    return np.where(summary.fixed[:, None], value, ends)
