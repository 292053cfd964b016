"""Times control streams.

python benchmarks/streams.py
    translated models against the same ones written by hand
python benchmarks/streams.py STREAM LISTING [DATA]
    a stream, beside the seconds and the objective in NONMEM's listing of it
"""

import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchnlme as nlme

STREAM = """$PROBLEM
$INPUT ID TIME AMT WT DV
$DATA study.csv IGNORE=@
$SUBROUTINES {routines}
$PK
KA = THETA(1) * EXP(ETA(1))
CL = THETA(2) * (WT/70)**THETA(4) * EXP(ETA(2))
V = THETA(3) * EXP(ETA(3))
S2 = V
$ERROR
Y = F + F*EPS(1) + EPS(2)
$THETA (0, 1) (0, 2) (0, 30) 0.75
$OMEGA 0.25 0.09 0.04
$SIGMA 0.01 0.01
"""
EQUATIONS = """ADVAN13 TOL=6
$MODEL COMP=(DEPOT) COMP=(CENTRAL)
$DES
DADT(1) = -KA*A(1)
DADT(2) = KA*A(1) - CL*A(2)/(V + A(2)/5)"""


class Oral(nlme.Model):
    def __init__(self):
        super().__init__()
        self.ka, self.V = nlme.LogNormal(1.0, omega=0.5), nlme.LogNormal(30.0, omega=0.2)
        self.CL = nlme.LogNormal(2.0, omega=0.3, covariates={"log(wt/70)": 0.75})
        self.error = nlme.CombinedError(0.1, 0.1)

    def forward(self, p, x):
        return self.error(nlme.pk.linear(x, ka=p.ka, CL=p.CL, V=p.V))


class Saturable(Oral):
    def rates(self, t, a, p, x):
        return torch.stack([-p.ka * a[0], p.ka * a[0] - p.CL * a[1] / (p.V + a[1] / 5)])

    def forward(self, p, x):
        return self.error(nlme.ode(self.rates, p, x, initial=[0.0, 0.0])[:, 1] / p.V)


def seconds(model, data, method):
    """The least of three fits, after one that compiles."""
    times = []
    for seed in range(4):
        start = time.perf_counter()
        nlme.fit(model, data, method, seed=seed)
        times.append(time.perf_counter() - start)
    return min(times[1:])


def against_hand_written(folder, subjects=200):
    times, weights = [0, 0.5, 1, 2, 4, 8, 24, 48], np.random.default_rng(0).uniform(40, 110, subjects)
    rows = [(k, hour, 100.0 * (hour == 0), weights[k]) for k in range(subjects) for hour in times]
    design = pd.DataFrame(rows, columns=["id", "time", "amt", "wt"])
    for model, routines in ((Oral(), "ADVAN2 TRANS2"), (Saturable(), EQUATIONS)):
        nlme.simulate(model, design)[[*design, "y"]].to_csv(folder / "study.csv", index=False)
        (folder / "run.ctl").write_text(STREAM.format(routines=routines))
        study = nlme.read_nonmem(folder / "run.ctl")
        for method in ("saem", "focei"):
            translated, own = (seconds(each, study.data, method) for each in (study.model, model))
            print(f"{type(model).__name__}, {method}: {translated:.2f} s, {translated / own:.2f} times the hand's")


def against_a_listing(stream, listing, data=None):
    text = Path(listing).read_text(encoding="latin-1")
    theirs = sum(map(float, re.findall(r"Elapsed (?:estimation|covariance) +time in seconds: *([\d.]+)", text)))
    objectives = re.findall(r"#OBJV:\*+ *(-?[\d.]+)", text)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        fit = nlme.read_nonmem(stream, data=data).fit(progress=False)
    ours = f"{time.perf_counter() - start:.1f} s, OFV {fit.ofv:.3f}"
    print(f"{Path(stream).name}: {ours}; NONMEM {theirs:.1f} s, OFV {objectives[-1] if objectives else 'not given'}")


if __name__ == "__main__":
    if sys.argv[1:]:
        against_a_listing(*sys.argv[1:])
    else:
        with tempfile.TemporaryDirectory() as temporary:
            against_hand_written(Path(temporary))
