"""Control streams and their data, written for the tests."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import torchnlme as nlme

ORAL = """\
$PROBLEM One compartment, by mouth
$INPUT ID TIME AMT DV WT
$DATA study.csv IGNORE=@
$SUBROUTINES ADVAN2 TRANS2
$PK
; Allometry
CL = THETA(1) * (WT/70)**THETA(4) * EXP(ETA(1))
V = THETA(2) * EXP(ETA(2)) ; litres
KA = THETA(3)
S2 = V
$ERROR
IPRED = F
Y = F + F*EPS(1) + EPS(2)
$THETA (0, 2) ; CL
(0, 30) ; V
(0, 1.2) ; KA
0.75
$OMEGA BLOCK(2) 0.09 0.02 0.04
$SIGMA 0.01 0.0025
$ESTIMATION METHOD=1 INTERACTION PRINT=5
"""


def oral_curve(CL, V, ka, time):
    return 100 * ka / (V * ka - CL) * (np.exp(-CL / V * time) - np.exp(-ka * time))


def oral_study(subjects=30, seed=0):
    rng, rows = np.random.default_rng(seed), []
    for subject in range(1, subjects + 1):
        weight, eta = round(rng.uniform(40, 110)), rng.multivariate_normal([0, 0], [[0.09, 0.02], [0.02, 0.04]])
        rows.append((subject, 0, 100, 0, weight))
        for time in (0.5, 1, 3, 8, 24, 48):
            level = oral_curve(2 * (weight / 70) ** 0.75 * np.exp(eta[0]), 30 * np.exp(eta[1]), 1.2, time)
            rows.append((subject, time, 0, level * rng.normal(1, 0.1) + rng.normal(0, 0.05), weight))
    return pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "DV", "WT"])


def written(text, data, folder):
    """The stream's path. `data` is a DataFrame, or the text of the file."""
    folder = Path(folder)
    (folder / "study.csv").write_text(data if isinstance(data, str) else data.to_csv(index=False))
    (folder / "run1.ctl").write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / "run1.ctl"


def read(text, data):
    with tempfile.TemporaryDirectory() as folder:
        return nlme.read_nonmem(written(text, data, folder))


def stream(data, records, method="METHOD=1 INTERACTION"):
    """With the records that a test does not care about."""
    head = f"$PROBLEM\n$INPUT {' '.join(data.columns)}\n$DATA study.csv IGNORE=@\n"
    usual = {"$THETA": "1", "$OMEGA": "0.1", "$SIGMA": "0.1", "$EST": method}
    tail = "".join(f"{name} {value}\n" for name, value in usual.items() if name not in records)
    return read(f"{head}{records}\n{tail}", data)


def typical(study):
    """PRED on the observations."""
    return nlme.evaluate(study.model, study.data, "fo").table("PRED")["PRED"].to_numpy()


def objective(study):
    return nlme.evaluate(study.model, study.data, study.method, priors=study.priors).ofv
