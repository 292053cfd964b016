"""The time of a repeated `fit_pyro` against that of the same `nlme.Model`, for several ways of writing the function.

python benchmarks/pyro_fit.py 1000 10000
"""

import sys
import time as clock

import pyro
import pyro.distributions as dist
import torch
from studies import Oral, oral_study

import torchnlme as nlme

STARTS = {"ka": 1.0, "V": 20.0, "k": 0.1}
LONGEST_LOOP = 1000  # subjects


def positive(name, value):
    return pyro.param(name, torch.tensor(value), constraint=dist.constraints.positive)


def typical(name):
    return positive(f"{name}_pop", STARTS[name])


def effect(name, site):
    return pyro.sample(site, dist.LogNormal(typical(name).log(), positive(f"omega_{name}", 1.0)))


def outcome(ka, V, k, time):
    return dist.Normal(100 * ka / (V * (ka - k)) * (torch.exp(-k * time) - torch.exp(-ka * time)), positive("a", 1.0))


def observe(individual, time, conc):
    pyro.sample("conc", outcome(*(each[:, None] for each in individual), time).to_event(1), obs=conc)


def centred(time, conc):
    with pyro.plate("subjects", len(conc)):
        observe([effect(name, name) for name in STARTS], time, conc)


def long(time, conc):
    subject = torch.arange(conc.numel()) // conc.shape[1]
    with pyro.plate("subjects", len(conc)):
        individual = [effect(name, name)[subject] for name in STARTS]
    with pyro.plate("rows", conc.numel()):
        pyro.sample("conc", outcome(*individual, time.flatten()), obs=conc.flatten())


def not_centred(time, conc):
    with pyro.plate("subjects", len(conc)):
        etas = {name: pyro.sample(f"eta_{name}", dist.Normal(0.0, 1.0)) for name in STARTS}
        observe([typical(name) * (positive(f"omega_{name}", 1.0) * etas[name]).exp() for name in STARTS], time, conc)


def loop(time, conc):
    for i in pyro.plate("subjects", len(conc)):
        individual = [effect(name, f"{name}_{i}") for name in STARTS]
        pyro.sample(f"conc_{i}", outcome(*individual, time[i]).to_event(1), obs=conc[i])


def correlated(time, conc):
    root = pyro.param("root", torch.eye(3), constraint=dist.constraints.lower_cholesky)
    with pyro.plate("subjects", len(conc)):
        mean = torch.stack([typical(name).log() for name in STARTS])
        observe(pyro.sample("logs", dist.MultivariateNormal(mean, scale_tril=root)).exp().unbind(-1), time, conc)


def repeated(fit, *args, **options):
    fit(*args, **options)
    start = clock.perf_counter()
    result = fit(*args, **options)
    return clock.perf_counter() - start, result.loglik


if __name__ == "__main__":
    print(" subjects  function      seconds  times the Model's  loglik less the Model's")
    for subjects in map(int, sys.argv[1:] or [1000]):
        frame, block = oral_study(subjects), Oral()
        block.correlate(*STARTS)
        columns = [torch.tensor(frame[name].to_numpy()).view(subjects, -1) for name in ("time", "conc")]
        plain, full = (repeated(nlme.fit, model, frame, progress=False) for model in (Oral(), block))
        for function in [centred, long, not_centred, correlated] + [loop] * (subjects <= LONGEST_LOOP):
            seconds, loglik = repeated(nlme.fit_pyro, function, *columns, plate="subjects")
            quick, right = full if function is correlated else plain
            print(f"{subjects:>9,}  {function.__name__:12}{seconds:9.2f}{seconds / quick:19.1f}{loglik - right:25.2f}")
