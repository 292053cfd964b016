"""The iterations of fast SAEM (Karimi, Lavielle and Moulines 2018, section 5)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._density.cost import Cost
from .._density.density import Density
from .._samplers.classes import NEGLIGIBLE
from .._samplers.modes import find_modes, pick
from .._samplers.transitions import RandomWalks
from . import contrasts, membership
from .membership import Membership
from .mstep import Draws, MStep, Statistics
from .settings import SAEM
from .simulation import COLD_STEPS, STEPS, Subjects, simulate

_BATCH = 2_000  # Subjects enough to come near the maximum. Newton's method then uses them all.
_DRAWS = 256  # Subjects times chains, at least.
_STALLED = 32  # Rejections in a row, after which a subject also gets Monolix's kernels.
_WIDE = 0.5  # The least starting SD, on a log, logit or probit scale.
_STEP_POWER = 0.7  # The paper's.
# How far an SD may fall in an iteration: by default; when annealing, as in Monolix; and with no limit.
_HALVING, _ANNEALING, _FREE_FALL = 0.5, math.sqrt(0.95), 1e-3
# Exploring ends when the likelihood gains less than this in two iterations: in all, and for each subject.
_LEVEL, _LEVEL_FOR_EACH = 0.5, 0.02
# Iterations of the two phases. Newton's method takes over from nearby; without it, SAEM must get all the way.
_LEAST_EXPLORING, _LEAST_EXPLORING_ALONE, _MOST_FURTHER = 6, 100, 150
_LEAST_IF_FAST = 4  # Where closed forms make the gains fall quickly,
_LIGHT = 5e6  # and the spare draws are so many that one more of Newton's steps costs no more than the iterations saved.
_SMOOTHING, _SMOOTHING_ALONE = 1, 200
_SORTING, _RENUMBERING = 3, 8  # Iterations that sort a mixture's subjects; and that keep to a given partition of them.
_NEWTON_STEPS = 2  # About as many as a subject's mode needs, from the last one.
_CALLS = 12  # About as many calls of the model, or their like, as an iteration makes.


def usual_draws(cost: Cost) -> float:
    """About what an iteration takes for each subject of a small study."""
    return _NEWTON_STEPS * cost.newton_step + 2 * STEPS * cost.free_draws


class State(NamedTuple):
    """All that an iteration hands to the next."""

    path: tuple[Tensor, ...]  # The start, then theta after each iteration.
    theta: Tensor
    subjects: Subjects
    statistics: Statistics | None  # None before the first iteration.
    walks: RandomWalks  # Monolix's kernels, which adapt.
    explored: int | None  # The number of exploring iterations, once it is known.
    stalled: Tensor | None = None  # The rows of the subjects that also get Monolix's kernels.
    heights: tuple[float, ...] = ()  # As in `Trainer._height`, after each exploring iteration.
    classes: Membership | None = None  # In a mixture.
    sorting: int = 0  # For so many iterations, the classes are not weighed by their probabilities,
    partition: Tensor | None = None  # but by these, or else as in `membership.sorted_into`.

    @property
    def iteration(self) -> int:
        return len(self.path) - 1

    @property
    def exploring(self) -> bool:
        return self.explored is None or self.iteration < self.explored


class Trainer:
    """Takes a `State` to the next. With a `cohort`, it uses only those subjects."""

    def __init__(
        self, density: Density, settings: SAEM, generator: torch.Generator, cohort: Tensor | None = None
    ) -> None:
        self._density, self._settings, self._generator, self._cohort = density, settings, generator, cohort
        self._mstep = self._exploring_mstep = MStep(density)
        if contrasts.is_needed(density):
            self._exploring_mstep = MStep(density, without=density.coordinates.structural)
        self._size = density.size if cohort is None else len(cohort)  # The rows of the state, which are units.
        self._count = self._size // density.classes  # The subjects, like the batch.
        in_all = density.n_subjects if cohort is None else int(density.total(density.coordinates.tensor([self._count])))
        self._share = in_all / density.n_subjects

        self._smooth = _SMOOTHING if settings.refine else _SMOOTHING_ALONE
        if settings.smooth is not None:
            self._smooth = settings.smooth
        self._chains = settings.chains or min(math.ceil(_DRAWS / in_all), density.cost.free_draws)
        if not density.dimension:
            self._chains = 1
        batch = settings.batch or (_BATCH if settings.refine and in_all >= 2 * _BATCH else in_all)
        self._batched, self._batch = batch < in_all, min(math.ceil(batch * self._count / in_all), self._count)

    def cost(self) -> float:
        """Of an iteration, as `Cost.share` has it."""
        cost, density = self._density.cost, self._density
        for_each = _NEWTON_STEPS * cost.newton_step + self._chains * (STEPS + 2 + len(self._exploring_mstep.others))
        searches = contrasts.searches(density)
        for_each += searches * _NEWTON_STEPS * cost.newton_step
        subjects = min(self._share * density.n_subjects, 2 * _BATCH)
        return cost.share(subjects * density.classes * for_each, density.classes * (_CALLS + searches))

    def begin(self, start: Tensor, partition: Tensor | None = None, resuming: bool = False) -> State:
        """A mixture's first iterations keep to any `partition`. If `resuming`, its classes have already been sorted."""
        density, settings, theta = self._density, self._settings, start
        afresh = settings.anneal is None and settings.explore is None and not (resuming and density.classes > 1)
        if afresh:
            # EM moves a typical value in proportion to its variance, so a small one would hold it back.
            theta = density.coordinates.widened(start, _WIDE)
        theta = density.prior.within(theta)
        subjects = Subjects(
            modes=density.zeros(self._size, 1, density.dimension),
            chains=density.zeros(self._size, self._chains, density.dimension),
            rejections=density.zeros(self._size, self._chains),
            heights=density.zeros(self._size),
        )
        walks = RandomWalks.at_first(density.effects_factor(theta).square().sum(1))
        state = State((start,), theta, subjects, None, walks, settings.explore)
        if density.classes == 1:
            return state
        sorting = _SORTING * afresh if partition is None else _RENUMBERING
        return state._replace(classes=Membership.at_first(density, self._size), sorting=sorting, partition=partition)

    def remaining(self, state: State) -> int | None:
        """The iterations that are left, once that is known."""
        return None if state.explored is None else state.explored + self._smooth - state.iteration

    def step(self, state: State) -> State:
        """Only the review waits for the device."""
        return self.review(self.iterate(state))

    def _who(self, rows: Tensor | None) -> Tensor | None:
        """The subjects in these rows of the state. None is all."""
        if rows is None:
            return self._cohort
        return rows if self._cohort is None else self._cohort[rows]

    def _on_device(self, rows: Tensor) -> Tensor:
        return rows.to(self._density.device, non_blocking=True)

    def _is_fast(self, state: State) -> bool:
        return self._settings.fast_iterations is None or state.iteration < self._settings.fast_iterations

    def _next_batch(self, state: State) -> Tensor | None:
        """Batches take the subjects in turn, in steps that spread each over subjects of all lengths."""
        if not self._batched:
            return None
        size, golden = self._count, int(0.618 * self._count)
        stride = next(step for step in range(golden + 1, 2 * size + 1) if math.gcd(step, size) == 1)
        turns = (torch.arange(self._batch, device="cpu") + state.iteration * self._batch) % size
        return self._density.units((turns * stride % size).sort().values)

    def _walked(self, state: State, rows: Tensor | None, from_prior: bool = True) -> State:
        """After Monolix's kernels."""
        density, chains = self._density, state.subjects.chains
        factor = density.effects_factor(state.theta)
        inverse = torch.linalg.solve_triangular(factor, torch.diag(torch.ones_like(factor[0])), upper=False)
        own = chains if rows is None else chains[self._on_device(rows)]
        own, walks = state.walks(density, state.theta, own, inverse, self._generator, self._who(rows), from_prior)
        chains = own if rows is None else chains.index_copy(0, self._on_device(rows), own)
        return state._replace(subjects=state.subjects._replace(chains=chains), walks=walks)

    def _simulated(self, state: State, rows: Tensor | None) -> State:
        if not self._is_fast(state):
            return self._walked(state, rows)
        warm = state.iteration * self._batch >= self._count  # Every subject has had its turn.
        own = state.subjects if rows is None else state.subjects.of(self._on_device(rows))
        own = simulate(self._density, self._settings, state.theta, own, self._who(rows), warm, self._generator)
        state = state._replace(subjects=own if rows is None else state.subjects.replaced(self._on_device(rows), own))
        # The paper keeps the two random walks beside its proposal (section 6.1.2). They free a chain in its tails.
        return self._walked(state, rows, from_prior=False) if self._settings.proposal == "gaussian" else state

    def _classified(self, state: State, rows: Tensor | None) -> State:
        """With these units' probabilities, after any step in what tells the classes apart."""
        assert state.classes is not None
        density, theta, who, generator = self._density, state.theta, self._who(rows), self._generator
        index = self._on_device(torch.arange(self._size, device="cpu") if rows is None else rows)
        own, corrections = state.subjects.of(index), state.classes.corrections[index]
        modes = pick(find_modes(density, theta, own.modes, subjects=who, most_steps=COLD_STEPS))
        if not state.exploring and density.dimension:
            corrections = membership.corrected(
                density, theta, modes, corrections, self._schedule(state)[0], who, generator
            )

        def weighed(log_masses: Tensor) -> Tensor:
            if state.iteration >= state.sorting:
                return density.probabilities(log_masses + corrections.log())
            if state.partition is not None:
                return state.partition[index]
            return membership.sorted_into(density, density.coordinates.shares(state.path[0]), log_masses, generator)

        probabilities = weighed(membership.log_masses(modes))
        if state.exploring and contrasts.is_needed(density):
            theta, moved = contrasts.contrast_step(density, theta, modes, probabilities, who, (-1) ** state.iteration)
            own, modes = own._replace(chains=own.chains + (moved.centre - modes.centre)[:, None]), moved
        own = own._replace(modes=torch.where(modes.value.isfinite()[:, None, None], modes.centre[:, None], own.modes))
        now = Membership(membership.log_masses(modes), corrections, probabilities)
        classes = Membership(*(old.index_copy(0, index, new) for old, new in zip(state.classes, now)))
        return state._replace(theta=theta, subjects=state.subjects.replaced(index, own), classes=classes)

    def _schedule(self, state: State) -> tuple[float, float]:
        """The step size gamma, and the share of its value below which no SD may fall."""
        settings = self._settings
        if state.explored is None or state.exploring:
            return 1.0, {None: _HALVING, True: _ANNEALING, False: _FREE_FALL}[settings.anneal]
        gain = (state.iteration + 1 - state.explored) ** -(settings.step_power or _STEP_POWER)
        return gain, _HALVING if settings.anneal is None else _FREE_FALL

    def iterate(self, state: State) -> State:
        """Simulation, stochastic approximation and maximisation."""
        density, batch = self._density, self._next_batch(state)
        if state.classes is not None:
            state = self._classified(state, batch)
        if density.dimension:
            rows = torch.arange(self._size, device="cpu") if batch is None else batch
            chunks = density.chunks(rows, 4 * STEPS * (1 + self._chains) * density.dimension)
            for chunk in chunks:
                state = self._simulated(state, chunk if len(chunks) > 1 else batch)
        if state.stalled is not None:
            state = self._walked(state, state.stalled)

        modes, chains = state.subjects.modes, state.subjects.chains
        own = slice(None) if batch is None else self._on_device(batch)
        draws = Draws(chains[own], self._who(batch), state.classes and state.classes.probabilities[own])
        mstep = self._exploring_mstep if state.exploring else self._mstep
        theta, statistics = mstep(state.theta, state.statistics, draws, *self._schedule(state))
        # The individual parameters stay as they are, so their standardised values change.
        u = density.carry(state.theta, theta, torch.cat([modes, chains], 1), self._cohort)[0]
        subjects = state.subjects._replace(modes=u[:, :1], chains=u[:, 1:])
        return state._replace(path=(*state.path, theta), theta=theta, subjects=subjects, statistics=statistics)

    def _height(self, state: State) -> float:
        """Laplace's approximation to the log likelihood of the subjects that it uses, with their share of the prior."""
        density, heights = self._density, state.classes.log_masses if state.classes else state.subjects.heights
        if self._batched or not self._is_fast(state) or not density.dimension:
            rows = density.units(torch.arange(0, self._count, self._count // self._batch, device="cpu"))
            starts, curvature = state.subjects.modes[rows], self._settings.curvature
            modes = find_modes(
                density, state.theta, starts, curvature=curvature, subjects=self._who(rows), most_steps=COLD_STEPS
            )
            heights = pick(modes).log_mass()
        heights = density.marginal(heights).nan_to_num(0.0, 0.0, 0.0)
        return float(density.total(heights * (self._count / len(heights)))) + self._share * density.prior(state.theta)

    def review(self, state: State) -> State:
        """Find the subjects whose proposal is failing, and decide whether exploring is over."""
        failing = state.subjects.rejections.amax(1) >= _STALLED
        failing = failing & (state.classes.probabilities > NEGLIGIBLE) if state.classes else failing
        stalled = torch.nonzero(failing)[:, 0].cpu()
        state = state._replace(stalled=stalled if len(stalled) else None)
        if state.explored is not None:
            return state
        state = state._replace(heights=(*state.heights, self._height(state)))
        return state._replace(explored=state.iteration) if self._explored(state) else state

    def _explored(self, state: State) -> bool:
        settings = self._settings
        handed_over = settings.refine and self._is_fast(state) and not settings.anneal
        least = _LEAST_EXPLORING if handed_over else _LEAST_EXPLORING_ALONE
        if state.iteration < _LEAST_IF_FAST + state.sorting:
            return False
        first, second, third = state.heights[-3:]
        level = _LEVEL + _LEVEL_FOR_EACH * self._share * self._density.n_subjects
        if state.iteration >= least:
            return third - first < level or state.iteration >= least + _MOST_FURTHER
        # EM converges linearly, so Aitken's extrapolation gives the gain that is left (Böhning et al. 1994).
        before, gain = second - first, third - second
        closed = handed_over and self._cohort is None and not len(self._mstep.others)
        return (
            closed
            and self._density.cost.spare_draws > _LIGHT
            and gain < before
            and gain * gain < level * (before - gain)
        )
