"""The complete-data score and information, with each draw's individual parameters held still."""

import torch
from torch import Tensor

from .._density.density import Density
from .._samplers.information import model_curvature

_STEP = 1e-3  # for differences. The information only shapes a step, and no kink should show in it.


class CompleteData:
    """For the coordinates of theta in `scored` and then `curved`; only the latter get an information."""

    def __init__(self, density: Density, scored: list[int], curved: list[int]) -> None:
        self._density, self._curved = density, density.coordinates.index(curved)
        self._all = density.coordinates.index(scored + curved)
        expansion = density.expand(density.coordinates.start)
        local = sorted({expansion.local[position] for position in curved})
        self._of_effects = any(expansion.of_effects[number] for number in local)
        # The local parameters that reach the model other than through the random inputs.
        direct = expansion.direct
        self._direct = density.coordinates.index([number for number in local if direct[number]])

    def __call__(
        self, theta: Tensor, u: Tensor, subjects: Tensor | None, probabilities: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Sums over the subjects, of means over their draws; and each one's weight, 0 if no draw was usable."""
        if not len(self._all):
            return theta[:0], theta[:0, None], u.new_ones(len(u), dtype=theta.dtype)
        expansion, u = self._density.expand(theta), u.double()
        inputs = expansion.inputs(u, subjects)
        results = expansion.gradient(inputs, subjects)
        usable, gradient = results[..., 0].isfinite(), results[..., 1:].nan_to_num(0.0, 0.0, 0.0)
        weights = usable / usable.sum(1, keepdim=True).clamp(min=1).to(u.dtype)
        weights = weights if probabilities is None else weights * probabilities[:, None]
        slopes = expansion.mean_slopes(subjects)
        direct = slopes.index_fill(1, expansion.slots, 0.0)
        score = ((weights[:, None] @ gradient) @ direct)[:, 0]
        information = score.new_zeros(len(u), score.shape[1], score.shape[1]) if len(self._curved) else None
        if information is not None and len(self._direct):
            moves = direct[:, None, :, self._direct].expand(*u.shape[:2], -1, -1)
            step = _STEP if self._density.dtype == torch.float64 else 10 * _STEP
            bent = model_curvature(expansion, inputs, gradient, weights, moves, subjects, step)
            bent = moves[:, 0].mT @ (weights[..., None, None] * bent).sum(1)
            information[:, self._direct[:, None], self._direct] = -(bent + bent.mT) / 2
        if information is not None and self._of_effects:
            # To hold the inputs still, u must move by h = constant + linear @ u.
            holding = expansion.holding
            linear = -(holding @ expansion.factor_slopes.flatten(1)).unflatten(1, (u.shape[2], -1))
            h = (-holding @ slopes)[:, None] + torch.einsum("ijk,scj->scik", linear, u)
            turned = torch.einsum("sci,ijk->scjk", u, linear)
            weighted, share = weights[..., None, None] * h, weights.sum(1)[:, None]
            score = score + share * linear.diagonal().sum(-1) - (u[..., None] * weighted).sum((1, 2))
            second = (h / 2 + turned).flatten(1, 2).mT @ weighted.flatten(1, 2)
            information += second + second.mT - share[..., None] * torch.einsum("ijk,jil->kl", linear, linear)
        total = expansion.scores(score, subjects).sum(0)[self._all]
        if information is None:
            return total, theta[:0, None], weights.sum(1)
        return total, expansion.matrices(information, subjects)[self._curved[:, None], self._curved], weights.sum(1)
