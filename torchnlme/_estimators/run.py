"""Runs an estimator on a density, from its start to an `Estimate`."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._density.model_density import ModelDensity
from .._progress import Progress
from .approximate import Approximated
from .checkpoint import Checkpoint
from .estimate import Estimate
from .refine import Refinement
from .saem import Trainer
from .settings import SAEM

_LONG_EXPLORATION, _LONG_REFINEMENT = 12, 4  # steps
_MIRRORED = (
    "The start led to a lower maximum that predicts the same curves with parameters in swapped roles, as ka and k can. "
    "This is the higher one; SAEM(explore=30) would stay at the other."
)


def seeded(density: Density, seed: int) -> torch.Generator:
    if isinstance(seed, bool) or not hasattr(seed, "__index__"):
        raise TypeError(f"seed must be a whole number; it is {seed!r}.")
    rank = torch.distributed.get_rank() if density.distributed else 0
    return torch.Generator(density.device).manual_seed((int(seed) + 1_000_003 * rank) % 2**63)


def _until_interrupted(density: Density, work: Callable[[], Estimate], path: Callable[[], list[Tensor]]) -> Estimate:
    """Ctrl-C gives the estimates so far, with no likelihood or standard errors."""
    try:
        estimate = work()
    except KeyboardInterrupt:
        if density.distributed:
            raise
        theta = path()[-1]
        unknown, each = np.full((len(theta), len(theta)), np.nan), density.zeros(density.size) + torch.nan
        centre = density.zeros(density.size, density.dimension)
        estimate = Estimate(
            theta,
            np.nan,
            np.nan,
            each,
            centre,
            None,
            unknown,
            unknown,
            unknown,
            {},
            np.nan,
            np.nan,
            "it was interrupted",
        )
    estimate.path = path()
    return estimate


def run_saem(
    density: Density, settings: SAEM, seed: int, progress: Progress, checkpoint: Checkpoint | None = None
) -> Estimate:
    generator, keep = seeded(density, seed), checkpoint or Checkpoint(None, density, {})
    trainer, refinement = Trainer(density, settings, generator), Refinement(density, generator)
    if keep.saved:
        generator.set_state(keep.saved["generator"])
        trainer.restore(keep.saved["trainer"])
        refinement.restore(keep.saved["refinement"])
    state = trainer.state

    def tick(status: str, left: int | None = None) -> None:
        keep(generator=generator.get_state(), trainer=trainer.snapshot(), refinement=refinement.snapshot())
        progress(status, left)

    def look_again(estimate: Estimate) -> Estimate:
        """After a long way, some subjects may sit at a lesser mode. A fresh start from the end shows it."""
        second, closer = Trainer(density, settings, generator, estimate.theta), Refinement(density, generator)
        while not second.finished:
            second.step()
            progress("SAEM, once more from the estimate")
        end = second.state.theta, second.state.u[:, 0]
        first = closer.begin(*end)
        if not first.loglik > estimate.loglik + 1 + 4 * np.sqrt(first.loglik_variance):
            return estimate
        estimate = closer.run(*end, True, progress)
        refinement.path += second.state.path[1:] + closer.path
        state.mirrored |= second.state.mirrored
        return estimate

    def work() -> Estimate:
        while not trainer.finished:
            trainer.step()
            tick(
                "SAEM",
                10 + trainer.smooth
                if state.explored is None
                else state.explored + trainer.smooth - state.iteration + 3,
            )
        estimate = refinement.run(state.theta, state.u[:, 0], settings.refine, tick)
        far = state.iteration > _LONG_EXPLORATION or len(refinement.path) > _LONG_REFINEMENT
        if far and settings.refine and settings.explore is None and density.dimension and not estimate.problems:
            estimate = look_again(estimate)
        estimate.notes += [_MIRRORED] * state.mirrored
        if estimate.failure and not settings.refine:
            estimate.failure += " (refine=True would go on to it)"
        return estimate

    return _until_interrupted(density, work, lambda: state.path + refinement.path)


def score_exactly(density: Density, seed: int, progress: Progress) -> Estimate:
    """The exact likelihood and its derivatives at the start."""
    start = density.coordinates.start
    estimate = Refinement(density, seeded(density, seed)).run(
        start, density.zeros(density.size, density.dimension), False, progress
    )
    estimate.path = [start]
    return estimate


def run_approximation(
    density: ModelDensity, method: str, move: bool, seed: int, progress: Progress, keep: Checkpoint
) -> Estimate:
    estimator, generator = Approximated(density, method), seeded(density, seed)
    if keep.saved:
        estimator.restore(keep.saved)

    def tick(status: str) -> None:
        keep(**estimator.snapshot())
        progress(status)

    def work() -> Estimate:
        estimate = estimator.run(move, generator, tick)
        if not (move and estimate.failure and density.dimension):
            return estimate
        # Far from their maximum these objectives have spikes and cliffs. SAEM can get past them.
        trainer = Trainer(density, SAEM(), generator)
        while not trainer.finished:
            trainer.step()
            progress("SAEM, for a better start")
        second = Approximated(density, method, trainer.state.theta)
        again = second.run(move, generator, progress)
        if again.failure:
            return estimate
        estimator.path = trainer.state.path + second.path[1:]
        return again

    return _until_interrupted(density, work, lambda: estimator.path)
