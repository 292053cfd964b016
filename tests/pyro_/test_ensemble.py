"""The rounds that move shared sites and subjects together, against quadrature."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro_.helpers import assert_moments, grid_moments, run

import torchnlme as nlme
from torchnlme._pyro import laplace


def rates(counts):
    mean = pyro.sample("mean", dist.Gamma(3.0, 1.0))
    with pyro.plate("subjects", len(counts)):
        pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Gamma(2.0, 2.0 / mean))), obs=counts)


@pytest.mark.parametrize(("trend_error", "places"), [(0.0, 12), (math.inf, 4)], ids=["searches", "trend"])
def test_skewed_subjects_and_their_shared_mean_have_their_exact_posterior(monkeypatch, trend_error, places):
    monkeypatch.setattr(laplace, "_TREND_ERROR", trend_error)
    monkeypatch.setattr(laplace, "_MOST_PLACES", places)
    counts = torch.tensor([0.0, 1.0, 9.0, 3.0, 0.0])
    draws = run(nlme.LaplaceIMH(rates), counts, draws=3000).get_samples()
    mean = torch.linspace(0.01, 30, 3000)[:, None]
    likelihood = dist.GammaPoisson(2.0, 2.0 / mean).log_prob(counts).sum(1, keepdim=True)
    log_density = likelihood + dist.Gamma(3.0, 1.0).log_prob(mean)
    assert_moments(draws["mean"], *grid_moments(log_density, mean))
    # Given the mean, this is gamma with the shape 2 + count and the rate 1.
    assert_moments(draws["rate"] * (1 + 2 / draws["mean"][:, None]), 2 + counts, 2 + counts)
