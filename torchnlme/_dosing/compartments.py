"""One to three compartments with linear elimination, in closed form."""

import math

import torch
from torch import Tensor

from .._native.control import Tensors, hold, while_loop
from .._native.linearised import inverse
from .scheduler import Cycle
from .switches import Switches

_NEAR = 0.25
_SERIES = [1 / math.factorial(k + 1) for k in range(11)]


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector).sum(-1)


def _convolved(
    first: Tensor | float, first_decay: Tensor | float, second: Tensor, second_decay: Tensor, time: Tensor
) -> Tensor:
    """(exp(-first t) - exp(-second t)) / (second - first), given both exponentials.

    A series takes over where they meet.
    """
    gap = second - first
    near = (gap * time).abs() < _NEAR
    z = torch.where(near, -gap * time, 0.0)
    series = _SERIES[-1] * z
    for coefficient in _SERIES[-2:0:-1]:
        series = (series + coefficient) * z
    return torch.where(
        near, first_decay * time * (1 + series), (first_decay - second_decay) / torch.where(gap == 0, 1.0, gap)
    )


def _roots_of_quadratic(total: Tensor, product: Tensor, discriminant: Tensor) -> list[Tensor]:
    larger = (total + discriminant.sqrt()) / 2
    return [larger, product / larger]


def _exponents(k: Tensor, outward: list[Tensor], inward: list[Tensor]) -> list[Tensor]:
    """The rates of the disposition's exponentials, each to full relative accuracy."""
    total = k + sum(outward) + sum(inward)
    if not outward:
        return [k]
    if len(outward) == 1:
        return _roots_of_quadratic(total, k * inward[0], (k + outward[0] - inward[0]) ** 2 + 4 * outward[0] * inward[0])
    pairs = k * (inward[0] + inward[1]) + inward[0] * inward[1] + outward[0] * inward[1] + outward[1] * inward[0]
    product = k * inward[0] * inward[1]
    radius = (total**2 - 3 * pairs).sqrt() / 3
    cosine = (2 * total**3 - 9 * total * pairs + 27 * product) / (54 * radius**3)
    # The trigonometric root has no derivative where the other two meet. Newton's steps give it one.
    root = hold(total / 3 + 2 * radius * torch.cos(torch.acos(hold(cosine).clamp(-1, 1)) / 3))
    for _ in range(2):
        root = root - (((root - total) * root + pairs) * root - product) / ((3 * root - 2 * total) * root + pairs)
    product = product / root
    total = (pairs - product) / root
    return [root, *_roots_of_quadratic(total, product, total**2 - 4 * product)]


class Compartments:
    """The depot, if there is one, then the central compartment, then the peripheral ones.

    Arguments have a value a row.
    """

    switches: Switches | None = None

    def __init__(
        self, clearance: Tensor, volume: Tensor, ka: Tensor | None, peripheral: list[tuple[Tensor, Tensor]]
    ) -> None:
        k, outward, inward = clearance / volume, [q / volume for q, _ in peripheral], [q / v for q, v in peripheral]
        size, zero = 1 + len(peripheral), torch.zeros_like(k)
        entries = [[-k - sum(outward), *inward]]
        entries += [
            [outward[row], *(-rate if row == column else zero for column, rate in enumerate(inward))]
            for row in range(size - 1)
        ]
        matrix = torch.stack([torch.stack(row, -1) for row in entries], -2)
        exponents, identity = _exponents(k, outward, inward), torch.eye(size, dtype=k.dtype, device=k.device)
        # Sylvester's formula: any function of the matrix is a sum over these projectors.
        projectors = []
        for own in exponents:
            projector = identity.expand(matrix.shape)
            for other in (other for other in exponents if other is not own):
                projector = projector @ ((matrix + other[:, None, None] * identity) / (other - own)[:, None, None])
            projectors.append(projector)
        self.rows: Tensors = (torch.stack(exponents, 1), torch.stack(projectors, 1), *([] if ka is None else [ka]))
        self.initial, self.memory = k.new_zeros(len(k), size + (ka is not None)), k.new_zeros(1)

    def advance(
        self,
        amounts: Tensor,
        memory: Tensor,
        start: Tensor,
        end: Tensor,
        inflow: Tensor | None,
        now: Tensors,
        on: Tensor | None = None,
    ) -> Tensors:
        exponents, projectors, *absorption = now
        time, first = end - start, len(absorption)
        decay = torch.exp(-exponents * time)
        modes = decay[:, None] * amounts[first:]
        if inflow is not None:
            filling = _convolved(0.0, 1.0, exponents, decay, time)
            modes = modes + filling[:, None] * inflow[first:]
        result = _times(projectors, modes[:, None]).sum(0)
        if not absorption:
            return result, memory
        ka = absorption[0]
        left = torch.exp(-ka * time)
        passing = _convolved(exponents, decay, ka, left, time)
        depot, absorbed = amounts[0] * left, ka * amounts[0] * passing
        if inflow is not None:
            depot, absorbed = (
                depot + inflow[0] * _convolved(0.0, 1.0, ka, left, time),
                absorbed + inflow[0] * (filling - passing),
            )
        return torch.cat([depot[None], result + (projectors[:, :, 0] * absorbed[:, None]).sum(0)]), memory

    def steady(self, cycle: Cycle, initial: Tensor, memory: Tensor, now: Tensors) -> Tensor:
        """One interval maps amounts a to A a + b, so the steady state is (I - A)⁻¹ b."""
        identity = torch.eye(len(initial), dtype=initial.dtype, device=initial.device)

        def solve(pending: Tensor, _: Tensor) -> Tensors:
            zero, length = torch.zeros_like(cycle.interval), torch.where(pending, cycle.interval, 1.0)
            kept = torch.stack([self.advance(unit, memory, zero, length, None, now)[0] for unit in identity], 1)
            return torch.zeros_like(pending), _times(inverse(identity - kept), cycle.run(initial, memory, pending)[0])

        # A loop of one round is a branch: other rows skip this work.
        return while_loop(lambda pending, _: pending, solve, cycle.wanted, initial)[1]
