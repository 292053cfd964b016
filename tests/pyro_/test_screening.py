"""Plates and shapes that would silently change what is fitted, or whose results they are."""

from contextlib import nullcontext

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro_.test_fit_translation import NAMES, real
from pyro_.test_fitting import assert_exact, centred, intercepts, intercepts_loglik, positive

import torchnlme as nlme


def level(name="level"):
    return pyro.sample(name, dist.Normal(real("mean"), positive("omega")))


def observe(level, y, name="y"):
    pyro.sample(name, dist.Normal(level[..., None], positive("sigma")).to_event(1), obs=y)


def minibatch(y):
    with pyro.plate("subjects", len(y), subsample=torch.arange(10)) as chosen:
        observe(level(), y[chosen])


def crossed(y):
    with pyro.plate("subjects", len(y)):
        pyro.sample("y", dist.Normal(level(), positive("sigma")), obs=y[:, :1])


def behind_a_branch(y):
    for i in pyro.plate("subjects", len(y)):
        rare = pyro.sample(f"rare_{i}", dist.Bernoulli(1e-4))
        observe(level(f"level_{i}") + (real("gap") if rare else 0.0), y[i], f"y_{i}")


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (minibatch, "subsample of 10 of its 20 subjects"),
        (poutine.scale(centred, scale=0.5), "'level' is scaled"),
        (behind_a_branch, "some runs reach the parameter 'gap'"),
        (crossed, r"shape \(20, 1\) and their distribution has \(20,\)"),
    ],
)
def test_what_has_not_the_likelihood_that_was_meant(function, message):
    with pytest.raises(nlme.ModelError, match=message):
        nlme.fit_pyro(function, intercepts(), plate="subjects")


@pytest.mark.parametrize("compiled", [True, False])
def test_shuffled_subjects_keep_their_indices(compiled):
    def function(y):
        with pyro.plate("subjects", len(y), subsample=order) as chosen:
            observe(level() if compiled else level().asinh().sinh(), y[chosen])

    y, order = intercepts(2.0), torch.randperm(20)
    with nullcontext() if compiled else pytest.warns(nlme.SpeedWarning):
        fit = nlme.fit_pyro(function, y, plate="subjects")
    mean, omega, sigma = fit.estimates.loc[NAMES, "estimate"]
    exact = (mean / omega**2 + y.sum(1) / sigma**2) / (omega**-2 + 4 / sigma**2)
    np.testing.assert_allclose(fit.individual["level"].sort_index(), exact, atol=1e-4)
    np.testing.assert_allclose(fit.conditional_draws(400)["level"].groupby("subjects").mean(), exact, atol=0.1)
    if compiled:
        np.testing.assert_allclose(fit.table("ID", "DV").groupby("ID")["DV"].mean(), y.mean(1))


def looped_over_twice(y):
    subjects = pyro.plate("subjects", len(y))
    levels = [level(f"level_{i}") for i in subjects]
    for i in subjects:
        observe(levels[i] + 0 * pyro.sample(f"other_{i}", dist.Normal(0.0, 1.0)), y[i], f"y_{i}")


def without_a_size(y):
    with pyro.plate("subjects"):
        observe(pyro.sample("level", dist.Normal(real("mean"), positive("omega")).expand([len(y)])), y)


def a_mixture_of_one_family(y):
    parts = dist.Normal(real("mean").expand(2), positive("omega"))
    with pyro.plate("subjects", len(y)):
        observe(pyro.sample("level", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts)), y)


@pytest.mark.filterwarnings("error::torchnlme.SpeedWarning")
@pytest.mark.parametrize("function", [looped_over_twice, without_a_size, a_mixture_of_one_family])
def test_rarer_spellings_are_compiled(function):
    y = intercepts(2.0)
    assert_exact(nlme.fit_pyro(function, y, plate="subjects"), intercepts_loglik(y), NAMES)
