"""The log density of one endpoint's rows, given the distribution that the model returned for it."""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as dist

from .._errors import ModelError
from .._model.correlated import Correlated
from .._model.hazard import Events
from .._native.control import scan
from .conditioning import given_earlier_rows
from .tails import log_tails

_CERTAIN = 10.0  # SDs within its limits, from which a censored value's probability rounds to 1


class Observed(NamedTuple):
    """An endpoint's rows. `y` is a valid outcome on every row, scored or not.

    `cens` and `limit` are None where the data has no censored value or no limit; `limit` is NaN on a row without one.
    """

    y: Tensor
    scored: Tensor
    time: Tensor | None
    cens: Tensor | None
    limit: Tensor | None


class Gaussian(NamedTuple):
    """Rows that are normal on some scale: `y` is the outcome on that scale."""

    y: Tensor
    loc: Tensor
    scale: Tensor


def is_gaussian(distribution: dist.Distribution) -> bool:
    """Not so a subclass with a density of its own."""
    kinds = dist.Normal, dist.LogNormal, dist.MultivariateNormal, Correlated
    return any(isinstance(distribution, kind) and type(distribution).log_prob is kind.log_prob for kind in kinds)


def _refuse_censoring(distribution: dist.Distribution, rows: Observed) -> None:
    joint = isinstance(distribution, (dist.MultivariateNormal, Correlated))
    if rows.cens is not None and (joint or getattr(distribution, "correlation_time", None) is not None):
        raise ModelError("Correlated residuals cannot be censored. Drop the correlation, or pass cens=False.")


def on_normal_scale(distribution: dist.Distribution, y: Tensor) -> Tensor:
    return y.log() if isinstance(distribution, dist.LogNormal) else y


def gaussian(distribution: Any, rows: Observed) -> Gaussian:
    """Each row's normal distribution, given the subject's earlier residuals where these are correlated."""
    y = on_normal_scale(distribution, rows.y)
    loc = torch.where(rows.scored, distribution.loc, y)
    if isinstance(distribution, dist.MultivariateNormal):
        both = rows.scored[:, None] & rows.scored
        root = torch.linalg.cholesky_ex(
            torch.where(both, distribution.covariance_matrix, torch.diag(torch.ones_like(y)))
        )[0]
        z = torch.linalg.solve_triangular(root, (y - loc)[:, None], upper=False)[:, 0]
        return Gaussian(y, y - root.diagonal() * z, root.diagonal())
    if isinstance(distribution, Correlated):
        shift, scale = given_earlier_rows(y - loc, distribution.loadings, distribution.by, rows.scored)
        return Gaussian(y, loc + shift, scale)
    scale = distribution.scale.expand(y.shape)
    correlation_time = getattr(distribution, "correlation_time", None)
    if correlation_time is None:
        return Gaussian(y, loc, scale)

    def remember(state: tuple[Tensor, ...], row: tuple[Tensor, ...]) -> tuple[tuple[Tensor, ...], Tensor]:
        return (torch.where(row[1], row[0], state[0]),), state[0]

    if rows.time is None:
        raise ModelError("Correlated residuals need a time column. Name one with read_data(..., time=).")
    z = (y - loc) / torch.where(rows.scored, scale, 1.0)
    now = torch.stack([z, rows.time, torch.ones_like(z)], 1)
    last_z, last_time, seen = scan(remember, (y.new_zeros(3),), (now, rows.scored)).unbind(1)
    follows = rows.scored & (seen > 0)
    decay = torch.where(follows, rows.time - last_time, 1.0) / correlation_time
    remaining = torch.where(follows, torch.sqrt(-torch.expm1(-2 * decay)), 1.0)
    return Gaussian(y, loc + scale * torch.exp(-decay) * last_z, scale * remaining)


def with_spread_of(other: Any, distribution: Any) -> dist.Distribution:
    """A normal distribution with its own mean and the other's spread."""
    mixed = copy.copy(other)
    if isinstance(mixed, dist.LogNormal):
        mixed.base_dist = dist.Normal(distribution.loc, other.scale, validate_args=False)
    else:
        mixed.loc = distribution.loc
    return mixed


def _log_normal_between(lower: Tensor, upper: Tensor) -> Tensor:
    """log(Phi(upper) - Phi(lower)), taken in the lower tail, where both are accurate."""
    mirrored = lower + upper > 0
    high = torch.special.log_ndtr(torch.where(mirrored, -lower, upper))
    low = torch.special.log_ndtr(torch.where(mirrored, -upper, lower))
    return high + torch.log(-torch.expm1(low - high))


def _unless_certain(distribution: Any, rows: Observed) -> tuple[Gaussian, Tensor | None]:
    """The rows' normal distributions, and which are censored with probability 1.

    So is one where a proportional error's prediction is 0. No derivative passes through that SD, so it is replaced.
    """
    y, loc, scale = normal = gaussian(distribution, rows)
    if rows.cens is None:
        return normal, None
    certain = (rows.cens * (y - loc) > _CERTAIN * scale) & (scale >= 0)
    if rows.limit is not None:
        # With no spread at all, a prediction that equals the limit lies within it. A NaN is no limit.
        certain = certain & ~(rows.cens * (loc - on_normal_scale(distribution, rows.limit)) < _CERTAIN * scale)
    if getattr(distribution, "positive", False):
        certain = certain & (loc >= 0)
    return Gaussian(y, torch.where(certain, y - rows.cens, loc), torch.where(certain, 1.0, scale)), certain


def _gaussian_rows(distribution: Any, rows: Observed) -> Tensor:
    _refuse_censoring(distribution, rows)
    (y, loc, scale), certain = _unless_certain(distribution, rows)
    z = (y - loc) / scale
    density = -0.5 * z * z - scale.log() - 0.5 * math.log(2 * math.pi)
    logged, positive = isinstance(distribution, dist.LogNormal), getattr(distribution, "positive", False)
    density = density - y if logged else density
    if rows.cens is not None:
        beyond = torch.special.log_ndtr(rows.cens * z)
        limit = torch.full_like(y, math.nan) if rows.limit is None else rows.limit
        if positive:
            limit = torch.where((rows.cens > 0) & ~(limit > 0), 0.0, limit)
        if positive or rows.limit is not None:
            closed = (rows.cens != 0) & (limit > 0 if logged else ~limit.isnan())
            edge = (on_normal_scale(distribution, torch.where(closed, limit, rows.y)) - loc) / scale
            between = _log_normal_between(
                torch.where(closed, rows.cens * edge, -1.0), torch.where(closed, rows.cens * z, 1.0)
            )
            beyond = torch.where(closed, between, beyond)
        density = torch.where(rows.cens == 0, density, beyond)
    density = density - torch.special.log_ndtr(loc / scale) if positive else density
    return density if certain is None else torch.where(certain, 0.0, density)


def _censored_rows(distribution: dist.Distribution, rows: Observed, cens: Tensor) -> Tensor:
    beyond = torch.where(cens > 0, *log_tails(distribution, rows.y))
    if rows.limit is None:
        return beyond
    closed = (cens != 0) & ~rows.limit.isnan()
    cut = torch.where(cens > 0, *log_tails(distribution, torch.where(closed, rows.limit, rows.y)))
    return beyond + torch.log(-torch.expm1(torch.where(closed, cut - beyond, -torch.inf)))


def in_support(distribution: Any, y: Tensor) -> Tensor:
    if isinstance(distribution, dist.MultivariateNormal) or not hasattr(distribution.support, "check"):
        return y == y
    return y >= 0 if getattr(distribution, "positive", False) else distribution.support.check(y)


def well_defined(distribution: Any) -> Tensor | bool:
    """Validation is off, and a negative rate or a probability above 1 would otherwise earn likelihood."""
    valid: Tensor | bool = well_defined(distribution.base_dist) if hasattr(distribution, "base_dist") else True
    for name, constraint in distribution.arg_constraints.items():
        value = vars(distribution).get(name)
        if isinstance(value, Tensor) and name != "logits" and not dist.constraints.is_dependent(constraint):
            if constraint is dist.constraints.simplex:
                valid = (value > -1e-9).all(-1) & valid
            elif not constraint.event_dim:
                valid = constraint.check(value) & valid
    return valid


def row_log_density(distribution: dist.Distribution, rows: Observed) -> Tensor:
    """A value for each row, which sum to the endpoint's log likelihood. NaN marks an outcome that cannot occur."""
    valid = in_support(distribution, rows.y)
    if isinstance(distribution, Events):
        return torch.where(
            valid, distribution.row_log_density(rows.y, rows.scored, bool(distribution.repeated)), math.nan
        )
    if is_gaussian(distribution):
        density = _gaussian_rows(distribution, rows)
    else:
        # A category that does not exist must not be used as an index.
        y = torch.where(valid, rows.y, 0.0) if isinstance(distribution, dist.Categorical) else rows.y
        valid = valid & well_defined(distribution)
        density = distribution.log_prob(y)
        if rows.cens is not None:
            density = torch.where(rows.cens == 0, density, _censored_rows(distribution, rows, rows.cens))
    return torch.where(rows.scored, torch.where(valid, density, math.nan), 0.0)


def prediction(distribution: Any) -> Tensor:
    """The value that was passed to the error model, or else the mean.

    A transformed distribution without one gives its base's, transformed.
    """
    if hasattr(distribution, "prediction"):
        return distribution.prediction
    if isinstance(distribution, dist.Categorical):
        probs = distribution.probs
        return (probs * torch.arange(probs.shape[-1], dtype=probs.dtype, device=probs.device)).sum(-1)
    try:
        return distribution.mean
    except NotImplementedError:
        if not isinstance(distribution, dist.TransformedDistribution):
            return torch.full(distribution.batch_shape, math.nan)
        return dist.ComposeTransform(distribution.transforms)(prediction(distribution.base_dist))


def information_terms(distribution: Any, rows: Observed, linearised: bool) -> list[tuple[Tensor, Tensor]]:
    """Pairs (q, w) such that the expected information is the sum of w grad(q) grad(q)' over them and over the rows.

    Where a family has no such form here, each row's squared score stands for its expectation.
    """
    one = torch.ones_like(rows.y)
    if is_gaussian(distribution):
        (y, loc, scale), certain = _unless_certain(distribution, rows)
        terms = [(loc, scale**-2)] + [(scale.log(), 2 * one)] * (not linearised)
        if rows.cens is None or certain is None:
            return terms
        # A censored row has the curvature of log Phi(z), which vanishes where the row is no surprise.
        z = torch.where(rows.cens == 0, 0.0, rows.cens * (y - loc) / scale)
        hazard = torch.exp(-0.5 * z * z - 0.5 * math.log(2 * math.pi) - torch.special.log_ndtr(z))
        bend = torch.where(certain | (rows.cens == 0), 0.0, (hazard * (z + hazard)).clamp(0.0, 1.0))
        return [(q, torch.where(rows.cens == 0, w, 0.0)) for q, w in terms] + [(z, bend)]
    if linearised:
        raise ModelError(
            f"curvature='linearised' needs normal observations, but the model returns {type(distribution).__name__}. "
            "Use 'hessian' or 'expected'."
        )
    if isinstance(distribution, (dist.Bernoulli, dist.Binomial)):
        return [(distribution.logits * one, distribution.variance * one)]
    if isinstance(distribution, dist.Poisson):
        return [(distribution.rate.log() * one, distribution.rate * one)]
    if isinstance(distribution, dist.Categorical):
        return [(q * one, w * one) for q, w in zip(distribution.logits.unbind(-1), distribution.probs.unbind(-1))]
    return [(row_log_density(distribution, rows), one)]
