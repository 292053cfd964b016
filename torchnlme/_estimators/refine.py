"""From near the maximum to the maximum: Newton's method on the importance-sampled likelihood."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._errors import listed
from .._samplers.importance import Frame, Integral, Integrator
from .estimate import NOISE_TOLERANCE, STEP_TOLERANCE, Estimate, shortfall
from .framing import Framing, contradict
from .newton import Quadratic

_SE_NOISE = 0.01  # relative
_LOGLIK_NOISE = 0.002  # for each subject
_VERY_MANY = 30_000  # subjects
_MOST_PASSES, _CREEP = 200, 15
_MOST_POINTS, _MOST_POINTS_FOR_POLISH = 2**16, 2**12  # for a subject, in each replicate


class Refinement:
    theta: Tensor

    def __init__(self, density: Density, generator: torch.Generator) -> None:
        self.density = density
        free = density.coordinates.free
        coupled = tuple(
            k for k, entry in enumerate(free) if density.dimension and not entry.random and entry.kind != "error"
        )
        self.integrator = Integrator(density, generator, coupled)
        self.framing = Framing((True,) * density.dimension, coupled)
        self.path: list[Tensor] = []
        self._integral: Integral | None = None
        self._metric: Tensor | None = None
        self._drift = np.zeros(len(free))
        self._radius, self._stuck, self._passes = np.inf, 0, 0
        self._heights: list[float] = []
        self._exhausted = self._creeping = False

    def snapshot(self) -> dict[str, Any]:
        if self._integral is None:
            return {}
        proposals = {name: value for name, value in vars(self.integrator).items() if isinstance(value, Tensor)}
        return {name: value for name, value in vars(self).items() if name != "density"} | {"integrator": proposals}

    def restore(self, saved: dict[str, Any]) -> None:
        if saved:
            vars(self.integrator).update(saved.pop("integrator"))
            vars(self).update(
                saved,
                framing=Framing(**saved["framing"]),
                _integral=Integral(**saved["_integral"] | {"frame": Frame(*saved["_integral"]["frame"])}),
            )

    def _integrate(self, theta: Tensor, framing: Framing | None = None) -> Integral:
        """An estimate whose proposals were all reasonable, if a few tries can give one."""
        integrator = self.integrator
        for attempt in range(4):
            self._passes += 1
            integral = integrator.integrate(theta, (framing or self.framing).frame, self._metric)
            if integral.broken and self.density.total(
                self.density.coordinates.tensor([self.density.derivatives_failed()])
            ):
                continue
            if not integral.poor or not self.density.dimension or attempt == 3:
                break
            poor = integrator.poor.cpu()
            if attempt == 0 and poor.any():
                integrator.restart(theta, integrator.centre.nan_to_num(0.0), self.density.everyone[poor])
            integrator.points = torch.where(
                poor & (integrator.points < 1024), integrator.points * (4 if attempt else 1), integrator.points
            )
        return integral

    def _corners_hold(self) -> bool:
        """Whether the likelihood still falls on both sides of each corner. One where it does not is let go."""
        corners = dict(self.framing.corners)
        for (position, width), side in itertools.product(corners.items(), (-1, 1)):
            beside = self.theta.clone()
            beside[position] += side * 1.5 * width
            if side * self._integrate(beside, replace(self.framing, corners={})).score[position] > 0:
                self.framing.corners.pop(position, None)
        return self.framing.corners == corners

    def _hastened(self, step: np.ndarray, quadratic: Quadratic) -> np.ndarray:
        """Towards a bound on a log or logit scale, Newton's steps never grow, and each gains less. Lengthen them."""
        logged = np.array([entry.link.unit_free for entry in self.density.coordinates.free], dtype=bool)
        drift = np.sign(step) * (logged & (np.abs(step) > 0.3) & (quadratic.conditional_se > 1) & (not self._stuck))
        again, self._drift = drift * self._drift > 0, drift
        return np.where(again, 3 * step, step)

    def _add_points(self, integral: Integral, quadratic: Quadratic, factor: float) -> bool:
        """Add points if an error is above its target, or to divide the step's variance by `factor`."""
        density, problems = self.density, self.framing.problems(self.density.coordinates, self.theta, quadratic)
        regular = np.array([position not in problems for position in range(len(self.theta))], dtype=bool)
        needed = max((quadratic.step_noise() / (0.7 * NOISE_TOLERANCE)) ** 2, 4.0 * quadratic.doubtful, factor)
        polish = (quadratic.se_noise(regular) / _SE_NOISE) ** 2
        loglik = integral.loglik_variance / (density.n_subjects * _LOGLIK_NOISE**2)
        if not density.dimension or max(needed, polish, loglik) <= 1:
            return False
        shares = integral.each_error / density.total(integral.each_error).clamp(min=1e-300)
        errors = shares[:, 0] * max(loglik, 0.1) + shares[:, 1] * max(needed, polish)
        most = (_MOST_POINTS if needed > 1 or polish > 4 else _MOST_POINTS_FOR_POLISH) // (1 if density.cheap else 8)
        added = self.integrator.add_points(errors, 1.3 * max(needed, polish, loglik), most)
        self._exhausted |= needed > 1 and not added
        return added

    def _advance(self, integral: Integral, quadratic: Quadratic, move: bool) -> Integral | None:
        """The next estimate, from a step or from more points; None if this one is as good as it will get."""
        density, remaining, noise = self.density, quadratic.remaining(), quadratic.step_noise()
        self._metric, exhausted = torch.from_numpy(quadratic.covariance).to(density.device), self._exhausted
        framing, before = self.framing, self.framing.frame
        framing.update(density.coordinates, integral)
        if move and remaining < 0.5 and density.dimension:
            framing.park_at_bounds(density.coordinates, self.theta, quadratic)
        if framing.centred != before.centred:
            self.integrator.drift.zero_()
        reframed = framing.frame != integral.frame
        # Without noise, Newton's last steps cost next to nothing.
        tolerance = STEP_TOLERANCE if density.dimension else 1e-4
        arrived = not move or (remaining <= tolerance and (quadratic.concave or quadratic.doubtful))
        lost_in_noise = not arrived and remaining < 3 * noise
        near = (arrived or lost_in_noise or remaining < 0.1) and not reframed
        added = near and self._add_points(integral, quadratic, 2.0 * lost_in_noise)
        settled = not added and not reframed and self._exhausted == exhausted
        if settled and (arrived or (lost_in_noise and noise > NOISE_TOLERANCE)) and self._corners_hold():
            return None
        if framing.frame.parked != integral.frame.parked:
            self._radius, self._stuck = np.inf, 0
            return self._integrate(self.theta)
        if not move or (noise > 0.5 and remaining < 2 * noise):
            return self._integrate(self.theta)
        step = self._hastened(quadratic.step(framing.reach(density.coordinates, self.theta), self._radius), quadratic)
        following = self._try(self.theta + torch.from_numpy(step).to(density.device), integral)
        if following is None:
            self._radius, self._stuck = quadratic.length(step) / 4, self._stuck + 1
            return self._integrate(self.theta) if density.dimension else integral
        self._radius, self._stuck = max(self._radius, 3 * quadratic.length(step)), 0
        return following

    def begin(self, theta: Tensor, starts: Tensor) -> Integral:
        """The first estimate, unless there is one already. `starts` are for the subjects' modes."""
        if self._integral is None:
            self.theta = theta
            self.integrator.restart(theta, starts)
            self.framing.centre(self.density.coordinates, self.integrator.informed())
            # With very many subjects SAEM ends many standard errors away, so a rough first estimate serves.
            usual = self.integrator.points
            if self.density.n_subjects >= _VERY_MANY and self.density.dimension:
                self.integrator.points = usual // 2 if self.density.dimension > 3 else usual // 4
            self._integral = self._integrate(theta)
            self.integrator.points = self.integrator.points.maximum(usual)
        return self._integral

    def run(self, theta: Tensor, starts: Tensor, move: bool, tick: Callable[[str], None]) -> Estimate:
        """Without `move`, the estimate only says how far the maximum is."""
        self._integral = self.begin(theta, starts)
        while np.isfinite(self._integral.loglik) and not self._integral.broken:
            quadratic = Quadratic(self._integral, self.density.n_subjects, self._exhausted, self._creeping)
            tick(f"refining: {quadratic.remaining():.2f} SE to go")
            hopeful = self._passes < _MOST_PASSES and self._stuck <= 8
            following = self._advance(self._integral, quadratic, move) if hopeful else None
            following = following or self._second_opinion(self._integral)
            if following is None:
                break
            self._integral = following
        return self._conclude(self._integral)

    def _second_opinion(self, integral: Integral) -> Integral | None:
        """An estimate from a centred frame, if it contradicts this one; that frame is then kept.

        Other frames differentiate the model in its random effects, and so miss any jump or kink, such as a change
        point.
        """
        careful, drift = replace(self.framing, rough=True), self.integrator.drift.clone()
        careful.update(self.density.coordinates, integral)
        if self.framing.rough or careful.frame == self.framing.frame:
            return None
        other = self._integrate(self.theta, careful)
        if not contradict(integral, other):
            self.integrator.drift = drift
            return None
        self.framing, self._heights = careful, []
        self._radius, self._stuck, self._passes = np.inf, 0, 0
        self._exhausted = self._creeping = False
        return other

    def _try(self, theta: Tensor, current: Integral) -> Integral | None:
        """Move there, unless the likelihood is lower by more than its noise."""
        integrator = self.integrator
        kept = integrator.centre, integrator.scale, integrator.drift, integrator.points
        integrator.follow(self.theta, theta, self.framing.frame)
        trial = self._integrate(theta)
        self.framing.park_at_corners((theta - self.theta).cpu().numpy(), current, trial)
        slack = 3 * np.sqrt(current.loglik_variance + min(trial.loglik_variance, 4 * current.loglik_variance))
        if trial.loglik >= current.loglik - slack - 1e-10 * abs(current.loglik) and not trial.broken:
            self.theta = theta
            self.path.append(theta)
            self._heights.append(trial.loglik)
            # Many steps for no gain: the path follows a curved ridge, as a network's weights do.
            self._creeping |= len(self._heights) > _CREEP and abs(trial.loglik - self._heights[-_CREEP]) < 0.02 + slack
            return trial
        integrator.centre, integrator.scale, integrator.drift, integrator.points = kept
        return None

    def _conclude(self, integral: Integral) -> Estimate:
        density, size = self.density, len(self.theta)
        problems: dict[int, str] = {}
        covariance, remaining, noise = np.full((size, size), np.nan), np.nan, np.nan
        if not np.isfinite(integral.loglik):
            lost = listed(np.asarray(density.labels)[~integral.each_loglik.isfinite().cpu().numpy()], 5)
            failure = f"the likelihood of subject {lost} cannot be computed at these values"
        elif integral.broken:
            failure = "the model's derivatives are not finite at likely values of the random effects"
        else:
            quadratic = Quadratic(integral, density.n_subjects, noise_is_final=True, creeping=self._creeping)
            problems, remaining, noise = (
                self.framing.problems(self.density.coordinates, self.theta, quadratic),
                quadratic.remaining(),
                quadratic.step_noise(),
            )
            covariance = quadratic.covariance if quadratic.concave else covariance
            failure = shortfall(quadratic)
            if integral.poor and not failure:
                failure = f"importance sampling is unreliable for {integral.poor:.0f} subjects"
        return Estimate(
            self.theta,
            integral.loglik,
            float(np.sqrt(integral.loglik_variance)),
            integral.each_loglik,
            self.integrator.centre,
            integral.each_moments,
            integral.information,
            integral.outer,
            covariance,
            problems,
            remaining,
            noise,
            failure,
            self.path,
        )
