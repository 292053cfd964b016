"""The kernels on a potential energy."""

import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.mcmc.util import initialize_model
from pyro_.helpers import acceptance, assert_moments, run

import torchnlme as nlme


def bowl(z):
    return 0.5 * ((z["x"] - 40) ** 2).sum() + 2 * (z["y"] - z["x"][0]) ** 2


def start(x=0.0):
    return {"x": torch.full((2,), x), "y": torch.tensor(x)}


def test_a_normal_potential_far_from_its_start_is_sampled_exactly():
    kernel = pickle.loads(pickle.dumps(nlme.LaplaceIMH(potential_fn=bowl, proposal="gaussian")))
    mcmc = run(kernel, initial_params=start())
    assert acceptance(mcmc) == 1
    assert_moments(mcmc.get_samples()["x"], 40.0, 1.0)
    assert_moments(mcmc.get_samples()["y"], 40.0, 1.25)


@pytest.mark.parametrize("kernel", [nlme.RandomWalk, nlme.MALA])
def test_the_walks_take_a_potential(kernel):
    options = {"draws": 1000, "warmup": 100, "initial_params": {"x": torch.zeros(())}}
    mcmc = run(kernel(potential_fn=lambda z: 0.5 * (z["x"] - 2) ** 2), **options)
    assert_moments(mcmc.get_samples()["x"], 2.0, 1.0)


@pytest.mark.filterwarnings("error::torchnlme.SpeedWarning")
def test_pyros_own_potential_gives_draws_on_the_natural_scale():
    def model(y):
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        pyro.sample("y", dist.Poisson(rate).expand([2]).to_event(1), obs=y)

    initial, potential, transforms, _ = initialize_model(model, (torch.tensor([3.0, 4.0]),))
    mcmc = run(nlme.LaplaceIMH(potential_fn=potential, transforms=transforms), initial_params=initial)
    assert_moments(mcmc.get_samples()["rate"], 3.0, 1.0)


@pytest.mark.filterwarnings("ignore:num_chains")
def test_each_chain_has_its_own_start(monkeypatch):
    monkeypatch.setattr("torch.multiprocessing.cpu_count", lambda: 1)
    starts = {name: torch.stack([start(38.0)[name], start(42.0)[name]]) for name in "xy"}
    draws = run(nlme.LaplaceIMH(potential_fn=bowl), initial_params=starts, num_chains=2).get_samples(None, True)
    for chain in draws["y"]:
        assert_moments(chain, 40.0, 1.25)


def test_a_potential_of_no_values_gives_no_draws():
    assert run(nlme.LaplaceIMH(potential_fn=lambda z: torch.zeros(())), draws=3, initial_params={}).get_samples() == {}


@pytest.mark.parametrize(
    ("options", "initial", "error", "message"),
    [
        ({}, None, TypeError, "exactly one"),
        ({"pyro_model": bowl, "potential_fn": bowl}, None, TypeError, "exactly one"),
        ({"pyro_model": bowl, "transforms": {}}, None, TypeError, "goes with potential_fn"),
        ({"potential_fn": bowl}, None, ValueError, "come from initial_params"),
        ({"potential_fn": bowl}, start(0), ValueError, "finite floats"),
        ({"potential_fn": lambda z: z["x"] ** 2}, start(), nlme.ModelError, r"one element.*\(2,\)"),
        ({"potential_fn": bowl, "curvature": "outer"}, start(), nlme.ModelError, "Use 'hessian'"),
    ],
)
def test_mistakes(options, initial, error, message):
    with pytest.raises(error, match=message):
        run(nlme.LaplaceIMH(**options), draws=5, initial_params=initial)
