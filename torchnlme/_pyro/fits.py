"""What `fit_pyro` returns."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyro
import torch
from torch import Tensor

from .._density.session import running
from .._estimators.run import seeded
from .._native.state import leaving_torch_as_found
from .._results.classes import class_columns
from .._results.draws import as_table, draw_effects, quality
from .._results.fit import Fit, Kind
from .._results.origin import ITEMS, Origin
from .._results.summary import Summary
from .likelihood import Likelihood
from .parameters import Parameters
from .rewrite import Rewrite, Values
from .translation.estimating import Estimated, draw, latent_values
from .translation.outcomes import TERM
from .translation.translating import Translation

_WITHOUT_DRAWS = ("PRED", "IPRED", "IWRES", "RES", "IRES")  # The items that need no draws of new subjects.


@contextmanager
def own_store() -> Iterator[None]:
    """Pyro's parameter store as it stands, with any change undone afterwards."""
    store = pyro.get_param_store()
    with store.scope(store.get_state()):
        yield


class Fitted:
    """A Pyro function whose parameters are held at given values."""

    def __init__(self, model: Callable[..., Any], values: Values) -> None:
        self._model, self._values = model, values

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        named = {key: value for key, value in self._values.items() if isinstance(key, str)}
        # Not poutine.substitute: it warns of names that a module's own weights leave unused.
        with own_store(), _Held(named):
            if len(named) == len(self._values):
                return self._model(*args, **kwargs)
            with Rewrite(self._values):
                return self._model(*args, **kwargs)


class _Held(pyro.poutine.messenger.Messenger):
    def __init__(self, values: Values) -> None:
        super().__init__()
        self._values = values

    def _pyro_param(self, message: Any) -> None:
        message["value"], message["stop"] = self._values.get(message["name"], message["value"]), True


def _at_estimates(function: Callable[..., Any], parameters: Parameters, theta: Tensor) -> Fitted:
    values = parameters.values(theta).items()
    return Fitted(
        function, {key: value.to(first.dtype) for (key, value), (first, _) in zip(values, parameters.found.values())}
    )


class PlainFit(Fit):
    """That of a function which could not be compiled, for this reason."""

    def __init__(self, summary: Summary, density: Likelihood, theta: Tensor, dtype: torch.dtype, reason: str) -> None:
        super().__init__(summary, None)
        self._pyro, self._reason = (density, theta, dtype), reason

    @property
    def _origin(self) -> Any:
        raise ValueError(
            f"This needs a compiled function, and this one is not, because {self._reason}. "
            "Or run fit.model with Pyro's own tools."
        )

    @property
    def bicc(self) -> float:
        """NaN: the function does not say which of its parameters are those of the random effects."""
        return np.nan

    @cached_property
    def model(self) -> Any:
        """The Pyro function, with its parameters held at the estimates."""
        density, theta, _ = self._pyro
        return _at_estimates(density.program.model, density.coordinates, theta)

    @leaving_torch_as_found
    def conditional_draws(self, draws: int = 1000, *, seed: int = 0) -> pd.DataFrame:
        density, theta, dtype = self._pyro
        with own_store(), running(dtype):
            drawn = draw_effects(density, theta, draws, seeded(density, seed))
            values = density.individual(theta, drawn.u).movedim(-1, 0).cpu().numpy()
        return as_table(
            dict(zip(density.columns, values)) | quality(drawn), self._summary.ids, density.layout.plate, draws
        )


class TranslatedFit(Fit):
    """That of a function which was fitted as a `Model`. It is saved without that model."""

    def __init__(self, translation: Translation, estimated: Estimated) -> None:
        super().__init__(estimated.summary, None)
        self._translation, self._estimated = translation, estimated

    @property
    def _origin(self) -> Origin:
        if self._estimated.missing:
            raise ValueError(
                f"This needs draws of new subjects and outcomes, but {self._estimated.missing}. "
                "Draw them from fit.model with pyro.infer.Predictive."
            )
        return self._estimated.origin

    @property
    def _as_declared(self) -> Fit:
        return Fit(self._estimated.inner, self._origin)

    @cached_property
    def model(self) -> Any:
        """The Pyro function, with its parameters held at the estimates."""
        call, naming = self._translation.call, self._translation.naming
        return _at_estimates(call.function, call.parameters, naming.theirs(self._estimated.theta))

    @property
    def shrinkage(self) -> pd.Series:
        """1 - SD(the modes) / SD, for each of the normal effects that the latent sites are made of."""
        shrinkage = Fit(self._estimated.inner, None).shrinkage
        return shrinkage.iloc[:0] if self._estimated.missing else shrinkage

    def covariance(self, kind: Kind = "hessian") -> pd.DataFrame:
        if kind != "linearised":
            return super().covariance(kind)
        inner, naming = self._estimated.inner, self._translation.naming
        ours = self._as_declared.covariance(kind).to_numpy()[np.ix_(naming.slots, naming.slots)]
        turn = self._summary.slopes / inner.slopes[naming.slots, naming.positions_in_theta]
        natural = turn @ np.nan_to_num(ours) @ turn.T
        unknown = turn[:, np.isnan(ours.diagonal())].any(1)
        natural[unknown] = natural[:, unknown] = np.nan
        return pd.DataFrame(natural, index=self.estimates.index, columns=self.estimates.index)

    def table(
        self, *names: str, individual: Literal["mode", "draw"] = "mode", replicates: int = 1000, seed: int = 0
    ) -> pd.DataFrame:
        """As `Fit.table`, subject by subject. The index is each observation's position in its flattened site."""
        origin, endpoints = self._estimated.origin, self._translation.reading.endpoints
        observed = [each for each in endpoints if each.source == "observed"]
        if self._estimated.missing:
            names = names or ("ID", *["DVID"] * (len(observed) > 1), "DV", "PRED", "IPRED")
            needs_draws = any(name.upper() in ITEMS and name.upper() not in _WITHOUT_DRAWS for name in names)
            if needs_draws or any(each.family == TERM for each in observed):
                origin = self._origin  # It raises, and says what is missing.
        table = Fit(self._summary, origin).table(*names, individual=individual, replicates=replicates, seed=seed)
        records = origin.records
        kept = np.any(
            [rows for key, rows in records.endpoints.items() if key in (None, *(each.name for each in observed))], 0
        )
        return table.set_axis(records.rows[records.scored])[kept[records.scored]]

    @leaving_torch_as_found
    def conditional_draws(self, draws: int = 1000, *, seed: int = 0) -> pd.DataFrame:
        translation, theta = self._translation, self._estimated.theta
        with running():
            drawn = draw(translation, theta, draws, seed)
            values = latent_values(translation, theta, drawn.u, drawn.members)
        order = np.argsort(translation.density.table.subjects)
        classes = class_columns(translation.density.coordinates, drawn.members[order])
        checks = {name: each[order] for name, each in quality(drawn).items()}
        return as_table(classes | values | checks, self._summary.ids, self._summary.id_name, draws)
