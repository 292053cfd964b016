"""Networks against closed forms and SciPy's optimisers, on models that are linear in their random effect."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats
from support import build, density_of, design
from torch import distributions as dist
from torch import nn

import torchnlme as nlme
from torchnlme._density.jobs import GRADIENT
from torchnlme._estimators import training
from torchnlme._estimators.lbfgs import Memory

pytestmark = pytest.mark.filterwarnings("error::torchnlme.FitWarning", "error::torchnlme.SpeedWarning")
TIMES, PRIORS = np.arange(4.0), {"net": dist.Normal(0.0, 1.0)}


def network(inputs=1, hidden=5):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(inputs, hidden), nn.Tanh(), nn.Linear(hidden, 1, bias=False))


def additive(term, net=None, **others):
    return build(
        lambda m, p, x: m.error(p.base + term(m, p, x) * x.time),
        base=nlme.Normal(5.0, **others),
        net=net or network(),
        error=nlme.AdditiveError(1.0),
    )


def study(subjects=60, seed=0):
    rng = np.random.default_rng(seed)
    frame = design(subjects, TIMES, z=rng.uniform(-2, 2, subjects), base=rng.normal(10, 1.5, subjects))
    return frame.assign(y=rng.normal(frame["base"] + np.sin(frame["z"]) * frame["time"], 0.5))


def each_loglik(frame, base, omega, a, slopes):
    residuals = frame["y"].to_numpy().reshape(-1, 4) - base - slopes[:, None] * TIMES
    return stats.multivariate_normal.logpdf(residuals, None, omega**2 + a**2 * np.eye(4))


def log_posterior(frame, values):
    base, omega, a, weights = *values[:3], values[3:]
    first, bias, second = weights.reshape(3, -1)
    slopes = np.tanh(frame["z"].to_numpy()[::4, None] * first + bias) @ second
    return each_loglik(frame, base, omega, a, slopes).sum() - weights @ weights / 2


SPELLINGS = {
    "of a subject": (lambda m, p, x: m.net(x.z[:1])[0], True),
    "of a mean": (lambda m, p, x: m.net(x.z.mean()[None])[0], True),
    "by row": (lambda m, p, x: m.net(x.z[:, None])[:, 0], True),
    "of a parameter": (lambda m, p, x: m.net((x.z + 1e-12 * p.base)[:, None])[:, 0], False),
    "layer by layer": (lambda m, p, x: m.net[2](m.net[0](x.z[:1]).tanh())[0], False),
    "twice": (lambda m, p, x: m.net(x.z[:1])[0] + 1e-12 * m.net(-x.z[:1])[0], False),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_has_the_exact_likelihood_and_only_data_is_run_densely(spelling):
    (term, dense), frame = SPELLINGS[spelling], study()
    model = additive(term)
    with density_of(model, frame) as density:
        assert bool(density.coordinates.dense) is dense
    fit = nlme.evaluate(model, frame, priors=PRIORS)
    values = fit.estimates["estimate"].to_numpy()
    assert fit.loglik - values[3:] @ values[3:] / 2 == pytest.approx(log_posterior(frame, values), abs=0.02)


@pytest.mark.parametrize("spelling", ["of a subject", "by row", "of a parameter"])
def test_the_fit_is_the_posteriors_mode(spelling):
    frame = study()
    fit = nlme.fit(additive(SPELLINGS[spelling][0]), frame, priors=PRIORS)
    values = fit.estimates["estimate"].to_numpy()
    best = optimize.minimize(lambda v: -log_posterior(frame, v), values)
    assert fit.converged
    assert log_posterior(frame, values) > -best.fun - 0.3
    assert np.abs((values - best.x) / fit.estimates["se"])[:3].max() < 0.1


def test_the_plain_route_gives_the_compiled_answer():
    model, frame = additive(SPELLINGS["by row"][0]), study()
    compiled, plain = (nlme.fit(model, frame, priors=PRIORS, dtype=each) for each in (torch.float64, torch.float32))
    assert plain.converged
    assert plain.ofv == pytest.approx(compiled.ofv, abs=1.0)
    np.testing.assert_allclose(nlme.predict(plain.model, frame), nlme.predict(compiled.model, frame), atol=0.1)


def test_a_network_of_time_on_ragged_rows_with_occasions():
    frame = study(12).assign(occ=lambda f: f["time"] // 2).sample(frac=0.8, random_state=0).sort_index()
    frame["time"] += frame["id"] % 3 / 10
    model = additive(lambda m, p, x: m.net(torch.stack([x.time, x.z], 1))[:, 0], network(2), iov=0.3)
    with density_of(model, frame) as density:
        assert density.coordinates.dense
    slopes = model.net(torch.tensor(frame[["time", "z"]].to_numpy()).float())[:, 0].detach().numpy()
    np.testing.assert_allclose(nlme.predict(model, frame), 5 + slopes * frame["time"], atol=1e-5)
    assert nlme.evaluate(model, frame).loglik == pytest.approx(nlme.evaluate(model, frame, "foce").loglik, abs=0.05)


def test_an_undefined_argument_spoils_only_its_own_row():
    model = additive(lambda m, p, x: torch.where(x.time > 0, m.net((x.time - 1).sqrt()[:, None])[:, 0], 0.0))
    slopes = model.net(torch.tensor([[0.0], [0.0], [1.0], [2.0]]).sqrt())[:, 0].detach().numpy()
    np.testing.assert_allclose(nlme.predict(model, study(2)), np.tile(5 + slopes * TIMES, 2), atol=1e-5)


def test_a_network_that_mixes_the_rows_is_not_run_row_by_row():
    frame, net = study(6), nn.Sequential(*network(), nn.Softmax(0))
    slopes = net(torch.tensor(TIMES).float()[:, None])[:, 0].detach().numpy()
    model = additive(lambda m, p, x: m.net(x.time[:, None])[:, 0], net)
    np.testing.assert_allclose(nlme.predict(model, frame), np.tile(5 + slopes * TIMES, 6), atol=1e-5)


def test_a_network_as_a_hazard_is_compiled():
    def hazard(m, p, x):
        return nlme.events.hazard(x, lambda t: p.rate * m.net(t[..., None])[..., 0].exp())

    model = build(hazard, rate=nlme.LogNormal(0.3, omega=0), net=network().double())

    def rate(t):
        return 0.3 * np.exp(model.net(torch.tensor([t], dtype=torch.float64)).item())

    fit = nlme.evaluate(model, design(1, [0.0, 2.0]).assign(y=[0, 1]))
    assert fit.loglik == pytest.approx(np.log(rate(2.0)) - integrate.quad(rate, 0, 2)[0], abs=1e-4)


def test_the_score_is_that_of_quadrature_though_the_points_are_few():
    rng, frame = np.random.default_rng(0), study(200)
    frame["y"] = rng.poisson(np.exp(1 + 0.3 * (frame["base"] - 10) + np.sin(frame["z"])))
    model = build(lambda m, p, x: dist.Poisson(p.rate * m.net(x.z[:1]).exp()), rate=nlme.LogNormal(3.0), net=network())
    fit = nlme.fit(model, frame, priors=PRIORS)

    def fall(v):
        first, bias, second = v[2:].reshape(3, -1)
        means = v[0] + np.tanh(frame["z"].to_numpy()[::4, None] * first + bias) @ second
        log_rates, totals = means[:, None] + v[1] * nodes, frame["y"].to_numpy().reshape(-1, 4).sum(1, keepdims=True)
        return v[2:] @ v[2:] / 2 - special.logsumexp(totals * log_rates - 4 * np.exp(log_rates) - nodes**2 / 2, 1).sum()

    nodes, values = np.linspace(-6, 6, 121), fit.estimates["estimate"].to_numpy().copy()
    values[0] = np.log(values[0])
    assert fall(values) < optimize.minimize(fall, values).fun + 0.3


def test_standard_errors_allow_for_the_weights():
    """The network can add a constant, which is what `base` does. FOCE has the whole Hessian, and is exact here."""
    parts, frame = {"base": nlme.Normal(5.0), "net": network(), "error": nlme.AdditiveError(1.0)}, study(400)
    model = build(lambda m, p, x: m.error(p.base + m.net(x.z[:1])[0] + 0 * x.time), **parts)
    frame["y"] += np.sin(frame["z"]) * (2 - frame["time"])
    fit = nlme.fit(model, frame, priors=PRIORS)
    exact = nlme.fit(fit.model, frame, "foce", priors=PRIORS).estimates["se"]
    np.testing.assert_allclose(fit.estimates["se"][:3], exact[:3], rtol=0.1)
    assert exact["base"] > 1.8 * 1.5 / 400**0.5  # It would be 1.5 / 400**0.5 if the weights were known.
    assert fit.estimates["se"][3:].isna().all()
    assert list(fit.covariance("sandwich")) == ["base", "omega_base", "error.a"]


def test_without_a_prior_there_are_no_standard_errors_and_the_fit_says_why():
    fit = nlme.fit(additive(SPELLINGS["by row"][0]), study())
    assert fit.estimates["se"].isna().all()
    assert "needs a normal prior" in repr(fit)


def test_held_out_subjects_printing_and_saving(tmp_path):
    fit, new = nlme.fit(additive(SPELLINGS["by row"][0]), study(), priors=PRIORS), study(10, seed=1)
    slopes = fit.model.net(torch.tensor(new["z"].to_numpy()[::4, None]))[:, 0].detach().numpy()
    np.testing.assert_allclose(fit.held_out(new), each_loglik(new, *fit.estimates["estimate"][:3], slopes), atol=0.02)
    assert "15 weights" in repr(fit)
    assert "net.0" not in fit._repr_html_()
    assert fit.aic == pytest.approx(-2 * fit.loglik + 2 * 18)
    fit.save(tmp_path / "net.fit")
    opened = nlme.load(tmp_path / "net.fit", model=additive(SPELLINGS["by row"][0]))
    assert repr(opened) == repr(fit)
    np.testing.assert_array_equal(opened.table()["IPRED"], fit.table()["IPRED"])


def test_a_prior_whose_end_holds_another_parameter():
    priors = PRIORS | {"base": dist.Uniform(0.0, 9.0)}
    with pytest.warns(nlme.FitWarning, match="base is at an end"):
        fit = nlme.fit(additive(SPELLINGS["by row"][0]), frame := study(), priors=priors)
    values = fit.estimates["estimate"].to_numpy()
    best = optimize.minimize(lambda v: -log_posterior(frame, np.r_[9.0, v]), values[1:])
    assert log_posterior(frame, values) > -best.fun - 0.3


def test_a_network_in_one_class_of_a_mixture():
    model = additive(lambda m, p, x: m.net(x.z[:1])[0] if p.group == 1 else 0.0)
    model.group, frame = nlme.Mixture(0.5, 0.5), study(100)
    frame["y"] -= (frame["id"] < 30) * np.sin(frame["z"]) * frame["time"]
    fit = nlme.fit(model, frame, priors=PRIORS)
    assert fit.estimates.loc["group[1]", "estimate"] == pytest.approx(0.7, abs=0.08)


def test_a_climb_that_is_cut_short_says_so_and_resumes(monkeypatch, tmp_path):
    model, frame = additive(SPELLINGS["by row"][0]), study()
    whole = nlme.fit(model, frame, priors=PRIORS)
    with monkeypatch.context() as patch:
        patch.setattr(training, "_MOST_STEPS", 5)
        with pytest.warns(nlme.FitWarning, match="the weights still gain"):
            assert not nlme.fit(model, frame, priors=PRIORS, checkpoint=tmp_path / "state").converged
    assert nlme.fit(model, frame, priors=PRIORS, checkpoint=tmp_path / "state").ofv == whole.ofv


def test_ctrl_c_keeps_the_weights_so_far(monkeypatch):
    step = training.Climb.step

    def interrupting(self, state):
        if state.steps == 20:
            raise KeyboardInterrupt
        return step(self, state)

    monkeypatch.setattr(training.Climb, "step", interrupting)
    with pytest.warns(nlme.FitWarning, match="interrupted"):
        fit = nlme.fit(additive(SPELLINGS["by row"][0]), frame := study(), priors=PRIORS)
    assert np.abs(nlme.predict(fit.model, frame) - 10 - np.sin(frame["z"]) * frame["time"]).mean() < 0.5


def test_an_approximate_method_refuses_a_large_network():
    with pytest.raises(nlme.ModelError, match="net has 1,200 weights.*saem"):
        nlme.fit(additive(SPELLINGS["by row"][0], network(1, 400)), study(), "foce")


@given(st.integers(1, 5), st.integers(0, 1000))
def test_the_direction_is_that_of_the_full_bfgs_matrix(pairs, seed):
    rng = np.random.default_rng(seed)
    root, steps, gradient = rng.normal(size=(6, 9)), rng.normal(size=(pairs, 6)), rng.normal(size=6)
    falls = steps @ root @ root.T
    inverse = np.eye(6) * (steps[-1] @ falls[-1]) / (falls[-1] @ falls[-1])
    for s, y in zip(steps, falls):
        turn = np.eye(6) - np.outer(s, y) / (s @ y)
        inverse = turn @ inverse @ turn.T + np.outer(s, s) / (s @ y)
    direction = Memory(torch.tensor(steps), torch.tensor(falls)).direction(torch.tensor(gradient))
    np.testing.assert_allclose(direction, inverse @ gradient, rtol=1e-6, atol=1e-9)


def test_a_wide_network_inside_rates_has_the_gradient_of_plain_torch():
    def forward(m, p, x):
        return m.error(nlme.ode(lambda t, a, p, x: -p.k * a * m.net(a).exp(), p, x, initial=[2.0], rtol=1e-9)[:, 0])

    net = nn.Sequential(*network(1, 6)[:2], nn.Linear(6, 6), nn.Tanh(), nn.Linear(6, 1))
    model = build(forward, k=nlme.LogNormal(0.3), net=net, error=nlme.AdditiveError(1.0))
    with density_of(model, design(2, TIMES[:3]).assign(y=1.0)) as density:
        inputs = density.coordinates.inputs(density.coordinates.start, torch.ones(2, 1, 1))
        expected = density._batched(density.function(GRADIENT.task), GRADIENT, inputs, density.everyone)
        assert density.is_compiled
        torch.testing.assert_close(density.run(GRADIENT, inputs), expected, rtol=1e-6, atol=1e-8)
