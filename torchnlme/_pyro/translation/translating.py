"""Translates a Pyro function, and holds the result to Pyro's own log density before anything relies on it."""

import math
from typing import NamedTuple

import numpy as np
import torch

from ..._density.checks import check_start
from ..._density.model_density import ModelDensity
from ..._density.session import running
from ..._errors import DataError, ModelError
from ..._results.predict import CPU
from .declaring import Declared, declare
from .model import records_of
from .naming import Naming
from .operations import Untranslatable
from .reading import Call, Reading, read_function

_POINTS = 2
_NEARBY, _WITHIN = 0.1, 0.7  # How far the points lie from the start: in theta, as a share of its size; and in u.
_DOUBLE, _SINGLE = 1e-7, 1e-3  # Tolerances, as a share of the size of a subject's terms.


class Translation(NamedTuple):
    call: Call
    reading: Reading
    declared: Declared
    density: ModelDensity  # Of the first class.
    naming: Naming


def _verify(translation: Translation, dtype: torch.dtype) -> None:
    """A tape cannot see a value that leaves torch by .tolist() or .numpy(), or a function that keeps state."""
    call, reading, _, first, naming = translation
    generator, start, order = torch.Generator().manual_seed(0), naming.start, first.table.subjects
    sizes = torch.where(naming.reach.isinf() & (start != 0), start.abs(), 1.0)
    for density in first.members * _POINTS:
        theta = start + _NEARBY * sizes * torch.randn(start.shape, generator=generator).clamp(-2, 2)
        u = _WITHIN * torch.randn(first.size, first.dimension, generator=generator)
        with running(dtype):
            run = call.run(naming.theirs(theta), first.coordinates.classes[density.member], u=u)
        terms = np.concatenate([each.arguments[0] for each in run.rows])
        if len(terms) != len(reading.owners):
            raise Untranslatable("its sites change from run to run. Keep the same ones, and choose with torch.where")
        theirs, size = (np.bincount(reading.owners, each, first.size)[order] for each in (terms, np.abs(terms)))
        known = -0.5 * (u[order].square().sum(1) + first.dimension * math.log(2 * math.pi))
        known -= math.log(len(first.members))
        ours = (density.log_joint(theta, u[order, None])[:, 0] - known).numpy()
        finite = np.isfinite(theirs)
        tolerance = (_SINGLE if reading.single else _DOUBLE) * (1 + size[finite])
        if np.isfinite(ours[~finite]).any() or not (np.abs(ours[finite] - theirs[finite]) <= tolerance).all():
            raise Untranslatable(
                "its record gives another log density than it does. Keep parameters and latent values in torch (no "
                ".tolist() or numpy), and keep random numbers and state out of it"
            )


def translate(call: Call, dtype: torch.dtype) -> Translation:
    """Use it inside `running`. The function itself runs with this dtype as the default."""
    if call.parameters.device != CPU:
        raise Untranslatable("its parameters are not on the CPU. Move them and the data there")
    with running(dtype):
        reading = read_function(call)
    declared = declare(reading, call.parameters)
    density = ModelDensity(declared.model, records_of(reading, reading.endpoints), CPU)
    translation = Translation(
        call, reading, declared, density, Naming(density.coordinates, call.parameters, declared.places)
    )
    try:
        check_start(density)
    except (DataError, ModelError) as error:
        raise Untranslatable(f"of this: {str(error).rstrip('.')}") from None
    _verify(translation, dtype)
    return translation
