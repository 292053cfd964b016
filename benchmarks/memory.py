"""The cost of outcomes that remember, against a subject's rows and a chain's states.

python benchmarks/memory.py
"""

import itertools
import time
import warnings

import numpy as np
import torch
from studies import design

import torchnlme as nlme

SUBJECTS, REPLICATES = 100, 50


class Chain(nlme.Model):
    """Each state leads to its neighbours, or if `dense` to all the others."""

    def __init__(self, kind, states=3, dense=False):
        super().__init__()
        self.kind = kind
        self.pairs = [(a, b) for a, b in itertools.permutations(range(states), 2) if dense or abs(a - b) == 1]
        self.up, self.down = nlme.LogitNormal(0.1, omega=0.5), nlme.LogitNormal(0.15, omega=0)

    def forward(self, p, x):
        return self.kind(x, {(a, b): (p.up if b > a else p.down) / 2 for a, b in self.pairs}, first=0)


class Autoregression(nlme.Model):
    def __init__(self, counts):
        super().__init__()
        self.drift, self.kept = nlme.LogNormal(1.0, omega=0.3), nlme.LogitNormal(0.7, omega=0)
        self.family = torch.distributions.Poisson if counts else nlme.AdditiveError(0.5)

    def forward(self, p, x):
        return self.family(p.drift + p.kept * nlme.previous(x, first=0).y)


def seconds(work, *arguments):
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def visits(rows):
    return design(SUBJECTS, np.random.default_rng(0).exponential(size=rows).cumsum())


if __name__ == "__main__":
    warnings.simplefilter("error", nlme.SpeedWarning)
    models = {
        "discrete chain": Chain(nlme.markov.discrete),
        "continuous chain": Chain(nlme.markov.continuous),
        "normal autoregression": Autoregression(counts=False),
        "Poisson autoregression": Autoregression(counts=True),
    }
    print(f"{f'seconds, {SUBJECTS} subjects, once compiled':40}  rows     fit  {REPLICATES} simulations")
    for name, model in models.items():
        nlme.fit(model, nlme.simulate(model, visits(30)), progress=False)
        for rows in (50, 500):
            frame = nlme.simulate(model, visits(rows))
            fit, simulation = seconds(nlme.fit, model, frame), seconds(nlme.simulate, model, frame, REPLICATES)
            print(f"{name:40}{rows:6}{fit:8.2f}{simulation:16.2f}", flush=True)
    print(f"\n{'continuous chain, 50 rows':40}states   first fit   again")
    for dense, states in [*itertools.product([False], range(2, 7)), (True, 6)]:
        model = Chain(nlme.markov.continuous, states, dense)
        frame = nlme.simulate(model, visits(50))
        first, again = (seconds(nlme.fit, model, frame) for _ in range(2))
        print(f"{'all transitions' if dense else 'to neighbours':40}{states:6}{first:12.2f}{again:8.2f}", flush=True)
