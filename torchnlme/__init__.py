"""Nonlinear mixed-effects models in PyTorch and Pyro."""

from . import datasets
from ._data import Data, read_data
from ._errors import DataError, DataWarning, FitWarning, ModelError, SpeedWarning
from ._estimators.settings import SAEM
from ._fitting import evaluate, fit
from ._model.model import Model
from ._model.parameters import LogitNormal, LogNormal, Normal, ProbitNormal, fixed
from ._model.residual import AdditiveError, CombinedError, ExponentialError, PowerError, ProportionalError
from ._results.fit import Fit
from ._results.predict import predict
from ._version import __version__ as __version__

__all__ = [
    "SAEM",
    "AdditiveError",
    "CombinedError",
    "Data",
    "DataError",
    "DataWarning",
    "ExponentialError",
    "Fit",
    "FitWarning",
    "LogNormal",
    "LogitNormal",
    "Model",
    "ModelError",
    "Normal",
    "PowerError",
    "ProbitNormal",
    "ProportionalError",
    "SpeedWarning",
    "datasets",
    "evaluate",
    "fit",
    "fixed",
    "predict",
    "read_data",
]
