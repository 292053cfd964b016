"""Metropolis-Hastings transitions for every subject and chain at once."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._density.density import Density
from .modes import Modes

Tails = Literal["student", "gaussian"]

_DEGREES = 4
_TARGET_ACCEPTANCE, _ADAPTATION = 0.3, 0.4  # Monolix's values
_SWEEPS = 2  # of each of Monolix's kernels, as in saemix


class Chains(NamedTuple):
    """`u` is `[subjects, chains, dimension]`, and `value` the log joint density there."""

    u: Tensor
    value: Tensor


def normal(like: Tensor, generator: torch.Generator | None, *shape: int) -> Tensor:
    return torch.randn(shape or like.shape, generator=generator, dtype=like.dtype, device=like.device)


def log_uniform(like: Tensor, generator: torch.Generator | None, *shape: int) -> Tensor:
    return torch.rand(shape or like.shape, generator=generator, dtype=like.dtype, device=like.device).neg().log1p()


def accept(
    chains: Chains, candidate: Chains, log_ratio: Tensor, generator: torch.Generator | None
) -> tuple[Chains, Tensor]:
    """A NaN ratio is a rejection."""
    accepted = log_uniform(log_ratio, generator) <= log_ratio
    return Chains(
        torch.where(accepted[..., None], candidate.u, chains.u), torch.where(accepted, candidate.value, chains.value)
    ), accepted


def log_proposal(z: Tensor, tails: Tails) -> Tensor:
    square = (z * z).sum(-1)
    return -0.5 * square if tails == "gaussian" else -0.5 * (_DEGREES + z.shape[-1]) * torch.log1p(square / _DEGREES)


def proposal_draws(like: Tensor, tails: Tails, generator: torch.Generator | None, *shape: int) -> Tensor:
    z = normal(like, generator, *shape)
    if tails == "gaussian":
        return z
    chi_square = -2 * log_uniform(like, generator, *shape[:-1], _DEGREES // 2).sum(-1, keepdim=True)
    return z * (_DEGREES / chi_square).sqrt()


def log_mass_by_sampling(
    density: Density, theta: Tensor, modes: Modes, draws: int, generator: torch.Generator, subjects: Tensor | None
) -> Tensor:
    """The log of an unbiased estimate of each subject's likelihood, from the sampler's own Student t proposal."""
    size, dimension = modes.centre.shape
    z = proposal_draws(modes.centre, "student", generator, size, draws, dimension)
    values = density.log_joint(theta, torch.baddbmm(modes.centre[:, None], z, modes.scale.mT), subjects)
    constant = math.lgamma((_DEGREES + dimension) / 2) - math.lgamma(_DEGREES / 2)
    constant -= dimension / 2 * math.log(_DEGREES * math.pi)
    log_volume = modes.scale.diagonal(0, 1, 2).log().sum(1) - constant
    return (values - log_proposal(z, "student")).logsumexp(1) + log_volume - math.log(draws)


def independent(
    density: Density,
    theta: Tensor,
    u: Tensor,
    proposal: Modes,
    tails: Tails,
    steps: int,
    generator: torch.Generator | None,
    subjects: Tensor | None = None,
) -> tuple[Chains, Tensor]:
    """Steps of the independent sampler (Karimi, Lavielle and Moulines 2018, section 4) from the states `u`.

    Gives the states after each step, `[subjects, steps, chains, ...]`, and whether each step moved. Candidates do not
    depend on the chain, so they are all drawn and scored in one batch.
    """
    size, chains, dimension = u.shape
    z = proposal_draws(u, tails, generator, size, steps * chains, dimension)
    centre = proposal.centre[:, None]
    current = torch.linalg.solve_triangular(proposal.scale.mT, u - centre, upper=True, left=False)
    points = torch.cat([u, torch.baddbmm(centre, z, proposal.scale.mT)], 1)
    values = density.log_joint(theta, points, subjects)
    weights = (values - log_proposal(torch.cat([current, z], 1), tails)).view(size, steps + 1, chains)
    moved = scan_moves(weights, weights[:, 1:] - log_uniform(weights[:, 1:], generator))
    held = (moved * torch.arange(1, steps + 1, device=u.device)[:, None]).cummax(1).values
    points = points.view(size, steps + 1, chains, dimension).gather(1, held[..., None].expand(-1, -1, -1, dimension))
    return Chains(points, values.view(size, steps + 1, chains).gather(1, held)), moved


def scan_moves(weights: Tensor, thresholds: Tensor) -> Tensor:
    """A step moves if its threshold beats the log weight of the state that the chain is in."""
    if weights.device.type == "cpu" and weights[:, 0].numel() <= 32 < weights.shape[1]:
        # For a few long chains, Python's floats are far quicker than a torch call at every step.
        steps = []
        for (held, *candidates), bars in zip(*(each.mT.flatten(0, 1).tolist() for each in (weights, thresholds))):
            for offered, bar in zip(candidates, bars):
                steps.append(bar > held)
                held = offered if steps[-1] else held
        return torch.tensor(steps).view(thresholds.mT.shape).mT
    weight, moved = weights[:, 0], []
    for candidate, threshold in zip(weights[:, 1:].unbind(1), thresholds.unbind(1)):
        moved.append(threshold > weight)
        weight = torch.where(moved[-1], candidate, weight)
    return torch.stack(moved, 1)


class RandomWalks(NamedTuple):
    """Monolix's three kernels in turn: from the prior, one coordinate at a time, and in blocks.

    The walks' variances adapt as v ← v (1 + δ (acceptance - target)). They are variances of the random effects on their
    own scale, and `inverse_factor` turns such a step into one in u.
    """

    variances: Tensor  # A row for the walk that moves one coordinate, one for that which moves two, and so on.
    turn: int = 0  # Blocks of each size take turns.

    @classmethod
    def at_first(cls, variances: Tensor) -> "RandomWalks":
        return cls(0.25 * variances.repeat(len(variances), 1))

    def __call__(
        self,
        density: Density,
        theta: Tensor,
        u: Tensor,
        inverse_factor: Tensor,
        generator: torch.Generator | None,
        subjects: Tensor | None = None,
        from_prior: bool = True,
    ) -> tuple[Tensor, "RandomWalks"]:
        """The chains' new states, and the walks as they have adapted."""
        size, _, dimension = u.shape
        identity = torch.eye(dimension, dtype=u.dtype, device=u.device)
        if from_prior:
            prior = Modes(torch.zeros_like(u[:, 0]), identity.expand(size, -1, -1), u.new_zeros(size))
            states, _ = independent(density, theta, u, prior, "gaussian", _SWEEPS, generator, subjects)
            chains = Chains(states.u[:, -1], states.value[:, -1])
        else:
            chains = Chains(u, density.log_joint(theta, u, subjects))

        def walk(chains: Chains, variances: Tensor, moving: Tensor) -> tuple[Chains, Tensor]:
            trial = (
                chains.u
                + (normal(u, generator) * (variances.sqrt() * moving).to(u.dtype)) @ inverse_factor.to(u.dtype).T
            )
            value = density.log_joint(theta, trial, subjects)
            chains, accepted = accept(chains, Chains(trial, value), value - chains.value, generator)
            return chains, variances * (1 + moving * _ADAPTATION * (accepted.double().mean() - _TARGET_ACCEPTANCE))

        variances, turn = self.variances.clone(), self.turn
        for _ in range(_SWEEPS):
            for moving in identity:
                chains, variances[0] = walk(chains, variances[0], moving)
        for _ in range(_SWEEPS * (dimension > 1)):
            turn += 1
            width = 2 + turn % (dimension - 1)
            moving = (normal(u, generator, dimension).argsort() < width).to(u.dtype)
            chains, variances[width - 1] = walk(chains, variances[width - 1], moving)
        return chains.u, RandomWalks(variances, turn)
