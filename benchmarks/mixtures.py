"""How often a mixture's fit finds the highest maximum and keeps the start's numbering, and what a class costs.

python benchmarks/mixtures.py random 0 300 [METHOD]
python benchmarks/mixtures.py cost
"""

import statistics
import sys
import time
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import torch

import torchnlme as nlme

TIMES = np.array([0.5, 1, 2, 4, 8, 12.0])


class Built(nlme.Model):
    def __init__(self, outcome, **parts):
        super().__init__()
        self.outcome = outcome
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, p, x):
        return self.outcome(self, p, x)


def bolus(CL, V, x):
    return 100 / V * torch.exp(-CL / V * x.time)


def fraction(v, contrast, omega):
    return Built(
        lambda m, p, x: m.error(bolus(torch.where(p.group == 1, p.slow * p.CL, p.CL), p.V, x)),
        CL=nlme.LogNormal(4 * v(), omega),
        V=nlme.LogNormal(30 * v(), omega),
        slow=nlme.LogitNormal(min(np.exp(-contrast), 0.95), 0),
        error=nlme.ProportionalError(0.15 * v()),
    )


def ratio(v, contrast, omega):
    return Built(
        lambda m, p, x: m.error(bolus(p.CL * p.ratio**p.group, p.V, x)),
        CL=nlme.LogNormal(4 * v(), omega),
        V=nlme.LogNormal(30 * v(), omega),
        ratio=nlme.LogNormal(np.exp(-contrast), 0),
        error=nlme.ProportionalError(0.15 * v()),
    )


def own_effects(v, contrast, omega):
    level = 4 * v()
    return Built(
        lambda m, p, x: m.error(bolus(p.slow if p.group == 1 else p.fast, p.V, x)),
        fast=nlme.LogNormal(level, omega),
        slow=nlme.LogNormal(level * np.exp(-contrast), omega),
        V=nlme.LogNormal(30 * v(), omega),
        error=nlme.ProportionalError(0.15 * v()),
    )


def three_levels(v, contrast, omega):
    level = 6 * v()
    return Built(
        lambda m, p, x: m.error(bolus(p[f"CL{int(p.group)}"] * p.spread, p.V, x)),
        **{f"CL{k}": nlme.LogNormal(level * np.exp(-k * contrast), 0) for k in range(3)},
        spread=nlme.LogNormal(nlme.fixed(1.0), omega),
        V=nlme.LogNormal(30 * v(), omega),
        error=nlme.ProportionalError(0.15 * v()),
    )


def noisier(v, contrast, omega):
    level = 0.1 * v()
    return Built(
        lambda m, p, x: (m.noisy if p.group == 1 else m.error)(bolus(p.CL, p.V, x)),
        CL=nlme.LogNormal(4 * v(), omega),
        V=nlme.LogNormal(30 * v(), omega),
        error=nlme.ExponentialError(level),
        noisy=nlme.ExponentialError(level * np.exp(contrast)),
    )


def responders(v, contrast, omega):
    return Built(
        lambda m, p, x: m.error(p.base * (1 - p.Emax * x.time / (p.T50 + x.time)) if p.group == 1 else p.base),
        base=nlme.LogNormal(20 * v(), omega),
        Emax=nlme.LogitNormal(0.05 + contrast / 4, omega),
        T50=nlme.LogNormal(2 * v(), 0),
        error=nlme.AdditiveError(1.5 * v()),
    )


def trends(v, contrast, omega):
    return Built(
        lambda m, p, x: torch.distributions.Poisson(p.rate * torch.exp((p.second if p.group else p.first) * x.time)),
        rate=nlme.LogNormal(5 * v(), omega),
        first=nlme.Normal(0.02 * v(), 0),
        second=nlme.Normal(0.02 - contrast / 10, 0),
    )


FAMILIES = [fraction, ratio, own_effects, three_levels, noisier, responders, trends]


def design(subjects):
    return pd.DataFrame({"id": np.repeat(range(subjects), len(TIMES)), "time": np.tile(TIMES, subjects)})


def study(number):
    """The true model, its data, a start with values up to three times off, and whether its classes are alike."""
    rng, family = np.random.default_rng(number), FAMILIES[number % len(FAMILIES)]
    size, contrast = 2 + (family is three_levels), rng.uniform(0.7, 1.5)
    truth = family(lambda: 1.0, contrast, rng.uniform(0.15, 0.3))
    shares = 0.08 + (1 - 0.08 * size) * rng.dirichlet(np.ones(size))
    truth.group = nlme.Mixture(*shares)
    data = nlme.simulate(truth, design(int(rng.integers(60, 300))), seed=number)
    alike = rng.random() < 0.25
    start = family(
        lambda: 3 ** rng.uniform(-1, 1), 0.0 if alike else contrast * 2 ** rng.uniform(-1.5, 1), rng.choice([0.3, 1])
    )
    start.group = nlme.Mixture(*[1 / size] * size)
    return truth, data, start, alike


def outcome(number, method):
    truth, data, start, alike = study(number)
    began = time.perf_counter()
    fit = nlme.fit(start, data, method, seed=number, progress=False)
    seconds, reference = time.perf_counter() - began, nlme.fit(truth, data, method, seed=number, progress=False)
    agreement = (fit.individual["group"] == reference.individual["group"]).mean()
    if not fit.converged:
        return f"not converged: {fit._summary.failure}", seconds
    if fit.loglik < reference.loglik - 1:
        return f"falsely converged: {reference.loglik - fit.loglik:.1f} below", seconds
    same = abs(fit.loglik - reference.loglik) < 0.1
    return "renumbered" if same and not alike and agreement < 0.9 else "reached", seconds


def at_random(first, last, method="saem"):
    counts, times = Counter(), []
    for number in range(int(first), int(last)):
        found, seconds = outcome(number, method)
        counts[found.partition(":")[0]] += 1
        times.append(seconds)
        if found != "reached":
            print(f"{number} ({FAMILIES[number % len(FAMILIES)].__name__}, {seconds:.1f} s): {found}", flush=True)
    print(dict(counts), f"median {statistics.median(times):.2f} s, slowest {max(times):.1f} s")


def ladder(size, omega):
    """With one class, it is a plain model that has as many kinds of parameter."""
    model = Built(
        lambda m, p, x: m.error(bolus(p[f"CL{int(p.group) if size > 1 else 0}"] * p.spread, p.V, x)),
        **{f"CL{k}": nlme.LogNormal(8 * 0.4**k, 0) for k in range(size)},
        spread=nlme.LogNormal(nlme.fixed(1.0), omega),
        V=nlme.LogNormal(30, omega),
        error=nlme.ProportionalError(0.1),
    )
    if size > 1:
        model.group = nlme.Mixture(*[1 / size] * size)
    return model


def cost():
    for subjects in (150, 1000, 10_000):
        seconds = []
        for size in (1, 2, 3, 4):
            data, times = nlme.read_data(nlme.simulate(ladder(size, 0.2), design(subjects))), []
            for seed in range(4):
                began = time.perf_counter()
                assert nlme.fit(ladder(size, 0.5), data, seed=seed, progress=False).converged
                times.append(time.perf_counter() - began)
            seconds.append(statistics.median(times[1:]))  # The first compiles.
        print(f"{subjects} subjects, 1 to 4 classes:", ", ".join(f"{each:.2f} s" for each in seconds), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", nlme.FitWarning)
    {"random": at_random, "cost": cost}[sys.argv[1]](*sys.argv[2:])
