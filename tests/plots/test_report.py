import base64
import csv
import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from plots.studies import Decay, Weibull, decay_data, decay_fit, event_data, line

import torchnlme as nlme
from torchnlme import _report
from torchnlme._report import write_report

TABLES = {"estimates.csv", "individual.csv", "history.csv", "covariance.csv", "residuals.csv"}
FORMULAS = ["=1+1", "+SUM(A1)", "-2+3", "@x"]
MARKUP = ["<script>document.title='x'</script>", "<i>a</i>&amp;", '"><b>b', "$x^$", "被験者"]


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A fit whose file name, column names, identifiers and levels all look like formulas or markup."""
    folder, data = tmp_path_factory.mktemp("report"), decay_data(24)
    data["id"] = np.repeat([*FORMULAS, *MARKUP, "-7", *(f"s{n}" for n in range(14))], 6)
    data["arm"] = data.arm.map({"a": "<s>a</s>", "b": "<u>b</u>"})
    source = folder / ("a&amp;b.csv" if os.name == "nt" else "<em>a&amp;b.csv")
    data[data.columns[::-1]].rename(columns={"id": "=<i>who"}).to_csv(source, index=False)
    model = Decay()
    model.V = nlme.LogNormal(10.0, omega=0.3, covariates={"arm": 0.0})
    fit = nlme.fit(model, nlme.read_data(source, id="=<i>who"))
    write_report(fit, folder / "out")
    return fit, folder / "out", source


def test_the_tables_hold_the_fit_in_full_precision(awkward):
    fit, folder, _ = awkward
    assert {path.name for path in folder.iterdir()} == TABLES | {"report.html"}

    def read(name):
        return pd.read_csv(folder / f"{name}.csv", index_col=0)

    pd.testing.assert_frame_equal(read("estimates"), fit.estimates, rtol=1e-12, atol=0)
    for name, table in {"history": fit.history, "covariance": fit.covariance(), "individual": fit.individual}.items():
        np.testing.assert_allclose(read(name), table, rtol=1e-11, atol=1e-15)
    np.testing.assert_allclose(read("residuals"), fit.table().drop(columns="ID"), rtol=1e-11)


def test_no_cell_is_a_formula_and_negative_numbers_stay_numbers(awkward):
    _, folder, _ = awkward
    cells = {}
    for name in TABLES:
        with (folder / name).open(newline="", encoding="utf-8") as file:
            cells[name] = list(csv.reader(file))
    first = [row[0] for row in cells["individual.csv"]]
    assert first[:11] == ["'=<i>who", *(f"'{text}" for text in FORMULAS), *MARKUP, "-7"]
    signed = [cell for rows in cells.values() for row in rows for cell in row if cell.startswith(tuple("=+-@"))]
    assert len(signed) > 100 and all(float(cell) < 0 for cell in signed)


@pytest.fixture
def browser(tmp_path):
    webdriver = pytest.importorskip("selenium.webdriver")
    binary, driver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not binary or not driver:
        pytest.skip("Chromium and its driver are not on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    flags = ["headless", "no-first-run", f"user-data-dir={tmp_path / 'profile'}", "window-size=1100,900"]
    flags += [f"disable-{part}" for part in ("gpu", "quic", "background-networking", "component-update", "sync")]
    for flag in flags + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        yield session


def test_the_page_stands_alone_in_a_browser_and_shows_the_data_as_text(awkward, browser, tmp_path):
    fit, folder, source = awkward
    page = tmp_path / "alone.html"
    shutil.copy(folder / "report.html", page)
    browser.get(page.as_uri())

    def each(selector, value):
        return browser.execute_script(
            f"return [...document.querySelectorAll(arguments[0])].map(e => e.{value})", selector
        )

    assert source.name in browser.title and each("h1", "textContent") == [browser.title]
    assert not each("script, i, s, u, em, td b, link, iframe", "outerHTML")
    assert each("#individual-parameters tr > :first-child", "textContent")[:10] == ["=<i>who", *FORMULAS, *MARKUP]
    estimates = each("#estimates td", "textContent")
    position = estimates.index("beta_V_arm=<u>b</u>")
    assert float(estimates[position + 1]) == pytest.approx(fit.estimates.estimate["beta_V_arm=<u>b</u>"], rel=1e-3)
    assert len(widths := each("img", "naturalWidth")) == 7 and min(widths) > 400
    assert each("nav a", "hash.slice(1)") == each("section", "id")
    assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
    assert not browser.execute_script("return performance.getEntriesByType('resource')")
    assert not browser.get_log("browser")


def test_what_does_not_apply_is_left_out_with_the_reason(tmp_path):
    write_report(nlme.evaluate(Weibull(), event_data(repeated=False, n=4)), tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall('<img alt="([^"]*)"', page) == ["Individual fits", "Visual predictive check"]
    assert "Left out: Event data has no residuals" in page and "no random effect" in page
    assert {path.name for path in tmp_path.iterdir()} > TABLES


def test_a_fit_without_its_model_keeps_its_tables_and_no_older_ones(tmp_path):
    decay_fit().save(tmp_path / "model.fit")
    (tmp_path / "residuals.csv").write_text("of an earlier fit")
    write_report(nlme.load(tmp_path / "model.fit"), tmp_path)
    assert {path.name for path in tmp_path.glob("*.csv")} == TABLES - {"residuals.csv"}
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<img") == 1 and page.count("Left out: This needs the fit") == 6


def test_many_subjects_are_sampled_for_the_plots_alone(tmp_path, monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("<b>broken</b>")

    fit = decay_fit()
    monkeypatch.setattr(_report, "_MOST_SUBJECTS", 20)
    for name in ("convergence", "individuals", "residuals", "random_effects", "vpc"):
        monkeypatch.setattr(nlme.plot, name, broken)
    write_report(fit, tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "a random sample of 20 of the 90 subjects" in page and page.count("&lt;b&gt;broken") == 5
    assert b"Individual prediction" in base64.b64decode(re.search('base64,([^"]*)', page)[1])
    assert len(pd.read_csv(tmp_path / "residuals.csv")) == 540
    predicted, y = line(nlme.plot.predictions(_report._sample(fit)).axes[1], "points")
    assert len(y) == 120
    np.testing.assert_allclose(predicted, fit.table("DV", "IPRED").set_index("DV").IPRED[y])
