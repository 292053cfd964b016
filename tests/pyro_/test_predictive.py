"""`Predictive` on what `to_pyro` returns, against closed forms."""

import pickle

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive
from pyro_.helpers import assert_mean, assert_moments
from pyro_.test_export import OMEGA, Line, lines

import torchnlme as nlme

both_ways = pytest.mark.parametrize(("parallel", "draws"), [(False, 160), (True, 4000)])


@both_ways
def test_the_prior_predictive_has_the_marginal_moments(parallel, draws):
    data = lines()
    function = nlme.to_pyro(Line(), data, {"level": dist.Normal(3.0, 2.0), "error.a": dist.HalfNormal(1.0)})
    y = Predictive(function, num_samples=draws, parallel=parallel)()["y"]
    x = torch.tensor(np.stack([np.ones(len(data)), data["time"]], 1))
    mean = 3 + torch.tensor((0.5 * data["wt"] - 0.5 * data["time"]).to_numpy())
    assert_moments(y, mean, 4 + (x @ OMEGA * x).sum(1) + 1)
    pickle.dumps(function)


@both_ways
def test_each_draw_uses_its_own_subjects_and_error(parallel, draws):
    data = lines()
    data.loc[2, "y"] = np.nan
    given = {"level": 5 * torch.randn(draws, 3), "slope": torch.randn(draws, 3), "error.a": 0.1 + torch.rand(draws)}
    function = nlme.to_pyro(Line(), data.assign(mdv=data["y"].isna() * 1), {"error.a": dist.HalfNormal(1.0)})
    y = Predictive(function, given, parallel=parallel)()["y"]
    subject, time = [0, 0, 0, 0, 1, 2, 2], torch.tensor(data["time"].to_numpy())
    errors = (y - given["level"][:, subject] - given["slope"][:, subject] * time) / given["error.a"][:, None]
    assert errors[:, 2].isnan().all()
    assert_moments(errors[:, [0, 1, 3, 4, 5, 6]], 0.0, 1.0)


class Classes(nlme.Model):
    def __init__(self):
        super().__init__()
        self.level, self.group = nlme.Normal(0.0, omega=0.5), nlme.Mixture(0.7, 0.3)
        self.error = nlme.AdditiveError(0.5)

    def forward(self, p, x):
        return self.error(p.level + 20.0 * p.group + 0 * x.time)


def test_a_known_subject_keeps_its_class_and_a_new_one_draws_it_by_the_shares():
    data = pd.DataFrame({"id": [1, 2, 2], "time": [0.0, 0.0, 1.0], "y": [20.0, 0.0, 0.0]})
    function = nlme.to_pyro(Classes(), data, {"group[1]": dist.Beta(2.0, 2.0)})
    shares = {"group": torch.tensor([0.2, 0.8]).expand(2000, 2)}
    new = Predictive(function, shares, parallel=True)()["y"] > 10
    assert_mean(new, 0.8)
    assert torch.equal(new[:, 1], new[:, 2])
    known = Predictive(function, shares | {"level": torch.zeros(2000, 2)}, parallel=True)()["y"]
    assert_moments(known, [20.0, 0.0, 0.0], 0.25)
    with pytest.raises(nlme.ModelError, match="cannot draw from a prior"):
        Predictive(function, num_samples=2)()


@pytest.mark.parametrize("parallel", [False, True])
def test_a_prior_that_is_a_factor_needs_posterior_samples(parallel):
    function = nlme.to_pyro(Line(), lines(), {"error.a": dist.Normal(0.4, 1.0)})
    assert Predictive(function, {"error.a": torch.ones(3)}, parallel=parallel)()["y"].shape == (3, 7)
    with pytest.raises(nlme.ModelError, match="cannot draw from a prior"):
        Predictive(function, num_samples=3, parallel=parallel)()


class Walk(nlme.Model):
    def __init__(self):
        super().__init__()
        self.step, self.error = nlme.Normal(1.0, omega=0.5), nlme.AdditiveError(0.5)

    def forward(self, p, x):
        return self.error(nlme.previous(x, first=0.0).y + p.step.sqrt())


def test_a_model_reads_its_own_draws_and_an_undefined_draw_is_nan():
    data = pd.DataFrame({"id": 1, "time": [0.0, 1.0, 2.0], "y": [9.0, -9.0, 9.0]})
    steps = torch.full((2001, 1), 4.0)
    steps[0] = -1.0
    y = Predictive(nlme.to_pyro(Walk(), data), {"step": steps}, parallel=True)()["y"]
    assert y[0].isnan().all()
    assert_moments(y[1:], [2.0, 4.0, 6.0], [0.25, 0.5, 0.75])
