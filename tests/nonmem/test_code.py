"""Abbreviated code, against the same arithmetic in NumPy."""

import math

import numpy as np
import pandas as pd
import pytest
from both_routes import _choose
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from streams import objective, stream, typical
from support import density_of

import torchnlme as nlme
from torchnlme._density.jobs import GRADIENT

X = np.array([0.5, 2.0, 3.0, 1.5, 4.0, 2.5])
DATA = pd.DataFrame({"ID": [1, 1, 1, 2, 2, 2], "X": X, "K": [1, 2, 3, 3, 1, 2], "DV": [1.0, 3, 2, 5, 4, 6]})


def value_of(code, before=""):
    return typical(stream(DATA, f"{before}\n$PRED\n{code}\nY = Z + ETA(1) + EPS(1)\n$THETA 2 3 5"))


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("Z = -X**2**THETA(1) / 4*2 - 1.D0", -(X**4) / 2 - 1),
        ("z = x**-1 + &\n  & theta(2) ; continued", 1 / X + 3),
        ("Z = DLOG(X) + LOG10(X) + SQRT(X) + ATAN(X)", np.log(X) + np.log10(X) + np.sqrt(X) + np.arctan(X)),
        ("Z = INT(-X) + MOD(X, 2) + MAX(X, THETA(1), 1)", np.trunc(-X) + X % 2 + np.maximum(X, 2)),
        ("Z = PHI(X - THETA(1)) + GAMLN(X)", stats.norm.cdf(X - 2) + special.gammaln(X)),
        ("L = LOG(X/5/(1 - X/5))\nZ = 3*EXP(L + THETA(1))/(1 + EXP(L + THETA(1)))", 3 / (1 + (5 / X - 1) / math.e**2)),
        ("Z = 0\nIF (X.GT.1.AND..NOT.K==2.OR.X<1) Z = THETA(3)", [5, 0, 5, 5, 5, 0]),
        ("IF (K.EQ.1) THEN\nZ = 1\nELSE IF (X >= 2.5) THEN\nZ = 2\nELSE\nZ = X\nEND IF", [1, 2, 2, 1.5, 1, 2]),
        ("Z = THETA(K)", [2, 3, 5, 5, 2, 3]),
        ("Z = 1\nI = 1\nDO WHILE (I.LE.3)\nZ = Z*THETA(I)\nI = I + 1\nENDDO", [30] * 6),
        ("Z = THETA(1)\nI = 0\nDO WHILE (I.LT.K)\nZ = Z*X\nI = I + 1\nENDDO", 2 * X ** DATA["K"]),
        ("IF (NEWIND.NE.2) S = 0\nS = S + THETA(1)*X\nZ = S", [1, 5, 11, 3, 11, 16]),
        ("IF (NEWIND < 2) P = 7\nZ = P\nP = DV", [7, 1, 3, 7, 5, 4]),
        ("IF (K.EQ.1) H = X\nZ = H", [0.5, 0.5, 0.5, 0.5, 4, 4]),  # It passes from one subject to the next.
        ("IF (K.EQ.1) H = X*EXP(ETA(1))\nZ = H", [0.5, 0, 0, 0, 4, 0]),  # But a random variable is 0.
        ('"FIRST\n" COMMON /PRCOMG/ IDUM1,IDUM2,IMAX\n" IMAX=1000\nZ = X\nWRITE (*,*) Z', X),
    ],
)
def test_code(code, expected):
    np.testing.assert_allclose(value_of(code), expected, rtol=1e-12, atol=1e-14)


def test_replacements():
    before = "$ABBR REPLACE THETA(CL)=THETA(3)\n$ABBR REPLACE THETA(K)=THETA(2,1,3) REPLACE TWO=2"
    np.testing.assert_allclose(value_of("Z = THETA(CL)*TWO + THETA(K)", before), [13, 12, 15, 15, 13, 12])


def _joined(parts):
    (left, a), sign, (right, b) = parts
    if sign == "/":
        return f"({left})/(1+ABS({right}))", a / (1 + abs(b))
    return f"({left}){sign}({right})", {"+": a + b, "-": a - b, "*": a * b}[sign]


ATOMS = st.sampled_from([("X", X), ("THETA(1)", 2 + 0 * X), ("0", 0 * X), ("1", 1 + 0 * X), ("-2.5", 0 * X - 2.5)])
EXPRESSIONS = st.recursive(ATOMS, lambda part: st.tuples(part, st.sampled_from("+-*/"), part).map(_joined))


@settings(max_examples=25)
@given(EXPRESSIONS)
def test_simplifying_and_printing_keep_any_expressions_value(expression):
    study = stream(DATA, f"$PRED\nY = {expression[0]} + ETA(1) + EPS(1)\n$THETA 2")
    np.testing.assert_allclose(nlme.predict(study.model, study.data), expression[1], atol=1e-9)


@pytest.mark.parametrize("compiled", [True, False])
def test_a_branch_that_is_not_taken_spoils_no_derivative(compiled):
    code = "F = THETA(1)*(K - 1)*EXP(ETA(1))\nZ = -1\nIF (F.GT.0) Z = LOG(F) + SQRT(F) + 1/F\nY = Z + EPS(1)"
    study = stream(DATA, f"$PRED\n{code}\n$THETA (0, 1)\n$SIGMA 1 FIX")
    with density_of(study.model, study.data) as density:
        _choose(density, compiled)
        at = density.coordinates.inputs(density.coordinates.start, density.zeros(1, 1, 1))
        slope = float(density.run(GRADIENT, at)[..., 1].sum())
    f, y = (DATA["K"] - 1.0)[DATA["K"] > 1], DATA["DV"][DATA["K"] > 1]
    assert slope == pytest.approx(((y - np.log(f) - f**0.5 - 1 / f) * (1 + f**0.5 / 2 - 1 / f)).sum())


def test_a_value_from_the_subject_before_that_cannot_be_known_is_warned_of():
    with pytest.warns(nlme.DataWarning, match=r"row 5 \(subject 2\): S may be read there before it is set"):
        value_of("S = S + THETA(1)\nZ = S")


def test_exit_makes_those_parameters_impossible():
    records = "$PRED\nIF (THETA(1).LT.{}) EXIT 1 10\nY = THETA(1) + ETA(1) + EPS(1)"
    assert math.isfinite(objective(stream(DATA, records.format(0))))
    with pytest.raises(nlme.ModelError, match="subject 1"):
        objective(stream(DATA, records.format(2)))


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ('" Z = 1', "line 6: verbatim Fortran"),
        ("Z = W", "line 6: W is not set"),
        ("Z = FUNCA(X)", r"line 6: FUNCA\(...\) is not supported"),
        ("Z = THETA(4)", r"line 6: there is no THETA\(4\)"),
        ("Z = (X + 1", "line 6: the statement cannot be read at its end"),
        ("Z = 1\nIF (X > 1) THEN", "line 7: this block has no END IF"),
        ("Z = X > 1", "line 6: a condition and a number"),
        ("CALL MINE(X)", "line 6: CALL MINE"),
        ("Z = " + "(" * 60 + "1" + ")" * 60, "line 6: parentheses nest deeper than 50"),
        ("Z = 1\nDO WHILE (X > 0)\nZ = Z + 1\nENDDO", "line 7: this loop .* never ends"),
        ("Z = 1\nYLO = 0", "line 7: YLO is not supported"),
    ],
)
def test_what_is_refused_names_its_line(code, message):
    with pytest.raises(nlme.ModelError, match="run1.ctl, " + message):
        value_of(code)
