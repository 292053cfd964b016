"""What every run of a Pyro function at given values has in common."""

from abc import ABC, abstractmethod
from typing import Any

from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample

from .._errors import ModelError
from .rewrite import Values
from .sites import Site


def refuse_random_subsample(plate: str, fn: Any, indices: Any) -> None:
    if indices is None and fn.subsample_size is not None and fn.subsample_size < fn.size:
        raise ModelError(f"The plate {plate!r} draws a random subsample. Remove its subsample_size.")


class Intercepting(Messenger, ABC):
    """Gives the `pyro.param`s these values, and keeps the sample sites from any handler further out."""

    def __init__(self, values: Values) -> None:
        super().__init__()
        self._values = values
        self._seen: set[str] = set()

    @abstractmethod
    def _visit(self, site: Site, message: Any) -> None:
        """A latent site's message must be given a value."""

    def _pyro_param(self, message: Any) -> None:
        if message["name"] in self._values:
            message["value"] = self._values[message["name"]]

    def _pyro_sample(self, message: Any) -> None:
        name = message["name"]
        message["stop"] = True
        if site_is_subsample(message):
            refuse_random_subsample(name, message["fn"], message["value"])
            return
        if name in self._seen:
            raise ModelError(f"Two sample sites are called {name!r}. Rename one.")
        self._seen.add(name)
        self._visit(Site.of(message), message)
