"""Small simulated studies, and a way to read the numbers back from a figure."""

from functools import cache

import numpy as np
import pandas as pd
import torch

import torchnlme as nlme

TIMES = np.array([0.5, 1.0, 2.0, 4.0, 8.0, 12.0])


class Decay(nlme.Model):
    def __init__(self, k=0.2, omega=0.3):
        super().__init__()
        self.V = nlme.LogNormal(10.0, omega=omega)
        self.k = nlme.LogNormal(k, omega=0.2)
        self.error = nlme.ExponentialError(0.15)

    def forward(self, p, x):
        return self.error(x.dose / p.V * torch.exp(-p.k * x.time))


def decay_data(n=90, seed=0):
    """Drawn here from `Decay`'s formula, so that nothing depends on the library's simulation."""
    rng = np.random.default_rng(seed)
    subjects = pd.DataFrame({"id": rng.permutation(n) + 1, "dose": np.resize([10.0, 100.0, 1000.0], n)})
    subjects = subjects.assign(wt=rng.uniform(50, 90, n), arm=np.resize(["a", "b"], n))
    frame = subjects.merge(pd.DataFrame({"time": TIMES}), how="cross")
    V, k = (value * np.exp(omega * rng.normal(size=n)).repeat(len(TIMES)) for value, omega in ((10, 0.3), (0.2, 0.2)))
    return frame.assign(y=frame.dose / V * np.exp(-k * frame.time + 0.15 * rng.normal(size=len(frame))))


@cache
def decay_fit():
    return nlme.fit(Decay(), decay_data())


class Weibull(nlme.Model):
    def __init__(self, scale=10.0, omega=0.0):
        super().__init__()
        self.scale = nlme.LogNormal(scale, omega=omega)

    def forward(self, p, x):
        return nlme.events.weibull(x, scale=p.scale, shape=2.0)


def event_data(repeated, n=60):
    rng, rows = np.random.default_rng(1), []
    for subject in range(n):
        times, end = 10 * np.sqrt(rng.exponential(size=30).cumsum()), 20.0 if repeated else rng.uniform(5, 25)
        times = times[times < end][: None if repeated else 1]
        exits = [(end, 0)] * (repeated or not len(times))
        rows += [(subject, *row, subject % 2) for row in [(0.0, 0), *((time, 1) for time in times), *exits]]
    return pd.DataFrame(rows, columns=["id", "time", "y", "arm"])


class Joint(nlme.Model):
    """A concentration after doses, and a yes-or-no response to it."""

    def __init__(self):
        super().__init__()
        self.CL = nlme.LogNormal(2.0, omega=0.3)
        self.error = nlme.AdditiveError(0.2)

    def forward(self, p, x):
        conc = nlme.pk.linear(x, CL=p.CL, V=10.0)
        return {"pk": self.error(conc), "pd": torch.distributions.Bernoulli(logits=conc - 5)}


@cache
def joint_fit():
    rows = [(0.0, 100.0, 12.0, 1, None)] + [(t, 0, 0, 0, name) for t in (1.0, 6.0, 20.0) for name in ("pk", "pd")]
    one = pd.DataFrame(rows, columns=["time", "amt", "ii", "addl", "dvid"])
    data = nlme.simulate(Joint(), pd.DataFrame({"id": range(30)}).merge(one, how="cross")).drop(columns="replicate")
    data.loc[data.id == 29, ["amt", "ii", "addl"]] = 0
    data = data[(data.id != 29) | (data.time > 0)]
    data.loc[data.id == 29, "y"] = 0.0
    return nlme.evaluate(Joint(), data), data


def marks(axes, name):
    return [each for each in axes.get_children() if each.get_gid() == name]


def line(axes, name):
    (found,) = marks(axes, name)
    return found.get_xydata().T


def band(axes, name):
    """Its places, and its lower and upper edge at each."""
    (found,) = marks(axes, name)
    edges = pd.DataFrame(found.get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
    return edges.index.to_numpy(), edges["min"].to_numpy(), edges["max"].to_numpy()


def covered(axes, names):
    """The share of the observed statistics that lie in their bands."""
    inside = []
    for name in names:
        (_, observed), (_, low, high) = line(axes, f"observed {name}"), band(axes, f"band {name}")
        inside += list(((low <= observed) & (observed <= high))[~np.isnan(observed)])
    return np.mean(inside)
