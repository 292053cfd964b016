"""Each kind of outcome: simulate, fit, and recover the truth."""

import numpy as np
import pandas as pd
import pyro.distributions as pyro_dist
import pytest
import torch
from scipy import stats
from support import Oral, assert_recovers, build, constant, design, oral_data
from torch import distributions as dist

import torchnlme as nlme

pytestmark = pytest.mark.filterwarnings("error::torchnlme.SpeedWarning")
TRUTH = {"a": 2.0, "b": 1.5, "omega_a": 0.5}
VISITS = [0, 0.5, 1, 2, 3, 4]


def model(forward, **more):
    return build(forward, a=nlme.LogNormal(2.0, 0.5), b=nlme.LogNormal(1.5, 0), **more)


OUTCOMES = {
    "bernoulli": lambda m, p, x: dist.Bernoulli(logits=3 * p.a.log() - p.b * x.time),
    "binomial": lambda m, p, x: dist.Binomial(5 + 2 * x.time, logits=p.a.log() - p.b.log() * x.time),
    "poisson": lambda m, p, x: dist.Poisson(p.a * p.b**x.time),
    "negative binomial": lambda m, p, x: dist.NegativeBinomial(p.b, logits=p.a.log() + 0 * x.time),
    "zero-inflated": lambda m, p, x: pyro_dist.ZeroInflatedPoisson(p.a * (1 + x.time), gate_logits=-p.b),
    "student": lambda m, p, x: dist.StudentT(3.0, p.a * x.time, p.b),
    "beta": lambda m, p, x: dist.Beta(p.a, p.b + x.time),
    "ordinal": lambda m, p, x: nlme.ordinal(2 * p.a.log() - x.time, [-p.b, 0.0, p.b]),
    "weibull": lambda m, p, x: nlme.events.weibull(x, p.a, p.b),
    "gompertz": lambda m, p, x: nlme.events.gompertz(x, p.a, -p.b.log()),
    "log-logistic": lambda m, p, x: nlme.events.log_logistic(x, p.a, 2 * p.b),
    "own hazard": lambda m, p, x: nlme.events.hazard(x, lambda t: p.a * t * torch.exp(-t / p.b)),
    "counted events": lambda m, p, x: nlme.events.weibull(x, p.a, p.b, interval=True),
}


@pytest.mark.parametrize("name", OUTCOMES)
def test_outcomes(name):
    frame = nlme.simulate(model(OUTCOMES[name]), design(250, VISITS), seed=1)
    assert_recovers(nlme.fit(model(OUTCOMES[name]), frame), TRUTH)


@pytest.mark.parametrize(
    ("error", "truth"),
    [
        (nlme.ProportionalError(0.2), {"error.b": 0.2}),
        (nlme.CombinedError(0.3, 0.1, form="sd"), {"error.a": 0.3, "error.b": 0.1}),
        (nlme.PowerError(0.2, 0.7), {"error.b": 0.2, "error.power": 0.7}),
        (nlme.ExponentialError(0.3), {"error.a": 0.3}),
        (nlme.AdditiveError(2.0, positive=True), {"error.a": 2.0}),
        (nlme.AdditiveError(0.5, correlation_time=1.2), {"error.a": 0.5, "error.correlation_time": 1.2}),
    ],
)
def test_error_models(error, truth):
    growth = model(lambda m, p, x: m.error(p.a * p.b**x.time), error=error)
    assert_recovers(nlme.fit(growth, nlme.simulate(growth, design(200, VISITS))), TRUTH | truth)


@pytest.mark.parametrize("curvature", ["hessian", "expected", "outer"])
@pytest.mark.parametrize("name", ["poisson", "ordinal", "weibull"])
def test_every_curvature_serves_any_outcome(name, curvature):
    frame = nlme.simulate(model(OUTCOMES[name]), design(150, VISITS), seed=2)
    assert_recovers(nlme.fit(model(OUTCOMES[name]), frame, nlme.SAEM(curvature=curvature)), TRUTH)


def test_the_limit_of_quantification_carries_over():
    frame = oral_data(150).assign(cens=lambda f: 1 * (f["y"] < 3), y=lambda f: f["y"].clip(3))
    simulated = nlme.simulate(Oral(), frame, seed=1)
    assert simulated["y"].min() == 3
    assert ((simulated["y"] == 3) == simulated["cens"]).all()
    assert_recovers(nlme.fit(Oral(), simulated), {"ka": 1, "V": 8, "k": 0.1, "omega_k": 0.3, "error.a": 0.7})


@pytest.mark.parametrize("interval", [False, True])
def test_single_events_with_late_entry(interval):
    survival = build(
        lambda m, p, x: nlme.events.weibull(x, p.a, p.b, repeated=False, interval=interval),
        a=nlme.LogNormal(3.0, 0),
        b=nlme.LogNormal(0.6, 0),
    )
    frame = nlme.simulate(survival, design(1500, [0, 1, 2, 4, 8]).query("id % 2 == 0 or time > 0"))
    last = frame.groupby("id").tail(1)
    assert frame["y"].sum() == last["y"].sum()
    assert_recovers(nlme.fit(survival, frame), {"a": 3.0, "b": 0.6})
    if not interval:
        times = last.query("id % 2 == 0 and y == 1")["time"]
        curve = stats.weibull_min(0.6, scale=3)
        assert stats.kstest(times, lambda t: curve.cdf(t) / curve.cdf(8)).pvalue > 0.01


def test_a_fitted_model_remembers_that_its_event_happens_once():
    survival = build(lambda m, p, x: nlme.events.exponential(x, p.a), a=nlme.LogNormal(1.0, 0))
    fit = nlme.fit(survival, design(4, [0, 1]).assign(y=[0, 1, 0, 1, 0, 1, 0, 0]))
    assert nlme.simulate(fit.model, design(50, [0, 9])).groupby("id")["y"].sum().max() == 1
    assert nlme.simulate(survival, design(50, [0, 9])).groupby("id")["y"].sum().max() > 1
    curve = fit.forecast(design(1, [0, 2.5]), times=[1, 5]).curve
    np.testing.assert_allclose(curve["PRED"], [0.75, 3.75], rtol=1e-3)


def test_follow_up_that_an_event_cut_short_is_drawn_from_the_censoring_times():
    survival = build(lambda m, p, x: nlme.events.exponential(x, p.a), a=nlme.LogNormal(0.3, 0))
    rng = np.random.default_rng(0)
    event, leaving = rng.exponential(1 / 0.3, 1000), rng.uniform(1, 6, 1000)
    frame = design(1000, [0, 1], y=0.0)
    frame.loc[1::2, ["time", "y"]] = np.column_stack([np.minimum(event, leaving), event < leaving])
    assert nlme.simulate(survival, frame, 4)["y"].sum() / 4 == pytest.approx(frame["y"].sum(), rel=0.06)


def test_a_concentration_a_score_and_a_survival_time_share_random_effects():
    def forward(m, p, x):
        a = nlme.ode(lambda t, a, p, x: torch.stack([-p.a / 4 * a[0], 0.03 * p.b * a[0]]), p, x, initial=[0.0, 0.0])
        death = nlme.events.from_cumulative(x, 0.03 * p.b * a[:, 0], a[:, 1], repeated=False)
        return {"conc": m.error(a[:, 0]), "score": nlme.ordinal(a[:, 0] / 3, [0.5, p.b]), "death": death}

    rows = pd.DataFrame(
        {
            "time": [0, 0, 1, 1, 3, 3, 5],
            "amt": [10, 0, 0, 0, 0, 0, 0],
            "dvid": [None, "death", "conc", "score", "conc", "score", "death"],
        }
    )
    joint = model(forward, error=nlme.ProportionalError(0.1))
    frame = nlme.simulate(joint, pd.concat([rows.assign(id=number) for number in range(200)], ignore_index=True))
    assert frame.groupby("dvid").size().to_dict() == {"conc": 400, "death": 400, "score": 400}
    assert frame["amt"].sum() == 2000
    assert_recovers(nlme.fit(joint, frame), TRUTH | {"error.b": 0.1})


def test_the_result_has_the_inputs_columns_and_is_seeded():
    frame = oral_data(3).assign(site="north")
    frame.loc[2, "y"] = np.nan
    first = nlme.simulate(Oral(), frame, 2, seed=5)
    assert list(first.columns) == [*frame.columns, "replicate"]
    assert first["replicate"].tolist() == [1] * 24 + [2] * 24
    assert first["y"].isna().tolist() == frame["y"].isna().tolist() * 2
    assert first.equals(nlme.simulate(Oral(), frame, 2, seed=5))
    assert not first.equals(nlme.simulate(Oral(), frame, 2, seed=6))


@pytest.mark.filterwarnings("ignore::torchnlme.SpeedWarning")
def test_a_distribution_that_cannot_be_rebuilt_is_sampled_subject_by_subject():
    shifted = build(
        lambda m, p, x: dist.TransformedDistribution(dist.Exponential(p.a), dist.AffineTransform(3.0, 1.0)),
        a=constant(2.0),
    )
    assert stats.kstest(nlme.simulate(shifted, design(20, VISITS), 5)["y"], stats.expon(3, 0.5).cdf).pvalue > 0.01
