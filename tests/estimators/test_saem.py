"""A default fit ends at the maximum of an independently computed likelihood."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from support import (
    Line,
    Oral,
    assert_at_maximum,
    assert_same_fit,
    build,
    constant,
    design,
    grid_loglik,
    line_data,
    line_loglik,
    line_moments,
    maximum,
    normal_logpdf,
    oral_curve,
    oral_data,
)
from torch import distributions as dist

import torchnlme as nlme

UNREFINED = pytest.mark.filterwarnings("ignore:The fit has not converged")


@pytest.mark.parametrize("seed", range(3))
def test_linear_model(seed):
    frame = line_data()
    assert_at_maximum(nlme.fit(Line(), frame, seed=seed), line_loglik(frame))


def test_individual_parameters_and_shrinkage():
    frame = line_data().iloc[::-1]
    fit = nlme.fit(Line(), frame)
    values = fit.estimates["estimate"]
    assert list(fit.individual.index) == list(range(29, -1, -1))
    for label, row in fit.individual.iterrows():
        rows = frame[frame["id"] == label]
        X, omega, mean, covariance = line_moments(rows, *values)
        gain = omega @ X.T @ np.linalg.inv(covariance)
        eta, sd = gain @ (rows["y"] - mean), np.sqrt((omega - gain @ X @ omega).diagonal())
        np.testing.assert_allclose(row[["eta_base", "eta_slope"]], eta, atol=1e-6)
        np.testing.assert_allclose(
            row[["base", "slope", "mean_base", "mean_slope"]], np.tile(values[:2] + eta, 2), atol=2e-3
        )
        np.testing.assert_allclose(row[["sd_base", "sd_slope"]], sd, rtol=5e-3)
    assert fit.shrinkage["base"] == pytest.approx(1 - fit.individual["eta_base"].std() / values["omega_base"])


def test_binary_outcomes_where_laplace_is_poor():
    rng, frame = np.random.default_rng(0), design(120, [0, 1, 2])
    frame["y"] = 1.0 * (rng.logistic(size=360) < 3 * rng.normal(size=120)[frame["id"]] + 0.5 * frame["time"])
    model = build(lambda m, p, x: dist.Bernoulli(logits=p.a + p.b * x.time), a=nlme.Normal(0.0), b=constant(0.0))

    def loglik(v):
        return grid_loglik(
            frame, lambda c, z: special.log_expit((2 * c["y"] - 1) * (v[0] + v[2] * z[0] + v[1] * c["time"]))
        )

    assert_at_maximum(nlme.fit(model, frame), loglik)


@pytest.mark.parametrize("residual", [0.2, 0.01])
def test_a_parameter_without_a_random_effect_that_the_random_effect_can_mimic(residual):
    rng = np.random.default_rng(0)
    frame = design(25, [1, 2, 4, 8], wt=rng.uniform(0.5, 2, 25))
    frame["y"] = (
        np.exp(0.3 * rng.normal(size=25)[frame["id"]] - 0.2 * frame["time"] + residual * rng.normal(size=100))
        * frame["wt"] ** 0.75
    )
    model = build(
        lambda m, p, x: m.error(p.A * x.wt**p.power * torch.exp(-p.k * x.time)),
        A=nlme.LogNormal(2.0),
        power=constant(0.0),
        k=nlme.LogNormal(1.0, omega=0),
        error=nlme.ExponentialError(1.0),
    )
    subjects = [rows.to_records() for _, rows in frame.groupby("id")]

    def loglik(v):
        covariance = v[3] ** 2 + v[4] ** 2 * np.eye(4)
        return [
            normal_logpdf(np.log(s["y"]), np.log(v[0] * s["wt"] ** v[1]) - v[2] * s["time"], covariance)
            - np.log(s["y"]).sum()
            for s in subjects
        ]

    assert_at_maximum(nlme.fit(model, frame), loglik)


def test_a_random_change_point_that_the_data_says_little_about():
    """The model has a jump in its random effect, so its own derivative there is zero."""
    model = build(
        lambda m, p, x: m.error(1.0 * (x.time > p.tau)),
        tau=nlme.Normal(4.5, 0.8),
        error=nlme.AdditiveError(nlme.fixed(1.5)),
    )
    frame = nlme.simulate(model, design(200, range(10)))
    y, edges = frame["y"].to_numpy().reshape(200, 1, 10), np.array([-np.inf, *range(10), np.inf])
    heights = stats.norm.pdf(y, np.arange(10) >= np.arange(11)[:, None], 1.5).prod(2)
    model.tau.value = 3.2
    assert_at_maximum(
        nlme.fit(model, frame), lambda v: np.log(heights @ np.diff(stats.norm.cdf(edges, *v))), within=0.1
    )


def test_variability_between_occasions():
    rng = np.random.default_rng(0)
    frame = design(40, range(6)).assign(occ=lambda f: 10 + f["time"] // 2)
    frame["y"] = rng.normal(size=40)[frame["id"]] + 0.7 * rng.normal(size=120).repeat(2) + 0.5 * rng.normal(size=240)
    frame = frame[(frame["id"] % 4 > 0) | (frame["occ"] < 12)]
    model = build(lambda m, p, x: m.error(p.level), level=nlme.Normal(1.0, iov=0.3), error=nlme.AdditiveError(1.0))
    subjects = [
        (rows["y"].to_numpy(), np.equal.outer(*[rows["occ"].to_numpy()] * 2)) for _, rows in frame.groupby("id")
    ]

    def loglik(v):
        return [
            normal_logpdf(y, v[0], v[1] ** 2 + v[2] ** 2 * same + v[3] ** 2 * np.eye(len(y))) for y, same in subjects
        ]

    fit = nlme.fit(model, frame)
    assert list(fit.estimates.index) == ["level", "omega_level", "iov_level", "error.a"]
    np.testing.assert_allclose(*fit.table("level", "IPRED").to_numpy().T)
    assert_at_maximum(fit, loglik)


@pytest.mark.parametrize(
    ("model", "held"),
    [
        (lambda: Line(start={("base", "slope"): nlme.fixed(-0.3)}), {4: -0.3}),
        (lambda: Line(omegas=(nlme.fixed(1.5), 1.0)), {2: 1.5}),
        (lambda: Line(error=nlme.AdditiveError(nlme.fixed(0.8))), {5: 0.8}),
    ],
)
def test_fixed_values_stay(model, held):
    frame = line_data()
    fit, ((position, value),), loglik = nlme.fit(model(), frame), held.items(), line_loglik(frame)
    assert fit.estimates.iloc[position][["estimate", "se", "fixed"]].tolist() == [pytest.approx(value), 0, True]
    assert_at_maximum(fit, lambda free: loglik(np.insert(free, position, value)))


def test_no_random_effects_is_least_squares():
    frame = line_data()
    fit = nlme.fit(
        build(lambda m, p, x: m.error(p.a + p.b * x.time), a=constant(0), b=constant(0), error=nlme.AdditiveError(1)),
        frame,
    )
    expected = stats.linregress(frame["time"], frame["y"])
    np.testing.assert_allclose(fit.estimates["estimate"][:2], [expected.intercept, expected.slope], rtol=1e-4)
    assert fit.converged
    assert fit.loglik_se == 0


@pytest.fixture(scope="module")
def oral():
    return nlme.fit(Oral(), oral_data())


@pytest.mark.parametrize(
    "start",
    [
        Oral(10, 80, 1, (5, 2, 3), 7),
        Oral(0.1, 0.8, 0.01, (0.05, 0.02, 0.03), 0.07),
        Oral(10, 0.8, 0.01, (0.05, 2, 0.3), 7),
        Oral(0.1, 0.8, 1.0),  # Nearer to the mirror image in which ka and k swap.
    ],
)
def test_a_start_ten_times_off(oral, start):
    assert_same_fit(oral, nlme.fit(start, oral_data(), seed=1))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit):
    frame = line_data()
    scaled = Line(omegas=(unit, unit / 1000), error=nlme.AdditiveError(unit))
    scaled.base.value = 5 * unit
    fit, reference = (
        nlme.fit(scaled, frame.assign(y=frame["y"] * unit, time=frame["time"] * 1000)),
        nlme.fit(Line(), frame),
    )
    factors = np.array([unit, unit / 1000, unit, unit / 1000, 1, unit])
    np.testing.assert_allclose(
        fit.estimates[["estimate", "se"]] / factors[:, None], reference.estimates[["estimate", "se"]], rtol=1e-3
    )


def test_one_seed_gives_one_answer_in_any_order_of_subjects(oral):
    shuffled = pd.concat([rows for _, rows in oral_data().groupby("id")][::-1])
    again, other = nlme.fit(Oral(), shuffled), nlme.fit(Oral(), shuffled, seed=1)
    assert again.estimates.equals(oral.estimates)
    assert again.individual.sort_index().equals(oral.individual)
    assert other.loglik != oral.loglik


def test_the_likelihoods_monte_carlo_error_is_honest(oral):
    fits = [nlme.evaluate(oral.model, oral_data(), seed=seed) for seed in range(30)]
    ratio = np.std([fit.loglik for fit in fits]) / np.sqrt(np.mean([fit.loglik_se**2 for fit in fits]))
    assert 0.6 < ratio < 1.6


def test_a_fit_leaves_the_model_and_global_state_alone():
    model = Oral()
    before = (
        repr(model),
        torch.get_rng_state(),
        torch.get_default_dtype(),
        torch.get_num_threads(),
        dist.Distribution._validate_args,
    )
    fit = nlme.fit(model, oral_data())
    nlme.simulate(fit.model, oral_data(), 2)
    fit.table("NPDE", replicates=50)
    assert torch.equal(before[1], torch.get_rng_state())
    assert (repr(model), torch.get_default_dtype(), torch.get_num_threads(), dist.Distribution._validate_args) == (
        before[0],
        *before[2:],
    )
    assert fit.model.V.value == fit.estimates.loc["V", "estimate"]


def test_evaluate_does_not_move_and_says_it_is_no_maximum():
    frame = line_data()
    fit = nlme.evaluate(Line(), frame)
    assert fit.estimates["estimate"].tolist() == pytest.approx([5, 0, 1, 1, 0, 1])
    assert fit.loglik == pytest.approx(line_loglik(frame)([5, 0, 1, 1, 0, 1]).sum(), abs=0.02)
    assert not fit.converged


@pytest.mark.parametrize("method", ["saem", "focei"])
def test_a_variance_at_zero_is_named_and_the_rest_is_right(method):
    frame = line_data(seed=3, omegas=(2.0, 0.0))

    def model(omega):
        return build(
            lambda m, p, x: m.error(p.a + p.b * x.time),
            a=nlme.Normal(0),
            b=nlme.Normal(0, omega),
            error=nlme.AdditiveError(1),
        )

    with pytest.warns(nlme.FitWarning, match="omega_b is at its bound, 0"):
        fit = nlme.fit(model(1.0), frame, method)
    reduced = nlme.fit(model(0), frame, method)
    assert fit.converged
    assert np.isnan(fit.estimates.loc["omega_b", "se"])
    assert fit.loglik == pytest.approx(reduced.loglik, abs=0.02)
    kept = fit.estimates.drop("omega_b")
    assert ((kept["estimate"] - reduced.estimates["estimate"]).abs() < 0.08 * kept["se"]).all()
    np.testing.assert_allclose(kept["se"], reduced.estimates["se"], rtol=0.03)


@pytest.mark.parametrize("method", ["saem", "focei"])
def test_a_correlation_at_one_is_named_and_the_rest_is_right(method):
    frame = line_data(seed=2, correlation=-1.0)
    with pytest.warns(nlme.FitWarning, match="corr_base_slope is at its bound, -1"):
        fit = nlme.fit(Line(), frame, method)
    loglik, kept = line_loglik(frame), fit.estimates.drop("corr_base_slope")
    values, height = maximum(lambda v: loglik(np.insert(v, 4, -1)), kept["estimate"])
    assert fit.converged
    assert fit.loglik == pytest.approx(height, abs=0.02)
    assert ((kept["estimate"] - values).abs() < 0.08 * kept["se"]).all()


@pytest.mark.parametrize("method", ["saem", "focei"])
@pytest.mark.parametrize("kind", [nlme.LogNormal, nlme.Normal])
def test_parameters_that_are_not_identified_are_named_and_the_rest_is_right(kind, method):
    model = Oral()
    model.F, model.unused = kind(0.8, omega=0), nlme.LogNormal(1.0, omega=0)
    model.__class__ = type(
        "Scaled", (Oral,), {"forward": lambda m, p, x: m.error(p.F * oral_curve(p.ka, p.V, p.k, x.time))}
    )
    with pytest.warns(nlme.FitWarning, match="Each of V, F, unused is not identified"):
        fit = nlme.fit(model, oral_data(), method)
    reference, kept = (
        nlme.fit(Oral(), oral_data(), method).estimates.drop("V"),
        fit.estimates.drop(["V", "F", "unused"]),
    )
    assert fit.converged
    assert ((kept["estimate"] - reference["estimate"]).abs() < 0.08 * reference["se"]).all()
    np.testing.assert_allclose(kept["se"], reference["se"], rtol=0.05)


@pytest.mark.parametrize("method", ["saem", "focei"])
def test_an_error_term_at_zero_is_named(method):
    model = Oral()
    model.error = nlme.CombinedError(0.5, 0.2)
    with pytest.warns(nlme.FitWarning, match="error.b is at its bound, 0"):
        fit = nlme.fit(model, oral_data(seed=1), method)
    assert fit.converged
    assert fit.loglik == pytest.approx(nlme.fit(Oral(), oral_data(seed=1), method).loglik, abs=0.04)


@pytest.mark.parametrize(
    "settings",
    [
        {"proposal": "gaussian"},
        {"proposal": "variational"},
        {"curvature": "outer"},
        {"curvature": "expected"},
        {"anneal": True},
        {"fast_iterations": 0},
        {"batch": 10},
        {"explore": 0, "smooth": 0},
        {"chains": 1},
    ],
    ids=str,
)
def test_every_setting_ends_at_the_same_maximum(oral, settings):
    assert_same_fit(oral, nlme.fit(Oral(2, 15, 0.05), oral_data(), nlme.SAEM(**settings)))


def test_running_out_of_iterations_is_not_convergence():
    with pytest.warns(nlme.FitWarning, match="has not converged"):
        fit = nlme.fit(Oral(2, 30, 0.05), oral_data(), nlme.SAEM(explore=2, smooth=1, refine=False))
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit)
    assert len(fit.history) == 4
    assert fit.history.iloc[0].tolist() == pytest.approx([2, 30, 0.05, 0.5, 0.2, 0.3, 0.7])


@UNREFINED
def test_saem_alone_converges_with_closed_forms_and_score_steps():
    model = Oral(omegas=(0, 1, 1))
    model.error = nlme.CombinedError(1.0, 0.3)
    frame = oral_data(60)
    exact, alone = nlme.fit(model, frame), nlme.fit(model, frame, nlme.SAEM(refine=False))
    assert ((alone.estimates["estimate"] - exact.estimates["estimate"]).abs() < 0.4 * exact.estimates["se"]).all()


@UNREFINED
def test_fast_iterations_arrive_sooner_than_monolixs_kernels(oral):
    def distance(fast):
        paper = nlme.SAEM(
            fast_iterations=fast,
            explore=4,
            smooth=0,
            chains=1,
            proposal="gaussian",
            curvature="linearised",
            anneal=False,
            refine=False,
        )
        errors = [
            nlme.fit(Oral(3, 25, 0.03, (1, 1, 1), 1), oral_data(), paper, seed=seed).history["error.a"].iloc[2]
            for seed in range(5)
        ]
        return abs(np.median(errors) - oral.estimates.loc["error.a", "estimate"])

    assert distance(10) < 0.5 * distance(0)


@UNREFINED
def test_annealing_limits_the_fall_of_variances():
    history = nlme.fit(
        Oral(omegas=(2, 2, 2), a=5), oral_data(), nlme.SAEM(explore=10, smooth=0, anneal=True, refine=False)
    ).history
    np.testing.assert_allclose(history["omega_V"] ** 2, 4 * 0.95 ** np.arange(11))


def test_a_neural_network_learns_a_covariate_relation():
    rng = np.random.default_rng(0)
    frame = design(150, [0.5, 1, 2, 4, 8], age=rng.uniform(-2, 2, 150))
    truth = 0.3 * np.exp(0.8 * np.exp(-(frame["age"] ** 2)))
    frame["y"] = 10 * np.exp(
        -truth * np.exp(0.1 * rng.normal(size=150))[frame["id"]] * frame["time"]
    ) + 0.2 * rng.normal(size=750)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1, bias=False))
    model = build(
        lambda m, p, x: m.error(10 * torch.exp(-p.k * m.net(x.age[:, None])[:, 0].exp() * x.time)),
        k=nlme.LogNormal(0.5),
        net=network,
        error=nlme.AdditiveError(1.0),
    )
    with warnings.catch_warnings(action="ignore", category=nlme.FitWarning):
        fit = nlme.fit(model, frame)
    learnt = -np.log(nlme.predict(fit.model, frame) / 10) / frame["time"]
    assert np.abs(np.log(learnt / truth)).mean() < 0.03
    assert fit.estimates.loc["omega_k", "estimate"] == pytest.approx(0.1, abs=0.025)
    assert "net.0.weight[2,0]" in fit.estimates.index
    assert network[0].weight.dtype == torch.float32


@pytest.mark.parametrize("settings", [{"chains": 0}, {"explore": 1.5}, {"step_power": 0.3}, {"proposal": "cauchy"}])
def test_bad_settings(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        nlme.SAEM(**settings)
