"""The two models and the SAEM settings of Karimi, Lavielle and Moulines (2018), for the notebooks beside this file."""

import os
import warnings

import numpy as np
import pandas as pd
import torch

import torchnlme as nlme

SMALL = bool(os.environ.get("TORCHNLME_SMALL"))  # Only to check that a notebook runs.
EXPLORE = SMOOTH = 10 if SMALL else 100


class Warfarin(nlme.Model):
    def __init__(self, ka, V, k, omegas=(1.0, 1.0, 1.0), sigma=1.0):
        super().__init__()
        self.ka = nlme.LogNormal(ka, omega=omegas[0])
        self.V = nlme.LogNormal(V, omega=omegas[1])
        self.k = nlme.LogNormal(k, omega=omegas[2])
        self.error = nlme.AdditiveError(sigma)

    def forward(self, p, x):
        decay = torch.exp(-p.k * x.time) - torch.exp(-p.ka * x.time)
        return self.error(x.dose * p.ka / (p.V * (p.ka - p.k)) * decay)


class Events(nlme.Model):
    def __init__(self, scale, shape, omega=1.0):
        super().__init__()
        self.scale = nlme.LogNormal(scale, omega=omega)
        self.shape = nlme.LogNormal(shape, omega=omega)

    def forward(self, p, x):
        return nlme.events.weibull(x, scale=p.scale, shape=p.shape)


def _data_sets(model, design, count):
    simulated = nlme.simulate(model, design, count, seed=0)
    return [rows.drop(columns="replicate").reset_index(drop=True) for _, rows in simulated.groupby("replicate")]


def simulated_warfarin(count):
    """On the real study's design (section 6.1.4)."""
    return _data_sets(Warfarin(1.0, 8.0, 0.1, (0.5, 0.2, 0.3), 0.5**0.5), nlme.datasets.warfarin(), count)


def simulated_events(count):
    """100 subjects, followed from time 0 to 20 (section 6.2.2)."""
    design = pd.DataFrame({"id": np.arange(1, 101).repeat(2), "time": [0.0, 20.0] * 100, "y": 0})
    return _data_sets(Events(10.0, 3.0, omega=0.3), design, count)


def methods(fast_iterations, curvature):
    """The paper's two algorithms, and the same schedule with the default proposal in every iteration."""
    schedule = {"explore": EXPLORE, "smooth": SMOOTH, "step_power": 0.7, "chains": 1, "anneal": False, "refine": False}
    return {
        "SAEM": nlme.SAEM(fast_iterations=0, **schedule),
        "fast SAEM": nlme.SAEM(fast_iterations=fast_iterations, proposal="gaussian", curvature=curvature, **schedule),
        "Student t throughout": nlme.SAEM(**schedule),
    }


def history(model, data, method, seed):
    with warnings.catch_warnings():
        # Without refinement, a run seldom ends within the 0.03 standard errors that count as converged.
        warnings.simplefilter("ignore", nlme.FitWarning)
        return nlme.fit(model, data, method, seed=seed, progress=False).history


COLOURS = {"SAEM": "tab:blue", "fast SAEM": "tab:red", "Student t throughout": "tab:green", "EM": "black"}
