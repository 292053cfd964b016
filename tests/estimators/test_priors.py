"""The posterior's mode against closed forms and SciPy's optimisers."""

import warnings

import numpy as np
import pyro.distributions as pyro_dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from support import Line, build, constant, design, differences, line_data, line_loglik, oral_data
from support import Oral as OralModel
from torch import distributions as dist

import torchnlme as nlme

METHODS = ["saem", "fo", "foce", "focei", "laplace"]
NAMES = ["base", "slope", "omega_base", "omega_slope", "corr_base_slope", "error.a"]
FRAME = line_data(16)
pytestmark = pytest.mark.filterwarnings("error::torchnlme.FitWarning")


def assert_at_mode(fit, log_prior, frame=FRAME):
    loglik = line_loglik(frame)
    values, se = fit.estimates.loc[NAMES, ["estimate", "se"]].to_numpy().T
    gradient, second = differences(lambda point: loglik(point).sum() + log_prior(*point), values, 0.02 * se)
    covariance = np.linalg.inv(-second)
    assert fit.converged
    assert np.abs(covariance @ gradient / se).max() < 0.06
    np.testing.assert_allclose(se, np.sqrt(covariance.diagonal()), rtol=0.05)
    assert fit.loglik == pytest.approx(loglik(values).sum(), abs=0.01 + 5 * fit.loglik_se)


@pytest.mark.parametrize("method", METHODS)
def test_a_conjugate_prior_gives_the_closed_form(method):
    frame = design(10, range(4)).assign(y=np.random.default_rng(0).normal(10, 2, 40))
    model = build(
        lambda m, p, x: m.error(p.level + 0 * x.time),
        level=nlme.Normal(0.0, omega=nlme.fixed(1.5)),
        error=nlme.AdditiveError(nlme.fixed(2.0)),
    )
    fit = nlme.fit(model, frame, method, priors={"level": dist.Normal(8.0, 0.5)})
    of_data, of_prior = 10 / (1.5**2 + 2**2 / 4), 1 / 0.5**2
    mode = (of_data * frame["y"].mean() + of_prior * 8) / (of_data + of_prior)
    assert fit.estimates.loc["level", "estimate"] == pytest.approx(mode, abs=0.01)
    for kind in ("hessian", "linearised"):
        assert fit.standard_errors(kind)["level"] == pytest.approx((of_data + of_prior) ** -0.5, rel=0.01)
    penalty = of_prior * (fit.estimates.loc["level", "estimate"] - 8) ** 2  # NONMEM's has no constant.
    assert fit.ofv == pytest.approx(-2 * fit.loglik - 40 * np.log(2 * np.pi) + penalty)
    assert "Priors were used" in repr(fit)
    assert "The prior of level is Normal(8, 0.5)" in fit._repr_html_()


@pytest.mark.parametrize("method", ["saem", "focei"])
def test_priors_on_every_kind_of_row(method):
    mean, covariance = [9.0, 0.5], [[0.5, 0.1], [0.1, 0.06]]
    priors = {
        ("slope", "base"): dist.MultivariateNormal(torch.tensor(mean[::-1]), torch.tensor(covariance).flip(0, 1)),
        "omega_base": pyro_dist.InverseGamma(6.0, 8.0),
        "omega_slope": dist.HalfCauchy(0.3),
        "corr_base_slope": dist.TransformedDistribution(dist.Beta(3.0, 5.0), dist.AffineTransform(-1.0, 2.0)),
        "error": dist.LogNormal(0.3, 0.1),
    }

    def log_prior(base, slope, omega_base, omega_slope, correlation, a):
        return (
            stats.multivariate_normal.logpdf([base, slope], mean, covariance)
            + stats.invgamma.logpdf(omega_base, 6, scale=8)
            + stats.halfcauchy.logpdf(omega_slope, scale=0.3)
            + stats.beta.logpdf(correlation, 3, 5, loc=-1, scale=2)
            + stats.lognorm.logpdf(a, 0.1, scale=np.exp(0.3))
        )

    assert_at_mode(nlme.fit(Line(), FRAME, method, priors=priors), log_prior)


@pytest.mark.parametrize("method", ["saem", "laplace"])
def test_an_inverse_wishart_on_a_block_in_either_order(method):
    def log_prior(base, slope, first, second, correlation, a):
        cross = correlation * first * second
        return stats.invwishart.logpdf([[first**2, cross], [cross, second**2]], 9, [[30, -4], [-4, 3]])

    priors = {("omega_slope", "omega_base"): nlme.InverseWishart(9, [[3, -4], [-4, 30]])}
    assert_at_mode(nlme.fit(Line(), FRAME, method, priors=priors), log_prior)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(1, 4), st.floats(0.1, 30), st.integers(0, 1000))
def test_the_inverse_wishart_density_is_scipys(size, extra, seed):
    scale, value = (root @ root.T for root in np.random.default_rng(seed).normal(size=(2, size, size + 2)))
    got = nlme.InverseWishart(size + extra, scale).log_prob(torch.from_numpy(value))
    assert float(got) == pytest.approx(stats.invwishart.logpdf(value, size + extra, scale), rel=1e-7)


@pytest.mark.parametrize("method", ["saem", "foce"])
@pytest.mark.parametrize(
    ("name", "prior", "edge"),
    [
        ("base", dist.Uniform(0.0, 9.0), 9.0),
        ("slope", dist.Laplace(0.7, 0.02), 0.7),
        ("base", dist.TransformedDistribution(dist.Laplace(np.log(9.5), 0.002), dist.ExpTransform()), 9.5),
        ("omega_base", dist.Uniform(0.5, 1.2), 1.2),
        ("corr_base_slope", dist.Uniform(-0.9, 0.05), 0.05),
        ("error.a", dist.Uniform(0.99, 5.0), 0.99),
    ],
)
def test_a_mode_where_the_prior_ends_or_has_a_corner(method, name, prior, edge):
    frame, position = line_data(40, seed=3, correlation=0.5), NAMES.index(name)
    frame["y"] *= 0.7 if name == "error.a" else 1.0
    with pytest.warns(nlme.FitWarning, match=f"{name} is at an end or a corner of its prior"):
        fit = nlme.fit(Line(), frame, method, priors={name: prior})
    values, se = fit.estimates.loc[NAMES, ["estimate", "se"]].to_numpy().T
    loglik, others = line_loglik(frame), np.delete(np.arange(6), position)
    gradient, second = differences(
        lambda v: loglik(np.insert(v, position, edge)).sum(), values[others], se[others] / 50
    )
    assert fit.converged
    assert values[position] == pytest.approx(edge, abs=1e-6)
    assert np.abs(np.linalg.solve(second, gradient) / se[others]).max() < 0.06
    assert np.isnan(se[position])


@pytest.mark.parametrize("method", ["saem", "focei"])
def test_a_corner_that_the_data_pulls_away_from_is_left(method):
    fit = nlme.fit(Line(), FRAME, method, priors={"slope": dist.Laplace(0.0, 0.3)})  # It starts on the corner.
    assert_at_mode(fit, lambda base, slope, *_: -abs(slope) / 0.3)


@pytest.mark.parametrize("method", ["saem", "focei"])
def test_an_exponential_prior_takes_a_needless_variance_to_zero(method):
    frame = design(20, range(4)).assign(y=np.random.default_rng(1).normal(10, 1, 80))
    model = build(lambda m, p, x: m.error(p.level + 0 * x.time), level=nlme.Normal(8.0), error=nlme.AdditiveError(2.0))
    with pytest.warns(nlme.FitWarning, match="omega_level is at"):
        fit = nlme.fit(model, frame, method, priors={"omega_level": dist.Exponential(20.0)})
    assert fit.converged
    np.testing.assert_allclose(fit.estimates["estimate"], [frame["y"].mean(), 0, frame["y"].std(ddof=0)], atol=5e-3)
    again = nlme.evaluate(fit.model, frame, method, priors={"omega_level": dist.Exponential(20.0)})
    assert again.converged
    np.testing.assert_allclose(again.estimates["se"], fit.estimates["se"], rtol=0.02)


def test_a_prior_that_is_infinite_at_zero_leaves_no_mode():
    vague, frame = dist.Gamma(0.001, 0.001), design(20, range(4)).assign(y=np.random.default_rng(1).normal(10, 1, 80))
    model = build(lambda m, p, x: m.error(p.level + 0 * x.time), level=nlme.Normal(8.0), error=nlme.AdditiveError(2.0))
    with pytest.warns(nlme.FitWarning) as caught:
        assert not nlme.fit(model, frame, "foce", priors={"omega_level": vague}).converged
    assert "prior of omega_level rises without limit towards 0" in str(caught[0].message)
    assert "may be only a local one" in repr(nlme.fit(Line(), FRAME, "foce", priors={"omega_base": vague}))


@pytest.mark.parametrize("seed", [0, 48])  # The second ends where the curvature changes within 0.05 SE.
def test_a_smooth_network_has_no_corners(seed):
    torch.manual_seed(0)
    model = build(
        lambda m, p, x: m.error(p.base + p.slope * x.time + m.net(x.time[:, None])[:, 0]),
        base=nlme.Normal(2.0),
        slope=constant(1.0),
        net=torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1)),
        error=nlme.AdditiveError(0.5),
    )
    rng, frame = np.random.default_rng(0), design(20, range(4))
    mean = 2.5 + rng.normal(size=20).repeat(4) + 1.2 * frame["time"] + 2 * np.sin(1.5 * frame["time"])
    frame["y"], priors = rng.normal(mean, 0.5), {"net": dist.Normal(0.0, 1.0)}
    fit = nlme.fit(model, frame, priors=priors, seed=seed)
    exact = nlme.evaluate(fit.model, frame, "foce", priors=priors)  # The model is linear in its random effect.
    np.testing.assert_allclose(fit.estimates["se"], exact.estimates["se"], rtol=0.1)


def test_one_prior_for_a_modules_weights_is_ridge_regression():
    rng = np.random.default_rng(0)
    frame = design(12, [0.0], a=rng.normal(size=12), b=rng.normal(size=12), y=rng.normal(size=12))
    model = build(
        lambda m, p, x: m.error(m.net(torch.stack([x.a, x.b, x.a + x.b], 1))[:, 0]),  # Alone, they are not identified.
        net=torch.nn.Linear(3, 1),
        error=nlme.AdditiveError(nlme.fixed(1.0)),
    )
    fit = nlme.fit(model, frame, priors={"net": dist.Normal(0.0, 0.5)})
    X = np.column_stack([frame["a"], frame["b"], frame["a"] + frame["b"], np.ones(12)])
    covariance = np.linalg.inv(X.T @ X + 4 * np.eye(4))
    weights = fit.estimates.filter(like="net", axis=0)
    np.testing.assert_allclose(weights["estimate"], covariance @ X.T @ frame["y"], atol=1e-4)
    np.testing.assert_allclose(weights["se"], np.sqrt(covariance.diagonal()), rtol=1e-3)


def test_a_prior_gives_a_separated_coefficient_a_finite_mode():
    frame = design(20, [0.0], treated=np.arange(20) % 2)
    frame["y"] = np.where(frame["treated"], 1, frame["id"] % 4 // 2)
    model = build(lambda m, p, x: dist.Bernoulli(logits=p.odds), odds=nlme.Normal(0.0, 0, {"treated": 0.0}))
    fit = nlme.fit(model, frame, priors={"beta_odds_treated": dist.Cauchy(0.0, 2.5)})

    def minus_log_posterior(v):
        logit = v[0] + v[1] * frame["treated"]
        return np.sum(np.logaddexp(0, logit) - frame["y"] * logit) - stats.cauchy.logpdf(v[1], scale=2.5)

    np.testing.assert_allclose(fit.estimates["estimate"], optimize.minimize(minus_log_posterior, [0, 0]).x, atol=1e-3)


def test_saem_alone_converges_to_the_mode_too():
    priors = {
        "V": dist.LogNormal(np.log(6.0), 0.05),
        "omega_k": dist.Gamma(50.0, 100.0),
        "error.a": dist.Normal(1, 0.05),
    }
    exact = nlme.fit(OralModel(), oral_data(), priors=priors).estimates
    with warnings.catch_warnings(action="ignore"):
        alone = nlme.fit(OralModel(), oral_data(), nlme.SAEM(explore=30, smooth=80, refine=False), priors=priors)
    assert ((alone.estimates["estimate"] - exact["estimate"]).abs() / exact["se"]).max() < 0.3
    assert exact.loc["V", "estimate"] < 7.5  # The data alone gives 8.


def test_a_fit_with_priors_is_saved_evaluated_and_resumed(tmp_path):
    priors = {"base": dist.Normal(8.0, 0.3)}
    fit = nlme.fit(Line(), FRAME, priors=priors, checkpoint=tmp_path / "state")
    fit.save(tmp_path / "study.fit")
    assert repr(nlme.load(tmp_path / "study.fit")) == repr(fit)
    assert nlme.evaluate(fit.model, FRAME, priors=priors).ofv == pytest.approx(fit.ofv, abs=0.02)
    assert not nlme.evaluate(fit.model, FRAME).converged
    assert nlme.fit(Line(), FRAME, priors=priors, checkpoint=tmp_path / "state").estimates.equals(fit.estimates)
    with pytest.raises(nlme.DataError, match="another set of priors"):
        nlme.fit(Line(), FRAME, priors={"base": dist.Normal(8.0, 0.4)}, checkpoint=tmp_path / "state")


def test_only_fits_with_the_same_priors_are_tested():
    def fitted(slope, priors):
        model = build(
            lambda m, p, x: m.error(p.base + p.slope * x.time),
            base=nlme.Normal(5.0),
            slope=constant(slope),
            error=nlme.AdditiveError(1.0),
        )
        return nlme.fit(model, FRAME, "foce", priors=priors)

    small = fitted(nlme.fixed(0.0), {"base": dist.Normal(8.0, 0.3)})
    large = fitted(0.0, {"base": pyro_dist.Normal(torch.tensor(8.0, dtype=torch.float64), 0.3)})
    assert nlme.compare(small, large)["lrt"].iloc[1] == pytest.approx(small.ofv - large.ofv)
    for other in ({"base": dist.Normal(8.0, 0.31)}, None):
        with pytest.warns(nlme.FitWarning, match="their priors differ"):
            table = nlme.compare(small, fitted(0.0, other))
        assert table["p"].isna().all()

    def flat(upper):
        return {"base": pyro_dist.ImproperUniform(dist.constraints.interval(0.0, upper), (), ())}

    with pytest.warns(nlme.FitWarning, match="their priors differ"):
        nlme.compare(fitted(nlme.fixed(0.0), flat(20.0)), fitted(0.0, flat(30.0)))
    wide = dist.Normal(1.0, 10.0)
    regrouped = fitted(nlme.fixed(0.0), {("base", "error.a"): wide}), fitted(0.0, {"error.a": wide, "base": wide})
    assert nlme.compare(*regrouped)["p"].iloc[1] >= 0


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"level": dist.Normal(0.0, 1.0)}, "priors has 'level'.*base, slope"),
        ({"omega_slope": dist.HalfNormal(1.0)}, "'omega_slope', which is fixed"),
        ({"slope": dist.LogNormal(0.0, 1.0)}, "slope starts at 0, outside the support of its prior, LogNormal"),
        ({("base", "slope"): dist.Uniform(-1.0, 1.0)}, "^base starts at 5, outside"),
        ({"base": dist.TransformedDistribution(dist.Exponential(1.0), dist.AffineTransform(6.0, 1.0))}, "base starts"),
        ({"base": dist.Poisson(5.0)}, "base must be continuous"),
        ({"base": pyro_dist.Delta(torch.tensor(5.0))}, "single point.*nlme.fixed"),
        ({"omega_base": dist.LKJCholesky(2)}, "use InverseWishart"),
        ({"base": dist.Normal(torch.zeros(2), 1.0)}, "base is of 2 numbers, for 1"),
        ({"base": dist.Normal(0.0, 1.0), ("slope", "base"): dist.Normal(0.0, 1.0)}, "base has two priors"),
        ({"omega_base": nlme.InverseWishart(3, 1.0)}, r"whole block.*\('omega_base', 'omega_slope'\)"),
        ({"base": nlme.InverseWishart(3, 1.0)}, "base is not one"),
    ],
)
def test_bad_priors_are_named(priors, message):
    with pytest.raises(nlme.ModelError, match=message):
        nlme.fit(Line(omegas=(1.0, nlme.fixed(1.0))), FRAME, priors=priors)


@pytest.mark.parametrize(("df", "scale"), [(1, np.eye(2)), (5, [[1, 2], [2, 1]]), (5, [[1, 0.5], [0, 1]]), (5, [1, 1])])
def test_a_bad_inverse_wishart_is_refused(df, scale):
    with pytest.raises(nlme.ModelError, match="InverseWishart must be"):
        nlme.InverseWishart(df, scale)
