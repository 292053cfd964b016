"""Networks in Pyro functions, in a linear normal model whose likelihood has a closed form."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule
from pyro_.test_fit_translation import real
from pyro_.test_fitting import positive
from torch import nn

import torchnlme as nlme

pytestmark = pytest.mark.filterwarnings("error::torchnlme.SpeedWarning")
PRIORS = {"net": dist.Normal(0.0, 1.0), "variance": dist.Gamma(20.0, 40.0)}


def layers(width=8, linear=nn.Linear, sequence=nn.Sequential):
    return sequence(linear(1, width), nn.Tanh(), linear(width, 1, bias=False))


def study(subjects=60):
    age = 4 * torch.rand(subjects) - 2
    return age, (2 * (-(age**2)).exp() + 0.5 * torch.randn(subjects))[:, None] + 0.4 * torch.randn(subjects, 3)


def observe(mean, y):
    with pyro.plate("subjects", len(y)):
        level = pyro.sample("level", dist.Normal(real("mean") + mean, positive("variance", 0.5).sqrt()))
        pyro.sample("y", dist.Normal(level[:, None], positive("sigma")).to_event(1), obs=y)


def registered(net):
    return lambda age, y: observe(pyro.module("net", net)(age[:, None])[:, 0], y)


def in_a_loop(net):
    def function(age, y):
        pyro.module("net", net)
        for i in pyro.plate("subjects", len(y)):
            mean = real("mean") + net(age[i, None])[0]
            level = pyro.sample(f"level_{i}", dist.Normal(mean, positive("variance", 0.5).sqrt()))
            pyro.sample(f"y_{i}", dist.Normal(level, positive("sigma")).expand([3]).to_event(1), obs=y[i])

    return function


class Holding(PyroModule):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, age, y):
        observe(self.net(age[:, None])[:, 0], y)


def exact(values, age, y):
    """The log likelihood of each subject, and the means, from the estimates in their order."""
    (mean, variance, sigma), (first, bias, last) = values[:3], values[3:].chunk(3)
    means = mean + (age[:, None] * first + bias).tanh() @ last
    covariance = variance + sigma**2 * torch.eye(3, dtype=values.dtype)
    return dist.MultivariateNormal(means[:, None].expand(-1, 3), covariance).log_prob(y.double()), means


@pytest.mark.parametrize(
    ("make", "dtype"),
    [
        (lambda: registered(layers()), torch.float32),
        (lambda: in_a_loop(layers()), torch.float64),
        (lambda: Holding(layers()), torch.float64),
        (lambda: Holding(layers(8, PyroModule[nn.Linear], PyroModule[nn.Sequential])), torch.float64),
    ],
    ids=["pyro.module", "loop", "in a PyroModule", "a PyroModule"],
)
def test_a_network_reaches_the_posteriors_mode(make, dtype):
    torch.set_default_dtype(dtype)
    function, (age, y) = make(), study()
    fit = nlme.fit_pyro(function, age, y, plate="subjects", priors=PRIORS)
    assert fit.converged and "net 24 weights" in " ".join(repr(fit).split())
    assert list(fit.estimates["se"].notna()) == [True] * 3 + [False] * 24
    values = torch.tensor(fit.estimates["estimate"].to_numpy(), requires_grad=True)

    def posterior():
        priors = PRIORS["net"].log_prob(values[3:]).sum() + PRIORS["variance"].log_prob(values[1])
        return exact(values, age, y)[0].sum() + priors

    loglik, means = (each.detach() for each in exact(values, age, y))
    assert fit.loglik == pytest.approx(float(loglik.sum()), abs=0.03)
    _, variance, sigma = fit.estimates["estimate"][:3]
    modes = (means / variance + y.sum(1) / sigma**2) / (1 / variance + 3 / sigma**2)
    np.testing.assert_allclose(fit.individual["level"], modes, atol=1e-4)
    sites = pyro.poutine.trace(fit.model).get_trace(age, y).nodes
    ours = sites["level"]["fn"].loc[7] if "level" in sites else sites["level_7"]["fn"].loc
    assert ours.item() == pytest.approx(float(means[7]), abs=1e-4)

    height, optimiser = posterior().item(), torch.optim.LBFGS([values], max_iter=200, line_search_fn="strong_wolfe")

    def loss():
        values.grad = torch.autograd.grad(value := -posterior(), values)[0]
        return value.detach()

    optimiser.step(loss)
    assert posterior().item() - height < 1.0


def test_thousands_of_weights_and_held_out_subjects():
    net, (age, y), (new_age, new_y) = layers(700), study(), study(5)
    before = torch.cat([each.detach().flatten() for each in net.parameters()])
    fit = nlme.fit_pyro(registered(net), age, y, plate="subjects", priors={"net": dist.Normal(0.0, 0.2)})
    assert fit.covariance().shape == (3, 3) and len(fit.estimates) == 2103
    assert torch.equal(before, torch.cat([each.flatten() for each in net.parameters()]))
    new = pd.DataFrame({"id": np.arange(15) // 3, "age": new_age.repeat_interleave(3), "y": new_y.flatten()})
    values = torch.tensor(fit.estimates["estimate"].to_numpy())
    np.testing.assert_allclose(fit.held_out(new), exact(values, new_age, new_y)[0], atol=0.02)


def test_a_small_network_on_a_latent_value():
    net, (age, y) = layers(5), study(40)
    fit = nlme.fit_pyro(on_a_latent_value(net), age, y, plate="subjects", priors={"net": PRIORS["net"]})
    sigma, (first, bias, last) = (
        fit.estimates["estimate"].iloc[0],
        torch.tensor(fit.estimates["estimate"].to_numpy())[1:].chunk(3),
    )
    eta = torch.linspace(-8, 8, 1601)[:, None]
    rows = dist.Normal(((eta * first + bias).tanh() @ last)[:, None, None], sigma).log_prob(y).sum(2)
    loglik = (rows + dist.Normal(age, 1.0).log_prob(eta) + np.log(0.01)).logsumexp(0).sum()
    assert fit.loglik == pytest.approx(float(loglik), abs=0.05 + 4 * fit.loglik_se)
    assert sigma == pytest.approx(0.4, abs=0.08) and "15 weights" in repr(fit)


def test_a_wide_layer_is_ridge_regression():
    net, design, y = nn.Linear(250, 1, bias=False), torch.randn(30, 250), torch.randn(30)

    def function(design, y):
        with pyro.plate("subjects", len(y)):
            level = pyro.sample("level", dist.Normal(real("mean") + pyro.module("net", net)(design)[:, 0], 1.0))
            pyro.sample("y", dist.Normal(level, 1.0), obs=y)

    fit = nlme.fit_pyro(function, design, y, plate="subjects", priors={"net": dist.Normal(0.0, 0.1)})
    mean, weights = fit.estimates["estimate"].iloc[0], fit.estimates["estimate"].iloc[1:]
    ridge = torch.linalg.solve(design.T @ design / 2 + 100 * torch.eye(250), design.T @ (y - mean) / 2)
    np.testing.assert_allclose(weights, ridge, atol=0.003)


def test_a_small_network_whose_weights_are_read_directly_still_fits():
    net, (age, y) = layers(5), study(20)

    def function(age, y):
        observe(pyro.module("net", net)(age[:, None])[:, 0] + 0 * net[0].bias[0], y)

    with pytest.warns(nlme.SpeedWarning, match="one by one.* reads the weights of net"):
        fit = nlme.fit_pyro(function, age, y, plate="subjects", priors={"net": dist.Normal(0.0, 0.1)})
    values = fit.estimates["estimate"].to_numpy()
    assert fit.loglik == pytest.approx(float(exact(torch.tensor(np.roll(values, 3)), age, y)[0].sum()), abs=0.03)


def on_a_latent_value(net):
    def function(age, y):
        with pyro.plate("subjects", len(y)):
            level = pyro.module("net", net)(pyro.sample("eta", dist.Normal(age, 1.0))[:, None])
            pyro.sample("y", dist.Normal(level, positive("sigma")).to_event(1), obs=y)

    return function


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (on_a_latent_value, r"test_networks.py, line \d+ calls the network net on a parameter, a latent value"),
        (
            lambda net: lambda age, y: observe(pyro.module("net", net)(age[:, None])[:, 0] + net[0].bias[0], y),
            "reads the weights of net",
        ),
        (
            lambda net: lambda age, y: observe((pyro.module("net", net)(age[:, None]) + net(-age[:, None]))[:, 0], y),
            "2 calls of the network net",
        ),
        (lambda net: lambda age, y: observe(real("w", [0.0] * 2000)[0], y), "2,003 parameters outside any network"),
        (lambda net: registered(nn.Sequential(nn.Dropout(), net)), "training mode"),
    ],
    ids=["latent", "weights", "twice", "no module", "dropout"],
)
def test_too_many_weights_that_cannot_run_densely_are_refused(wrap, message):
    with pytest.raises(nlme.ModelError, match=message):
        nlme.fit_pyro(wrap(layers(700)), *study(), plate="subjects")
