"""Neural networks in a model. Their weights are too many for Newton's method, so they are kept out of theta.

A network that reads only data is **dense**: torch runs it in one batch, on each distinct argument, and its outputs are
among the model's inputs. Any other is part of the model's own code, and its weights are among the inputs.
"""

import copy
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .coordinates import MOST_PLAIN_WEIGHTS

_MANY = 200  # Weights that make a module a network, whatever its layers.


def find_networks(model: nn.Module) -> dict[str, nn.Module]:
    """The sub-modules that have two or more layers, or very many weights."""
    found = {}
    for path, module in model.named_children():
        weights = [each for each in module.parameters() if each.requires_grad]
        layers, count = sum(each.ndim > 1 for each in weights), sum(each.numel() for each in weights)
        if count > (MOST_PLAIN_WEIGHTS if layers > 1 else _MANY):
            found[path] = module
    return found


@contextmanager
def replaced(module: nn.Module, forward: Callable[..., Tensor]) -> Iterator[None]:
    before = vars(module).get("forward")
    try:
        vars(module)["forward"] = forward
        yield
    finally:
        vars(module).pop("forward", None)
        if before is not None:
            vars(module)["forward"] = before


def traceable_linear(layer: nn.Linear, input: Tensor) -> Tensor:
    """Torch's own folds all the leading dimensions into one, in which a trace would lose the rows."""
    if input.ndim <= 2:
        return nn.functional.linear(input, layer.weight, layer.bias)
    shortest = min(range(input.ndim - 1), key=input.size)
    return torch.stack([traceable_linear(layer, part) for part in input.unbind(shortest)], shortest)


class Signature(NamedTuple):
    """Of a dense network: for one subject, or if it is called `by_row`, for one row."""

    arguments: list[tuple[torch.Size, torch.dtype]]
    output: torch.Size
    by_row: bool


class Network:
    """`slots` are its weights' positions among the entries, in the order of `module.parameters()`."""

    def __init__(self, path: str, module: nn.Module, slots: list[int]) -> None:
        self.path, self.module, self.slots = path, module, slots
        self.twin = copy.deepcopy(module)  # The model's own is altered while the model runs.
        self.inputs = slice(0)  # Its outputs' positions, or its weights'.
        self._dtype = next(module.parameters()).dtype
        self._shapes = {name: each.shape for name, each in module.named_parameters() if each.requires_grad}
        # The rest are for a dense one.
        self.signature: Signature | None = None
        self.seen: tuple[Tensor, ...] = ()  # The arguments of its last call.
        self.arguments: list[Tensor] = []  # All the distinct ones,
        self.calls = torch.zeros(0, 1, dtype=torch.long)  # and which each subject has: `[subjects, the most]`.

    @property
    def by_row(self) -> bool:
        return self.signature is not None and self.signature.by_row

    @property
    def column(self) -> tuple[str, str]:
        """If it is called by row: the key in the table of where among the inputs a row's outputs begin."""
        return "network", self.path

    @property
    def n_outputs(self) -> int:
        """Of one call of a dense network."""
        return 0 if self.signature is None else self.signature.output.numel()

    @property
    def width(self) -> int:
        return len(self.slots) if self.signature is None else self.calls.shape[1] * self.n_outputs

    def of_one(self, weights: Tensor, *arguments: Tensor) -> Tensor:
        """A dense network's outputs for one of its `arguments`, as a vector."""
        parts = weights.to(self._dtype).split([each.numel() for each in self._shapes.values()])
        named = {name: part.view(shape) for (name, shape), part in zip(self._shapes.items(), parts)}
        given = tuple(each[None] for each in arguments) if self.by_row else arguments
        return torch.func.functional_call(self.twin, named, given).flatten().double()

    def outputs(self, weights: Tensor) -> Tensor:
        """`[subjects, width]`."""
        return torch.vmap(functools.partial(self.of_one, weights))(*self.arguments)[self.calls].flatten(1)

    def keep_arguments(self, joined: Tensor, owners: np.ndarray) -> np.ndarray:
        """From the flattened arguments of every call, and its subject. Gives its place among that subject's `calls`."""
        assert self.signature is not None
        values = np.ascontiguousarray(joined.cpu().numpy())
        _, firsts, kinds = np.unique(values.view(f"V{values.strides[0]}"), return_index=True, return_inverse=True)
        pairs, pair_of_call = np.unique(owners * len(firsts) + kinds.ravel(), return_inverse=True)
        subjects, kinds = np.divmod(pairs, len(firsts))
        starts = np.searchsorted(subjects, np.arange(subjects[-1] + 1))
        places = np.arange(len(pairs)) - starts[subjects]
        calls = np.repeat(kinds[starts, None], places.max() + 1, 1)
        calls[subjects, places] = kinds
        self.calls = torch.from_numpy(calls).to(joined.device)
        shapes = self.signature.arguments
        parts = joined[firsts].split([shape.numel() for shape, _ in shapes], 1)
        self.arguments = [part.reshape(-1, *shape).to(dtype) for part, (shape, dtype) in zip(parts, shapes)]
        return places[pair_of_call]

    def answering(self, outputs: Tensor) -> Callable[..., Tensor]:
        """What stands for a dense network in one subject's model. `outputs` are `[..., the outputs of one call]`."""
        assert self.signature is not None
        shape = self.signature.output

        def forward(*arguments: Tensor) -> Tensor:
            self.seen = arguments
            return (outputs.unflatten(-1, shape) if shape else outputs[..., 0]).clone()

        return forward
