import math

import numpy as np
import pytest
import torch
from intercepts import estimates, frame_of, intercept, loglik, outcomes
from scipy import optimize, stats
from support import build, line_data, lines, lines_data

import torchnlme as nlme

Y = outcomes()
NAMES = ["level", "omega_level", "error.a"]


def profiled(function, position, value):
    def negative(rest):
        return -function(*np.insert(rest, position, value))

    return -optimize.minimize(negative, np.delete([10.0, 1, 1], position), method="Nelder-Mead", tol=1e-7).fun


@pytest.mark.parametrize(("method", "prior"), [("saem", False), ("foce", False), ("saem", True)])
def test_curves_and_ends_are_the_closed_forms(method, prior):
    def height(level, omega, a):
        return loglik(Y, level, omega, a) + prior * stats.norm.logpdf(level, 9, 0.5)

    fit = nlme.fit(
        intercept(), frame_of(Y), method, priors={"level": torch.distributions.Normal(9.0, 0.5)} if prior else None
    )
    profile, top = fit.profile(level=0.9), height(*fit.estimates["estimate"])
    for position, name in enumerate(NAMES):
        curve = profile.curves[profile.curves["parameter"] == name]
        expected = [2 * (top - profiled(height, position, value)) for value in curve["value"]]
        np.testing.assert_allclose(curve["change"], expected, atol=0.06)
        ends = [2 * (top - profiled(height, position, end)) for end in profile.intervals.loc[name, ["lower", "upper"]]]
        np.testing.assert_allclose(ends, stats.chi2.ppf(0.9, 1), atol=0.07)
    assert profile.better is None and not profile.intervals["note"].any()


def line(correlation):
    model = build(
        lambda m, p, x: m.error(p.base + p.slope * x.time + p.bend * torch.cos(2 * x.time)),
        base=nlme.Normal(10.0),
        slope=nlme.Normal(0.0),
        bend=nlme.Normal(0.0),
        error=nlme.AdditiveError(1.0),
    )
    model.correlate("base", "slope", "bend", start={("slope", "bend"): correlation})
    return model


def test_a_correlation_or_a_share_falls_as_in_a_refit_with_it_fixed():
    design = line_data(60).drop(columns="y")
    cases = [
        ("corr_slope_bend", line, nlme.simulate(line(0.4), design), 0.0, ["lower", "upper"]),
        # Its upper end is past a half, where a whole search would give the classes each other's numbers.
        ("group[1]", lambda share: lines(shares=(1 - share, share)), lines_data(), 0.5, ["lower"]),
    ]
    for name, model, frame, start, ends in cases:
        fit = nlme.fit(model(start), frame)
        for end in fit.profile(name).intervals.loc[name, ends]:
            assert 2 * (fit.loglik - nlme.fit(model(nlme.fixed(end)), frame).loglik) == pytest.approx(3.84, abs=0.12)


@pytest.mark.filterwarnings("ignore:.*(at its bound|not identified)")
@pytest.mark.parametrize("method", ["saem", "focei"])
def test_an_interval_that_reaches_a_bound_or_stays_open_says_so(method):
    for omega in (0.0, 0.35):
        y = outcomes(omega=omega)
        profile = nlme.fit(intercept(), frame_of(y), method).profile("omega_level")
        lower, upper, note = profile.intervals.loc["omega_level"]
        assert (lower, note) == (0, "reaches its bound below") and f"omega_level {note}" in repr(profile)
        fall = loglik(y, *estimates(y)) - profiled(lambda *values, y=y: loglik(y, *values), 1, upper)
        assert 2 * fall == pytest.approx(3.84, abs=0.07)

    bounded = nlme.fit(intercept(level=nlme.Normal(10.0, bounds=(9.8, 20))), frame_of(Y), method)
    assert bounded.profile("level").intervals.loc["level", "lower"] == 9.8

    def saturating(m, p, x):
        return m.error(p.level - 0.2 * x.dose / (p.ed50 + x.dose))

    parts = {"level": nlme.Normal(10.0), "ed50": nlme.LogNormal(1.0, omega=0), "error": nlme.AdditiveError(1.0)}
    weak = nlme.fit(build(saturating, **parts), frame_of(Y).assign(dose=np.tile([0, 1, 2, 4], 16)), method)
    assert weak.profile("ed50").intervals.loc["ed50"].tolist() == [
        0,
        math.inf,
        "reaches its bound below and stays open above",
    ]


def test_a_higher_maximum_is_handed_over():
    short = nlme.evaluate(intercept(level=nlme.Normal(9.6, 1.5), error=nlme.AdditiveError(1.0)), frame_of(Y))
    with (
        pytest.warns(nlme.FitWarning, match="not at a maximum"),
        pytest.warns(nlme.FitWarning, match="A profile found"),
    ):
        better = short.profile("level").better
    np.testing.assert_allclose([better.level.value, better.level.omega, better.error.a], estimates(Y), atol=0.02)


def test_slips_are_named():
    fit = nlme.fit(intercept(error=nlme.AdditiveError(nlme.fixed(1.0))), frame_of(Y))
    for arguments, message in [(["error.a"], "is fixed"), (["V"], "no row"), ([["level"]], "one by one")]:
        with pytest.raises(ValueError, match=message):
            fit.profile(*arguments)
