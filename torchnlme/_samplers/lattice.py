"""Rank-1 lattices: evenly spread points in the unit cube.

Under a proposal with heavy tails, the integrand fades to zero at every face of the cube. It is then smooth and
periodic, which is where a randomly shifted lattice converges fastest.
"""

import functools

import numpy as np
import torch

_CANDIDATES = 48


@functools.lru_cache(maxsize=64)
def lattice(count: int, dimension: int) -> torch.Tensor:
    """`[count, dimension]`, for a power of two. Each multiplier in turn minimises the worst-case error P2."""
    steps, rng = np.arange(count), np.random.default_rng(count)
    fractions = steps / count
    factors = 1 + min(1.0, 1.5 / max(dimension, 1)) * 2 * np.pi**2 * (fractions**2 - fractions + 1 / 6)
    odd = np.arange(1, max(count // 2, 2), 2)
    product, columns = np.ones(count), np.empty((count, dimension))
    for column in range(dimension):
        candidates = rng.permutation(odd)[:_CANDIDATES] if column else odd[:1]
        best = min(candidates, key=lambda multiplier: product @ factors[steps * multiplier & (count - 1)])
        positions = steps * best & (count - 1)
        product, columns[:, column] = product * factors[positions], fractions[positions]
    return torch.from_numpy(columns)
