"""Draws from each subject's conditional distribution, and how far they can be trusted."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._data import Records
from .._density.density import Density
from .._density.model_density import ModelDensity
from .._density.session import running
from .._errors import FitWarning, ModelError, listed, warn
from .._estimators.run import seeded
from .._model.model import Model
from .._native.state import leaving_torch_as_found
from .._samplers.modes import Modes
from .._samplers.survey import at_modes
from .._samplers.transitions import independent

_PILOT, _BURN_IN = 200, 20  # steps


def longest_rejection_run(moved: np.ndarray) -> np.ndarray:
    """For each column of `[steps, chains]`."""
    steps = np.arange(1, len(moved) + 1)[:, None]
    return (steps - np.maximum.accumulate(steps * moved, 0)).max(0)


def stalled(runs: np.ndarray, draws: int) -> np.ndarray:
    """Whether one state holds more of a chain than chance allows, and enough to matter."""
    return runs >= min(max(100, draws // 100), max(draws, 30))


def effective_sample_size(chains: np.ndarray) -> np.ndarray:
    """Along the last axis, by Geyer's initial monotone sequence; at most the number of draws."""
    count = chains.shape[-1]
    spectrum = np.fft.rfft(chains - chains.mean(-1, keepdims=True), 2 * count)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[..., : count + count % 2]
    pairs = np.minimum.accumulate(covariance[..., ::2] + covariance[..., 1::2], -1).clip(min=0)
    moving = np.ptp(chains, axis=-1) > 0
    time = 2 * pairs.sum(-1) / np.where(moving, covariance[..., 0], 1.0) - 1
    return np.where(moving, count / time.clip(min=1.0), 1.0)


def _chains(density: Density, theta: Tensor, draws: int, generator: torch.Generator) -> tuple[Tensor, np.ndarray]:
    """u, and whether each step moved, `[subjects, draws]`."""
    size = density.dimension
    if not size:
        return density.zeros(density.size, draws, 0), np.ones((density.size, draws), dtype=bool)
    start = at_modes(density, theta, density.zeros(density.size, 1, size), density.everyone, generator).proposals
    parts, moves = [], []
    for chunk in density.chunks(density.everyone, 8 * (draws + _PILOT) * (size + 1)):
        centre, scale = start.centre[chunk], start.scale[chunk]
        laplace = Modes(centre, scale, centre[:, 0])
        pilot, moved = independent(density, theta, centre[:, None], laplace, "student", _PILOT, generator, chunk)
        # Where Laplace's approximation fits badly, a pilot run corrects its moments. The chain that is kept is fixed.
        u, rate = pilot.u[:, :, 0], moved.to(centre.dtype).mean(1)
        trust = 0.5 * (rate < 0.5).to(centre.dtype)
        gaps = u - u.mean(1, keepdim=True)
        root = torch.linalg.cholesky_ex(torch.lerp(scale @ scale.mT, gaps.mT @ gaps / _PILOT, trust[..., None]))[0]
        proposal = Modes(torch.lerp(centre, u.mean(1), trust), root, laplace.value)
        states, moved = independent(density, theta, u[:, -1:], proposal, "student", _BURN_IN + draws, generator, chunk)
        lost = ~states.value[:, _BURN_IN, 0].isfinite().cpu()
        if lost.any():
            raise ModelError(
                f"The likelihood of subject {listed(np.asarray(density.labels)[chunk[lost].numpy()], 5)} cannot be "
                "computed at any draw. Check its rows, and the model's values."
            )
        parts.append(states.u[:, _BURN_IN:, 0])
        moves.append(moved[:, _BURN_IN:, 0])
    steps = torch.cat(moves).cpu().numpy()
    if (stuck := stalled(longest_rejection_run(steps.T), draws)).any():
        warn(
            f"The chain of subject {listed(np.asarray(density.labels)[stuck], 5)} stalled: its conditional "
            "distribution is far from normal. Do not rely on its draws; NUTS on nlme.to_pyro(...) may do better.",
            FitWarning,
        )
    return torch.cat(parts), steps


def draw_effects(density: Density, theta: Tensor, draws: int, generator: torch.Generator) -> Tensor:
    """`[subjects, draws, dimension]`: successive states u of each subject's chain, in the density's order."""
    return _chains(density, theta, draws, generator)[0]


def draw_for_table(density: Density, theta: Tensor, draws: int, seed: int) -> tuple[Tensor, dict[str, np.ndarray]]:
    """u, and each subject's `acceptance` and `ess`."""
    if isinstance(draws, bool) or not hasattr(draws, "__index__") or draws < 1:
        raise ValueError(f"draws must be a whole number, 1 or more; it is {draws!r}.")
    u, moved = _chains(density, theta, int(draws), seeded(density, seed))
    sizes = effective_sample_size(u.mT.cpu().numpy()).min(1, initial=draws)
    return u, {"acceptance": moved.mean(1), "ess": sizes}


def as_table(columns: dict[str, np.ndarray], ids: Sequence[Any] | np.ndarray, id_name: str, draws: int) -> pd.DataFrame:
    """From columns that are `[subjects, draws]` or `[subjects]`."""
    index = pd.MultiIndex.from_product([ids, range(draws)], names=[id_name, "draw"])
    flat = {name: values.ravel() if values.ndim > 1 else values.repeat(draws) for name, values in columns.items()}
    return pd.DataFrame(flat, index=index)


@leaving_torch_as_found
def conditional_draws(model: Model, records: Records, draws: int, seed: int) -> pd.DataFrame:
    with running():
        density = ModelDensity(model, records, torch.device("cpu"))
        population = density.coordinates
        theta = population.start
        u, quality = draw_for_table(density, theta, draws, seed)
        parameters = density.individual(theta, u)
        effects = u @ population.factor(population.complete(theta)).T
    names = [f"eta_{name}" if at is None else f"kappa_{name}_{at + 1}" for name, at in population.effects]
    columns = dict(zip([*population.declared, *names], torch.cat([parameters, effects], -1).movedim(-1, 0).numpy()))
    order = np.argsort(density.table.subjects)
    ordered = {name: values[order] for name, values in (columns | quality).items()}
    return as_table(ordered, records.ids, records.columns[records.roles["id"]].name, draws)
