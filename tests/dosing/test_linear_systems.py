"""Linear equations with constant rates are solved exactly, whatever their size."""

import numpy as np
import pytest
import torch
from support import build, constant, density_of, design

import torchnlme as nlme
from torchnlme._density.jobs import GRADIENT

pytestmark = pytest.mark.filterwarnings("error::torchnlme.SpeedWarning")
TIMES = [0, 0.001, 0.5, 3, 24, 200]


def organs(size):
    """Each exchanges with the first, which also eliminates. The rates span six powers of ten."""
    rng, matrix = np.random.default_rng(0), np.zeros((size, size))
    matrix[1:, 0], matrix[0, 1:] = 10 ** rng.uniform(-3, 3, (2, size - 1))
    return matrix - np.diag(matrix.sum(0) + 0.3 * (np.arange(size) == 0))


def chain(size):
    """Equal rates, so there is no basis of eigenvectors."""
    return 2 * (np.eye(size, k=-1) - np.eye(size))


def ring(size):
    """It has complex eigenvalues."""
    return 2 * np.roll(np.eye(size), 1, 0) - 2.05 * np.eye(size)


def model(matrix, weights, **options):
    def forward(m, p, x):
        amounts = nlme.ode(lambda t, a, p, x: p.speed * (matrix @ a), p, x, initial=[0.0] * len(matrix), **options)
        return m.error(amounts @ weights)

    return build(forward, speed=constant(1.0), error=nlme.AdditiveError(1.0))


def exact(matrix, speed=1.0):
    """The amounts after a bolus of 100 into the first compartment."""
    return 100 * torch.matrix_exp(speed * torch.tensor(TIMES, dtype=torch.float64)[:, None, None] * matrix)[:, :, 0]


def bolus():
    return design(1, TIMES, y=0.0).assign(amt=lambda f: 100.0 * (f["time"] == 0))


@pytest.mark.parametrize(("system", "size"), [(organs, 3), (organs, 16), (organs, 64), (chain, 25), (ring, 12)])
def test_against_the_matrix_exponential(system, size):
    matrix, weights = torch.tensor(system(size)), torch.tensor(np.random.default_rng(1).uniform(0, 1, size))
    np.testing.assert_allclose(nlme.predict(model(matrix, weights), bolus()), exact(matrix) @ weights, 1e-9, 1e-10)


def test_a_loose_tolerance_leaves_it_exact_and_compiled():
    """Plain torch takes steps, and so differs from the machine code by the tolerance."""
    matrix, weights = torch.tensor(chain(3)), torch.tensor([0.0, 0.0, 1.0], dtype=torch.float64)
    got = nlme.predict(model(matrix, weights, rtol=1e-3), bolus())
    np.testing.assert_allclose(got, exact(matrix) @ weights, rtol=1e-9, atol=1e-10)


def test_an_infusion_that_stops_between_rows():
    matrix, weights = torch.tensor(organs(8)), torch.linspace(1, 2, 8, dtype=torch.float64)
    frame = bolus().assign(rate=lambda f: f["amt"] / 2)

    with_source = torch.nn.functional.pad(matrix, (0, 1, 0, 1))
    with_source[0, -1] = 50.0
    expected = [
        weights @ torch.matrix_exp(max(time - 2, 0) * matrix) @ torch.matrix_exp(min(time, 2) * with_source)[:-1, -1]
        for time in TIMES
    ]
    np.testing.assert_allclose(nlme.predict(model(matrix, weights), frame), expected, rtol=1e-9, atol=1e-10)


def test_the_derivative_is_exact_too():
    matrix, weights = torch.tensor(organs(16)), torch.linspace(1, 2, 16, dtype=torch.float64)
    with density_of(model(matrix, weights), bolus()) as density:
        inputs = density.coordinates.inputs(density.coordinates.start, density.zeros(1, 1, 0))
        got = density.run(GRADIENT, inputs)[0, 0, 1]
    expected = torch.func.grad(lambda speed: -0.5 * ((exact(matrix, speed) @ weights)[1:] ** 2).sum())
    assert got.item() == pytest.approx(expected(torch.ones((), dtype=torch.float64)).item(), rel=1e-8)
