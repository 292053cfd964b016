"""`to_pyro` and `Fit.conditional_draws`, which both give an `nlme.Model`'s conditional distributions."""

import pickle

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro_.helpers import assert_mean, assert_moments, grid_moments, run
from scipy import signal, stats
from support import build, design

import torchnlme as nlme
from torchnlme._results.draws import effective_sample_size, longest_rejection_run

OMEGA = torch.tensor([[1.0, 0.3], [0.3, 0.25]], dtype=torch.float64)


class Line(nlme.Model):
    def __init__(self):
        super().__init__()
        self.level = nlme.Normal(1.0, omega=1.0, covariates={"wt": 0.5})
        self.slope = nlme.Normal(-0.5, omega=0.5)
        self.correlate("level", "slope", start={("level", "slope"): 0.6})
        self.error = nlme.AdditiveError(0.4)

    def forward(self, p, x):
        return self.error(p.level + p.slope * x.time)


def lines():
    """Subjects in neither the order of their names nor that of their lengths."""
    rows = [("c", t, 1.0) for t in range(4)] + [("a", 1, -2.0)] + [("b", t, 0.0) for t in range(2)]
    return pd.DataFrame(rows, columns=["id", "time", "wt"]).assign(y=[2.0, 1.1, 1.0, -0.4, 0.3, -1.0, -2.1])


def designs():
    for _, rows in lines().groupby("id", sort=False):
        x = torch.tensor(np.stack([np.ones(len(rows)), rows["time"]], 1))
        yield x, torch.tensor(rows["y"].to_numpy()), torch.tensor([1 + 0.5 * rows["wt"].iloc[0], -0.5])


def conditionals():
    means, variances = [], []
    for x, y, prior in designs():
        covariance = torch.linalg.inv(x.T @ x / 0.16 + OMEGA.inverse())
        means.append(covariance @ (x.T @ y / 0.16 + OMEGA.inverse() @ prior))
        variances.append(covariance.diagonal())
    return torch.stack(means), torch.stack(variances)


def test_conditional_draws_have_the_exact_moments_in_file_order():
    fit, (means, variances) = nlme.evaluate(Line(), lines()), conditionals()
    table = fit.conditional_draws(4000)
    assert list(table.index.get_level_values("id").unique()) == ["c", "a", "b"]
    for subject, mean, variance in zip("cab", means, variances):
        rows = table.loc[subject]
        assert_moments(rows[["level", "slope"]].to_numpy(), mean, variance)
        np.testing.assert_allclose(rows["eta_slope"], rows["slope"] + 0.5, atol=1e-12)
        assert rows["acceptance"].iloc[0] == pytest.approx((rows["level"].diff() != 0).mean(), abs=1e-3)
        assert 1500 < rows["ess"].iloc[0] < 4000
    assert table.equals(fit.conditional_draws(4000)) and not table.equals(fit.conditional_draws(4000, seed=1))
    with pytest.raises(ValueError, match="draws must be"):
        fit.conditional_draws(0)


def test_effective_sample_size_and_rejection_runs():
    chains = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((20, 20_001)))
    assert effective_sample_size(chains).mean() == pytest.approx(20_001 * 0.2 / 1.8, rel=0.05)
    assert effective_sample_size(np.ones(50)) == 1
    assert longest_rejection_run(np.array([[0, 0, 1, 0, 0, 0, 1], [1] * 7, [0] * 7]).T > 0).tolist() == [3, 0, 7]


def test_the_individual_parameters_have_their_exact_posterior():
    function = pickle.loads(pickle.dumps(nlme.to_pyro(Line(), lines())))
    mcmc = run(nlme.LaplaceIMH(function, proposal="gaussian"))
    assert mcmc.diagnostics()["acceptance rate"]["chain 0"] == 1  # So the second derivatives are right.
    assert_moments(torch.stack([mcmc.get_samples()[name] for name in ("level", "slope")], -1), *conditionals())


class Everything(nlme.Model):
    def __init__(self):
        super().__init__()
        self.a = nlme.LogNormal(2.0, omega=0.3, iov=0.2, covariates={"wt": 0.1})
        self.b = nlme.LogitNormal(0.3, omega=0.5)
        self.c = nlme.ProbitNormal(0.6, omega=0.4)
        self.d = nlme.LogNormal(1.5, omega=0)
        self.correlate("a", "b", start={("a", "b"): -0.2})
        self.error = nlme.ExponentialError(0.3)

    def forward(self, p, x):
        return self.error(p.a * x.time**p.b * (p.c + p.d))  # Its log is -inf on the unscored rows.


def test_the_log_density_and_its_gradient_are_those_written_by_hand():
    time, y = torch.tensor([1.0, 2.0]), torch.tensor([[4.0, 6.0], [3.0, 5.0]])
    data = pd.DataFrame({"id": [1] * 3 + [2] * 3, "time": [0, 1, 2] * 2, "occ": [1, 1, 2] * 2, "wt": [1] * 3 + [3] * 3})
    data = nlme.read_data(data.assign(y=[np.nan, 4, 6, np.nan, 3, 5]), occasion="occ")
    priors = {name: dist.LogNormal(0.0, 1.0) for name in ("a", "d", "omega_b", "iov_a", "error.a")}
    priors |= {"beta_a_wt": dist.Normal(0.0, 1.0), "corr_a_b": dist.Uniform(-1.0, 1.0)}
    sites = {name + "_pop" * (name in "ad"): prior for name, prior in priors.items()}
    v = {name: torch.rand(()).requires_grad_() for name in sites}
    v |= {name: torch.rand(2).requires_grad_() for name in ("a", "b", "c", "kappa_a_1", "kappa_a_2")}
    function = pyro.condition(nlme.to_pyro(Everything(), data, priors), v)
    got = pyro.poutine.trace(function).get_trace().log_prob_sum()

    normal, cross = dist.Normal(0.0, 1.0), 0.3 * v["omega_b"] * v["corr_a_b"]
    covariance = torch.stack([torch.tensor(0.09), cross, cross, v["omega_b"] ** 2]).view(2, 2)
    eta_a = (v["a"] / v["a_pop"]).log() - v["beta_a_wt"] * torch.tensor([1.0, 3.0])
    eta = torch.stack([eta_a, v["b"].logit() - np.log(3 / 7)], 1)
    probit, kappa = normal.icdf(v["c"]), torch.stack([v["kappa_a_1"], v["kappa_a_2"]], 1)
    prediction = (v["a"] * (v["c"] + v["d_pop"]))[:, None] * kappa.exp() * time ** v["b"][:, None]
    parts = [
        *(prior.log_prob(v[name]) for name, prior in sites.items()),
        dist.MultivariateNormal(torch.zeros(2), covariance).log_prob(eta) - (v["a"] * v["b"] * (1 - v["b"])).log(),
        dist.Normal(normal.icdf(torch.tensor(0.6)), 0.4).log_prob(probit) - normal.log_prob(probit),
        dist.Normal(0.0, v["iov_a"]).log_prob(kappa),
        dist.LogNormal(prediction.log(), v["error.a"]).log_prob(y),
    ]
    expected = sum(part.sum() for part in parts)
    torch.testing.assert_close(got, expected)
    torch.testing.assert_close(*(torch.autograd.grad(each, list(v.values())) for each in (got, expected)))


def slope_posterior():
    slope = torch.linspace(-4, 3, 700)
    density = -(slope**2) / 2
    for x, y, prior in designs():
        means = torch.stack([prior[0].expand(700), slope], 1) @ x.T
        density = density + dist.MultivariateNormal(means, x @ OMEGA @ x.T + 0.16 * torch.eye(len(y))).log_prob(y)
    return grid_moments(density, slope)


@pytest.mark.parametrize(("kernel", "draws", "warmup"), [(nlme.LaplaceIMH, 600, 0), (NUTS, 240, 60)])
def test_a_population_parameter_with_a_prior(kernel, draws, warmup):
    function = nlme.to_pyro(Line(), lines(), {"slope": dist.Normal(0.0, 1.0)})
    mcmc = run(kernel(function), draws=draws, warmup=warmup)
    assert_mean(mcmc.get_samples()["slope_pop"], slope_posterior()[0])


def test_the_priors_of_a_fit_serve_as_they_are():
    """Torch's own, one that reaches past its row's range, a joint one and an inverse Wishart."""
    joint = torch.distributions.MultivariateNormal(torch.tensor([1.0, 0.0]), torch.tensor([[1.0, 0.3], [0.3, 0.5]]))
    priors = {
        ("level", "slope"): joint,
        ("omega_level", "omega_slope"): nlme.InverseWishart(5, [[2.0, 0.3], [0.3, 1.0]]),
        "error.a": torch.distributions.Normal(0.4, 1.0),
    }
    v = {"level_pop": 1.2, "slope_pop": -0.3, "omega_level": 0.8, "omega_slope": 0.5, "corr_level_slope": 0.2}
    v = {name: torch.tensor(value) for name, value in (v | {"error.a": 0.5}).items()}
    function = pickle.loads(pickle.dumps(nlme.to_pyro(Line(), lines(), priors)))
    trace = pyro.poutine.trace(pyro.condition(function, v)).get_trace()
    assert v.keys() <= trace.nodes.keys()
    shared = sum(node["fn"].log_prob(node["value"]).sum() for name, node in trace.nodes.items() if "prior of" in name)

    def covariance(first, second, correlation):
        return torch.stack([first**2, first * second * correlation, second**2])

    block = v["omega_level"], v["omega_slope"], v["corr_level_slope"]
    jacobian = torch.stack(torch.autograd.functional.jacobian(covariance, block)).det().abs()
    expected = stats.invwishart.logpdf(covariance(*block)[[0, 1, 1, 2]].view(2, 2), 5, [[2.0, 0.3], [0.3, 1.0]])
    expected += jacobian.log() + joint.log_prob(torch.tensor([1.2, -0.3])) + stats.norm.logpdf(0.5, 0.4)
    assert float(shared) == pytest.approx(float(expected))
    assert (run(nlme.LaplaceIMH(function), draws=30).get_samples()["error.a"] > 0).all()


@pytest.mark.parametrize(
    ("prior", "highest"),
    [
        (dist.TransformedDistribution(dist.Exponential(1.0), dist.transforms.AffineTransform(1.5, -1.0)), 1.5),
        (dist.ImproperUniform(dist.constraints.less_than(1.5), (), ()), 1.5),
        (dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Normal(torch.tensor([0.0, 2.0]), 1.0)), 50.0),
    ],
)
def test_a_prior_that_pyro_cannot_place_keeps_its_support_and_density(prior, highest):
    function, value = nlme.to_pyro(Line(), lines(), {"level": prior}), torch.tensor(1.2)
    trace = pyro.poutine.trace(pyro.condition(function, {"level_pop": value})).get_trace()
    site, factor = trace.nodes["level_pop"], trace.nodes["prior of level"]
    assert torch.distributions.biject_to(site["fn"].support)(torch.tensor([-50.0, 50.0])).max() == highest
    assert float(factor["fn"].log_prob(factor["value"])) == pytest.approx(float(prior.log_prob(value)), abs=1e-6)


def test_a_mixture_is_summed_over_its_classes():
    y = torch.tensor([-1.3, -0.8, 0.2, 0.9, 1.1, 1.6, 2.4])
    model = build(
        lambda m, p, x: m.error(p.level + 2.0 * p.group + 0 * x.time),
        group=nlme.Mixture(0.5, 0.5),
        level=nlme.Normal(-0.5, 0.3),
        error=nlme.AdditiveError(0.8),
    )
    function = nlme.to_pyro(model, design(7, [0.0], y=y.numpy()), {"group[1]": torch.distributions.Beta(2.0, 3.0)})
    share = torch.linspace(0.001, 0.999, 500)
    low, high = (dist.Normal(mean, 0.73**0.5).log_prob(y).exp() for mean in (-0.5, 1.5))
    density = torch.lerp(low, high, share[:, None]).log().sum(1) + dist.Beta(2.0, 3.0).log_prob(share)
    assert_mean(run(nlme.LaplaceIMH(function), draws=600).get_samples()["group"][:, 1], grid_moments(density, share)[0])


def test_svi_with_vectorised_particles():
    torch.set_default_dtype(torch.float32)
    function = nlme.to_pyro(Line(), lines(), {"slope": dist.Normal(0.0, 1.0)})
    guide, loss = AutoNormal(function), Trace_ELBO(num_particles=32, vectorize_particles=True, max_plate_nesting=1)
    svi = SVI(function, guide, pyro.optim.ClippedAdam({"lr": 0.15, "lrd": 0.985}), loss)
    for _ in range(200):
        svi.step()
    torch.set_default_dtype(torch.float64)
    mean, variance = slope_posterior()
    assert abs(guide.median()["slope_pop"] - mean) < 0.2 * variance.sqrt()


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"sigma": dist.HalfNormal(1.0)}, "priors has 'sigma'.*error.a"),
        ({"level": dist.Normal(torch.zeros(2), 1.0)}, "is of 2 numbers"),
    ],
)
def test_bad_priors(priors, message):
    with pytest.raises(nlme.ModelError, match=message):
        nlme.to_pyro(Line(), lines(), priors)
