"""How often each kind of 95% interval holds the truth: python benchmarks/intervals.py [studies] [subjects]"""

import sys
import warnings

import pandas as pd
from studies import TRUTH, Oral, oral_study

import torchnlme as nlme


def covered(subjects, seed):
    fit, truth = nlme.fit(Oral(), oral_study(subjects, seed), seed=seed, progress=False), pd.Series(TRUTH)
    options = {"seed": seed, "progress": False}
    intervals = {
        "Wald": fit.intervals(),
        "profile": fit.profile(**options).intervals,
        "bootstrap": fit.bootstrap(200, **options).intervals(),
        "resampling": fit.resample(500, **options).intervals(),
    }
    return pd.DataFrame({kind: truth.between(ends["lower"], ends["upper"]) for kind, ends in intervals.items()})


if __name__ == "__main__":
    studies, subjects = (int(value) for value in [*sys.argv[1:], *["200", "30"][len(sys.argv) - 1 :]])
    with warnings.catch_warnings(record=True, action="always", category=nlme.FitWarning) as caught:
        shares = sum(covered(subjects, seed).astype(float) for seed in range(studies)) / studies
    print(f"Coverage in {studies} studies of {subjects} subjects, %:\n{(100 * shares).round(1)}")
    print(f"{len(caught)} warnings", *(each.message for each in caught), sep="\n")
