import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints
from pyro.nn import PyroModule, PyroParam
from pyro_.helpers import assert_moments, run

import torchnlme as nlme


def positive(name, value=1.0):
    return pyro.param(name, torch.tensor(value), constraint=constraints.positive)


def exact_fit(loglik, start):
    """The maximum, standard errors and height of a closed-form log likelihood, by Newton's method from nearby."""
    theta = torch.as_tensor(np.array(start, dtype=float), dtype=torch.float64)
    for _ in range(4):
        information = -torch.autograd.functional.hessian(loglik, theta)
        theta = theta + torch.linalg.solve(information, torch.autograd.functional.jacobian(loglik, theta))
    return theta.numpy(), torch.linalg.inv(information).diagonal().sqrt().numpy(), float(loglik(theta))


def assert_exact(fit, loglik, names):
    rows = fit.estimates.loc[names]
    estimate, se, height = exact_fit(loglik, rows["estimate"])
    assert fit.converged and len(fit.estimates) == len(names)
    assert np.abs((rows["estimate"] - estimate) / se).max() < 0.1
    np.testing.assert_allclose(rows["se"], se, rtol=0.05)
    assert fit.loglik == pytest.approx(height, abs=0.02 + 4 * fit.loglik_se)


def intercepts(mean=0.0, omega=1.0, sigma=0.5):
    return mean + omega * torch.randn(20, 1) + sigma * torch.randn(20, 4)


def intercepts_loglik(y):
    def loglik(theta):
        covariance = theta[1] ** 2 + theta[2] ** 2 * torch.eye(4, dtype=torch.float64)
        return dist.MultivariateNormal(theta[0].expand(4), covariance).log_prob(y.double()).sum()

    return loglik


def centred(y):
    with pyro.plate("subjects", len(y)):
        level = pyro.sample("level", dist.Normal(pyro.param("mean", torch.tensor(0.0)), positive("omega")))
        pyro.sample("y", dist.Normal(level[:, None], positive("sigma")).to_event(1), obs=y)


def non_centred_and_long(y):
    with pyro.plate("subjects", len(y)):
        eta = pyro.sample("eta", dist.Normal(0.0, 1.0))
    level = pyro.param("mean", torch.tensor(0.0)) + positive("omega") * eta
    with pyro.plate("rows", y.numel()):
        pyro.sample("y", dist.Normal(level[torch.arange(y.numel()) // 4], positive("sigma")), obs=y.flatten())


@pytest.mark.parametrize("model", [centred, non_centred_and_long])
@pytest.mark.parametrize("truth", [(2.0, 1.0, 0.5), (250.0, 30.0, 20.0)], ids=["near", "far"])
def test_a_linear_model_reaches_its_closed_form(model, truth):
    y = intercepts(*truth)
    assert_exact(nlme.fit_pyro(model, y, plate="subjects"), intercepts_loglik(y), ["mean", "omega", "sigma"])


def test_the_fit_describes_each_subject_and_changes_nothing():
    y = intercepts(2.0)
    positive("omega", 0.7)
    state = torch.get_rng_state()
    fit = nlme.fit_pyro(centred, y=y, plate="subjects")
    assert torch.equal(state, torch.get_rng_state()) and list(pyro.get_param_store()) == ["omega"]
    assert fit.history.loc[0, "omega"] == pytest.approx(0.7) and pyro.param("omega").item() == pytest.approx(0.7)
    assert "20 subjects, 80 observations" in repr(fit)
    assert fit.ofv == pytest.approx(-2 * fit.loglik - 80 * math.log(2 * math.pi))
    mean, omega, sigma = fit.estimates.loc[["mean", "omega", "sigma"], "estimate"]
    variance = 1 / (omega**-2 + 4 / sigma**2)
    exact = variance * (mean / omega**2 + y.sum(1) / sigma**2)
    np.testing.assert_allclose(fit.individual["level"], exact, atol=1e-6)
    np.testing.assert_allclose(fit.individual["sd_level"], variance**0.5, rtol=0.05)
    assert_moments(fit.conditional_draws(2000)["level"].unstack(0).to_numpy(), exact, variance)
    assert_moments(run(nlme.LaplaceIMH(fit.model), y).get_samples()["level"], exact, variance)


def test_a_variance_at_zero_is_reported():
    y = intercepts()
    y = y - 0.95 * y.mean(1, keepdim=True)
    with pytest.warns(nlme.FitWarning, match="omega is at its bound, 0"):
        fit = nlme.fit_pyro(centred, y, plate="subjects")
    assert fit.loglik == pytest.approx(float(dist.Normal(y.mean(), y.std(correction=0)).log_prob(y).sum()), abs=0.03)


def test_a_random_effect_that_is_not_normal():
    def model(y):
        with pyro.plate("subjects", len(y)):
            rate = pyro.sample("rate", dist.Gamma(positive("shape"), positive("inverse_scale")))
            pyro.sample("y", dist.Poisson(rate), obs=y)

    y = dist.GammaPoisson(3.0, 0.3).sample((40,))
    fit = nlme.fit_pyro(model, y, plate="subjects")
    assert_exact(fit, lambda theta: dist.GammaPoisson(*theta).log_prob(y).sum(), ["shape", "inverse_scale"])


@pytest.mark.parametrize(
    "family",
    [
        lambda level, other: dist.Bernoulli(logits=level + other * torch.linspace(-1, 1, 6)),
        lambda level, other: dist.ZeroInflatedPoisson((level + 1).exp(), gate_logits=other - 1),
        lambda level, other: dist.OrderedLogistic(level, torch.stack([0 * other, other.exp()])),
    ],
    ids=["binary", "zero-inflated", "ordinal"],
)
@pytest.mark.filterwarnings("error::torchnlme.SpeedWarning")
def test_other_outcomes_against_quadrature(family):
    def model(y):
        with pyro.plate("subjects", 30, dim=-2):
            level = pyro.sample("level", dist.Normal(pyro.param("mean", torch.tensor(0.0)), positive("omega")))
            with pyro.plate("rows", 6):
                pyro.sample("y", family(level, pyro.param("other", torch.tensor(0.0))), obs=y)

    def loglik(theta):
        level = torch.linspace(-7, 7, 351)
        prior = dist.Normal(theta[0], theta[1]).log_prob(level) + math.log(0.04)
        return (family(level[:, None, None], theta[2]).log_prob(y).sum(-1) + prior[:, None]).logsumexp(0).sum()

    y = family((0.3 + 0.8 * torch.randn(30, 1)).expand(30, 6), torch.tensor(0.5)).sample()
    assert_exact(nlme.fit_pyro(model, y, plate="subjects"), loglik, ["mean", "omega", "other"])


def test_vector_and_matrix_parameters():
    def model(y):
        root = pyro.param("root", torch.eye(2), constraint=constraints.lower_cholesky)
        with pyro.plate("subjects", len(y)):
            pair = pyro.sample("pair", dist.MultivariateNormal(pyro.param("mean", torch.zeros(2)), scale_tril=root))
            pyro.sample("y", dist.Normal(pair, 0.3).to_event(1), obs=y)

    def loglik(theta):
        root = torch.zeros(4).index_copy(0, torch.tensor([0, 2, 3]), theta[2:]).view(2, 2)
        return dist.MultivariateNormal(theta[:2], root @ root.T + 0.09 * torch.eye(2)).log_prob(y).sum()

    y = 1 + torch.randn(25, 2) @ torch.tensor([[1.0, 0.6], [0.0, 0.9]])
    fit = nlme.fit_pyro(model, y, plate="subjects")
    assert_exact(fit, loglik, ["mean[0]", "mean[1]", "root[0,0]", "root[1,0]", "root[1,1]"])
    assert {"pair[0]", "mean_pair[1]"} < set(fit.individual)


def test_a_simplex_and_an_interval():
    def model(kind, y):
        shares = pyro.param("shares", torch.ones(3) / 3, constraint=constraints.simplex)
        mean = pyro.param("mean", torch.tensor(3.0), constraint=constraints.interval(1.0, 4.0))
        with pyro.plate("subjects", len(y)):
            pyro.sample("kind", dist.Categorical(shares), obs=kind)
            pyro.sample("y", dist.Normal(pyro.sample("level", dist.Normal(mean, 1.0)), 1.0), obs=y)

    def loglik(theta):
        shares = torch.cat([theta[:2], 1 - theta[:2].sum(0, keepdim=True)])
        return (shares[kind].log() + dist.Normal(theta[2], 2**0.5).log_prob(y)).sum()

    kind, y = torch.tensor([0] * 5 + [1] * 10 + [2] * 15), 2 + torch.randn(30)
    fit = nlme.fit_pyro(model, kind, y, plate="subjects")
    assert_exact(fit, loglik, ["shares[0]", "shares[1]", "mean"])
    assert 1 < fit.estimates.loc["mean", "lower"] < fit.estimates.loc["mean", "upper"] < 4


class Layered(PyroModule):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer(1, 1, bias=False)
        self.omega = PyroParam(torch.tensor(1.0), constraint=constraints.positive)
        self.sigma = PyroParam(torch.tensor(1.0), constraint=constraints.positive)

    def forward(self, y):
        with pyro.plate("subjects", len(y)):
            level = pyro.sample("level", dist.Normal(self.layer(torch.ones(1))[0], self.omega))
            pyro.sample("y", dist.Normal(level[:, None], self.sigma).to_event(1), obs=y)


@pytest.mark.parametrize(
    ("layer", "name"), [(torch.nn.Linear, "layer$$$weight"), (PyroModule[torch.nn.Linear], "layer.weight")]
)
def test_a_pyro_module_in_single_precision(layer, name):
    torch.set_default_dtype(torch.float32)
    module, y = Layered(layer), intercepts(2.0)
    before = {key: value.clone() for key, value in module.state_dict().items()}
    fit = nlme.fit_pyro(module, y, plate="subjects")
    assert_exact(fit, intercepts_loglik(y), [name, "omega", "sigma"])
    prior = pyro.poutine.trace(fit.model).get_trace(y).nodes["level"]["fn"]
    assert prior.loc[0].item() == pytest.approx(fit.estimates.loc[name, "estimate"])
    assert all(torch.equal(value, module.state_dict()[key]) for key, value in before.items())
    assert not list(pyro.get_param_store())


def test_a_single_precision_matrix_outside_the_arguments():
    torch.set_default_dtype(torch.float32)
    design, y = torch.ones(20, 1), intercepts(2.0)

    def model():
        with pyro.plate("subjects", len(y)):
            level = pyro.sample("level", dist.Normal(design @ pyro.param("mean", torch.zeros(1)), positive("omega")))
            pyro.sample("y", dist.Normal(level[:, None], positive("sigma")).to_event(1), obs=y)

    assert_exact(nlme.fit_pyro(model, plate="subjects"), intercepts_loglik(y), ["mean", "omega", "sigma"])


def _shared_site(y):
    pyro.sample("shared", dist.Normal(0.0, 1.0))
    centred(y)


def _through(function):
    def model(y):
        with pyro.plate("subjects", len(y)):
            level = pyro.sample("level", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(function(level, pyro.param("slope", torch.tensor(0.0))), 1.0), obs=y[:, 0])

    return model


@pytest.mark.parametrize(
    ("model", "plate", "message"),
    [
        (centred, "patients", "plate called 'patients'.*'subjects'"),
        (_shared_site, "subjects", "'shared' lies outside the plate"),
        (_through(lambda level, slope: level + slope * level.mean()), "subjects", "'y' depends on .* several subjects"),
    ],
)
def test_models_that_cannot_be_fitted(model, plate, message):
    with pytest.raises(nlme.ModelError, match=message):
        nlme.fit_pyro(model, intercepts(), plate=plate)
