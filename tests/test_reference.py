"""Real studies against quadrature, and against the output of NONMEM, npde and survreg."""

import json
import runpy
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from support import build

import torchnlme as nlme
from torchnlme._results.origin import ITEMS
from torchnlme._results.residuals import npde

CASES = (
    "theophylline warfarin warfarin_weight sleepstudy orange sparse two_compartment weibull_events "
    "toenail epilepsy knee "
    "phenobarbital michaelis_menten censored"
)


def read(path):
    return pd.read_csv(path, na_values=".")


def case_model(folder):
    return runpy.run_path(str(folder / "model.py"))["model"]


@pytest.mark.parametrize("name", CASES.split())
def test_exact_maximum(shared, name):
    folder = shared / "cases" / name
    reference = json.loads((folder / "reference.json").read_text())
    exact, fit = pd.DataFrame(reference["estimates"]).T, nlme.fit(case_model(folder), folder / "data.csv", seed=7)
    assert fit.converged
    assert sorted(fit.estimates.index) == sorted(exact.index)
    assert -2 * fit.loglik == pytest.approx(reference["minus_2_loglik"], abs=10 * fit.loglik_se + 0.02)
    assert ((fit.estimates.loc[exact.index, "estimate"] - exact["estimate"]).abs() <= 0.07 * exact["se"] + 1e-9).all()
    np.testing.assert_allclose(fit.estimates.loc[exact.index, "se"], exact["se"], rtol=0.05)


@pytest.mark.parametrize(("covariates", "deviance"), [(None, 2268.9890), ({"sex": 0.0, "`ph.ecog`": 0.0}, 2241.3337)])
@pytest.mark.parametrize("method", ["saem", "laplace"])
def test_lung_cancer_survival_as_survreg_fits_it(shared, covariates, deviance, method):
    model = build(
        lambda m, p, x: nlme.events.weibull(x, p.Te, p.gamma),
        Te=nlme.LogNormal(100.0, 0, covariates),
        gamma=nlme.LogNormal(1.0, 0),
    )
    fit = nlme.fit(model, nlme.read_data(shared / "peers/lung_tte/data.csv", y="status"), method)
    assert -2 * fit.loglik == pytest.approx(deviance, abs=1e-3)


def test_lung_cancer_survival_with_a_frailty(shared):
    model = build(
        lambda m, p, x: nlme.events.weibull(x, p.Te, p.gamma), Te=nlme.LogNormal(300.0), gamma=nlme.LogNormal(1.0, 0)
    )
    with pytest.warns(nlme.FitWarning, match="omega_Te is at its bound"):
        fit = nlme.fit(model, nlme.read_data(shared / "peers/lung_tte/data.csv", y="status"))
    assert fit.converged
    assert -2 * fit.loglik == pytest.approx(2268.989, abs=0.05)


@pytest.mark.parametrize("as_ode", [False, True])
def test_nonmems_dosing_scenarios(shared, as_ode):
    def forward(m, p, x):
        dosing = {"lag": {2: x.lagt}, "F": {2: x.bioav}, "duration": {2: x.dur2}}
        if not as_ode:
            return m.error(1000 * nlme.pk.linear(x, ka=1.5, CL=1.1, V=20.0, **dosing))
        return m.error(
            50
            * nlme.ode(lambda t, a, p, x: [-1.5 * a[0], 1.5 * a[0] - 0.055 * a[1]], p, x, initial=[0, 0], **dosing)[
                :, 1
            ]
        )

    folder = shared / "peers/dosing_events"
    got = nlme.predict(build(forward, error=nlme.AdditiveError(1)), folder / "data.csv")
    np.testing.assert_allclose(got, read(folder / "table.csv")["CP"], rtol=1e-4, atol=1e-3)


def test_nonmems_ties_and_modelled_rate(shared):
    folder = shared / "peers/dosing_ties_evid2_rate"
    for suffix, conc in [
        ("", lambda x: nlme.pk.linear(x, CL=0.5 * x.X, V=10)),
        ("_modelled_rate", lambda x: nlme.pk.linear(x, CL=5, V=50, rate=20)),
    ]:
        got = nlme.predict(
            build(lambda m, p, x, conc=conc: m.error(conc(x)), error=nlme.AdditiveError(1)),
            folder / f"data{suffix}.csv",
        )
        table = read(folder / f"table{suffix}.csv")
        np.testing.assert_allclose(got.iloc[table["ROW"] - 1], table.iloc[:, -1], rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "ofv", "suffix"), [("fo", 57.32106, "_fo"), ("focei", 92.83087, ""), ("laplace", 93.55870, "_laplace")]
)
def test_nonmems_theophylline(shared, method, ofv, suffix):
    def forward(m, p, x):
        return m.error(320 * p.ka / (p.V * (p.ka - p.k)) * (torch.exp(-p.k * x.time) - torch.exp(-p.ka * x.time)))

    starts = {name: nlme.LogNormal(value, 0.45) for name, value in {"ka": 2.0, "V": 50.0, "k": 0.1}.items()}
    folder = shared / "peers/theophylline_fo_focei_laplace"
    with warnings.catch_warnings(action="ignore", category=nlme.FitWarning):
        fit = nlme.fit(
            build(forward, tuple(starts), **starts, error=nlme.CombinedError(0.3, 0.3)), folder / "data.csv", method
        )
    table = read(folder / f"table{suffix}.csv")
    names = [name for name in table if name in ITEMS]
    assert fit.converged
    assert fit.ofv == pytest.approx(ofv, abs=1e-3)
    assert {"PRED", "WRES"} <= set(names)
    np.testing.assert_allclose(fit.table(*names), table[names], atol=0.02)


def test_nonmems_phenobarbital(shared):
    fit = nlme.fit(case_model(shared / "cases/phenobarbital"), shared / "cases/phenobarbital/data.csv", "focei")
    table, ours = (
        read(shared / "peers/pheno_focei/table.csv").query("DV > 0"),
        fit.table("PRED", "IPRED", "RES", "CWRES", "NPDE", "OBJI", "ID"),
    )
    assert fit.ofv == pytest.approx(586.27606, abs=1e-4)
    np.testing.assert_allclose(ours.iloc[:, :4], table[ours.columns[:4]], atol=5e-3)
    np.testing.assert_allclose(
        fit.standard_errors("sandwich")[["CL", "V", "apgar"]], [0.000210036, 0.0268952, 0.0837623], rtol=0.02
    )
    assert ours.groupby("ID")["OBJI"].first().sum() == pytest.approx(fit.ofv)
    assert np.corrcoef(ours["NPDE"], table["NPDE"])[0, 1] > 0.9


def test_npde_as_the_npde_package_computes_it(shared):
    folder = shared / "peers/npde_theophylline"
    data, simulations = read(folder / "data.csv"), read(folder / "simulations.csv")
    kept = data["Conc"].notna().to_numpy()
    simulated = simulations.iloc[:, -1].to_numpy().reshape(100, -1)[:, kept].T.reshape(12, 10, 100)
    got = npde(data["Conc"][kept].to_numpy().reshape(12, 10), simulated)
    np.testing.assert_allclose(got.ravel(), read(folder / "table.csv")["npde"].dropna(), atol=1e-9)


def test_nonmems_first_order_residuals_on_phenobarbital(shared):
    model = build(
        lambda m, p, x: m.error(nlme.pk.linear(x, CL=p.CL, V=p.V)),
        CL=nlme.LogNormal(0.005, 0.5),
        V=nlme.LogNormal(1.3, 0.4),
        error=nlme.ProportionalError(0.15),
    )
    folder = shared / "peers/pheno_focei"
    fit, names = nlme.fit(model, folder / "data.csv", "fo"), ["PRED", "RES", "WRES"]
    assert fit.ofv == pytest.approx(742.05105, abs=1e-3)
    np.testing.assert_allclose(fit.table(*names), read(folder / "table_fo_base.csv").query("DV > 0")[names], atol=0.02)


def test_nonmems_conditional_and_monte_carlo_residuals(shared):
    starts = {name: nlme.LogNormal(7.4, 0.39) for name in ("CL", "V", "Q", "Vp")}
    model = build(
        lambda m, p, x: m.error(nlme.pk.linear(x, CL=p.CL, V=p.V, Q=p.Q, Vp=p.Vp)),
        tuple(starts),
        **starts,
        error=nlme.ProportionalError(0.77),
    )
    folder = shared / "peers/iv2cpt_saem_residuals"
    fit = nlme.fit(model, folder / "data.csv", "focei")
    ours = fit.table("PRED", "CPRED", "WRES", "CWRES", "EPRED", "EWRES")
    table = read(folder / "table.csv").loc[ours.index]
    assert fit.ofv == pytest.approx(-1121.02837, abs=1e-3)
    np.testing.assert_allclose(
        ours[["PRED", "CPRED", "WRES", "CWRES"]], table[["PRED", "CPRED", "WRES", "CWRES"]], rtol=0.01, atol=0.03
    )
    assert fit.standard_errors()["CL"] / fit.estimates.loc["CL", "estimate"] == pytest.approx(0.0432282, rel=0.01)
    # NONMEM drew 300 samples.
    assert np.median(np.abs(ours["EPRED"] / table["EPRED"] - 1)) < 0.05
    assert np.corrcoef(ours["EWRES"], table["EWRES"])[0, 1] > 0.98
