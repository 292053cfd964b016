"""Runs an estimator on a density, from its start to an `Estimate`."""

import torch

from .._density.density import Density
from .._progress import Progress
from .estimate import Estimate
from .refine import Refinement
from .saem import REVIEW_EVERY, Trainer
from .settings import SAEM


def seeded(density: Density, seed: int) -> torch.Generator:
    if isinstance(seed, bool) or not hasattr(seed, "__index__"):
        raise TypeError(f"seed must be a whole number; it is {seed!r}.")
    rank = torch.distributed.get_rank() if density.distributed else 0
    return torch.Generator(density.device).manual_seed((int(seed) + 1_000_003 * rank) % 2**63)


def run_saem(density: Density, settings: SAEM, seed: int, progress: Progress) -> Estimate:
    generator = seeded(density, seed)
    trainer = Trainer(density, settings, generator)
    state = trainer.state
    while not trainer.finished:
        trainer.iterate()
        if state.iteration % REVIEW_EVERY == 0:
            trainer.review()
        progress(
            "SAEM",
            10 + trainer.smooth if state.explored is None else state.explored + trainer.smooth - state.iteration + 3,
        )
    estimate = Refinement(density, state.theta, state.u[:, 0], generator).run(settings.refine, progress)
    estimate.path = state.path + estimate.path
    if estimate.failure and not settings.refine:
        estimate.failure += " (refine=True would go on to it)"
    return estimate


def score_exactly(density: Density, seed: int, progress: Progress) -> Estimate:
    """The exact likelihood and its derivatives at the start."""
    start = density.coordinates.start
    estimate = Refinement(density, start, density.zeros(density.size, density.dimension), seeded(density, seed)).run(
        False, progress
    )
    estimate.path = [start]
    return estimate
