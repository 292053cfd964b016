"""Split and merge (Ueda, Nakano, Ghahramani and Hinton 2000).

A mixture's lesser maxima mostly spend two classes on one group of subjects, and leave two other groups to share one.
No local step mends that. So two classes that overlap are merged, and the one that is freed takes a part of another.
"""

import itertools

import torch
from torch import Tensor

from .._density.density import Density
from .landscape import Spot
from .membership import leanings

_APART = 0.8  # Of the variance of who is in which of two classes. If the data explains more, they are not merged.
_FEW = 2.0  # subjects, in a class that is as good as empty
_TAIL = 1.0  # In SDs of its subjects' leanings: where a class is cut, to give one of its ends back to the freed one.


def _explained(density: Density, pair: Tensor) -> float:
    """For two classes' `[subjects, 2]` probabilities."""
    sizes, doubt = density.total(pair), density.total((pair.prod(1) / pair.sum(1)).nan_to_num(0.0))
    return 0.0 if sizes.min() < _FEW else float(1 - doubt * sizes.sum() / sizes.prod())


def _standardised(density: Density, values: Tensor, weights: Tensor) -> Tensor:
    count, total, square = density.total(weights[:, None] * torch.stack([values**0, values, values**2], 1))
    return ((values - total / count) / (square / count - (total / count) ** 2).sqrt()).nan_to_num(0.0)


def partitions(density: Density, spot: Spot) -> list[Tensor]:
    """Other probabilities for the spot's units. There are none if its classes are well apart."""
    probabilities, leaning = (
        density.probabilities(spot.log_masses).view(-1, density.classes),
        leanings(density, spot.log_masses),
    )
    pairs = {
        pair: _explained(density, probabilities[:, pair]) for pair in itertools.combinations(range(density.classes), 2)
    }
    closest = min(pairs, key=pairs.__getitem__)
    if pairs[closest] > _APART:
        return []
    freed, kept = sorted(closest, key=density.total(probabilities).tolist().__getitem__)
    merged = probabilities.clone()
    merged[:, kept], merged[:, freed] = probabilities[:, closest].sum(1), 0.0

    found = []
    for other in (each for each in range(density.classes) if each != freed):
        towards = _standardised(density, leaning[:, freed] - leaning[:, other], merged[:, other])
        if other != kept:
            parts = [towards > 0]
        else:  # Cutting the merged class in the middle would only lead back, and is needed only if they coincided.
            parts = [towards > _TAIL, towards < -_TAIL] if pairs[closest] < 1 - _APART else []
        for part in parts:
            split = merged.clone()
            split[:, freed], split[:, other] = merged[:, other] * part, merged[:, other] * ~part
            found.append(split.flatten())
    return found
