"""`Fit`, the result of `fit` and `evaluate`."""

import copy
import math
import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Literal, cast, get_args

import numpy as np
import pandas as pd

from .._data import Source
from .._model.model import Model
from . import display, uncertainty
from .classes import uses_effect
from .forecast import Forecast, forecast, read_like
from .held_out import held_out
from .linearisation import linearised_information
from .origin import Origin, standardised_modes, table
from .summary import Summary

if TYPE_CHECKING:
    from .._refitting.profiles import Profile
    from .._refitting.sample import Bootstrap, Resampling

Kind = Literal["hessian", "score", "sandwich", "linearised"]


class Fit:
    """Estimates and everything that follows from them. Print it for a summary."""

    def __init__(self, summary: Summary, origin: Origin | None) -> None:
        self._summary, self._known_origin = summary, origin
        self._archive: bytes | None = None  # The file, if the fit was opened without its model.

    @property
    def _origin(self) -> Origin:
        if self._known_origin is None:
            raise ValueError("This needs the fit's nlme.Model. Open a saved fit with nlme.load(path, model=...).")
        return self._known_origin

    @property
    def _as_declared(self) -> "Fit":
        """The fit under the names that its `Model` gives the estimates. A Pyro function has others."""
        return self

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """A row for each parameter, on its natural scale: `estimate`, `se`, `rse` (%), a 95% interval, and `fixed`."""
        summary = self._summary
        value = summary.history[-1]
        se = np.full(len(value), np.nan)
        covariance = uncertainty.free_covariance(summary, summary.usual_kind)
        se[~summary.weights] = np.sqrt(uncertainty.natural_covariance(summary, covariance).diagonal())
        lower, upper = uncertainty.intervals(summary, se, 0.95).T
        with np.errstate(all="ignore"):
            columns = {"estimate": value, "se": se, "rse": 100 * se / np.abs(value), "lower": lower, "upper": upper}
        return pd.DataFrame(columns | {"fixed": summary.fixed}, index=pd.Index(summary.names, name="parameter"))

    @property
    def maxima(self) -> pd.DataFrame:
        """A row for each distinct maximum that the search found, this one first: `loglik`, then the estimates.

        The others are found only to within about half a standard error. One is higher than this one only if it is a
        twin, which gives the same typical curves with parameters in swapped roles, and is higher by less than 8. With
        priors, that holds for the log posterior.
        """
        summary = self._summary
        rows = np.vstack([[summary.loglik, *summary.history[-1]], summary.rivals])
        return pd.DataFrame(rows, columns=["loglik", *summary.names]).rename_axis("maximum")

    @property
    def converged(self) -> bool:
        """Whether the Newton step that remains, and its Monte Carlo error, are within 0.03 and 0.02 standard errors."""
        return not self._summary.failure

    @property
    def loglik(self) -> float:
        """The marginal log likelihood with all its constants; after FO, FOCE or Laplace, their approximation."""
        return self._summary.loglik

    @property
    def loglik_se(self) -> float:
        """The Monte Carlo error of `loglik`."""
        return self._summary.loglik_se

    @property
    def ofv(self) -> float:
        """NONMEM's objective: -2 `loglik`, less log(2π) for each normal, uncensored observation.

        Priors add -2 times their log density. As in NONMEM, a normal or inverse Wishart one leaves out its constant.
        """
        return -2 * self.loglik - self._summary.n_normal * math.log(2 * math.pi) + self._summary.penalty

    @property
    def _n_free(self) -> int:
        return int((self._summary.free | self._summary.weights).sum())

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self._n_free

    @property
    def bic(self) -> float:
        """With the log of the number of subjects for each free parameter."""
        return -2 * self.loglik + self._n_free * math.log(self._summary.n_subjects)

    @property
    def bicc(self) -> float:
        """Monolix's corrected BIC: log(subjects) for a parameter of the random effects, else log(observations)."""
        summary = self._summary
        between = int((summary.between & summary.free).sum())
        return (
            -2 * self.loglik
            + between * math.log(summary.n_subjects)
            + (self._n_free - between) * math.log(summary.n_observations)
        )

    def covariance(self, kind: Kind | None = None) -> pd.DataFrame:
        """The covariance of the estimates on their natural scale, without any network's weights.

        `kind` is "hessian" (NONMEM's R), "score" (S), "sandwich" (NONMEM's default), or "linearised" (Monolix's).
        By default it is "hessian", or what a control stream's $COVARIANCE asked for.
        """
        kind = cast(Kind, self._summary.usual_kind) if kind is None else kind
        if kind not in get_args(Kind):
            raise ValueError(f"kind must be one of {get_args(Kind)}; it is {kind!r}.")
        summary = self._summary
        if kind == "linearised" and summary.weights.any():
            raise ValueError("The linearised covariance would take a network's weights for known. Use another kind.")
        if kind == "linearised":
            information, slopes = self._origin.compute(
                lambda density: (
                    linearised_information(density, standardised_modes(density, summary)),
                    density.coordinates.slopes(density.coordinates.start).numpy(),
                ),
                networks=False,
            )
            # The fitted model's coordinates may differ from the fit's in their signs and angles.
            turn = np.linalg.pinv(summary.slopes) @ slopes
            information = information + turn.T @ summary.prior_information @ turn
            free = uncertainty.regular_inverse(summary, information, "linearised information")
        else:
            free, slopes = uncertainty.free_covariance(summary, kind), summary.slopes
        names = self.estimates.index[~summary.weights]
        return pd.DataFrame(uncertainty.natural_covariance(summary, free, slopes), index=names, columns=names)

    def standard_errors(self, kind: Kind | None = None) -> pd.Series:
        """The roots of the diagonal of `covariance(kind)`."""
        covariance = self.covariance(kind)
        return pd.Series(np.sqrt(np.diag(covariance)), covariance.index, name="se").reindex(self.estimates.index)

    def correlation(self, kind: Kind | None = None) -> pd.DataFrame:
        """The correlations of the estimates that have a standard error."""
        covariance = self.covariance(kind)
        se = np.sqrt(covariance.to_numpy().diagonal())
        return covariance.loc[se > 0, se > 0] / np.outer(se[se > 0], se[se > 0])

    def condition_number(self, kind: Kind | None = None) -> float:
        """The largest eigenvalue of `correlation(kind)` over the smallest, as NONMEM's users quote it."""
        correlation = self.correlation(kind)
        return float(np.linalg.cond(correlation)) if correlation.size else math.nan

    def intervals(self, level: float = 0.95, kind: Kind | None = None) -> pd.DataFrame:
        """Wald intervals, `lower` and `upper`, on a scale that keeps each parameter within its range."""
        ends = uncertainty.intervals(self._summary, self.standard_errors(kind).to_numpy(), level)
        return pd.DataFrame(ends, index=self.estimates.index, columns=["lower", "upper"])

    def profile(
        self,
        *names: str,
        level: float = 0.95,
        seed: int = 0,
        progress: bool | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        distributed: bool | None = None,
    ) -> "Profile":
        """Profile likelihood `intervals` and `curves` of these rows of `estimates`; by default, of all that are free.

        The last three options are as for `fit`. Ctrl-C gives what is done, marked as `partial`.
        """
        from .._refitting.profiles import profile

        return profile(self, names, level, seed, progress, checkpoint, distributed)

    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        by: str | list[str] | None = None,
        seed: int = 0,
        progress: bool | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        distributed: bool | None = None,
    ) -> "Bootstrap":
        """Refit to subjects drawn with replacement, within the strata of the columns `by`.

        The result has `estimates`, `intervals()`, `converged`, `marks` and `counts`. The options are as for `profile`.
        """
        from .._refitting.bootstrap import bootstrap

        return bootstrap(self, replicates, by, seed, progress, checkpoint, distributed)

    def resample(
        self,
        draws: int = 1000,
        *,
        seed: int = 0,
        progress: bool | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        distributed: bool | None = None,
    ) -> "Resampling":
        """Draws from the likelihood times the fit's priors, which are flat on the natural scale where there is none.

        The result has `estimates`, `intervals()` and `effective_size`. The options are as for `profile`.
        """
        from .._refitting.resampling import resample

        return resample(self, draws, seed, progress, checkpoint, distributed)

    def table(
        self, *names: str, individual: Literal["mode", "draw"] = "mode", replicates: int = 1000, seed: int = 0
    ) -> pd.DataFrame:
        """A row for each observation, in the file's order. With no names, the usual ones.

        A name is one of NONMEM's items ("PRED", "CWRES", "NPDE"...), a column of the data, or a column of `individual`.
        With `individual="draw"` the items use a draw from each subject's conditional distribution in place of its mode,
        so that shrinkage hides nothing. The Monte Carlo items use `replicates` simulations.
        """
        return table(self._origin, self._summary, names, individual, replicates, seed)

    def forecast(
        self,
        data: Source,
        times: Sequence[float] | None = None,
        *,
        level: float = 0.95,
        draws: int = 2000,
        seed: int = 0,
    ) -> Forecast:
        """New subjects' `parameters` and predicted `curve`, given their doses and any samples, with intervals.

        The curve is at `times`, or else at the data's rows. The intervals hold `level` of each subject's conditional
        distribution; they leave out residual error and the uncertainty of the estimates.
        """
        return forecast(self._origin.model, read_like(data, self._origin.records), times, level, draws, seed)

    def held_out(self, data: Source, *, seed: int = 0) -> pd.Series:
        """The exact log likelihood of each of these subjects at the estimates, with its random effects integrated out.

        For subjects that were left out of the fit, the sum is a score by which to choose between models or priors.
        """
        return held_out(self._origin.model, read_like(data, self._origin.records), seed)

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
        """A row for each subject: the mode as `ka` and `eta_ka`, and the conditional `mean_ka` and `sd_ka`.

        A mixture `group` adds the likeliest class, to which those belong, and `probability_group[0]` and so on.
        """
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
        etas = {name: summary.individual[f"eta_{name}"][uses_effect(summary, name)] for name in omegas}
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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to one file, which `nlme.load` opens. An interrupted save leaves the old file."""
        from .._storage import save

        save(self, path)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)
