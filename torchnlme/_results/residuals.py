"""NONMEM's predictions and residuals, under NONMEM's names. The manual's page on diagnostics has the formulas."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._density.memory_checks import given_rows, remembered
from .._density.model_density import ModelDensity
from .._density.outcomes import is_gaussian
from .._model.hazard import Events
from .feedback import as_recorded, by_row_given, draw_with_feedback
from .linearisation import Group, Rows, groups, moments, weighted_rows
from .simulate import draw_outcomes

# Where NONMEM has several names for one thing.
SYNONYMS = {
    "NPRED": "PRED",
    "PREDI": "PRED",
    "NRES": "RES",
    "RESI": "RES",
    "WRESI": "WRES",
    "CPREDI": "CPRED",
    "CRESI": "CRES",
}
ANY_OUTCOME = ("PRED", "RES", "IPRED", "IRES", "EPRED", "ERES", "NPD")
NORMAL_ONLY = ("WRES", "NWRES", "IWRES", "CPRED", "CRES", "CWRES", "CWRESI", "EWRES", "ECWRES", "NPDE")
_SIMULATED = {"EPRED", "ERES", "NPD", "EWRES", "ECWRES", "NPDE"}


def _quantile(probability: np.ndarray) -> np.ndarray:
    return torch.special.ndtri(torch.from_numpy(probability)).numpy()


def whiten(covariance: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The symmetric inverse root of each covariance, as NONMEM takes it, times `[..., observations, columns]`."""
    usable = np.isfinite(covariance).all((-2, -1), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(usable, covariance, np.eye(covariance.shape[-1])))
    with np.errstate(all="ignore"):
        return np.where(usable, vectors @ (vectors.swapaxes(-2, -1) @ residuals / np.sqrt(values)[..., None]), np.nan)


def npde(observed: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """Of `[subjects, observations]`, from `[..., replicates]`, as the npde package does (Comets, Brendel and Mentré
    2008).
    """
    count, centre = simulated.shape[-1], simulated.mean(-1, keepdims=True)
    spread = simulated - centre
    root = np.linalg.cholesky(spread @ spread.swapaxes(-2, -1) / (count - 1))
    below = np.linalg.solve(root, spread) < np.linalg.solve(root, observed[..., None] - centre)
    return _quantile(below.mean(-1).clip(0.5 / count, 1 - 0.5 / count))


def _between(rows: Rows) -> np.ndarray:
    return rows.loc_slopes @ rows.loc_slopes.swapaxes(1, 2)


class _Items:
    """One group's items, each a method under its name. What several share is computed once."""

    def __init__(self, group: Group, u: Tensor, method: str, draws: Tensor | None, rng: np.random.Generator) -> None:
        self.group, self.u, self.draws, self.rng = group, u[:, None], draws, rng
        self.remembers = bool(remembered(group.density))
        self.interaction, self.first_order = method not in ("fo", "foce"), method == "fo"

    @cached_property
    def _typical(self) -> Rows:
        return self.group.at(torch.zeros_like(self.u))

    @cached_property
    def _own(self) -> Rows:
        return self.group.at(self.u)

    @cached_property
    def _drawn(self) -> Rows:
        assert self.draws is not None
        return self.group.at(self.draws, in_u=False)

    @cached_property
    def _fed_back(self) -> np.ndarray:
        """Simulated outcomes on all the subjects' rows, for a model that reads its earlier ones."""
        assert self.draws is not None
        return draw_with_feedback(self.group.density, self.draws, self.group.subjects)

    @property
    def _conditional(self) -> Rows:
        return self._typical if self.first_order else self._own

    def _back_to_zero(self, value: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return value if self.first_order else value - (slopes * self.u.numpy()).sum(-1)

    def _from_error_models(self, method: str, prediction: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        for own, error in self.group.errors():
            if error is not None:
                otherwise = np.where(own, np.asarray(getattr(error, method)(torch.from_numpy(prediction))), otherwise)
        return otherwise

    def _interaction(self, rows: Rows) -> np.ndarray:
        reach = np.linalg.norm(rows.loc_slopes, axis=-1)
        slope = self._from_error_models(
            "_slope", rows.prediction, np.linalg.norm(rows.sd_slopes, axis=-1) / np.where(reach > 0, reach, 1.0)
        )
        return (np.where(reach > 0, slope, 0.0) * reach)[..., None] ** 2 * np.eye(reach.shape[1]) * self.interaction

    def _weighted(self, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        return whiten(covariance, (self.group.normal_y - mean)[..., None])[..., 0]

    def PRED(self) -> np.ndarray:
        return self._typical.prediction

    def IPRED(self) -> np.ndarray:
        return self._own.prediction

    def EPRED(self) -> np.ndarray:
        if not self.remembers:
            return self._drawn.prediction.mean(-1)
        assert self.draws is not None
        density, subjects = self.group.density, self.group.subjects
        recorded = as_recorded(density.records, density.table.rows_of(subjects.numpy()), self._fed_back)
        predictions = by_row_given(density, moments, self.draws, subjects, recorded)[..., 0]
        return self.group.observations(predictions.mean(1).numpy())

    def CPRED(self) -> np.ndarray:
        mean = self._back_to_zero(self._conditional.loc, self._conditional.loc_slopes)
        return np.exp(mean, where=self.group.logged, out=mean.copy())

    def IWRES(self) -> np.ndarray:
        residuals = (self.group.normal_y - self._own.loc) / self._own.sd
        return np.linalg.solve(np.linalg.cholesky(self.group.correlation()), residuals[..., None])[..., 0]

    def NWRES(self, extra: Any = 0.0) -> np.ndarray:
        rows = self._typical
        return self._weighted(rows.loc, _between(rows) + self.group.residual_covariance(rows.sd) + extra)

    def WRES(self) -> np.ndarray:
        return self.NWRES(self._interaction(self._typical))

    def CWRES(self, sd: np.ndarray | None = None, extra: Any = 0.0) -> np.ndarray:
        rows = self._conditional
        sd = (rows if self.interaction else self._typical).sd if sd is None else sd
        return self._weighted(
            self._back_to_zero(rows.loc, rows.loc_slopes), _between(rows) + self.group.residual_covariance(sd) + extra
        )

    def CWRESI(self) -> np.ndarray:
        if not self.interaction:
            return self.CWRES()
        rows = self._own
        return self.CWRES(
            self._from_error_models("_sd", self.CPRED(), self._back_to_zero(rows.sd, rows.sd_slopes)),
            self._interaction(rows),
        )

    def _expected(self, residual: np.ndarray) -> np.ndarray:
        mean = self._drawn.loc.mean(-1)
        spread = self._drawn.loc - mean[..., None]
        return self._weighted(mean, residual + spread @ spread.swapaxes(1, 2) / spread.shape[-1])

    def EWRES(self) -> np.ndarray:
        sd = self._drawn.sd
        return self._expected(sd @ sd.swapaxes(1, 2) / sd.shape[-1] * self.group.correlation())

    def ECWRES(self) -> np.ndarray:
        return self._expected(self.group.residual_covariance(self._own.sd))

    def _simulated(self) -> np.ndarray:
        assert self.draws is not None
        if self.remembers:
            return self.group.observations(self._fed_back)
        density, rows = self.group.density, self.group.rows
        simulated = np.full((*rows.shape, self.draws.shape[1]), np.nan)
        for endpoint, each in density.distributions.items():
            own = density.records.endpoints[endpoint][rows]
            if own.any() and not isinstance(each, Events):
                simulated[own] = draw_outcomes(
                    density, density.key_of(endpoint), self.draws, rows[own], self.group.subjects
                )
        return simulated

    def NPD(self) -> np.ndarray:
        """A count or a censored value could lie anywhere in a range of probabilities, and is placed there at random."""
        group, rows, density = self.group, self._drawn, self.group.density
        below = torch.special.ndtr(torch.from_numpy((group.normal_y[..., None] - rows.loc) / rows.sd)).mean(-1).numpy()
        lower, upper, count = below.copy(), below.copy(), rows.loc.shape[-1]
        for endpoint, each in density.distributions.items():
            own = density.records.endpoints[endpoint][group.rows]
            if self.remembers or not is_gaussian(each) or each.event_shape or getattr(each, "positive", False):
                simulated, y = self._simulated()[own], group.y[own][:, None]
                lower[own], upper[own] = (
                    np.where(np.isnan(simulated), np.nan, side).mean(-1) for side in (simulated < y, simulated <= y)
                )
        if "cens" in density.records.roles:
            lower, upper = (
                np.where(group.column("cens") == 1, 0 * lower, lower),
                np.where(group.column("cens") == -1, 0 * upper + 1, upper),
            )
        return _quantile((lower + self.rng.random(lower.shape) * (upper - lower)).clip(0.5 / count, 1 - 0.5 / count))

    def NPDE(self) -> np.ndarray:
        simulated = self._simulated()
        if simulated.shape[2] <= simulated.shape[1]:
            raise ValueError(
                f"NPDE needs more replicates than a subject's {simulated.shape[1]} observations. Raise replicates=."
            )
        return npde(self.group.normal_y, np.log(simulated, where=self.group.logged[..., None], out=simulated))

    def item(self, name: str) -> np.ndarray:
        if name in ("RES", "IRES", "CRES", "ERES"):
            uncensored = "cens" not in self.group.density.records.roles or np.nan_to_num(self.group.column("cens")) == 0
            return np.where(uncensored, self.group.y - self.item(name[:-3] + "PRED"), np.nan)
        return getattr(self, name)()


def residuals(
    density: ModelDensity, u: Tensor, method: str, names: list[str], replicates: int, seed: int
) -> dict[str, np.ndarray]:
    """Each item for every row of the file; NaN where it has no meaning. `u` holds each subject's random effects."""
    records = density.records
    columns = {name: np.full(len(records), np.nan) for name in names}
    with torch.random.fork_rng(devices=[]):
        for family in (ANY_OUTCOME, NORMAL_ONLY):
            for simulated in (False, True):
                wanted = [name for name in columns if name in family and (name in _SIMULATED) == simulated]
                if not wanted:
                    continue
                chosen = records.scored if family is ANY_OUTCOME else weighted_rows(density, wanted[0])
                for number, group in enumerate(groups(density, chosen, replicates if simulated else 1)):
                    # Seeded by the group alone, so that an item does not depend on which others are asked for.
                    rng = np.random.default_rng([seed, number])
                    draws = (
                        torch.from_numpy(rng.standard_normal((len(group.subjects), replicates, density.dimension)))
                        if simulated
                        else None
                    )
                    items = _Items(group, u[group.subjects], method, draws, rng)
                    for name in wanted:
                        torch.default_generator.manual_seed(seed * 1_000_003 + number)
                        columns[name][group.rows] = items.item(name)
    if "NPD" in columns:
        columns["NPD"][given_rows(density)] = np.nan
    return columns
