"""First fits of models of realistic size, compiling included, each in its own process.

python benchmarks/sizes.py                  everything
python benchmarks/sizes.py target organs    or: markov, items, visits, carry_over
python benchmarks/sizes.py states           the cost of ten times as many; or: parameters, occasions
"""

import functools
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from studies import design

import torchnlme as nlme

ROUGH = 1.3  # A model's `off` multiplies or divides its true values. Fits start this far off.


class Target(nlme.Model):
    """Free drug, free target and their complex. Binding is a thousand times as fast as elimination."""

    def __init__(self, off=1.0):
        super().__init__()
        self.CL, self.V, self.R0 = (nlme.LogNormal(value, 0.3 * off) for value in (0.25 * off, 4 / off, 6 * off))
        self.kdeg, self.kint, self.KD = (nlme.LogNormal(value, 0) for value in (0.4 / off, 0.1 * off, 0.5 * off))
        self.drug, self.target = nlme.ExponentialError(0.15 * off), nlme.ExponentialError(0.1 * off)

    def rates(self, t, a, p, x):
        binding = 100 * (a[0] / p.V * a[1] - p.KD * a[2])
        drug = -p.CL / p.V * a[0] - p.V * binding
        return torch.stack([drug, p.kdeg * (p.R0 - a[1]) - binding, binding - p.kint * a[2]])

    def forward(self, p, x):
        a = nlme.ode(self.rates, p, x, initial=[0.0, p.R0, 0.0])
        return {1: self.drug(a[:, 0] / p.V), 2: self.target(a[:, 1] + a[:, 2])}


def target():
    """60 subjects at three dose levels, with 8 samples of free drug and 8 of total target."""
    frame = design(60, [0, *np.repeat([0.1, 0.5, 1, 3, 7, 14, 21, 28], 2)])
    frame["amt"] = 100.0 * 3 ** (frame["id"] % 3) * (frame["time"] == 0)
    return Target, frame.assign(dvid=np.tile([1, *[1, 2] * 8], 60))


class Organs(nlme.Model):
    """Blood, and organs whose uptake is limited by their flow. The first organ clears the drug."""

    def __init__(self, states, off=1.0):
        super().__init__()
        self.CL, self.Kp, self.Q = (nlme.LogNormal(value, 0.3 * off) for value in (40 * off, 3 / off, 300 * off))
        self.error = nlme.ExponentialError(0.15 * off)
        flows, volumes = np.geomspace(10, 1, states - 2), np.geomspace(1, 100, states - 2)
        self.flows = [0.25, *(0.75 * flows / flows.sum()).tolist()]  # Shares of the cardiac output, Q.
        self.volumes = [2.0, *(60 * volumes / volumes.sum()).tolist()]

    def rates(self, t, a, p, x):
        blood, leaving = a[0] / 5, a[1:] / (p.Kp * a.new_tensor(self.volumes))
        uptake = p.Q * a.new_tensor(self.flows) * (blood - leaving)
        return torch.cat([-uptake.sum()[None], uptake[:1] - p.CL * leaving[:1], uptake[1:]])

    def forward(self, p, x):
        return self.error(nlme.ode(self.rates, p, x, initial=[0.0] * (1 + len(self.flows)))[:, 0] / 5)


def organs(states=15):
    """60 subjects, with 11 samples during and after an infusion."""
    frame = design(60, [0, 0.25, 0.5, 0.75, 1, 2, 3, 4, 6, 8, 12, 24])
    dosed = frame["time"] == 0
    return functools.partial(Organs, states), frame.assign(amt=50.0 * dosed, rate=100.0 * dosed)


class Markov(nlme.Model):
    """A daily grade from 0 to 3, whose odds depend on the day before's and on a drug's effect."""

    def __init__(self, off=1.0):
        super().__init__()
        self.base, self.slope = nlme.Normal(-2 * off, 0.8 * off), nlme.LogNormal(0.8 / off, 0.4 * off)
        self.onset, self.gap1, self.gap2 = (nlme.LogNormal(value * off, 0) for value in (0.05, 1.5, 2.0))
        self.after1, self.after2, self.after3 = (nlme.Normal(value / off, 0) for value in (1.0, 2.0, 3.0))

    def forward(self, p, x):
        memory = p.after1 * (x.previous == 1) + p.after2 * (x.previous == 2) + p.after3 * (x.previous == 3)
        effect = p.slope * x.dose * -torch.expm1(-p.onset * x.time)
        return nlme.ordinal(p.base + memory + effect, [0.0, p.gap1, p.gap1 + p.gap2])


def markov(subjects=400, days=100):
    """Each day's grade is drawn for every grade that could precede it, and the chain then picks among those."""
    frame = design(subjects, np.repeat(np.arange(1, days + 1), 4))
    frame = frame.assign(dose=1.0 + frame["id"] % 2, previous=frame.index % 4)
    grades = nlme.simulate(Markov(), frame)["y"].to_numpy().astype(int).reshape(subjects, days, 4)
    previous = np.zeros((subjects, days), dtype=int)
    for day in range(1, days):
        previous[:, day] = grades[np.arange(subjects), day - 1, previous[:, day - 1]]
    return Markov, frame.assign(y=grades.ravel())[frame["previous"] == previous.repeat(4)]


class Items(nlme.Model):
    """A graded response model: each item has a discrimination and three cuts, on one trait that worsens."""

    def __init__(self, count, off=1.0):
        super().__init__()
        self.trait, self.slope = nlme.Normal(nlme.fixed(0.0), nlme.fixed(1.0)), nlme.Normal(0.3 * off, 0.2 * off)
        # The log of the discrimination, the first cut, and the logs of two gaps.
        truth = np.random.default_rng(0).normal([0.3, -1.0, 0.2, 0.2], [0.2, 0.4, 0.2, 0.2], (count, 4))
        self.items = torch.nn.Parameter(torch.tensor(truth + np.log(off)))

    def forward(self, p, x):
        discrimination, cut, gap1, gap2 = self.items[x["item"].long()].unbind(1)
        cuts = [cut, cut + gap1.exp(), cut + gap1.exp() + gap2.exp()]
        return nlme.ordinal(discrimination.exp() * (p.trait + p.slope * x.time), cuts)


def items(count=20):
    """150 subjects, who answer every item at four visits."""
    frame = design(150, np.repeat([0, 1, 2, 3], count))
    return functools.partial(Items, count), frame.assign(item=frame.index % count)


class Visits(nlme.Model):
    """Single doses that wash out between occasions."""

    def __init__(self, off=1.0):
        super().__init__()
        self.CL, self.V = (nlme.LogNormal(value, 0.3 * off, iov=0.2 * off) for value in (3 * off, 30 / off))
        self.error = nlme.ExponentialError(0.15 * off)

    def forward(self, p, x):
        return self.error(100 / p.V * torch.exp(-p.CL / p.V * x.since))


def visits(occasions=20):
    """40 subjects, with three samples on each occasion."""
    frame = design(40, np.add.outer(168 * np.arange(occasions), [1, 6, 18]).ravel())
    return Visits, frame.assign(occ=1 + frame["time"] // 168, since=frame["time"] % 168)


class CarryOver(nlme.Model):
    """Daily oral doses, of which some is left at the next, so that each occasion's effects reach all later rows."""

    def __init__(self, off=1.0):
        super().__init__()
        values = 1 * off, 2 * off, 50 / off
        self.ka, self.CL, self.V = (nlme.LogNormal(value, 0.3 * off, iov=0.2 * off) for value in values)
        self.error = nlme.ExponentialError(0.15 * off)

    def forward(self, p, x):
        return self.error(nlme.pk.linear(x, ka=p.ka, CL=p.CL, V=p.V))


def carry_over():
    """40 subjects, with four samples on each of eight days."""
    frame = design(40, np.add.outer(24 * np.arange(8), [0, 0.5, 2, 6, 23]).ravel())
    return CarryOver, frame.assign(occ=1 + frame["time"] // 24, amt=100.0 * (frame["time"] % 24 == 0))


# Each is a label, then a study and its arguments. A study gives a model's class, and a design or data.
CASES = {
    "target": [("target-mediated, 3 stiff states", target)],
    "organs": [("physiological, 15 linear states", organs)],
    "markov": [("Markov grades, 40,000 rows", markov)],
    "items": [("item response, 82 parameters", items)],
    "visits": [("20 occasions, 42 effects", visits)],
    "carry_over": [("8 occasions with carry-over, 27 effects", carry_over)],
    "states": [(f"physiological, {count} linear states", organs, count) for count in (5, 50)],
    "parameters": [(f"item response, {count} items of 4 parameters", items, count) for count in (3, 30)],
    "occasions": [(f"{count} occasions, {2 + 2 * count} effects", visits, count) for count in (3, 30)],
}


def simulated(study, *arguments):
    make, frame = study(*arguments)
    return make, frame if "y" in frame else nlme.simulate(make(), frame)


def measure(make, frame):
    warnings.simplefilter("ignore", nlme.FitWarning)
    warnings.simplefilter("error", nlme.SpeedWarning)
    model, start = make(ROUGH), time.perf_counter()
    fit = nlme.fit(model, frame, progress=False)
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, fit.converged


def process():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


if __name__ == "__main__":
    names = sys.argv[1:] or list(CASES)
    if unknown := [name for name in names if name not in CASES]:
        sys.exit(f"There is no case {unknown[0]}. Choose from {', '.join(CASES)}.")
    print(f"{f'first fits, {torch.get_num_threads()} threads':44}  seconds  peak GB  converged")
    with process() as simulator:  # Not this one: a new process starts with its parent's peak memory.
        for name in names:
            results = []
            for label, *study in CASES[name]:
                make, frame = simulator.submit(simulated, *study).result()
                with process() as fitter:
                    seconds, memory, converged = fitter.submit(measure, make, frame).result()
                print(f"{label:44}{seconds:9.2f}{memory:9.2f}{converged!s:>11}", flush=True)
                results.append((seconds, memory))
            if len(results) == 2:
                slower, larger = np.divide(results[1], results[0])
                print(f"{f'  ten times the {name}':44}{slower:8.1f}x{larger:8.1f}x", flush=True)
