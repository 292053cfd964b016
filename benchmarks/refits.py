"""What a covariate search, a bootstrap, profiles and a resampling cost, and how often the search errs.

python benchmarks/refits.py times
python benchmarks/refits.py errors [studies]
"""

import statistics
import sys
import time

import numpy as np
from studies import Oral, design

import torchnlme as nlme

TERMS = ["log(wt/70)", "age", "sex", "site", *(f"z{k}" for k in range(8))]
CANDIDATES = dict.fromkeys(("ka", "V", "k"), TERMS)
EFFECTS = {"V": {"log(wt/70)": 1.0, "sex=male": 0.25}, "k": {"age": -0.015}}
TRUE = {("V", "log(wt/70)"), ("V", "sex"), ("k", "age")}


def study(seed, subjects=100):
    """Three of the 36 candidates have an effect."""
    rng, truth = np.random.default_rng(seed), Oral()
    truth.ka, truth.error = nlme.LogNormal(1.0, 0.5), nlme.AdditiveError(0.7)
    truth.V, truth.k = (
        nlme.LogNormal(8.0, 0.2, covariates=EFFECTS["V"]),
        nlme.LogNormal(0.2, 0.3, covariates=EFFECTS["k"]),
    )
    columns = {f"z{k}": rng.standard_normal(subjects) for k in range(8)}
    columns |= {"wt": 70 * rng.lognormal(0, 0.2, subjects), "age": rng.uniform(20, 80, subjects)}
    columns |= {"sex": rng.choice(["female", "male"], subjects), "site": rng.choice(["A", "B", "C"], subjects)}
    frame = design(subjects, [0.5, 1, 2, 4, 6, 9, 12, 24])
    frame = frame.assign(dose=100.0, **{name: values[frame["id"]] for name, values in columns.items()})
    return nlme.simulate(truth, frame, seed=seed)


def times():
    data, fit = study(0), nlme.fit(Oral(), nlme.datasets.warfarin(), progress=False)
    tasks = {
        "36 candidates, 100 subjects": lambda: nlme.search_covariates(Oral(), data, CANDIDATES, progress=False),
        "warfarin, all seven profiles": lambda: fit.profile(progress=False),
        "warfarin, 500 replicates": lambda: fit.bootstrap(500, progress=False),
        "warfarin, 1,000 draws": lambda: fit.resample(1000, progress=False),
    }
    for name, task in tasks.items():
        seconds = []
        for _ in range(3):
            began = time.perf_counter()
            task()
            seconds.append(time.perf_counter() - began)
        print(f"{name}: {statistics.median(seconds):.1f} s", flush=True)


def errors(studies="200"):
    found = []
    for seed in range(int(studies)):
        steps = nlme.search_covariates(Oral(), study(seed), CANDIDATES, seed=seed, progress=False).steps
        kept = set()
        for row in steps[steps["chosen"]].itertuples():
            kept ^= {(row.parameter, row.term)}
        found.append((len(kept & TRUE), len(kept - TRUE)))
    true, false = np.array(found).T
    print(f"Of the true effects, {true.mean() / len(TRUE):.1%} were kept.")
    print(f"Of the false, {false.mean() / (36 - len(TRUE)):.2%}; {(false > 0).mean():.1%} of the studies kept one.")


if __name__ == "__main__":
    {"times": times, "errors": errors}[sys.argv[1]](*sys.argv[2:])
