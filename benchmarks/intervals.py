"""How often the 95% intervals hold the truth: python benchmarks/intervals.py [studies] [subjects]"""

import sys

import pandas as pd
from studies import TRUTH, Oral, oral_study

import torchnlme as nlme

if __name__ == "__main__":
    studies, subjects = (int(value) for value in [*sys.argv[1:], *["1000", "60"][len(sys.argv) - 1 :]])
    fits, truth = [nlme.fit(Oral(), oral_study(subjects, seed), seed=seed) for seed in range(studies)], pd.Series(TRUTH)
    covered = pd.DataFrame([(fit.estimates["lower"] < truth) & (truth < fit.estimates["upper"]) for fit in fits])
    print(f"{sum(fit.converged for fit in fits)} of {studies} fits of {subjects} subjects converged. Coverage, %:")
    print((100 * covered.mean()).round(1).to_string())
