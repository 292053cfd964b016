"""The likelihood and information of `nlme.correlated`, by conditioning on one row after another.

A group of rows has the residuals L e, and so the covariance R = L L'. Gram and Schmidt's process on the rows of L gives
L = C Q, where C is the Cholesky root of R and Q has orthonormal rows q. That is a Kalman filter on e, with no noise of
its own. It carries only matrices of the size of e, so one pass serves groups of any length.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._native.control import Tensors, scan


class _Filter(NamedTuple):
    """What the earlier rows of a group tell. Each row brings some `columns` of values, whose C⁻¹ multiple is wanted."""

    by: Tensor  # The group's label.
    seen: Tensor  # Σ q q', `[variates, variates]`. The covariance of e given those rows is I minus this.
    mean: Tensor  # Σ q whitened', `[variates, columns]`. For a column of residuals, the mean of e given those rows.


class _Row(NamedTuple):
    earlier: _Filter  # Of the row's own group.
    sd: Tensor  # Given the earlier rows. NaN if they leave it no freedom.
    direction: Tensor  # q
    whitened: Tensor  # Its row of C⁻¹ columns.


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector).sum(-1)


def _empty(loadings: Tensor, columns: int) -> _Filter:
    size = loadings.shape[1]
    return _Filter(loadings.new_full((), torch.nan), loadings.new_zeros(size, size), loadings.new_zeros(size, columns))


def _condition(state: _Filter, scored: Tensor, by: Tensor, loadings: Tensor, columns: Tensor) -> tuple[_Filter, _Row]:
    """One row. If it is not scored, its loadings and columns must be zero, and it then leaves the state as it is."""
    by = torch.where(scored, by, state.by)
    same = by == state.by
    earlier = _Filter(by, torch.where(same, state.seen, 0.0), torch.where(same, state.mean, 0.0))
    free = loadings - _times(earlier.seen, loadings)
    variance = (free * free).sum()
    # Where R is singular, rounding would leave a tiny variance, and a likelihood that means nothing.
    regular = variance > torch.finfo(variance.dtype).eps * (loadings * loadings).sum()
    sd = torch.where(scored, torch.where(regular, variance, torch.nan), 1.0).sqrt()
    direction, whitened = free / sd, (columns - _times(earlier.mean.T, loadings)) / sd
    following = _Filter(by, earlier.seen + direction[:, None] * direction, earlier.mean + direction[:, None] * whitened)
    return following, _Row(earlier, sd, direction, whitened)


def given_earlier_rows(residuals: Tensor, loadings: Tensor, by: Tensor, scored: Tensor) -> Tensors:
    """Each residual's mean and SD, given the earlier ones of its group. Those that are not scored must be zero."""

    def step(state: Tensors, values: Tensors) -> tuple[Tensors, Tensor]:
        following, row = _condition(_Filter(*state), *values)
        return following, torch.stack([(row.earlier.mean[:, 0] * values[2]).sum(), row.sd])

    loadings = torch.where(scored[:, None], loadings, 0.0)
    return scan(step, _empty(loadings, 1), (scored, by, loadings, residuals[:, None])).unbind(1)


def information(loadings: Tensor, slopes: Tensor, by: Tensor, scored: Tensor) -> Tensor:
    """Each row's share of g'R⁻¹g + tr(R⁻¹ dR R⁻¹ dR) / 2, the expected information along one direction.

    `slopes` holds the mean's derivative g, and then the loadings' dL, unless R is held. Both it and `loadings` must be
    zero on rows that are not scored. With d the rows of C⁻¹ dL, the trace is the sum over i and j of M², where
    M = d_i·q_j + q_i·d_j.
    """

    def step(state: Tensors, values: Tensors) -> tuple[Tensors, Tensor]:
        following, (earlier, _, q, whitened) = _condition(_Filter(*state), *values)
        share = whitened[0] ** 2
        if len(whitened) > 1:
            d = whitened[1:]
            # This is Σ q_j M over the earlier rows j. The q_j are orthonormal, so its square is Σ M².
            across = _times(earlier.seen, d) + _times(earlier.mean[:, 1:], q)
            share = share + 2 * (d * q).sum() ** 2 + (across * across).sum()
        return following, share

    return scan(step, _empty(loadings, slopes.shape[1]), (scored, by, loadings, slopes))
