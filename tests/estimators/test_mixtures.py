"""Mixtures against closed forms and quadrature."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from support import (
    TIMES,
    assert_at_maximum,
    assert_recovers,
    assert_same_fit,
    build,
    by_class,
    constant,
    density_of,
    design,
    differences,
    grid_loglik,
    lines,
    lines_data,
    maximum,
)
from torch import distributions as dist

import torchnlme as nlme

pytestmark = pytest.mark.filterwarnings("error::torchnlme.FitWarning", "error::torchnlme.SpeedWarning")


def lines_loglik(frame, size=2):
    def each(v):
        base, slopes, omega, shares, a = v[0], v[1 : 1 + size], v[1 + size], v[2 + size : -1], v[-1]
        return special.logsumexp(by_class(frame, base, slopes, omega, a), 1, np.r_[1 - sum(shares), shares])

    return each


def without(fit, *names):
    """For `assert_at_maximum`: as if these rows were fixed."""
    fit.estimates.loc[list(names), "fixed"] = True
    return fit


@pytest.mark.parametrize("method", ["saem", "fo", "foce", "focei", "laplace"])
def test_a_mixture_of_linear_models_is_its_closed_form(method):
    frame = lines_data()
    fit = nlme.fit(lines(), frame, method)
    v = fit.estimates["estimate"]
    joint = by_class(frame, v["base"], v[["slope0", "slope1"]], v["omega_base"], v["error.a"])
    probabilities = special.softmax(joint + np.log(v[["group[0]", "group[1]"]].to_numpy()), 1)
    np.testing.assert_allclose(fit.individual.filter(like="probability"), probabilities, atol=2e-3)
    assert (fit.individual["group"] == probabilities.argmax(1)).all()

    gaps = (
        frame["y"].to_numpy().reshape(-1, 4).mean(1) - v["base"] - 1.5 * v.iloc[1 + fit.individual["group"]].to_numpy()
    )
    shrunk = gaps / (1 + v["error.a"] ** 2 / 4 / v["omega_base"] ** 2)
    np.testing.assert_allclose(fit.individual["eta_base"], shrunk, atol=1e-5)
    np.testing.assert_allclose(fit.individual["mean_base"], v["base"] + shrunk, atol=0.02)
    assert fit.estimates.loc["group[0]", "se"] == pytest.approx(fit.estimates.loc["group[1]", "se"])
    assert fit.aic == pytest.approx(-2 * fit.loglik + 2 * 6)
    assert not fit.estimates["fixed"].any()
    assert_at_maximum(without(fit, "group[0]"), lines_loglik(frame))


@pytest.mark.parametrize(
    ("shares", "priors"),
    [
        ((nlme.fixed(0.1), 0.5, 0.4), None),
        ((0.3, 0.3, 0.4), {"group": dist.Dirichlet(torch.tensor([5.0, 40.0, 50.0]))}),
        ((nlme.fixed(0.1), 0.5, 0.4), {"group": dist.Dirichlet(torch.tensor([2.0, 2.0, 2.0]))}),
    ],
)
def test_a_fixed_share_or_a_prior_overrules_the_starts_numbering(shares, priors):
    frame = lines_data((0.0, 1.5, 3.0), (0.5, 0.4, 0.1), 100)
    fit = nlme.fit(lines((0.0, 1.0, 2.0), shares), frame, "foce", priors=priors)
    assert fit.estimates.loc["slope0", "estimate"] == pytest.approx(3.0, abs=0.3)


def test_three_classes():
    frame = lines_data((-1.0, 0.3, 1.6), (0.2, 0.5, 0.3), 120)
    fit = nlme.fit(lines((-0.2, 0.0, 0.2), (0.4, 0.3, 0.3)), frame)
    assert fit.estimates["estimate"].filter(like="slope").is_monotonic_increasing
    covariance = fit.covariance().filter(like="group").filter(like="group", axis=0)
    np.testing.assert_allclose(covariance.sum(), 0, atol=1e-9)  # They sum to 1.
    assert_at_maximum(without(fit, "group[0]"), lines_loglik(frame, 3))


@pytest.mark.parametrize("method", ["saem", "foce"])
def test_shares_that_depend_on_a_covariate(method):
    frame = lines_data(effect=1.2, subjects=120)
    z = frame["z"].to_numpy()[::4]

    def loglik(v):
        base, first, second, omega, share, beta, a = v
        second_share = special.expit(special.logit(share) + beta * z)
        weights = np.stack([1 - second_share, second_share], 1)
        return special.logsumexp(by_class(frame, base, (first, second), omega, a), 1, weights)

    fit = nlme.fit(lines(covariates={"z": 0.0}), frame, method)
    assert fit.model.group.covariates == {"z": [fit.estimates.loc["beta_group[1]_z", "estimate"]]}
    assert_at_maximum(without(fit, "group[0]"), loglik)


def test_a_fixed_share_leaves_the_rest_to_the_others():
    frame = lines_data((-1.0, 0.3, 1.6), (0.2, 0.5, 0.3), 120)
    fit = nlme.fit(lines((-1.0, 0.0, 1.0), (0.4, nlme.fixed(0.45), 0.15)), frame)
    assert fit.estimates.loc["group[1]", ["estimate", "se", "fixed"]].tolist() == [pytest.approx(0.45), 0, True]
    assert_at_maximum(without(fit, "group[0]"), lambda v: lines_loglik(frame, 3)(np.insert(v, 5, 0.45)))
    both = nlme.fit(lines(shares=(nlme.fixed(0.6), 0.4)), frame)
    assert both.estimates.loc[["group[0]", "group[1]"], "fixed"].all()


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.floats(0.01, 1), st.booleans()), min_size=1, max_size=5), st.integers(0, 99))
def test_any_coordinates_give_shares_that_sum_to_one(classes, seed):
    starts = np.array([share for share, _ in classes]) / sum(share for share, _ in classes)
    held = np.array([held for _, held in classes])
    shares = [nlme.fixed(share) if each else share for share, each in zip(starts, held)]
    model = build(lambda m, p, x: dist.Normal(1.0 * p.group + 0 * x.time, 1.0), group=nlme.Mixture(*shares))
    with density_of(model, design(2, [0.0], y=0.0)) as density:
        population = density.coordinates
        np.testing.assert_allclose(population.natural(population.start), starts)
        moved = population.natural(
            population.start + torch.tensor(np.random.default_rng(seed).normal(0, 5, len(population.start)))
        )
    assert float(moved.sum()) == pytest.approx(1)
    np.testing.assert_allclose(moved[held], starts[held])


def test_classes_with_their_own_variance_curve_and_kind_of_error():
    def forward(m, p, x):
        if p.group == 1:
            return m.noisy(p.level * torch.exp(-p.k * x.time))
        return m.error(p.plateau + 0 * x.time)

    def model():
        return build(
            forward,
            group=nlme.Mixture(0.5, 0.5),
            plateau=nlme.LogNormal(10.0, 0.15),
            level=nlme.LogNormal(12.0, 0.4),
            k=nlme.LogNormal(0.15, 0),
            error=nlme.AdditiveError(0.8),
            noisy=nlme.ExponentialError(0.2),
        )

    frame = nlme.simulate(model(), design(70, TIMES))

    def loglik(v):
        plateau, level, k, first, second, share, a, b = v
        flat = grid_loglik(frame, lambda c, z: stats.norm.logpdf(c["y"], plateau * np.exp(first * z[0]), a))
        falling = grid_loglik(
            frame, lambda c, z: stats.lognorm.logpdf(c["y"], b, scale=level * np.exp(second * z[0] - k * c["time"]))
        )
        return special.logsumexp([flat, falling], 0, [[1 - share], [share]])

    fit = nlme.fit(model(), frame)
    assert fit.shrinkage.abs().max() < 0.2  # Only those who have a use for an effect count.
    assert np.isfinite(fit.table("CWRES", "NPDE").to_numpy()).all()
    assert_at_maximum(without(fit, "group[0]"), loglik)


@pytest.mark.parametrize("method", ["saem", "laplace"])
def test_a_class_that_is_impossible_for_most_subjects(method):
    def model():
        return build(
            lambda m, p, x: dist.Poisson(torch.where(p.group == 1, p.rate, 0.0) + 0 * x.time),
            group=nlme.Mixture(0.3, 0.7),
            rate=nlme.LogNormal(0.8, 0.6),
        )

    frame = nlme.simulate(model(), design(150, TIMES))
    fit, silent = nlme.fit(model(), frame, method), frame.groupby("id")["y"].sum().to_numpy() == 0

    def loglik(v):
        counts = grid_loglik(frame, lambda c, z: stats.poisson.logpmf(c["y"], v[0] * np.exp(v[1] * z[0])))
        return np.log(v[2] * np.exp(counts) + (1 - v[2]) * silent)

    assert (fit.individual["probability_group[0]"][~silent] == 0).all()
    assert (fit.conditional_draws(20).groupby("id")["group"].min()[~silent] == 1).all()
    if method == "saem":
        assert_at_maximum(without(fit, "group[0]"), loglik)
    else:
        assert_recovers(fit, {"rate": 0.8, "group[1]": 0.7})


def test_latent_classes_without_random_effects_and_two_mixtures_at_once():
    def model(*values):
        return build(
            lambda m, p, x: m.error(p.base + p.shift * p.high + p.slope * p.rising * x.time),
            high=nlme.Mixture(0.7, 0.3),
            rising=nlme.Mixture(0.4, 0.6),
            **{name: constant(value) for name, value in zip(("base", "shift", "slope"), values)},
            error=nlme.AdditiveError(0.7),
        )

    frame = nlme.simulate(model(1.0, 2.0, 0.8), design(100, TIMES))
    y = frame["y"].to_numpy().reshape(-1, 4)

    def loglik(v):
        base, shift, slope, high, rising, a = v
        return special.logsumexp(
            [
                stats.norm.logpdf(y, base + shift * j + slope * k * TIMES, a).sum(1)
                + np.log([1 - high, high][j] * [1 - rising, rising][k])
                for j in (0, 1)
                for k in (0, 1)
            ],
            0,
        )

    fit = nlme.fit(model(0.0, 1.0, 0.3), frame)
    truth = frame.groupby("id")[["high", "rising"]].first()
    assert ((fit.individual[["high", "rising"]] == truth).mean() > 0.9).all()
    assert_at_maximum(without(fit, "high[0]", "rising[0]"), loglik)


@pytest.mark.parametrize("method", ["saem", "foce"])
@pytest.mark.parametrize("slopes", [(5.0, 6.0), (6.0, 5.0), (-3.0, -3.1)])
def test_the_start_decides_the_numbers(method, slopes):
    for seed in range(2):
        v = nlme.fit(lines(slopes), lines_data(), method, seed=seed).estimates["estimate"]
        assert (v["slope1"] - v["slope0"]) * np.sign(slopes[1] - slopes[0]) > 1


@pytest.mark.parametrize("method", ["saem", "foce"])
@pytest.mark.parametrize(("shares", "larger"), [((0.5, 0.5), 0), ((0.2, 0.8), 1)])
def test_classes_that_start_alike_separate_and_are_numbered_by_their_size(method, shares, larger):
    frame = lines_data()
    best = maximum(lines_loglik(frame), [10, -0.3, 0.9, 1.5, 0.35, 0.8])[1]
    for seed in range(3):
        fit = nlme.fit(lines((0.0, 0.0), shares), frame, method, seed=seed)
        assert fit.loglik == pytest.approx(best, abs=0.05)
        assert fit.estimates.loc[f"group[{larger}]", "estimate"] > 0.5
        assert (fit.maxima["loglik"][1:] < best - 0.5).all()  # The same classes under other numbers are no rival.


def test_two_classes_on_one_group_are_merged_and_another_is_split():
    frame = lines_data((-1.5, 0.0, 4.0), (0.15, 0.15, 0.7), 120)
    with warnings.catch_warnings(action="ignore"):
        stuck = nlme.fit(lines((-0.7, 3.9, 4.1), (0.3, 0.35, 0.35)), frame, nlme.SAEM(explore=10))
    fit = nlme.fit(lines((-0.7, 3.9, 4.1), (0.3, 0.35, 0.35)), frame)
    assert fit.loglik > stuck.loglik + 10
    np.testing.assert_allclose(fit.estimates["estimate"].filter(like="slope"), [-1.5, 0, 4], atol=0.3)


@pytest.mark.parametrize("method", ["saem", "foce"])
def test_an_empty_class_is_named(method):
    with pytest.warns(nlme.FitWarning) as caught:
        fit = nlme.fit(lines((0.0, nlme.fixed(4.0))), lines_data((0.0, 0.0)), method)
    assert any("group[1] is at its bound, 0, as class 1 is empty" in str(each.message) for each in caught)
    assert fit.converged
    assert fit.estimates["se"].isna().tolist() == [name.startswith("group") for name in fit.estimates.index]


@pytest.mark.parametrize("method", ["saem", "foce"])
def test_classes_that_coincide_are_named(method):
    frame = lines_data((0.5, 0.5))
    frame["y"] -= (frame["y"].to_numpy().reshape(-1, 4) @ (TIMES - 1.5) / 10).repeat(4) * (frame["time"] - 1.5)
    with pytest.warns(nlme.FitWarning) as caught:  # The slopes vary less than even the residuals would make them.
        nlme.fit(lines(), frame, method)
    assert any("classes 0 and 1 coincide" in str(each.message) or "is empty" in str(each.message) for each in caught)


def test_saem_alone_weighs_the_classes_exactly():
    """Laplace's approximation is poor for binary outcomes."""

    def model():
        return build(
            lambda m, p, x: dist.Bernoulli(logits=(p.odds if p.group else -1.5) + 0 * x.time),
            group=nlme.Mixture(0.5, 0.5),
            odds=nlme.Normal(nlme.fixed(1.0), nlme.fixed(4.0)),
        )

    frame = nlme.simulate(model(), design(300, [0.0, 1.0]))
    exact, laplace = (nlme.fit(model(), frame, method).estimates.loc["group[1]"] for method in ("saem", "laplace"))
    with warnings.catch_warnings(action="ignore"):
        alone = nlme.fit(model(), frame, nlme.SAEM(explore=20, smooth=150, refine=False)).estimates.loc["group[1]"]
    assert (
        abs(alone["estimate"] - exact["estimate"])
        < 0.15 * exact["se"]
        < abs(laplace["estimate"] - exact["estimate"]) / 3
    )


@pytest.mark.parametrize(
    "prior", [{"group": dist.Dirichlet(torch.tensor([5.0, 30.0]))}, {"group[0]": dist.Beta(5.0, 30.0)}]
)
def test_a_prior_on_the_shares(prior):
    frame = lines_data()
    fit = nlme.fit(lines(), frame, priors=prior | {"slope1": dist.Normal(1.0, 0.1)})
    values, se = fit.estimates.drop("group[0]")[["estimate", "se"]].to_numpy().T

    def log_posterior(v):
        return lines_loglik(frame)(v).sum() + stats.beta.logpdf(v[4], 30, 5) + stats.norm.logpdf(v[2], 1, 0.1)

    gradient, second = differences(log_posterior, values, se / 50)
    assert np.abs(np.linalg.solve(second, gradient) / se).max() < 0.06
    np.testing.assert_allclose(se, np.sqrt(np.linalg.inv(-second).diagonal()), rtol=0.05)


@pytest.mark.parametrize(
    "options", [{"dtype": torch.float32}, {"method": nlme.SAEM(batch=30, fast_iterations=3, explore=20)}]
)
def test_other_routes_give_the_same_fit(options):
    assert_same_fit(nlme.fit(lines(), lines_data()), nlme.fit(lines(), lines_data(), **options))


def test_the_class_reaches_a_differential_equation():
    def model(solved):
        def forward(m, p, x):
            if not solved:
                return m.error(100 * torch.exp(-torch.stack([p.k, p.slow * p.k])[p.group] * x.time))
            rates = lambda t, a, p, x: [-(p.slow * p.k if p.group == 1 else p.k) * a[0]]  # noqa: E731
            return m.error(nlme.ode(rates, p, x, initial=[100.0])[:, 0])

        parts = {"k": nlme.LogNormal(0.5, 0.2), "slow": nlme.LogitNormal(0.4, 0), "error": nlme.AdditiveError(3.0)}
        return build(forward, group=nlme.Mixture(0.6, 0.4), **parts)

    frame = nlme.simulate(model(False), design(40, TIMES))
    assert_same_fit(nlme.fit(model(False), frame), nlme.fit(model(True), frame))


def test_movers_and_stayers():
    """One class forbids the transitions that the other makes."""

    def model():
        return build(
            lambda m, p, x: nlme.markov.discrete(x, {(0, 1): p.up * p.group, (1, 0): p.down * p.group}),
            group=nlme.Mixture(0.3, 0.7),
            up=nlme.LogitNormal(0.3, 0),
            down=nlme.LogitNormal(0.2, 0),
        )

    frame = nlme.simulate(model(), design(200, range(8), y=np.arange(200) % 2))
    assert (frame.query("group == 0").groupby("id")["y"].nunique() == 1).all()
    assert_recovers(nlme.fit(model(), frame), {"up": 0.3, "down": 0.2, "group[0]": 0.3})


@pytest.mark.parametrize(
    ("shares", "options", "message"),
    [
        ((1.2, -0.2), {}, "class 1 must be above 0"),
        ((0.5, 0.6), {}, "sum to 1.1"),
        ((), {}, "sum to 0"),
        (([0.5, 0.5],), {}, "must be a number"),
        ((0.5, float("nan")), {}, "class 1"),
        ((0.5, 0.3, 0.2), {"covariates": {"z": [0.0]}}, "each class but the first, 2 in all"),
    ],
)
def test_bad_shares(shares, options, message):
    with pytest.raises(nlme.ModelError, match=message):
        nlme.Mixture(*shares, **options)


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (lambda m, p, x: m.error(p.level) if p.group else dist.Poisson(p.level), "Poisson for one class"),
        (lambda m, p, x: m.error(torch.sqrt(p.level - 9 * p.group * x.id) + 0 * x.time), "row 4.*nan"),
        (lambda m, p, x: m.error(p.level * m.group), "p.name, not self.name"),
    ],
)
def test_a_class_that_is_wrong_is_not_taken_for_an_unlikely_one(forward, message):
    parts = {"group": nlme.Mixture(0.5, 0.5), "level": nlme.LogNormal(2.0), "error": nlme.AdditiveError(1.0)}
    with pytest.raises(nlme.ModelError, match=message):
        nlme.fit(build(forward, **parts), pd.DataFrame(design(2, TIMES, y=1.0)))
