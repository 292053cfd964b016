"""Products with a matrix of inputs, against torch.func."""

import pytest
import torch
from native.harness import compiled, plain, problems

from torchnlme._native.control import jacobian, scan, while_loop
from torchnlme._native.graph import reachable
from torchnlme._native.linearised import linearise
from torchnlme._native.trace import trace

SIZE = 2 + 11 * 3 + 11 * 11


def layers(u):
    return u[2:35].view(11, 3), u[35:].view(11, 11)


def network(u, x):
    first, second = layers(u)
    return torch.tanh(0.1 * torch.tanh(x @ first.T - 1) @ second.T)


def masked(t, w, u):
    """Some rows' arguments are NaN, and their results are not used."""
    hidden = network(u, torch.stack([torch.log(t - 0.7) if hasattr(t, "symbolic") else (t - 0.7).abs().log(), w, t], 1))
    return torch.where(t > 0.7, hidden[:, 0], 0.0) + torch.where(t > 0.9, hidden[:, 4] * u[0], w)


def recurrent(t, w, u):
    def step(state, row):
        (x,) = while_loop(lambda x: x[0] < 2 * row[0], lambda x: (x + 0.3 * network(u, x)[:3].exp(),), state[0] / 3)
        return (x,), x.sum()

    return scan(step, (torch.stack([u[0], u[1], u[0] * u[1]]),), [t])


EXPRESSIONS = {
    "rows by a matrix": lambda t, w, u: network(u, torch.stack([t, w * u[0], u[1].expand(len(t))], 1)),
    "a matrix by rows": lambda t, w, u: (layers(u)[0] @ torch.stack([t, w * u[0], t * u[1]])).sin(),
    "a matrix by a vector": lambda t, w, u: (layers(u)[0] @ torch.stack([t.sum(), u[0], u[1]])).sin(),
    "some of its rows": lambda t, w, u: (layers(u)[1][::2, 1:9] @ (u[0] * torch.arange(8.0)).cos())[2] * t,
    "masked": masked,
    "in loops": recurrent,
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_the_value_a_slope_and_their_gradients(name):
    given = problems(size=SIZE)

    def total(t, w, u):
        return EXPRESSIONS[name](t, w, u).sum()

    def slope(t, w, u):
        def moved(step):
            return total(t, w, Partly(u, step[0])), step

        return jacobian(moved, torch.zeros(1))[1][0]

    for function in (total, slope):

        def reference(t, w, u, function=function):
            gradient, value = torch.func.grad_and_value(lambda u: function(t, w, u))(u)
            return torch.cat([value[None], gradient])

        torch.testing.assert_close(compiled(function, given, gradients=(0,)), plain(reference, given))
    nodes = reachable(trace(lambda cells, u: total(cells[:, 0], cells[:, 1], u[:SIZE]), ["t", "w"], 1))
    assert any(node.op == "product" for node in nodes)


class Partly:
    """A vector whose first two elements have moved."""

    def __init__(self, u, step):
        self.u, self.step = u, step

    def __getitem__(self, index):
        return self.u[index] + self.step if isinstance(index, int) else self.u[index]


def test_an_implicit_step_through_a_network_of_many_states():
    def solved(t, w, u):
        def rates(time, state):
            return torch.tanh(layers(u)[1] @ torch.tanh(layers(u)[1] @ state / 9) / 9) * time - state

        return linearise(rates, t.sum(), u[0] * torch.arange(11.0)).solver(u[1] + 5)(torch.ones(11))

    given = problems(size=SIZE)
    torch.testing.assert_close(compiled(solved, given), plain(solved, given))
