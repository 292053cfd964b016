"""A network stays off the tape, which notes only what it reads. It becomes a sub-module of the `Model`."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import _disable_current_modes

from ..._density.networks import replaced
from ..networks import Net, outside_pyro
from .operations import Untranslatable
from .tape import Tape, users_line

MOST_UNROLLED = 1000  # weights, of a network that cannot run densely
_ROWS_TRIED, _MOST_INPUTS = 3, 256
_BY_MODE = nn.modules.dropout._DropoutNd, nn.modules.batchnorm._BatchNorm


class Flat(nn.Module):
    """A copy of a network, from `[..., the numbers that one row reads]` to `[..., those that it gives]`."""

    def __init__(self, net: Net) -> None:
        super().__init__()
        self.module = outside_pyro(net.module).double().eval()
        # For each argument: its shape in one row, and its dtype unless that is a float's.
        self.kinds: list[tuple[torch.Size, torch.dtype | None]] = []

    def forward(self, numbers: Tensor) -> Tensor:
        # A trace must be able to tell which dimension is the rows, so that one is never reshaped.
        if numbers.ndim == 1:
            return self(numbers[None])[0]
        if numbers.ndim > 2:
            return self(numbers.flatten(0, -2)).unflatten(0, numbers.shape[:-1])
        arguments, first = [], 0
        for shape, dtype in self.kinds:
            part = numbers[:, first : (first := first + shape.numel())]
            part = part if len(shape) == 1 else part.unflatten(1, shape) if shape else part[:, 0]
            arguments.append(part if dtype is None else part.to(dtype))
        output = self.module(*arguments)
        return output[:, None] if output.ndim == 1 else output.flatten(1)

    def learn_rows(self, arguments: Sequence[Tensor], output: Tensor) -> bool:
        """Find the most leading dimensions along which it treats each element by itself. Gives whether any will do."""
        shapes = [each.shape for each in (*arguments, output)]
        shared = itertools.takewhile(lambda sizes: len(set(sizes)) == 1, zip(*shapes))
        for leading in range(len(list(shared)), -1, -1):
            self.kinds = [
                (each.shape[leading:], None if each.is_floating_point() else each.dtype) for each in arguments
            ]
            count = math.prod(output.shape[:leading])
            chosen = torch.linspace(0, count - 1, _ROWS_TRIED).long()
            rows = torch.cat([each.reshape(count, -1).double() for each in arguments], 1)[chosen]
            expected = output.reshape(count, -1)[chosen]
            with suppress(Exception):  # The module is free to refuse a shape in any way.
                together, apart = self(rows), torch.stack([self(row) for row in rows])
                if all(each.shape == expected.shape and torch.allclose(each, expected) for each in (together, apart)):
                    return True
        return False


def _answer(tape: Tape, number: int, net: Net, flat: Flat, *arguments: Any, **keywords: Any) -> Tensor:
    def refusal(complaint: str) -> Untranslatable:
        return Untranslatable(f"{users_line()} calls the network {net.title} {complaint}")

    if keywords or not arguments or not all(isinstance(each, Tensor) for each in arguments):
        raise refusal("with keywords, or with other than tensors. Give it tensors, by position")
    if net.size > MOST_UNROLLED and tape.is_live(arguments):
        raise refusal("on a parameter, a latent value or a network's output. Give it data only")
    if any(each.training and isinstance(each, _BY_MODE) for each in net.module.modules()):
        raise refusal("in training mode, with dropout or batch normalisation. Call its eval() first")
    with _disable_current_modes():
        output = flat.module(*(each.double() if each.is_floating_point() else each for each in arguments))
        if not isinstance(output, Tensor) or not (flat.kinds or flat.learn_rows(arguments, output)):
            raise refusal("to mix the rows, or for other than one tensor. Let it treat each row by itself")
        if sum(shape.numel() for shape, _ in flat.kinds) > _MOST_INPUTS:
            raise refusal(f"on more than {_MOST_INPUTS} numbers a row. Write the model as an nlme.Model")
        dtype = next((each.dtype for each in arguments if each.is_floating_point()), torch.get_default_dtype())
        count = arguments[0].numel() // flat.kinds[0][0].numel()
        return tape.network_output(number, arguments, output.to(dtype), count)


@contextmanager
def standing_in(tape: Tape, nets: Sequence[Net], flats: Sequence[Flat]) -> Iterator[None]:
    """While it lasts, a call of a network notes on the tape only what it reads."""
    with ExitStack() as stack:
        for number, (net, flat) in enumerate(zip(nets, flats)):
            stack.enter_context(replaced(net.module, partial(_answer, tape, number, net, flat)))
        yield
