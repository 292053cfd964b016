"""The fit of a model that has networks.

1. SAEM finds theta for the networks as they start.
2. L-BFGS climbs the log posterior in theta and the weights together, until it has stopped rising.
3. It must stay so with more, fresh points in each subject's integral. Otherwise the climb goes on with those.
4. With the weights held, the refinement takes theta to its exact maximum, as in any other fit.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._density.mixture_density import AnyModelDensity
from .._progress import Progress
from . import starts
from .checkpoint import Checkpoint
from .estimate import INTERRUPTED, STEP_TOLERANCE, Estimate
from .lbfgs import Memory
from .run import run_refinement, seeded
from .saem import Trainer
from .settings import SAEM
from .weight_errors import with_weights_unknown
from .weight_score import Pulls, each_theta_score, fixed_points, pulls, theta_score

# The climb has stopped rising once so many steps gain less than this in log posterior, or else less than it would gain
# by moving every weight the last `STEP_TOLERANCE` standard errors.
_WINDOW, _LEAST_GAIN = 25, 0.25
_MOST_STEPS = 5000
_MORE_POINTS = 3  # times as many, in the second round
_FIRST_LENGTH = 0.1  # Of a step that has no curvature to go by.
_LONGEST = 3.0  # Of any step, in any one scaled coordinate.
_SUFFICIENT, _SHORTER, _MOST_TRIALS = 1e-4, 0.3, 5  # Armijo's rule
_ROUGHNESS = 1.0  # Of the difference between two nearby heights.
_WEIGHT_SCORE = 3.0  # About the size of a subject's score in a weight. Theta is scaled so that its scores are the same.


class Point(NamedTuple):
    x: Tensor  # Theta, scaled, and then the weights.
    height: float  # The log posterior,
    gradient: Tensor  # and its gradient in x.
    lowest: Tensor  # The steps in x to the nearest edges of the prior.
    highest: Tensor
    modes: Tensor


class State(NamedTuple):
    path: tuple[Tensor, ...]  # Of theta: SAEM's iterations, then one for each window.
    sizes: Tensor  # Theta is x over these.
    point: Point
    memory: Memory
    heights: tuple[float, ...]  # Over the last window, from the rises.
    steps: int = 0
    checking: bool = False  # Whether it is in the second round.
    finished: bool = False

    @property
    def gain(self) -> float:
        return self.heights[-1] - self.heights[0]


class Trained(NamedTuple):
    path: tuple[Tensor, ...]  # The last is theta, for the weights that the density is left with.
    steps: int = 0
    failure: str = ""
    interrupted: bool = False


class Climb:
    """Takes a `State` to the next."""

    def __init__(self, density: AnyModelDensity, seed: int) -> None:
        self._density, generator = density, seeded(density, seed)
        self._points = [fixed_points(density, times, generator) for times in (1, _MORE_POINTS)]
        self._least_gain = max(_LEAST_GAIN, len(density.coordinates.weight_slots) * STEP_TOLERANCE**2 / 2)

    def begin(self, path: tuple[Tensor, ...], modes: Tensor) -> State:
        density, theta = self._density, path[-1]
        found = pulls(density, theta, modes, self._points[0])
        squares = density.total(each_theta_score(density, theta, found).nan_to_num(0.0).square())
        sizes = (squares / density.n_subjects).sqrt() / _WEIGHT_SCORE
        sizes = torch.where(sizes > 0, sizes, 1.0).maximum(1 / density.coordinates.reach / _WEIGHT_SCORE)
        point = self._at(torch.cat([theta * sizes, density.coordinates.weights]), sizes, found.modes, False)
        return State(path, sizes, point, Memory.empty(point.x), (point.height,), finished=math.isinf(point.height))

    def _at(self, x: Tensor, sizes: Tensor, modes: Tensor, checking: bool) -> Point:
        density, population = self._density, self._density.coordinates
        theta, weights = x[: len(sizes)] / sizes, x[len(sizes) :].clone().requires_grad_()
        with torch.enable_grad():
            inputs = population.network_inputs(weights)
        population.set_weights(weights.detach(), [each.detach() for each in inputs])
        found = pulls(density, theta, modes, self._points[checking])
        pulled = [_on(found, network.inputs, own) for network, own in zip(population.networks, inputs)]
        score = [theta_score(density, theta, found), *torch.autograd.grad(inputs, weights, pulled)]
        totals = density.total(torch.cat([found.loglik.sum()[None], *score])[None])
        height, gradient = float(totals[0]), totals[1:]
        lowest, highest = torch.full_like(x, -math.inf), torch.full_like(x, math.inf)
        if density.prior:
            with torch.enable_grad():
                log_prior = density.prior.of_weights(theta, weights, population.weight_slots)
            height += float(log_prior.detach())
            gradient[len(sizes) :] += torch.autograd.grad(log_prior, weights)[0]
        if density.prior.bounded or any(map(density.prior.covers, range(len(theta)))):
            near = density.prior.near(theta, gradient[: len(sizes)].cpu().numpy())
            gradient[: len(sizes)] = (gradient[: len(sizes)] + x.new_tensor(near.gradient)) * x.new_tensor(~near.held)
            lowest[: len(sizes)], highest[: len(sizes)] = (x.new_tensor(each) * sizes for each in near[2:])
        gradient[: len(sizes)] /= sizes
        usable = math.isfinite(height) and bool(gradient.isfinite().all())
        return Point(x, height if usable else -math.inf, gradient, lowest, highest, found.modes)

    def _searched(self, state: State) -> Point | None:
        """The first of ever shorter steps that is high enough."""
        here, memory = state.point, state.memory
        if len(memory.steps):
            step = memory.direction(here.gradient)
        else:
            step = _FIRST_LENGTH * here.gradient / here.gradient.norm().clamp(min=1e-300)
        step = step / (step.abs().max() / _LONGEST).clamp(min=1.0)
        for _ in range(_MOST_TRIALS * (1 if len(memory.steps) else 2)):
            step = step.clamp(here.lowest, here.highest)
            there = self._at(here.x + step, state.sizes, here.modes, state.checking)
            if _rise(here, there) > _SUFFICIENT * max(float(here.gradient @ step), 0.0):
                return there
            step = _SHORTER * step
        return None

    def step(self, state: State) -> State:
        here, there, steps = state.point, self._searched(state), state.steps + 1
        if there is None and len(state.memory.steps):
            return state._replace(memory=Memory.empty(here.x), steps=steps)
        if there is not None:
            memory = state.memory.after(there.x - here.x, here.gradient - there.gradient)
            heights = (*state.heights, state.heights[-1] + _rise(here, there))[-_WINDOW - 1 :]
            path = state.path + (there.x[: len(state.sizes)] / state.sizes,) * (steps % _WINDOW == 0)
            state = state._replace(path=path, point=there, memory=memory, heights=heights, steps=steps)
            if len(heights) <= _WINDOW or state.gain >= self._least_gain:
                return state
        if state.checking or not self._density.dimension:
            return state._replace(finished=True)
        point = self._at(state.point.x, state.sizes, state.point.modes, True)
        return state._replace(point=point, heights=(point.height,), checking=True)

    def leave(self, state: State) -> tuple[Tensor, ...]:
        """Give the density this state's weights. Returns the path, to its theta."""
        population, (theta, weights) = self._density.coordinates, state.point.x.tensor_split([len(state.sizes)])
        population.set_weights(weights, population.network_inputs(weights))
        return *state.path, theta / state.sizes


def _rise(here: Point, there: Point) -> float:
    """By the trapezoid rule, if the heights bear that out. With so few points, the score is more accurate than they."""
    by_heights, by_score = there.height - here.height, float((here.gradient + there.gradient) @ (there.x - here.x)) / 2
    return by_score if abs(by_score - by_heights) < _ROUGHNESS else by_heights


def _on(found: Pulls, positions: slice, inputs: Tensor) -> Tensor:
    """The gradient in one network's `[subjects or 1, inputs]`."""
    return found.on_means[:, positions].sum_to_size(inputs.shape)


def train(
    density: AnyModelDensity, settings: SAEM, seed: int, progress: Progress, checkpoint: Checkpoint | None
) -> Trained:
    """Ctrl-C gives the values so far."""
    climb, start = Climb(density, seed), density.coordinates.start
    state: State | None = checkpoint.saved.get("training") if checkpoint is not None else None
    path: tuple[Tensor, ...] = (start,)
    try:
        if state is None:
            trainer = Trainer(density, settings, seeded(density, seed))
            saem = trainer.begin(starts.plausible(density, start, None))._replace(path=path)
            while trainer.remaining(saem) != 0:
                saem = trainer.step(saem)
                path = saem.path
                progress("SAEM", None)
            state = climb.begin((*path[:-1], saem.theta), saem.subjects.modes[:, 0])
        while not state.finished and state.steps < _MOST_STEPS:
            state = climb.step(state)
            if checkpoint is not None:
                checkpoint(training=state)
            progress(f"training: {state.gain:.1f} gained in the last {_WINDOW} steps", None)
    except KeyboardInterrupt:
        if density.distributed:
            raise
        return Trained(path if state is None else climb.leave(state), 0, INTERRUPTED, interrupted=True)
    failure = ""
    if math.isinf(state.point.height):
        failure = "the likelihood or its gradient cannot be computed, so the network was not trained. Change the start"
    elif not state.finished:
        remedy = "Give the weights a narrower prior, or fit again from fit.model"
        failure = f"the weights still gain {state.gain:.2g} in {_WINDOW} steps, after {state.steps} of them. {remedy}"
    return Trained(climb.leave(state), state.steps, failure)


def finish(density: AnyModelDensity, trained: Trained, settings: SAEM, seed: int, progress: Progress) -> Estimate:
    """On a density that starts at the trained values."""
    if trained.interrupted:
        return replace(Estimate.unfinished(density, trained.path, None, trained.failure), interrupted=True)
    estimate = run_refinement(density, settings.refine, seed, progress)
    note = f"The weights were trained for {trained.steps} steps, from their starting values alone."
    estimate = replace(
        estimate,
        path=trained.path[:-1] + estimate.path,
        failure=trained.failure or estimate.failure,
        notes=(note, *estimate.notes),
    )
    return with_weights_unknown(density, estimate, seeded(density, seed))
