"""Maximises NONMEM's objectives: FO, FOCE with or without interaction, and Laplace."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.coordinates import AT_CORNER
from .._density.density import Shape
from .._density.mixture_density import AnyModelDensity
from .._density.prior import Near
from .._errors import ModelError
from .._samplers.classes import NEGLIGIBLE, Classes
from .._samplers.importance import Derivatives
from .._samplers.modes import find_modes, pick
from .._samplers.retries import quick_integral
from .estimate import Estimate, shortfall
from .landscape import Spot
from .method import Position
from .newton import Flatness, Quadratic
from .objective import SHAPES, objective
from .posterior import flat_in, held_by, prior_information, up_to_the_edges, with_prior

_TOLERANCE, _BFGS_TOLERANCE = 1e-3, 3e-4  # standard errors
_LEAN_TOLERANCE = 5e-3  # Likewise. BFGS's matrix could be several times off, and this still within any fit's.
_DEFINITE = 1e-3  # The least eigenvalue of an information, as a correlation matrix, that BFGS may start from.
_MOST_BFGS_STEPS, _MOST_NEWTON_STEPS, _MOST_TRIALS = 300, 40, 12
_SHRINKING = 3.0  # of a step that fails
_FAR = 0.25  # A gain for each subject. After more, the curvature has changed faster than BFGS learns it.
_DIFFERENCE = 0.01  # standard errors
_CORNER = 12.0  # A curvature this many times that which the subjects' scores suggest comes from a corner.
_LONGER = 3.0  # The span over which a corner is confirmed, against that of the differences.
_SD_REACH, _LEAST_SD_REACH = 0.6, 0.02  # A step in an SD: as a share of its value, and at least of its start.
_UNSEEN_LOSS, _TINY_GAIN = 1e-4, 1e-3  # A solver's error can hide a tiny gain, but not from the gradient.
_MODE_TOLERANCE = {torch.float64: 1e-10, torch.float32: 1e-4}  # Near each one's rounding error.
_ROUGH_MODE = 1e-3
_SHORT = 0.5  # A step of fewer standard errors gives no subject a new mode that matters.
_FLATTER = 0.5  # Of the slope along a step, in the strong Wolfe condition.
_OFF_CENTRE = 0.05  # The share of the mean score's square, and of the diagonal, that keeps a first matrix definite.
_POWELL = 0.2  # The least share of the expected curvature that an update may leave.
_REMOTE = 30.0  # prior SDs, beyond which no search for a mode begins
_FLAT_MODE = 30.0  # By how much a mode's total variance may exceed the prior's.
_SEVERAL = 8  # The free draws from which it is worth looking for each mode from three starts.
_USUAL_STEPS, _CALLS = 5, 12  # About as many steps towards the modes, and calls of the model, as a point takes.


class Point(NamedTuple):
    """The objective at one theta, as a log likelihood; and the prior there."""

    theta: Tensor
    modes: Tensor
    each: Tensor  # For each unit.
    each_score: Tensor  # For each subject.
    loglik: float
    score: np.ndarray
    outer: np.ndarray
    prior: Near
    height: float  # With the log prior.

    @property
    def gradient(self) -> np.ndarray:
        """Of the height."""
        return self.score + self.prior.gradient


class State(NamedTuple):
    path: tuple[Tensor, ...]
    point: Point  # At its end.
    information: (
        np.ndarray
    )  # Of the likelihood alone: BFGS's, or once Newton's method has begun, that at the last point but one.
    corners: np.ndarray  # Which coordinates straddle a corner.
    newton_steps: int | None = None  # None while BFGS is at work.
    points: int = 1  # How many have been computed.
    remaining: float = math.inf  # As in `Position`.
    finished: bool = False  # If so, the information is that at `point`.


class Approximated:
    """A `Method`: BFGS from the subjects' scores, then Newton's method with the Hessian that standard errors need.

    If `lean`, no standard errors are wanted, and BFGS alone serves where it finds nothing amiss.
    """

    def __init__(
        self, density: AnyModelDensity, method: str, generator: torch.Generator, move: bool = True, lean: bool = False
    ) -> None:
        self.density, self.name, self._generator, self._move, self._lean = density, method, generator, move, lean
        self.count = len(density.coordinates.free)
        self._inner: Shape = density.usual_curvature if method == "laplace" else SHAPES[method]
        self._draws = density.n_units * _USUAL_STEPS * density.cost.newton_step  # of one search for every mode
        self._several_searches = density.cost.free_draws >= _SEVERAL

    def _modes(self, theta: Tensor, near: Point | Spot | None, chunk: Tensor, follow: bool) -> Tensor:
        density = self.density
        starts = density.zeros(len(chunk), 1, density.dimension)
        if self.name == "fo" or not density.dimension:
            return starts[:, 0]
        if near is not None:
            last = near.modes[chunk, None]
            carried = density.carry(near.theta, theta, last, chunk)[0].nan_to_num(0.0).clamp(-_REMOTE, _REMOTE)
            starts = torch.cat([carried, last, starts], 1) if self._several_searches and not follow else carried

        def highest(starts: Tensor, curvature: Shape, tolerance: float) -> Tensor:
            modes = find_modes(density, theta, starts, curvature=curvature, tolerance=tolerance, subjects=chunk)
            return pick(modes, modes.value.argmax(1)).centre

        if self._inner != "expected":
            return highest(starts, self._inner, _MODE_TOLERANCE[starts.dtype])
        # Fisher's scoring is the safer from afar, but converges only linearly.
        starts = starts if follow else highest(starts, "expected", _ROUGH_MODE)[:, None]
        return highest(starts, "hessian", _MODE_TOLERANCE[starts.dtype])

    def at(self, theta: Tensor, near: Point | Spot | None, follow: bool = False) -> Point:
        """With `follow`, theta is so near that each subject keeps to its mode, and no other is looked for."""
        density, count = self.density, self.count
        modes, each, each_score, sums = [], [], [], []
        values = 12 * (count + density.coordinates.width) * (density.dimension + 1)  # About a subject's, at the peak.
        for chunk in density.whole_chunks(values):
            u = self._modes(theta, near, chunk, follow)
            value, scores = objective(density, self.name, theta, u, chunk)
            modes.append(u)
            each.append(value)
            value, scores = density.marginal(value), Classes(density, value, scores).mean(scores)
            each_score.append(scores)
            sums.append(torch.cat([value.sum()[None], scores.sum(0), (scores.T @ scores).flatten()]))
        loglik, score, outer = np.split(density.total(torch.stack(sums)).cpu().numpy(), [1, 1 + count])
        total = float(loglik[0]) if np.isfinite(loglik[0] + score.sum()) else -math.inf
        return Point(
            theta=theta,
            modes=torch.cat(modes),
            each=torch.cat(each),
            each_score=torch.cat(each_score),
            loglik=total,
            score=score,
            outer=outer.reshape(count, count),
            prior=density.prior.near(theta, score),
            height=total + density.prior(theta),
        )

    def _quadratic(self, point: Point, information: np.ndarray, corners: np.ndarray) -> Quadratic:
        """Coordinates at a corner are taken out, by making the objective flat in them."""
        silent = np.zeros_like(information)
        likelihood = Derivatives(
            score=point.score,
            score_noise=silent,
            outer=point.outer,
            complete=point.outer.diagonal(),
            information=information,
            information_noise=silent[None],
        )
        posterior = flat_in(corners, with_prior(likelihood, point.prior))
        return Quadratic(posterior, self.density.n_subjects, Flatness(noise_is_final=True))

    def _information(self, point: Point, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Central differences of the exact gradient, a hundredth of a standard error apart; and which straddle a
        corner.
        """
        coordinates = self.density.coordinates
        size, reach = (
            each.cpu().numpy()
            for each in (torch.maximum(point.theta.abs(), coordinates.start.abs()), coordinates.reach)
        )
        structural = np.array([entry.may_have_corners for entry in coordinates.free], dtype=bool)
        # A corner inflates the guess, but not the subjects' scores.
        trusted = structural & (self.density.n_subjects > 2 * self.count)
        se = 1 / np.sqrt(np.maximum(np.where(trusted, point.outer.diagonal(), np.abs(guess.diagonal())), 1e-30))
        steps = _DIFFERENCE * np.minimum(se, np.where(np.isinf(reach) & (size > 0), size, reach))
        shifts = torch.diag(coordinates.tensor(steps.tolist()))

        def score(shift: Tensor) -> np.ndarray:
            return self.at(point.theta + shift, point, follow=True).score

        below, above = (np.array([score(side * shift) for shift in shifts]).reshape(guess.shape) for side in (-1, 1))
        information = np.nan_to_num((below - above) / (2 * steps[:, None]), nan=0.0, posinf=0.0, neginf=0.0)
        turned = (below.diagonal() + point.prior.gradient > 0) & (above.diagonal() + point.prior.gradient < 0)
        corners = trusted & turned & (information.diagonal() * se**2 > _CORNER)
        for position in np.flatnonzero(corners):
            # Across a corner the score jumps as far over a longer span. A sharp peak's change grows with the span.
            left, right = (score(side * _LONGER * shifts[position]) for side in (-1, 1))
            growth = (left - right)[position] / (below - above)[position, position]
            corners[position] = growth < (1 + _LONGER) / 2
        return (information + information.T) / 2, corners

    def _line_search(self, point: Point, quadratic: Quadratic) -> tuple[Point | None, int]:
        """The first of ever shorter steps that raises the objective, and the number that were tried."""
        coordinates, radius = self.density.coordinates, np.inf
        reach = coordinates.reach.cpu().numpy().copy()
        for position, (entry, value) in enumerate(zip(coordinates.free, point.theta.tolist())):
            if entry.is_signed_sd:
                reach[position] = max(_SD_REACH * abs(value), _LEAST_SD_REACH * entry.start)
        for tried in range(1, _MOST_TRIALS + 1):
            step = up_to_the_edges(quadratic, reach, radius, point.prior)
            short = quadratic.length(step) < _SHORT
            trial = self.at(point.theta + coordinates.tensor(step.tolist()), point, follow=short)
            flatter = abs(trial.gradient @ step) < _FLATTER * point.gradient @ step < _TINY_GAIN
            if trial.height > point.height - (_UNSEEN_LOSS if flatter else 0.0):
                return trial, tried
            radius = quadratic.length(step) / _SHRINKING
        return None, _MOST_TRIALS

    def begin(self, theta: Tensor, modes: Tensor) -> State:
        return self._begun(self.at(theta, Spot(theta, modes) if modes.any() else None))

    def begin_near(self, near: Spot, information: np.ndarray, theta: Tensor) -> State:
        """With the modes and the information of a maximum nearby."""
        state = self._begun(self.at(theta, near))
        size = np.sqrt(np.abs(information.diagonal())) + 1e-150
        least = np.linalg.eigvalsh(np.nan_to_num(information / np.outer(size, size))).min(initial=1)
        return state._replace(information=information) if least > _DEFINITE else state

    def _begun(self, point: Point) -> State:
        theta, corners = point.theta, np.zeros(self.count, dtype=bool)
        information = _from_scores(point, self.density.n_subjects)
        return State(
            (theta,), point, information, corners, None if self._move else 0, finished=point.loglik == -math.inf
        )

    def position(self, state: State) -> Position:
        spent = state.points * self.density.cost.share(self._draws, _CALLS)
        point = state.point
        return Position(state.path, point.modes, point.height, 0.0, state.remaining, state.finished, spent)

    def step(self, state: State) -> State:
        return self._bfgs_step(state) if state.newton_steps is None else self._newton_step(state, state.newton_steps)

    def _bfgs_step(self, state: State) -> State:
        point, subjects = state.point, self.density.n_subjects
        quadratic = self._quadratic(point, state.information, state.corners)
        state, following = state._replace(remaining=quadratic.remaining()), None
        if self._lean and state.remaining < _LEAN_TOLERANCE and self._is_regular(point, quadratic):
            return state._replace(finished=True)
        if (state.remaining > _BFGS_TOLERANCE or not quadratic.concave) and len(state.path) <= _MOST_BFGS_STEPS:
            following, tried = self._line_search(point, quadratic)
            state = state._replace(points=state.points + tried)
        if following is None:
            return state._replace(newton_steps=0)
        if following.height - point.height > _FAR * subjects:
            information = _from_scores(following, subjects)
        else:
            step = (following.theta - point.theta).cpu().numpy()
            information = _bfgs(state.information, step, point.score - following.score)
        return state._replace(path=(*state.path, following.theta), point=following, information=information)

    def _is_regular(self, point: Point, quadratic: Quadratic) -> bool:
        """An SD near zero has no slope, even at a minimum, which only the Hessian would show."""
        coordinates = self.density.coordinates
        sds = np.array([entry.is_signed_sd for entry in coordinates.free], dtype=bool)
        small = sds & (point.theta.abs().cpu().numpy() < quadratic.conditional_se)
        return quadratic.concave and not (small.any() or quadratic.problems(coordinates, point.theta))

    def _newton_step(self, state: State, taken: int) -> State:
        information, corners = self._information(state.point, state.information)
        quadratic = self._quadratic(state.point, information, corners)
        following, tried = None, 0
        wanted = self._move and (quadratic.remaining() > _TOLERANCE or not quadratic.concave)
        if wanted and taken < _MOST_NEWTON_STEPS and not (taken and self._breakdown(state.point)):
            following, tried = self._line_search(state.point, quadratic)
        points = state.points + 2 * self.count + tried
        state = state._replace(information=information, corners=corners, points=points, remaining=quadratic.remaining())
        if following is None:
            return state._replace(finished=True)
        return state._replace(path=(*state.path, following.theta), point=following, newton_steps=taken + 1)

    def interim(self, state: State) -> None:
        """BFGS's matrix gives no standard errors."""

    def conclude(self, state: State) -> Estimate:
        point, coordinates = state.point, self.density.coordinates
        each_loglik = self.density.marginal(point.each)
        if point.loglik == -math.inf:
            undefined = ~each_loglik.isfinite()
            lost = f"subject {self.density.named(undefined)}" if undefined.any() else "a subject"
            raise ModelError(
                f"The {self.name} objective of {lost} cannot be computed at the starting values. Try others, or 'saem'."
            )
        quadratic = self._quadratic(point, state.information, state.corners)
        failure = self._breakdown(point) or shortfall(quadratic, coordinates, advise=self._move)
        problems = {} if failure else quadratic.problems(coordinates, point.theta)
        problems |= dict.fromkeys(np.flatnonzero(state.corners).tolist(), AT_CORNER) | held_by(point.prior)
        return Estimate(
            theta=point.theta,
            loglik=point.loglik,
            loglik_se=0.0,
            each_loglik=each_loglik,
            probabilities=self.density.probabilities(point.each).view(len(each_loglik), -1),
            centre=point.modes,
            moments=None if self._lean else self._moments(point),
            information=state.information + point.prior.information,
            outer=point.outer + prior_information(point.prior),
            covariance=quadratic.covariance if quadratic.concave else np.full_like(state.information, np.nan),
            problems=problems,
            remaining=quadratic.remaining(),
            noise=0.0,
            failure=failure,
            path=state.path,
            inner=self._inner,
        )

    def _moments(self, point: Point) -> Tensor:
        return quick_integral(self.density, point.theta, point.modes, self._generator).each_moments

    def _breakdown(self, point: Point) -> str:
        """Laplace's objective rises without limit where a subject's mode loses its curvature."""
        if self.name != "laplace" or not self.density.dimension:
            return ""
        modes = pick(find_modes(self.density, point.theta, point.modes[:, None], curvature="hessian"))
        flat = (modes.scale**2).sum((1, 2)) > _FLAT_MODE + self.density.dimension
        flat &= self.density.probabilities(point.each) > NEGLIGIBLE
        if not self.density.total(flat):
            return ""
        who = self.density.named(flat)
        return f"Laplace's approximation breaks down for subject {who}, whose mode is flat; 'saem' does not need it"


def _from_scores(point: Point, n_subjects: int) -> np.ndarray:
    """The outer product of the scores about their mean, kept positive definite even with few subjects."""
    spread = point.outer - (1 - _OFF_CENTRE) * np.outer(point.score, point.score) / n_subjects
    return spread + _OFF_CENTRE * np.diag(spread.diagonal())


def _bfgs(matrix: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Powell's damped update, which stays positive definite (Nocedal and Wright 2006, procedure 18.2)."""
    pushed = matrix @ step
    expected, seen = step @ pushed, step @ change
    if not expected > 0:
        return matrix
    if seen < _POWELL * expected:
        change = pushed + (1 - _POWELL) * expected / (expected - seen) * (change - pushed)
    return matrix - np.outer(pushed, pushed) / expected + np.outer(change, change) / (step @ change)
