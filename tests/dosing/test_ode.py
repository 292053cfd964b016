import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate
from support import assert_same_fit, build, constant, density_of, design

import torchnlme as nlme
from torchnlme._dosing.steppers import explicit_step, stiff_step

pytestmark = pytest.mark.filterwarnings("error::torchnlme.SpeedWarning")


def solution(rates, initial, frame, state=0, **options):
    model = build(
        lambda m, p, x: m.error(nlme.ode(lambda t, a, p, x: rates(t, a), p, x, initial=initial, **options)[:, state]),
        error=nlme.AdditiveError(1),
    )
    return nlme.predict(model, frame).to_numpy()


def robertson(t, a):
    return [-0.04 * a[0] + 1e4 * a[1] * a[2], 0.04 * a[0] - 1e4 * a[1] * a[2] - 3e7 * a[1] ** 2, 3e7 * a[1] ** 2]


def binding(t, a):
    bound = 500 * a[0] * a[1] - 0.5 * a[2]
    return [-0.1 * a[0] - bound, 1 - a[1] - bound, bound - 0.3 * a[2]]


@pytest.mark.parametrize(
    ("rates", "initial", "times"),
    [
        (lambda t, a: [-5 * a[0] / (2 + a[0])], [100.0], [0, 1, 10, 20, 24]),
        (lambda t, a: [a[1] + 1 / (1 + t), (1 - a[0] ** 2) * a[1] - a[0]], [2.0, 0.0], [0, 1, 5, 9]),
        (robertson, [1.0, 0.0, 0.0], [0, 0.4, 40, 4e3, 4e5]),
        (binding, [30.0, 1.0, 0.0], [0, 0.1, 5, 20, 50]),
    ],
)
def test_against_scipy(rates, initial, times):
    expected = integrate.solve_ivp(rates, (0, times[-1]), initial, "Radau", times, rtol=1e-10, atol=1e-14).y
    frame = pd.concat([design(1, [0]).assign(id=1), design(1, times)])
    np.testing.assert_allclose(solution(rates, initial, frame)[1:], expected[0], rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_accuracy_does_not_depend_on_units(unit):
    got = solution(lambda t, a: -a, [unit], design(1, [1, 2, 12]), t0=0.0)
    np.testing.assert_allclose(got, unit * np.exp([-1, -2, -12]), rtol=1e-4)


def test_each_state_has_its_own_units():
    got = solution(lambda t, a: [0 * a[0], -a[1]], [1e9, 1e-9], design(1, [0, 2, 8]), state=1)
    np.testing.assert_allclose(got, 1e-9 * np.exp([0, -2, -8]), rtol=1e-4)


@pytest.mark.parametrize(("stiff", "order"), [(False, 5), (True, 4)])
def test_order(stiff, order):
    def rates(t, a):
        return -2 * t * a**2

    def error(steps):
        amounts, step = torch.ones(1, dtype=torch.float64), torch.tensor(1 / steps, dtype=torch.float64)
        for time in step * torch.arange(steps):
            amounts = (
                stiff_step(rates, time, amounts, step)
                if stiff
                else explicit_step(rates, time, amounts, rates(time, amounts), step)
            )[0]
        return abs(amounts.item() - 0.5)

    assert np.log2(error(32) / error(64)) == pytest.approx(order, abs=0.5)


def test_the_steady_state_of_a_nonlinear_system():
    def saturable(t, a):
        return -12 * a / (150 + a)

    short = pd.DataFrame({"id": 0, "time": [0], "amt": [0]})
    steady = pd.DataFrame({"id": 1, "time": [0, 5], "amt": [100, 0], "ii": [12, 0], "ss": [1, 0]})
    repeated = pd.DataFrame({"id": 1, "time": [0, 6005], "amt": [100, 0], "ii": [12, 0], "addl": [500, 0]})
    got, expected = (solution(saturable, [0.0], pd.concat([short, frame]))[-1] for frame in (steady, repeated))
    assert got == pytest.approx(expected, rel=2e-5)


def exploding(start):
    def forward(m, p, x):
        return m.error(nlme.ode(lambda t, a, p, x: p.k * a**2, p, x, initial=[1.0])[:, 0])

    return build(forward, k=nlme.LogNormal(start), error=nlme.AdditiveError(1))


def test_a_failed_solve_rejects_its_draw_only():
    with density_of(exploding(0.5), design(1, [0, 1], y=2.0)) as density:
        values = density.log_joint(density.coordinates.start, torch.tensor([[[0.0], [3.0], [-1.0]]]))[0]
    assert values.isfinite().tolist() == [True, False, True]


def test_a_failed_solve_at_the_start_names_the_subject():
    frame = design(2, [0, 0.1], y=2.0)
    frame.loc[3, "time"] = 9
    with pytest.raises(nlme.ModelError, match="subject 1.*cannot be solved"):
        nlme.fit(exploding(0.5), frame)


def test_rates_of_the_wrong_size():
    with pytest.raises(nlme.ModelError, match="one value for each of the 2 states"):
        solution(lambda t, a: -a[:1], [1.0, 1.0], design(1, [0, 1]))


def test_a_right_hand_side_that_cannot_be_lowered_gives_the_same():
    frame = design(2, [0, 1, 3])
    with pytest.warns(nlme.SpeedWarning, match="i0"):
        got = solution(lambda t, a: -a * torch.special.i0(0 * t), [1.0], frame)
    np.testing.assert_allclose(got, np.exp(-frame["time"]), rtol=1e-5)


@pytest.mark.parametrize("method", ["saem", "focei"])
def test_a_fit_through_the_solver_equals_the_closed_form(method):
    def rates(t, a, p, x):
        return torch.stack([-p.ka * a[0], p.ka * a[0] - p.CL / p.V * a[1]])

    def model(conc):
        return build(
            lambda m, p, x: m.error(conc(p, x)),
            ka=nlme.LogNormal(1.0, 0),
            CL=nlme.LogNormal(1.0, 0.3),
            V=nlme.LogNormal(10.0, 0.3),
            lag=constant(0.3),
            error=nlme.CombinedError(0.2, 0.1),
        )

    closed = model(lambda p, x: nlme.pk.linear(x, ka=p.ka, CL=p.CL, V=p.V, lag=p.lag))
    solved = model(lambda p, x: nlme.ode(rates, p, x, initial=[0.0, 0.0], lag=p.lag)[:, 1] / p.V)
    frame = nlme.simulate(closed, design(25, [0, 0.6, 1, 2, 6, 12, 30]).assign(amt=lambda f: 100 * (f["time"] == 0)))
    assert_same_fit(nlme.fit(closed, frame, method), nlme.fit(solved, frame, method))
