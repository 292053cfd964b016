"""The iterations of fast SAEM (Karimi, Lavielle and Moulines 2018, section 5)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._density.density import Density
from .._density.population import Population
from .._density.ranks import is_first
from .._samplers.modes import Modes, find_modes, pick
from .._samplers.transitions import RandomWalks, Tails, independent
from .._samplers.variational import fit_variational
from .mirror import mirror_image
from .mstep import MStep, Statistics, carry
from .settings import SAEM

_REVIEW_EVERY = 2  # iterations. Only a review waits for the device.
_STEPS = 4  # of the independent sampler, in each iteration
# Through a solver, Newton's steps are dear and converge slowly. A proposal needs no exact mode, and the next
# iteration's search goes on from this one's.
_COLD_STEPS, _WARM_STEPS = 50, 4
_DRAWS = 256  # Subjects times chains, at least.
_BATCH = 2_000  # Subjects enough to come near the maximum. Newton's method then uses them all.
_STALLED = 32  # rejections in a row
_MOST_EXPLORING = 150
# In log likelihood. Short of this the start decides: the data cannot tell absorption from elimination, but the user
# can.
_CLEARLY_HIGHER = 8.0
_WIDE = 0.5  # The least starting SD, on a log, logit or probit scale.


@dataclass
class State:
    """All that an iteration hands to the next."""

    theta: Tensor
    u: Tensor  # `[subjects, 1 + chains, dimension]`: the last mode, then the chains.
    rejections: Tensor
    path: list[Tensor]
    explored: int | None  # The number of exploring iterations, once it is known.
    height: Tensor  # Laplace's approximation to each subject's log likelihood, from the last fast iteration.
    reviewed: float = -math.inf  # Its sum at the last review.
    troubled: Tensor | None = None  # The subjects that also get Monolix's kernels.
    mirrored: bool = False  # Whether it went over to a mirror image.

    @property
    def iteration(self) -> int:
        return len(self.path) - 1


class Trainer:
    def __init__(
        self,
        density: Density,
        settings: SAEM,
        generator: torch.Generator,
        start: Tensor | None = None,
        mirror: bool = True,
    ) -> None:
        self._mirror = mirror
        self.density, self.settings, self.generator = density, settings, generator
        self.mstep = MStep(density)
        self.smooth = (2 if settings.refine else 200) if settings.smooth is None else settings.smooth
        chains = (
            settings.chains or min(-(-_DRAWS // density.n_subjects), 32 if density.cheap else 4)
            if density.dimension
            else 1
        )
        batch = settings.batch or (
            _BATCH if settings.refine and density.n_subjects >= 2 * _BATCH else density.n_subjects
        )
        self._batch = min(-(-batch * density.size // density.n_subjects), density.size)
        self._watched = density.everyone[:: density.size // self._batch]  # Their likelihood ends the exploring phase.
        self._batched = batch < density.n_subjects
        start = density.coordinates.start if start is None else start
        theta = self._widened(start) if settings.anneal is None and settings.explore is None else start
        u = density.zeros(density.size, 1 + chains, density.dimension)
        self.state = State(
            theta, u, density.zeros(density.size, chains), [start], settings.explore, density.zeros(density.size)
        )
        self.walks = RandomWalks((self._factor(theta) ** 2).sum(1))

    def snapshot(self) -> dict[str, Any]:
        return {"state": self.state, "statistics": self.mstep.statistics, "walks": vars(self.walks)}

    def restore(self, saved: dict[str, Any]) -> None:
        self.state, self.mstep.statistics = (
            State(**saved["state"]),
            saved["statistics"] and Statistics(*saved["statistics"]),
        )
        vars(self.walks).update(saved["walks"])

    def _widened(self, theta: Tensor) -> Tensor:
        """EM moves a typical value in proportion to its variance, so a small start would hold it back."""
        population, theta = self.density.coordinates, theta.clone()
        if isinstance(population, Population):
            for (name, occasion), slot in zip(population.effects, population.sd_slots):
                entry = population.entries[slot]
                if occasion is None and not entry.fixed and population.declared[name]._link.unit_free:
                    theta[population.free_positions.index(slot)].clamp_(min=entry.link.to_line(_WIDE))
        return theta

    def _factor(self, theta: Tensor) -> Tensor:
        population = self.density.coordinates
        if isinstance(population, Population):
            return population.effects_at(theta)[1]
        return torch.eye(self.density.dimension, dtype=theta.dtype, device=theta.device)

    @property
    def finished(self) -> bool:
        return self.state.explored is not None and self.state.iteration >= self.state.explored + self.smooth

    def _is_fast(self) -> bool:
        return self.settings.fast_iterations is None or self.state.iteration < self.settings.fast_iterations

    def _walk(self, chains: Tensor, subjects: Tensor | None, from_prior: bool = True) -> Tensor:
        factor = self._factor(self.state.theta)
        inverse = torch.linalg.solve_triangular(factor, torch.diag(torch.ones_like(factor[0])), upper=False)
        return self.walks(self.density, self.state.theta, chains, inverse, self.generator, subjects, from_prior)

    def _modes(self, starts: Tensor, subjects: Tensor | None, warm: bool) -> Modes:
        steps = _WARM_STEPS if warm and self.density.usual_curvature != "hessian" else _COLD_STEPS
        theta, curvature = self.state.theta, self.settings.curvature
        return pick(
            find_modes(self.density, theta, starts, curvature=curvature, subjects=subjects, warm=warm, most_steps=steps)
        )

    def _simulate(self, subjects: Tensor | None) -> None:
        """The simulation step."""
        state, density, settings = self.state, self.density, self.settings
        chosen = slice(None) if subjects is None else subjects.to(density.device, non_blocking=True)
        if not self._is_fast():
            state.u[chosen, 1:] = self._walk(state.u[chosen, 1:], subjects)
            return
        warm = (
            state.iteration * self._batch >= density.size
        )  # On its first visit, a subject's chains start at its mode.
        proposal = self._modes(state.u[chosen, :1], subjects, warm)
        found = proposal.value.isfinite()
        # A subject without a mode draws from the prior, and its next search starts from its chain.
        proposal = proposal._replace(centre=torch.where(found[:, None], proposal.centre, 0.0))
        chains = state.u[chosen, 1:] if warm else proposal.centre[:, None].expand_as(state.u[chosen, 1:])
        mode, state.height[chosen] = proposal.centre, torch.where(found, proposal.log_mass(), state.height[chosen])
        if settings.proposal == "variational":
            proposal = fit_variational(density, state.theta, proposal, self.generator, subjects)
        tails: Tails = "gaussian" if settings.proposal == "gaussian" else "student"
        states, moved = independent(density, state.theta, chains, proposal, tails, _STEPS, self.generator, subjects)
        state.rejections[chosen] = torch.where(moved.any(1) & found[:, None], 0.0, state.rejections[chosen] + _STEPS)
        # A chain that stands higher than the mode has found a better one.
        higher = states.value[:, -1, 0] > proposal.value + 1
        state.u[chosen] = torch.cat(
            [torch.where(higher[:, None], states.u[:, -1, 0], mode)[:, None], states.u[:, -1]], 1
        )
        if tails == "gaussian":
            # The paper keeps the two random walks beside its proposal (section 6.1.2). They free a chain in its tails.
            state.u[chosen, 1:] = self._walk(state.u[chosen, 1:], subjects, from_prior=False)

    def _next_batch(self) -> Tensor | None:
        """Batches take the subjects in turn, in steps that spread each over subjects of all lengths."""
        size = self.density.size
        if not self._batched:
            return None
        stride = next(step for step in range(int(0.618 * size) + 1, 2 * size + 1) if math.gcd(step, size) == 1)
        return (
            ((torch.arange(self._batch, device="cpu") + self.state.iteration * self._batch) % size * stride % size)
            .sort()
            .values
        )

    def iterate(self) -> None:
        state, settings = self.state, self.settings
        exploring = state.explored is None or state.iteration < state.explored
        gain = 1.0 if exploring else (state.iteration + 1 - (state.explored or 0)) ** -(settings.step_power or 0.7)
        floor = math.sqrt(0.95) if settings.anneal and exploring else 0.5 if settings.anneal is None else 1e-3
        density, batch = self.density, self._next_batch()
        chunks = list(density.chunks(density.everyone if batch is None else batch, 4 * _STEPS * state.u[0].numel()))
        for chunk in chunks if density.dimension else ():
            self._simulate(chunk if len(chunks) > 1 else batch)
        if state.troubled is not None:
            troubled = state.troubled.to(density.device, non_blocking=True)
            state.u[troubled, 1:] = self._walk(state.u[troubled, 1:], state.troubled)
        draws = state.u[:, 1:] if batch is None else state.u[batch.to(density.device, non_blocking=True), 1:]
        theta = self.mstep(state.theta, draws, gain, floor, batch)
        state.u, state.theta = carry(self.density, state.theta, theta, state.u)[0], theta
        state.path.append(theta)

    def review(self) -> None:
        """Find the subjects whose proposal is failing, and decide whether exploring is over."""
        state, density = self.state, self.density
        troubled = torch.nonzero(state.rejections.amax(1) >= _STALLED)[:, 0].cpu()
        state.troubled = troubled if len(troubled) else None
        if state.explored is None:
            heights = state.height
            if self._batched or not self._is_fast() or not density.dimension:
                heights = (
                    self._modes(state.u[self._watched, :1], self._watched, warm=False)
                    .log_mass()
                    .nan_to_num(0.0, 0.0, 0.0)
                )
            height = float(density.total(heights * (density.size / len(heights))))
            # Newton's method takes over from nearby. Without it, SAEM has to get all the way on its own.
            least = 6 if self.settings.refine and self._is_fast() and not self.settings.anneal else 100
            level = height - state.reviewed < 0.5 + 0.02 * density.n_subjects
            if (level and state.iteration >= least) or state.iteration >= _MOST_EXPLORING + least:
                state.explored = state.iteration
            state.reviewed = height
            if state.explored is not None and self._mirror:
                self._try_mirror_image()

    def _try_mirror_image(self) -> None:
        """Explore from there too, and go on from whichever is clearly the higher."""
        state, density = self.state, self.density
        start = mirror_image(density, state.theta, state.u[:, 0], self.generator)
        # The first process decides for all.
        offer = torch.cat([state.theta.new_ones(1), state.theta if start is None else start]) * (start is not None)
        offer = density.total(offer[None] * (not density.distributed or is_first()))
        if not offer[0]:
            return
        other = Trainer(density, self.settings, self.generator, offer[1:], mirror=False)
        while other.state.explored is None:
            other.step()
        if other.state.reviewed > state.reviewed + _CLEARLY_HIGHER:
            path = state.path + other.state.path[1:]
            vars(state).update(vars(other.state), path=path, explored=len(path) - 1, mirrored=True)

    def step(self) -> None:
        self.iterate()
        if self.state.iteration % _REVIEW_EVERY == 0:
            self.review()
