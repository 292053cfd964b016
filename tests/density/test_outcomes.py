"""Each kind of outcome's log likelihood against SciPy, with no random effects in the way."""

import itertools

import numpy as np
import pandas as pd
import pyro.distributions as pyro_dist
import pytest
import torch
from scipy import integrate, stats
from support import build, constant, density_of, design, normal_logpdf
from torch import distributions as dist

import torchnlme as nlme

pytestmark = pytest.mark.filterwarnings("error::torchnlme.SpeedWarning")
TIME = np.array([0.5, 1.0, 2.5, 4.0])
F = 2 * TIME


def loglik(forward, error=None, time=TIME, **columns):
    model = build(forward, b=constant(2.0), **({"error": error} if error else {}))
    with density_of(model, pd.DataFrame({"id": 1, "time": time, **columns})) as density:
        return density.log_joint(density.coordinates.start, density.zeros(1, 1, 0)).item()


def through_error(m, p, x):
    return m.error(p.b * x.time)


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (nlme.AdditiveError(0.5), stats.norm(F, 0.5)),
        (nlme.ProportionalError(0.2), stats.norm(F, 0.2 * F)),
        (nlme.CombinedError(0.5, 0.2), stats.norm(F, np.hypot(0.5, 0.2 * F))),
        (nlme.CombinedError(0.5, 0.2, form="sd"), stats.norm(F, 0.5 + 0.2 * F)),
        (nlme.CombinedError(nlme.fixed(0), 0.2), stats.norm(F, 0.2 * F)),
        (nlme.PowerError(0.2, 0.7), stats.norm(F, 0.2 * F**0.7)),
        (nlme.ExponentialError(0.3), stats.lognorm(0.3, scale=F)),
        (nlme.AdditiveError(2.0, positive=True), stats.truncnorm(-F / 2, np.inf, F, 2.0)),
    ],
)
def test_error_models_with_and_without_censoring(error, expected):
    y = np.array([1.3, 1.7, 5.5, 7.0])
    assert loglik(through_error, error, y=y) == pytest.approx(expected.logpdf(y).sum())
    limit = np.array([np.nan, 1.2, 9.0, 7.5])
    parts = (
        expected.cdf(y)[0],
        (expected.cdf(y) - expected.cdf(limit))[1],
        expected.pdf(y)[2],
        (expected.cdf(limit) - expected.cdf(y))[3],
    )
    assert loglik(through_error, error, y=y, cens=[1, 1, 0, -1], limit=limit) == pytest.approx(np.log(parts).sum())


def test_a_censored_rows_curvature_is_that_of_its_probability():
    model = build(through_error, b=nlme.Normal(2.0, 0.5), error=nlme.AdditiveError(0.5))
    y, cens = np.array([1.3, 1.7, 9.0, 7.0]), np.array([1, 0, 1, -1])

    def at(u):
        rows = stats.norm((2 + 0.5 * u) * TIME, 0.5)
        return np.select([cens == 1, cens == -1], [rows.logcdf(y), rows.logsf(y)], rows.logpdf(y)).sum()

    with density_of(model, pd.DataFrame({"id": 1, "time": TIME, "y": y, "cens": cens})) as density:
        precision = density.curvature(density.coordinates.start, density.zeros(1, 1, 1), "linearised", None)[2]
    assert precision.item() == pytest.approx(1 - (at(1e-3) - 2 * at(0) + at(-1e-3)) / 1e-6, rel=1e-5)


def test_censoring_holds_far_into_the_tail():
    error = nlme.AdditiveError(0.01)
    assert loglik(through_error, error, y=0.1, cens=1) == pytest.approx(stats.norm(F, 0.01).logcdf(0.1).sum())
    assert loglik(through_error, error, y=20.0, cens=-1, limit=21.0) == pytest.approx(
        stats.norm(F, 0.01).logsf(20).sum()
    )


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda b, t: dist.StudentT(1.5 * b, b * t, 0.5), stats.t(3, F, 0.5)),
        (lambda b, t: dist.StudentT(40 * b, b * t, 0.5), stats.t(80, F, 0.5)),
        (lambda b, t: dist.Exponential(b * t), stats.expon(scale=1 / F)),
        (lambda b, t: dist.Weibull(b * t, 1.5), stats.weibull_min(1.5, scale=F)),
    ],
)
def test_censoring_of_other_distributions(make, expected):
    y = np.array([1.0, 2.9, 0.2, 60.0])
    for cens, tail in [(1, expected.logcdf), (-1, expected.logsf)]:
        assert loglik(lambda m, p, x: make(p.b, x.time), y=y, cens=cens) == pytest.approx(tail(y).sum())
    between = np.log(expected.sf(y) - expected.sf(y + 1)).sum()
    assert loglik(lambda m, p, x: make(p.b, x.time), y=y, cens=-1, limit=y + 1) == pytest.approx(between)


def test_a_subclass_keeps_its_own_density():
    class Weighted(dist.Normal):
        def log_prob(self, value):
            return 3 * super().log_prob(value)

    assert loglik(lambda m, p, x: Weighted(p.b * x.time, 0.5), y=TIME) == pytest.approx(
        3 * stats.norm(F, 0.5).logpdf(TIME).sum()
    )


def test_correlated_residuals_skip_unscored_rows():
    y, kept = np.array([1.3, np.nan, 5.5, 7.0]), [0, 2, 3]
    covariance = np.outer(0.2 * F, 0.2 * F) * np.exp(-np.abs(TIME[:, None] - TIME) / 1.5)
    expected = normal_logpdf(y[kept], F[kept], covariance[np.ix_(kept, kept)])
    assert loglik(through_error, nlme.ProportionalError(0.2, correlation_time=1.5), y=y) == pytest.approx(expected)

    def general(m, p, x):
        sd = 0.2 * p.b * x.time
        return dist.MultivariateNormal(
            p.b * x.time, torch.outer(sd, sd) * torch.exp(-(x.time[:, None] - x.time).abs() / 1.5)
        )

    with pytest.warns(nlme.SpeedWarning):
        assert loglik(general, y=y) == pytest.approx(expected)


COUNTS, SHARE = np.array([0, 3, 1, 9]), 1 / (1 + np.exp(2 - TIME))


@pytest.mark.parametrize(
    ("make", "y", "expected"),
    [
        (lambda b, t: dist.Bernoulli(logits=t - b), COUNTS % 2, stats.bernoulli(SHARE).logpmf),
        (lambda b, t: dist.Bernoulli(probs=torch.sigmoid(t - b)), COUNTS % 2, stats.bernoulli(SHARE).logpmf),
        (lambda b, t: dist.Binomial(10, logits=t - b), COUNTS, stats.binom(10, SHARE).logpmf),
        (lambda b, t: dist.Poisson(b * t), COUNTS, stats.poisson(F).logpmf),
        (lambda b, t: dist.Poisson(b), COUNTS, stats.poisson(2).logpmf),
        (lambda b, t: dist.NegativeBinomial(b, logits=t - b), COUNTS, stats.nbinom(2, 1 - SHARE).logpmf),
        (lambda b, t: dist.StudentT(2 * b, b * t, 0.5), TIME, stats.t(4, F, 0.5).logpdf),
        (lambda b, t: dist.Beta(b, t), TIME / 5, stats.beta(2, TIME).logpdf),
        (lambda b, t: dist.Gamma(b, t), TIME, stats.gamma(2, scale=1 / TIME).logpdf),
        (lambda b, t: dist.Normal(b * t, 1.0).expand(t.shape), TIME, stats.norm(F).logpdf),
        (lambda b, t: pyro_dist.Normal(b * t, 1.0).to_event(1), TIME, stats.norm(F).logpdf),
        (
            lambda b, t: dist.Categorical(logits=torch.stack([0 * t, t - b], -1)),
            COUNTS % 2,
            stats.bernoulli(SHARE).logpmf,
        ),
        (lambda b, t: nlme.ordinal(t, [b]), COUNTS % 2, stats.bernoulli(SHARE).logpmf),
        (lambda b, t: pyro_dist.OrderedLogistic(t, b[None]), COUNTS % 2, stats.bernoulli(SHARE).logpmf),
        (
            lambda b, t: pyro_dist.ZeroInflatedPoisson(b * t, gate=b / 10),
            COUNTS,
            lambda y: np.log(0.2 * (y == 0) + 0.8 * stats.poisson(F).pmf(y)),
        ),
        (
            lambda b, t: pyro_dist.ZeroInflatedNegativeBinomial(b, logits=t - b, gate_logits=0 * b),
            COUNTS,
            lambda y: np.log(0.5 * (y == 0) + 0.5 * stats.nbinom(2, 1 - SHARE).pmf(y)),
        ),
    ],
)
def test_any_distribution(make, y, expected):
    assert loglik(lambda m, p, x: make(p.b, x.time), y=y) == pytest.approx(expected(y).sum())


HAZARDS = {
    "exponential": (lambda p, x, **o: nlme.events.exponential(x, p.b / 4, **o), lambda t: 0.5 + 0 * t),
    "weibull": (lambda p, x, **o: nlme.events.weibull(x, p.b, 0.6, **o), lambda t: 0.3 * (t / 2) ** -0.4),
    "gompertz": (lambda p, x, **o: nlme.events.gompertz(x, 0.3, -p.b / 10, **o), lambda t: 0.3 * np.exp(-0.2 * t)),
    "flat gompertz": (lambda p, x, **o: nlme.events.gompertz(x, 0.3, p.b - 2, **o), lambda t: 0.3 + 0 * t),
    "log-logistic": (
        lambda p, x, **o: nlme.events.log_logistic(x, p.b, 3.0, **o),
        lambda t: 1.5 * (t / 2) ** 2 / (1 + (t / 2) ** 3),
    ),
    "own": (
        lambda p, x, **o: nlme.events.hazard(x, lambda t: (p.b + t.sin()) / t.sqrt(), **o),
        lambda t: (2 + np.sin(t)) / t**0.5,
    ),
    "state": (
        lambda p, x, **o: nlme.events.from_cumulative(
            x,
            torch.exp(-x.time / p.b),
            nlme.ode(lambda t, a, p, x: [torch.exp(-t / p.b)], p, x, initial=[0.0], t0=0.0)[:, 0],
            **o,
        ),
        lambda t: np.exp(-t / 2),
    ),
}


@pytest.mark.parametrize("name", HAZARDS)
@pytest.mark.parametrize("entry", [0.0, 0.5])
def test_hazards(name, entry):
    make, hazard = HAZARDS[name]
    time = np.array([entry, 1.0, 2.5, 4.0])
    gains = np.array([integrate.quad(hazard, *ends)[0] for ends in itertools.pairwise(time)])
    exact = loglik(lambda m, p, x: make(p, x), time=time, y=[0, 1, np.nan, 0], cens=1)
    assert exact == pytest.approx(np.log(hazard(1.0)) - gains.sum(), rel=1e-5)
    single = loglik(lambda m, p, x: make(p, x, interval=True), time=time, y=[0, 0, np.nan, 1])
    assert single == pytest.approx(-gains[0] + np.log(1 - np.exp(-gains[1:].sum())), rel=1e-5)
    counted = loglik(lambda m, p, x: make(p, x, interval=True), time=time, y=[0, 2, 0, 1])
    assert counted == pytest.approx(stats.poisson(gains).logpmf([2, 0, 1]).sum(), rel=1e-5)


def test_follow_up_runs_from_an_endpoints_own_first_row_to_its_last():
    def both(m, p, x):
        return {"level": m.error(p.b * x.time), "death": nlme.events.exponential(x, p.b * x.risk)}

    got = loglik(
        both,
        nlme.AdditiveError(1.0),
        time=[0.0, 1, 2, 4, 7],
        y=[0.0, 0, 4, 1, 14],
        risk=[9.0, 9, 1, 3, 9],
        dvid=["level", "death", "level", "death", "level"],
    )
    assert got == pytest.approx(3 * stats.norm.logpdf(0) + np.log(6) - 2 * 1 - 6 * 2)


@pytest.mark.parametrize(
    ("forward", "y", "message"),
    [
        (lambda m, p, x: dist.Poisson(p.b), [1, 2, 1, 2.5], r"row 3 \(subject 1\): the outcome 2.5 .* whole numbers"),
        (lambda m, p, x: nlme.ordinal(p.b, [0.0, 1.0]), [0, 3, 1, 2], r"row 1 .* categories 0 to 2"),
        (lambda m, p, x: dist.Bernoulli(logits=p.b), [0, 1, 2, 1], "row 2 .* 0 and 1"),
        (lambda m, p, x: m.error(p.b), [1, 1, 0, 1], "row 2 .* ExponentialError"),
        (lambda m, p, x: nlme.events.exponential(x, p.b), [0, 1, 1, 0], "row 2 .* entry"),
        (lambda m, p, x: nlme.events.exponential(x, p.b), [0, 0.5, 0, 0], "row 1 .* whole numbers"),
    ],
)
def test_an_impossible_outcome_names_its_row(forward, y, message):
    with pytest.raises(nlme.DataError, match=message):
        nlme.fit(build(forward, b=nlme.LogNormal(1.0), error=nlme.ExponentialError(1.0)), design(2, [1, 2]).assign(y=y))


@pytest.mark.parametrize(
    "forward",
    [
        lambda m, p, x: dist.Poisson(-p.b),
        lambda m, p, x: dist.Bernoulli(probs=p.b),
        lambda m, p, x: nlme.events.exponential(x, -p.b),
    ],
)
def test_an_impossible_rate_earns_no_likelihood(forward):
    assert loglik(forward, y=0) == -np.inf


def test_an_event_before_entry_names_its_row():
    model = build(lambda m, p, x: nlme.events.exponential(x, p.b), b=nlme.LogNormal(1.0))
    with pytest.raises(nlme.DataError, match="row 1 .* before the subject's entry"):
        nlme.fit(model, design(2, [3, 2]).assign(y=[0, 1, 0, 1]))


def test_a_hazard_with_a_jump_is_not_silently_misintegrated():
    model = build(lambda m, p, x: nlme.events.hazard(x, lambda t: p.b * (1 + 5 * (t > 3))), b=constant(0.3))
    with pytest.warns(nlme.FitWarning, match="not integrated accurately"):
        nlme.evaluate(model, design(3, [0, 5]).assign(y=[0, 1] * 3))
