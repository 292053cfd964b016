"""Further values for `rates`, and stops, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import torch
from both_routes import assert_derivatives, predicted
from support import assert_recovers, build, constant, density_of, design

import torchnlme as nlme
from torchnlme._density.jobs import GRADIENT
from torchnlme._native.control import recurrence, scan

pytestmark = pytest.mark.filterwarnings("error::torchnlme.SpeedWarning")
ROUTES = pytest.mark.parametrize("compiled", [True, False])
TIMES = np.array([0, 1, 2, 4.0])
FRAME = pd.DataFrame({"id": 1, "time": TIMES, "evid": [1, 0, 0, 0], "amt": [10, 0, 0, 0], "w": [9, 1, 2, 0.5]})


def model(rates, options, initial=0.0, **values):
    def forward(m, p, x):
        return m.error(nlme.ode(rates, p, x, initial=[initial], rtol=1e-8, **options(p, x))[:, 0])

    return build(forward, **{name: constant(value) for name, value in values.items()}, error=nlme.AdditiveError(1))


@ROUTES
def test_further_values_are_the_later_rows_and_hide_parameters(compiled):
    def rates(t, a, p, x):
        assert p.n == 2 and isinstance(p.n, int)
        assert p.k.ndim == p.half.ndim == 0
        return -torch.where(p.high, p.n * p.k, p.k) * p.half * a

    def options(p, x):
        return {"using": {"k": p.k * x.w, "n": 2, "half": p.k / 0.6, "high": x.w > 1}}

    each = model(rates, options, k=0.3)
    np.testing.assert_allclose(predicted(each, FRAME, compiled), 10 * np.exp(-0.15 * np.array([0, 1, 5, 6])), 1e-6)
    assert_derivatives(each, FRAME, compiled)


def by_scan(values):
    return scan(lambda state, row: ((state[0] + row[0],), state[0] + row[0]), (values.new_zeros(()),), (values,))


def by_recurrence(values):
    return recurrence(lambda before: (before + values, before + values), values)


@ROUTES
@pytest.mark.parametrize("total", [by_scan, by_recurrence])
def test_values_and_stops_that_build_up_over_the_rows(total, compiled):
    def options(p, x):
        return {"using": {"k": total(p.k * x.w), "end": total(p.gap + 0 * x.w)}, "stops": [total(p.gap + 0 * x.w)]}

    frame = FRAME.assign(addl=[1, 0, 0, 0], ii=[9, 0, 0, 0])
    each = model(lambda t, a, p, x: -p.k * (t < p.end) * a, options, k=0.02, gap=0.6)
    expected = 10 * np.exp(-np.cumsum([0, 0.2, 0.24 * 0.8, 0.25 * 0.4]))
    np.testing.assert_allclose(predicted(each, frame, compiled), expected, 1e-6)
    assert_derivatives(each, frame, compiled)


def window(opens, length, initial=0.0):
    def rates(t, a, p, x):
        return -torch.where((t > p.opens) & (t <= p.opens + p.length), p.k, 0.1) * a

    def options(p, x):
        return {"stops": [p.opens + p.length, p.opens, float("nan"), -3.0, float("inf"), p.opens, 0.5]}

    return model(rates, options, initial, k=20.0, opens=opens, length=length)


@ROUTES
@pytest.mark.parametrize("dosed", [True, False])
def test_a_short_window_is_seen(dosed, compiled):
    frame = FRAME if dosed else FRAME.drop(columns="amt").assign(evid=0)
    each = window(1.3, 0.01, 0.0 if dosed else 10.0)
    np.testing.assert_allclose(predicted(each, frame, compiled), 10 * np.exp(-0.1 * TIMES - 0.199 * (TIMES > 1)), 1e-6)


def switching(switch, omega=0):
    def forward(m, p, x):
        def rates(t, a, p, x):
            return -torch.where(t > p.switch, p.k, 0.1) * a

        return m.error(nlme.ode(rates, p, x, initial=[5.0], stops=[p.switch], rtol=1e-8)[:, 0])

    return build(forward, switch=nlme.Normal(switch, omega), k=constant(0.6), error=nlme.AdditiveError(1))


@ROUTES
@pytest.mark.parametrize("dose", [{"evid": 0, "amt": 0}, {"rate": [4, 0, 0, 0]}, {"ss": [1, 0, 0, 0], "ii": 3}])
def test_the_derivative_in_a_stop(dose, compiled):
    assert_derivatives(switching(1.4), FRAME.assign(**dose), compiled)


@ROUTES
def test_a_stop_on_a_row_keeps_its_derivative(compiled):
    frame = pd.DataFrame({"id": 1, "time": TIMES, "y": [np.nan, np.nan, np.nan, 0.0]})
    with density_of(switching(2.0), frame) as density:
        density._compiled = density._compiled if compiled else None
        slope = density.run(GRADIENT, density.coordinates.start[None, None])[0, 0, 1].item()
    assert slope == pytest.approx(-0.5 * (5 * np.exp(-1.4)) ** 2, rel=1e-6)


@pytest.mark.parametrize("method", ["focei", "laplace", "saem"])
def test_a_random_stop_is_recovered(method):
    truth = switching(3.0, 0.3)
    truth.error = nlme.AdditiveError(0.05)
    frame = nlme.simulate(truth, design(30, [0, 1, 5, 6, 8]))
    assert_recovers(nlme.fit(switching(2.5, 0.3), frame, method), {"switch": 3.0, "k": 0.6, "omega_switch": 0.3})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda p, x: {"using": [p.k]}, "using= must be a dict"),
        (lambda p, x: {"using": {"k": "fast"}}, r"using\['k'\] must be a number or a tensor"),
        (lambda p, x: {"using": {"k": torch.ones(3)}}, r"using\['k'\] must be a scalar or have one value a row"),
        (lambda p, x: {"stops": p.k}, "stops= must be a list"),
        (lambda p, x: {"stops": [None]}, "Each of stops= must be a number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(nlme.ModelError, match=message):
        nlme.predict(model(lambda t, a, p, x: -a, options, k=1.0), FRAME)
