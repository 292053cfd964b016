import numpy as np
import pandas as pd
import pytest
import torch
from plots.studies import (
    TIMES,
    Decay,
    Weibull,
    band,
    covered,
    decay_data,
    decay_fit,
    event_data,
    joint_fit,
    line,
    marks,
)
from scipy import stats

import torchnlme as nlme
from torchnlme._plots import vpc as implementation
from torchnlme._plots.bins import bin_members
from torchnlme._plots.checks import event_curve

PERCENTILES = ("5", "50", "95")


def test_the_lines_are_the_percentiles_of_the_data():
    data, (axes,) = decay_data(), nlme.plot.vpc(decay_fit(), percentiles=(10, 50), replicates=20).axes
    for level in (10, 50):
        expected = data.groupby("time").y.quantile(level / 100)
        np.testing.assert_allclose(line(axes, f"observed {level}"), [TIMES, expected])


def test_the_band_is_that_of_an_independent_simulation_even_in_batches(monkeypatch):
    monkeypatch.setattr(implementation, "_VALUES_AT_ONCE", 540 * 300)
    fit, rng = nlme.evaluate(Decay(), decay_data()), np.random.default_rng(5)
    (axes,) = nlme.plot.vpc(fit, corrected=True, replicates=1000).axes
    eta = rng.normal(size=(2, 4000, 90, 1))
    y = 10 * np.exp(-0.3 * eta[0] - 0.2 * np.exp(0.2 * eta[1]) * TIMES + 0.15 * rng.normal(size=(4000, 90, 6)))
    for level in (5, 50, 95):
        expected = np.quantile(np.percentile(y, level, axis=1), [0.025, 0.975], axis=0)
        gap = np.log(np.array(band(axes, f"band {level}")[1:]) / expected) / np.log(expected[1] / expected[0])
        assert np.abs(gap).max() < 0.1  # Of the band's width; the Monte Carlo error is about 0.025.


@pytest.mark.parametrize(
    ("model", "least", "most"), [(Decay(), 0.8, 1), (Decay(k=0.4), 0, 0.3), (Decay(omega=0.9), 0, 0.5)]
)
def test_only_the_true_model_covers_the_data(model, least, most):
    (axes,) = nlme.plot.vpc(nlme.evaluate(model, decay_data()), corrected=True, replicates=200).axes
    share = covered(axes, PERCENTILES)
    assert least <= share <= most
    assert sum(len(ring.get_xdata()) for ring in marks(axes, "outside")) == round(18 * (1 - share))


def test_the_correction_takes_out_the_dose():
    data, (axes,) = decay_data(), nlme.plot.vpc(decay_fit(), corrected=True, log=True, replicates=20).axes
    expected = (100 * data.y / data.dose).groupby(data.time).quantile(0.95)
    np.testing.assert_allclose(line(axes, "observed 95")[1], expected)


def test_predictions_on_a_log_scale_are_shifted():
    class Logged(Decay):
        def __init__(self):
            super().__init__()
            self.error = nlme.AdditiveError(0.15)

        def forward(self, p, x):
            return self.error(torch.log(x.dose / p.V) - p.k * x.time)

    data = decay_data()
    (axes,) = nlme.plot.vpc(nlme.evaluate(Logged(), data.assign(y=np.log(data.y))), corrected=True, replicates=20).axes
    expected = np.log(100 * data.y / data.dose).groupby(data.time).quantile(0.05)
    np.testing.assert_allclose(line(axes, "observed 5")[1], expected)


def test_strata_edges_and_another_axis():
    data, fit = decay_data(), decay_fit()
    figure = nlme.plot.vpc(fit, by="arm", bins=[0, 2, 8], replicates=20)
    assert [axes.get_title() for axes in figure.axes] == ["arm = a", "arm = b"]
    own = data[data.arm == "b"]
    expected = [own.y[own.time < 2].median(), own.y[own.time.between(2, 8)].median()]
    np.testing.assert_allclose(line(figure.axes[1], "observed 50"), [[0.75, 4], expected])
    thirds = nlme.plot.vpc(fit, by="wt", against="dose", replicates=20).axes
    assert [len(line(axes, "points")[0]) for axes in thirds] == [180] * 3
    lightest = data[data.wt.rank() <= 180].groupby("dose").y.median()
    np.testing.assert_allclose(line(thirds[0], "observed 50"), [lightest.index, lightest])


@pytest.mark.parametrize("limits", [(0.5, 0.5), (0.5, 0.2)], ids=["one limit", "two limits"])
def test_censoring_gives_a_share_and_hides_the_percentiles_that_it_makes_unknown(limits):
    whole = decay_data()
    limit = np.where(whole.arm == "a", *limits)
    data = whole.assign(cens=1 * (whole.y < limit), y=np.maximum(whole.y, limit))
    upper, lower = nlme.plot.vpc(nlme.evaluate(Decay(), data), replicates=200).axes
    np.testing.assert_allclose(line(lower, "observed share")[1], (whole.y < 0.5).groupby(whole.time).mean())
    assert covered(lower, ["share"]) >= 5 / 6
    shown, truth = line(upper, "observed 5")[1], whole.groupby("time").y.quantile(0.05).to_numpy()
    assert np.isnan(shown[truth < 0.2]).all() and (truth < 0.2).any() and not np.isnan(shown[0])
    np.testing.assert_allclose(shown[~np.isnan(shown)], truth[~np.isnan(shown)])


class Counts(nlme.Model):
    def __init__(self, rate, ordinal=False):
        super().__init__()
        self.rate, self.ordinal = nlme.LogNormal(rate, omega=0.4), ordinal

    def forward(self, p, x):
        if self.ordinal:
            return nlme.ordinal(torch.log(p.rate) + 0 * x.time, [0.5, 1.5])
        return torch.distributions.Poisson(p.rate + 0 * x.time)


def test_the_classes_of_a_count_hold_every_value_once():
    rng, data = np.random.default_rng(2), decay_data()
    data["y"] = rng.poisson(3 * np.exp(0.4 * rng.normal(size=90)).repeat(6))
    true, wrong = (nlme.plot.vpc(nlme.evaluate(Counts(rate), data), replicates=200).axes for rate in (3.0, 7.0))
    shares = np.array([line(axes, "observed share")[1] for axes in true])
    np.testing.assert_allclose(shares.sum(0), 1)
    assert true[0].get_ylabel() == "Share with y = 0"
    np.testing.assert_allclose(shares[0], (data.y == 0).groupby(data.time).mean())
    assert np.mean([covered(axes, ["share"]) for axes in true]) > 0.85
    assert np.mean([covered(axes, ["share"]) for axes in wrong]) < 0.5


def test_a_category_that_was_never_seen_has_its_panel():
    data = decay_data(30).assign(y=lambda frame: frame.id % 2)
    axes = nlme.plot.vpc(nlme.evaluate(Counts(3.0, ordinal=True), data), replicates=50).axes
    assert [line(each, "observed share")[1].mean() for each in axes] == [0.5, 0.5, 0]
    assert covered(axes[2], ["share"]) == 0


def test_each_endpoint_has_its_own_form():
    fit, data = joint_fit()
    panels = {axes.get_title(): axes for axes in nlme.plot.vpc(fit, corrected=True, replicates=20).axes}
    expected = data[data.dvid == "pd"].groupby("time").y.mean()
    np.testing.assert_allclose(line(panels["dvid pd"], "observed share")[1], expected)
    assert np.isfinite(line(panels["dvid pk"], "observed 5")).all()


def inside_band(axes):
    (time, curve), (grid, low, high) = line(axes, "observed"), band(axes, "band")
    observed = curve[np.searchsorted(time, grid, "right") - 1]
    return np.mean((low <= observed) & (observed <= high))


def test_single_events_give_the_kaplan_meier_curve():
    data = event_data(repeated=False)
    fit = nlme.evaluate(Weibull(), data)
    axes = nlme.plot.vpc(fit, by="arm", replicates=100).axes[1]
    last = data[data.arm == 1].groupby("id").last()
    expected = stats.ecdf(stats.CensoredData.right_censored(last.time, last.y == 0)).sf
    time, curve = line(axes, "observed")
    np.testing.assert_allclose(curve, expected.evaluate(time), atol=1e-12)
    assert inside_band(axes) > 0.85
    assert inside_band(*nlme.plot.vpc(nlme.evaluate(Weibull(20.0), data), replicates=50).axes) < 0.4


def test_repeated_events_give_their_mean_number():
    data = event_data(repeated=True)
    _, axes = nlme.plot.vpc(nlme.evaluate(Weibull(), data), replicates=200).axes
    assert line(axes, "observed")[1, -1] == pytest.approx(data.y.sum() / 60)
    _, low, high = band(axes, "band")
    np.testing.assert_allclose([low[-1], high[-1]], stats.poisson(60 * 4).ppf([0.025, 0.975]) / 60, atol=0.17)


def test_a_late_entry_is_not_at_risk_before_it():
    subject, time, y = np.array([[0, 0, 1, 1, 2, 2], [0, 1, 0, 4, 2, 3], [0, 1, 0, 0, 0, 1]])
    times, curve = event_curve(subject, time, y, first=True)
    assert times.tolist() == [1, 3] and curve.tolist() == [1, 1 / 2, 1 / 4]


def test_bins_keep_the_samples_of_one_nominal_time_together():
    nominal = np.tile([0.5, 1, 2, 4, 8, 12, 24], 40)
    members = bin_members(nominal * np.random.default_rng(0).uniform(0.95, 1.05, 280), None)
    assert [set(nominal[each]) for each in members] == [{time} for time in pd.unique(nominal)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "sex"}, "no column 'sex'"),
        ({"by": ["arm", "wt"]}, "Combine several"),
        ({"by": "y"}, "is the outcome"),
        ({"against": "arm"}, "Use by='arm'"),
        ({"bins": [3, 1]}, "increasing edges"),
        ({"bins": 0}, "number of bins"),
        ({"bins": [50, 60]}, "Widen them"),
        ({"percentiles": (0.05, 0.95)}, "between 0 and 100"),
        ({"replicates": 3}, "20 or more"),
    ],
)
def test_bad_options_name_the_remedy(options, message):
    with pytest.raises(ValueError, match=message):
        nlme.plot.vpc(decay_fit(), **options)
