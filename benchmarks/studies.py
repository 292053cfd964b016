"""The models and simulated studies that the benchmarks share."""

import numpy as np
import pandas as pd
import torch

import torchnlme as nlme

TRUTH = {"ka": 1.0, "V": 8.0, "k": 0.1, "omega_ka": 0.5, "omega_V": 0.2, "omega_k": 0.3, "error.a": 0.5**0.5}


def design(subjects, times):
    return pd.DataFrame({"id": np.repeat(np.arange(subjects), len(times)), "time": np.tile(times, subjects) * 1.0})


class Oral(nlme.Model):
    def __init__(self):
        super().__init__()
        self.ka, self.V, self.k = nlme.LogNormal(1.0), nlme.LogNormal(20.0), nlme.LogNormal(0.1)
        self.error = nlme.AdditiveError(1.0)

    def forward(self, p, x):
        decay = torch.exp(-p.k * x.time) - torch.exp(-p.ka * x.time)
        return self.error(x.dose * p.ka / (p.V * (p.ka - p.k)) * decay)


def oral_study(subjects, seed=0):
    """`TRUTH`, the model of the papers' Monte Carlo study, at eight sampling times."""
    rng, values, time = np.random.default_rng(seed), list(TRUTH.values()), np.array([0.5, 1, 2, 4, 6, 9, 12, 24])
    ka, V, k = (values[:3] * np.exp(values[3:6] * rng.standard_normal((subjects, 3)))).T[..., None]
    conc = 100 * ka / (V * (ka - k)) * (np.exp(-k * time) - np.exp(-ka * time))
    return design(subjects, time).assign(dose=100.0, conc=rng.normal(conc, values[6]).ravel())


class Weibull(nlme.Model):
    def __init__(self, scale, shape, omega):
        super().__init__()
        self.scale, self.shape = nlme.LogNormal(scale, omega), nlme.LogNormal(shape, omega)

    def forward(self, p, x):
        return nlme.events.weibull(x, p.scale, p.shape)


def weibull_study():
    """A start, and the papers' 100 subjects followed to time 20."""
    return Weibull(5.0, 1.5, 1.0), nlme.simulate(Weibull(10.0, 3.0, 0.3), design(100, [0, 20]))


class Saturable(nlme.Model):
    def __init__(self, Vm=1100.0, Km=300.0, V=90.0, omega=0.4, error=0.3):
        super().__init__()
        self.Vm, self.Km, self.V = (nlme.LogNormal(value, omega) for value in (Vm, Km, V))
        self.error = nlme.ProportionalError(error)

    def rates(self, t, a, p, x):
        return -p.Vm * a / (p.Km * p.V + a)

    def forward(self, p, x):
        return self.error(nlme.ode(self.rates, p, x, initial=[0.0])[:, 0] / p.V)


def saturable_study():
    """120 subjects at four dose levels, with 19 samples each."""
    frame = design(120, [0, 0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 6, 8, 12, 16, 20, 24, 36, 48, 60, 72])
    frame["amt"] = 10_000.0 * 2 ** (frame["id"] % 4) * (frame["time"] == 0)
    return nlme.simulate(Saturable(1000.0, 250.0, 70.0, 0.3, 0.2), frame)


class Turnover(nlme.Model):
    """Warfarin's concentration and effect: four states and eight random effects, from a rough start."""

    def __init__(self):
        super().__init__()
        for name, value in {"ktr": 1, "ka": 1, "CL": 0.1, "V": 10, "ec50": 0.5, "kout": 0.05, "e0": 100}.items():
            setattr(self, name, nlme.LogNormal(value))
        self.emax = nlme.LogitNormal(0.8, 0.7)
        self.drug, self.effect = nlme.CombinedError(0.1, 0.1), nlme.AdditiveError(10.0)

    def rates(self, t, a, p, x):
        conc = a[2] / p.V
        effect = p.kout * (p.e0 * (1 - p.emax * conc / (p.ec50 + conc)) - a[3])
        return torch.stack([-p.ktr * a[0], p.ktr * a[0] - p.ka * a[1], p.ka * a[1] - p.CL * conc, effect])

    def forward(self, p, x):
        a = nlme.ode(self.rates, p, x, initial=[0.0, 0.0, 0.0, p.e0])
        return {1: self.drug(a[:, 2] / p.V), 2: self.effect(a[:, 3])}
