"""Finds from a trace whether a network reads only data, and collects what it reads."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._native.graph import Node, TooLarge, Untraceable
from .._native.symbolic import Rows, filled
from .._native.trace import Placeholder, active_tracer, placeholder
from .networks import Network, Signature, replaced
from .population import Inputs
from .subject import ModelSubject

_ROWS_TRIED = 5


def _data(argument: Tensor) -> tuple[list[Node], bool]:
    """Its elements, which must depend on data alone, and whether it has the rows."""
    if not isinstance(argument, Placeholder) or argument.symbolic.rows not in (None, Rows(0)):
        raise Untraceable("it is not of columns")
    nodes, rows = argument.symbolic
    allowed = argument.symbolic.graph.rows.bit if rows else 0
    if any(node.moves or node.free & ~allowed for node in nodes.flat):
        raise Untraceable("it depends on a parameter, or on the solver's time")
    return list(nodes.flat), rows is not None


def _output(network: Network, kinds: list[tuple[torch.Size, torch.dtype]], by_row: bool) -> torch.Size:
    """The shape of what it gives. Called by row, it must treat each row by itself."""
    generator, device = torch.Generator().manual_seed(0), next(network.twin.parameters()).device
    rows = (_ROWS_TRIED,) * by_row
    examples = [torch.rand(*rows, *shape, 1, generator=generator)[..., 0].to(device, dtype) for shape, dtype in kinds]
    output = network.twin(*examples)
    if by_row:
        apart = torch.cat([network.twin(*row) for row in zip(*(each.split(1) for each in examples))])
        if apart.shape != output.shape or not torch.allclose(apart, output, 1e-4, 1e-6):
            raise Untraceable("it mixes the rows")
    return output.shape[by_row:]


def signature_of(network: Network, traced: Callable[[], object], dtype: torch.dtype) -> Signature | None:
    """If a trace of the model, which is not given its weights, calls it on the same data every time."""
    calls: dict[tuple[int, ...], Signature] = {}

    def forward(*arguments: Tensor) -> Tensor:
        tracer, (nodes, rows) = active_tracer.get(), zip(*map(_data, arguments))
        assert tracer is not None
        (by_row,) = set(rows)
        kinds = [(each.shape[by_row:], dtype if each.is_floating_point() else each.dtype) for each in arguments]
        with torch._C._DisableTorchDispatch():
            shape = _output(network, kinds, by_row)
        calls[tuple(node.index for each in nodes for node in each)] = Signature(kinds, shape, by_row)
        unknown = tracer.graph.variable(tracer.graph.lift(math.pi))
        return placeholder(filled(unknown, arguments[0].shape[:by_row] + shape))

    try:
        with replaced(network.module, forward), torch.device("cpu"):
            traced()
    except TooLarge:
        raise
    except Exception:  # If it is the model's own fault, it is raised again when the model runs.
        return None
    return next(iter(calls.values())) if len(calls) == 1 else None


def seen_by(network: Network) -> Tensor:
    """The arguments of its last call, flattened and joined: a vector, or one for each row."""
    return torch.cat([each.unsqueeze(-1).flatten(int(network.by_row)).double() for each in network.seen], -1)


@dataclass(frozen=True)
class Arguments:
    """A task that gives a dense network's."""

    path: str
    scoring: bool

    def __call__(self, subject: ModelSubject, inputs: Inputs) -> Tensor:
        returned = subject.forward(inputs)
        if self.scoring:  # A hazard is computed only on demand.
            subject.row_log_density(subject.endpoints(returned))
        return seen_by(next(each for each in subject.population.networks if each.path == self.path))
