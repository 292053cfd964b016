"""Hard little studies end at their highest maximum, or say why they have none."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from support import Oral, assert_at_maximum, build, density_of, design, grid_loglik, oral_curve, oral_data
from torch import distributions as dist

import torchnlme as nlme
from torchnlme._estimators import checkpoint, search
from torchnlme._estimators.twins import find_twins

L = nlme.LogNormal
TIMES = [0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24]
METHODS = pytest.mark.parametrize("method", ["saem", "focei"])


def compartments(error, **parameters):
    return build(
        lambda m, p, x: m.error(nlme.pk.linear(x, **{name: getattr(p, name) for name in parameters})),
        error=error,
        **parameters,
    )


def simulated(truth, subjects, times, seed, dose=100.0, limit=None):
    frame = design(subjects, [0, *times])
    frame["amt"] = dose * (frame.index % (len(times) + 1) == 0)
    frame = nlme.simulate(truth, frame, seed=seed).drop(columns="replicate")
    return frame if limit is None else frame.assign(cens=1 * (frame["y"] < limit), y=frame["y"].clip(lower=limit))


def assert_reaches(start, truth, frame, method="saem", seed=0):
    """The maximum that lies beside the true values."""
    fit, beside = nlme.fit(start, frame, method, seed=seed), nlme.fit(truth, frame, method)
    assert fit.converged
    assert fit.loglik > nlme.evaluate(truth, frame, method).loglik
    assert fit.loglik == pytest.approx(beside.loglik, abs=0.15)
    return fit


# Twins


def with_fixed_clearance(ka, V, omegas=(0.3, 0.4), b=0.15, CL=3.0):
    """Here ka and k are independent and log-normal in either role, so the twin is exactly as likely."""
    return compartments(nlme.ProportionalError(b), ka=L(ka, omegas[0]), V=L(V, omegas[1]), CL=L(CL, 0))


@METHODS
@pytest.mark.parametrize(("start", "V"), [((1.5, 20.0), 30.0), ((0.15, 4.0), 3.0)], ids=["usual", "flip-flop"])
def test_between_equal_twins_the_start_decides(start, V, method):
    frame = simulated(with_fixed_clearance(1.0, 30.0), 40, TIMES, 1)
    fit = nlme.fit(with_fixed_clearance(*start), frame, method)
    assert fit.estimates.loc["V", "estimate"] == pytest.approx(V, rel=0.25)
    here, there = (row for _, row in fit.maxima.iterrows())
    assert there["loglik"] == pytest.approx(here["loglik"], abs=0.2)
    assert there["ka"] == pytest.approx(here["CL"] / here["V"], rel=0.02)
    assert "swapped roles, so the start decided" in repr(fit)


def theophylline(ka=1.0, V=20.0):
    def forward(m, p, x):
        base = p.base if hasattr(m, "base") else 0.0
        return m.error(base + x.dose / 100 * oral_curve(p.ka, p.V, p.CL / p.V, x.time))

    return build(forward, ka=L(ka), V=L(V), CL=L(0.5), error=nlme.AdditiveError(1.0))


def test_theophyllines_higher_twin_is_listed_and_not_returned(tmp_path):
    fit = nlme.fit(theophylline(), nlme.datasets.theophylline())
    maxima = fit.maxima
    assert list(maxima.columns) == ["loglik", *fit.estimates.index]
    assert maxima.iloc[0].tolist() == [fit.loglik, *fit.estimates["estimate"]]
    assert maxima["ka"][0] > 1 > 0.1 > maxima["ka"][1]
    assert maxima["loglik"][1] - fit.loglik == pytest.approx(3.3, abs=0.2)
    fit.save(tmp_path / "study.fit")
    opened = nlme.load(tmp_path / "study.fit")
    assert opened.maxima.equals(maxima)
    assert "higher in log likelihood" in repr(opened)
    assert "higher in log likelihood" in opened._repr_html_()


@pytest.mark.parametrize("seed", range(3))
def test_subjects_on_placebo_do_not_hide_the_twin(seed):
    frame = nlme.datasets.theophylline()
    placebo = design(2, range(11), dose=0.0).assign(id=lambda f: 98 + f["id"], conc=np.tile([-0.7, 0.7], 11))
    model = theophylline()
    model.base = nlme.Normal(0.1, omega=0)
    fit = nlme.fit(model, pd.concat([frame[list(placebo)], placebo]), seed=seed)
    assert fit.estimates.loc["V", "estimate"] == pytest.approx(31.6, rel=0.05)
    assert "so the start decided" in repr(fit)


def test_a_twin_that_is_clearly_higher_wins_and_says_so():
    fit = nlme.fit(Oral(0.1, 0.8, 1.0), oral_data())
    assert fit.estimates.loc["V", "estimate"] == pytest.approx(8, rel=0.15)
    assert fit.maxima["loglik"][1] < fit.loglik - 8
    assert "The start led to a maximum" in repr(fit)


def test_a_number_of_exploring_iterations_keeps_to_the_start():
    frame = simulated(with_fixed_clearance(1.0, 30.0), 40, TIMES, 1)
    assert len(nlme.fit(with_fixed_clearance(1.5, 20.0), frame, nlme.SAEM(explore=10)).maxima) == 1


@pytest.mark.parametrize(
    ("curve", "expected"),
    [
        (lambda p, t: oral_curve(p.a, p.b, p.c, t), [[0.1, 0.8, 1.0]]),
        (lambda p, t: p.b * torch.exp(-p.a * t) + p.b * torch.exp(-p.c * t), [[0.1, 8.0, 1.0]]),
        (lambda p, t: p.a + p.b * torch.exp(-p.c * t), []),
    ],
    ids=["absorption", "two phases", "none"],
)
def test_twins_are_found_from_the_typical_curves(curve, expected):
    model = build(lambda m, p, x: m.error(curve(p, x.time)), a=L(1.0), b=L(8.0), c=L(0.1), error=nlme.AdditiveError(1))
    with density_of(model, oral_data()) as density:
        start = density.coordinates.start
        found = [(start[:3] + twin.shift).exp().tolist() for twin in find_twins(density, start)]
    assert len(found) == len(expected)
    np.testing.assert_allclose(found, expected, rtol=0.01)


def test_a_fit_resumes_from_among_its_other_starts(tmp_path, monkeypatch):
    frame, step, statuses = nlme.datasets.theophylline(), search.Search.step, []
    expected = nlme.fit(theophylline(), frame)

    def dying(self, state):
        statuses.append(self.status(state)[0])
        if len(statuses) % 4 == 0:
            raise SystemExit
        return step(self, state)

    monkeypatch.setattr(checkpoint, "_PAUSE", 0)
    monkeypatch.setattr(search.Search, "step", dying)
    while True:
        try:
            fit = nlme.fit(theophylline(), frame, checkpoint=tmp_path / "state")
            break
        except SystemExit:
            assert len(statuses) < 1000
    assert "trying start 2" in statuses[3::4]
    assert fit.maxima.equals(expected.maxima)


# Lesser maxima, saddles and plateaus


def three_compartments(CL, V, Q, Vp, Q2, Vp2):
    fixed = {name: L(value, 0) for name, value in {"V": V, "Q": Q, "Q2": Q2, "Vp2": Vp2}.items()}
    return compartments(nlme.AdditiveError(8.0), CL=L(CL, 0.3), Vp=L(Vp, 0.3), **fixed)


@METHODS
def test_peripheral_compartments_started_in_each_others_roles(method):
    truth = three_compartments(4, 10, 15, 30, 3, 80)
    frame = simulated(truth, 40, [0.1, *TIMES, 48, 72, 96], 8, dose=1e4)
    fit = assert_reaches(three_compartments(4, 12, 3, 70, 14, 35), truth, frame, method)
    assert fit.maxima["loglik"][1:].max() < fit.loglik - 20


def lagged(lag, a, b):
    return compartments(nlme.CombinedError(a, b), ka=L(1.5, 0.5), CL=L(3.0, 0.3), V=L(30.0, 0.2), lag=L(lag, 0))


@METHODS
@pytest.mark.parametrize("seed", range(2))
def test_a_lag_started_late(seed, method):
    truth = lagged(0.8, 0.05, 0.1)
    assert_reaches(lagged(1.7, 0.3, 0.2), truth, simulated(truth, 40, TIMES, 6), method, seed)


def bolus(a, b):
    return compartments(nlme.CombinedError(a, b), CL=L(3.0, 0.3), V=L(30.0, 0.2))


@pytest.fixture(scope="module")
def large_values():
    return simulated(bolus(5000.0, 0.1), 40, [*TIMES, 36], 1, dose=1e7)


@METHODS
@pytest.mark.parametrize("start", [(0.1, 0.2), (1e4, 1e-7), (1e12, 0.2)], ids=str)
def test_an_error_term_started_on_another_scale(large_values, start, method):
    fit = assert_reaches(bolus(*start), bolus(5000.0, 0.1), large_values, method)
    assert fit.estimates["se"].notna().all()


def growth(top, middle, width):
    def forward(m, p, x):
        return m.error(p.top * torch.sigmoid((x.time - p.middle) / p.width))

    return build(forward, top=L(top, 0.2), middle=L(middle, 0), width=L(width, 0), error=nlme.AdditiveError(0.3))


@METHODS
@pytest.mark.parametrize("start", [(8, 0.6, 0.02), (80, 60, 0.2), (0.8, 0.6, 200)], ids=str)
def test_a_start_at_which_the_curve_is_flat(start, method):
    truth = growth(8, 6, 2)
    assert_reaches(growth(*start), truth, simulated(truth, 12, TIMES, 0).query("amt == 0"), method)


def test_a_plateau_that_cannot_be_left_is_not_convergence(monkeypatch):
    monkeypatch.setattr(search.Search, "_affords", lambda self, state, start: not state.tried)
    with pytest.warns(nlme.FitWarning) as said:
        fit = nlme.fit(growth(80, 60, 0.2), simulated(growth(8, 6, 2), 12, TIMES, 0).query("amt == 0"))
    assert not fit.converged
    assert "on a plateau, where the predictions hardly change with top, middle, width. Start" in str(said[0].message)


@METHODS
def test_a_plain_torch_parameter_is_searched_too(method):
    def rhythm(period):
        return build(
            lambda m, p, x: m.error(p.base + 2 * torch.sin(2 * torch.pi * x.time / m.period)),
            base=L(5.0, 0.2),
            period=torch.nn.Parameter(torch.tensor(period)),
            error=nlme.AdditiveError(0.3),
        )

    assert_reaches(rhythm(7.0), rhythm(12.0), nlme.simulate(rhythm(12.0), design(30, range(25))), method)


@pytest.mark.parametrize("seed", range(3))
def test_a_peak_started_beyond_the_data(seed):
    def peak(centre):
        return build(
            lambda m, p, x: m.error(p.base + p.height * torch.exp(-(((x.time - p.centre) / 1.5) ** 2))),
            base=L(5.0, 0.2),
            height=L(3.0, 0.2),
            centre=nlme.Normal(centre, 0),
            error=nlme.AdditiveError(0.3),
        )

    fit = assert_reaches(peak(24.0), peak(8.0), nlme.simulate(peak(8.0), design(30, range(25))), seed=seed)
    assert "swapped" not in repr(fit)


@pytest.mark.parametrize("method", ["saem", "laplace"])
@pytest.mark.parametrize(("subjects", "immune"), [(60, range(12)), (400, [11, 12, 13])], ids=["many", "few"])
def test_a_coefficient_with_no_finite_maximum_is_named(subjects, immune, method):
    rng, frame = np.random.default_rng(5), design(subjects, range(5), immune=1.0 * np.isin(range(subjects), immune))
    chance = special.expit(rng.normal(size=subjects)[frame["id"]])
    frame["y"] = (rng.random(len(frame)) < chance) * (1 - frame["immune"])
    model = build(
        lambda m, p, x: dist.Bernoulli(logits=p.a + 0 * x.time), a=nlme.Normal(0.0, covariates={"immune": 0.0})
    )
    with pytest.warns(nlme.FitWarning) as said:
        fit = nlme.fit(model, frame, method)
    assert not fit.converged
    assert "rises for ever along beta_a_immune" in str(said[0].message)
    assert not any("estimates stand" in str(each.message) for each in said)
    assert np.isnan(fit.estimates.loc["beta_a_immune", "se"])


# Subjects that are hard to integrate


def test_subjects_with_two_modes():
    """ka is near k, so each subject fits as well with the two swapped."""
    frame = simulated(with_fixed_clearance(0.2, 30.0, (0.6, 0.6), 0.08), 30, [1, 4, 12, 36], 4)
    fit = nlme.fit(with_fixed_clearance(1.0, 30.0, b=0.3, CL=nlme.fixed(3.0)), frame)
    rows = frame[frame["amt"] == 0]
    # In the logs of ka and V, where the data's part of the integrand does not move with the estimates.
    log_ka, log_V = np.meshgrid(np.linspace(-5, 2, 280), np.linspace(0, 6.5, 261), sparse=True)
    time, y = (rows[name].to_numpy().reshape(30, 4, 1, 1) for name in ("time", "y"))
    curve = oral_curve(np.exp(log_ka), np.exp(log_V), 3 / np.exp(log_V), time, np.exp)
    squares, logs = ((y / curve - 1) ** 2).sum(1), np.log(curve).sum(1)
    area = 7 / 279 * 6.5 / 260

    def loglik(v):
        prior = stats.norm.logpdf(log_ka, np.log(v[0]), v[2]) + stats.norm.logpdf(log_V, np.log(v[1]), v[3])
        joint = prior - squares / (2 * v[4] ** 2) - logs - 4 * np.log(v[4] * np.sqrt(2 * np.pi))
        return np.log(np.exp(joint.clip(-200)).sum((1, 2)) * area)

    assert_at_maximum(fit, loglik, within=0.1)


def test_a_square_has_two_equal_modes():
    model = build(lambda m, p, x: m.error(p.a**2 + 0 * x.time), a=nlme.Normal(0.7), error=nlme.AdditiveError(0.3))
    frame = nlme.simulate(model, design(40, range(3)), seed=2)

    def loglik(v):
        return grid_loglik(frame, lambda c, z: stats.norm.logpdf(c["y"], (v[0] + v[1] * z[0]) ** 2, v[2]), points=2001)

    assert_at_maximum(nlme.fit(model, frame), loglik)


def absorbed(b, **lag):
    return compartments(nlme.ProportionalError(b), ka=L(2.0, 0.4), CL=L(5.0, 0.4), V=L(20.0, 0.3), **lag)


@pytest.mark.parametrize("method", ["saem", "laplace"])
def test_a_censored_row_whose_prediction_is_zero_is_certain(method):
    frame = simulated(absorbed(0.15), 30, [0, 0.5, 1, 2, 4, 8, 12], 1, limit=0.2)
    at_the_dose = (frame["time"] == 0) & (frame["amt"] == 0)
    assert frame["cens"][at_the_dose].all()
    fit, without = (nlme.fit(absorbed(0.3), each, method) for each in (frame, frame[~at_the_dose]))
    assert fit.converged
    assert fit.loglik == pytest.approx(without.loglik, abs=0.1)


@pytest.mark.parametrize("lag", [0.6, 0.1])
def test_a_row_that_only_the_subjects_own_lag_explains(lag):
    truth = absorbed(0.15, lag=L(0.6, 0.3))
    frame = simulated(truth, 20, [0.25, 0.5, 1, 2, 4, 8, 12, 24], 1, limit=0.2)
    assert (frame.query("time == 0.5")["cens"] == 0).any()
    fit = nlme.fit(absorbed(0.3, lag=L(lag, 0.5)), frame)
    assert fit.converged
    assert fit.loglik > nlme.evaluate(truth, frame).loglik
