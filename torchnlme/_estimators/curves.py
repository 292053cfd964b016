"""The typical curves of a few subjects, as a function of the typical values, in NumPy."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._samplers.lattice import lattice
from .typical import Typical

_ROWS_FOR_EACH = 4  # typical value
_SCATTER = 1.3  # The scale of the shifts' logistic distribution, on a log or logit scale.
_DIFFERENCE = 1e-4  # Well above a solver's error.
_LOG_LIKE = 0.02  # Curves are compared on a log scale, down to this share of their peak.

Residuals = Callable[[np.ndarray], np.ndarray]  # From `[..., typical values]` of shifts, in units of their sizes.


def residuals_about(density: Density, theta: Tensor, positions: list[int]) -> tuple[Residuals, np.ndarray] | None:
    """The curves less those at theta, and the typical values' sizes; or None if the model has no curves."""
    subjects = density.longest(_ROWS_FOR_EACH * len(positions))
    typical = Typical(density, theta, subjects, positions)
    # Covariates would swap roles too, so all subjects get the same parameters.
    mean, moves = typical.mean.mean(0).cpu().numpy(), (typical.slopes * typical.sizes).T.cpu().numpy()
    if (own := density.predictions(theta.new_tensor(mean)[None, None], subjects)) is None:
        return None
    target = np.nan_to_num(own[:, 0].cpu().numpy(), nan=0.0, posinf=0.0, neginf=0.0)
    unit = _LOG_LIKE * np.abs(target).max(0) + 1e-300
    goal, counted = np.arcsinh(target / unit), own[:, 0].isfinite().cpu().numpy()

    def residuals(shifts: np.ndarray) -> np.ndarray:
        inputs = torch.from_numpy(mean + shifts.reshape(1, -1, len(positions)) @ moves).to(theta.device)
        curves = density.predictions(inputs, subjects)
        assert curves is not None
        gaps = np.fmax(np.fmin(np.arcsinh(curves.cpu().numpy().swapaxes(0, 1) / unit) - goal, 1e3), -1e3)
        return (gaps * counted).reshape(*shifts.shape[:-1], -1)

    return residuals, typical.sizes.cpu().numpy()


def linearised(residuals: Residuals, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`[shifts, rows]`, and the transposed Jacobians."""
    size = shifts.shape[1]
    values = residuals(shifts[:, None] + _DIFFERENCE * np.eye(size + 1, size, -1))
    return values[:, 0], (values[:, 1:] - values[:, :1]) / _DIFFERENCE


def evenly_scattered(count: int, size: int) -> np.ndarray:
    """`[count, size]` of shifts."""
    points = (lattice(count, size).numpy() + 0.5 / count) % 1
    return _SCATTER * np.log(points / (1 - points))
