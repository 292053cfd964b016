"""A proposal fitted by variational inference: the normal distribution q that minimises KL(q ‖ conditional)."""

import torch
from torch import Tensor

from .._density.density import Density
from .modes import Modes, inverse_root
from .transitions import normal

_PAIRS, _STEPS, _DAMPING = 16, 8, 0.5


def fit_variational(
    density: Density, theta: Tensor, start: Modes, generator: torch.Generator | None, subjects: Tensor | None = None
) -> Modes:
    """Damped natural-gradient steps towards E_q[gradient] = 0 and precision = E_q[curvature], from `start`."""
    centre, scale, _ = start
    size = density.dimension
    z = normal(centre, generator, len(centre), max(_PAIRS, size), size)
    z = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(z.mT @ z / z.shape[1])[0].mT, z, upper=True, left=False)
    z = torch.cat([z, -z], 1)  # Exact first and second moments: a normal target is then fitted exactly.
    for _ in range(_STEPS):
        value, gradient, precision = density.curvature(
            theta, centre[:, None] + z @ scale.mT, density.usual_curvature, subjects
        )
        weights = value.isfinite() / value.isfinite().sum(1, keepdim=True).to(z.dtype)
        gradient = (weights[..., None] * gradient.nan_to_num(0.0, 0.0, 0.0)).sum(1)
        precision = (weights[..., None, None] * precision.nan_to_num(0.0, 0.0, 0.0)).sum(1)
        whitened = _DAMPING * scale.mT @ precision @ scale + (1 - _DAMPING) * torch.eye(
            size, dtype=z.dtype, device=z.device
        )
        root = scale @ inverse_root(whitened, 0.25)
        step = _DAMPING * (root @ (root.mT @ gradient[..., None]).clamp(-2, 2))[..., 0]
        usable = (root.sum((1, 2)) + step.sum(1)).isfinite()
        centre, scale = (
            torch.where(usable[:, None], centre + step, centre),
            torch.where(usable[:, None, None], root, scale),
        )
    return Modes(centre, scale, start.value)
