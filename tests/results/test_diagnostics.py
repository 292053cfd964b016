"""Residuals, covariances and forecasts, where a linear model gives them in closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from support import Line, Oral, build, design, differences, line_data, line_loglik, line_moments, oral_data
from torch import distributions as dist

import torchnlme as nlme


@pytest.fixture(scope="module")
def frame():
    return line_data().iloc[::-1]


@pytest.fixture(scope="module")
def fit(frame):
    return nlme.fit(Line(), frame, "foce")


def test_residuals(fit, frame):
    values, table = fit.estimates["estimate"], fit.table(*nlme._results.origin.ITEMS, replicates=20_000)
    assert table.index.equals(frame.index)
    objectives = line_loglik(frame)(values)
    for label, rows in frame.groupby("id"):
        X, omega, mean, covariance = line_moments(rows, *values)
        own, y, got = (
            mean + X @ omega @ X.T @ np.linalg.solve(covariance, rows["y"] - mean),
            rows["y"],
            table.loc[rows.index],
        )
        weighted = np.linalg.solve(linalg.sqrtm(covariance), y - mean)
        for names, expected, tolerance in [
            ("PRED NPRED PREDI CPRED CPREDI", mean, 1e-6),
            ("RES NRES RESI CRES CRESI", y - mean, 1e-6),
            ("WRES NWRES WRESI CWRES CWRESI", weighted, 1e-6),
            ("IPRED", own, 1e-6),
            ("IRES", y - own, 1e-6),
            ("IWRES", (y - own) / values["error.a"], 1e-6),
            ("OBJI", -2 * objectives[label] - len(rows) * np.log(2 * np.pi), 1e-6),
            ("EPRED", mean, 0.15),
            ("ERES", y - mean, 0.15),
            ("EWRES ECWRES", weighted, 0.06),
            ("NPD", (y - mean) / np.sqrt(covariance.diagonal()), 0.08),
            ("NPDE", np.linalg.solve(np.linalg.cholesky(covariance), y - mean), 0.2),
        ]:
            for name in names.split():
                np.testing.assert_allclose(got[name], expected, atol=tolerance, err_msg=name)


def test_the_table_also_takes_columns_and_refuses_unknown_names(fit, frame):
    table = fit.table("ID", "time", "DV", "eta_base")
    np.testing.assert_array_equal(table[["ID", "time", "DV"]], frame[["id", "time", "y"]])
    np.testing.assert_array_equal(table["eta_base"], fit.individual.loc[frame["id"], "eta_base"])
    with pytest.raises(ValueError, match="no item 'XRES'"):
        fit.table("XRES")


def test_draws_undo_the_shrinkage_of_individual_residuals():
    fit = nlme.evaluate(Oral(), oral_data(300).query("time in (1, 4, 12)"))
    assert fit.table("IWRES")["IWRES"].std() < 0.7
    assert fit.table("IWRES", individual="draw")["IWRES"].std() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(
    "error",
    [nlme.ExponentialError(0.2), nlme.ProportionalError(0.1, correlation_time=3.0), nlme.AdditiveError(0.3)],
    ids=repr,
)
def test_residuals_of_the_true_model_are_standard_normal(error):
    model = Oral(omegas=(0.1, 0.1, 0.1))
    model.error = error
    table = nlme.evaluate(model, nlme.simulate(model, oral_data(200)), "focei").table(
        "WRES", "CWRES", "CWRESI", "EWRES", "ECWRES", "NPDE"
    )
    np.testing.assert_allclose(table.std(), 1, atol=0.07)
    np.testing.assert_allclose(table.mean(), 0, atol=0.1)
    assert (table.corrwith(table.shift(), axis=0).abs() < 0.1).all()


def test_discrepancies_of_counts_and_censored_values_are_standard_normal():
    counts = build(lambda m, p, x: dist.Poisson(p.a), a=nlme.LogNormal(1.0, 0.3))
    fit = nlme.evaluate(counts, nlme.simulate(counts, design(500, [0, 1])))
    assert stats.kstest(fit.table("NPD")["NPD"], "norm").pvalue > 0.001
    with pytest.raises(nlme.ModelError, match="CWRES needs normal observations"):
        fit.table("CWRES")
    frame = oral_data(400).query("time == 24").assign(cens=lambda f: 1 * (f["y"] < 1.5), y=lambda f: f["y"].clip(1.5))
    table = nlme.evaluate(Oral(), frame).table("NPD", "CWRES", "RES")
    assert stats.kstest(table["NPD"], "norm").pvalue > 0.001
    assert (table["CWRES"].isna() == frame["cens"]).all()
    assert (table["RES"].isna() == frame["cens"]).all()


def test_covariances(fit, frame):
    values, each, steps = (
        fit.estimates["estimate"].to_numpy(),
        line_loglik(frame),
        0.01 * fit.estimates["se"].to_numpy(),
    )
    R = -differences(lambda point: each(point).sum(), values, steps)[1]
    scores = np.array([(each(values + step) - each(values - step)) / (2 * step.sum()) for step in np.diag(steps)])
    expected = np.zeros((6, 6))
    for _, rows in frame.groupby("id"):
        precision = np.linalg.inv(line_moments(rows, *values)[3])
        means, spreads = zip(
            *[
                [
                    (a - b) / (2 * step.sum())
                    for a, b in zip(line_moments(rows, *values + step)[2:], line_moments(rows, *values - step)[2:])
                ]
                for step in np.diag(steps)
            ]
        )
        expected += np.array(means) @ precision @ np.array(means).T + 0.5 * np.einsum(
            "pij,qji->pq", precision @ spreads, precision @ spreads
        )
    inverse, S = np.linalg.inv(R), scores @ scores.T
    for kind, matrix in {
        "hessian": inverse,
        "score": np.linalg.inv(S),
        "sandwich": inverse @ S @ inverse,
        "linearised": np.linalg.inv(expected),
    }.items():
        se = np.sqrt(matrix.diagonal())
        np.testing.assert_allclose(fit.standard_errors(kind), se, rtol=2e-3)
        np.testing.assert_allclose(fit.correlation(kind), matrix / np.outer(se, se), atol=2e-3)
        assert fit.condition_number(kind) == pytest.approx(np.linalg.cond(matrix / np.outer(se, se)), rel=1e-2)
    np.testing.assert_allclose(
        nlme.fit(Line(), frame).standard_errors("sandwich"), fit.standard_errors("sandwich"), rtol=0.03
    )


def test_a_singular_matrix_names_the_parameters():
    fit = nlme.fit(Oral(), oral_data(6, seed=1), "focei")
    with pytest.warns(nlme.FitWarning, match="score matrix S is not positive definite in ka"):
        assert fit.standard_errors("score").isna().any()


def test_intervals_respect_each_range(fit):
    ends, table = fit.intervals(1 - 1e-12), fit.estimates
    assert (ends.loc[["omega_base", "omega_slope", "error.a"], "lower"] > 0).all()
    assert ends.loc["corr_base_slope"].abs().max() < 1
    assert table.loc["base", "upper"] == pytest.approx(
        table.loc["base", "estimate"] + 1.959964 * table.loc["base", "se"]
    )


def test_95_percent_intervals_cover_about_95_percent():
    truth = np.array([1, 8, 0.1, 0.5, 0.2, 0.3, 0.7])
    tables = [nlme.fit(Oral(), oral_data(60, seed), seed=seed).estimates for seed in range(60)]
    assert 0.91 < np.mean([(table["lower"] < truth) & (truth < table["upper"]) for table in tables]) < 0.98


def test_information_criteria(fit):
    deviance, subjects, rows = -2 * fit.loglik, np.log(30), np.log(120)
    assert (fit.aic, fit.bic, fit.bicc) == pytest.approx(
        (deviance + 12, deviance + 6 * subjects, deviance + 3 * subjects + 3 * rows)
    )
    assert fit.ofv == pytest.approx(deviance - 120 * np.log(2 * np.pi))


def test_comparison(fit, frame):
    simple = nlme.fit(Line(start={("base", "slope"): nlme.fixed(0.0)}), frame, "foce")
    table = nlme.compare({"simple": simple, "full": fit})
    statistic = 2 * (fit.loglik - simple.loglik)
    assert table.loc["full", ["against", "lrt", "df"]].tolist() == ["simple", statistic, 1]
    assert table.loc["full", "p"] == pytest.approx(stats.chi2.sf(statistic, 1))
    with pytest.raises(ValueError, match="different observations"):
        nlme.compare(fit, nlme.fit(Line(), frame.iloc[1:], "foce"))
    with pytest.raises(ValueError, match="nlme.evaluate"):
        nlme.compare(fit, nlme.fit(Line(), frame))


def test_a_new_subjects_parameters_and_curve(fit):
    rows = pd.DataFrame({"id": "new", "time": [1.0, 2.0], "y": [15.0, 17.0]})
    values = fit.estimates["estimate"]
    X, omega, mean, covariance = line_moments(rows, *values)
    gain = omega @ X.T @ np.linalg.inv(covariance)
    centre, spread = values[:2].to_numpy() + gain @ (rows["y"] - mean), omega - gain @ X @ omega
    forecast = fit.forecast(rows, times=[0, 1.5, 8], level=0.9, draws=20_000)
    np.testing.assert_allclose(forecast.parameters.loc["new", "mode"], centre, atol=1e-6)
    np.testing.assert_allclose(forecast.parameters.loc["new", "sd"], np.sqrt(spread.diagonal()), rtol=0.03)
    basis = np.array([[1, 0], [1, 1.5], [1, 8]])
    half = 1.644854 * np.sqrt((basis @ spread * basis).sum(1))
    assert forecast.curve["time"].tolist() == [0, 1.5, 8]
    np.testing.assert_allclose(forecast.curve["PRED"], basis @ values[:2])
    np.testing.assert_allclose(forecast.curve["upper"] - forecast.curve["IPRED"], half, rtol=0.05)
    unsampled = fit.forecast(rows.drop(columns="y"), draws=20_000).parameters
    np.testing.assert_allclose(unsampled["sd"], values[2:4], rtol=0.03)


def test_a_forecast_before_the_first_row_does_not_move_the_start_of_an_equation():
    def forward(m, p, x):
        return m.error(nlme.ode(lambda t, a, p, x: -0.1 * a, p, x, initial=[p.a])[:, 0])

    frame = design(1, [2, 4]).assign(y=[10.0, 8.0])
    fit = nlme.evaluate(build(forward, a=nlme.LogNormal(10.0), error=nlme.AdditiveError(1)), frame)
    np.testing.assert_allclose(
        fit.forecast(frame, times=[0, 2, 3]).curve["PRED"], 10 * np.exp([np.nan, 0, -0.1]), rtol=1e-5
    )


def test_a_forecast_reads_new_data_as_the_fit_did():
    frame = line_data().rename(columns={"y": "value", "id": "animal"}).assign(cens=1, dose=2.0)
    model = build(lambda m, p, x: m.error(p.a * x.dose), a=nlme.Normal(5.0), error=nlme.AdditiveError(1))
    fit, rows = nlme.fit(model, nlme.read_data(frame, id="animal", y="value", cens=False)), frame.query("animal == 3")
    assert fit.forecast(rows).parameters.loc[(3, "a"), "mode"] == pytest.approx(fit.individual.loc[3, "a"])
    unsampled = rows.assign(value=np.nan)
    assert fit.forecast(unsampled, [1.5]).curve["IPRED"][0] == pytest.approx(2 * fit.model.a.value)
    assert nlme.simulate(fit.model, design(2, [1], dose=2.0, y=np.nan))["y"].notna().all()


def test_display_shows_the_estimates_and_keeps_text_as_text():
    frame = line_data().assign(site=lambda f: np.where(f["id"] % 2, "<b>", "<a>"))
    model = Line()
    model.base.covariates = {"site": 0.0}
    fit = nlme.fit(model, frame)
    assert f"{fit.estimates.loc['slope', 'estimate']:#.4g}" in repr(fit)
    assert "beta_base_site=&lt;b&gt;" in fit._repr_html_()
    assert "<a>" not in fit._repr_html_()
