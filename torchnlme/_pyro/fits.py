"""What `fit_pyro` returns."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyro
import torch
from torch import Tensor

from .._data import Source
from .._density.session import running
from .._model.model import Model
from .._native.state import leaving_torch_as_found
from .._results.classes import class_columns
from .._results.draws import as_table, quality
from .._results.fit import Fit, Kind
from .._results.forecast import Forecast
from .._results.origin import ITEMS, Origin
from .._results.summary import Summary
from .parameters import Parameters
from .plain_results import PlainDensity, drawn_columns
from .rewrite import Rewrite, Values
from .translation.estimating import Estimated, draw, latent_values, moments
from .translation.outcomes import TERM

_WITHOUT_DRAWS = ("PRED", "IPRED", "IWRES", "RES", "IRES")  # The items that need no draws of new subjects.


@contextmanager
def own_store() -> Iterator[None]:
    """Pyro's parameter store as it stands, with any change undone afterwards."""
    store = pyro.get_param_store()
    with store.scope(store.get_state()):
        yield


def _no_model(reason: str) -> ValueError:
    return ValueError(
        f"This needs the function as a model that can draw new subjects and outcomes, but {reason}. "
        "pyro.infer.Predictive can draw from fit.model as it is."
    )


class Fitted:
    """A Pyro function whose parameters are held at given values."""

    def __init__(self, model: Callable[..., Any], values: Values) -> None:
        self._model, self._values = model, values
        self._compiled: Model | str = (
            ""  # The same as a model that can draw subjects and outcomes, or why there is none.
        )

    def _as_model(self) -> Model:
        """For `predict` and `simulate`."""
        if isinstance(self._compiled, str):
            raise _no_model(self._compiled)
        return self._compiled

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


def _values_at(parameters: Parameters, theta: Tensor) -> dict[Any, Tensor]:
    """In the function's own dtypes."""
    pairs = zip(parameters.values(theta).items(), parameters.found.values())
    return {key: value.to(first.dtype) for (key, value), (first, _) in pairs}


class PlainFit(Fit):
    """That of a function which could not be compiled, for this reason."""

    def __init__(
        self,
        summary: Summary,
        function: Callable[..., Any],
        density: PlainDensity,
        theta: Tensor,
        dtype: torch.dtype,
        reason: str,
    ) -> None:
        super().__init__(summary, None)
        self._function, self._pyro, self._reason = function, (density, theta, dtype), reason

    @property
    def _origin(self) -> Any:
        raise _no_model(self._reason)

    @property
    def bicc(self) -> float:
        """NaN: the function does not say which of its parameters are those of the random effects."""
        return np.nan

    @cached_property
    def model(self) -> Any:
        """The Pyro function, with its parameters held at the estimates."""
        density, theta, _ = self._pyro
        function = Fitted(self._function, _values_at(density.coordinates, theta))
        function._compiled = self._reason
        return function

    @leaving_torch_as_found
    def conditional_draws(self, draws: int = 1000, *, seed: int = 0) -> pd.DataFrame:
        density, theta, dtype = self._pyro
        with own_store(), running(dtype):
            columns = drawn_columns(density, theta, draws, seed)
        return as_table(columns, self._summary.ids, self._summary.id_name, draws)


class TranslatedFit(Fit):
    """That of a function which was fitted as a `Model`. It is saved without that model."""

    def __init__(self, estimated: Estimated) -> None:
        super().__init__(estimated.summary, None)
        self._translation, self._estimated = estimated.translation, estimated
        self._has_moments = False

    @property
    def _origin(self) -> Origin:
        if self._estimated.missing:
            raise _no_model(self._estimated.missing)
        return self._estimated.origin

    @property
    def _as_declared(self) -> Fit:
        return Fit(self._estimated.inner, self._origin)

    @cached_property
    def model(self) -> Any:
        """The Pyro function, with its parameters held at the estimates."""
        call, naming = self._translation.reading.call, self._translation.naming
        values = _values_at(call.parameters, naming.theirs(self._estimated.theta)) | naming.weights(widen=False)
        function = Fitted(call.function, values)
        function._compiled = self._not_for_new_data or self._estimated.origin.model
        return function

    @property
    def _not_for_new_data(self) -> str:
        unnamed = (
            "new data cannot name all that it reads. Give it each column as an argument of its own, and choose "
            "between groups with torch.where"
        )
        return self._estimated.missing or ("" if self._translation.reading.columns.are_arguments else unnamed)

    def forecast(self, data: Source, times: Sequence[float] | None = None, **options: Any) -> Forecast:
        """As `Fit.forecast`. The data has `id`, a column for each argument of the function, and the observed site."""
        if self._not_for_new_data:
            raise _no_model(self._not_for_new_data)
        return super().forecast(data, times, **options)

    def held_out(self, data: Source, *, seed: int = 0) -> pd.Series:
        """As `Fit.held_out`, for data such as `forecast` takes."""
        if self._not_for_new_data:
            raise _no_model(self._not_for_new_data)
        return super().held_out(data, seed=seed)

    @leaving_torch_as_found
    def _add_moments(self) -> None:
        """They may cost more than the fit did, so they wait until they are wanted."""
        if not self._has_moments:
            with running():
                self._summary.individual |= moments(self._translation, self._estimated)
            self._has_moments = True

    @cached_property
    def individual(self) -> pd.DataFrame:
        """A row for each subject: any class, each latent site's mode, and its conditional `mean_` and `sd_`."""
        self._add_moments()
        return super().individual

    def save(self, path: str | os.PathLike[str]) -> None:
        self._add_moments()
        super().save(path)

    @property
    def bicc(self) -> float:
        """NaN unless the function says which parameters are those of the random effects, as normal ones' SDs do."""
        inner = self._estimated.inner
        hidden = any(held and kind in ("omega", "share") for held, kind in zip(inner.fixed, inner.kinds))
        return np.nan if hidden or self._estimated.missing else super().bicc

    @property
    def shrinkage(self) -> pd.Series:
        """1 - SD(the modes) / SD, for each of the normal effects that the latent sites are made of."""
        shrinkage = Fit(self._estimated.inner, None).shrinkage
        return shrinkage.iloc[:0] if self._estimated.missing else shrinkage

    def covariance(self, kind: Kind | None = None) -> pd.DataFrame:
        if kind != "linearised" or self._summary.weights.any():
            return super().covariance(kind)
        inner, naming = self._estimated.inner, self._translation.naming
        ours = self._as_declared.covariance(kind).to_numpy()[np.ix_(naming.slots, naming.slots)]
        turn = self._summary.slopes @ np.linalg.inv(inner.slopes[np.ix_(naming.slots, naming.positions_in_theta)])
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
        if any(name.startswith(("mean_", "sd_")) for name in names):
            self._add_moments()
        if self._estimated.missing:
            names = names or ("ID", *["DVID"] * (len(observed) > 1), "DV", "PRED", "IPRED")
            needs_draws = any(name.upper() in ITEMS and name.upper() not in _WITHOUT_DRAWS for name in names)
            if needs_draws or any(each.family == TERM for each in observed):
                raise _no_model(self._estimated.missing)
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
