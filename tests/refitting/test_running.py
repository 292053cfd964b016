"""What all four share: Ctrl-C, checkpoints, how they are shown, and the command line."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from intercepts import frame_of, intercept, outcomes
from streams import ORAL, oral_study, written

import torchnlme as nlme
from torchnlme._cli import main
from torchnlme._refitting import workers
from torchnlme._refitting.jobs import Jobs

A, B = np.random.default_rng(0).normal(size=(2, 30))
FRAME = frame_of(outcomes(30, 1.0) + (A + B)[:, None], a=A, b=B, **{"<b>": np.where(A > 0, "$x", "y")})
RUNS = {
    "bootstrap": (lambda fit, **options: fit.bootstrap(6, **options), "estimates", 2),
    "profile": (lambda fit, **options: fit.profile("level", "error.a", **options), "intervals", 2),
    "resample": (lambda fit, **options: fit.resample(300, **options), "estimates", 8),
    "search": (
        lambda _, **options: nlme.search_covariates(intercept(), FRAME, {"level": ["a", "b"]}, **options),
        "steps",
        2,
    ),
}


@pytest.fixture(scope="module")
def fit():
    return nlme.fit(intercept(), FRAME)


def count_jobs(monkeypatch, stop_at=None):
    counter, usual = itertools.count(), Jobs._keep

    def counted(self, own):
        if next(counter) == stop_at:
            raise KeyboardInterrupt
        usual(self, own)

    monkeypatch.setattr(Jobs, "_keep", counted)
    return counter


@pytest.mark.filterwarnings("ignore:An effective size")
@pytest.mark.parametrize("name", RUNS)
def test_an_interrupt_keeps_what_is_done_and_a_checkpoint_resumes(name, fit, tmp_path, monkeypatch):
    run, table, stop_at = RUNS[name]
    with monkeypatch.context() as patch:
        counter, whole = count_jobs(patch), run(fit)
        total = next(counter)
    with monkeypatch.context() as patch:
        count_jobs(patch, stop_at)
        part = run(fit, checkpoint=tmp_path / "state")
    assert part.partial and "PARTIAL" in repr(part) and not whole.partial
    assert len(getattr(part, table).dropna(how="all", subset=getattr(part, table).columns[0])) > 0
    counter, resumed = count_jobs(monkeypatch), run(fit, checkpoint=tmp_path / "state")
    pd.testing.assert_frame_equal(getattr(resumed, table), getattr(whole, table))
    assert next(counter) == total - stop_at
    with pytest.raises(nlme.DataError, match="another"):
        run(fit, checkpoint=tmp_path / "state", seed=1)


@pytest.mark.filterwarnings("ignore:An effective size")
@pytest.mark.parametrize("name", RUNS)
def test_the_answer_is_the_same_with_and_without_workers(name, fit, monkeypatch):
    (run, table, _), found = RUNS[name], []
    monkeypatch.setattr(workers, "_WORTH_FORKING", 0.0)
    for cores in (1, 3):
        monkeypatch.setattr(workers, "available_threads", lambda cores=cores: cores)
        found.append(getattr(run(fit), table))
    pd.testing.assert_frame_equal(*found, check_exact=True)


def test_progress_is_shown_when_asked(fit, capsys):
    fit.bootstrap(3, progress=True)
    assert "bootstrap" in capsys.readouterr().err


def marks(figure, gid):
    return [each for axes in figure.axes for each in axes.get_children() if each.get_gid() == gid]


def test_the_plots_show_the_results_own_numbers(fit):
    boot, profile = fit.bootstrap(30), fit.profile("level")
    figure = boot.plot()
    np.testing.assert_allclose([each.get_xdata() for each in marks(figure, "Percentile")], boot.intervals())
    np.testing.assert_allclose([each.get_xdata() for each in marks(figure, "Wald")], fit.intervals())
    np.testing.assert_allclose(marks(profile.plot(), "profile")[0].get_xydata(), profile.curves[["value", "change"]])
    search = nlme.search_covariates(intercept(), FRAME, {"level": ["b", "`<b>`"]})
    assert marks(search.plot(), "path")[0].get_ydata()[[0, -1]] == pytest.approx([fit.ofv, search.fit.ofv], abs=0.1)
    assert "&lt;b&gt;" in search._repr_html_() and "`<b>`" not in search._repr_html_()


def test_a_forest_plot_has_ratios_for_a_log_normal_parameter():
    fit = nlme.fit(intercept(level=nlme.LogNormal(10.0, 0.1, {"b": 0.0, "a > 0": 0.0})), FRAME)
    slope, step = fit.estimates["estimate"][["beta_level_b", "beta_level_a > 0"]]
    expected = np.exp([*(slope * (np.percentile(B, [5, 95]) - np.median(B))), step])
    np.testing.assert_allclose(marks(nlme.plot.forest(fit), "effects")[0].get_xdata(), expected)
    boot = fit.bootstrap(20)
    last = marks(nlme.plot.forest(fit, boot), "intervals")[0].get_segments()[-1][:, 0]
    np.testing.assert_allclose(last, np.exp(boot.intervals().loc["beta_level_a > 0"]))


def test_the_command_line_runs_all_four_on_a_stream_and_reports_them(tmp_path, capsys):
    path = written(ORAL.replace("(WT/70)**THETA(4)", "1").replace("0.75\n", ""), oral_study(), tmp_path)
    command = ["fit", str(path), "--out", str(tmp_path / "out")]
    more = ["--covariate", "CL,V=log(WT/70)", "--profile", "KA", "--bootstrap", "5", "--resample", "50"]
    assert main([*command, *more]) == 0
    printed, report = capsys.readouterr().out, (tmp_path / "out/report.html").read_text()
    assert re.search(r"added +CL +log\(WT/70\)", printed) and "5 replicates of 30 subjects" in printed
    assert all(f"<h2>{title}</h2>" in report for title in ("Covariate search", "Profiles", "Bootstrap", "Resampling"))
    assert "Left out" not in report and "beta_CL_log(WT/70)" in pd.read_csv(tmp_path / "out/refits/bootstrap.csv")
    assert main([*command, "--overwrite", "--profile", "Q"]) == 1 and "'Q' is no row" in capsys.readouterr().err
    assert not list((tmp_path / "out/refits").iterdir()) and (tmp_path / "out/run1.ext").exists()
