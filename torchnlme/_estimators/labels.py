"""Which class has which number. The likelihood often cannot say (Redner and Walker 1984), so the user's start does."""

import itertools

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .landscape import Spot
from .membership import leanings

# Between classes that start alike, the one with the larger start is the larger; and failing that, the earlier one is.
_BY_SHARE, _BY_NUMBER = 1e-3, 1e-6
_SAME_CLASSES = 0.9  # The correlation, over subjects, of two fits' probabilities of what is one class.


def _probabilities(density: Density, spot: Spot) -> Tensor:
    return density.probabilities(spot.log_masses).view(-1, density.classes)


def _assignment(gains: np.ndarray) -> list[int]:
    """A column for each row, such that no exchange of two would gain."""
    order, improved = list(range(len(gains))), True
    while improved:
        improved = False
        for a, b in itertools.combinations(range(len(gains)), 2):
            if gains[a, order[b]] + gains[b, order[a]] > gains[a, order[a]] + gains[b, order[b]]:
                order[a], order[b], improved = order[b], order[a], True
    return order


def order(density: Density, start: Spot, spot: Spot) -> list[int]:
    """For each class of the start, the spot's class whose subjects lean most towards it."""
    probabilities = _probabilities(density, spot)
    counts = density.total(probabilities)
    leaning = density.total((leanings(density, start.log_masses).T @ probabilities)[None]) / counts.clamp(min=1.0)
    rank = _BY_SHARE * density.coordinates.shares(start.theta) - _BY_NUMBER * torch.arange(len(counts)).to(counts)
    return _assignment((leaning + rank[:, None] * counts / counts.sum()).cpu().numpy())


def is_in_order(density: Density, start: Spot, spot: Spot) -> bool:
    return order(density, start, spot) == list(range(density.classes))


def are_relabelled(density: Density, one: Spot, other: Spot) -> bool:
    """Whether they sort the subjects into the same classes, under other numbers."""
    first, second = _probabilities(density, one), _probabilities(density, other)
    both = torch.cat([first, second, torch.ones_like(first[:, :1])], 1)
    products = density.total((both.T @ both)[None]).cpu().numpy()
    covariance = products[:-1, :-1] - np.outer(products[-1, :-1], products[-1, :-1]) / products[-1, -1]
    spreads, size = np.sqrt(covariance.diagonal().clip(min=1e-300)), density.classes
    correlations = (covariance / np.outer(spreads, spreads))[:size, size:]
    matches = _assignment(correlations)
    return matches != list(range(size)) and bool((correlations[range(size), matches] > _SAME_CLASSES).all())


def exchanges(density: Density, spot: Spot) -> list[Tensor]:
    """The spot's probabilities with each two classes exchanged, unless only estimated shares tell them apart."""
    shares = [entry for entry in density.coordinates.entries if entry.kind == "share"]
    if shares and not (any(entry.fixed for entry in shares) or density.prior):
        return []
    probabilities, found = _probabilities(density, spot), []
    for pair in map(list, itertools.combinations(range(density.classes), 2)):
        exchanged = probabilities.clone()
        exchanged[:, pair] = probabilities[:, pair[::-1]]
        found.append(exchanged.flatten())
    return found


def renumbered(density: Density, start: Spot, spot: Spot) -> Tensor:
    """The spot's probabilities, for each unit, under the numbers that the start gives."""
    return _probabilities(density, spot)[:, order(density, start, spot)].flatten()
