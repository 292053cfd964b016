"""A recorded program against the same algebra in plain torch."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchnlme as nlme
from torchnlme._data.read import as_records
from torchnlme._density.model_density import ModelDensity
from torchnlme._density.session import running
from torchnlme._native import program
from torchnlme._samplers import importance, local
from torchnlme._samplers.sampler import Sampler


class Decay(nlme.Model):
    def __init__(self, correlated):
        super().__init__()
        self.top = nlme.LogNormal(10.0, 0.3, covariates={"group": 0.2})
        self.rate, self.floor = nlme.LogitNormal(0.3, 0.4), nlme.Normal(1.0)
        self.error = nlme.CombinedError(0.3, 0.1)
        if correlated:
            self.correlate("top", "rate", start={("top", "rate"): 0.4})

    def forward(self, p, x):
        return self.error(p.floor + p.top * torch.exp(-p.rate * x.time))


def estimates(model, data, rough, shift):
    with running():
        density = ModelDensity(model, as_records(data), torch.device("cpu"))
        theta = density.coordinates.start + shift
        generator = torch.Generator().manual_seed(0)
        sampler = Sampler.at_first(density, theta, density.zeros(density.size, density.dimension), generator)
        sampler = sampler._replace(rough=np.array([rough, False, False]))
        first, sampler = importance.integrate(density, sampler, theta, generator)
        metric = torch.from_numpy(np.linalg.inv(first.outer))
        return first, importance.integrate(density, sampler, theta, generator, metric)[0]


@pytest.mark.parametrize(("correlated", "rough"), [(False, False), (True, False), (False, True)])
def test_it_gives_what_torch_does_at_another_theta_than_it_was_recorded_at(monkeypatch, correlated, rough):
    rows = [(subject, time, subject % 2) for subject in range(43) for time in range(2 + subject % 5)]
    model = Decay(correlated)
    data = nlme.simulate(model, pd.DataFrame(rows, columns=["id", "time", "group"]), seed=1)
    monkeypatch.setattr(importance, "_WORTH_CENTRING", 1)
    program._programs.clear()
    estimates(model, data, rough, 0.0)
    recorded = list(program._programs.values())
    by_program = estimates(model, data, rough, 0.07)
    assert recorded and all(recorded) and list(program._programs.values()) == recorded

    monkeypatch.setattr(local, "_MOST_PRODUCTS", 0)
    for got, wanted in zip(by_program, estimates(model, data, rough, 0.07)):
        for name in ("loglik", "loglik_variance", "score", "score_noise", "complete", "each_moments"):
            np.testing.assert_allclose(getattr(got, name), getattr(wanted, name), rtol=1e-7, atol=1e-10, err_msg=name)
        # A program takes each subject's own step for its differences.
        size = np.sqrt(np.abs(wanted.information.diagonal()))
        np.testing.assert_allclose((got.information - wanted.information) / np.outer(size, size), 0, atol=5e-3)
