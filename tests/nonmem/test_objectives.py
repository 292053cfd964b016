"""Parameters, priors and methods, on models whose objective has a closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from streams import ORAL, objective, oral_study, read, stream
from support import build

import torchnlme as nlme

RNG = np.random.default_rng(1)
DATA = pd.DataFrame({"ID": np.repeat(range(1, 21), 4), "X": np.tile([0.0, 1, 2, 3], 20)})
DATA["DV"] = 2 + np.repeat(RNG.normal(0, 0.7, 20), 4) + 0.5 * DATA["X"] + RNG.normal(0, 0.4, 80)
Y, Z = DATA["DV"].to_numpy().reshape(20, 4), np.stack([np.ones(4), np.arange(4.0)], 1)
LINE = "$PRED\nY = THETA(1) + ETA(1) + (THETA(2) + ETA(2))*X + EPS(1)\n"
OMEGA = np.array([[0.49, 0.07], [0.07, 0.04]])


def each_ofv(mean, covariance):
    return -2 * stats.multivariate_normal(mean, covariance).logpdf(Y) - 4 * np.log(2 * np.pi)


def line_ofv(theta=(2, 0.5), omega=OMEGA, sigma=0.1):
    return each_ofv(Z @ theta, Z @ omega @ Z.T + sigma * np.eye(4)).sum()


@pytest.mark.parametrize(
    ("records", "omega"),
    [
        ("$OMEGA 0.49 0.04", np.diag([0.49, 0.04])),
        ("$OMEGA (0.7 SD) (0.04 FIX)", np.diag([0.49, 0.04])),
        ("$OMEGA (0.49)x2", np.diag([0.49, 0.49])),
        ("$OMEGA 0.49 0 FIX", np.diag([0.49, 0])),
        ("$OMEGA BLOCK(2) 0.49\n0.07 0.04", OMEGA),
        ("$OMEGA BLOCK(2) SD CORRELATION 0.7 0.5 0.2", OMEGA),
        ("$OMEGA BLOCK(2) CHOLESKY 0.7 0.1 0.3", np.array([[0.49, 0.07], [0.07, 0.1]])),
        ("$OMEGA BLOCK(2) VALUES(0.3, 0.1) FIX", np.array([[0.3, 0.1], [0.1, 0.3]])),
        ("$OMEGA BLOCK(1) 0.2\n$OMEGA BLOCK SAME", np.diag([0.2, 0.2])),
    ],
)
def test_the_forms_of_omega(records, omega):
    assert objective(stream(DATA, f"{LINE}$THETA 2 (-1, 0.5, 1)\n{records}")) == pytest.approx(line_ofv(omega=omega))


@pytest.mark.parametrize("method", ["METH=0", "METHOD=COND", "METHOD=1 LAPLACE", "METHOD=IMP INTER"])
def test_a_bound_a_fixed_value_and_a_shared_variance_hold_at_the_maximum(method):
    study = stream(DATA, f"{LINE}$THETA (0, 1, 1.8) (0.5 FIX)\n$OMEGA BLOCK(1) 0.2\n$OMEGA BLOCK(1) SAME", method)
    with pytest.warns(nlme.FitWarning, match="at its bound, 1.8"):
        fit = study.fit()
    best = optimize.minimize(lambda v: line_ofv((1.8, 0.5), np.eye(2) * np.exp(v[0]), np.exp(v[1])), [-2, -2])
    assert fit.ofv == pytest.approx(best.fun, abs=0.01)


def test_correlated_epsilons_and_exponential_error_are_linearised():
    study = stream(DATA, "$PRED\nY = (2 + X)*EXP(EPS(1)) + EPS(2) + ETA(1)\n$SIGMA BLOCK(2) 0.04 0.01 0.09")
    f = 2 + Z[:, 1]
    assert objective(study) == pytest.approx(each_ofv(f, 0.1 + np.diag(0.04 * f**2 + 0.02 * f + 0.09)).sum())


def test_laplace_without_interaction_takes_the_variance_at_the_typical_value():
    study = stream(DATA, "$PRED\nF = 2 + X + ETA(1)\nY = F + F*EPS(1)", "METHOD=1 LAPLACIAN")
    assert objective(study) == pytest.approx(each_ofv(2 + Z[:, 1], 0.1 + np.diag(0.1 * (2 + Z[:, 1]) ** 2)).sum())


def test_rows_of_one_level_two_record_share_their_epsilons():
    data = DATA.assign(L2=np.tile([1, 1, 1, 1], 20), MDV=0)
    between = data[data["X"] == 1].assign(L2=2, MDV=1, X=1.5)  # It parts two records with the same number.
    data = pd.concat([data, between]).sort_values(["ID", "X"])
    code = "Y = 3 + ETA(1) + EPS(1)\nIF (MOD(X, 2) == 1) Y = 3 + ETA(1) + EPS(2)"
    study = stream(data, f"$PRED\n{code}\n$SIGMA BLOCK(2) 0.49 0.07 0.04")
    assert objective(study) == pytest.approx(each_ofv(np.full(4, 3), 0.1 + np.kron(np.eye(2), OMEGA)).sum())


@pytest.mark.parametrize(("shares", "share"), [("THETA(1)", 0.3), ("THETA(1)**2", 0.09)])
def test_a_mixture(shares, share):
    mix = f"$MIX\nNSPOP = 2\nP(1) = {shares}\nP(2) = 1 - {shares}\n$THETA (0, 0.3, 1)"
    study = stream(DATA, f"$PRED\nB = 2\nIF (MIXNUM == 2) B = 3\nY = B + ETA(1) + EPS(1)\n{mix}")
    classes = [each_ofv(np.full(4, level), 0.1 + 0.1 * np.eye(4)) for level in (2, 3)]
    expected = -2 * special.logsumexp(-0.5 * np.array(classes), 0, np.array([[share], [1 - share]])).sum()
    assert objective(study) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("code", "method"),
    [
        ("Y = EXP(LL)", "METHOD=1 LAPLACE LIKE"),
        ("Y = -2*LL", "METHOD=1 LAPLACE -2LL"),
        ("F_FLAG = 1\nY = EXP(LL)\nIF (X > 1) THEN\nF_FLAG = 2\nY = -2*LL\nENDIF", "METHOD=1 LAPLACE"),
    ],
)
def test_a_likelihood_of_ones_own(code, method):
    study = stream(DATA, f"$PRED\nLL = -(DV - 2 - ETA(1))**2/0.4 - LOG(0.2)/2\n{code}", method)
    assert objective(study) == pytest.approx(each_ofv(np.full(4, 2), 0.1 + 0.2 * np.eye(4)).sum())


def test_the_first_order_method_takes_a_likelihood_only_without_random_effects():
    records = "$PRED\nY = (DV - THETA(1) - ETA(1))**2\n$OMEGA {}\n$EST METHOD=0 -2LL"
    assert stream(DATA, records.format("0 FIX")).fit().ofv == pytest.approx(((Y - Y.mean()) ** 2).sum())
    with pytest.raises(nlme.ModelError, match="line 7: METHOD=0 with"):
        stream(DATA, records.format("1"))


def test_censoring_by_f_flag_is_the_librarys_own():
    code = "F = THETA(1) + ETA(1)\nY = F + 0.5*EPS(1)\nIF (DV < 2) THEN\nF_FLAG = 1\nY = PHI((2 - F)/0.5)\nENDIF"
    study = stream(DATA, f"$PRED\n{code}\n$SIGMA 1 FIX", "METHOD=1 LAPLACE INTER")
    parts = {"level": nlme.Normal(1.0), "error": nlme.AdditiveError(nlme.fixed(0.5))}
    data = DATA.assign(CENS=1 * (DATA["DV"] < 2), DV=DATA["DV"].clip(lower=2))
    own = nlme.fit(build(lambda m, p, x: m.error(p.level + 0 * x.X), **parts), data, "laplace")
    fit = study.fit()
    assert fit.ofv == pytest.approx(own.ofv, abs=1e-4)
    assert len(nlme.plot.predictions(fit).axes) == 2  # The likelihoods are no predictions.


@pytest.mark.parametrize(
    "records",
    [
        "$PRIOR NWPRI\n$THETA 2 0.5\n{omega}$THETAP 1.5 FIX\n$THETAPV 0.25 FIX\n$OMEGAP {mode}$OMEGAPD 9 FIX",
        "$PRIOR NWPRI NTHETA=2 NETA=2 NTHP=1 NETP=2\n$THETA 2 0.5 1.5 FIX 9 FIX\n{omega}$OMEGA 0.25 FIX\n$OMEGA {mode}",
    ],
)
def test_priors_in_both_forms(records):
    records = records.format(omega="$OMEGA BLOCK(2) 0.49 0.07 0.04\n", mode="BLOCK(2) FIX 0.3 0 0.1\n")
    wishart = 9 * (np.linalg.slogdet(OMEGA)[1] + np.trace(np.diag([0.3, 0.1]) @ np.linalg.inv(OMEGA)))
    expected = line_ofv() + 0.5**2 / 0.25 + wishart
    assert objective(stream(DATA, LINE + records)) == pytest.approx(expected)


def test_chained_estimations_end_with_the_last_and_maxeval_0_moves_nothing():
    data = oral_study()
    chained = read(ORAL + "$EST METHOD=SAEM NBURN=500\n$EST METHOD=IMP EONLY=1\n$COV MATRIX=S", data)
    fit, exact = chained.fit(), nlme.fit(chained.model, chained.data)
    assert chained.method == "saem" and fit.converged and fit.loglik == pytest.approx(exact.loglik, abs=0.05)
    np.testing.assert_allclose(fit.estimates["se"], exact.standard_errors("score"), rtol=0.05)
    assert "do not change the model: PRINT, NBURN." in repr(fit)
    still = read(ORAL.replace("PRINT=5", "MAXEVAL=0"), data)
    assert still.fit().estimates["estimate"]["CL"] == pytest.approx(2.0)
    assert still.fit("focei").ofv < still.fit().ofv - 1


@pytest.mark.parametrize(
    ("records", "message"),
    [
        ("$THETA (3, 2) 1", "line 6: a THETA needs an initial value between its bounds"),
        ("$THETA 1 1\n$OMEGA BLOCK(2) 1 2 1", "line 7: this block is not positive definite"),
        ("$THETA 1 1\n$OMEGA BLOCK(2) 1 1", r"line 7: BLOCK\(2\) needs 3 values"),
        ("$THETA 1 1\n$OMEGA 1 0", "line 7: a variance must be above 0"),
        ("$MSFI old.msf", r"line 6: \$MSFI is not supported"),
        ("$EST METHOD=1 CENTERING", "line 6: CENTERING changes the objective"),
        ("$EST METHOD=1 SPEED", "line 6: .* has no option SPEED"),
        ("$EST METHOD=BAYES", "line 6: sampling a posterior"),
        ("$PRIOR TNPRI", "line 6: only NWPRI"),
    ],
)
def test_refusals(records, message):
    with pytest.raises(nlme.ModelError, match=message):
        stream(DATA, LINE + records)
