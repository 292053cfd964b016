"""Drawn expressions, shapes, sizes and exact edges: machine code equals torch, in value and derivative."""

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from native.harness import check_with_derivatives, compiled, plain, problems

# Each is a function with a jump, and the value that puts it on the jump for a whole number k from 1 to 15.
EDGES = {
    "log10 at least": (lambda x: 1.0 * (torch.log10(x) >= 3), lambda k: 10.0 ** (2 + k % 3)),
    "floor of log10": (lambda x: torch.log10(x).floor(), lambda k: 10.0**k),
    "ceiling of log2": (lambda x: torch.log2(x).ceil(), lambda k: 2.0 ** (3 * k - 1)),
    "cube root at least": (lambda x: 1.0 * (x ** (1 / 3) >= 2), lambda k: (1 + k % 3) ** 3),
    "floor of a cube root": (lambda x: (x ** (1 / 3)).floor(), lambda k: k**3),
    "floor of a square root": (lambda x: x.sqrt().floor(), lambda k: k**2),
    "power of ten": (lambda x: 1.0 * (10**x >= 1000) + (10**x > 100), lambda k: 1 + k % 4),
    "floor division": (lambda x: x // 0.1, lambda k: (k - 8) / 10),
    "remainder": (lambda x: x % 0.1, lambda k: (k - 8) / 10),
    "negative divisor": (lambda x: x % -0.3 + x // -0.3, lambda k: (k - 8) * 3 / 10),
    "fmod": (lambda x: torch.fmod(x, 0.1), lambda k: (k - 8) / 10),
    "floor of a quotient": (lambda x: (x / 49).floor(), lambda k: 49 * (k - 8)),
    "integer part": (lambda x: 1.0 * (x / 0.1).long(), lambda k: (k - 8) / 10),
    "product and sum": (lambda x: (x * 0.1 - 0.5).sign(), lambda k: 4 + k % 3),
    "ties": (lambda x: x.round(), lambda k: k - 8.5),
    "ties of a product": (lambda x: (10 * x).round(), lambda k: (k - 8.5) / 10),
}

# Every value is a matrix that broadcasts to [rows, size].
LEAVES = {
    "column": lambda t, w, u: t[:, None],
    "vector": lambda t, w, u: u[None],
    "element": lambda t, w, u: u[-1].reshape(1, 1),
    "outer product": lambda t, w, u: torch.outer(t, u),
    "ones by row": lambda t, w, u: torch.ones(len(t), 1),
    "constants": lambda t, w, u: torch.arange(len(u))[None] / len(u),
}
UNARY = {
    "sine": torch.sin,
    "bell": lambda a: torch.exp(-a * a),
    "power": lambda a: (1 + a * a) ** -0.3,
    "mean of rows": lambda a: a.mean(0, keepdim=True),
    "mean of vector": lambda a: a.mean(1, keepdim=True),
    "last row": lambda a: a[-1][None],
    "reversed vector": lambda a: a.flip(1),
    "running total of rows": lambda a: (0.01 * a.cumsum(0)).tanh(),
    "transposed softmax": lambda a: a.T.softmax(0).T,
}
BINARY = {
    "add": torch.add,
    "multiply": torch.mul,
    "divide": lambda a, b: a / (1 + b * b),
    "choose": lambda a, b: torch.where(a > 0.7071, b.sin(), a),
    "stack": lambda a, b: torch.stack(torch.broadcast_tensors(a, b)).logsumexp(0),
}
TREES = st.recursive(
    st.sampled_from(list(LEAVES)),
    lambda inner: (
        st.tuples(st.sampled_from(list(UNARY)), inner) | st.tuples(st.sampled_from(list(BINARY)), inner, inner)
    ),
    max_leaves=5,
)
# Round numbers, their neighbours, and 211, which a tracer that knew the rows by their size once took for them.
SIZES = st.sampled_from([1, 2, 3, 7, 8, 9, 10, 63, 64, 65, 100, 210, 211, 212, 256])


def evaluate(tree, *inputs):
    if isinstance(tree, str):
        return LEAVES[tree](*inputs)
    name, *branches = tree
    return (UNARY | BINARY)[name](*(evaluate(branch, *inputs) for branch in branches))


@settings(max_examples=25)
@given(TREES, SIZES, st.lists(SIZES, min_size=1, max_size=3), st.sampled_from(list(EDGES)))
@example(("mean of vector", ("add", "outer product", "constants")), 211, [211, 1], "log10 at least")
def test_random_expressions(tree, size, lengths, edge):
    jump, on_jump = EDGES[edge]
    drawn = problems(lengths, draws=2, size=size)
    drawn.table[:, 1] = torch.tensor([on_jump(1 + row % 15) for row in range(sum(lengths))])

    def expression(t, w, u):
        return (evaluate(tree, t, w, u).expand(-1, size) @ u / size + u[0]) * (jump(w) + t)

    check_with_derivatives(expression, drawn)


@pytest.mark.parametrize("source", ["data", "parameter"])
@pytest.mark.parametrize("edge", EDGES)
def test_exact_edges(edge, source):
    jump, on_jump = EDGES[edge]
    values = torch.tensor([float(on_jump(k)) for k in range(1, 16)])
    drawn = problems([1] * 15, draws=1, size=1)
    drawn.table[:, 1] = drawn.draws[:, 0, 0] = values

    def function(t, w, u):
        return jump(w if source == "data" else u)

    torch.testing.assert_close(compiled(function, drawn), plain(function, drawn), rtol=0, atol=1e-15)
