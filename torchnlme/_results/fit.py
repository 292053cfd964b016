"""`Fit`, the result of `fit` and `evaluate`."""

import copy
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from .._data import Records
from .._model.model import Model
from . import display, uncertainty
from .summary import Summary

Kind = Literal["hessian", "score", "sandwich", "linearised"]


@dataclass
class Origin:
    """The fitted model and its data."""

    model: Model
    records: Records


class Fit:
    """Estimates and everything that follows from them. Print it for a summary."""

    def __init__(self, summary: Summary, origin: Origin | None) -> None:
        self._summary, self._known_origin = summary, origin

    @property
    def _origin(self) -> Origin:
        if self._known_origin is None:
            raise ValueError("This needs the fit's nlme.Model. Open a saved fit with nlme.load(path, model=...).")
        return self._known_origin

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """A row for each parameter, on its natural scale: `estimate`, `se`, `rse` (%), a 95% interval, and `fixed`."""
        summary = self._summary
        value = summary.history[-1]
        se = np.sqrt(uncertainty.natural_covariance(summary, summary.covariance).diagonal())
        lower, upper = uncertainty.intervals(summary, se, 0.95).T
        with np.errstate(all="ignore"):
            columns = {"estimate": value, "se": se, "rse": 100 * se / np.abs(value), "lower": lower, "upper": upper}
        return pd.DataFrame(columns | {"fixed": summary.fixed}, index=pd.Index(summary.names, name="parameter"))

    @property
    def converged(self) -> bool:
        """Whether the Newton step that remains, and its Monte Carlo error, are within 0.03 and 0.02 standard errors."""
        return not self._summary.failure

    @property
    def loglik(self) -> float:
        """The marginal log likelihood with all its constants; after FO, FOCE or Laplace, that method's approximation."""
        return self._summary.loglik

    @property
    def loglik_se(self) -> float:
        """The Monte Carlo error of `loglik`."""
        return self._summary.loglik_se

    @property
    def ofv(self) -> float:
        """NONMEM's objective: -2 `loglik`, less log(2π) for each normal, uncensored observation."""
        return -2 * self.loglik - self._summary.n_normal * math.log(2 * math.pi)

    @property
    def _n_free(self) -> int:
        return int((~self._summary.fixed).sum())

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self._n_free

    @property
    def bic(self) -> float:
        """With the log of the number of subjects for each free parameter."""
        return -2 * self.loglik + self._n_free * math.log(self._summary.n_subjects)

    @cached_property
    def history(self) -> pd.DataFrame:
        """Row 0 is the start, and row k follows iteration k. Newton's steps come after SAEM's."""
        return pd.DataFrame(self._summary.history, columns=self._summary.names, copy=True).rename_axis("iteration")

    @cached_property
    def model(self) -> Model:
        """A copy of the model that holds the estimates."""
        return copy.deepcopy(self._origin.model)

    @cached_property
    def individual(self) -> pd.DataFrame:
        """A row for each subject: the mode as `ka` and `eta_ka`, and the conditional `mean_ka` and `sd_ka`."""
        return pd.DataFrame(self._summary.individual, index=pd.Index(self._summary.ids, name=self._summary.id_name))

    @property
    def shrinkage(self) -> pd.Series:
        """1 - SD(the modes of eta) / omega, for each parameter with a random effect."""
        summary = self._summary
        omegas = {
            name[6:]: value
            for name, kind, value in zip(summary.names, summary.kinds, summary.history[-1])
            if kind == "omega"
        }
        etas = {name: summary.individual[f"eta_{name}"] for name in omegas}
        shares = {
            name: 1 - eta.std(ddof=1) / omegas[name] if len(eta) > 1 and omegas[name] else np.nan
            for name, eta in etas.items()
        }
        return pd.Series(shares, name="shrinkage", dtype=float)

    def conditional_draws(self, draws: int = 1000, *, seed: int = 0) -> pd.DataFrame:
        """Draws from each subject's conditional distribution, by the sampler that SAEM uses.

        A row for each subject and draw, with the parameters and random effects as in `individual`. The columns
        `acceptance` and `ess` repeat the subject's acceptance rate and smallest effective sample size.
        """
        from .draws import conditional_draws

        return conditional_draws(self._origin.model, self._origin.records, draws, seed)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)
