"""Draws from each subject's conditional distribution, and how far they can be trusted."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._data import Records
from .._density.density import Density
from .._density.mixture_density import over_classes
from .._density.model_density import ModelDensity
from .._density.session import running
from .._errors import FitWarning, ModelError, listed, warn
from .._estimators.run import seeded
from .._model.model import Model
from .._native.state import leaving_torch_as_found
from .._samplers.modes import Modes
from .._samplers.retries import quick_integral
from .._samplers.survey import at_modes
from .._samplers.transitions import independent
from .classes import class_columns, drawn_from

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


class Drawn(NamedTuple):
    """The subjects come first in each, in the density's order."""

    u: Tensor  # `[subjects, draws, dimension]`
    moved: np.ndarray  # Whether the chain moved at each draw.
    members: np.ndarray  # Each draw's class,
    probabilities: np.ndarray  # and those of the classes.


def _chains(
    density: Density, theta: Tensor, draws: int, units: Tensor, generator: torch.Generator
) -> tuple[Tensor, np.ndarray]:
    """u, and whether each step moved, `[units, draws]`."""
    size = density.dimension
    if not size:
        return density.zeros(len(units), draws, 0), np.ones((len(units), draws), dtype=bool)
    start = at_modes(density, theta, density.zeros(len(units), 1, size), units, generator).proposals
    labels = np.asarray(density.labels)[units.numpy() // density.classes]
    parts, moves = [], []
    for rows in density.chunks(torch.arange(len(units)), 8 * (draws + _PILOT) * (size + 1)):
        chunk, centre, scale = units[rows], start.centre[rows], start.scale[rows]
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
                f"The likelihood of subject {listed(labels[rows[lost].numpy()], 5)} cannot be "
                "computed at any draw. Check its rows, and the model's values."
            )
        parts.append(states.u[:, _BURN_IN:, 0])
        moves.append(moved[:, _BURN_IN:, 0])
    steps = torch.cat(moves).cpu().numpy()
    if (stuck := stalled(longest_rejection_run(steps.T), draws)).any():
        warn(
            f"The chain of subject {listed(labels[stuck], 5)} stalled: its conditional "
            "distribution is far from normal. Do not rely on its draws; NUTS on nlme.to_pyro(...) may do better.",
            FitWarning,
        )
    return torch.cat(parts), steps


def draw_effects(density: Density, theta: Tensor, draws: int, generator: torch.Generator) -> Drawn:
    """Successive states of each subject's chain. In a mixture it has one for each class, and each draw picks one."""
    if isinstance(draws, bool) or not hasattr(draws, "__index__") or draws < 1:
        raise ValueError(f"draws must be a whole number, 1 or more; it is {draws!r}.")
    if density.classes == 1:
        u, moved = _chains(density, theta, int(draws), density.everyone, generator)
        return Drawn(u, moved, np.zeros(moved.shape, dtype=int), np.ones((len(u), 1)))
    starts = density.zeros(density.size, density.dimension)
    probabilities = quick_integral(density, theta, starts, generator).probabilities.cpu().numpy()
    rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
    members = drawn_from(probabilities, int(draws), rng)
    units, chain = np.unique(np.arange(len(members))[:, None] * density.classes + members, return_inverse=True)
    u, moved = _chains(density, theta, int(draws), torch.from_numpy(units), generator)
    picks = chain.reshape(members.shape), np.arange(draws)
    return Drawn(u[picks], moved[picks], members, probabilities)


def quality(drawn: Drawn) -> dict[str, np.ndarray]:
    """Each subject's `acceptance` and `ess`."""
    sizes = effective_sample_size(drawn.u.mT.cpu().numpy()).min(1, initial=drawn.u.shape[1])
    return {"acceptance": drawn.moved.mean(1), "ess": sizes}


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
        drawn = draw_effects(over_classes(density), theta, draws, seeded(density, seed))
        u = drawn.u
        parameters = density.individual(theta, u)
        effects = u @ population.factor(population.complete(theta)).T
    names = [f"eta_{name}" if at is None else f"kappa_{name}_{at + 1}" for name, at in population.effects]
    columns = dict(zip([*population.declared, *names], torch.cat([parameters, effects], -1).movedim(-1, 0).numpy()))
    order = np.argsort(density.table.subjects)
    ordered = {
        name: values[order]
        for name, values in (class_columns(population, drawn.members) | columns | quality(drawn)).items()
    }
    return as_table(ordered, records.ids, records.columns[records.roles["id"]].name, draws)
