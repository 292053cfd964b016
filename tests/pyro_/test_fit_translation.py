"""Pyro functions as their users write them, through the compiler. Any fall back to plain torch is a failure."""

import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro_.test_fitting import assert_exact, centred, intercepts, intercepts_loglik, positive

import torchnlme as nlme
from torchnlme._pyro.sites import Site
from torchnlme._pyro.translation.effects import law_of

pytestmark = pytest.mark.filterwarnings("error::torchnlme.SpeedWarning")
NAMES = ["mean", "omega", "sigma"]


def real(name, value=0.0):
    return pyro.param(name, torch.tensor(value))


def closed_forms(fit):
    """The rows whose M-steps have one."""
    density, naming = fit._translation.density, fit._translation.naming
    closed = density.normal_effects.coordinates | density.residual_counts().keys()
    return {name for name, position in zip(fit.estimates.index, naming.positions_in_theta) if position in closed}


def with_obs_mask(y, seen):
    with pyro.plate("subjects", len(y), dim=-2):
        level = pyro.sample("level", dist.Normal(real("mean"), positive("omega")))
        with pyro.plate("rows", 4):
            pyro.sample("y", dist.Normal(level, positive("sigma")), obs=y, obs_mask=seen)


def with_poutine_mask(y, seen):
    with pyro.plate("subjects", len(y), dim=-2):
        level = pyro.sample("level", dist.Normal(real("mean"), positive("omega")))
        with pyro.plate("rows", 4), poutine.mask(mask=seen):
            pyro.sample("y", dist.Normal(level, positive("sigma")), obs=y)


def in_a_loop(y, seen):
    for i in pyro.plate("subjects", len(y)):
        level = pyro.sample(f"level_{i}", dist.Normal(real("mean"), positive("omega")))
        for j in np.flatnonzero(seen[i]):
            pyro.sample(f"y_{i}_{j}", dist.Normal(level, positive("sigma")), obs=y[i, j])


def shuffled_and_not_centred(y, seen):
    subject, row = seen.T.nonzero().T.flip(0)
    with pyro.plate("subjects", len(y)):
        level = real("mean") + positive("omega") * pyro.sample("eta", dist.Normal(0.0, 1.0))
    filled = torch.zeros(len(subject))
    filled[:] = level[subject]
    pyro.sample("y", dist.Normal(filled, positive("sigma")).to_event(1), obs=y[subject, row])


@pytest.mark.parametrize("model", [with_obs_mask, with_poutine_mask, in_a_loop, shuffled_and_not_centred])
def test_ragged_data(model):
    seen = torch.arange(4) < (torch.arange(20) % 5)[:, None]  # Some subjects have no rows at all.
    y = intercepts(2.0).masked_fill(~seen, math.nan)

    def loglik(theta):
        # A row that is not seen stands alone, with a density of 1.
        covariance = theta[1] ** 2 + theta[2] ** 2 * torch.eye(4)
        covariance = torch.where(seen[:, None] & seen[..., None], covariance, torch.eye(4) / (2 * math.pi))
        return dist.MultivariateNormal(torch.zeros(4), covariance).log_prob(seen * (y.nan_to_num() - theta[0])).sum()

    fit = nlme.fit_pyro(model, y, seen, plate="subjects")
    assert_exact(fit, loglik, NAMES)
    assert closed_forms(fit) == set(NAMES) and "20 subjects, 40 observations" in repr(fit)
    mean, omega, sigma = fit.estimates.loc[NAMES, "estimate"]
    variance = 1 / (omega**-2 + seen.sum(1) / sigma**2)
    level = variance * (mean / omega**2 + y.nansum(1) / sigma**2)
    site, shift, scale = ("eta", mean, omega) if model is shuffled_and_not_centred else ("level", 0, 1)
    np.testing.assert_allclose(shift + scale * fit.individual[site], level, atol=1e-5)
    np.testing.assert_allclose(scale * fit.individual[f"sd_{site}"], variance.sqrt(), rtol=0.1)


def test_covariates_groups_a_variance_and_a_nested_effect():
    def model(design, group, y):
        with pyro.plate("subjects", len(y), dim=-2):
            mean = design @ real("beta", [0.0, 0.0]) + real("by_group", [0.0, 0.0])[group]
            level = pyro.sample("level", dist.Normal(mean[:, None], positive("variance").sqrt()))
            with pyro.plate("visits", 2):
                visit = pyro.sample("visit", dist.Normal(level, positive("tau")))
                pyro.sample("y", dist.Normal(visit[..., None], real("log_sigma").exp()).to_event(1), obs=y)

    def loglik(theta):
        same_visit = torch.block_diag(torch.ones(2, 2), torch.ones(2, 2))
        covariance = theta[4] + theta[5] ** 2 * same_visit + (2 * theta[6]).exp() * torch.eye(4)
        mean = design @ theta[:2] + theta[2:4][group]
        return dist.MultivariateNormal(mean[:, None].expand(-1, 4), covariance).log_prob(y.flatten(1)).sum()

    design, group = torch.randn(40, 2), torch.arange(40) % 2
    y = (
        (design[:, 0] + group + torch.randn(40))[:, None, None]
        + 0.7 * torch.randn(40, 2, 1)
        + 0.4 * torch.randn(40, 2, 2)
    )
    fit = nlme.fit_pyro(model, design, group, y, plate="subjects")
    names = ["beta[0]", "beta[1]", "by_group[0]", "by_group[1]", "variance", "tau", "log_sigma"]
    assert_exact(fit, loglik, names)
    assert list(fit.estimates.index) == names and closed_forms(fit) == set(names) - {"tau"}


def correlated(y):
    root = pyro.param("correlation", torch.eye(2), constraint=constraints.corr_cholesky)
    effects = dist.MultivariateNormal(real("mean", [0.0, 0.0]), scale_tril=positive("sd", [1.0, 1.0])[:, None] * root)
    with pyro.plate("subjects", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("pair", effects), 0.3).to_event(1), obs=y)


def test_correlated_effects():
    def covariance(theta):
        return torch.outer(theta[3:], theta[3:]) * torch.lerp(theta[0].expand(2, 2), torch.ones(2, 2), torch.eye(2))

    def loglik(theta):
        return dist.MultivariateNormal(theta[1:3], covariance(theta) + 0.09 * torch.eye(2)).log_prob(y).sum()

    y = 1 + torch.randn(30, 2) @ torch.tensor([[3.0, -0.6], [0.0, 0.9]])
    fit, names = (
        nlme.fit_pyro(correlated, y, plate="subjects"),
        ["correlation[1,0]", "mean[0]", "mean[1]", "sd[0]", "sd[1]"],
    )
    assert_exact(fit, loglik, names)
    assert closed_forms(fit) == set(names) and fit.history.notna().all(axis=None)
    np.testing.assert_allclose(fit.standard_errors("linearised"), fit.standard_errors(), rtol=0.05)
    theta = torch.tensor(fit.estimates["estimate"].to_numpy())
    modes = y - 0.09 * (y - theta[1:3]) @ torch.linalg.inv(covariance(theta) + 0.09 * torch.eye(2))
    np.testing.assert_allclose(fit.individual[["pair[0]", "pair[1]"]], modes, atol=1e-5)


@pytest.mark.parametrize(("name", "row", "in_closed_form"), [("mean[0]", 1, True), ("sd[0]", 3, False)])
def test_correlated_effects_under_a_prior(name, row, in_closed_form):
    y, prior = 1 + torch.randn(30, 2) @ torch.tensor([[3.0, -0.6], [0.0, 0.9]]), dist.Normal(2.0, 0.3)
    fit = nlme.fit_pyro(correlated, y, plate="subjects", priors={name: prior})
    theta = torch.tensor(fit.estimates["estimate"].to_numpy(), requires_grad=True)
    covariance = torch.outer(theta[3:], theta[3:]) * (theta[0] + (1 - theta[0]) * torch.eye(2)) + 0.09 * torch.eye(2)
    posterior = dist.MultivariateNormal(theta[1:3], covariance).log_prob(y).sum() + prior.log_prob(theta[row])
    assert np.abs(torch.autograd.grad(posterior, theta)[0].numpy() * fit.estimates["se"]).max() < 0.1
    assert ("correlation[1,0]" in closed_forms(fit)) == in_closed_form


def test_a_singular_block_is_told_in_the_functions_terms():
    y = torch.randn(30, 1) + 0.1 * torch.randn(30, 2)
    with pytest.warns(nlme.FitWarning, match=r"correlation\[1,0\] is at its bound, 1"):
        nlme.fit_pyro(correlated, y, plate="subjects")


def test_a_discrete_site():
    def model(y):
        share = pyro.param("share", torch.tensor(0.5), constraint=constraints.unit_interval)
        with pyro.plate("subjects", len(y)):
            high = pyro.sample("high", dist.Bernoulli(share), infer={"enumerate": "parallel"})
            level = pyro.sample("level", dist.Normal(real("means", [1.0, 3.0])[high.long()], positive("omega")))
            pyro.sample("y", dist.Normal(level[:, None], positive("sigma")).to_event(1), obs=y)

    def joint(theta):
        covariance = theta[3] ** 2 + theta[4] ** 2 * torch.eye(4)
        densities = dist.MultivariateNormal(theta[1:3, None].expand(2, 4), covariance).log_prob(y[:, None])
        return densities + torch.stack([1 - theta[0], theta[0]]).log()

    y = 4.0 * (torch.arange(40) % 4 == 0)[:, None] + 0.7 * torch.randn(40, 1) + 0.5 * torch.randn(40, 4)
    fit = nlme.fit_pyro(model, y, plate="subjects")
    assert_exact(
        fit, lambda theta: joint(theta).logsumexp(1).sum(), ["share", "means[0]", "means[1]", "omega", "sigma"]
    )
    theta = torch.tensor(fit.estimates["estimate"].to_numpy())
    np.testing.assert_allclose(fit.individual["probability_high[1]"], joint(theta).softmax(1)[:, 1], atol=0.01)
    assert {"high", "level", "ess"} < set(fit.conditional_draws(50))
    simulated = nlme.simulate(fit.model, pd.DataFrame({"id": range(4000), "time": 0.0}))
    assert simulated["high"].mean() == pytest.approx(float(theta[0]), abs=0.03)
    assert simulated["y"].mean() == pytest.approx(float(torch.lerp(theta[1], theta[2], theta[0])), abs=0.12)


def test_classes_with_their_own_families():
    def model(y):
        with pyro.plate("subjects", len(y)):
            wide = pyro.sample("wide", dist.Bernoulli(logits=real("odds"))).bool()
            with poutine.mask(mask=wide):
                pyro.sample("one", dist.Gumbel(real("far", 4.0), 1.0), obs=y)
            with poutine.mask(mask=~wide):
                pyro.sample("other", dist.Normal(real("near"), 0.5), obs=y)

    def loglik(theta):
        parts = dist.Gumbel(theta[1], 1.0).log_prob(y) + theta[0], dist.Normal(theta[2], 0.5).log_prob(y)
        return (torch.logaddexp(*parts) - theta[0].exp().log1p()).sum()

    y = torch.cat([0.5 * torch.randn(25), 5 + torch.randn(15)])
    fit = nlme.fit_pyro(model, y, plate="subjects")
    assert_exact(fit, loglik, ["odds", "far", "near"])
    assert "40 observations" in repr(fit)


@pytest.mark.parametrize(
    ("family", "simulates"),
    [(dist.Laplace, True), (lambda loc, scale: dist.StudentT(4.0, loc, scale), False)],
    ids=["Laplace", "Student"],
)
def test_effects_with_heavy_tails(family, simulates):
    def model(y):
        with pyro.plate("subjects", len(y)):
            level = pyro.sample("level", family(real("mean"), positive("omega")))
            pyro.sample("y", dist.Normal(level[:, None], positive("sigma")).to_event(1), obs=y)

    def loglik(theta):
        z = torch.linspace(-10, 10, 801)
        prior = family(0.0, 1.0).log_prob(z) + math.log(0.025)
        squares = y.var(1, correction=0) + (y.mean(1) - theta[0] - theta[1] * z[:, None]) ** 2
        rows = -2 * (squares / theta[2] ** 2 + (2 * math.pi * theta[2] ** 2).log())
        return (rows + prior[:, None]).logsumexp(0).sum()

    y = family(2.0, 1.0).sample((30, 1)) + torch.randn(30, 4)
    fit = nlme.fit_pyro(model, y, plate="subjects")
    assert_exact(fit, loglik, NAMES)
    np.testing.assert_allclose(fit.table()["IPRED"], fit.individual["level"].repeat(4))
    if simulates:
        assert fit.table("NPDE")["NPDE"].std() == pytest.approx(1, abs=0.2)
    else:
        with pytest.raises(ValueError, match="'level' is of a family that has no quantile function"):
            fit.table("NPDE")


@pytest.mark.parametrize(
    "fn",
    [
        dist.Laplace(1.0, 2.0),
        dist.Exponential(3.0),
        dist.Weibull(2.0, 1.5),
        dist.Gumbel(1.0, 2.0),
        dist.Uniform(1.0, 3.0),
        dist.Logistic(1.0, 2.0),
    ],
    ids=lambda fn: type(fn).__name__,
)
def test_quantiles_give_the_distribution(fn):
    z = torch.linspace(-3, 3, 7)
    law = law_of(Site("site", fn, z.shape, 0, True, 1.0, (), False))
    assert law.log_weight is None
    np.testing.assert_allclose(fn.cdf(law.to_value(z)), dist.Normal(0.0, 1.0).cdf(z), atol=1e-5)


def oral(ka, V, k, dose, time):
    return dose * ka / (V * (ka - k)) * (torch.exp(-k * time) - torch.exp(-ka * time))


class Theophylline(nlme.Model):
    def __init__(self):
        super().__init__()
        self.ka, self.V, self.k = nlme.LogNormal(1.5, 0.6), nlme.LogNormal(30.0, 0.2), nlme.LogNormal(0.08, 0)
        self.error = nlme.AdditiveError(0.7)

    def forward(self, p, x):
        return self.error(oral(p.ka, p.V, p.k, x.dose, x.time))


def theophylline(subject, dose, time, conc):
    with pyro.plate("subjects", 12):
        ka = pyro.sample("ka", dist.LogNormal(real("log_ka", math.log(1.5)), positive("omega_ka", 0.6)))
        V = positive("V", 30.0) * pyro.sample("eta", dist.Normal(0.0, positive("omega_V", 0.2))).exp()
    prediction = oral(ka[subject], V[subject], positive("k", 0.08), dose, time)
    pyro.sample("conc", dist.Normal(prediction, positive("sigma", 0.7)).to_event(1), obs=conc)


def test_results_are_those_of_the_same_model(tmp_path):
    data = nlme.datasets.theophylline()
    columns = [torch.arange(132) // 11, *(torch.tensor(data[name].to_numpy()) for name in ("dose", "time", "conc"))]
    fit, same = nlme.fit_pyro(theophylline, *columns, plate="subjects"), nlme.fit(Theophylline(), data)
    assert closed_forms(fit) == set(fit.estimates.index) - {"k"}
    assert fit.loglik == pytest.approx(same.loglik, abs=0.03) and fit.bicc == pytest.approx(same.bicc, abs=0.06)
    assert list(fit.maxima) == ["loglik", *fit.estimates.index]
    np.testing.assert_allclose(np.exp(fit.maxima["log_ka"]), same.maxima["ka"], rtol=0.1)
    for item in ("PRED", "IPRED", "CWRES"):
        np.testing.assert_allclose(fit.table()[item], same.table()[item], atol=0.03)
    ours, theirs = (each.standard_errors("linearised") for each in (fit, same))
    assert ours["log_ka"] == pytest.approx(theirs["ka"] / same.estimates.loc["ka", "estimate"], rel=0.02)
    np.testing.assert_allclose(nlme.predict(fit.model, data), nlme.predict(same.model, data), atol=0.03)
    curves = (each.forecast(data[:4], [6.0, 12.0]).curve.select_dtypes(float) for each in (fit, same))
    np.testing.assert_allclose(*curves, atol=0.15)
    for name in set(nlme.plot.__all__) - {"forest"}:  # It has no covariates.
        assert getattr(nlme.plot, name)(fit).axes
    fit.save(tmp_path / "fit")
    opened = nlme.load(tmp_path / "fit")
    assert repr(opened) == repr(fit) and "sd_eta" in opened.individual


@pytest.mark.parametrize("function", [centred, poutine.scale(centred, scale=1.0)], ids=["plain", "wrapped"])
def test_priors_are_on_the_natural_scale(function):
    y, priors = intercepts(2.0), {"mean": dist.Normal(0.0, 0.5), "omega": dist.Gamma(8.0, 4.0)}
    fit = nlme.fit_pyro(function, y, plate="subjects", priors=priors)
    theta = torch.tensor(fit.estimates.loc[NAMES, "estimate"].to_numpy(), requires_grad=True)
    posterior = intercepts_loglik(y)(theta) + priors["mean"].log_prob(theta[0]) + priors["omega"].log_prob(theta[1])
    assert fit.converged and "The prior of omega is Gamma(8, 4)" in repr(fit)
    assert np.abs(torch.autograd.grad(posterior, theta)[0].numpy() * fit.estimates["se"]).max() < 0.1


def test_a_prior_ends_a_variance():
    def model(y):
        with pyro.plate("subjects", len(y)):
            level = pyro.sample("level", dist.Normal(real("mean"), positive("variance", 0.1).sqrt()))
            pyro.sample("y", dist.Normal(level[:, None], positive("sigma")).to_event(1), obs=y)

    with pytest.warns(nlme.FitWarning, match="variance is at an end or a corner of its prior"):
        fit = nlme.fit_pyro(model, intercepts(), plate="subjects", priors={"variance": dist.Uniform(0.01, 0.2)})
    assert fit.estimates.loc["variance", "estimate"] == pytest.approx(0.2)


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: lambda *args, **kwargs: f(*args, **kwargs)])
def test_a_function_keeps_its_own_priors_argument(wrap):
    def model(y, priors):
        assert priors == {"mean": 1}
        centred(y)

    assert "Priors" not in repr(nlme.fit_pyro(wrap(model), intercepts(), plate="subjects", priors={"mean": 1}))


def _through(function):
    def model(y):
        with pyro.plate("subjects", len(y)):
            level = pyro.sample("level", dist.Normal(real("mean"), positive("omega")))
            pyro.sample("y", dist.Normal(function(level)[:, None], positive("sigma")).to_event(1), obs=y)

    return model


def test_what_cannot_be_compiled_still_fits():
    y = intercepts(2.0)
    with pytest.warns(nlme.SpeedWarning, match=r"test_fit_translation.py, line \d+ applies asinh"):
        function, priors = _through(lambda level: level.asinh().sinh()), {"omega": dist.Uniform(0.1, 10.0)}
        fit = nlme.fit_pyro(function, y, plate="subjects", priors=priors)
    assert "The prior of omega" in repr(fit) and "level" in fit.conditional_draws(20)
    assert_exact(fit, intercepts_loglik(y), NAMES)
    with pytest.raises(ValueError, match="applies asinh"):
        fit.table()


@pytest.mark.parametrize(
    ("hidden", "same"),
    [
        (lambda gap: torch.tensor(gap.tolist()), lambda gap: gap),
        (lambda gap: gap if gap.tolist() < 1.5 else 2 * gap - 1.5, lambda gap: 2 * gap - 1.5),
    ],
    ids=["at the start", "at the estimate"],
)
def test_a_record_that_misses_something_is_not_used(hidden, same):
    def model(y):
        with pyro.plate("subjects", len(y)):
            high = pyro.sample("high", dist.Bernoulli(0.5))
            pyro.sample("y", dist.Normal(high + hidden(real("gap")), 1.0), obs=y[:, 0])

    def loglik(theta):
        means = torch.arange(2)[:, None] + same(theta)
        return (dist.Normal(means, 1.0).log_prob(y[:, 0]) - math.log(2)).logsumexp(0).sum()

    y = intercepts(4.0)
    with pytest.warns(nlme.SpeedWarning, match="another log density"):
        assert_exact(nlme.fit_pyro(model, y, plate="subjects"), loglik, ["gap"])


def test_many_weights_under_one_prior():
    def model(design, y):
        with pyro.plate("subjects", len(y)):
            level = pyro.sample("level", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(level[:, None] + design @ real("w", [0.0] * 25), 1.0).to_event(1), obs=y)

    design, y = torch.randn(20, 4, 25), intercepts()
    fit = nlme.fit_pyro(model, design, y, plate="subjects", priors={"w": dist.Normal(0.0, 0.5)})
    weighted = design.mT @ torch.linalg.inv(1 + torch.eye(4))
    exact = torch.linalg.solve((weighted @ design).sum(0) + 4 * torch.eye(25), (weighted @ y[..., None]).sum(0))
    np.testing.assert_allclose(fit.estimates["estimate"], exact[:, 0], atol=0.01)


def test_subjects_must_not_read_each_others_classes():
    def model(y):
        with pyro.plate("subjects", len(y)):
            high = pyro.sample("high", dist.Bernoulli(0.5))
            pyro.sample("y", dist.Normal(real("gap", 1.0) * (high + high.roll(1)), 1.0), obs=y[:, 0])

    with pytest.raises(nlme.ModelError, match="depends on .* several subjects"):
        nlme.fit_pyro(model, intercepts(), plate="subjects")


def test_a_discrete_site_that_cannot_be_compiled_says_why():
    def model(y):
        with pyro.plate("subjects", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("count", dist.Poisson(positive("rate"))), 1.0), obs=y[:, 0])

    with pytest.raises(nlme.ModelError, match="'count' is discrete .* cannot be listed"):
        nlme.fit_pyro(model, intercepts(), plate="subjects")
