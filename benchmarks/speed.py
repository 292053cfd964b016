"""Whole fits (estimates, standard errors and likelihood) beside pynlme's, in one run.

python benchmarks/speed.py            everything
python benchmarks/speed.py closed     or: process, events, foce, ode
"""

import itertools
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from studies import Oral, Saturable, Turnover, oral_study, saturable_study, weibull_study

import torchnlme as nlme

PEER = """
import numpy as np, pynlme

def oral(p, x):
    decay = np.exp(-p["k"] * x["time"]) - np.exp(-p["ka"] * x["time"])
    return x["dose"] * p["ka"] / (p["V"] * (p["ka"] - p["k"])) * decay

def fit(frame, seed=0, method="SAEM"):
    start = {"ka": 1.0, "V": 20.0, "k": 0.1}
    options = {"loglik_method": "is", "random_state": seed} if method == "SAEM" else {}
    return pynlme.fit(oral, frame, response="conc", group="id", predictors=["dose", "time"], start=start,
                      transform=dict.fromkeys(start, "log"), method=method, compute_std_errors=True, **options)
"""
peer = {}
exec(PEER, peer)  # It is text so that a fresh process can run it without importing torch.
edits = itertools.count(1)


def timed(function, *args):
    start = time.perf_counter()
    function(*args)
    return time.perf_counter() - start


def whole_fit(model, frame, seed=0, method="saem"):
    fit = nlme.fit(model, frame, method, seed=seed, progress=False)
    assert fit.converged and np.isfinite(fit.loglik) and fit.estimates["se"].notna().any()


def edited():
    """A model that has never been compiled."""
    shift = next(edits) * 1e-9
    return type("Edited", (Oral,), {"forward": lambda m, p, x: m.error(Oral.forward(m, p, x).loc + shift)})()


def report(label, ours, theirs, runs):
    """Each takes a seed. They alternate, so that both meet the same load."""
    pairs = [(timed(ours, seed), timed(theirs, seed)) for seed in range(1, runs + 1)]
    mine, peers = map(statistics.median, zip(*pairs))
    print(f"{label:58}{mine:9.3f} s{peers:9.2f} s{peers / mine:8.1f}x", flush=True)


def closed():
    warfarin, many = nlme.datasets.warfarin(), oral_study(1000)
    whole_fit(Oral(), warfarin)
    report("warfarin, repeated", lambda s: whole_fit(Oral(), warfarin, s), lambda s: peer["fit"](warfarin, s), 15)
    report("warfarin, a new model", lambda s: whole_fit(edited(), warfarin, s), lambda s: peer["fit"](warfarin, s), 7)
    report("1,000 subjects, repeated", lambda s: whole_fit(Oral(), many, s), lambda s: peer["fit"](many, s), 3)


def process():
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "warfarin.csv")
        nlme.datasets.warfarin().to_csv(data, index=False)
        ours = [sys.executable, "-m", "torchnlme", "fit", Path(__file__).parents[1] / "models/warfarin.py", data]
        theirs = [sys.executable, "-c", f"{PEER}\nimport pandas\nfit(pandas.read_csv({str(data)!r}))"]
        runs = (
            lambda _, command=command: subprocess.run(command, check=True, capture_output=True)
            for command in (ours, theirs)
        )
        report("warfarin, the whole process", *runs, 3)


def events():
    (model, frame), warfarin = weibull_study(), nlme.datasets.warfarin()
    whole_fit(model, frame)
    report(
        "repeated events (pynlme: warfarin)",
        lambda s: whole_fit(model, frame, s),
        lambda s: peer["fit"](warfarin, s),
        7,
    )


def foce():
    warfarin = nlme.datasets.warfarin()
    whole_fit(Oral(), warfarin, 0, "foce")
    report(
        "warfarin by FOCE, repeated",
        lambda s: whole_fit(Oral(), warfarin, s, "foce"),
        lambda s: peer["fit"](warfarin, s, "FOCE"),
        5,
    )


def ode():
    many = oral_study(1000)
    for label, model, frame in [
        ("Michaelis-Menten", Saturable(), saturable_study()),
        ("turnover", Turnover(), nlme.datasets.warfarin(records=True)),
    ]:
        first, again = (timed(whole_fit, model, frame) for _ in range(2))
        print(f"{label}: the first fit takes {first:.2f} s, of which {first - again:.2f} s is compiling")
        report(
            f"{label}, repeated (pynlme: 1,000 subjects)",
            lambda s, m=model, f=frame: whole_fit(m, f, s),
            lambda s: peer["fit"](many, s),
            3,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(f"{f'medians, {torch.get_num_threads()} threads':58}{'torchnlme':>11}{'pynlme':>11}{'ratio':>9}")
    benchmarks = {function.__name__: function for function in (closed, process, events, foce, ode)}
    for name in sys.argv[1:] or benchmarks:
        benchmarks[name]()
