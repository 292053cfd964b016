"""Derivatives and loops for functions of one subject.

Each runs in plain torch, under `vmap` and the other `torch.func` transforms, and is recorded whole when traced. So a
mode search or a differential equation solver is written once, and serves both the torch and the native route.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor

from .arrays import each, is_rows, nominal_rows
from .derive import Direction
from .graph import Loop, Node, State, Untraceable
from .trace import Tracer, active_tracer

Tensors = tuple[Tensor, ...]

# The modes of differentiation that torch gets right for the function at hand.
modes: ContextVar[tuple[str, ...]] = ContextVar("modes", default=("reverse", "forward"))


def hold(x: Tensor) -> Tensor:
    """The same value, with no derivative."""
    if tracer := active_tracer.get():
        return tracer.tensor(each(lambda node: node.apply("detach"), tracer.nodes(x)), x.shape)
    return x.detach()


def _variables(tracer: Tracer, x: Tensor) -> tuple[Tensor, list[Direction]]:
    variables = [tracer.graph.variable(node) for node in tracer.nodes(x)]
    return tracer.tensor(variables, x.shape), [Direction(variable) for variable in variables]


def jacobian(function: Callable[[Tensor], tuple[Tensor, Tensor]], x: Tensor, tall: bool = False) -> Tensors:
    """For `function(x) = (value, extra)` and a vector x: the value, its derivative `[..., len(x)]`, and the extra.

    `tall` says that there are more values than inputs, where forward mode is the cheaper.
    """
    if not len(x):
        value, extra = function(x)
        return value, value.new_zeros(*value.shape, 0), extra
    if tracer := active_tracer.get():
        x, directions = _variables(tracer, x)
        value, extra = function(x)
        outputs = list(tracer.nodes(value).flat)
        slopes = np.array([direction(outputs) for direction in directions], dtype=object).T
        return value, tracer.tensor(slopes, (*value.shape, len(x))), extra

    def with_value(x: Tensor) -> tuple[Tensor, Tensors]:
        value, extra = function(x)
        return value, (value, extra)

    forward = "forward" in modes.get() and (tall or "reverse" not in modes.get())
    transform = torch.func.jacfwd if forward else torch.func.jacrev
    slope, (value, extra) = transform(with_value, has_aux=True)(x)
    return value, slope.to(value.dtype), extra


def hessian(function: Callable[[Tensor], tuple[Tensor, Tensor]], x: Tensor) -> Tensors:
    """For `function(x) = (scalar, extra vector)`: the scalar, its gradient, its Hessian, and the extra."""
    if len(x) and (tracer := active_tracer.get()):
        x, directions = _variables(tracer, x)
        value, extra = function(x)
        first = [direction([tracer.nodes(value).item()])[0] for direction in directions]
        second = np.empty((len(x), len(x)), dtype=object)
        for row, direction in enumerate(directions):
            second[row, row:] = second[row:, row] = direction(first[row:])
        return value, tracer.tensor(first, x.shape), tracer.tensor(second, second.shape), extra

    def gradient(x: Tensor) -> tuple[Tensor, Tensor]:
        value, slope, extra = jacobian(function, x)
        return slope, torch.cat([value[..., None], extra], -1)

    slope, curvature, packed = jacobian(gradient, x)
    return packed[..., 0], slope, curvature, packed[..., 1:]


def _carry(tracer: Tracer, loop: Loop, initial: Sequence[Tensor]) -> tuple[list[np.ndarray], Tensors]:
    states = [each(lambda _: State(tracer.graph, loop), tracer.nodes(tensor)) for tensor in initial]
    return states, _like(tracer, states, initial)


def _like(tracer: Tracer, arrays: Sequence[np.ndarray], examples: Sequence[Tensor]) -> Tensors:
    return tuple(
        tracer.tensor(each(Node.truth, nodes) if example.dtype == torch.bool else nodes, example.shape, example.dtype)
        for nodes, example in zip(arrays, examples)
    )


def _close(tracer: Tracer, states: list[np.ndarray], initial: Sequence[Tensor], following: Sequence[Tensor]) -> None:
    for array, first, then in zip(states, initial, following, strict=True):
        for state, *values in zip(array.flat, tracer.nodes(first).flat, tracer.nodes(then).flat, strict=True):
            state.close(*values)


def while_loop(
    condition: Callable[..., Tensor], body: Callable[..., Tensors], *state: Tensor, rounds: int = 0
) -> Tensors:
    """Replace `state` by `body(*state)` while `condition(*state)`, for each member of a batch on its own.

    Asking whether to go on makes a GPU wait for the host. A loop that is known to end within a few `rounds` runs
    them all there instead.
    """
    if tracer := active_tracer.get():
        loop = Loop()
        states, current = _carry(tracer, loop, state)
        loop.condition = tracer.nodes(condition(*current)).item().truth()
        _close(tracer, states, state, body(*current))
        return _like(tracer, [each(tracer.graph.final, array) for array in states], state)
    blind, done = rounds > 0 and state[0].device.type != "cpu", 0
    while True:
        going = condition(*state)
        if done == rounds if blind else not torch.func.debug_unwrap(going).any():
            return state
        state = tuple(
            torch.where(going.reshape(going.shape + (1,) * (new.ndim - going.ndim)), new, old)
            for new, old in zip(body(*state), state)
        )
        done += 1


def scan(step: Callable[[Tensors, Tensors], tuple[Tensors, Tensor]], state: Tensors, rows: Sequence[Tensor]) -> Tensor:
    """Stack the outputs of `state, output = step(state, row)` over the first dimension of `rows`."""
    if tracer := active_tracer.get():
        if any(tensor.shape[0] != nominal_rows.get() for tensor in rows) or any(
            is_rows(size) for t in state for size in t.shape
        ):
            raise Untraceable("it loops over some of the rows only")
        states, current = _carry(tracer, tracer.graph.rows, state)
        row = tuple(tracer.tensor(tracer.nodes(tensor), tensor.shape[1:], tensor.dtype) for tensor in rows)
        with tracer.scanning():
            following, output = step(current, row)
        _close(tracer, states, state, following)
        return tracer.tensor(tracer.nodes(output), (nominal_rows.get(), *output.shape), output.dtype)
    outputs = []
    for row in zip(*(tensor.unbind() for tensor in rows)):
        state, output = step(state, row)
        outputs.append(output)
    return torch.stack(outputs)
