"""Switched compartments and values taken at a dose's entry, against one matrix exponential for each event."""

import numpy as np
import pandas as pd
import pytest
import torch
from both_routes import assert_derivatives, predicted
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg
from support import assert_recovers, build, constant

import torchnlme as nlme
from torchnlme._native.control import scan

pytestmark = pytest.mark.filterwarnings(
    "error::torchnlme.SpeedWarning", "ignore:.*(read as one endpoint|has no effect)"
)
ROUTES = pytest.mark.parametrize("compiled", [True, False])
VALUES = {"ka": 0.9, "k": 0.3, "lag": 0.75, "F": 0.8, "R": 7.0, "D": 1.375}
MATRIX = np.array([[-0.9, 0, 0], [0.9, -0.3, 0], [0, 0.3, 0]])  # Depot, central compartment and urine.
WEIGHTS = np.array([0.3, 1.0, 0.1])
HISTORY = 40  # doses that stand for a steady state


def dosing(p, x):
    rate, duration = p.R * x.w**2, p.D * x.w**2
    return {
        "lag": {1: p.lag * x.w},
        "F": {1: p.F * x.w, 2: 1 / x.w},
        "rate": {1: rate, 2: 2 * rate},
        "duration": {1: duration, 2: 2 * duration},
    }


def model(forward):
    return build(forward, **{name: constant(value) for name, value in VALUES.items()}, error=nlme.AdditiveError(1))


def solved(dosing=dosing, weights=WEIGHTS, **options):
    def forward(m, p, x):
        def rates(t, a, p, x):
            return [-p.ka * a[0], p.ka * a[0] - p.k * a[1], p.k * a[1]]

        amounts = nlme.ode(rates, p, x, initial=[0.0] * 3, **dosing(p, x), **options)
        return m.error((amounts * torch.tensor(weights)).sum(1))

    return model(forward)


def closed(dosing=dosing):
    return model(lambda m, p, x: m.error(nlme.pk.linear(x, ka=p.ka, CL=p.k, V=1.0, **dosing(p, x), at_entry=True)))


class Truth:
    """Keeps a list of single doses, and steps from each event to the next."""

    def __init__(self, off, at_entry):
        self.off, self.at_entry, self.time = off, at_entry, 0.0
        self.reset()

    def reset(self):
        self.amounts, self.coming, self.running = np.zeros(3), [], []
        self.on = ~np.isin([1, 2, 3], self.off or [])

    def enter(self, dose, row):
        w, n = (row if self.at_entry else dose).w, int(dose.cmt)
        amount = dose.amt * (VALUES["F"] * w if n == 1 else 1 / w)
        lengths = {0: 0, -1: amount / (n * VALUES["R"] * w**2), -2: n * VALUES["D"] * w**2}
        length, self.on[n - 1] = lengths.get(dose.rate, amount / (dose.rate or 1)), True
        if length:
            self.running.append((self.time + length, amount / length * np.eye(3)[n - 1]))
        else:
            self.amounts[n - 1] += amount

    def go_to(self, row):
        while True:
            until = min([row.time, *(time for time, _ in self.coming + self.running)])
            system = np.zeros((4, 4))
            system[:3] = np.column_stack([MATRIX, sum((flow for _, flow in self.running), np.zeros(3))])
            system[:3] *= self.on[:, None]
            self.amounts = (linalg.expm(system * (until - self.time)) @ [*self.amounts, 1])[:3]
            self.time, self.running = until, [each for each in self.running if each[0] > until]
            for dose in [dose for time, dose in self.coming if time <= until]:
                self.enter(dose, row)
            self.coming = [each for each in self.coming if each[0] > until]
            if until == row.time:
                return

    def at(self, row):
        self.go_to(row)
        n = int(abs(row.cmt)) - 1
        if row.evid >= 3:
            self.reset()
        if row.evid in (1, 4):
            if row.ss:
                self.amounts, self.coming, self.running = np.zeros(3), [], []
                self.time -= HISTORY * row.ii
            start = row.time + VALUES["lag"] * row.w * (row.cmt == 1)
            self.coming += [(start + k * row.ii, row) for k in range(-HISTORY * int(row.ss), int(row.addl) + 1)]
            self.go_to(row)
            self.amounts[2] *= not row.ss  # What only accumulates has no steady state.
        if row.evid == 2:
            self.on[n] = row.cmt > 0
        shown = self.amounts * self.on
        if row.evid == 0 and row.cmt < 0 and self.off is not None:
            self.on[n] = False
        self.amounts = shown * self.on
        return shown


def expected(frame, off=None, at_entry=False):
    truths = {subject: Truth(off, at_entry) for subject in frame["id"]}
    return np.array([truths[row.id].at(row) for row in frame.itertuples()])


def history(*subjects):
    """Each row is (time since the last, EVID, CMT, RATE, ADDL, SS, covariate)."""
    table = []
    for subject, rows in enumerate(subjects):
        for time, (_, evid, cmt, rate, addl, ss, w) in zip(np.cumsum([row[0] for row in rows]), rows):
            dose = (abs(cmt) % 2 or 2, 20, rate, 3, addl, ss) if evid in (1, 4) else (cmt, 0, 0, 0, 0, 0)
            table.append((subject, time, evid, *dose, w))
    return pd.DataFrame(table, columns=["id", "time", "evid", "cmt", "amt", "rate", "ii", "addl", "ss", "w"])


def subjects(compartments, rates=(0, 0, 2, 30, -1, -2)):
    choices = [0, 0.25, 0.75, 1.5, 3, 7], [0, 0, 0, 1, 1, 2, 2, 3, 4], compartments, rates, [0, 1, 4], [0, 0, 0, 1]
    row = st.tuples(*map(st.sampled_from, (*choices, [0.5, 1, 2])))
    return st.lists(st.lists(row, min_size=3, max_size=12), min_size=2, max_size=5)


# One subject has every feature, so that every example runs the same compiled code.
DOSES = [(0, 1, 1, -2, 2, 1, 1), (1.1, 0, 1, 0, 0, 0, 1.5), (1, 4, 2, -1, 2, 0, 1), (3.3, 0, 1, 0, 0, 0, 0.7)]
DOSES += [(1, 2, 1, 0, 0, 0, 1.2), (4, 0, 1, 0, 0, 0, 0.9)]
SWITCHES = [(0, 2, n, 0, 0, 0, 1) for n in (-1, -2, -3, 3)] + [(1, 0, -3, 0, 0, 0, 1)]


def boluses(rows):
    return [(*row[:3], 0, *row[4:]) for row in rows]


@pytest.mark.parametrize(("off", "at_entry"), [(None, False), ([], True), ([1, 3], True)])
@settings(max_examples=25)
@given(subjects([1, 2, 3, -1, -2, -3]))
def test_random_histories_with_switches(off, at_entry, rows):
    frame = history(DOSES + SWITCHES, *rows)
    got = nlme.predict(solved(off=off, at_entry=at_entry), frame)
    np.testing.assert_allclose(got, expected(frame, off, at_entry) @ WEIGHTS, rtol=2e-6, atol=1e-6)


@pytest.mark.parametrize("kind", [list, boluses])
@settings(max_examples=25)
@given(subjects([1, 2]))
def test_random_histories_in_closed_form(kind, rows):
    frame = history(*map(kind, [DOSES, *rows]))
    np.testing.assert_allclose(nlme.predict(closed(), frame), expected(frame, None, True)[:, 1], rtol=1e-8, atol=1e-8)


@ROUTES
@pytest.mark.parametrize("kind", [list, boluses])
def test_entry_on_both_routes_with_derivatives(kind, compiled):
    frame = history(kind(DOSES), kind(DOSES[:5]), kind([(0, 1, 1, 2, 3, 0, 1.1), *DOSES[3:]]))
    truth = expected(frame, None, True)[:, 1]
    assert np.abs(truth - expected(frame)[:, 1]).max() > 1
    np.testing.assert_allclose(predicted(closed(), frame, compiled), truth, rtol=1e-8, atol=1e-8)
    # Boluses have no rate or duration, so those parameters serve in F.
    other = closed(lambda p, x: {"lag": p.lag * x.w, "F": {1: p.F * x.w + p.R, 2: p.D / x.w}})
    assert_derivatives(closed() if kind is list else other, frame, compiled)


@ROUTES
def test_switches_on_both_routes_with_derivatives(compiled):
    urine = [(0.2, 2, 3, 0, 0, 0, 1), (1.7, 0, -3, 0, 0, 0, 1.2), (0.3, 0, 1, 0, 0, 0, 1), (0, 2, -1, 0, 0, 0, 1)]
    frame = history([(0, 1, 1, -2, 1, 0, 1), *urine, (1.9, 0, 1, 0, 0, 0, 0.6)], [(0, 1, 2, -1, 0, 0, 1), *urine])
    each = solved(off=[3], at_entry=True)
    np.testing.assert_allclose(predicted(each, frame, compiled), expected(frame, [3], True) @ WEIGHTS, rtol=1e-5)
    assert_derivatives(each, frame, compiled, 1e-3)


@ROUTES
def test_a_row_at_which_no_dose_enters_needs_no_values(compiled):
    frame = history([(0, 1, 2, -2, 1, 0, 1), (1, 0, 1, 0, 0, 0, 0), (3, 0, 1, 0, 0, 0, 2), (1, 0, 1, 0, 0, 0, 0)])
    for each in (frame, frame.assign(rate=0)):
        np.testing.assert_allclose(predicted(closed(), each, compiled), expected(each, None, True)[:, 1], atol=1e-9)


def test_a_bioavailability_that_builds_up_over_the_rows():
    def halving(p, x):
        return {"F": {2: scan(lambda state, _: ((0.5 * state[0],), state[0]), (p.F / 0.8,), (x.w,))}}

    frame = history([(0, 1, 2, 0, 2, 0, 1), (4, 0, 1, 0, 0, 0, 2), (4, 0, 1, 0, 0, 0, 4)])
    np.testing.assert_allclose(nlme.predict(closed(halving), frame), expected(frame, None, True)[:, 1])


def test_a_switched_linear_system_is_solved_exactly():
    frame = history([(0, 1, 1, 0, 0, 0, 1), (1, 2, -1, 0, 0, 0, 1), (9, 0, 1, 0, 0, 0, 1)])
    np.testing.assert_allclose(nlme.predict(solved(rtol=0.1), frame), expected(frame) @ WEIGHTS, rtol=1e-9)


@ROUTES
def test_a_compartment_that_is_off_neither_starts_full_nor_fills(compiled):
    def forward(m, p, x):
        return m.error(nlme.ode(lambda t, a, p, x: p.k * (1 + a**2), p, x, initial=[5.0], off=[1])[:, 0])

    frame = history([(0, 0, 1, 0, 0, 0, 1), (1, 2, 1, 0, 0, 0, 1), (2, 0, -1, 0, 0, 0, 1), (1, 0, 1, 0, 0, 0, 1)])
    np.testing.assert_allclose(predicted(model(forward), frame, compiled), [0, 0, np.tan(0.6), 0], rtol=1e-5)


def collection(k):
    def forward(m, p, x):
        amounts = nlme.ode(lambda t, a, p, x: [-p.k * a[0], p.k * a[0]], p, x, initial=[0.0, 0.0], off=[2])
        return m.error(amounts[:, 1])

    return build(forward, k=nlme.LogNormal(k, 0.3), error=nlme.AdditiveError(0.2))


@pytest.mark.parametrize("method", ["focei", "laplace", "saem"])
def test_urine_collections_are_fitted_and_forecast(method):
    period = [(1, 2, 2, 0, 0, 0, 1), (2, 0, -2, 0, 0, 0, 1)]
    frame = nlme.simulate(collection(0.3), history(*[[(0, 1, 1, 0, 0, 0, 1), *period * 3]] * 30))
    fit = nlme.fit(collection(0.5), frame, method)
    assert_recovers(fit, {"k": 0.3, "omega_k": 0.3})
    k, curve = fit.estimates.loc["k", "estimate"], fit.forecast(frame[frame["id"] == 0], times=[0.5, 2, 3.5]).curve
    np.testing.assert_allclose(curve["PRED"], [0, 20 * (np.exp(-k) - np.exp(-2 * k)), 0])


@pytest.mark.parametrize(
    ("each", "cmt", "message"),
    [
        (closed(), -1, r"row 1 \(subject 0\): .*pk.linear cannot.*nlme.ode"),
        (solved(), -4, r"row 1 \(subject 0\): .*numbered 1 to 3"),
        (solved(off=[4]), 1, "off= names compartment 4"),
        (solved(off=3), 1, "off= must be a list"),
        (solved(at_entry="yes"), 1, "at_entry= must be True or False"),
    ],
)
def test_bad_input(each, cmt, message):
    with pytest.raises(ValueError, match=message):
        nlme.predict(each, history([(0, 1, 1, 0, 0, 0, 1), (1, 2, cmt, 0, 0, 0, 1)]))
