"""Closed forms against superposition, and against differential equations, on random dosing histories."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg
from support import assert_recovers, build, constant, density_of, design

import torchnlme as nlme
from torchnlme._density.jobs import GRADIENT, PREDICTIONS, Job, hessian_job
from torchnlme._density.population import Inputs
from torchnlme._native.control import hessian

pytestmark = pytest.mark.filterwarnings("error::torchnlme.SpeedWarning", "ignore:.*has no effect")
VALUES = {"ka": 1.1, "CL": 2.0, "V": 10.0, "Q": 3.0, "Vp": 20.0, "Q2": 0.9, "Vp2": 8.0}
EXTRAS = {"lag": 0.7, "F": 0.8, "R": 30.0, "D": 1.3}
COLUMNS = ["time", "evid", "amt", "cmt", "rate", "ii", "addl", "ss"]


def matrix(v):
    """Of the depot, central and two peripheral compartments, for floats or tensors."""
    k, k12, k13, k21, k31, zero = (
        v["CL"] / v["V"],
        v["Q"] / v["V"],
        v["Q2"] / v["V"],
        v["Q"] / v["Vp"],
        v["Q2"] / v["Vp2"],
        0 * v["V"],
    )
    return [
        [-v["ka"], zero, zero, zero],
        [v["ka"], -k - k12 - k13, k21, k31],
        [zero, k12, -k21, zero],
        [zero, k13, zero, -k31],
    ]


def dosing(p):
    return {"lag": {1: p.lag, 2: 20 * p.lag}, "F": p.F, "rate": {1: p.R, 2: p.R}, "duration": {1: p.D, 2: p.D}}


def closed(m, p, x):
    return m.error(nlme.pk.linear(x, **{name: p[name] for name in VALUES}, **dosing(p)))


def solved(m, p, x):
    def rates(t, a, p, x):
        return torch.stack([torch.stack(row) for row in matrix(p)]) @ a

    return m.error(nlme.ode(rates, p, x, initial=[0.0] * 4, **dosing(p))[:, 1] / p.V)


def model(forward, **changes):
    return build(
        forward,
        **{name: constant(value) for name, value in (VALUES | EXTRAS | changes).items()},
        error=nlme.AdditiveError(1),
    )


def superposed(frame, values=VALUES):
    """Every single dose's own curve from the matrix exponential, added up."""
    rates, vectors = linalg.eig(np.array(matrix(values)))
    weights, rates, doses, result = (vectors[1] * linalg.inv(vectors).T).real / values["V"], rates.real, [], []
    for row in frame.itertuples():
        doses = [] if row.evid >= 3 or row.ss == 1 else doses
        if row.evid in (1, 4):
            amount = row.amt * (EXTRAS["F"] if row.cmt == 1 else 1)
            length = {0: 0, -1: amount / EXTRAS["R"], -2: EXTRAS["D"]}.get(row.rate, amount / (row.rate or 1))
            starts = (
                row.time
                + EXTRAS["lag"] * (1 if row.cmt == 1 else 20)
                + row.ii * np.arange(-400 if row.ss else 0, row.addl + 1)
            )
            doses.append((starts, amount, length, weights[int(row.cmt) - 1]))
        total = 0.0
        for starts, amount, length, weight in doses:
            since = (row.time - starts[starts <= row.time + 1e-9])[:, None]
            given = np.minimum(since, length)
            shape = np.expm1(rates * given) / (rates * length) if length else 1.0
            total += amount * (weight * shape * np.exp(rates * (since - given))).sum()
        result.append(total)
    return np.array(result)


ROWS = st.tuples(
    st.sampled_from([0, 0.5, 0.7, 2, 6, 14]),
    st.sampled_from([0, 0, 0, 1, 1, 2, 3, 4]),
    st.sampled_from([1, 2]),
    st.sampled_from([0, 0, 8, 60, -1, -2]),
    st.sampled_from([0, 0, 3]),
    st.sampled_from([0, 0, 0, 1, 2]),
)
# One subject has every feature, so that every example runs the same compiled code.
EVERYTHING = [(0, 1, 1, 8, 3, 1), (1, 4, 2, 0, 0, 0), (30, 0, 1, 0, 0, 0)]


def history(rows, subject=0):
    times = np.cumsum([row[0] for row in rows])
    table = [
        (t, e, 100, c, r, 6, a, s) if e in (1, 4) else (t, e, 0, c, 0, 0, 0, 0)
        for t, (_, e, c, r, a, s) in zip(times, rows)
    ]
    return pd.DataFrame(table, columns=COLUMNS, dtype=float).assign(id=subject)


@settings(max_examples=12)
@given(st.lists(st.lists(ROWS, min_size=1, max_size=12), min_size=1, max_size=4))
def test_random_histories(subjects):
    frames = [history(rows, number) for number, rows in enumerate([EVERYTHING, *subjects, EVERYTHING[1:2]])]
    frames[-1] = history([(0, 0, 1, 0, 0, 0)], len(frames))
    expected, frame = np.concatenate([superposed(each) for each in frames]), pd.concat(frames, ignore_index=True)
    np.testing.assert_allclose(nlme.predict(model(closed), frame), expected, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(nlme.predict(model(solved), frame), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("forward", [closed, solved])
def test_the_torch_route_gives_the_same_for_a_batch(forward):
    frames = [
        history(
            [(0, 1, 1, rate, 1, 0), (2, 0, 1, 0, 0, 0), (6, 1, 2, 0, 0, 0), (15, 0, 1, 0, 0, 0)][: 4 - number], number
        )
        for number, rate in enumerate([-2, 0])
    ]
    with density_of(
        model(forward), pd.concat(frames).assign(y=1.0).assign(y=lambda f: f["y"].mask(f["evid"] > 0))
    ) as density:
        density._compiled = None
        got = density.by_row(PREDICTIONS.task, density.zeros(1, 1, 0)).flatten()
    np.testing.assert_allclose(got, np.concatenate([superposed(each) for each in frames[::-1]]), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(("forward", "tolerance"), [(closed, 1e-5), (solved, 2e-3)])
def test_sensitivities_to_lag_fraction_rate_and_duration(forward, tolerance):
    frame = history(
        [
            (0, 1, 1, -2, 2, 0),
            (1.1, 0, 1, 0, 0, 0),
            (2, 1, 1, -1, 0, 0),
            (2.2, 0, 1, 0, 0, 0),
            (4, 1, 2, 0, 0, 0),
            (15, 0, 1, 0, 0, 0),
        ]
    )
    with density_of(model(forward), frame.assign(y=np.where(frame["evid"], np.nan, 1.0))) as density:
        theta = density.coordinates.start

        def at(theta):
            inputs = theta[None, None]
            first = density.run(GRADIENT, inputs)[0, 0]
            second = -density.run(hessian_job("hessian"), inputs, torch.eye(len(theta))[None, -5:-1], inputs)[
                0, :, -5:-1
            ]
            return torch.cat([first[:1], first[-5:-1], second.flatten()])

        slopes = torch.stack(
            [(at(theta + step) - at(theta - step)) / 2e-4 for step in 1e-4 * torch.eye(len(theta))[-5:-1]]
        )
        torch.testing.assert_close(
            at(theta)[1:], torch.cat([slopes[:, 0], slopes[:, 1:5].flatten()]), rtol=tolerance, atol=tolerance
        )
    assert slopes[:, 0].abs().min() > 1e-3


@pytest.mark.parametrize(
    "names", [("CL", "V"), ("ka", "CL", "V"), ("CL", "V", "Q", "Vp"), ("ka", "CL", "V", "Q", "Vp"), tuple(VALUES)[1:]]
)
def test_fewer_compartments(names):
    frame = pd.DataFrame({"id": 1, "time": [0, 0.5, 3, 3, 20], "amt": [100, 0, 0, 50, 0]})
    full = np.array(matrix(VALUES | {name: 0.0 for name in ("Q", "Q2") if name not in names}))
    start = 0 if "ka" in names else 1
    expected = [
        100 * linalg.expm(full * t)[1, start] + 50 * (row >= 3) * linalg.expm(full * abs(t - 3))[1, start]
        for row, t in enumerate(frame["time"])
    ]
    got = nlme.predict(model(lambda m, p, x: m.error(nlme.pk.linear(x, **{name: p[name] for name in names}))), frame)
    np.testing.assert_allclose(got, np.array(expected) / 10, rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("method", ["saem", "focei"])
def test_a_lag_and_a_duration_that_start_on_sampling_times_still_move(method):
    def infused(lag, duration):
        return build(
            lambda m, p, x: m.error(nlme.pk.linear(x, CL=p.CL, V=10.0, lag=p.lag, duration=p.D)),
            CL=nlme.LogNormal(2.0, 0.3),
            lag=constant(lag),
            D=constant(duration),
            error=nlme.AdditiveError(0.2),
        )

    frame = design(30, [0, 0.5, 1, 1.5, 2, 4, 8]).assign(amt=lambda f: 100 * (f["time"] == 0), rate=-2)
    assert_recovers(
        nlme.fit(infused(0.5, 1.5), nlme.simulate(infused(0.6, 1.2), frame), method), {"lag": 0.6, "D": 1.2}
    )


@pytest.mark.parametrize("method", ["saem", "focei"])
def test_a_maximum_on_a_corner_is_named_and_the_rest_is_right(method):
    def oral(lag):
        return build(
            lambda m, p, x: m.error(nlme.pk.linear(x, ka=p.ka, CL=p.CL, V=20.0, lag=p.lag)),
            ka=nlme.LogNormal(1.5, 0.3),
            CL=nlme.LogNormal(2.0, 0.3),
            lag=nlme.LogNormal(lag, 0),
            error=nlme.AdditiveError(0.1),
        )

    frame = design(30, [0, 0.5, 1, 2, 4, 12]).assign(amt=lambda f: 100 * (f["time"] == 0))
    # The later samples pull the lag down, and those at 0.5 h, which are below zero, hold it back.
    frame = nlme.simulate(oral(0.4), frame).assign(y=lambda f: f["y"].mask(f["time"] == 0.5, -0.1))
    with pytest.warns(nlme.FitWarning, match="lag is at a corner"):
        fit = nlme.fit(oral(0.3), frame, method)
    held = nlme.fit(oral(nlme.fixed(0.5)), frame, method).estimates.drop("lag")
    assert fit.converged
    assert fit.estimates.loc["lag", "estimate"] == pytest.approx(0.5, abs=1e-3)
    assert ((fit.estimates["estimate"] - held["estimate"]).abs() / held["se"]).max() < 0.08


def test_where_ka_equals_the_elimination_rate():
    time = torch.tensor([0, 1, 5, 30.0], dtype=torch.float64)
    one = build(
        lambda m, p, x: m.error(nlme.pk.linear(x, ka=p.ka, CL=2.0, V=10.0)),
        ka=constant(0.2),
        error=nlme.AdditiveError(1),
    )

    def slopes(subject, inputs):
        value, first, second, _ = hessian(
            lambda own: (subject.forward(Inputs(own, None, own)).loc.sum(), own), inputs.own
        )
        return torch.stack([value, first[0], second[0, 0]])

    with density_of(one, pd.DataFrame({"id": 1, "time": time, "amt": [100, 0, 0, 0], "y": [None, 1, 1, 1]})) as density:
        got = density.run(Job(slopes), density.coordinates.start[None, None])[0, 0]
    base = 10 * time * torch.exp(-0.2 * time)
    expected = [0.2 * base, base * (1 - 0.1 * time), base * (0.2 * time**2 / 3 - time)]
    torch.testing.assert_close(got, torch.stack(expected).sum(1))


def test_a_year_of_doses_reaches_the_steady_state():
    oral = model(lambda m, p, x: m.error(nlme.pk.linear(x, ka=p.ka, CL=p.CL, V=p.V, lag=p.lag)))
    steady = pd.DataFrame({"id": 1, "time": [0, 3], "amt": [100, 0], "ii": [12, 0], "ss": [1, 0]})
    implied = pd.DataFrame({"id": 1, "time": [0, 12 * 729 + 3], "amt": [100, 0], "ii": [12, 0], "addl": [729, 0]})
    written = pd.DataFrame({"id": 1, "time": [*range(0, 12 * 730, 12), 12 * 729 + 3], "amt": [100] * 730 + [0]})
    short = pd.DataFrame({"id": 0, "time": [0], "amt": [100]})
    got = [nlme.predict(oral, pd.concat([short, frame])).iloc[-1] for frame in (steady, implied, written)]
    np.testing.assert_allclose(got[1:], got[0], rtol=1e-7)


@pytest.mark.parametrize("as_ode", [False, True])
def test_a_constant_infusion_at_steady_state_and_a_changing_covariate(as_ode):
    def forward(m, p, x):
        if as_ode:
            return m.error(nlme.ode(lambda t, a, p, x: -p.CL * x.renal / p.V * a, p, x, initial=[0.0])[:, 0] / p.V)
        return m.error(nlme.pk.linear(x, CL=p.CL * x.renal, V=p.V))

    frame = pd.DataFrame(
        {"id": 1, "time": [0, 2, 5], "amt": 0, "rate": [6, 0, 0], "ss": [1, 0, 0], "renal": [1, 2, 0.5]}
    )
    np.testing.assert_allclose(nlme.predict(model(forward), frame), 3 * np.exp([0, -0.8, -1.1]), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::torchnlme.DataWarning")
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cmt": 3}, "CMT is not one of the model's compartments"),
        ({"time": 0.5}, "runs backwards"),
        ({"rate": -1}, "no rate for this compartment"),
        ({"rate": -2}, "no duration for this compartment"),
        ({"rate": -3}, "RATE must be"),
        ({"addl": 2}, "positive II"),
        ({"ss": 1}, "positive II"),
        ({"ss": 3}, "SS must be"),
        ({"evid": 0}, "EVID is not 1 or 4"),
    ],
)
def test_a_dose_is_never_dropped_in_silence(change, message):
    frame = history([(0, 1, 1, 0, 0, 0), (1, 0, 1, 0, 0, 0), (1, 1, 1, 0, 0, 0)]).assign(ii=0.0)
    frame.loc[2, list(change)] = list(change.values())
    with pytest.raises(nlme.DataError, match=rf"row 2 \(subject 0\): .*{message}"):
        nlme.predict(model(lambda m, p, x: m.error(nlme.pk.linear(x, ka=p.ka, CL=p.CL, V=p.V))), frame)
