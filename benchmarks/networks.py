"""The time and memory of fits with networks, and how well they predict new subjects.

python benchmarks/networks.py CASE   # small, large, time, rates or large_rates; one a process, for its peak memory
python benchmarks/networks.py plain  # whole fits in plain torch, against the compiled ones
"""

import itertools
import resource
import sys
import time
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import nn

import torchnlme as nlme
from torchnlme._density.model_density import ModelDensity

TIMES, COVARIATES = [0.5, 1, 2, 4, 6, 9], ["z0", "z1", "z2", "z3"]


class OnCovariates(nlme.Model):
    def __init__(self, *widths):
        super().__init__()
        self.CL, self.V, self.error = nlme.LogNormal(3.0, 0.3), nlme.LogNormal(20.0, 0.3), nlme.AdditiveError(0.3)
        torch.manual_seed(0)
        layers = [each for pair in itertools.pairwise(widths) for each in (nn.Linear(*pair), nn.Tanh())]
        self.net = nn.Sequential(*layers, nn.Linear(widths[-1], 1, bias=False))

    def forward(self, p, x):
        CL = p.CL * self.net(torch.stack([x[name] for name in COVARIATES], 1))[:, 0].exp()
        return self.error(100 / p.V * torch.exp(-CL / p.V * x.time))

    @staticmethod
    def truth(frame, V, CL):
        return 100 / V * np.exp(-CL * np.exp(0.5 * np.tanh(frame["z0"] * frame["z1"])) / V * frame["time"])


class OnTime(OnCovariates):
    def forward(self, p, x):
        return self.error(100 / p.V * torch.exp(-p.CL / p.V * x.time + self.net(x.time[:, None] / 5)[:, 0]))

    @staticmethod
    def truth(frame, V, CL):
        return 100 / V * np.exp(-CL / V * frame["time"] + 0.3 * np.sin(frame["time"]))


class InRates(OnCovariates):
    def rates(self, t, a, p, x):
        return -p.CL / p.V * a * self.net(a / p.V / 5).exp()

    def forward(self, p, x):
        return self.error(nlme.ode(self.rates, p, x, initial=[100.0], t0=0.0)[:, 0] / p.V)

    @staticmethod
    def truth(frame, V, CL):
        """Michaelis-Menten elimination, with a constant of 3."""
        return 3 * special.lambertw(100 / V / 3 * np.exp((100 - 6 * CL * frame["time"].to_numpy()) / V / 3)).real


class Saturating(InRates):
    """The true model of the last, with no network."""

    def __init__(self):
        super().__init__(1)
        del self.net

    def rates(self, t, a, p, x):
        return -6 * p.CL * a / p.V / (3 + a / p.V)


# The model, the subjects, and the SD of the weights' prior.
CASES = {
    "small": (lambda: OnCovariates(4, 15, 15), 2000, 0.5),
    "large": (lambda: OnCovariates(4, 52, 52), 10_000, 0.3),
    "time": (lambda: OnTime(1, 52, 52), 2000, 1.0),
    "rates": (lambda: InRates(1, 8), 500, 1.0),
    "large_rates": (lambda: InRates(1, 32, 32), 200, 0.5),
}


def study(model, subjects, seed, omega=0.2, noise=0.1):
    rng, rows = np.random.default_rng(seed), len(TIMES)
    frame = pd.DataFrame({"id": np.arange(subjects).repeat(rows), "time": np.tile(TIMES, subjects)})
    frame[COVARIATES] = rng.uniform(-1.5, 1.5, (subjects, 4)).repeat(rows, 0)
    V, CL = (typical * rng.lognormal(0, omega, subjects).repeat(rows) for typical in (20, 3))
    return frame.assign(y=model.truth(frame, V, CL) + rng.normal(0, noise, len(frame)))


def timed(model, frame, priors):
    began = time.perf_counter()
    fit = nlme.fit(model, frame, priors=priors, progress=False)
    return fit, time.perf_counter() - began


def measure(case):
    build, subjects, sd = CASES[case]
    model = build()
    fit, seconds = timed(model, study(model, subjects, 0), {"net": torch.distributions.Normal(0.0, sd)})
    new = study(model, subjects, 1, 0.0, 0.0)
    error = (nlme.predict(fit.model, new) - new["y"]).abs().mean() / new["y"].mean()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    weights = sum(each.numel() for each in model.net.parameters())
    print(f"{case}: {weights} weights, {subjects} subjects, converged {fit.converged}", end=", ")
    print(f"{seconds:.1f} s, {peak:.1f} GB, new typical curves {error:.1%} off")


def plain():
    priors = {"net": torch.distributions.Normal(0.0, 0.5)}
    for model, subjects, own in ((OnCovariates(4, 15, 15), 500, priors), (Saturating(), 30, None)):
        frame = study(model, subjects, 0)
        compiled, quick = timed(model, frame, own)
        with mock.patch.object(ModelDensity, "_compile"), warnings.catch_warnings(action="ignore"):
            fit, seconds = timed(model, frame, own)
        gaps = ((fit.estimates["estimate"] - compiled.estimates["estimate"]) / compiled.estimates["se"]).abs()
        print(f"{type(model).__name__}: {seconds:.0f} s against {quick:.1f} s, converged {fit.converged}", end=", ")
        print(f"{gaps.max():.3f} SE apart, OFV {fit.ofv - compiled.ofv:+.2f}", flush=True)


if __name__ == "__main__":
    plain() if sys.argv[1] == "plain" else measure(sys.argv[1])
