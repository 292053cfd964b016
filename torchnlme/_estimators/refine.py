"""From near the maximum to the maximum: Newton's method on the importance-sampled likelihood."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._density.coordinates import AT_BOUND, UNIDENTIFIED
from .._density.density import Density
from .._density.population import Population
from .._errors import listed
from .._samplers.importance import Frame, Integral, Integrator
from .estimate import NOISE_TOLERANCE, STEP_TOLERANCE, Estimate, shortfall
from .newton import Quadratic

_SE_NOISE = 0.01  # relative
_LOGLIK_NOISE = 0.002  # for each subject
_MOST_PASSES = 120
_MOST_POINTS, _MOST_POINTS_FOR_POLISH = 2**16, 2**12  # for a subject, in each replicate
_UNINFORMED, _INFORMED = 0.03, 0.08  # Where an effect stops being centred, and where it starts again.
_HIDDEN = 0.02  # The observed share of a coordinate's complete information, below which draws follow it.


class Refinement:
    def __init__(self, density: Density, theta: Tensor, starts: Tensor, generator: torch.Generator) -> None:
        self.density, self.theta = density, theta
        free = density.coordinates.free
        coupled = tuple(
            position
            for position, entry in enumerate(free)
            if density.dimension and not entry.random and entry.kind != "error"
        )
        self.integrator = Integrator(density, generator, coupled)
        self.integrator.restart(theta, starts)
        self.frame = Frame((True,) * density.dimension, coupled)
        self._choose_centring(self.integrator.informed())
        self.path: list[Tensor] = []
        self._metric: Tensor | None = None
        self._drift = np.zeros(len(theta))
        self._parked: dict[int, str] = {}
        self._passes = 0
        self._exhausted = False

    def _choose_centring(self, informed: np.ndarray) -> None:
        centred = [
            bool(share > (_UNINFORMED if held else _INFORMED)) for share, held in zip(informed, self.frame.centred)
        ]
        if isinstance(self.density.coordinates, Population):
            # One change of frame serves all the occasions of a parameter: the later ones are rare, not uninformed.
            slots = self.density.coordinates.sd_slots
            self.frame = self.frame._replace(
                centred=tuple(any(c for c, s in zip(centred, slots) if s == slot) for slot in slots)
            )

    def _integrate(self, theta: Tensor) -> Integral:
        """An estimate whose proposals were all reasonable, if a few tries can give one."""
        integrator = self.integrator
        for attempt in range(4):
            self._passes += 1
            integral = integrator.integrate(theta, self.frame, self._metric)
            if integral.broken and self.density.derivatives_failed():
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

    def _reach(self) -> np.ndarray:
        coordinates = self.density.coordinates
        reach, theta = coordinates.reach.cpu().numpy().copy(), self.theta.cpu().numpy()
        if isinstance(coordinates, Population):
            for slot, centred in zip(coordinates.sd_slots, self.frame.centred):
                entry = coordinates.entries[slot]
                if not entry.fixed and not entry.link.unit_free:
                    # A centred effect divides by its SD, so that must not come near zero in one step.
                    position = coordinates.free_positions.index(slot)
                    reach[position] = 0.5 * abs(theta[position]) if centred else np.inf
        return reach

    def _problems(self, quadratic: Quadratic) -> dict[int, str]:
        return quadratic.problems(self.density.coordinates, self.theta) | self._parked

    def _park(self, quadratic: Quadratic, problems: dict[int, str]) -> None:
        """Stop differentiating in a parameter that has gone all the way to a bound: through a solver, that is costly."""
        coordinates = self.density.coordinates
        for position, phrase in problems.items():
            outward = quadratic.derivatives.score[position] * (-1 if phrase.endswith(" 0") else 1) > 0
            if (
                phrase.startswith(AT_BOUND)
                and coordinates.free[position].link.unit_free
                and outward
                and quadratic.conditional_se[position] > 30
            ):
                self._parked |= dict.fromkeys(coordinates.dependents(position), UNIDENTIFIED) | {position: phrase}
        self.frame = self.frame._replace(parked=tuple(sorted(self._parked)))

    def _hastened(self, step: np.ndarray, quadratic: Quadratic, stuck: int) -> np.ndarray:
        """Towards a bound on a log or logit scale, Newton's steps never grow, and each gains less. Lengthen them."""
        logged = np.array([entry.link.unit_free for entry in self.density.coordinates.free], dtype=bool)
        drift = np.sign(step) * (logged & (np.abs(step) > 0.3) & (quadratic.conditional_se > 1) & (not stuck))
        again, self._drift = drift * self._drift > 0, drift
        return np.where(again, 3 * step, step)

    def _add_points(
        self, integral: Integral, quadratic: Quadratic, problems: dict[int, str], factor: float = 0.0
    ) -> bool:
        """Add points if an error is above its target, or to divide the step's variance by `factor`."""
        density = self.density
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

    def run(self, move: bool, tick: Callable[[str], None]) -> Estimate:
        """Without `move`, theta stays where it is, and the estimate says how far the maximum is."""
        density, radius, stuck = self.density, np.inf, 0
        integral = self._integrate(self.theta)
        while np.isfinite(integral.loglik) and not integral.broken:
            quadratic = Quadratic(integral, density.n_subjects, self._exhausted)
            problems, remaining = self._problems(quadratic), quadratic.remaining()
            tick(f"refining: {remaining:.2f} SE to go")
            if self._passes >= _MOST_PASSES or stuck > 8:
                break
            self._metric = torch.from_numpy(quadratic.covariance).to(density.device)
            before = self.frame
            self._choose_centring(integral.informed)
            hidden = np.abs(integral.information.diagonal()) < _HIDDEN * integral.complete
            self.frame = self.frame._replace(followed=before.followed or bool(hidden[list(before.coupled)].any()))
            if move and remaining < 0.5 and density.dimension:
                self._park(quadratic, problems)
            if self.frame.centred != before.centred:
                self.integrator.drift.zero_()
            noise, exhausted = quadratic.step_noise(), self._exhausted
            # Without noise, Newton's last steps cost next to nothing.
            arrived = remaining <= (STEP_TOLERANCE if density.dimension else 1e-4) and (
                quadratic.concave or quadratic.doubtful
            )
            near = arrived or not move or remaining < max(0.1, 3 * noise)
            lost_in_noise = move and not arrived and remaining < 3 * noise
            added = (
                near and self.frame == before and self._add_points(integral, quadratic, problems, 2.0 * lost_in_noise)
            )
            settled = not added and self.frame == before and self._exhausted == exhausted
            if settled and (arrived or not move or (lost_in_noise and noise > NOISE_TOLERANCE)):
                break
            if not move or (noise > 0.5 and remaining < 2 * noise):
                integral = self._integrate(self.theta)
                continue
            step = self._hastened(quadratic.step(self._reach(), radius), quadratic, stuck)
            following = self._try(self.theta + torch.from_numpy(step).to(density.device), integral)
            if following is None:
                radius, stuck = quadratic.length(step) / 4, stuck + 1
                integral = self._integrate(self.theta) if density.dimension else integral
            else:
                radius, stuck, integral = max(radius, 3 * quadratic.length(step)), 0, following
        return self._conclude(integral)

    def _try(self, theta: Tensor, current: Integral) -> Integral | None:
        """Move there, unless the likelihood is lower by more than its noise."""
        integrator = self.integrator
        kept = integrator.centre, integrator.scale, integrator.drift, integrator.points
        integrator.follow(self.theta, theta, self.frame)
        trial = self._integrate(theta)
        slack = 3 * np.sqrt(current.loglik_variance + min(trial.loglik_variance, 4 * current.loglik_variance))
        if trial.loglik >= current.loglik - slack - 1e-10 * abs(current.loglik) and not trial.broken:
            self.theta = theta
            self.path.append(theta)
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
            quadratic = Quadratic(integral, density.n_subjects, noise_is_final=True)
            problems, remaining, noise = (
                self._problems(quadratic),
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
