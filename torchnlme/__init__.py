"""Nonlinear mixed-effects models in PyTorch and Pyro."""

from typing import TYPE_CHECKING, Any

from . import datasets, events, pk
from ._data import Data, read_data
from ._dosing.solver import ode
from ._errors import DataError, DataWarning, FitWarning, ModelError, SpeedWarning
from ._estimators.settings import SAEM
from ._fitting import evaluate, fit
from ._model.model import Model
from ._model.ordinal import ordinal
from ._model.parameters import LogitNormal, LogNormal, Normal, ProbitNormal, fixed
from ._model.residual import AdditiveError, CombinedError, ExponentialError, PowerError, ProportionalError
from ._results.fit import Fit
from ._results.predict import predict
from ._results.simulate import simulate
from ._version import __version__ as __version__

if TYPE_CHECKING:
    from ._pyro import MALA, LaplaceIMH, RandomWalk, fit_pyro, to_pyro

__all__ = [
    "MALA",
    "SAEM",
    "AdditiveError",
    "CombinedError",
    "Data",
    "DataError",
    "DataWarning",
    "ExponentialError",
    "Fit",
    "FitWarning",
    "LaplaceIMH",
    "LogNormal",
    "LogitNormal",
    "Model",
    "ModelError",
    "Normal",
    "PowerError",
    "ProbitNormal",
    "ProportionalError",
    "RandomWalk",
    "SpeedWarning",
    "datasets",
    "evaluate",
    "events",
    "fit",
    "fit_pyro",
    "fixed",
    "ode",
    "ordinal",
    "pk",
    "predict",
    "read_data",
    "simulate",
    "to_pyro",
]


def __getattr__(name: str) -> Any:
    """Pyro is slow to import, so it waits until one of the names that need it is used."""
    if name not in __all__:
        raise AttributeError(f"module 'torchnlme' has no attribute {name!r}")
    from . import _pyro

    return getattr(_pyro, name)
