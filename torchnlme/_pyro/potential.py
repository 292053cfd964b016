"""A potential energy, as NUTS takes it, in the form of a Pyro function."""

from collections.abc import Callable
from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .._errors import ModelError

Params = dict[str, Tensor]
PotentialFn = Callable[[Params], Tensor]


class _Anywhere(dist.Normal):
    """A flat density. Its location and scale only tell the searches where to start."""

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.zeros_like(value)


@dataclass(frozen=True)
class Potential:
    """A flat site for each entry of `start`, and one factor, the negative of `function`."""

    function: PotentialFn
    start: Params

    def __post_init__(self) -> None:
        for name, value in self.start.items():
            if not isinstance(value, Tensor) or not value.is_floating_point() or not value.isfinite().all():
                raise ValueError(f"initial_params[{name!r}] must be a tensor of finite floats; it is {value!r}.")

    def __call__(self) -> None:
        params = {
            name: pyro.sample(name, _Anywhere(value.detach(), 1.0).to_event(value.ndim))
            for name, value in self.start.items()
        }
        with pyro.poutine.block():  # One from Pyro's `initialize_model` runs a model of its own.
            energy = self.function(params)
        if not isinstance(energy, Tensor) or energy.numel() != 1:
            found = f"the shape {tuple(energy.shape)}" if isinstance(energy, Tensor) else f"a {type(energy).__name__}"
            raise ModelError(
                f"potential_fn must return a tensor of one element, the negative log density; it gave {found}. "
                "Sum its terms, and keep them in torch."
            )
        pyro.factor("potential_fn", -energy.reshape(()))
