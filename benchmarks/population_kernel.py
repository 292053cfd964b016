"""Effective draws a CPU second of LaplaceIMH and of NUTS, on whole populations with priors on the shared parameters.

python benchmarks/population_kernel.py           # both; NUTS takes some minutes
python benchmarks/population_kernel.py laplace   # or nuts

The figure is that of the latent value that mixes worst. LaplaceIMH's time includes its set-up. NUTS's
short run would be mostly warm-up, so judge it by its rate after that.
"""

import sys
import time
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_median

import torchnlme as nlme
from torchnlme._results.draws import effective_sample_size

TYPICAL = {"ka": 1.5, "V": 30.0, "k": 0.08}
# Each kernel, with its draws and its warm-up.
KERNELS = {"laplace": (nlme.LaplaceIMH, 4000, 0), "nuts": (partial(NUTS, init_strategy=init_to_median), 300, 150)}


def oral(ka, V, k, dose, hours):
    return dose * ka / (V * (ka - k)) * (torch.exp(-k * hours) - torch.exp(-ka * hours))


def model(dose, hours, conc):
    typical = {
        name: pyro.sample(f"{name}_pop", dist.LogNormal(torch.tensor(x).log(), 1.0)) for name, x in TYPICAL.items()
    }
    omega = {name: pyro.sample(f"omega_{name}", dist.LogNormal(-1.2, 0.7)) for name in TYPICAL}
    sigma = pyro.sample("sigma", dist.HalfNormal(2.0))
    with pyro.plate("subjects", len(conc), dim=-2):
        own = [pyro.sample(name, dist.LogNormal(typical[name].log(), omega[name])) for name in TYPICAL]
        with pyro.plate("rows", conc.shape[1], dim=-1):
            pyro.sample("conc", dist.Normal(oral(*own, dose, hours), sigma), obs=conc)


def theophylline():
    data = nlme.datasets.theophylline()
    return [torch.tensor(data[name].to_numpy()).view(12, 11) for name in ("dose", "time", "conc")]


def simulated(subjects):
    pyro.set_rng_seed(0)
    dose, hours = torch.tensor(320.0), torch.tensor([0.25, 0.5, 1, 2, 4, 7, 12, 24])
    own = [value * (0.3 * torch.randn(subjects, 1)).exp() for value in TYPICAL.values()]
    return dose, hours, oral(*own, dose, hours) + 0.5 * torch.randn(subjects, len(hours))


def measure(kernel, draws, warmup, data):
    pyro.set_rng_seed(0)
    times = [time.process_time()]
    mcmc = MCMC(
        kernel(model), draws, warmup, disable_progbar=True, hook_fn=lambda *_: times.append(time.process_time())
    )
    mcmc.run(*data)
    seconds = time.process_time() - times[warmup]
    chains = torch.cat([site.log().reshape(draws, -1) for site in mcmc.get_samples().values()], 1)
    return float(effective_sample_size(chains.T.numpy()).min()), seconds, times[warmup] - times[0]


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    for label, data in {"theophylline": theophylline(), "100 subjects": simulated(100)}.items():
        for name in sys.argv[1:] or KERNELS:
            effective, seconds, warming = measure(*KERNELS[name], data)
            rate = f"{effective:.0f} in {seconds:.1f} s, {effective / seconds:.2f} a second"
            print(f"{label}, {name}: {rate}, after {warming:.0f} s of warm-up", flush=True)
