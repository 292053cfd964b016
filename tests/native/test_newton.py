"""The compiled search for modes, against its twin in torch and against a closed form."""

import numpy as np
import pytest
import torch
from support import Line, Oral, density_of, line_data, line_loglik, oral_data

from torchnlme._density.density import Search
from torchnlme._samplers.modes import Modes, climb


def far_starts(density):
    return 2 * torch.randn(density.size, 3, density.dimension, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("most_steps", [1, 4, 200])
@pytest.mark.parametrize("kind", ["hessian", "linearised", "expected", "no interaction", "differences"])
def test_it_follows_the_torch_search_step_for_step(kind, most_steps):
    with density_of(Oral(), oral_data(11)) as density:
        arguments = density.coordinates.start, far_starts(density), Search(kind, 1e-6, most_steps), None
        got, expected = density.compiled_search(*arguments), climb(density, *arguments)
    torch.testing.assert_close(got, expected, rtol=1e-6, atol=1e-6)


def test_chosen_subjects_get_their_own_modes():
    with density_of(Oral(), oral_data(11)) as density:
        theta, starts, search = density.coordinates.start, far_starts(density), Search("hessian", 1e-6, 200)
        chosen = torch.tensor([9, 0, 4])
        everyone = density.compiled_search(theta, starts, search, None)
        torch.testing.assert_close(density.compiled_search(theta, starts[chosen], search, chosen), everyone[chosen])


def test_laplace_at_its_mode_is_exact_for_a_linear_model():
    frame = line_data(13)
    with density_of(Line(start={("base", "slope"): 0.4}, omegas=(2.0, 0.7)), frame) as density:
        search = Search("hessian", 1e-9, 200)
        found = density.compiled_search(density.coordinates.start, far_starts(density), search, None)
        order = np.argsort(density.labels)
    log_mass = Modes(found[..., :2], found[..., 2:6].unflatten(-1, (2, 2)), found[..., 6]).log_mass()
    expected = line_loglik(frame)([5.0, 0.0, 2.0, 0.7, 0.4, 1.0])
    np.testing.assert_allclose(log_mass[order], np.tile(expected[:, None], 3), rtol=1e-8)
