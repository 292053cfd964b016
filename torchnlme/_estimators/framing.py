"""Chooses, as the refinement goes, what its derivatives hold still and which coordinates get none."""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from .._density.coordinates import AT_BOUND, AT_CORNER, UNIDENTIFIED, Coordinates
from .._density.population import Population
from .._samplers.importance import Frame, Integral
from .newton import Quadratic

# In terms of `Integral.informed`: where an effect stops being centred, where it starts again, and where it can be.
_UNINFORMED, _INFORMED, _TRACE_OF_DATA = 0.03, 0.08, 1e-3
_HIDDEN = 0.03  # The observed share of a coordinate's complete information, below which draws follow it.
_CORNER = 0.03  # standard errors


@dataclass
class Framing:
    """Its methods take the coordinates, so that it holds only what a checkpoint can."""

    centred: tuple[bool, ...]
    coupled: tuple[int, ...]
    followed: bool = False
    rough: bool = False  # Whether the model has a jump or kink in its random effects.
    bounded: dict[int, str] = field(default_factory=dict)  # Parked at a bound, or moot because another is.
    corners: dict[int, float] = field(default_factory=dict)  # Parked within this distance of a corner.

    @property
    def frame(self) -> Frame:
        return Frame(self.centred, self.coupled, self.followed, tuple(sorted(self.bounded | self.corners)))

    def centre(self, coordinates: Coordinates, informed: np.ndarray) -> None:
        least = [_TRACE_OF_DATA if self.rough else _UNINFORMED if held else _INFORMED for held in self.centred]
        centred = (informed > least).tolist()
        if isinstance(coordinates, Population):
            # All the occasions of a parameter go together: the later ones are rare, not uninformed.
            slots = coordinates.sd_slots
            centred = [any(each for each, own in zip(centred, slots) if own == slot) for slot in slots]
        self.centred = tuple(centred)

    def update(self, coordinates: Coordinates, integral: Integral) -> None:
        """Take the frame with the least noise, among those that the model is smooth enough for."""
        self.centre(coordinates, integral.informed)
        hidden = np.abs(integral.information.diagonal()) < _HIDDEN * integral.complete
        self.followed = not self.rough and (self.followed or bool(hidden[list(self.coupled)].any()))

    def problems(self, coordinates: Coordinates, theta: Tensor, quadratic: Quadratic) -> dict[int, str]:
        return quadratic.problems(coordinates, theta) | self.bounded | dict.fromkeys(self.corners, AT_CORNER)

    def park_at_bounds(self, coordinates: Coordinates, theta: Tensor, quadratic: Quadratic) -> None:
        """Stop differentiating in a parameter that has reached a bound: through a solver, that is costly."""
        for position, phrase in coordinates.bounds(theta, theta.new_tensor(quadratic.conditional_se / 3)).items():
            outward = quadratic.derivatives.score[position] * (-1 if phrase == f"{AT_BOUND}, 0" else 1) > 0
            if outward and coordinates.free[position].link.unit_free:
                self.bounded |= dict.fromkeys(coordinates.dependents(position), UNIDENTIFIED) | {position: phrase}

    def park_at_corners(self, step: np.ndarray, before: Integral, after: Integral) -> None:
        """Park a coordinate whose score turns round in a tiny step, by far more than curvature and noise explain."""
        # Far from the maximum a curvature can pass through zero, and alone would make any step look tiny.
        sizes = [np.abs(matrix.diagonal()) for each in (before, after) for matrix in (each.information, each.outer)]
        se = 1 / np.sqrt(np.max(sizes, axis=0) + 1e-300)
        jump, noise = after.score - before.score + before.information @ step, np.sqrt(before.score_noise.diagonal())
        turned = (before.score * step > 0) & (after.score * step < 0) & (np.abs(step) < _CORNER * se)
        for position in self.coupled:
            if turned[position] and abs(jump[position]) > 0.1 / se[position] + 6 * noise[position]:
                self.corners[position] = _CORNER * se[position]

    def reach(self, coordinates: Coordinates, theta: Tensor) -> np.ndarray:
        """A centred effect divides by its SD, so that must not come near zero in one step."""
        reach = coordinates.reach.cpu().numpy().copy()
        for slot, centred in zip(coordinates.sd_slots, self.centred) if isinstance(coordinates, Population) else ():
            entry = coordinates.entries[slot]
            if centred and not entry.fixed and not entry.link.unit_free:
                position = coordinates.free_positions.index(slot)
                reach[position] = 0.5 * abs(float(theta[position]))
        return reach


def contradict(one: Integral, other: Integral) -> bool:
    """Whether two estimates at one theta differ by far more than their noise."""
    scale = np.maximum(np.abs(one.information.diagonal()), np.abs(other.information.diagonal()))
    score_noise = np.sqrt((one.score_noise + other.score_noise).diagonal())
    noise = np.sqrt(sum((each.information_noise.diagonal(0, 1, 2) ** 2).sum(0) for each in (one, other)))
    in_score = np.abs(one.score - other.score) > 6 * score_noise + 0.02 * np.sqrt(scale)
    return bool(
        (in_score | (np.abs((one.information - other.information).diagonal()) > 12 * noise + 0.05 * scale)).any()
    )
