"""The model's theta under the names, and on the scales, of the `pyro.param`s."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from ..._density.coordinates import AT_BOUND, Coordinates
from ..._density.population import Population
from ..networks import Net
from ..parameters import Parameters, row_names
from .declaring import Declared


class Naming(Coordinates):
    """It has the population's entries in their order, so that it can stand in for it in a `Prior`.

    `slots` and `positions_in_theta` say where each of the function's rows is, and `weight_slots` likewise for the
    weights of its networks. The other entries are fixed.
    """

    def __init__(self, population: Population, parameters: Parameters, declared: Declared, nets: Sequence[Net]) -> None:
        places, self._blocks = declared.places, declared.blocks
        self._population, self.parameters, self._places = population, parameters, places
        by_name = {entry.name: slot for slot, entry in enumerate(population.entries)}
        self.slots = [by_name[place.name] for place in places]
        entries = [replace(entry, name=f"({entry.name})") for entry in population.entries]
        for slot, place, row in zip(self.slots, places, parameters.entries):
            is_the_sd = place.is_sd and place.power == 1 and row.range == (0, math.inf)
            own = replace(entries[slot], name=row.name)
            entries[slot] = own if is_the_sd else replace(own, kind="other", link=row.link)
        self._weights = {name: weight for net in nets for name, weight in net.weights.items()}
        self.weight_slots = population.weight_slots.tolist()
        names = [row for name, weight in self._weights.items() for row in row_names(name, weight)]
        for slot, name in zip(self.weight_slots, names, strict=True):
            entries[slot].name = name
        super().__init__(entries, population.device)
        self.reach = population.reach
        self.positions_in_theta = [self.free_positions.index(slot) for slot in self.slots]
        self._sds = self.index([row for row, place in enumerate(places) if place.is_sd])
        self._powers = self.tensor([place.power for place in places])

    def theirs(self, theta: Tensor) -> Tensor:
        """The function's theta."""
        chosen = theta[..., self.positions_in_theta]
        logs = chosen[..., self._sds].abs().clamp(min=1e-300).log()
        theirs = chosen.index_copy(-1, self._sds, logs) / self._powers
        for block in self._blocks:
            root = self._population.factor(self.complete(theta))[..., block.effects, :][..., block.effects]
            theirs[..., block.positions] = block.solve(root, self.parameters.start[block.positions])
        return theirs

    def weights(self, widen: bool) -> dict[int, Tensor]:
        """The networks' present ones, by the id of the function's own, and in its dtype unless they `widen`."""
        parts = self._population.weights.split([weight.numel() for weight in self._weights.values()])
        return {
            id(weight): part.view(weight.shape).to(torch.float64 if widen else weight.dtype)
            for weight, part in zip(self._weights.values(), parts)
        }

    @property
    def rows_in_blocks(self) -> list[int]:
        return [row for block in self._blocks for row in block.positions]

    def outside_blocks(self) -> "Naming":
        """The same for the other rows. It is quicker, and has derivatives."""
        naming = copy.copy(self)
        naming._blocks = []
        return naming

    def natural(self, theta: Tensor) -> Tensor:
        rows = self.parameters.natural(self.theirs(theta))
        return self.complete(theta)[..., :-1].index_copy(-1, self.index(self.slots), rows)

    def solutions(self, theta: Tensor, slot: int, value: float) -> list[tuple[int, float]]:
        row = self.slots.index(slot)
        place, position = self._places[row], self.positions_in_theta[row]
        points = [place.power * line for _, line in self.parameters.solutions(self.theirs(theta), row, value)]
        if place.is_sd:
            points = [sign * math.exp(point) for point in points for sign in (1, -1)]
        return [(position, point) for point in points]

    def problem(self, row: int, phrase: str, theta: Tensor) -> str:
        """The same phrase, with any bound on the row's own scale."""
        ends = self._population.entries[self.slots[row]].range
        for side, end in zip((-1, 1), ends):
            if phrase == f"{AT_BOUND}, {end:g}":
                far = self.theirs(theta)
                far[row] = side * math.copysign(torch.inf, self._places[row].power)
                bound = float(self.parameters.natural(far)[row])
                return AT_BOUND if math.isnan(bound) else f"{AT_BOUND}, {round(bound, 12):g}"
        return phrase

    @contextmanager
    def in_messages(self) -> Iterator[None]:
        """While it lasts, the search speaks of the function's names."""
        entries = [self._population.entries[slot] for slot in self.slots]
        originals = [entry.name for entry in entries]
        try:
            for number, (entry, row) in enumerate(zip(entries, self.parameters.entries)):
                entry.name = entry.name if number in self.rows_in_blocks else row.name
            yield
        finally:
            for entry, name in zip(entries, originals):
                entry.name = name
