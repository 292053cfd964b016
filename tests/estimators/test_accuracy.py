"""How estimates of the integral are pooled, and when more points are given up."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import Oral, density_of, oral_data

import torchnlme as nlme
from torchnlme._density.cost import Cost
from torchnlme._estimators import effort
from torchnlme._estimators.newton import Flatness, Quadratic
from torchnlme._estimators.pooling import pooled
from torchnlme._samplers.importance import integrate
from torchnlme._samplers.sampler import Sampler


def test_pooling_weighs_each_subject_by_its_own_points_and_states_its_error():
    with density_of(nlme.fit(Oral(), oral_data()).model, oral_data()) as density:
        theta, generator = density.coordinates.start, torch.Generator().manual_seed(0)
        sampler = Sampler.at_first(density, theta, density.zeros(30, 3), generator)
        sampler = integrate(density, sampler, theta, generator)[1]

        def estimate(points):
            return integrate(density, sampler.with_points(points), theta, generator)[0]

        exact, odd = estimate(torch.full((30,), 4096)), torch.arange(30) % 2 == 1
        quadratic = Quadratic(exact, 30, Flatness())
        # Each estimate is accurate for the subjects for which the other is rough.
        pairs = [[estimate(torch.where(some, 256, 16)) for some in (odd, ~odd)] for _ in range(25)]
        pools = [pooled(density, *pair, np.zeros(7), quadratic, np.ones(7, dtype=bool)) for pair in pairs]

    def squared_error(integrals):
        return np.mean(
            [(each.score - exact.score) @ quadratic.covariance @ (each.score - exact.score) for each in integrals]
        )

    assert squared_error(pools) < 0.1 * squared_error([pair[0] for pair in pairs])
    stated = np.mean([np.sum(quadratic.covariance * each.score_noise) for each in pools])
    assert 0.4 < squared_error(pools) / stated < 2.5
    assert np.mean([each.loglik for each in pools]) == pytest.approx(exact.loglik, abs=0.01)


def test_only_long_work_that_is_far_from_its_accuracy_is_given_up():
    density = SimpleNamespace(cost=Cost(newton_step=1, spare_draws=1e5), n_units=250)

    def given_up(spent, remaining, noise):
        return effort.is_out_of_reach(density, SimpleNamespace(spent=spent, rate=1), remaining, noise)

    assert given_up(1e7, 0.1, 0.1)
    assert not given_up(1e6, 0.5, 0.5)  # It has hardly begun.
    assert not given_up(1e7, 0.1, 0.04)  # Four times the work would do.
    assert not given_up(1e7, 2.0, 0.1)  # It can still climb.


def test_a_fit_that_is_given_up_says_so_and_keeps_its_standard_errors(monkeypatch):
    model, frame = Oral(), oral_data(200).query("time in (1, 4, 12)")
    whole = nlme.fit(model, frame)
    monkeypatch.setattr(effort, "is_out_of_reach", lambda density, sampler, remaining, noise: True)
    with pytest.warns(nlme.FitWarning, match="has not converged: .* chiefly in .* what is named"):
        fit = nlme.fit(model, frame)
    assert not fit.converged
    np.testing.assert_allclose(fit.estimates["se"], whole.estimates["se"], rtol=0.4)
