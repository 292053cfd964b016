"""The typical curves of a few subjects, as a function of the structural parameters, in NumPy."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._samplers.lattice import lattice
from .typical import Typical

_ROWS_FOR_EACH = 4  # parameter: enough to pin a curve down.
_POOL = 32  # Subjects, among whom others are sought if the longest do not show every parameter.
_SCATTER = 1.3  # The scale of the shifts' logistic distribution, on a log or logit scale.
_DIFFERENCE = 1e-4  # Well above a solver's error.
_LOG_LIKE = 0.02  # Curves are compared on a log scale, down to this share of their peak.
_FAILED = 1e3  # The gap on that scale, where a curve cannot be computed.
RIDGE = 1e-4  # A direction that changes the curves by less than this share of the most does not change them,
_CLEAR = 1e-3  # and one above this share is not just the noise of differences through a solver.
_ELSEWHERE = 32  # Places at which the rank is counted.


def rank(jacobians: np.ndarray, least: float = RIDGE) -> np.ndarray:
    """In how many directions the curves change, for each of `[..., parameters, rows]`."""
    strengths = np.linalg.svd(np.nan_to_num(jacobians), compute_uv=False)
    return (strengths > least * strengths[..., :1]).sum(-1)


def evenly_scattered(count: int, size: int) -> np.ndarray:
    """`[count, size]` of shifts."""
    points = (lattice(count, size).numpy() + 0.5 / count) % 1
    return _SCATTER * np.log(points / (1 - points))


class Curves:
    """A shift from theta is in units of the parameters' `sizes`."""

    def __init__(self, density: Density, theta: Tensor, subjects: Tensor) -> None:
        self._density, self.subjects = density, subjects
        typical = Typical(density, theta, subjects, density.coordinates.structural)
        self.sizes = typical.sizes.cpu().numpy()
        # Covariates would swap roles too, so all subjects get the same parameters.
        self._mean, self._moves = typical.mean.mean(0).cpu().numpy(), (typical.slopes * typical.sizes).T.cpu().numpy()
        at_theta = self._values(np.zeros((1, len(self.sizes))))[0]
        self._counted = np.isfinite(at_theta)
        at_theta = np.where(self._counted, at_theta, 0.0)
        self._unit = _LOG_LIKE * np.abs(at_theta).max(0) + 1e-300
        self._goal = np.arcsinh(at_theta / self._unit)

    @classmethod
    def about(cls, density: Density, theta: Tensor) -> "Curves":
        """Those of the longest subjects, and of any others that show more, as the dosed do beside placebo."""
        size, lengths = len(density.coordinates.structural), density.lengths
        count = int(np.searchsorted(np.cumsum(lengths[::-1]), _ROWS_FOR_EACH * size)) + 1
        curves = cls(density, theta, density.everyone[-count:])
        if rank(curves.jacobian) == size or count >= density.size:
            return curves
        others = np.unique(np.linspace(0, density.size - count - 1, _POOL).astype(int))[::-1]
        pool = cls(density, theta, torch.from_numpy(np.r_[curves.subjects.numpy(), others]))
        by_row = pool.jacobian.reshape(size, len(pool._goal), -1)
        parts = [part.reshape(size, -1) for part in np.split(by_row, np.cumsum(lengths[pool.subjects])[:-1], 1)]
        chosen, shown = list(range(count)), np.hstack(parts[:count])
        for number in range(count, len(parts)):
            if rank(more := np.hstack([shown, parts[number]])) > rank(shown):
                chosen, shown = [*chosen, number], more
        return cls(density, theta, pool.subjects[chosen]) if len(chosen) > count else curves

    def _values(self, shifts: np.ndarray) -> np.ndarray:
        """`[shifts, rows, endpoints]`."""
        inputs = torch.from_numpy(self._mean + shifts @ self._moves).to(self._density.device)
        return self._density.predictions(inputs[None], self.subjects).cpu().numpy().swapaxes(0, 1)

    def linearised(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The curves less those at theta, `[shifts, rows]`; and their Jacobians, `[shifts, parameters, rows]`."""
        count, size = shifts.shape
        beside = shifts[:, None] + _DIFFERENCE * np.eye(size + 1, size, -1)
        gaps = np.arcsinh(self._values(beside.reshape(-1, size)) / self._unit) - self._goal
        gaps = (np.fmax(np.fmin(gaps, _FAILED), -_FAILED) * self._counted).reshape(count, size + 1, -1)
        return gaps[:, 0], (gaps[:, 1:] - gaps[:, :1]) / _DIFFERENCE

    def ranks(self) -> tuple[int, int]:
        """In how many directions the curves change: at theta, and at most. A ridge lowers both, a plateau the first."""
        here, size = int(rank(self.jacobian, _CLEAR)), len(self.sizes)
        if here == size:
            return here, here
        return here, int(rank(self.linearised(evenly_scattered(_ELSEWHERE, size))[1], _CLEAR).max())

    @cached_property
    def jacobian(self) -> np.ndarray:
        """At theta."""
        return self.linearised(np.zeros((1, len(self.sizes))))[1][0]
