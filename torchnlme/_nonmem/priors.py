"""$PRIOR NWPRI: a normal prior on the first THETAs, and an inverse Wishart on each of the first blocks."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .options import options
from .parameters import Block, Parameters, matrix_of, read_blocks, read_thetas
from .stream import Record, Stream

_COUNTS = ("NTHETA", "NETA", "NEPS", "NTHP", "NETP", "NEPP")


class BlockPrior(NamedTuple):
    block: Block
    mode: np.ndarray
    degrees: float  # As NONMEM counts them.


@dataclass
class Priors:
    means: np.ndarray = field(default_factory=lambda: np.zeros(0))
    covariance: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    omegas: list[BlockPrior] = field(default_factory=list)
    sigmas: list[BlockPrior] = field(default_factory=list)


def _take(blocks: list[Block], count: int, record: Record) -> list[Block]:
    """Remove the first blocks, which hold this many effects."""
    taken: list[Block] = []
    while blocks and sum(len(block.entries) for block in taken) < count:
        taken.append(blocks.pop(0))
    if sum(len(block.entries) for block in taken) != count:
        raise record.error("its counts do not match the blocks of $OMEGA and $SIGMA. Correct them.")
    return taken


def _matched(own: list[Block], modes: list[Block], degrees: list[float], record: Record) -> list[BlockPrior]:
    """This takes their degrees of freedom from the list. A repeated block has none."""
    found = []
    for block, mode in zip(own, modes):
        if len(block.entries) != len(mode.entries) or not (degrees or block.same_as):
            raise record.error("each block of a prior needs its own block's size, and degrees of freedom. Correct it.")
        if block.same_as is None:
            found.append(BlockPrior(block, mode.covariance, degrees.pop(0)))
    return found


def read_parameters(stream: Stream) -> tuple[Parameters, Priors]:
    """The older form of a prior puts its values after the model's own, in the same records."""
    thetas, omegas, sigmas = read_thetas(stream), read_blocks(stream, "OMEGA"), read_blocks(stream, "SIGMA")
    if not stream.all("PRIOR"):
        return Parameters(thetas, omegas, sigmas), Priors()
    record = stream.required("PRIOR")
    given = options(record.lines, "PRIOR")
    if "NWPRI" not in [option.name for option in given]:
        raise record.error("only NWPRI is supported. Give the prior in $THETAP, $THETAPV, $OMEGAP and $OMEGAPD.")
    counts = {option.name: max(int(option.number()), 0) for option in given if option.name in _COUNTS}
    for option in given:
        if option.name == "NPEXP" and option.number() > 1:
            raise option.line.error("several prior studies are not supported. Combine them into one.")

    def values(name: str) -> list[float]:
        return [theta.value for theta in read_thetas(stream, name)]

    extra: list[float] = []
    if any(stream.all(name) for name in ("THETAP", "OMEGAP", "SIGMAP")):
        means, spreads = values("THETAP"), read_blocks(stream, "THETAPV")
        omega_modes, sigma_modes = read_blocks(stream, "OMEGAP"), read_blocks(stream, "SIGMAP")
        of_omegas, of_sigmas = values("OMEGAPD"), values("SIGMAPD")
    else:
        if not {"NTHETA", "NETA"} <= counts.keys():
            raise record.error("NWPRI needs $THETAP or $OMEGAP, or else NTHETA and NETA. Add them.")
        extra, thetas = [theta.value for theta in thetas[counts["NTHETA"] :]], thetas[: counts["NTHETA"]]
        means, of_omegas = extra[: counts.get("NTHP", 0)], extra[counts.get("NTHP", 0) :]
        omegas, spreads, omega_modes = [_take(omegas, counts.get(name, 0), record) for name in ("NETA", "NTHP", "NETP")]
        count = counts.get("NEPS", len(matrix_of(sigmas)) - counts.get("NEPP", 0))
        sigmas, sigma_modes = [_take(sigmas, each, record) for each in (count, counts.get("NEPP", 0))]
        of_sigmas = of_omegas  # They follow in the same list.
    covariance = matrix_of(spreads)
    if len(means) > len(thetas) or len(covariance) != len(means) or len(omega_modes) > len(omegas):
        raise record.error("the priors' means and variances do not match the parameters in number. Correct them.")
    on_omegas = _matched(omegas, omega_modes, of_omegas, record)
    on_sigmas = _matched(sigmas, sigma_modes, of_sigmas, record)
    return Parameters(thetas, omegas, sigmas, extra), Priors(np.array(means), covariance, on_omegas, on_sigmas)
