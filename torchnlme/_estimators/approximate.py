"""Maximises NONMEM's objectives: FO, FOCE with or without interaction, and Laplace."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.coordinates import AT_CORNER
from .._density.density import Shape
from .._density.model_density import ModelDensity
from .._errors import ModelError, listed
from .._samplers.importance import Derivatives, Integrator
from .._samplers.modes import find_modes, pick
from .estimate import Estimate, shortfall
from .mstep import carry
from .newton import Quadratic
from .objective import SHAPES, objective

_TOLERANCE = 1e-3  # standard errors
_MOST_STEPS, _MOST_NEWTON_STEPS = 300, 40


class _Point(NamedTuple):
    theta: Tensor
    modes: Tensor
    each: Tensor
    loglik: float
    score: np.ndarray
    outer: np.ndarray


def _refuse_other_outcomes(density: ModelDensity, method: str) -> None:
    censored = density.censored
    truncated = any(getattr(each, "positive", False) for each in density.distributions.values())
    if method != "laplace" and (censored or truncated or not density.gaussian):
        kinds = listed({type(each).__name__ for each in density.distributions.values()})
        found = f"the model returns {kinds}" if not density.gaussian else "these are censored or truncated"
        raise ModelError(
            f"method={method!r} needs normal observations, but {found}. Use 'laplace', "
            "or 'saem' for the exact likelihood."
        )


class Approximated:
    def __init__(self, density: ModelDensity, method: str, start: Tensor | None = None) -> None:
        _refuse_other_outcomes(density, method)
        self.density, self.method = density, method
        self.count = len(density.coordinates.free)
        self._inner: Shape = density.usual_curvature if method == "laplace" else SHAPES[method]
        self.path = [density.coordinates.start if start is None else start]
        self._state: tuple[Any, ...] = ()  # The point, the information so far, and the Newton steps taken.

    def snapshot(self) -> dict[str, Any]:
        return {"path": self.path, "state": self._state}

    def restore(self, saved: dict[str, Any]) -> None:
        point, *rest = saved["state"]
        self.path, self._state = saved["path"], (_Point(*point), *rest)

    def _modes(self, theta: Tensor, near: _Point | None, chunk: Tensor) -> Tensor:
        starts = self.density.zeros(len(chunk), 1, self.density.dimension)
        if self.method == "fo" or not self.density.dimension:
            return starts[:, 0]
        if near is not None:
            last = near.modes[chunk, None]
            starts = torch.cat(
                [carry(self.density, near.theta, theta, last, chunk)[0].nan_to_num(0.0).clamp(-30, 30), last, starts], 1
            )
        tolerance = 1e-10 if starts.dtype == torch.float64 else 1e-4
        modes = find_modes(
            self.density,
            theta,
            starts if self.density.cheap else starts[:, :1],
            curvature=self._inner,
            tolerance=tolerance,
            subjects=chunk,
        )
        return pick(modes, modes.value.argmax(1)).centre

    def at(self, theta: Tensor, near: _Point | None) -> _Point:
        density, count = self.density, self.count
        modes, each, sums = [], [], []
        for chunk in density.chunks(
            density.everyone, 12 * (count + density.coordinates.width) * (density.dimension + 1)
        ):
            u = self._modes(theta, near, chunk)
            value, scores = objective(density, self.method, theta, u, chunk)
            modes.append(u)
            each.append(value)
            sums.append(torch.cat([value.sum()[None], scores.sum(0), (scores.T @ scores).flatten()]))
        loglik, score, outer = np.split(density.total(torch.stack(sums)).cpu().numpy(), [1, 1 + count])
        usable = np.isfinite(loglik[0] + score.sum())
        return _Point(
            theta,
            torch.cat(modes),
            torch.cat(each),
            float(loglik[0]) if usable else -math.inf,
            score,
            outer.reshape(count, count),
        )

    def _quadratic(self, point: _Point, information: np.ndarray, corners: np.ndarray) -> Quadratic:
        """Coordinates at a corner are taken out, by making the objective flat in them."""
        silent, kept = np.zeros_like(information), np.outer(~corners, ~corners)
        outer = point.outer * kept
        derivatives = Derivatives(
            point.score * ~corners, silent, outer, outer.diagonal(), information * kept, silent[None]
        )
        return Quadratic(derivatives, self.density.n_subjects, noise_is_final=True)

    def _information(self, point: _Point, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Central differences of the exact gradient, a hundredth of a standard error apart; and which straddle a
        corner.
        """
        coordinates = self.density.coordinates
        size, reach = (
            each.cpu().numpy()
            for each in (torch.maximum(point.theta.abs(), coordinates.start.abs()), coordinates.reach)
        )
        structural = np.array([not entry.random and entry.kind != "error" for entry in coordinates.free], dtype=bool)
        # A corner inflates the guess, but not the subjects' scores.
        trusted = structural & (self.density.n_subjects > 2 * self.count)
        se = 1 / np.sqrt(np.maximum(np.where(trusted, point.outer.diagonal(), np.abs(guess.diagonal())), 1e-30))
        steps = 0.01 * np.minimum(se, np.where(np.isinf(reach) & (size > 0), size, reach))
        shifts = torch.diag(coordinates.tensor(steps.tolist()))
        below, above = (
            np.array([self.at(point.theta + side * shift, point).score for shift in shifts]).reshape(guess.shape)
            for side in (-1, 1)
        )
        information = np.nan_to_num((below - above) / (2 * steps[:, None]), nan=0.0, posinf=0.0, neginf=0.0)
        corners = trusted & (below.diagonal() > 0) & (above.diagonal() < 0) & (information.diagonal() * se**2 > 12)
        return (information + information.T) / 2, corners

    def _search(self, point: _Point, quadratic: Quadratic) -> _Point | None:
        """The first of ever shorter steps that raises the objective."""
        coordinates, radius = self.density.coordinates, np.inf
        reach = coordinates.reach.cpu().numpy().copy()
        for position, (entry, value) in enumerate(zip(coordinates.free, point.theta.tolist())):
            if entry.kind in ("omega", "iov") and not entry.link.unit_free:
                reach[position] = max(0.6 * abs(value), 0.02 * entry.start)
        for _ in range(12):
            step = quadratic.step(reach, radius)
            trial = self.at(point.theta + coordinates.tensor(step.tolist()), point)
            # A solver's error can hide a tiny gain, but not from the gradient.
            flatter = trial.loglik > point.loglik - 1e-4 and abs(trial.score @ step) < 0.5 * point.score @ step < 1e-3
            if trial.loglik > point.loglik or flatter:
                return trial
            radius = quadratic.length(step) / 3
        return None

    def _begin(self) -> _Point:
        point = self.at(self.path[0], None)
        if not np.isfinite(point.loglik):
            lost = listed(np.asarray(self.density.labels)[~point.each.isfinite().cpu().numpy()], 5) or "a subject"
            raise ModelError(
                f"The {self.method} objective of {lost} cannot be computed at the starting values. "
                "Try others, or 'saem'."
            )
        return point

    def run(self, move: bool, generator: torch.Generator, tick: Callable[[str], None]) -> Estimate:
        """BFGS from the subjects' scores, then Newton's method with the Hessian that the standard errors need."""
        subjects = self.density.n_subjects
        point, guess, newton = self._state or (first := self._begin(), _from_scores(first, subjects), int(not move))
        while True:
            self._state = point, guess, newton
            information, corners = (
                self._information(point, guess) if newton else (guess, np.zeros(self.count, dtype=bool))
            )
            quadratic = self._quadratic(point, information, corners)
            tick(f"{self.method}: {quadratic.remaining():.2f} SE to go")
            unfinished = quadratic.remaining() > _TOLERANCE * (1 if newton else 0.3) or not quadratic.concave
            allowed = move and (newton <= _MOST_NEWTON_STEPS if newton else len(self.path) <= _MOST_STEPS)
            allowed = allowed and not (newton > 1 and self._breakdown(point))
            following = self._search(point, quadratic) if unfinished and allowed else None
            if following is None and newton:
                break
            if following is None or newton:
                guess, newton = information, newton + 1
            elif following.loglik - point.loglik > 0.25 * subjects:
                guess = _from_scores(following, subjects)  # Far away, the curvature changes faster than BFGS learns it.
            else:
                guess = _bfgs(guess, (following.theta - point.theta).cpu().numpy(), point.score - following.score)
            if following is not None:
                point = following
                self.path.append(point.theta)
        covariance = quadratic.covariance if quadratic.concave else np.full_like(information, np.nan)
        failure = self._breakdown(point) or shortfall(quadratic)
        problems = {} if failure else quadratic.problems(self.density.coordinates, point.theta)
        problems |= dict.fromkeys(np.flatnonzero(corners).tolist(), AT_CORNER)
        return Estimate(
            point.theta,
            point.loglik,
            0.0,
            point.each,
            point.modes,
            self._moments(point, generator),
            information,
            point.outer,
            covariance,
            problems,
            quadratic.remaining(),
            0.0,
            failure,
            inner=self._inner,
        )

    def _breakdown(self, point: _Point) -> str:
        """Laplace's objective rises without limit where a subject's mode loses its curvature."""
        if self.method != "laplace" or not self.density.dimension:
            return ""
        modes = pick(find_modes(self.density, point.theta, point.modes[:, None], curvature="hessian"))
        flat = (modes.scale**2).sum((1, 2)) > 30 + self.density.dimension
        if not self.density.total(flat):
            return ""
        who = listed(np.asarray(self.density.labels)[flat.cpu().numpy()], 5) or "of another process"
        return f"Laplace's approximation breaks down for subject {who}, whose mode is flat; 'saem' does not need it"

    def _moments(self, point: _Point, generator: torch.Generator) -> Tensor:
        integrator = Integrator(self.density, generator)
        integrator.start(point.theta, point.modes)
        integrator.integrate(point.theta, information=False)
        integrator.allocation.points.mul_(2 if self.density.dimension else 1)
        return integrator.integrate(point.theta, information=False).each_moments


def _from_scores(point: _Point, n_subjects: int) -> np.ndarray:
    """The outer product of the scores about their mean, kept positive definite even with few subjects."""
    spread = point.outer - 0.95 * np.outer(point.score, point.score) / n_subjects
    return spread + 0.05 * np.diag(spread.diagonal())


def _bfgs(matrix: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Powell's damped update, which stays positive definite."""
    pushed = matrix @ step
    expected, seen = step @ pushed, step @ change
    if not expected > 0:
        return matrix
    if seen < 0.2 * expected:
        change = pushed + 0.8 * expected / (expected - seen) * (change - pushed)
    return matrix - np.outer(pushed, pushed) / expected + np.outer(change, change) / (step @ change)
