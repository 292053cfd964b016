"""PREDPP's compartments, against matrix exponentials and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.special import lambertw
from streams import stream, typical

import torchnlme as nlme

TIMES = np.array([0.5, 2.0, 6.0, 20.0])
SINGLE = pd.DataFrame({"ID": 1, "TIME": [0, *TIMES], "AMT": [100, 0, 0, 0, 0], "DV": 1.0})
K, OUT, BACK, KA = 0.2, (0.5, 0.1), (0.3, 0.05), 1.5


def predicted(data, routines, pk, rest="", error="Y = F + ETA(1) + EPS(1)"):
    return typical(stream(data, f"$SUBROUTINES {routines}\n$PK\n{pk}\n$ERROR\n{error}\n{rest}"))


def rows(*values, columns="TIME AMT EVID"):
    return pd.DataFrame(values, columns=columns.split()).assign(ID=1, DV=1.0)


def rate_matrix(peripheral, depot):
    """The central compartment comes first, and the depot last."""
    matrix = np.zeros((1 + peripheral + depot,) * 2)
    for k in range(1, peripheral + 1):
        matrix[k, 0], matrix[0, k] = OUT[k - 1], BACK[k - 1]
    matrix[0, -1] += KA * depot
    return matrix - np.diag(matrix.sum(0) + K * np.eye(len(matrix))[0])


def exponents(peripheral):
    return zip(("ALPHA", "BETA", "GAMMA"), np.sort(np.linalg.eigvals(rate_matrix(peripheral, 0))) * -1)


TWO, THREE = dict(exponents(1)), dict(exponents(2))
AOB = (TWO["ALPHA"] - 0.3) / (0.3 - TWO["BETA"])


@pytest.mark.parametrize(
    ("routines", "peripheral", "depot", "given"),
    [
        ("ADVAN1", 0, 0, {"K": K}),
        ("ADVAN2 TRANS2", 0, 1, {"CL": 2, "V": 10}),
        ("ADVAN3 TRANS1", 1, 0, {"K": K, "K12": 0.5, "K21": 0.3}),
        ("ADVAN3 TRANS3", 1, 0, {"CL": 2, "V": 10, "Q": 5, "VSS": 10 + 5 / 0.3}),
        ("ADVAN4 TRANS4", 1, 1, {"CL": 2, "V2": 10, "Q": 5, "V3": 5 / 0.3}),
        ("ADVAN3 TRANS5", 1, 0, TWO | {"AOB": AOB}),
        ("ADVAN=4, TRANS=6", 1, 1, TWO | {"K32": 0.3}),
        ("ADVAN11 TRANS4", 2, 0, {"CL": 2, "V1": 10, "Q2": 5, "V2": 5 / 0.3, "Q3": 1, "V3": 20}),
        ("ADVAN11 TRANS6", 2, 0, THREE | {"K21": 0.3, "K31": 0.05}),
        ("ADVAN12", 2, 1, {"K": K, "K23": 0.5, "K32": 0.3, "K24": 0.1, "K42": 0.05}),
        ("ADVAN5\n$MODEL COMP=(DEPOT) COMP=(CENTRAL) COMP=P", 1, 1, {"K12": KA, "K20": K, "K2T3": 0.5, "K32": 0.3}),
    ],
)
def test_linear_models_give_the_amount_if_there_is_no_scale(routines, peripheral, depot, given):
    pk = "\n".join(f"{name} = {float(value.real)!r}*THETA(1)" for name, value in (given | {"KA": KA}).items())
    expected = [100 * expm(rate_matrix(peripheral, depot) * time)[0, -depot] for time in TIMES]
    np.testing.assert_allclose(predicted(SINGLE, routines, pk), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("routines", "rest"), [("ADVAN10", ""), ("ADVAN13 TOL=9", "$MODEL NCOMP=1\n$DES\nDADT(1) = -VM*A(1)/(KM + A(1))")]
)
def test_saturable_elimination(routines, rest):
    expected = 30 * lambertw(100 / 30 * np.exp((100 - 8 * TIMES) / 30)).real / 4
    np.testing.assert_allclose(predicted(SINGLE, routines, "VM = 8\nKM = 30\nS1 = 4", rest), expected, rtol=1e-5)


def test_another_compartments_amount_beside_a_closed_form():
    found = predicted(SINGLE, "ADVAN2", "K = 0.2\nKA = 1.5", error="Y = A(1) + 2*F + ETA(1) + EPS(1)")
    expected = [100 * expm(rate_matrix(0, 1) * time)[:, 1] @ [2, 1] for time in TIMES]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(("rate", "pk", "length"), [(-2, "D1 = 4", 4), (-1, "R1 = 10", 5), (25, "", 2)])
def test_lag_bioavailability_and_infusions(rate, pk, length):
    data = SINGLE.assign(RATE=[rate, 0, 0, 0, 0])
    running = np.clip(TIMES - 1, 0, length)
    expected = 50 / length / K * -np.expm1(-K * running) * np.exp(-K * (TIMES - 1 - running))
    found = predicted(data, "ADVAN1", f"K = 0.2\nALAG1 = 1\nF1 = 0.5\n{pk}")
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_an_additional_dose_takes_the_bioavailability_at_its_entry():
    data = rows((0, 100, 1, 1, 5, 1.0), (2, 0, 0, 0, 0, 1.0), (8, 0, 0, 0, 0, 0.5), columns="TIME AMT EVID ADDL II B")
    expected = [100 * np.exp(-0.4), 100 * np.exp(-1.6) + 50 * np.exp(-0.6)]
    np.testing.assert_allclose(predicted(data, "ADVAN1", "K = 0.2\nF1 = B"), expected)


@pytest.mark.parametrize(("timing", "exponent"), [("", 0.1 * 2 + 0.3 * 3), ("CALLFL=1", 0.2 * 5)])
def test_when_pk_reads_a_covariate(timing, exponent):
    data = rows((0, 100, 1, 0.2), (2, 0, 2, 0.1), (5, 0, 0, 0.3), columns="TIME AMT EVID C")
    np.testing.assert_allclose(predicted(data, "ADVAN1", f"{timing}\nK = C"), [100 * np.exp(-exponent)])


def test_error_code_for_observations_only_leaves_other_rows_alone():
    data = rows((0, 0, 0), (1, 100, 1), (2, 0, 0)).assign(DV=[3.0, 0, 4])
    error = "CALLFL=0\nY = LAST + ETA(1) + EPS(1)\nLAST = DV"
    np.testing.assert_allclose(predicted(data, "ADVAN1", "K = 1\nIF (TIME == 0) LAST = 9", error=error), [9, 3])


def test_initial_amounts_and_a_model_event_time():
    pk = "A_0(1) = 7*THETA(1)\nMTIME(1) = 3\nK = 0.1 + 0.3*MPAST(1)"
    expected = 107 * np.exp(-0.1 * TIMES - 0.3 * np.maximum(TIMES - 3, 0))
    np.testing.assert_allclose(predicted(SINGLE, "ADVAN1", pk), expected, rtol=1e-5)


def test_a_short_window_in_the_equations_is_not_stepped_over():
    rest = "$MODEL NCOMP=1\n$DES\nIN = 0\nIF (T - 10 > 1 .AND. T < 11.001) IN = 1000\nDADT(1) = IN"
    np.testing.assert_allclose(predicted(SINGLE, "ADVAN6 TOL=6", "", rest), [100, 100, 100, 101], rtol=1e-6)


def test_at_a_steady_state_time_counts_from_the_dose():
    data = rows((100, 100, 1, 1, 12), (101, 0, 0, 0, 0), columns="TIME AMT EVID SS II")
    rest = "$MODEL NCOMP=1\n$DES\nK = 0\nIF (T >= 2) K = 0.2\nDADT(1) = -K*A(1)"
    np.testing.assert_allclose(predicted(data, "ADVAN13", "", rest), [100 / -np.expm1(-2) * np.exp(-0.2)], rtol=1e-5)


def test_urine_is_collected_in_the_output_compartment():
    events = (0, 100, 1, 1), (1, 0, 2, 2), (3, 0, 0, -2), (4, 0, 2, 2), (6, 0, 0, 2), (6, 0, 0, 1)
    found = predicted(rows(*events, columns="TIME AMT EVID CMT"), "ADVAN1", "K = 0.2\nF0 = 0.5\nS2 = 2\nS1 = 10")
    left = 100 * np.exp(-K * np.array([1, 3, 4, 6]))
    np.testing.assert_allclose(found, [(left[0] - left[1]) / 4, (left[2] - left[3]) / 4, left[3] / 10], rtol=1e-5)


@pytest.mark.parametrize(
    ("routines", "pk", "rest", "message"),
    [
        ("ADVAN3 TRANS4", "CL = 1\nV = 1", "", "line 4: ADVAN3 TRANS4 needs V1"),
        ("ADVAN1 TRANS4", "", "", "line 4: ADVAN1 has no TRANS4"),
        ("ADVAN1 OTHER=mine.f90", "K = 1", "", "line 4: a user's subroutine"),
        ("ADVAN6", "", "$MODEL NCOMP=1\n$DES\nIF (T < 1) H = A(1)\nH = H\nDADT(1) = H", "solver's last call"),
    ],
)
def test_refusals(routines, pk, rest, message):
    with pytest.raises(nlme.ModelError, match=message):
        predicted(SINGLE, routines, pk, rest)
