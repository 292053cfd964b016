"""Running a kernel, and judging its draws in Monte Carlo standard errors."""

import torch
from pyro.infer import MCMC


def run(kernel, *args, draws=2000, warmup=0, **options):
    mcmc = MCMC(kernel, num_samples=draws, warmup_steps=warmup, disable_progbar=True, **options)
    mcmc.run(*args)
    return mcmc


def acceptance(mcmc):
    return mcmc.diagnostics()["acceptance rate"]["chain 0"]


def assert_mean(draws, expected):
    """Within 5 standard errors by batch means; and these must be small, or anything would pass."""
    draws = torch.tensor(draws.tolist(), dtype=torch.float64)
    batches = draws[: len(draws) // 40 * 40].unflatten(0, (40, -1)).mean(1)
    error = batches.std(0) / 40**0.5
    assert (error < 0.13 * draws.std(0)).all(), "the chain mixes too slowly to judge"
    distance = (batches.mean(0) - torch.as_tensor(expected)).abs() / error
    assert (distance < 5).all(), f"{distance.max():.1f} standard errors away"


def assert_moments(draws, mean, variance):
    draws = torch.tensor(draws.tolist(), dtype=torch.float64)
    assert_mean(draws, mean)
    assert_mean((draws - torch.as_tensor(mean)) ** 2, variance)


def grid_moments(log_density, values):
    """The mean and variance of `values` under a log density on a regular grid."""
    weights = log_density.flatten().softmax(0)
    values = values.expand(log_density.shape).flatten()
    mean = weights @ values
    return mean, weights @ (values - mean) ** 2
