"""Simulations of models that remember must read their own draws, and not the data's outcomes."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, stats
from support import assert_recovers, build, constant, design
from torch import distributions as dist

import torchnlme as nlme
from torchnlme._density import copies
from torchnlme._plots.checks import Share
from torchnlme._plots.vpc import _population_predictions

pytestmark = pytest.mark.filterwarnings("error::torchnlme.SpeedWarning")


def autoregression(kept=0.8, omega=0.0, error=None):
    return build(
        lambda m, p, x: m.error(p.drift + p.kept * nlme.previous(x, first=0.0).y),
        drift=nlme.Normal(1.0, omega=omega),
        kept=constant(kept),
        error=error or nlme.AdditiveError(0.5),
    )


def chain(kind, first=0, omega=0.0):
    return build(
        lambda m, p, x: kind(x, {(0, 1): p.up, (1, 0): p.down, (1, 2): p.on}, first=first),
        up=nlme.LogitNormal(0.3, omega=omega),
        down=nlme.LogitNormal(0.2, omega=0),
        on=nlme.LogitNormal(0.1, omega=0),
    )


def paths(frame, visits):
    return frame["y"].to_numpy().reshape(-1, visits)


def assert_mean(values, expected):
    assert (np.abs(values.mean(0) - expected) <= 4 * values.std(0) / np.sqrt(len(values)) + 1e-12).all()


def assert_standard_normal(values):
    assert stats.kstest(np.ravel(values), "norm").pvalue > 1e-3


def innovations(y, kept=0.8):
    return (y - 1 - kept * np.pad(y, ((0, 0), (1, 0)))[:, :-1]) / 0.5


def test_an_autoregression_has_its_moments_whatever_was_observed(monkeypatch):
    monkeypatch.setattr(copies, "_CELLS_AT_ONCE", 20_000)
    y = paths(nlme.simulate(autoregression(omega=0.3), design(20, range(10)).assign(y=100.0), replicates=200), 10)
    powers = 0.8 ** np.arange(10)
    assert_mean(y, powers.cumsum())
    assert_mean((y - powers.cumsum()) ** 2, 0.25 * (powers**2).cumsum() + 0.09 * powers.cumsum() ** 2)


@pytest.fixture
def passes(monkeypatch):
    tasks, by_row = [], copies.Copies.by_row
    monkeypatch.setattr(copies.Copies, "by_row", lambda self, task: tasks.append(task) or by_row(self, task))
    return tasks


def test_a_random_walk_takes_one_pass(passes):
    assert_standard_normal(innovations(paths(nlme.simulate(autoregression(1.0), design(2, range(2000))), 2000), 1.0))
    assert len(passes) == 1


def test_heavy_tails_take_few_passes(passes):
    model = build(lambda m, p, x: dist.StudentT(4.0, 1 + p.kept * nlme.previous(x, 0).y, 0.5), kept=constant(0.8))
    z = innovations(paths(nlme.simulate(model, design(10, range(2000)).assign(y=50.0)), 2000))
    assert_standard_normal(stats.norm.ppf(stats.t.cdf(z, 4)))
    assert len(passes) < 100


def test_a_truncated_normal():
    y = paths(
        nlme.simulate(autoregression(-0.8, error=nlme.AdditiveError(0.5, positive=True)), design(3000, range(6))), 6
    )
    z = innovations(y, -0.8)
    assert_standard_normal(stats.norm.ppf(stats.truncnorm.cdf(z, z - y / 0.5, np.inf)))


def test_a_support_that_follows_the_last_outcome():
    model = build(lambda m, p, x: dist.Binomial(nlme.previous(x, 20).y, p.kept), kept=constant(0.8))
    y = paths(nlme.simulate(model, design(3000, range(6)).assign(y=20)), 6)
    assert (np.diff(y) <= 0).all()
    assert_mean(y, 20 * 0.8 ** np.arange(1, 7))


@pytest.mark.filterwarnings("ignore:.*comes back")
def test_plain_torch_draws_the_same():
    def forward(m, p, x):
        return m.error(p.drift + p.kept * nlme.previous(x, first=0.0).y + (1 if x.time[0] < 0 else 0))

    frame = design(5, range(6)).query("time <= id + 1").sort_values("time", kind="stable")
    plain = build(forward, drift=nlme.Normal(1.0, omega=0.3), kept=constant(0.8), error=nlme.AdditiveError(0.5))
    with pytest.warns(nlme.SpeedWarning):
        drawn = nlme.simulate(plain, frame, replicates=3)
    pd.testing.assert_frame_equal(drawn, nlme.simulate(autoregression(omega=0.3), frame, replicates=3))


def test_correlated_residuals_are_kept():
    model = autoregression(error=nlme.AdditiveError(0.5, correlation_time=2.0))
    z = innovations(paths(nlme.simulate(model, design(2000, range(4))), 4))
    assert_mean(z[:, 1:] * z[:, :-1], np.exp(-0.5))


def test_a_censored_draw_is_read_as_its_limit():
    frame = design(1000, [0, 1]).assign(y=2.0, cens=0)
    frame.loc[0, ["y", "cens"]] = 1.2, 1
    simulation = nlme.simulate(autoregression(), frame)
    first, second = paths(simulation, 2).T
    assert (first == 1.2).mean() > 0.5
    assert_mean((second == 1.2) - stats.norm.cdf(1.2, 1 + 0.8 * first, 0.5), 0.0)
    assert_mean((second > 2) - stats.norm.sf(2, 1 + 0.8 * first, 0.5), 0.0)


class Counts(dist.Poisson):
    """Its arguments cannot be told, so it is drawn one subject at a time."""


@pytest.mark.parametrize(
    ("family", "subjects"),
    [
        (dist.Poisson, 4000),
        (Counts, 200),
        (lambda mean: dist.Gamma(4.0, 4 / mean), 4000),
        (lambda mean: dist.Bernoulli(mean / 2), 4000),
    ],
)
def test_other_families(family, subjects):
    model = build(lambda m, p, x: family(p.base + 0.8 * nlme.previous(x, 0).y), base=constant(1.0))
    y = paths(nlme.simulate(model, design(subjects, range(6))), 6)
    last = np.pad(y, ((0, 0), (1, 0)))[:, :-1]
    exact = family(torch.from_numpy(1 + 0.8 * last))
    z = (y - exact.mean.numpy()) / exact.stddev.numpy()
    assert_mean(z, 0.0)
    assert_mean(z * last, 0.0)
    assert_mean(z * z, 1.0)


def test_endpoints_that_read_each_other():
    def forward(m, p, x):
        level, count = nlme.previous(x, 0, "level").y, nlme.previous(x, 0, "count").y
        return {"level": m.error(p.a * count), "count": dist.Poisson(1 + level.abs()), "echo": m.error(level)}

    frame = design(1000, range(9)).assign(dvid=np.tile(["count", "level", "echo"], 3000))
    y = paths(nlme.simulate(build(forward, a=constant(0.9), error=nlme.AdditiveError(0.5)), frame), 9)
    count, level, echo = y[:, 0::3], y[:, 1::3], y[:, 2::3]
    assert_standard_normal((level - 0.9 * count) / 0.5)
    assert_standard_normal((echo - level) / 0.5)
    assert_mean((count[:, 1:] - 1 - np.abs(level[:, :-1])) * level[:, :-1], 0.0)


def test_a_dose_can_follow_the_last_level():
    def forward(m, p, x):
        halved = nlme.previous(x, 0).y > 1
        return m.error(nlme.pk.linear(x, CL=p.CL, V=1.0, F=torch.where(halved, 0.5, 1.0)))

    frame = design(300, np.repeat(range(4), 2)).assign(amt=np.tile([1.0, 0.0], 1200))
    y = paths(nlme.simulate(build(forward, CL=constant(50.0), error=nlme.AdditiveError(0.1)), frame), 8)[:, 1::2]
    assert_standard_normal((y[:, 1:] - np.where(y[:, :-1] > 1, 0.5, 1.0)) / 0.1)


@pytest.mark.parametrize("kind", [nlme.markov.discrete, nlme.markov.continuous])
def test_transitions_have_their_frequencies(kind):
    times, matrix = [0, 1, 1.5, 6], np.array([[-0.3, 0.3, 0], [0.2, -0.3, 0.1], [0, 0, 0]])
    y = paths(nlme.simulate(chain(kind, [0.5, 0.3, 0.2]), design(100, times), replicates=100), 4)
    assert_mean(y[:, :1] == range(3), [0.5, 0.3, 0.2])
    for visit, interval in enumerate(np.diff(times)):
        exact = np.eye(3) + matrix if kind is nlme.markov.discrete else linalg.expm(matrix * interval)
        for state in range(3):
            assert_mean(y[y[:, visit] == state, visit + 1, None] == range(3), exact[state])


def test_a_given_first_state_is_kept():
    frame = design(30, range(4), y=np.arange(30) % 3)
    y = paths(nlme.simulate(chain(nlme.markov.continuous, None), frame, replicates=5), 4)
    assert (y[:, 0] == np.arange(150) % 3).all()
    assert (y[:, 1:] != y[:, :1]).any()


@pytest.mark.parametrize("kind", [nlme.markov.discrete, nlme.markov.continuous])
def test_a_chain_is_recovered(kind):
    model = chain(kind, omega=0.8)
    fit = nlme.fit(model, nlme.simulate(model, design(300, np.arange(12) ** 1.3)))
    assert_recovers(fit, {"up": 0.3, "down": 0.2, "on": 0.1, "omega_up": 0.8})


@pytest.fixture(scope="module")
def fitted():
    model = autoregression(omega=0.3)
    return nlme.fit(model, nlme.simulate(model, design(300, range(8))))


def test_an_autoregression_is_recovered(fitted):
    assert_recovers(fitted, {"drift": 1.0, "kept": 0.8, "omega_drift": 0.3, "error.a": 0.5})


def test_npd_and_epred_are_those_of_whole_histories(fitted):
    value, table = fitted.estimates["estimate"], fitted.table("DV", "EPRED", "NPD", "NPDE", "CWRES", replicates=2000)
    weights = np.tril(value["kept"] ** np.subtract.outer(np.arange(8), np.arange(8)))
    mean, covariance = value["drift"] * weights.sum(1), value["omega_drift"] ** 2 + value["error.a"] ** 2 * np.eye(8)
    covariance = weights @ covariance @ weights.T
    y, epred, npd, npde, cwres = table.to_numpy().T.reshape(5, -1, 8)
    assert np.abs(epred - mean).max() < 0.15
    assert np.abs(npd - (y - mean) / np.sqrt(covariance.diagonal())).mean() < 0.04
    assert np.abs(npde - np.linalg.solve(np.linalg.cholesky(covariance), (y - mean).T).T).mean() < 0.08
    assert_standard_normal(cwres)


def test_the_predictive_check_shows_a_wrong_chain(monkeypatch):
    """Fed the observed states, the simulations would follow the data, where nobody moves."""
    fit = nlme.evaluate(chain(nlme.markov.discrete, None), design(200, range(10), y=0))
    seen, add = [], Share.add
    monkeypatch.setattr(Share, "add", lambda self, outcomes: seen.append(outcomes) or add(self, outcomes))
    nlme.plot.vpc(fit, replicates=50)
    step = np.array([[0.7, 0.3, 0], [0.2, 0.7, 0.1], [0, 0, 1]])
    assert_mean(seen[0][9::10].reshape(-1, 1) == range(3), np.linalg.matrix_power(step, 9)[0])
    npd = fit.table("NPD")["NPD"].to_numpy().reshape(-1, 10)
    assert np.isnan(npd[:, 0]).all()
    assert npd[:, -1].mean() < npd[:, 1].mean() - 0.3


def test_a_corrected_check_does_not_scale_by_the_observed_outcomes(fitted):
    assert _population_predictions(fitted).reshape(-1, 8).std(0).max() < 0.1


def test_a_hazard_reads_the_simulated_state():
    def forward(m, p, x):
        state = nlme.markov.discrete(x, {(0, 1): p.up}, first=0, endpoint="state")
        ill = nlme.previous(x, 0, "state").y
        return {"state": state, "dropout": nlme.events.exponential(x, 0.1 + 0.9 * ill, repeated=False)}

    frame = design(20, [0, 1, 3], y=0).assign(dvid=np.tile(["dropout", "state", "dropout"], 20))
    drawn = nlme.simulate(build(forward, up=constant(0.4)), frame, replicates=100).groupby(["replicate", "id", "dvid"])
    ill, left = drawn["y"].max().unstack()[["state", "dropout"]].to_numpy().T
    assert_mean(left[ill == 0], -np.expm1(-0.3))
    assert_mean(left[ill == 1], -np.expm1(-2.1))


def test_a_forecast_starts_from_the_last_observed_state():
    fit = nlme.evaluate(chain(nlme.markov.continuous, None), design(3, [0, 1], y=1))
    curve = fit.forecast(pd.DataFrame({"id": 1, "time": [0, 2], "y": [0, 1]}), times=[1, 3, 7]).curve
    matrix = np.array([[-0.3, 0.3, 0], [0.2, -0.3, 0.1], [0, 0, 0]])
    exact = [linalg.expm(matrix * interval)[state] @ range(3) for state, interval in [(0, 1), (1, 1), (1, 5)]]
    np.testing.assert_allclose(curve["IPRED"], exact)


def test_what_cannot_be_simulated_is_refused():
    def negative(m, p, x):
        return dist.Poisson(p.a - nlme.previous(x, 0).y)

    def sometimes(m, p, x):
        return dist.Poisson(p.a + (nlme.previous(x, 0).y if x.late[0] > 0 else 0))

    def joint(m, p, x):
        return dist.MultivariateNormal(p.a * nlme.previous(x, 0).y, torch.eye(len(x.time)))

    frame = design(50, range(3), late=np.arange(50) > 40)
    for forward, message in [(negative, r"row \d+ .* NaN"), (sometimes, "some subjects only"), (joint, "all its rows")]:
        with pytest.raises(nlme.ModelError, match=message):
            nlme.simulate(build(forward, a=constant(1.5)), frame.astype(float))
