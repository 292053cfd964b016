"""The files that a run writes, and $SIMULATION."""

import numpy as np
import pandas as pd
import pytest
from streams import ORAL, oral_curve, oral_study, read, stream, written

import torchnlme as nlme
from torchnlme._cli import main

TABLES = """$COVARIANCE
$TABLE ID TIME IPRED CL ETA(1) CWRES NOPRINT ONEHEADER FILE=sdtab1
$TABLE ID WT V ETAS(1:LAST) WRES FIRSTONLY NOAPPEND NOTITLE FORMAT=,1PE15.8 FILE=..\\..\\patab1.csv
"""


def table(path, skip=1):
    return pd.read_csv(path, sep=r"\s+", skiprows=skip)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    path = written(ORAL + TABLES, oral_study(), folder)
    assert main(["fit", str(path), "--out", str(folder / "out")]) == 0
    return folder / "out", nlme.read_nonmem(path).fit()


def test_the_tables(run):
    out, fit = run
    rows, subjects, data = table(out / "sdtab1"), pd.read_csv(out / "patab1.csv"), oral_study()
    assert list(rows) == ["ID", "TIME", "IPRED", "CL", "ETA1", "CWRES", "DV", "PRED", "RES", "WRES"]
    assert list(subjects) == ["ID", "WT", "V", "ETA1", "ETA2", "WRES"]
    value = fit.estimates["estimate"]
    typical = value["CL"] * (data["WT"] / 70) ** value["beta_CL_log(WT/70)"]
    np.testing.assert_allclose(rows["CL"], typical * np.exp(rows["ETA1"]), rtol=2e-4)
    np.testing.assert_allclose(subjects["V"], fit.individual["V"], rtol=1e-7)
    np.testing.assert_allclose(rows["PRED"], oral_curve(typical, value["V"], value["KA"], data["TIME"]), rtol=1e-4)
    np.testing.assert_allclose(rows["CWRES"][data["AMT"] == 0], fit.table("CWRES")["CWRES"], rtol=1e-4)
    assert not rows["CWRES"][data["AMT"] > 0].any()
    assert sorted(each.name for each in out.parent.iterdir()) == ["out", "run1.ctl", "study.csv"]


def test_pharmpy_reads_the_results_in_nonmems_units(run):
    from pharmpy.model.external.nonmem.table import NONMEMTableFile

    out, fit = run
    ext, phi, cov = (NONMEMTableFile(out / f"run1.{ending}").tables[0] for ending in ("ext", "phi", "cov"))
    value, se = fit.estimates["estimate"], fit.standard_errors("sandwich")
    final, errors = ext.final_parameter_estimates, ext.standard_errors
    assert ext.final_ofv == pytest.approx(fit.ofv) and phi.iofv.sum() == pytest.approx(fit.ofv)
    expected = {
        "THETA(1)": value["CL"],
        "OMEGA(2,2)": value["omega_V"] ** 2,
        "OMEGA(2,1)": value["omega_V"] * value["omega_CL"] * value["corr_CL_V"],
        "SIGMA(1,1)": value["error.b"] ** 2,
    }
    assert final[list(expected)].to_dict() == pytest.approx(expected, rel=1e-5)
    assert errors["SIGMA(2,2)"] == pytest.approx(2 * value["error.a"] * se["error.a"], rel=1e-4)
    assert ext.fixed[ext.fixed].index.tolist() == ["SIGMA(2,1)"]
    assert cov.data_frame.loc["THETA(2)", "THETA(2)"] == pytest.approx(se["V"] ** 2, rel=1e-4)
    np.testing.assert_allclose(phi.etas.iloc[:, 1], fit.individual["eta_V"], rtol=1e-4)
    spread = np.sqrt([each.iloc[1, 1] for each in phi.etcs])
    np.testing.assert_allclose(spread, fit.individual["sd_V"] / fit.individual["mean_V"], rtol=0.15)
    assert len(NONMEMTableFile(out / "sdtab1").tables[0].data_frame) == 210


def test_pharmpy_takes_the_folder_for_a_run(tmp_path):
    from pharmpy.tools import read_modelfit_results

    path = written(ORAL + "$COVARIANCE", oral_study(), tmp_path)
    assert main(["fit", str(path), "--out", str(tmp_path)]) == 0
    results, fit = read_modelfit_results(path), nlme.load(tmp_path / "model.fit")
    assert results.ofv == pytest.approx(fit.ofv)
    assert results.parameter_estimates.iloc[2] == pytest.approx(fit.estimates["estimate"]["KA"], rel=1e-5)


def test_a_variable_can_keep_its_value_from_the_pass_at_typical_values(tmp_path):
    text = ORAL.replace("IPRED = F", "IF (COMACT == 1) PREDV = F") + "$TABLE PREDV CIPRED FILE=tab"
    assert main(["fit", str(written(text, oral_study(), tmp_path)), "--out", str(tmp_path)]) == 0
    rows = table(tmp_path / "tab")
    assert rows["PREDV"].equals(rows["PRED"]) and not rows["CIPRED"].equals(rows["PRED"])


def test_nonmems_own_results_are_never_replaced(tmp_path, capsys):
    path = written(ORAL + "$TABLE ID FILE=study.csv", oral_study(), tmp_path)
    command = ["fit", str(path), "--out", str(tmp_path), "--overwrite"]
    assert main(command) == 1 and "study.csv is not torchnlme's" in capsys.readouterr().err
    path.write_text(ORAL)
    (tmp_path / "run1.ext").write_text("NONMEM's")
    assert main(command) == 1 and (tmp_path / "run1.ext").read_text() == "NONMEM's"
    (tmp_path / "run1.ext").unlink()
    assert main(command) == 0 and main([*command, "--method", "saem"]) == 0
    assert "Importance Sampling" in (tmp_path / "run1.ext").read_text()
    assert main(command[:-1]) == 1


DESIGN = pd.DataFrame({"ID": np.repeat(range(1, 2001), 2), "DV": 0, "W": 0})


def test_a_simulation_takes_y_as_written_and_runs_the_code_for_it():
    code = "IF (ICALL.EQ.4) THEN\nCALL RANDOM(2, R)\nW = R\nENDIF\nY = THETA(1)*EXP(ETA(1) + EPS(1))"
    study = stream(DESIGN, f"$PRED\n{code}\n$OMEGA 0.5\n$SIGMA 0.25\n$SIM (5) (6 UNIFORM) ONLYSIM SUBPROBLEMS=2")
    simulated = study.simulate()
    pd.testing.assert_frame_equal(simulated, study.simulate())
    logs = np.log(simulated["DV"].to_numpy()).reshape(-1, 2)
    np.testing.assert_allclose(np.cov(logs.T), [[0.75, 0.5], [0.5, 0.75]], atol=0.05)
    assert simulated["replicate"].max() == 2 and simulated["W"].between(0, 1).all()
    assert simulated["W"].var() == pytest.approx(1 / 12, rel=0.05)
    with pytest.raises(nlme.ModelError, match="only simulates"):
        study.fit()


def test_a_stream_that_only_simulates_needs_no_likelihood(tmp_path):
    code = "IF (ICALL == 4) THEN\nN = 0\nT = 0\nCALL RANDOM(2, R)\nDV = 0\nIF (R < THETA(1)) DV = 1\nENDIF"
    text = f"$PROB\n$INPUT ID DV W\n$DATA study.csv IGNORE=@\n$PRED\n{code}\n$THETA 0.2\n$OMEGA 1\n"
    path = written(text + "$SIM (1) (2 UNI) ONLYSIM\n$TABLE ID DV NOAPPEND FILE=sim", DESIGN, tmp_path)
    assert main(["fit", str(path), "--out", str(tmp_path / "out")]) == 0
    assert table(tmp_path / "out/sim")["DV"].mean() == pytest.approx(0.2, abs=0.02)


def test_counts_are_simulated_by_a_loop_that_draws():
    loop = "T = 0\nN = -1\nDO WHILE (T < 1)\nCALL RANDOM(2, R)\nT = T - LOG(1 - R)/THETA(1)\nN = N + 1\nENDDO\nDV = N"
    study = stream(DESIGN, f"$PRED\nIF (ICALL == 4) THEN\n{loop}\nENDIF\n$THETA 3\n$SIM (1) (2 UNI) ONLYSIM")
    counts = study.simulate()["DV"]
    assert (counts.mean(), counts.var()) == pytest.approx((3, 3), rel=0.08)


def test_each_subproblem_is_simulated_and_then_estimated(tmp_path):
    text = ORAL + "$SIM (7) SUBPROBLEMS=2\n$TABLE ID DV NOAPPEND FILE=sim"
    assert main(["fit", str(written(text, oral_study(60).assign(DV=0), tmp_path)), "--out", str(tmp_path / "out")]) == 0
    assert (tmp_path / "out/sim").read_text().count("TABLE NO.") == 2
    assert "Subproblem=2" in (tmp_path / "out/run1.ext").read_text()
    estimates = read(text, oral_study(60).assign(DV=0)).fit().estimates.loc[["CL", "V", "KA"]]
    assert (abs(estimates["estimate"] - [2, 30, 1.2]) < 3.5 * estimates["se"]).all()
