"""Derivatives and loops for functions of one subject.

Each runs in plain torch, under `vmap` and the other `torch.func` transforms, and is recorded whole when traced. So the
likelihood, the dose scheduler and the solver are each written once, and serve both the torch and the native route.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .forward import forward
from .graph import ROWS, Loop, Node, State, Untraceable, downstream, reachable
from .symbolic import Rows, Symbolic, each
from .trace import Tracer, active_tracer, placeholder

Tensors = tuple[Tensor, ...]

# The modes of differentiation that torch gets right for the function at hand.
modes: ContextVar[tuple[str, ...]] = ContextVar("modes", default=("reverse", "forward"))


def _mapped(tracer: Tracer, function: Callable[[Node], Node], x: Tensor) -> Tensor:
    nodes, rows = tracer.symbolic(x)
    return placeholder(Symbolic(each(function, nodes), rows), x.dtype)


def hold(x: Tensor) -> Tensor:
    """The same value, with no derivative."""
    tracer = active_tracer.get()
    return _mapped(tracer, lambda node: node.apply("hold"), x) if tracer else x.detach()


def settled(x: Tensor) -> Tensor:
    """The same value, known to be approximate. A comparison with it is then no reason to compute it to the last bit."""
    tracer = active_tracer.get()
    return _mapped(tracer, lambda node: node.apply("settled"), x) if tracer else x


def _transformed(function: Callable[[Tensor], tuple[Tensor, Tensor]], x: Tensor, by_forward: bool) -> Tensors:
    def with_value(x: Tensor) -> tuple[Tensor, Tensors]:
        value, extra = function(x)
        return value, (value, extra)

    transform = torch.func.jacfwd if by_forward else torch.func.jacrev
    slope, (value, extra) = transform(with_value, has_aux=True)(x)
    return value, slope.to(value.dtype), extra


def jacobian(function: Callable[[Tensor], tuple[Tensor, Tensor]], x: Tensor, tall: bool = False) -> Tensors:
    """For `function(x) = (value, extra)` and a vector x: the value, its derivative `[..., len(x)]`, and the extra.

    `tall` says that there are more values than inputs, where forward mode is the cheaper. A trace always uses that, so
    keep x short: a compiled gradient is asked of the kernel.
    """
    if not len(x):
        value, extra = function(x)
        return value, value.new_zeros(*value.shape, 0), extra
    tracer = active_tracer.get()
    if tracer is None:
        return _transformed(function, x, "forward" in modes.get() and (tall or "reverse" not in modes.get()))
    x = _mapped(tracer, tracer.graph.variable, x)
    value, extra = function(x)
    nodes, rows = tracer.symbolic(value)
    slopes = np.array([forward(list(nodes.flat), variable) for variable in tracer.nodes(x)], dtype=object).T
    return value, placeholder(Symbolic(slopes.reshape(*nodes.shape, len(x)), rows)), extra


def hessian(function: Callable[[Tensor], tuple[Tensor, Tensor]], x: Tensor) -> Tensors:
    """For `function(x) = (scalar, extra vector)`: the scalar, its gradient, its Hessian, and the extra."""

    def gradient(x: Tensor) -> tuple[Tensor, Tensor]:
        value, slope, extra = jacobian(function, x)
        return slope, torch.cat([value[..., None], extra], -1)

    slope, curvature, packed = jacobian(gradient, x)
    return packed[..., 0], slope, curvature, packed[..., 1:]


def _carry(tracer: Tracer, loop: Loop, initial: Sequence[Tensor]) -> tuple[list[np.ndarray], Tensors]:
    if any(tracer.symbolic(tensor).rows for tensor in initial):
        raise Untraceable("it carries all the rows through a loop")
    states = [each(lambda _: State(tracer.graph, loop), tracer.nodes(tensor)) for tensor in initial]
    return states, _like(states, initial)


def _like(arrays: Sequence[np.ndarray], examples: Sequence[Tensor]) -> Tensors:
    return tuple(
        placeholder(Symbolic(each(Node.truth, nodes) if example.dtype == torch.bool else nodes.copy()), example.dtype)
        for nodes, example in zip(arrays, examples)
    )


def _close(tracer: Tracer, states: list[np.ndarray], initial: Sequence[Tensor], following: Sequence[Tensor]) -> int:
    """Gives the bits of the loops whose values the states need."""
    free = 0
    for array, first, then in zip(states, initial, following, strict=True):
        for state, *values in zip(array.flat, tracer.nodes(first).flat, tracer.nodes(then).flat, strict=True):
            state.close(*values)
            free = functools.reduce(operator.or_, (value.free for value in values), free)
    return free


def while_loop(
    condition: Callable[..., Tensor], body: Callable[..., Tensors], *state: Tensor, rounds: int = 0, brief: bool = False
) -> Tensors:
    """Replace `state` by `body(*state)` while `condition(*state)`, for each member of a batch on its own.

    Asking whether to go on makes a GPU wait for the host. A loop that is known to end within a few `rounds` runs
    them all there instead. A `brief` loop takes a few cheap rounds, so a model is not treated as a solver for it.
    """
    if tracer := active_tracer.get():
        loop = Loop(tracer.graph, "while")
        loop.brief = brief
        states, current = _carry(tracer, loop, state)
        loop.condition = tracer.nodes(condition(*current)).item().truth()
        loop.free = (_close(tracer, states, state, body(*current)) | loop.condition.free) & ~loop.bit
        return _like([each(tracer.graph.final, array) for array in states], state)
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


def while_by_row(condition: Callable[..., Tensor], body: Callable[..., Tensors], *state: Tensor) -> Tensors:
    """A `while_loop` for each row. Every tensor has the rows first, and no row may read another."""
    tracer = active_tracer.get()
    if tracer is None:
        return while_loop(condition, body, *state)

    def marked(tensors: Sequence[Tensor], rows: Rows | None) -> Tensors:
        return tuple(placeholder(Symbolic(tracer.nodes(tensor), rows), tensor.dtype) for tensor in tensors)

    def on_the_generic_row(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *current: function(*marked(current, Rows(0)))

    final = while_loop(on_the_generic_row(condition), on_the_generic_row(body), *marked(state, None), brief=True)
    return marked(final, Rows(0))


def scan(step: Callable[[Tensors, Tensors], tuple[Tensors, Tensor]], state: Tensors, rows: Sequence[Tensor]) -> Tensor:
    """Stack the outputs of `state, output = step(state, row)` over the first dimension of `rows`."""
    if tracer := active_tracer.get():
        if any(tracer.symbolic(tensor).rows != Rows(0) for tensor in rows):
            raise Untraceable("it loops over some of the rows only")
        states, current = _carry(tracer, tracer.graph.rows, state)
        row = tuple(placeholder(Symbolic(tracer.nodes(tensor)[0, ...].copy()), tensor.dtype) for tensor in rows)
        with tracer.scanning():
            following, output = step(current, row)
        _close(tracer, states, state, following)
        return settled(placeholder(Symbolic(tracer.nodes(output)[None], Rows(0)), output.dtype))
    outputs = []
    for row in zip(*(tensor.unbind() for tensor in rows)):
        state, output = step(state, row)
        outputs.append(output)
    return torch.stack(outputs)


def recurrence(function: Callable[[Tensor], tuple[Tensor, Tensor]], like: Tensor) -> Tensor:
    """The output of `following, output = function(carried)`, where each row carries in the row before's `following`.

    Both have the shape of `like`, with the rows first, and the first row carries in zeros. Unlike `scan`'s step, the
    function works on all the rows at once. No row's results may depend on a later row of `carried`.

    A trace has one generic row, so it closes the loop and takes a single pass. Plain torch repeats the function until
    nothing changes, which settles at least one more row each time.
    """
    if tracer := active_tracer.get():
        initial = (like.new_zeros(like.shape[1:]),)
        (states,), _ = _carry(tracer, tracer.graph.rows, initial)
        following, output = function(settled(placeholder(Symbolic(states[None].copy(), Rows(0)), like.dtype)))
        needed = reachable([*tracer.nodes(following).flat])
        if any(node.op == "final" and node.args[0].free == ROWS for node in downstream(states.flat, needed)):
            raise Untraceable("it sums or indexes the rows of a value that depends on earlier outcomes")
        _close(tracer, [states], initial, [following])
        return output
    carried = torch.zeros_like(like)
    for _ in range(len(like)):
        following, output = function(carried)
        carried, earlier = torch.cat([carried[:1], following[:-1]]), carried
        if not torch.func.debug_unwrap((carried != earlier) & ~(carried.isnan() & earlier.isnan())).any():
            break
    return output
