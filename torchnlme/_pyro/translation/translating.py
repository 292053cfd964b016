"""Translates a Pyro function, and holds the result to Pyro's own log density before anything relies on it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._density.checks import check_start
from ..._density.model_density import ModelDensity
from ..._density.session import running
from ..._errors import DataError, ModelError
from ..._results.predict import CPU
from .absorbing import centred
from .blocks import in_blocks
from .declaring import Declared, declare
from .model import records_of
from .naming import Naming
from .networks import MOST_UNROLLED
from .operations import Untranslatable
from .reading import Call, Reading, read_function

_NEARBY, _WITHIN = 0.1, 0.7  # How far the points lie from the start: in theta, as a share of its size; and in u.
_TIGHT, _LOOSE = 1e-7, 1e-3  # Tolerances, as a share of the size of a subject's terms.


class Translation(NamedTuple):
    reading: Reading
    declared: Declared
    density: ModelDensity  # Of the first class.
    naming: Naming
    dtype: torch.dtype  # The default that the function itself runs under.


def _log_likelihoods(first: ModelDensity, theta: Tensor, u: Tensor, members: np.ndarray) -> np.ndarray:
    """The model's, in the plate's order, without the effects' prior and the classes' equal shares."""
    order = first.table.subjects
    joint = torch.cat([density.log_joint(theta, u[order, None]) for density in first.members], 1).numpy()
    prior = -0.5 * (u.square().sum(1).numpy() + first.dimension * math.log(2 * math.pi)) - math.log(joint.shape[1])
    return joint[order.argsort(), members] - prior


def _compare(translation: Translation, theta: Tensor, turn: int, tolerance: float) -> None:
    """A tape cannot see .tolist() or .numpy(), state that the function keeps, or whose class a term reads.

    Effects and classes are random. Over successive turns, each subject is in each class.
    """
    reading, first = translation.reading, translation.density
    classes, rng = np.array(first.coordinates.classes, dtype=int), np.random.default_rng(turn)
    members = (np.random.default_rng(0).integers(len(classes), size=first.size) + turn) % len(classes)
    u = torch.from_numpy(rng.normal(0, _WITHIN, (first.size, first.dimension)))
    weights = translation.naming.weights(reading.call.parameters.in_double)
    with running(translation.dtype):
        run = reading.call.run(translation.naming.theirs(theta), weights, classes[members], u=u)
    terms = np.concatenate([each.arguments[0] for each in run.rows])
    if len(terms) != len(reading.owners):
        raise Untranslatable("its sites change from run to run. Keep the same ones, and choose with torch.where")
    theirs, size = (np.bincount(reading.owners, each, first.size) for each in (terms, np.abs(terms)))
    ours, finite = _log_likelihoods(first, theta, u, members), np.isfinite(theirs)
    close = np.abs(ours[finite] - theirs[finite]) <= tolerance * (1 + size[finite])
    if not (finite.any() and close.all()) or np.isfinite(ours[~finite]).any():
        raise Untranslatable(
            "its record gives another log density than it does. Keep parameters and latent values in torch (no "
            ".tolist() or numpy), the subjects independent, and random numbers and state out of it"
        )


def _verify_near_start(translation: Translation) -> None:
    start, generator = translation.naming.start, torch.Generator().manual_seed(0)
    sizes = torch.where(translation.naming.reach.isinf() & (start != 0), start.abs(), 1.0)
    for turn in range(len(translation.density.members)):
        theta = start + _NEARBY * sizes * torch.randn(start.shape, generator=generator).clamp(-2, 2)
        _compare(translation, theta, turn, _LOOSE if translation.reading.single else _TIGHT)


def verify_at_estimate(translation: Translation, theta: Tensor) -> None:
    """The function may take another branch there. Near a bound, rounding is coarse."""
    _compare(translation, translation.density.coordinates.canonical(theta), len(translation.density.members), _LOOSE)


def _naming(density: ModelDensity, reading: Reading, declared: Declared) -> Naming:
    return Naming(density.coordinates, reading.call.parameters, declared, reading.call.nets)


def restarted(translation: Translation, theta: Tensor) -> Translation:
    """With a density that starts at this theta, and at the present weights."""
    density = ModelDensity(translation.density.fitted(theta), translation.density.records, CPU)
    return translation._replace(density=density, naming=_naming(density, translation.reading, translation.declared))


def _check_one_call(reading: Reading, declared: Declared) -> None:
    """Only then does a network run densely, as a large one must."""
    expressions, outcomes = reading.expressions, declared.model._outcomes.values()
    read = [expressions[node] for node in expressions.needed(root for each in outcomes for root in each.arguments[0])]
    for number, net in enumerate(reading.call.nets):
        count = sum(node.op == "network" and node.detail == number for node in read)
        if count != 1 and net.size > MOST_UNROLLED:
            raise Untranslatable(
                f"a row reads {count} calls of the network {net.title}. Give each call its own network"
            )


def translate(call: Call, dtype: torch.dtype, with_blocks: bool) -> Translation:
    """Use it inside `running`."""
    if call.parameters.device != CPU:
        raise Untranslatable("its parameters are not on the CPU. Move them and the data there")
    with running(dtype):
        reading = read_function(call)
    reading, blocks = in_blocks(reading) if with_blocks else (reading, [])
    reading = centred(reading, {effect for block in blocks for effect in block.effects})
    declared = declare(reading, call.parameters, blocks)
    _check_one_call(reading, declared)
    density = ModelDensity(declared.model, records_of(reading, reading.endpoints), CPU)
    translation = Translation(reading, declared, density, _naming(density, reading, declared), dtype)
    try:
        check_start(density)
    except (DataError, ModelError) as error:
        raise Untranslatable(f"of this: {str(error).rstrip('.')}") from None
    _verify_near_start(translation)
    return translation
