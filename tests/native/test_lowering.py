"""Machine code against plain torch, and its derivatives against torch.func."""

import math

import pytest
import torch
from native.harness import check_with_derivatives, compiled, plain, problems
from torch.nn import functional as F

from torchnlme._native.control import hessian, jacobian, scan, while_loop
from torchnlme._native.graph import Untraceable


def assigned(t, w, u):
    out = torch.zeros(len(t), 2)
    out[:, 1] = t * u[0]
    out[:, 0] += u[1] ** 2
    value = out.prod(1) + 1
    value[t < 0.5] = 0.25
    return value


def filled_in(t, w, u):
    out = torch.zeros(3)
    out[0] = u[0]
    out[1:] += u**2
    return (2 * out).prod() * t


UNARY = [
    *(torch.exp, torch.expm1, torch.log, torch.log1p, torch.log2, torch.log10, torch.exp2, torch.sqrt, torch.rsqrt),
    *(torch.sigmoid, torch.tanh, torch.erf, torch.erfc, torch.sin, torch.cos, torch.tan, torch.atan, torch.acos),
    *(torch.asin, torch.sinh, torch.cosh, torch.lgamma, torch.logit, torch.reciprocal, torch.special.ndtr),
    *(torch.special.log_ndtr, F.softplus, F.logsigmoid, F.silu, F.gelu),
]
PIECEWISE = [
    torch.abs,
    torch.floor,
    torch.ceil,
    torch.round,
    torch.trunc,
    torch.sign,
    F.relu,
    F.elu,
    F.leaky_relu,
    F.hardtanh,
]
EXPRESSIONS = {
    "powers": lambda t, w, u: t ** u[0] + u[1] ** 2.5 + 2 ** (u[0] * w) + (t - 2 * u[0]) ** 3 + (t * u[1]) ** -0.3,
    "choices": lambda t, w, u: (
        torch.where((t > u[0]) | ~(w <= 0.5), t * u[1], u[0] ** 2).clamp(0.3, 0.9) + torch.minimum(t, u[1])
    ),
    "division": lambda t, w, u: (t * 7) // 2 * u[0] + (t * 7 * u[1]) % 2 + torch.fmod(-7 * t, 2) * u[1],
    "logs": lambda t, w, u: torch.xlogy(t, u[0] * w) + torch.logaddexp(t * u[0], u[1]) + torch.logsumexp(t * u[1], 0),
    "row sums": lambda t, w, u: (t * u[0] - (w * u[1]).mean()) ** 2 / (t * u[0]).max() + w.min() * t.prod(),
    "single rows": lambda t, w, u: (t * u[0])[0] * w[-1] * u[1] + (t * u[1])[1] ** 2,
    "slices": lambda t, w, u: ((t * u[0])[1:] - (w * u[1])[:-1]) ** 2,
    "differences": lambda t, w, u: (torch.diff(t * u[0], prepend=t[:1]).cumsum(0) * u[1]) ** 2,
    "running values": lambda t, w, u: torch.cat([t[:1], (t * u[0]).cumprod(0)[:-1]]) * (w * u[1]).cumsum(0)[-1],
    "row numbers": lambda t, w, u: torch.arange(len(t)) * u[0] ** 2,
    "matrices": lambda t, w, u: F.linear(torch.stack([t, w], -1), torch.outer(u, u), u).tanh() @ u + t @ w,
    "softmax": lambda t, w, u: (t[:, None] * u).softmax(-1)[:, 0] + (w[:, None] * u).log_softmax(1).flip(1)[:, 0],
    "lookup": lambda t, w, u: (u**2)[(t > 0.6).long()] * torch.tensor([2.0, 3.0])[(w > 0.6).long()],
    "assignment": assigned,
    "assignment to a constant": filled_in,
}


@pytest.mark.parametrize("function", UNARY, ids=lambda function: function.__name__)
def test_smooth_functions(function):
    check_with_derivatives(lambda t, w, u: function(0.6 * t * u[0]) * u[1])


@pytest.mark.parametrize("function", PIECEWISE, ids=lambda function: function.__name__)
def test_piecewise_functions(function):
    check_with_derivatives(lambda t, w, u: function(6 * t * u[0] - 3) * u[1] ** 2)


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_expressions(name):
    check_with_derivatives(EXPRESSIONS[name])


@pytest.mark.parametrize(
    "function",
    [
        torch.exp,
        torch.expm1,
        torch.log,
        torch.log1p,
        torch.tanh,
        torch.sigmoid,
        torch.special.log_ndtr,
        F.logsigmoid,
        torch.lgamma,
    ],
    ids=lambda function: function.__name__,
)
def test_functions_over_their_whole_range(function):
    sizes = torch.cat([torch.logspace(-310, 150, 2000), torch.linspace(0, 700, 3000), torch.tensor([709.7, 800.0])])
    values = (
        sizes if function is torch.lgamma else torch.cat([sizes, -sizes, torch.tensor([math.inf, -math.inf, math.nan])])
    )
    got = compiled(lambda t, w, u: function(u), problems([1])._replace(draws=values[None, :, None]))[0, :, 0]
    absolute = 1e-14 if function in (torch.lgamma, torch.special.log_ndtr) else 1e-300
    torch.testing.assert_close(got, function(values), rtol=2e-14, atol=absolute, equal_nan=True)


def test_a_hessian_by_forward_mode_twice():
    def task(t, w, u):
        value, gradient, second, _ = hessian(lambda u: (EXPRESSIONS["powers"](t, w, u).sum(), u), u)
        return torch.cat([value[None], gradient, second.flatten()])

    torch.testing.assert_close(compiled(task, problems()), plain(task, problems()), rtol=1e-9, atol=1e-9)


def test_loops_end_for_each_draw_on_its_own_and_have_derivatives():
    def roots(t, w, u):
        def step(state, row):
            target = row[0] * u[0] + state[0] * u[1]
            root = while_loop(lambda x: (x * x - target).abs() > 1e-13, lambda x: ((x + target / x) / 2,), target + 1)[
                0
            ]
            return (root,), root

        return scan(step, (torch.zeros(()),), (t,))

    check_with_derivatives(roots)


def test_a_power_of_zero_has_finite_derivatives():
    def power(t, w, u):
        return ((u[0] * (t - t[0]).abs()) ** u[1])[0]

    def slopes(t, w, u):
        return jacobian(lambda u: (power(t, w, u), u), u)[1]

    assert (compiled(slopes, problems()) == 0).all()
    assert (compiled(power, problems(), gradients=(0,)) == 0).all()


def overwrite_first_row(t, w, u):
    value = t * u[0]
    value[0] = 1.0
    return value.sum()


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda t, w, u: u if t[0] > 0 else -u, "torch.where"),
        (lambda t, w, u: (t[:, None] - t).sum(), "rows by rows"),
        (lambda t, w, u: t[w > 0].sum(), "mask"),
        (lambda t, w, u: t.median(), "median"),
        (lambda t, w, u: u + torch.randn(2), "random"),
        (overwrite_first_row, "in place"),
    ],
)
def test_what_cannot_be_traced_says_why(function, reason):
    with pytest.raises(Untraceable, match=reason):
        compiled(function, problems())
