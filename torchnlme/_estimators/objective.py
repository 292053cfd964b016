"""NONMEM's objectives for each subject, with their exact gradients.

Each is the log joint density at a point u, less half the log determinant of a precision P = I + B' W B there, where B
is the inputs' factor and W a curvature of the log likelihood. The point is the mode, whose movement with theta comes
from the implicit function theorem. FO stays at u = 0, and adds the gain of one Newton step. Wang (2007) derives
the objectives, and Almquist, Leander and Jirstrand (2015) their gradients.
"""

import torch
from torch import Tensor

from .._density.density import Shape
from .._density.jobs import Job, form_job, gradient_job, hessian_job, product_job
from .._density.mixture_density import AnyModelDensity
from .._samplers.modes import inverse_root

SHAPES: dict[str, Shape] = {"fo": "no interaction", "foce": "no interaction", "focei": "expected", "laplace": "hessian"}
_CONVERGED = 1e-2  # A correction for an unfinished search that is larger than this cannot be trusted.


def objective(
    density: AnyModelDensity, method: str, theta: Tensor, u: Tensor, subjects: Tensor
) -> tuple[Tensor, Tensor]:
    """The log likelihoods that the method gives, and their gradients in theta. `u` is `[subjects, dimension]`."""
    expansion, kind, u = density.expand(theta), SHAPES[method if density.dimension else "laplace"], u.double()
    factor, width = expansion.factor, len(expansion.factor)
    at, mean = expansion.inputs(u[:, None], subjects), expansion.mean(subjects)[:, None]
    estimated = torch.zeros(width, dtype=torch.bool, device=u.device).index_fill(0, expansion.varying, True)

    def gradients(results: Tensor) -> Tensor:
        """`[subjects, directions, vectors, inputs]`. That in a fixed input is never used, and may not be finite."""
        return torch.where(estimated, results[..., 1:].unflatten(-1, (-1, width)), 0.0)

    def along(job: Job, directions: Tensor) -> Tensor:
        return gradients(density.run(job, at, directions, mean, subjects=subjects))

    results = density.run(gradient_job(kind, in_mean=True), at, mean, mean, subjects=subjects)
    value, pulls = results[:, 0, 0] - 0.5 * (u * u).sum(1), gradients(results)[:, 0]
    # From here on, `pulls` are the objective's gradients in the inputs and, without interaction, in their mean.
    gradient, on_factor = pulls[:, 0], factor.new_zeros(len(u), *factor.shape)
    if density.dimension:
        identity, slope = torch.eye(u.shape[1], dtype=u.dtype, device=u.device), gradient @ factor - u
        products = along(product_job(kind), factor.T[None])
        root = inverse_root(identity + products[:, :, 0] @ factor, 1e-8)
        value, axes = value + root.diagonal(0, 1, 2).log().sum(1), root.mT
        if method == "fo":
            step = (slope[:, None] @ root @ root.mT)[:, 0]
            value, axes = value + 0.5 * (step * slope).sum(1), torch.cat([axes, step[:, None]], 1)
        # Half the change in log det P is the sum, over the columns s of its inverse root, of that in s' P s / 2.
        in_inputs, in_direction, in_mean = along(form_job(kind), axes @ factor.T).unbind(2)
        pulls = pulls - torch.stack([in_inputs.sum(1), in_mean.sum(1)], 1)[:, : pulls.shape[1]]
        on_factor = -in_direction.mT @ axes
        falls = products if kind == "hessian" else along(hessian_job(kind), factor.T[None])
        if method != "fo":
            # The mode moves by H⁻¹ times any change in its gradient. The same rule corrects what is left of that.
            hessian, in_u = identity + falls[:, :, 0] @ factor, pulls[:, 0] @ factor - u
            step = torch.linalg.solve_ex(hessian, in_u[..., None])[0][..., 0]
            left = (step * slope).sum(1)
            value = value + torch.where(left.abs() < _CONVERGED, left, 0.0)
        pulls = pulls - (step[:, :, None, None] * falls).sum(1)
        on_factor = on_factor + gradient[..., None] * step[:, None] + pulls[:, 0, :, None] * u[:, None]
    local = expansion.local_scores(pulls.sum(1, keepdim=True), on_factor[:, None], subjects)[:, 0]
    return value, expansion.scores(local, subjects)
