"""Machine code against plain torch, and its derivatives against torch.func."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F

from torchnlme._density.density import weighted_average
from torchnlme._density.session import running
from torchnlme._native.control import hessian, jacobian, scan, while_loop
from torchnlme._native.emit import Widths
from torchnlme._native.graph import Untraceable
from torchnlme._native.kernel import Kernel

STARTS = torch.tensor([0, 3, 8, 15])


@pytest.fixture(autouse=True)
def _double():
    with running():
        yield


def inputs(draws=3):
    generator = torch.Generator().manual_seed(0)
    return 0.2 + torch.rand(15, 2, generator=generator), 0.2 + torch.rand(3, draws, 2, generator=generator)


def compiled(function, table, draws, mode="map", threads=1):
    kernel = Kernel(
        lambda shared, cells, own, u: function(cells[:, 0], cells[:, 1], u), Widths(0, 2, 0, draws.shape[2]), mode
    )
    return kernel(torch.zeros(0), table, STARTS, torch.arange(3), torch.zeros(3, 0), draws, threads)


def plain(function, table, draws):
    return torch.stack(
        [torch.stack([function(*table[a:b].T, u) for u in own]) for a, b, own in zip(STARTS, STARTS[1:], draws)]
    )


def check_with_derivatives(expression):
    def task(t, w, u):
        value, gradient, second, _ = hessian(lambda u: ((expression(t, w, u) * 1.0).sum(), u), u)
        return torch.cat([value[None], gradient, second.flatten()])

    torch.testing.assert_close(compiled(task, *inputs()), plain(task, *inputs()), rtol=1e-8, atol=1e-9)


def assigned(t, w, u):
    out = torch.zeros(len(t), 2)
    out[:, 1] = t * u[0]
    out[:, 0] += u[1] ** 2
    value = out.prod(1) + 1
    value[t < 0.5] = 0.25
    return value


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
    got = compiled(lambda t, w, u: function(u), inputs()[0], values[None, :, None])[0, :, 0]
    absolute = 1e-14 if function in (torch.lgamma, torch.special.log_ndtr) else 1e-300
    torch.testing.assert_close(got, function(values), rtol=2e-14, atol=absolute, equal_nan=True)


LEAVES = st.sampled_from([lambda t, w, u: t, lambda t, w, u: w * u[0], lambda t, w, u: u[1], lambda t, w, u: 0 * t + 1])
JOINS = st.sampled_from(
    [
        torch.add,
        torch.mul,
        lambda a, b: a / (1 + b * b),
        lambda a, b: torch.where(a > 0.7071, b.sin(), a),
        lambda a, b: a.sum().tanh() * b,
        lambda a, b: a.reshape(-1).cumsum(0).sigmoid() - b,
    ]
)


@given(
    st.recursive(
        LEAVES, lambda inner: st.builds(lambda j, a, b: lambda *s: j(a(*s), b(*s)), JOINS, inner, inner), max_leaves=7
    )
)
def test_random_expressions(expression):
    check_with_derivatives(lambda t, w, u: expression(t, w, u) * u[0])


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
    def slopes(t, w, u):
        return jacobian(lambda u: ((u[0] * (t - t[0]).abs()) ** u[1], u), u)[1][0]

    assert (compiled(slopes, *inputs()) == 0).all()


def test_weighted_averages_survive_huge_weights_and_failed_draws():
    def task(t, w, u):
        return torch.stack([900 * u[0] + t.sum() + (u[1] - 0.3).log(), u[1], (u[1] - 0.3).sqrt()])

    table, draws = inputs(draws=21)
    torch.testing.assert_close(compiled(task, table, draws, "average"), weighted_average(plain(task, table, draws)))


def test_threads_do_not_change_the_result():
    table, draws = inputs(draws=400_000)
    one, two = (
        compiled(lambda t, w, u: (t * u[0]).exp().sum() * u, table, draws, "average", threads) for threads in (1, 2)
    )
    assert torch.equal(one, two)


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
        compiled(function, *inputs())
