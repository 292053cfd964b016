"""Steady states of differential equations that repeating the interval would never reach."""

import numpy as np
import pytest
import torch
from support import build, constant, design

import torchnlme as nlme

pytestmark = pytest.mark.filterwarnings("error::torchnlme.SpeedWarning")
TIMES, INTERVAL = np.array([0.0, 1.0, 5.0, 12.0]), 12.0

# A term that is not linear, and too small to matter, sends the same equations through the solver's steps.
routes = pytest.mark.parametrize(
    ("bend", "rtol"), [(lambda a: 0.0, 1e-6), (lambda a: 1e-30 * a[0] ** 2, 2e-4)], ids=["exact", "by steps"]
)


def at_steady_state(rates, states, state):
    def forward(m, p, x):
        return m.error(nlme.ode(lambda t, a, p, x: rates(a), p, x, initial=[0.0] * states)[:, state])

    frame = design(1, TIMES).assign(amt=[100, 0, 0, 0], ii=[INTERVAL, 0, 0, 0], ss=[1, 0, 0, 0])
    return nlme.predict(build(forward, unused=constant(1.0), error=nlme.AdditiveError(1)), frame).to_numpy()


def bolus(k, time=TIMES):
    return 100 * np.exp(-k * time) / -np.expm1(-k * INTERVAL)


def oral(ka, k):
    return ka / (ka - k) * (bolus(k) - bolus(ka))


@routes
@pytest.mark.parametrize("k", [1e-3, 1e-5, 1e-7])
def test_a_very_slow_compartment(k, bend, rtol):
    """The slowest takes about a million intervals to fill."""
    got = at_steady_state(lambda a: [-1.3 * a[0] - bend(a), 1.3 * a[0] - k * a[1]], 2, state=1)
    np.testing.assert_allclose(got, oral(1.3, k), rtol=rtol)


@routes
def test_a_deep_compartment_behind_a_fast_one(bend, rtol):
    matrix = np.array([[-0.5 - 0.2, 1e-5], [0.2, -1e-5]])
    rates, vectors = np.linalg.eig(matrix)
    expected = (vectors[1] * np.linalg.inv(vectors)[:, 0]) @ bolus(-rates[:, None])
    got = at_steady_state(lambda a: torch.tensor(matrix) @ a - bend(a), 2, state=1)
    np.testing.assert_allclose(got, expected, rtol=rtol)


@routes
def test_an_auc_does_not_spoil_the_others_and_starts_from_zero(bend, rtol):
    def rates(a):
        return [-1.3 * a[0] - bend(a), 1.3 * a[0] - 0.02 * a[1], a[1], a[2]]

    np.testing.assert_allclose(at_steady_state(rates, 4, state=1), oral(1.3, 0.02), rtol=rtol)
    auc = at_steady_state(rates, 4, state=2)
    np.testing.assert_allclose(auc[[0, -1]], [0, 100 / 0.02], rtol=rtol)
