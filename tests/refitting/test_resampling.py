import numpy as np
import pytest
import torch
from intercepts import frame_of, intercept, loglik, outcomes
from scipy import stats
from support import build, constant, lines, lines_data

import torchnlme as nlme
from torchnlme._refitting import resampling

AXES = np.linspace(7.5, 12.5, 161), np.linspace(0.005, 5, 250), np.linspace(0.5, 2, 101)


def quantile_errors(sample, log_posterior):
    """In the posterior's SDs, at 5, 50 and 95%."""
    mass = np.exp(log_posterior - log_posterior.max())
    for position, axis in enumerate(AXES):
        margin = np.moveaxis(mass, position, 0).sum((1, 2)) / mass.sum()
        exact = np.interp([0.05, 0.5, 0.95], margin.cumsum() - margin / 2, axis)
        yield (sample.estimates.iloc[:, position].quantile([0.05, 0.5, 0.95]) - exact) / np.cov(
            axis, aweights=margin
        ) ** 0.5


@pytest.mark.filterwarnings("ignore:omega_level is at its bound")
@pytest.mark.parametrize(
    ("method", "omega", "prior"), [("saem", 1.5, True), ("foce", 1.5, False), ("foce", 0.0, False)]
)
def test_the_draws_are_the_posteriors_on_the_natural_scale(method, omega, prior):
    y, grid = outcomes(omega=omega), np.meshgrid(*AXES, indexing="ij")
    priors = {"omega_level": torch.distributions.Gamma(4.0, 4.0)} if prior else None
    sample = nlme.fit(intercept(), frame_of(y), method, priors=priors).resample(1500)
    log_posterior = loglik(y, *grid) + prior * stats.gamma.logpdf(grid[1], 4, scale=1 / 4)
    assert len(sample.estimates) == 1500 and sample.effective_size >= 900
    assert np.abs(list(quantile_errors(sample, log_posterior))).max() < 0.25


def test_what_the_data_says_nothing_about_is_flat_on_its_own_scale_or_keeps_its_prior():
    """A correlation with an effect that nothing reads; and a positive value with a uniform prior."""
    model = intercept(other=nlme.Normal(nlme.fixed(0.0), nlme.fixed(1.0)), unused=nlme.LogNormal(1.0, omega=0))
    model.correlate("level", "other")
    priors = {
        "unused": torch.distributions.Uniform(0.0, 4.0),
        "corr_level_other": torch.distributions.Uniform(-1.0, 1.0),
    }
    with pytest.warns(nlme.FitWarning, match="not identified"):
        fit, flat = (nlme.fit(model, frame_of(outcomes()), "foce", priors=each) for each in (priors, None))
    quartiles = fit.resample(600).intervals(0.5)
    np.testing.assert_allclose(
        quartiles.loc[["unused", "corr_level_other"]].to_numpy() / [[2], [1]], [[0.5, 1.5], [-0.5, 0.5]], atol=0.13
    )
    with pytest.raises(nlme.ModelError, match="does not identify"):
        flat.resample()


def test_a_mixtures_shares_sum_to_one():
    fit = nlme.fit(lines(), lines_data(), "laplace")
    drawn = fit.resample(300).estimates
    np.testing.assert_allclose(drawn["group[0]"] + drawn["group[1]"], 1)
    np.testing.assert_allclose(drawn.std(), fit.estimates["se"], rtol=0.3)


def test_a_tail_that_no_draw_reaches_and_too_few_effective_draws_are_warned_of(monkeypatch):
    """The likelihood levels off as the rate grows, so with a flat prior nearly all the mass is far away."""
    parts = {
        "level": constant(nlme.fixed(10.0)),
        "rate": nlme.LogNormal(3.0, omega=0),
        "error": nlme.AdditiveError(nlme.fixed(2.0)),
    }
    model = build(lambda m, p, x: m.error(p.level * (1 - torch.exp(-p.rate)) + 0 * x.id), **parts)
    with pytest.warns(nlme.FitWarning, match="levels off as rate grows"):
        nlme.fit(model, frame_of(outcomes() - 0.6)).resample(100)
    monkeypatch.setattr(resampling, "_MOST_FOR_EACH", 10)
    with pytest.warns(nlme.FitWarning, match="too small to trust"):
        sample = nlme.fit(intercept(), frame_of(outcomes())).resample(20)
    assert sample.effective_size < 200 and "too small to trust" in repr(sample)
