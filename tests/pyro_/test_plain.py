"""Functions that cannot be compiled, against closed forms."""

import itertools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro_.test_fit_translation import NAMES, real
from pyro_.test_fitting import assert_exact, intercepts, intercepts_loglik, positive

import torchnlme as nlme


def uncompiled(x):
    return x.asinh().sinh()


def fit_plainly(function, *args, because="applies asinh"):
    with pytest.warns(nlme.SpeedWarning, match=because):
        return nlme.fit_pyro(function, *args, plate="subjects")


def shifted_mean(y):
    with pyro.plate("subjects", len(y)):
        high = pyro.sample("high", dist.Bernoulli(logits=real("odds")))
        level = pyro.sample("level", dist.Normal(real("means", [1.0, 3.0])[high.long()], positive("omega")))
        pyro.sample("y", dist.Normal(uncompiled(level)[:, None], positive("sigma")).to_event(1), obs=y)


def two_modes_in_long_data(y):
    """With the class summed out, a subject's effect has a mode for each."""
    with pyro.plate("subjects", len(y)):
        high = pyro.sample("high", dist.OneHotCategorical(logits=real("odds") * torch.arange(2)))
        eta = pyro.sample("eta", dist.Normal(0.0, positive("omega")))
    level = uncompiled(high @ real("means", [1.0, 3.0]) + eta)[torch.arange(y.numel()) // 4]
    pyro.sample("y", dist.Normal(level, positive("sigma")).to_event(1), obs=y.flatten())


@pytest.mark.parametrize("function", [shifted_mean, two_modes_in_long_data])
def test_a_discrete_site_is_summed_out(function):
    def joint(theta):
        covariance = theta[3] ** 2 + theta[4] ** 2 * torch.eye(4)
        densities = dist.MultivariateNormal(theta[1:3, None].expand(2, 4), covariance).log_prob(y[:, None])
        return densities + (theta[0] * torch.arange(2)).log_softmax(0)

    y = 3.0 * (torch.arange(40) % 3 == 0)[:, None] + 0.8 * torch.randn(40, 1) + 0.3 * torch.randn(40, 4)
    fit, names = fit_plainly(function, y, because="plain torch"), ["odds", "means[0]", "means[1]", "omega", "sigma"]
    assert_exact(fit, lambda theta: joint(theta).logsumexp(1).sum(), names)
    shares = joint(torch.tensor(fit.estimates.loc[names, "estimate"].to_numpy())).softmax(1)[:, 1].numpy()
    np.testing.assert_allclose(fit.individual["probability_high[1]"], shares, atol=0.03)
    assert (fit.individual["high"] == (shares > 0.5))[np.abs(shares - 0.5) > 0.05].all()
    np.testing.assert_allclose(fit.conditional_draws(400)["high"].groupby("subjects").mean(), shares, atol=0.1)
    assert "160 observations" in repr(fit)


def test_a_loop_that_branches_on_its_only_latent_site():
    def function(y):
        gap = uncompiled(real("gap", 1.0))
        for i in pyro.plate("subjects", len(y)):
            high = pyro.sample(f"high_{i}", dist.Bernoulli(0.4))
            pyro.sample(f"y_{i}", dist.Normal(gap if high else 0.0, 1.0), obs=y[i])

    def loglik(theta):
        parts = dist.Normal(theta[0], 1.0).log_prob(y) + math.log(0.4), dist.Normal(0, 1.0).log_prob(y) + math.log(0.6)
        return torch.logaddexp(*parts).sum()

    y = torch.tensor([0.3, 2.5, -0.6, 3.1, 1.4])
    fit = fit_plainly(function, y)
    assert_exact(fit, loglik, ["gap"])
    assert fit.individual.shape == (5, 3) and "spare" not in str(list(fit.conditional_draws(20)))


def test_a_ragged_markov_chain_is_enumerated():
    def function(y, seen):
        stay = pyro.param("stay", torch.tensor(0.6), constraint=constraints.unit_interval)
        with pyro.plate("subjects", len(y)):
            state = torch.zeros(())
            for t in pyro.markov(range(6)):
                with poutine.mask(mask=seen[:, t]):
                    state = pyro.sample(f"state_{t}", dist.Bernoulli(state * stay + (1 - state) * (1 - stay)))
                    pyro.sample(f"y_{t}", dist.Normal(real("gap", 2.0) * state, 1.0), obs=y[:, t])

    def loglik(theta):
        paths = torch.tensor(list(itertools.product([0.0, 1.0], repeat=6)))
        stays = paths == torch.nn.functional.pad(paths, (1, -1))
        rows = dist.Normal(theta[1] * paths[:, None], 1.0).log_prob(y) * seen
        return (torch.where(stays, theta[0], 1 - theta[0]).log().sum(1)[:, None] + rows.sum(2)).logsumexp(0).sum()

    y = 3.0 * ((torch.rand(20, 6) < 0.25).cumsum(1) % 2) + torch.randn(20, 6)
    seen = torch.arange(6) < 4 + torch.arange(20)[:, None] % 3
    fit = fit_plainly(function, y, seen, because="plain torch")
    assert_exact(fit, loglik, ["stay", "gap"])
    assert f"{int(seen.sum())} observations" in repr(fit)


def through(of_mean, of_level=lambda level: level):
    def function(y):
        with pyro.plate("subjects", len(y)):
            level = pyro.sample("level", dist.Normal(of_mean(real("mean")), positive("omega")))
            pyro.sample("y", dist.Normal(of_level(level)[:, None], positive("sigma")).to_event(1), obs=y)

    return function


@pytest.mark.parametrize(
    "of_mean",
    [lambda mean: mean.item(), lambda mean: mean if mean > 1 else (mean + 1) / 2],
    ids=["item", "if"],
)
def test_a_parameter_that_leaves_torch(of_mean):
    y = intercepts(2.0)
    fit = fit_plainly(through(of_mean), y, because=r"test_plain.py, line \d+ takes a parameter")
    assert_exact(fit, intercepts_loglik(y), NAMES)


@pytest.mark.filterwarnings("ignore::torchnlme.SpeedWarning")
@pytest.mark.parametrize(
    "of_level",
    [
        lambda level: torch.as_tensor(level.numpy()),
        lambda level: uncompiled(level) + real("hidden") * level.detach(),
    ],
    ids=["numpy", "detached behind a zero"],
)
def test_a_latent_value_that_leaves_torch_is_refused(of_level):
    with pytest.raises(nlme.ModelError, match="Keep latent values in torch"):
        nlme.fit_pyro(through(lambda mean: mean, of_level), intercepts(), plate="subjects")


def test_an_sd_without_a_constraint_stays_positive():
    def function(y):
        with pyro.plate("subjects", len(y)):
            level = pyro.sample("level", dist.Normal(real("mean"), real("omega", 0.05)))
            pyro.sample("y", dist.Normal(level[:, None], real("sigma", 8.0)).to_event(1), obs=y)

    y = intercepts(2.0)
    fit = nlme.fit_pyro(function, y, plate="subjects")
    assert fit.estimates.loc["omega", "estimate"] > 0
    assert_exact(fit, intercepts_loglik(y), NAMES)
