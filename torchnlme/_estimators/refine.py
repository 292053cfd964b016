"""From near the maximum to the maximum: Newton's method on the importance-sampled likelihood."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._density.population import Population
from .._errors import listed
from .._samplers.allocation import Allocation
from .._samplers.importance import Integral, Integrator
from .._samplers.proposals import Proposals
from .edges import Edges
from .effort import Effort
from .estimate import NOISE_TOLERANCE, STEP_TOLERANCE, Estimate, shortfall
from .newton import Quadratic
from .pooling import pooled

_MANY_FOR_EACH = 50  # subjects for each coordinate
_MOST_PASSES, _CREEP = 200, 15
_NEAR = 0.25  # standard errors, within which points are worth adding
_SAME_INFORMATION = 0.05  # standard errors. With many subjects, the information changes less over one.
_MANY_POOR = 0.1  # of the subjects
_INFORMED = 0.05  # In terms of `Integrator.informed`: above this, the likelihood is far from quadratic in an SD.


class Refinement:
    """`_latest` is the last estimate, and `_integral` the same pooled with those that came just before it."""

    theta: Tensor
    _latest: Integral

    def __init__(self, density: Density, generator: torch.Generator) -> None:
        self.density = density
        self.integrator, self.edges, self.effort = Integrator(density, generator), Edges(), Effort()
        self.path: list[Tensor] = []
        self._integral: Integral | None = None
        self._metric: Tensor | None = None
        self._drift = np.zeros(len(density.coordinates.free))
        self._radius, self._stuck, self._passes = np.inf, 0, 0
        self._heights: list[float] = []
        self._creeping = False

    def snapshot(self) -> dict[str, Any]:
        if self._integral is None:
            return {}
        integrator = {
            name: value for name, value in vars(self.integrator).items() if name not in ("density", "generator")
        }
        return {name: value for name, value in vars(self).items() if name != "density"} | {"integrator": integrator}

    def restore(self, saved: dict[str, Any]) -> None:
        if saved:
            integrator = saved.pop("integrator")
            vars(self.integrator).update(
                integrator,
                proposals=Proposals(*integrator["proposals"]),
                allocation=Allocation(*integrator["allocation"]),
            )
            integrals = {name: Integral(**saved[name]) for name in ("_integral", "_latest")}
            vars(self).update(saved, edges=Edges(**saved["edges"]), effort=Effort(**saved["effort"]), **integrals)

    def _integrate(self, theta: Tensor, information: bool = True) -> Integral:
        """An estimate whose proposals were all reasonable, if a few tries can give one."""
        density, integrator = self.density, self.integrator
        for attempt in range(4):
            self._passes, before = self._passes + 1, integrator.spent
            integral = integrator.integrate(theta, self._metric, information)
            if integral.broken and density.total(density.coordinates.tensor([density.derivatives_failed()])):
                continue
            if not integral.poor or not density.dimension:
                break
            if attempt == 0 and integrator.lost.any():
                integrator.restart(theta, density.everyone[integrator.lost])
            # An estimate that was dear is used as it is, and only the next one gains by the better proposals.
            dear = (
                integrator.spent - before > density.spare_draws / 32
                and np.isfinite(integral.loglik)
                and self._passes > 1
            )
            growth = 2 if dear else 4 if attempt else 1
            points = integrator.allocation.points
            self._set_points(torch.where(integrator.poor & (points < 1024), points * growth, points))
            if dear and integral.poor < _MANY_POOR * density.n_subjects:
                break
        return integral

    def _set_points(self, points: Tensor) -> None:
        self.integrator.allocation = self.integrator.allocation._replace(points=points)

    def _afresh(self) -> Integral:
        """An estimate here that owes nothing to the earlier ones."""
        self._latest = self.edges.without_held(self._integrate(self.theta))
        return self._latest

    def _regular(self, quadratic: Quadratic) -> np.ndarray:
        problems = self.edges.problems(self.density.coordinates, self.theta, quadratic)
        return np.array([position not in problems for position in range(len(self.theta))], dtype=bool)

    def _corners_hold(self) -> bool:
        """Whether the likelihood still falls on both sides of each corner. One where it does not is let go."""
        corners = dict(self.edges.corners)
        for (position, width), side in itertools.product(corners.items(), (-1, 1)):
            beside = self.theta.clone()
            beside[position] += side * 1.5 * width
            if side * self._integrate(beside).score[position] > 0:
                self.edges.corners.pop(position, None)
        return self.edges.corners == corners

    def _hastened(self, step: np.ndarray, quadratic: Quadratic) -> np.ndarray:
        """Towards a bound on a log or logit scale, Newton's steps never grow, and each gains less. Lengthen them."""
        logged = np.array([entry.link.unit_free for entry in self.density.coordinates.free], dtype=bool)
        drift = np.sign(step) * (logged & (np.abs(step) > 0.3) & (quadratic.conditional_se > 1) & (not self._stuck))
        again, self._drift = drift * self._drift > 0, drift
        return np.where(again, 3 * step, step)

    def _reach(self) -> np.ndarray:
        """An SD that the data says much about must not come near zero in one step."""
        population = self.density.coordinates
        reach = population.reach.cpu().numpy().copy()
        for slot, informed in (
            zip(population.sd_slots, self.integrator.informed()) if isinstance(population, Population) else ()
        ):
            entry = population.entries[slot]
            if informed > _INFORMED and not entry.fixed and not entry.link.unit_free:
                position = population.free_positions.index(slot)
                reach[position] = 0.5 * abs(float(self.theta[position]))
        return reach

    def _advance(self, integral: Integral, quadratic: Quadratic, move: bool) -> Integral | None:
        """The next estimate, from a step or from more points; None if this one is as good as it will get."""
        density, integrator, remaining, noise = (
            self.density,
            self.integrator,
            quadratic.remaining(),
            quadratic.step_noise(),
        )
        self._metric, held = torch.from_numpy(quadratic.covariance).to(density.device), self.edges.held
        # Without noise, Newton's last steps cost next to nothing.
        tolerance = STEP_TOLERANCE if density.dimension else 1e-4
        arrived = not move or (remaining <= tolerance and (quadratic.concave or quadratic.doubtful))
        near = arrived or remaining < max(_NEAR, 3 * noise)
        if move and remaining < max(0.5, 3 * noise) and density.dimension:
            self.edges.find_bounds(density.coordinates, self.theta, quadratic)
        jumps = integral.jumps & ~integrator.rough
        if self.edges.held != held or (jumps.any() and (near or self._stuck)):
            integrator.rough = integrator.rough | (jumps & bool(near or self._stuck))
            self._radius, self._stuck = np.inf, 0
            return self._afresh()
        regular, exhausted = self._regular(quadratic), self.effort.exhausted
        wanting = self.effort.plan(integrator, integral, self._latest, quadratic, regular, remaining * move)
        settled = (
            not wanting
            and (not integral.poor or self._passes > _MOST_PASSES // 8)
            and self.effort.exhausted == exhausted
        )
        if settled and (arrived or (near and noise > NOISE_TOLERANCE and remaining < 3 * noise)):
            return None if self._corners_hold() else self._afresh()
        step = np.zeros(len(self.theta))
        if move and not (noise > 0.5 and remaining < 2 * noise):
            step = self._hastened(quadratic.step(self._reach(), self._radius), quadratic)
        short = quadratic.in_standard_errors(step) < _SAME_INFORMATION * np.clip(
            np.sqrt(density.n_subjects / 100), 1, 4
        )
        if not self._try(step, integral, same_information=self.effort.informed and short):
            self._radius, self._stuck = quadratic.length(step) / 4, self._stuck + 1
            return self._afresh() if density.dimension or self.edges.held != held else integral
        self._radius, self._stuck = max(self._radius, 3 * quadratic.length(step)), 0
        poolable = density.dimension and self.edges.held == held
        return pooled(integral, self._latest, step, quadratic, regular) if poolable else self._latest

    def _after_a_scoring_step(self) -> Integral:
        """With many subjects, the outer product of their scores is near enough to the information for a first step."""
        integral = self._latest = self._integrate(self.theta, information=False)
        if np.isfinite(integral.loglik) and not integral.broken:
            quadratic = Quadratic(replace(integral, information=integral.outer), self.density.n_subjects)
            if self._try(quadratic.step(self._reach(), np.inf), integral, same_information=False):
                return self._latest
        return self._afresh()

    def begin(self, theta: Tensor, starts: Tensor, move: bool = False) -> Integral:
        """The first estimate, unless there is one already. `starts` are for the subjects' modes."""
        if self._integral is None:
            self.theta = theta
            self.integrator.start(theta, starts)
            many = self.density.dimension and self.density.n_subjects >= _MANY_FOR_EACH * len(theta) > 0
            self._integral = self._after_a_scoring_step() if move and many else self._afresh()
        return self._integral

    def run(self, theta: Tensor, starts: Tensor, move: bool, tick: Callable[[str], None]) -> Estimate:
        """Without `move`, the estimate only says how far the maximum is."""
        self._integral = self.begin(theta, starts, move)
        while np.isfinite(self._integral.loglik) and not self._integral.broken:
            quadratic = Quadratic(self._integral, self.density.n_subjects, self.effort.exhausted, self._creeping)
            tick(f"refining: {quadratic.remaining():.2f} SE to go")
            hopeful = self._passes < _MOST_PASSES and self._stuck <= 8
            following = self._advance(self._integral, quadratic, move) if hopeful else None
            if following is None:
                break
            self._integral = following
        return self._conclude(self._integral)

    def _try(self, step: np.ndarray, current: Integral, same_information: bool) -> bool:
        """Move by the step, unless the likelihood is lower there by more than its noise."""
        integrator, theta = self.integrator, self.theta + torch.from_numpy(step).to(self.density.device)
        kept = integrator.proposals, integrator.allocation
        integrator.follow(self.theta, theta)
        trial = self._integrate(theta, not same_information)
        if same_information:
            trial = replace(
                trial,
                complete=current.complete,
                information=current.information,
                information_noise=current.information_noise,
                probes=current.probes,
            )
        self.edges.find_corners(self.density.coordinates, step, current, trial)
        slack = 3 * np.sqrt(current.loglik_variance + min(trial.loglik_variance, 4 * self._latest.loglik_variance))
        if not step.any():
            self._latest = self.edges.without_held(trial)
            return True
        if trial.loglik >= current.loglik - slack - 1e-10 * abs(current.loglik) and not trial.broken:
            self.theta, self._latest = theta, self.edges.without_held(trial)
            self.path.append(theta)
            self._heights.append(trial.loglik)
            # Many steps for no gain: the path follows a curved ridge, as a network's weights do.
            self._creeping |= len(self._heights) > _CREEP and abs(trial.loglik - self._heights[-_CREEP]) < 0.02 + slack
            return True
        integrator.proposals, integrator.allocation = kept
        return False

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
                self.edges.problems(self.density.coordinates, self.theta, quadratic),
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
            self.integrator.proposals.centre.to(density.dtype),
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
