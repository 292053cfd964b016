"""How often "converged" means the highest maximum, on studies drawn at random.

python benchmarks/random_fits.py 0 500     # those numbered 0 to 499
python benchmarks/random_fits.py 1 500 2   # every second one, so that two processes can share them

Each is fitted from a start with every typical value up to three times off. The highest maximum is taken to be the
highest that this fit or one from the true values finds. So a maximum that both miss goes unseen.
"""

import math
import sys
import time
import warnings
from collections import Counter

import numpy as np
import torch
from studies import design
from torch import distributions as dist

import torchnlme as nlme

TIMES = [0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24, 36]
TOLERANCE, TWIN_TOLERANCE = 1.0, 8.0  # In log likelihood.


def compartments(p, x):
    return nlme.pk.linear(x, **p)


def bateman(p, x):
    return 100 * p["ka"] / (p["V"] * (p["ka"] - p["k"])) * (torch.exp(-p["k"] * x.time) - torch.exp(-p["ka"] * x.time))


def biexponential(p, x):
    return p["A"] * torch.exp(-p["fast"] * x.time) + p["B"] * torch.exp(-p["slow"] * x.time)


def zero_order(p, x):
    k, given = p["CL"] / p["V"], torch.minimum(x.time, p["Tk0"])
    return 100 / (p["Tk0"] * p["CL"]) * -torch.expm1(-k * given) * torch.exp(-k * (x.time - given))


def gamma_pulse(p, x):
    time = (x.time + 1e-9) / p["peak_time"]
    return p["base"] + p["height"] * torch.exp(p["shape"] * (torch.log(time) + 1 - time))


def turnover(p, x):
    def rates(t, a, _, x):
        drug = 5 * torch.exp(-0.2 * t)
        return torch.stack([p["kout"] * (p["base"] * (1 - 0.9 * drug / (p["IC50"] + drug)) - a[0])])

    return nlme.ode(rates, None, x, initial=[p["base"]], F=0.0)[:, 0]


def gompertz(p, x):
    return p["top"] * torch.exp(-p["delay"] * torch.exp(-p["rate"] * x.time))


def regrowth(p, x):
    return p["size"] * (torch.exp(-p["kill"] * x.time) + p["growth"] * x.time)


def dissolution(p, x):
    return -p["top"] * torch.expm1(-(((x.time + 1e-9) / p["scale"]) ** p["shape"]))


def rhythm(p, x):
    return p["mesor"] * torch.exp(p["swing"] * torch.cos(2 * math.pi * (x.time - p["peak"]) / 24))


def emax(p, x):
    return p["base"] + p["Emax"] * x.time / (p["T50"] + x.time)


def counts(p, x):
    return dist.Poisson(p["floor"] + p["rate"] * torch.exp(-p["fall"] * x.time))


def responses(p, x):
    return dist.Bernoulli(logits=p["steep"] * torch.log((x.time + 1e-9) / p["T50"]))


# Each family: its typical values, and its curve or its distribution.
FAMILIES = {
    "oral": ({"CL": 3, "V": 30, "ka": 1.2}, compartments),
    "oral with a lag": ({"CL": 3, "V": 25, "ka": 1.5, "lag": 0.7}, compartments),
    "two compartments": ({"CL": 5, "V": 12, "Q": 7, "Vp": 45}, compartments),
    "Bateman": ({"ka": 0.9, "V": 20, "k": 0.12}, bateman),
    "biexponential": ({"A": 6, "fast": 1.2, "B": 2, "slow": 0.08}, biexponential),
    "zero order": ({"CL": 3, "V": 25, "Tk0": 2.5}, zero_order),
    "gamma pulse": ({"base": 1, "height": 5, "peak_time": 3, "shape": 2}, gamma_pulse),
    "turnover": ({"base": 6, "kout": 0.4, "IC50": 1.5}, turnover),
    "Gompertz": ({"top": 7, "delay": 3, "rate": 0.25}, gompertz),
    "regrowth": ({"size": 5, "kill": 0.3, "growth": 0.03}, regrowth),
    "dissolution": ({"top": 6, "scale": 4, "shape": 1.4}, dissolution),
    "rhythm": ({"mesor": 4, "swing": 0.5, "peak": 5}, rhythm),
    "Emax": ({"base": 2, "Emax": 5, "T50": 4}, emax),
    "counts": ({"floor": 1, "rate": 8, "fall": 0.25}, counts),
    "responses": ({"steep": 1.5, "T50": 4}, responses),
}
# Each from its true SDs, in the outcome's units and as a share.
ERRORS = {
    "additive": lambda a, b: nlme.AdditiveError(3 * a),
    "combined": nlme.CombinedError,
    "combined SDs": lambda a, b: nlme.CombinedError(a, b, "sd"),
}


class Study(nlme.Model):
    def __init__(self, curve, values, omegas, effects, error, unit):
        super().__init__()
        self.curve, self.names, self.unit, self.error = curve, list(values), unit, error
        for name, value in values.items():
            setattr(self, name, nlme.LogNormal(value, omegas[name], effects[name]))

    def forward(self, p, x):
        result = self.curve({name: getattr(p, name) for name in self.names}, x)
        return result if self.error is None else self.error(self.unit * result)


def draw(number):
    """A description, the true model, a start, and the data."""
    rng, family = np.random.default_rng([number, 1]), list(FAMILIES)[number % len(FAMILIES)]
    values, curve = FAMILIES[family]
    subjects, unit, kind = rng.choice([20, 40, 80]), 10.0 ** rng.integers(-3, 6), rng.choice(list(ERRORS))
    varying = rng.permutation([True, *(rng.random(len(values) - 1) < 0.55)])
    omegas = dict(zip(values, rng.uniform(0.15, 0.55, len(values)) * varying))
    effects = {name: {"z": rng.choice([0, 0.25])} if rng.random() < 0.2 else {} for name in values}
    continuous = curve not in (counts, responses)

    frame = design(subjects, [0, *TIMES])
    frame["amt"], frame["z"] = 100.0 * (frame["time"] == 0), rng.normal(size=subjects)[frame["id"]]
    frame = frame[(frame["amt"] > 0) | (rng.random(len(frame)) < rng.choice([0.5, 1.0]))]
    truth = Study(curve, values, omegas, effects, ERRORS[kind](0.04 * unit, 0.1) if continuous else None, unit)
    data = nlme.simulate(truth, frame, seed=number).drop(columns="replicate")
    censored = continuous and rng.random() < 0.25
    if censored:
        limit = data["y"].quantile(0.2)
        data = data.assign(cens=1 * (data["y"] < limit), y=data["y"].clip(lower=limit))

    start = Study(
        curve,
        {name: value * 3 ** rng.uniform(-1, 1) for name, value in values.items()},
        {name: 0.3 * bool(omega) for name, omega in omegas.items()},
        {name: dict.fromkeys(terms, 0.0) for name, terms in effects.items()},
        ERRORS[kind](rng.choice([1.0, 0.1 * unit]), 0.3) if continuous else None,
        unit,
    )
    random = ", ".join(name for name, omega in omegas.items() if omega)
    about = f"; {kind}{', censored' * censored}; unit {unit:g}" * continuous
    return f"{number} ({family}; {random}{about})", truth, start, data


def verdict(number, method="saem"):
    """Also gives the fit's time."""
    label, truth, start, data = draw(number)
    with warnings.catch_warnings(action="ignore"):
        began = time.perf_counter()
        fit = nlme.fit(start, data, method, seed=number, progress=False)
        seconds, other = time.perf_counter() - began, nlme.fit(truth, data, method, progress=False)
    best = np.nanmax([*fit.maxima["loglik"], *other.maxima["loglik"]])
    # The start decides between twins, provided that the higher is listed.
    reached = fit.maxima["loglik"].max() > best - TOLERANCE and fit.loglik > best - TOLERANCE - TWIN_TOLERANCE
    result = "not converged" if not fit.converged else "reached" if reached else "falsely converged"
    if result != "reached" or seconds > 15:
        print(f"study {label}: {result}, {best - fit.loglik:.1f} below the best, in {seconds:.0f} s", flush=True)
    return result, seconds


if __name__ == "__main__":
    results, seconds = zip(*map(verdict, range(*map(int, sys.argv[1:] or ["500"]))))
    print(", ".join(f"{count} {result}" for result, count in Counter(results).most_common()))
    print(
        "Seconds, compiling included: median {:.1f}, 99th percentile {:.1f}.".format(*np.percentile(seconds, [50, 99]))
    )
