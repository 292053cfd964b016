"""Runs the search on a density, from its start to an `Estimate`."""

from dataclasses import replace
from typing import Any

import torch

from .._density.density import Density
from .._density.mixture_density import AnyModelDensity
from .._progress import Progress
from .approximate import Approximated
from .checkpoint import Checkpoint
from .estimate import Estimate
from .findings import with_findings
from .method import Method
from .refine import Refinement
from .search import Search
from .settings import SAEM

_RANK_STRIDE, _SHARED_STREAM = 1_000_003, -1  # Each process has its own stream of random numbers; all share one more.


def seeded(density: Density, seed: int, stream: int | None = None) -> torch.Generator:
    if isinstance(seed, bool) or not hasattr(seed, "__index__"):
        raise TypeError(f"seed must be a whole number; it is {seed!r}.")
    if stream is None:
        stream = torch.distributed.get_rank() if density.distributed else 0
    return torch.Generator(density.device).manual_seed((int(seed) + _RANK_STRIDE * stream) % 2**63)


def _searched(
    density: Density,
    method: Method[Any],
    settings: SAEM | None,
    multistart: bool,
    generators: tuple[torch.Generator, torch.Generator],
    progress: Progress,
    checkpoint: Checkpoint | None,
) -> Estimate:
    """Ctrl-C gives the estimates so far."""
    search = Search(density, method, settings, *generators, multistart)
    state = search.begin()
    if checkpoint is not None and checkpoint.saved:
        state = checkpoint.saved["search"]
        for generator, saved in zip(generators, checkpoint.saved["generators"]):
            generator.set_state(saved)
    try:
        while not state.finished:
            state = search.step(state)
            if checkpoint is not None:
                checkpoint(search=state, generators=[generator.get_state() for generator in generators])
            progress(*search.status(state))
        best = state.candidates[search.best(state)]
        return with_findings(density, best.estimate or method.conclude(best.climb), best, state)
    except KeyboardInterrupt:
        if density.distributed:
            raise
        return replace(search.so_far(state), interrupted=True)


def _generators(density: Density, seed: int) -> tuple[torch.Generator, torch.Generator]:
    return seeded(density, seed), seeded(density, seed, _SHARED_STREAM)


def run_saem(
    density: Density, settings: SAEM, seed: int, progress: Progress, checkpoint: Checkpoint | None = None
) -> Estimate:
    """A user who sets the number of exploring iterations, or wants no refinement, gets SAEM from that start alone."""
    generators, multistart = _generators(density, seed), settings.explore is None and settings.refine
    method = Refinement(density, generators[0], move=settings.refine)
    estimate = _searched(density, method, settings, multistart, generators, progress, checkpoint)
    if estimate.failure and not (settings.refine or estimate.interrupted):
        return replace(estimate, failure=f"{estimate.failure} (refine=True would go on to it)")
    return estimate


def run_refinement(density: Density, move: bool, seed: int, progress: Progress) -> Estimate:
    """From the start, with no SAEM and no other starts."""
    generators = _generators(density, seed)
    return _searched(density, Refinement(density, generators[0], move), None, False, generators, progress, None)


def score_exactly(density: Density, seed: int, progress: Progress) -> Estimate:
    """The exact likelihood and its derivatives at the start."""
    return run_refinement(density, False, seed, progress)


def run_approximation(
    density: AnyModelDensity, method: str, move: bool, seed: int, progress: Progress, checkpoint: Checkpoint | None
) -> Estimate:
    generators = _generators(density, seed)
    climber = Approximated(density, method, generators[0], move)
    return _searched(density, climber, None, move, generators, progress, checkpoint)
