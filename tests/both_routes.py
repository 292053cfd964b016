"""A model's predictions and derivatives, as machine code and in plain torch."""

import numpy as np
import torch
from support import density_of

from torchnlme._density.jobs import GRADIENT, PREDICTIONS, VALUE, hessian_job, product_job


def _with_outcomes(frame):
    return frame.assign(y=np.where(frame["evid"] == 0, 1.0, np.nan))


def _choose(density, compiled):
    assert density._compiled is not None, density._why_slow
    if not compiled:
        density._compiled = None


def predicted(model, frame, compiled):
    """For each row of the frame."""
    with density_of(model, _with_outcomes(frame)) as density:
        _choose(density, compiled)
        values = density.by_row(PREDICTIONS.task, density.zeros(1, 1, density.dimension)).flatten().numpy()
        return values[np.argsort(density.table.rows)]


def assert_derivatives(model, frame, compiled, tolerance=1e-4):
    """Against differences, for a model of constants with an additive error. Compiled, also both kinds of curvature."""
    with density_of(model, _with_outcomes(frame)) as density:
        _choose(density, compiled)
        at = density.coordinates.start[None, None]
        directions = torch.eye(at.shape[2])[None, :-1]

        def differences(job):
            return (density.run(job, at + 1e-4 * directions) - density.run(job, at - 1e-4 * directions)) / 2e-4

        def assert_close(got, expected):
            torch.testing.assert_close(got, expected, rtol=tolerance, atol=tolerance * float(expected.abs().max()))

        slopes = differences(VALUE).sum(0)[:, 0]
        assert slopes.abs().min() > 1e-3
        assert_close(density.run(GRADIENT, at).sum(0)[0, 1:-1], slopes)
        if compiled:
            second = -density.run(hessian_job("hessian"), at, directions, at)
            assert_close(second[..., 1:].sum(0), differences(GRADIENT)[..., 1:].sum(0))
            scored = (frame["evid"] == 0).to_numpy()[density.table.rows]
            moved = differences(PREDICTIONS)[scored, :, 0]
            assert_close(density.run(product_job("expected"), at, directions, at)[..., 1:-1].sum(0), moved.T @ moved)
