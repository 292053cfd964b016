"""What follows the fit of a mixture, against the closed forms of a mixture of linear models."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import TIMES, build, by_class, constant, design, lines, lines_data

import torchnlme as nlme
from torchnlme._estimators import checkpoint, search
from torchnlme._report import write_report

pytestmark = pytest.mark.filterwarnings("error::torchnlme.FitWarning", "error::torchnlme.SpeedWarning")
FRAME = lines_data(slopes=(0.0, 0.8))


@pytest.fixture(scope="module")
def fit():
    return nlme.fit(lines(), FRAME)


def values(fit):
    v = fit.estimates["estimate"].to_numpy()
    return v[0], v[1:3], v[3], v[4:6], v[6]


def test_simulation_draws_the_class_by_its_covariates_and_reports_it():
    model = lines((0.0, 3.0), (0.8, 0.2), covariates={"z": 2.0})
    frame = nlme.simulate(model, design(2, TIMES, z=[0.0, 1.0]), replicates=4000)
    last = frame.query("time == 3")
    np.testing.assert_allclose(
        last.groupby("id")["group"].mean(), special.expit(np.log(0.25) + np.array([0, 2])), atol=0.025
    )
    np.testing.assert_allclose(last.groupby("group")["y"].mean(), [5, 14], atol=0.1)
    assert (frame.groupby(["replicate", "id"])["group"].nunique() == 1).all()
    assert nlme.predict(model, design(1, [3.0], z=0.0)).item() == pytest.approx(5 + 0.2 * 9)

    kept = nlme.simulate(model, design(2, TIMES, z=0.0, group="placebo"))
    assert (kept["group"] == "placebo").all()
    assert kept["simulated_group"].isin([0, 1]).all()


def test_events_are_simulated_in_each_subjects_class():
    def forward(m, p, x):
        return nlme.events.exponential(x, p.rate * 10**p.group, repeated=True)

    model = build(forward, group=nlme.Mixture(0.5, 0.5), rate=nlme.LogNormal(0.5, 0))
    frame = nlme.simulate(model, design(20, [0.0, 2.0]), replicates=30)
    counts = frame.groupby(["replicate", "id"]).agg(group=("group", "first"), events=("y", "sum"))
    assert len(counts) == 600
    np.testing.assert_allclose(counts.groupby("group")["events"].mean(), [1, 10], rtol=0.15)


def test_residuals_are_in_the_likeliest_class_and_simulated_ones_over_all(fit):
    base, slopes, omega, shares, a = values(fit)
    table = fit.table("PRED", "IWRES", "EPRED", "NPD", "OBJI", "group", "eta_base", replicates=4000)
    time, y = FRAME["time"].to_numpy(), FRAME["y"].to_numpy()
    np.testing.assert_allclose(table["PRED"], base + slopes[table["group"]] * time)
    np.testing.assert_allclose(table["IWRES"], (y - table["PRED"] - table["eta_base"]) / a, atol=1e-8)
    np.testing.assert_allclose(table["EPRED"], base + shares @ slopes * time, atol=0.15)
    below = stats.norm.cdf(y[:, None], base + time[:, None] * slopes, np.hypot(omega, a)) @ shares
    np.testing.assert_allclose(stats.norm.cdf(table["NPD"]), below, atol=0.03)
    assert table["OBJI"][::4].sum() == pytest.approx(fit.ofv)
    drawn = fit.table("IWRES", "NPDE", "EWRES", individual="draw")
    np.testing.assert_allclose(drawn.std(), 1, atol=0.12)


def test_draws_and_forecasts_weigh_the_classes_by_the_subjects_data(fit):
    base, slopes, omega, shares, a = values(fit)
    doubtful = int((fit.individual["probability_group[1]"] - 0.6).abs().idxmin())
    rows = FRAME[FRAME["id"] == doubtful]
    probabilities = special.softmax(by_class(rows, base, slopes, omega, a)[0] + np.log(shares))
    weight = omega**2 / (omega**2 + a**2 / 4)
    means = base + weight * (rows["y"].mean() - base - 1.5 * slopes)

    draws = fit.conditional_draws(3000).loc[doubtful]
    assert draws["group"].mean() == pytest.approx(probabilities[1], abs=0.03)
    np.testing.assert_allclose(draws.groupby("group")["base"].mean(), means, atol=0.05)

    parameters, curve = fit.forecast(rows, times=[10.0], draws=6000, level=0.8)
    assert parameters.loc[(doubtful, "group[1]"), "mean"] == pytest.approx(probabilities[1], abs=0.005)
    assert curve["IPRED"].item() == pytest.approx((means + 10 * slopes)[probabilities.argmax()])
    ends = curve[["lower", "upper"]].to_numpy().T
    np.testing.assert_allclose(
        stats.norm.cdf(ends, means + 10 * slopes, a * weight**0.5 / 2) @ probabilities, [0.1, 0.9], atol=0.02
    )
    unseen = fit.forecast(rows.drop(columns="y")).parameters
    np.testing.assert_allclose(unseen["mean"].filter(like="group"), shares)


def test_it_is_saved_whole_and_another_mixture_is_refused(fit, tmp_path):
    fit.save(tmp_path / "study.fit")
    opened = nlme.load(tmp_path / "study.fit", lines(shares=(0.9, 0.1)))
    assert repr(opened) == repr(fit)
    assert opened.table("CWRES", "NPD", "group").equals(fit.table("CWRES", "NPD", "group"))
    assert opened.covariance("score").equals(fit.covariance("score"))
    assert nlme.evaluate(opened.model, FRAME).loglik == pytest.approx(fit.loglik, abs=0.05)
    with pytest.raises(nlme.ModelError, match=r"group\[0\] is share, fixed"):
        nlme.load(tmp_path / "study.fit", lines(shares=(nlme.fixed(0.5), 0.5)))


@pytest.mark.parametrize("steps", [2, 25, 60])
def test_a_checkpoint_resumes_to_the_same_fit(steps, tmp_path, monkeypatch):
    model, step, taken = lines((0.0, 0.0), (0.2, 0.8)), search.Search.step, []

    def failing(self, state):
        taken.append(state)
        return 1 / 0 if len(taken) == steps + 1 else step(self, state)

    whole = nlme.fit(model, FRAME)
    monkeypatch.setattr(checkpoint, "_PAUSE", 0)
    monkeypatch.setattr(search.Search, "step", failing)
    with pytest.raises(ZeroDivisionError):
        nlme.fit(model, FRAME, checkpoint=tmp_path / "state")
    pd.testing.assert_frame_equal(nlme.fit(model, FRAME, checkpoint=tmp_path / "state").estimates, whole.estimates)


def test_an_interrupted_fit_still_has_its_classes(monkeypatch):
    step = search.Search.step

    def interrupted(self, state):
        if state.trial and state.trial.state.iteration == 5:
            raise KeyboardInterrupt
        return step(self, state)

    monkeypatch.setattr(search.Search, "step", interrupted)
    with pytest.warns(nlme.FitWarning, match="interrupted"):
        fit = nlme.fit(lines(), FRAME)
    assert (fit.individual["group"] == (FRAME["slope"][::4].to_numpy() > 0)).mean() > 0.75


def test_the_number_of_classes_gets_no_test_but_a_covariate_on_the_shares_does(fit):
    plain = build(
        lambda m, p, x: m.error(p.base + p.slope * x.time),
        base=nlme.Normal(5.0),
        slope=constant(0.0),
        error=nlme.AdditiveError(1.0),
    )
    with pytest.warns(nlme.FitWarning, match="numbers of classes differ"):
        table = nlme.compare(nlme.fit(plain, FRAME), fit, nlme.fit(lines(covariates={"z": 0.0}), FRAME))
    assert table["parameters"].tolist() == [4, 6, 7]
    assert table["p"].notna().tolist() == [False, False, True]
    assert "not χ²" in table["note"].iloc[1]


def test_every_plot_of_the_report_is_drawn(fit, tmp_path):
    write_report(fit, tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert (page.count("<img"), "Left out" in page) == (6, False)
    line = next(each for each in nlme.plot.individuals(fit, [3]).axes[0].lines if each.get_gid() == "population")
    slope = values(fit)[1][fit.individual.loc[3, "group"]]
    np.testing.assert_allclose(line.get_ydata(), values(fit)[0] + slope * line.get_xdata())
    with pytest.raises(nlme.ModelError, match="no such covariance"):
        fit.covariance("linearised")
