"""Nonlinear mixed-effects models in PyTorch and Pyro."""

import importlib
from typing import TYPE_CHECKING, Any

from ._importing import without_collecting as _without_collecting

with _without_collecting():
    from . import datasets, events, markov, pk
    from ._data import Data, read_data
    from ._dosing.solver import ode
    from ._errors import DataError, DataWarning, FitWarning, ModelError, SpeedWarning
    from ._estimators.settings import SAEM
    from ._fitting import evaluate, fit
    from ._model.correlated import correlated
    from ._model.flow import carry, iterate
    from ._model.given import likelihood, observed
    from ._model.memory import previous
    from ._model.mixture import Mixture
    from ._model.model import Model
    from ._model.ordinal import ordinal
    from ._model.parameters import LogitNormal, LogNormal, Normal, ProbitNormal, fixed
    from ._model.residual import AdditiveError, CombinedError, ExponentialError, PowerError, ProportionalError
    from ._model.wishart import InverseWishart
    from ._results.compare import compare
    from ._results.fit import Fit
    from ._results.predict import predict
    from ._results.simulate import simulate
    from ._storage import load
    from ._version import __version__ as __version__

if TYPE_CHECKING:
    from . import plot as plot
    from ._nonmem.study import read_nonmem
    from ._pyro import MALA, LaplaceIMH, RandomWalk, fit_pyro, to_pyro
    from ._refitting.covariates import search_covariates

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
    "InverseWishart",
    "LaplaceIMH",
    "LogNormal",
    "LogitNormal",
    "Mixture",
    "Model",
    "ModelError",
    "Normal",
    "PowerError",
    "ProbitNormal",
    "ProportionalError",
    "RandomWalk",
    "SpeedWarning",
    "carry",
    "compare",
    "correlated",
    "datasets",
    "evaluate",
    "events",
    "fit",
    "fit_pyro",
    "fixed",
    "iterate",
    "likelihood",
    "load",
    "markov",
    "observed",
    "ode",
    "ordinal",
    "pk",
    "plot",
    "predict",
    "previous",
    "read_data",
    "read_nonmem",
    "search_covariates",
    "simulate",
    "to_pyro",
]


_HOMES = {"read_nonmem": "._nonmem.study", "search_covariates": "._refitting.covariates"}


def __getattr__(name: str) -> Any:
    """Pyro, Matplotlib and the parser are slow to import, so they wait until a name that needs them is used."""
    if name not in __all__:
        raise AttributeError(f"module 'torchnlme' has no attribute {name!r}")
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    return getattr(importlib.import_module(_HOMES.get(name, "._pyro"), __name__), name)
