import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import Line, Oral, build, density_of, design, line_data, line_moments, oral_data
from torch import distributions as dist

import torchnlme as nlme
from torchnlme._samplers.modes import find_modes, inverse_root, pick
from torchnlme._samplers.transitions import RandomWalks, independent


@pytest.mark.parametrize("curvature", ["hessian", "linearised", "expected"])
def test_on_a_linear_model_the_proposal_is_the_conditional_and_is_always_accepted(curvature):
    frame = line_data(10)
    with density_of(Line(start={("base", "slope"): 0.5}), frame) as density:
        theta = density.coordinates.start
        modes = pick(find_modes(density, theta, density.zeros(10, 1, 2), curvature=curvature))
        _, moved = independent(
            density, theta, density.zeros(10, 3, 2), modes, "gaussian", 200, torch.Generator().manual_seed(0)
        )
        factor = density.coordinates.effects_at(theta)[1].numpy()
    assert moved.all()
    for label, centre, scale in zip(density.labels, modes.centre.numpy(), modes.scale.numpy()):
        rows = frame[frame["id"] == label]
        X, omega, mean, covariance = line_moments(rows, 5, 0, 1, 1, 0.5, 1)
        gain = omega @ X.T @ np.linalg.inv(covariance)
        np.testing.assert_allclose(factor @ centre, gain @ (rows["y"] - mean), atol=1e-6)
        np.testing.assert_allclose(factor @ scale @ scale.T @ factor.T, omega - gain @ X @ omega, atol=1e-6)


def test_modes_are_found_from_far_away():
    with density_of(Oral(), oral_data(20)) as density:
        starts = 2 * torch.randn(20, 4, 3, generator=torch.Generator().manual_seed(0))
        modes = find_modes(density, density.coordinates.start, starts, tolerance=1e-10)
        best = pick(modes, modes.value.argmax(1))
        around = best.centre[:, None] + 1e-3 * torch.cat([torch.eye(3), -torch.eye(3)])
        assert (density.log_joint(density.coordinates.start, around) < best.value[:, None]).all()
    assert (modes.value > best.value[:, None] - 1e-6).double().mean() > 0.9


@given(st.integers(1, 6), st.integers(0, 10_000))
def test_a_curvature_is_repaired_only_if_it_must_be(size, seed):
    matrix = torch.from_numpy(np.random.default_rng(seed).normal(size=(size, size)) * 3)
    definite = matrix @ matrix.T + torch.eye(size)
    root = inverse_root(definite, 0.01)
    torch.testing.assert_close(root @ root.T, torch.linalg.inv(definite))
    repaired = inverse_root(matrix + matrix.T, 0.01)
    assert repaired.isfinite().all()
    assert (repaired.diagonal() > 0).all()
    assert torch.equal(repaired, repaired.tril())


@pytest.mark.parametrize("kernel", ["student", "gaussian", "monolix"])
def test_each_kernel_reaches_a_skewed_conditional(kernel):
    model = build(lambda m, p, x: dist.Poisson(p.a * p.b**x.time), a=nlme.LogNormal(1.0), b=nlme.LogNormal(1.0, 0.5))
    generator, chains = torch.Generator().manual_seed(1), 4000
    with density_of(model, design(1, [0, 1, 2]).assign(y=[2, 0, 1])) as density:
        theta, u = density.coordinates.start, density.zeros(1, chains, 2)
        if kernel == "monolix":
            walks = RandomWalks.at_first(torch.ones(2))
            for _ in range(25):
                u, walks = walks(density, theta, u, torch.eye(2), generator)
        else:
            modes = pick(find_modes(density, theta, u[:, :1]))
            u = independent(density, theta, u, modes, kernel, 60, generator)[0].u[:, -1]
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 201)] * 2), -1).reshape(-1, 2)
    log_rates = grid[:, :1] + 0.5 * grid[:, 1:] * np.arange(3)
    weights = np.exp(log_rates @ [2, 0, 1] - np.exp(log_rates).sum(1) - 0.5 * (grid**2).sum(1))
    for power in (1, 2):
        values = u[0].numpy() ** power
        assert (np.abs(values.mean(0) - np.average(grid**power, 0, weights)) < 4 * values.std(0) / chains**0.5).all()
