"""The Python text, and that no text of a stream can do harm."""

import ast
import re
import warnings

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from streams import ORAL, objective, oral_study, read, stream, written

import torchnlme as nlme
from torchnlme._cli import main

SMALL = oral_study(3)


def test_it_reads_as_if_written_by_hand():
    source = read(ORAL, SMALL).source
    for line in [
        'self.CL = nlme.LogNormal(2, omega=0.3, covariates={"log(WT/70)": 0.75})',
        "self.error = nlme.CombinedError(a=0.05, b=0.1)",
        'self.correlate("CL", "V"',
        "# One compartment, by mouth",
        "# litres",
        "nlme.pk.linear(x, ka=",
    ]:
        assert line in source


@pytest.mark.parametrize(
    ("code", "theta", "declared"),
    [
        ("B = THETA(1)*EXP(ETA(1))", "(0, 2)", "LogNormal(2, omega=0.3)"),
        ("MU_1 = LOG(THETA(1))\nB = EXP(MU_1 + ETA(1))", "2", "LogNormal(2, omega=0.3)"),
        ("MU_1 = THETA(1) + THETA(2)*WT\nB = EXP(ETA(1) + MU_1)", "2 0", 'Normal(2, omega=0.3, covariates={"WT": 0})'),
        (
            "L = LOG(THETA(1)/(1 - THETA(1)))\nB = 1/(1 + EXP(-(L + ETA(1))))",
            "(0, 0.2, 1)",
            "LogitNormal(0.2, omega=0.3)",
        ),
        ("B = THETA(1)*EXP(ETA(1)) + THETA(1)", "(0, 2)", "Normal(nlme.fixed(0), omega=0.3)"),
        ("B = THETA(1)*(1 + ETA(1))", "(0, 2)", "Normal(nlme.fixed(0), omega=0.3)"),
    ],
)
def test_a_theta_and_an_eta_become_one_parameter_only_if_that_changes_nothing(code, theta, declared):
    def study(extra):
        return stream(SMALL, f"$PRED\n{code}\nY = B + EPS(1){extra}\n$THETA {theta}\n$OMEGA 0.09")

    assert f"nlme.{declared}" in study("").source
    assert objective(study("")) == pytest.approx(objective(study(" + 1E-30*SIN(ETA(1))")))


def test_any_order_case_abbreviation_and_line_ending():
    first, *records = re.split(r"(?m)^(?=\$)", ORAL)[1:]
    text = first + "".join(records[::-1]).lower().replace("$estimation", "  $est").replace("$subroutines", "$subs")
    expected = objective(read(ORAL, SMALL))
    assert objective(read(text.replace("\n", "\r\n").encode("utf-16"), SMALL)) == pytest.approx(expected)
    assert objective(read(text.replace("\n", "\r"), SMALL)) == pytest.approx(expected)


def test_the_printed_text_fits_to_the_same_objective(tmp_path, capsys, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    path = written(ORAL + "$PRIOR NWPRI\n$THETAP 3 FIX\n$THETAPV 0.01 FIX", oral_study(), tmp_path)
    assert main(["translate", str(path)]) == 0
    (tmp_path / "model.py").write_text(capsys.readouterr().out)
    command = ["fit", str(tmp_path / "model.py"), str(path), "--method", "focei", "--priors"]
    assert main(command) == 0
    assert f"OFV {nlme.read_nonmem(path).fit().ofv:.2f}" in capsys.readouterr().out


def _shape(source):
    """The code, with the names of parameters left out."""
    return re.sub(r"(attr|value|name)=(['\"]).*?\2", "", ast.dump(ast.parse(source)))


HOSTILE = [
    '"""',
    "'",
    "\\",
    "\x0c",
    "\x85",
    "\u2028",
    "\0",
    "import os",
    "__class__",
    "lambda",
    "coding: utf-7",
    ")",
    "{x}",
]


@settings(max_examples=30)
@given(st.lists(st.sampled_from(HOSTILE) | st.text(st.characters(codec="utf-8", exclude_characters="\r\n"))))
def test_no_comment_label_or_title_becomes_code(pieces):
    def text(words):
        return re.sub(r"(?m)(?<=; ).*|(?<=PROBLEM ).*", lambda _: f"a {words}", ORAL)

    assert _shape(read(text("".join(pieces)), SMALL).source) == _shape(read(text("b"), SMALL).source)


@pytest.mark.parametrize("label", ["forward", "class", "training", "omega_V", "correlate", "None", "error", "items"])
def test_a_label_cannot_take_a_name_that_is_needed(label):
    assert objective(read(ORAL.replace("; CL", f"; {label}"), SMALL)) == pytest.approx(objective(read(ORAL, SMALL)))


def test_a_stream_is_never_run_as_python(tmp_path, capsys):
    for name, more in [("run.ctl", ""), ("run.txt", '"""\n$PROB\n"""')]:
        (tmp_path / name).write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\n{more}")
        assert main(["fit", str(tmp_path / name)]) == 1
    assert not (tmp_path / "ran").exists()


RICH = """\
$PROB
$ABBR REPLACE THETA(K)=THETA(1) DECLARE INTEGER I
$INPUT ID TIME AMT DV WT
$DATA study.csv IGNORE=@ IGNORE=(WT.GT.200) TRANSLATE=(TIME/1)
$SUBS ADVAN6 TOL=5
$MODEL COMP=(GUT,DEFDOSE) COMP=(BODY,DEFOBS)
$MIX
NSPOP = 2
P(1) = THETA(2)
P(2) = 1 - P(1)
$PK
IF (NEWIND.NE.2) N = 0
N = N + 1
I = 0
DO WHILE (I < N)
I = I + 1
ENDDO
MTIME(1) = 2
K = THETA(K)*EXP(ETA(1))*MIXNUM + MPAST(1)
$DES
DADT(1) = -A(1)*I
DADT(2) = A(1) - K*A(2)*T
$ERROR
IF (DV < 1) THEN
F_FLAG = 1
Y = PHI(1 - F)
ELSE
Y = F*EXP(EPS(1))
ENDIF
$THETA (0, 1) (0, 0.5, 1)
$OMEGA BLOCK(1) 0.1
$OMEGA BLOCK(1) SAME
$SIGMA 0.1
$PRIOR NWPRI
$THETAP 1 FIX
$THETAPV 1 FIX
$SIM (1) (2 UNIFORM) SUB=2
$EST METHOD=1 LAPLACE MAXEVAL=0
$COV MATRIX=R
"""
TOKEN = r"\$?\w+|\.\w+\.|\s+|."
WORDS = [*sorted(set(re.findall(TOKEN, RICH + ORAL))), "1E999", "-1", "0", "9" * 30, "&", '"', "²", "x99999", "$PRED"]
EDITS = st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 3), st.lists(st.sampled_from(WORDS), max_size=2)))


@settings(max_examples=400)
@given(st.sampled_from([ORAL, RICH]), EDITS.map(lambda edits: edits[:3]), st.binary(max_size=3))
def test_any_text_gives_a_model_or_a_clear_error(text, edits, tail):
    tokens = re.findall(TOKEN, text)
    for position, length, words in edits:
        position %= len(tokens)
        tokens[position : position + length] = words
    try:
        with warnings.catch_warnings(action="ignore", category=nlme.DataWarning):
            study = read("".join(tokens).encode() + b";" + tail, SMALL)
    except (nlme.ModelError, nlme.DataError) as error:
        assert re.search(r"run1\.ctl|study\.csv", str(error))
    else:
        assert isinstance(study.model, nlme.Model)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (";" * 20_000, "over 10,000 characters"),
        ("\n" * 2_000_000, "at most 1,000,000 bytes"),
        ("IF (WT > 1) THEN\n" * 60, "blocks nest deeper than 50"),
        ("".join(f"I{k} = 0\nDO WHILE (I{k} < 99)\nI{k} = I{k} + 1\n" for k in range(4)) + "ENDDO\n" * 4, "Shorten"),
    ],
    ids=["line", "file", "blocks", "loops"],
)
def test_limits(code, message):
    with pytest.raises(nlme.ModelError, match=message):
        stream(SMALL, f"$PRED\n{code}\nY = THETA(1) + ETA(1) + EPS(1)")


def test_a_long_sum_and_a_long_chain_need_no_deep_recursion():
    chain = "Z = Z*1.0001 + WT\n" * 1500
    study = stream(
        pd.DataFrame({"ID": [1], "WT": 1, "DV": 1}), f"$PRED\nZ = {'WT+' * 2000}1\n{chain}Y = Z + ETA(1) + EPS(1)"
    )
    assert nlme.predict(study.model, study.data).iloc[0] == pytest.approx(12001 * 1.0001**1500 - 10_000)
