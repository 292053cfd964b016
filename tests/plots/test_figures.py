import io
import sys
import xml.etree.ElementTree as ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from plots.studies import Decay, Weibull, decay_data, decay_fit, event_data, joint_fit, line, marks

import torchnlme as nlme
from torchnlme._plots.canvas import local_line


@pytest.mark.parametrize("name", nlme.plot.__all__)
def test_a_plot_renders_and_leaves_global_state_alone(name):
    def state():
        pyplot = sys.modules.get("matplotlib.pyplot")
        settings = {key: repr(value) for key, value in dict.items(matplotlib.rcParams)}
        return settings, pyplot and pyplot.get_fignums(), torch.get_rng_state().tolist(), np.random.get_state()[2]

    weighted = Decay()
    weighted.V = nlme.LogNormal(10.0, 0.3, {"wt/70": 0.0})
    fit, before = nlme.fit(weighted, decay_data()) if name == "forest" else decay_fit(), state()
    assert getattr(nlme.plot, name)(fit)._repr_png_().startswith(b"\x89PNG")
    assert state() == before
    with pytest.raises(TypeError, match="nlme.fit"):
        getattr(nlme.plot, name)(Decay())


def test_convergence_follows_the_history():
    fit = decay_fit()
    (axes,) = nlme.plot.convergence(fit, "omega_k").axes
    values = line(axes, "history")[1]
    assert values[0] == pytest.approx(0.2) and values[-1] == fit.estimates.estimate["omega_k"]
    with pytest.raises(ValueError, match="Choose from V, k"):
        nlme.plot.convergence(fit, ["ka"])


def test_predictions_and_residuals_follow_the_formula():
    fit, data = decay_fit(), decay_data()
    own, typical = fit.individual.loc[data.id].reset_index(), fit.estimates.estimate
    pred, ipred = (data.dose / p.V * np.exp(-p.k * data.time) for p in (typical, own))
    population, individual = nlme.plot.predictions(fit, log=True).axes
    np.testing.assert_allclose(line(population, "points"), [pred, data.y])
    np.testing.assert_allclose(line(individual, "points"), [ipred, data.y])
    iwres = np.log(data.y / ipred) / typical["error.a"]
    in_time, in_prediction, quantiles = nlme.plot.residuals(fit).axes[3:]
    np.testing.assert_allclose(line(in_time, "points"), [data.time, iwres], atol=1e-9)
    np.testing.assert_allclose(line(in_prediction, "points")[0], ipred)
    np.testing.assert_allclose(line(quantiles, "points")[1], np.sort(iwres), atol=1e-9)
    with pytest.raises(ValueError, match="Choose from CWRES"):
        nlme.plot.residuals(fit, "PRED")


def test_draws_undo_the_shrinkage_of_the_modes():
    fit = nlme.evaluate(Decay(), decay_data(400).query("time == 1"))

    def spreads(individual):
        residuals = nlme.plot.residuals(fit, "IWRES", individual=individual).axes[0]
        effects = nlme.plot.random_effects(fit, "wt", individual=individual).axes[3]
        predicted, y = line(nlme.plot.predictions(fit, individual=individual).axes[1], "points")
        return (
            line(residuals, "points")[1].std(),
            line(effects, "points")[1].std() / 0.2,
            np.log(y / predicted).std() / 0.15,
        )

    assert max(spreads("mode")) < 0.6
    np.testing.assert_allclose(spreads("draw"), 1, atol=0.15)


def test_censored_values_are_marked_and_keep_their_residuals():
    data = decay_data(30)
    data = data.assign(cens=1 * (data.y < 0.5), y=data.y.clip(0.5))
    fit = nlme.evaluate(Decay(), data)
    axes = nlme.plot.predictions(fit).axes[0]
    assert line(axes, "censored")[1].tolist() == [0.5] * data.cens.sum() and not marks(axes, "trend")
    axes = nlme.plot.residuals(fit).axes[0]
    assert axes.get_ylabel() == "NPD" and line(axes, "points").shape[1] == len(data)


def test_endpoints_do_not_mix():
    fit, data = joint_fit()
    panels = {axes.get_title(): axes for axes in nlme.plot.predictions(fit).axes}
    np.testing.assert_allclose(line(panels["dvid pk"], "points")[1], data.y[data.dvid == "pk"])
    assert ((line(panels["dvid pd"], "points") >= 0) & (line(panels["dvid pd"], "points") <= 1)).all()
    labels = {axes.get_ylabel() for axes in nlme.plot.residuals(fit).axes}
    assert labels == {"", "dvid pk, CWRES", "dvid pk, IWRES", "dvid pd, NPD"}


def test_the_trend_is_exact_on_a_line_and_follows_a_bend():
    x = np.random.default_rng(0).uniform(-1, 1, 300)
    grid, fitted = local_line(x, 3 * x + 1, 0.7)
    np.testing.assert_allclose(fitted, 3 * grid + 1)
    np.testing.assert_allclose(local_line(x, x**2, 0.3)[1], grid**2, atol=0.06)


def test_random_effects_line_up_with_their_subjects():
    fit, subjects = decay_fit(), decay_data().groupby("id", sort=False).first()
    axes, eta = nlme.plot.random_effects(fit).axes, np.log(fit.individual.k / fit.estimates.estimate["k"])
    assert [each.get_xlabel() for each in axes[4:]] == ["Density", "dose", "wt", "arm"]
    np.testing.assert_allclose(line(axes[6], "points"), [subjects.wt, eta[subjects.index]], atol=1e-9)
    medians = [median.get_ydata()[0] for median in marks(axes[7], "median")]
    np.testing.assert_allclose(medians, eta.groupby(subjects.arm).median(), atol=1e-9)
    assert [label.get_text() for label in axes[7].get_xticklabels()] == ["a", "b"]


def test_individual_curves_are_smooth_and_belong_to_their_subject():
    fit, data = decay_fit(), decay_data()
    for axes, subject in zip(nlme.plot.individuals(fit, [40, 3]).axes, (40, 3), strict=True):
        own, rows = fit.individual.loc[subject], data[data.id == subject]
        time, curve = line(axes, "individual")
        assert axes.get_title() == f"id {subject}" and time[0] == 0 and np.diff(time).max() < 0.1
        np.testing.assert_allclose(curve, rows.dose.iloc[0] / own.V * np.exp(-own.k * time))
        np.testing.assert_allclose(line(axes, "points"), [rows.time, rows.y])
    with pytest.raises(ValueError, match="no subject 0. Use the data's identifiers"):
        nlme.plot.individuals(fit, [1, 0])


def test_a_curve_jumps_at_an_additional_dose_and_an_undosed_subject_has_one():
    fit, _ = joint_fit()
    panels = {axes.get_title(): axes for axes in nlme.plot.individuals(fit, 4).axes}
    (time, curve), k = line(panels["id 4, dvid pk"], "individual"), fit.individual.CL[4] / 10
    np.testing.assert_allclose(curve, 10 * np.exp(-k * time) * (1 + (time >= 12) * np.exp(12 * k)))
    assert np.diff(time)[np.diff(curve).argmax()] < 1e-4
    panels = {axes.get_title(): axes for axes in nlme.plot.individuals(fit, 29).axes}
    assert not line(panels["id 29, dvid pk"], "individual")[1].any()


class Anchored(Decay):
    def __init__(self, anchor):
        super().__init__()
        self.anchor = anchor

    def forward(self, p, x):
        start = x.time[0] if self.anchor == "first" else x.time.mean()
        return self.error(x.dose / p.V * torch.exp(-p.k * (x.time - start)))


@pytest.mark.parametrize(("anchor", "smooth"), [("first", True), ("mean", False)])
def test_added_rows_never_change_the_curve(anchor, smooth):
    data = decay_data(3)
    fit = nlme.evaluate(Anchored(anchor), data)
    time, curve = line(nlme.plot.individuals(fit).axes[0], "individual")
    np.testing.assert_allclose(np.interp(data.time[:6], time, curve), fit.table("IPRED").IPRED[:6])
    assert (len(time) > 100) == smooth


def test_occasions_that_restart_the_clock_have_a_curve_each():
    model, data = Decay(), decay_data(4)
    model.V = nlme.LogNormal(10.0, omega=0.3, iov=0.2)
    data = pd.concat([data.assign(occ=1), data[6:].assign(occ=2, y=2 * data.y)]).sort_values("id", kind="stable")
    fit = nlme.evaluate(model, nlme.read_data(data))
    once, twice = decay_data(4).id[[0, 6]]
    for subject, stretches in ((once, 1), (twice, 2)):
        time, curve = line(*nlme.plot.individuals(fit, subject).axes, "individual")
        assert np.isnan(time).sum() == stretches - 1 and len(time) > 100 * stretches
        expected = fit.table("IPRED", "id").query(f"id == {subject}").IPRED
        np.testing.assert_allclose(curve[np.isin(time, data.time)], expected)


@pytest.mark.parametrize("repeated", [True, False])
def test_event_curves_come_from_the_cumulative_hazard(repeated):
    fit = nlme.evaluate(Weibull(omega=0.3), event_data(repeated, 10))
    time, curve = line(*nlme.plot.individuals(fit, 2).axes, "individual")
    hazard = (time / fit.individual.scale[2]) ** 2
    np.testing.assert_allclose(curve, hazard if repeated else np.exp(-hazard), atol=1e-9)
    with pytest.raises(ValueError, match="nlme.plot.vpc"):
        nlme.plot.residuals(fit)


def test_dollars_and_markup_stay_text():
    data = decay_data(4).rename(columns={"arm": r"$\bad{$"})
    data["id"], data[r"$\bad{$"] = "$" + data.id.astype(str) + "^$<b>", np.repeat([r"_\$x$", "$a_$"], 12)
    fit = nlme.evaluate(Decay(), data)

    def texts(figure):
        image = io.BytesIO()
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(image, format="svg")
        return set(ElementTree.fromstring(image.getvalue()).itertext())

    assert "id $1^$<b>" in texts(nlme.plot.individuals(fit, "$1^$<b>"))
    assert {r"$\bad{$", r"_\$x$", "$a_$"} <= texts(nlme.plot.random_effects(fit, r"$\bad{$"))
    assert r"$\bad{$ = $a_$" in texts(nlme.plot.vpc(fit, by=r"$\bad{$", replicates=20))


def test_a_notebook_shows_a_plot_once_with_or_without_pyplot():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    draw = "panels(1, 1)[0]"
    cells = [
        f"from torchnlme._plots.canvas import panels\n{draw}",
        "import matplotlib.pyplot as plt\nplt.plot();",
        draw,
        f"a = {draw}",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    nbclient.NotebookClient(notebook).execute()
    images = [sum("image/png" in output.get("data", {}) for output in cell.outputs) for cell in notebook.cells]
    assert (images[0], *images[2:]) == (1, 1, 0)
