"""The first run of a function that is to be fitted. It refuses what has no likelihood, or surely not the one meant."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from .._density.session import running
from .._errors import ModelError
from .intercepting import refuse_random_subsample
from .networks import Calls, Net
from .parameters import Found, Recorder
from .sites import Site


class Screened(NamedTuple):
    function: Callable[..., Any]
    args: tuple
    kwargs: dict
    plate: str
    found: Found
    names: set[str]  # Of all that pyro.param was asked for.
    nets: list[Net]
    ids: np.ndarray | None  # The subjects' indices, if the plate is given them as its `subsample`.


class _Screen(Messenger):
    def __init__(self, plate: str) -> None:
        super().__init__()
        self._plate = plate
        self.ids: np.ndarray | None = None

    def _pyro_sample(self, message: Any) -> None:
        if site_is_subsample(message):
            self._subsample(message["name"], message["fn"], message["value"])
        elif (site := Site.of(message)).observed:
            _refuse_crossed(site)
        else:
            _refuse_scaled(site)

    def _subsample(self, name: str, fn: Any, indices: Any) -> None:
        refuse_random_subsample(name, fn, indices)
        if name != self._plate or indices is None:
            return
        if len(indices) != fn.size:
            raise ModelError(
                f"The plate {name!r} is given a subsample of {len(indices)} of its {fn.size} subjects. To fit those "
                "alone, give the function only their data."
            )
        self.ids = torch.as_tensor(indices).cpu().numpy()


def _refuse_scaled(site: Site) -> None:
    """A power of the joint density integrates to no power of the likelihood: the variances would come out wrong."""
    if (torch.as_tensor(site.scale) != 1).any():
        raise ModelError(
            f"The latent site {site.name!r} is scaled, so its density is no distribution to integrate over. Put "
            "poutine.scale around observed sites only."
        )


def _refuse_crossed(site: Site) -> None:
    """A column of outcomes against a row of predictions, or the reverse, broadcasts to every pair of them."""
    if not isinstance(site.value, Tensor):
        return
    observed = site.value.shape[: site.value.ndim - len(site.fn.event_shape)]
    ndim = max(len(observed), len(site.shape))
    pairs = set(zip(*((1,) * (ndim - len(shape)) + tuple(shape) for shape in (observed, site.shape))))
    if any(own > 1 and other == 1 and (1, own) in pairs for own, other in pairs):
        raise ModelError(
            f"The observations of {site.name!r} have the shape {tuple(observed)} and their distribution has "
            f"{tuple(site.shape)}, so each would be scored against every prediction. Give both the same shape."
        )


class SameParameters(Messenger):
    """One that the first run did not reach would stay at its start."""

    def __init__(self, screened: Screened) -> None:
        super().__init__()
        self._names = screened.names

    def _pyro_param(self, message: Any) -> None:
        if message["name"] not in self._names:
            raise ModelError(f"Only some runs reach the parameter {message['name']!r}. Declare it before the branch.")


def screen(function: Callable[..., Any], args: tuple, kwargs: dict, plate: str) -> Screened:
    """An error of the function's own reaches the user from here, as it would in Pyro."""
    with running(torch.get_default_dtype()), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        with Recorder() as recorder, _Screen(plate) as seen, Calls() as calls:
            function(*args, **kwargs)
    return Screened(
        function, args, kwargs, plate, recorder.found, recorder.names, calls.networks(recorder.found), seen.ids
    )
