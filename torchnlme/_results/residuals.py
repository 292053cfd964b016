"""NONMEM's predictions and residuals, under NONMEM's names. The manual's page on diagnostics has the formulas."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._density.memory_checks import given_rows
from .._density.model_density import ModelDensity
from .linearisation import Group, Rows, groups, weighted_rows
from .replicates import Replicates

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

    def __init__(self, group: Group, u: Tensor, method: str, replicates: int, rng: np.random.Generator) -> None:
        self.group, self.u, self.rng = group, u[:, None], rng
        self.replicates = Replicates(group, replicates, rng) if replicates else None
        self.interaction, self.first_order = method not in ("fo", "foce"), method == "fo"

    @cached_property
    def _typical(self) -> Rows:
        return self.group.at(torch.zeros_like(self.u))

    @cached_property
    def _own(self) -> Rows:
        return self.group.at(self.u)

    @property
    def _drawn(self) -> Replicates:
        assert self.replicates is not None
        return self.replicates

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
        extra = (np.where(reach > 0, slope, 0.0) * reach)[..., None] ** 2 * np.eye(reach.shape[1])
        return (extra if rows.shared is None else rows.shared.products(rows.shared.slopes, extra)) * self.interaction

    def _weighted(self, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        return whiten(covariance, (self.group.normal_y - mean)[..., None])[..., 0]

    def PRED(self) -> np.ndarray:
        return self._typical.prediction

    def IPRED(self) -> np.ndarray:
        return self._own.prediction

    def EPRED(self) -> np.ndarray:
        return self._drawn.predictions().mean(-1)

    def CPRED(self) -> np.ndarray:
        mean = self._back_to_zero(self._conditional.loc, self._conditional.loc_slopes)
        return np.exp(mean, where=self.group.logged, out=mean.copy())

    def IWRES(self) -> np.ndarray:
        rows, correlation = self._own, self.group.correlation()
        if rows.shared is not None:
            correlation = rows.shared.products(rows.shared.loadings / rows.sd[..., None, None], correlation)
        residuals = (self.group.normal_y - rows.loc) / rows.sd
        return np.linalg.solve(np.linalg.cholesky(correlation), residuals[..., None])[..., 0]

    def NWRES(self, extra: Any = 0.0) -> np.ndarray:
        rows = self._typical
        return self._weighted(rows.loc, _between(rows) + self.group.residual_covariance(rows) + extra)

    def WRES(self) -> np.ndarray:
        return self.NWRES(self._interaction(self._typical))

    def CWRES(self, spread: Rows | None = None, extra: Any = 0.0) -> np.ndarray:
        rows = self._conditional
        residual = self.group.residual_covariance(spread or (rows if self.interaction else self._typical))
        return self._weighted(self._back_to_zero(rows.loc, rows.loc_slopes), _between(rows) + residual + extra)

    def CWRESI(self) -> np.ndarray:
        if not self.interaction:
            return self.CWRES()
        rows, shared = self._own, self._own.shared
        sd = self._from_error_models("_sd", self.CPRED(), self._back_to_zero(rows.sd, rows.sd_slopes))
        if shared is not None:
            shared = shared._replace(loadings=shared.loadings - shared.slopes @ self.u.numpy()[..., None])
        return self.CWRES(rows._replace(sd=sd, shared=shared), self._interaction(rows))

    def _expected(self, residual: np.ndarray) -> np.ndarray:
        loc = self._drawn.normal[0]
        mean = loc.mean(-1)
        spread = loc - mean[..., None]
        return self._weighted(mean, residual + spread @ spread.swapaxes(1, 2) / spread.shape[-1])

    def EWRES(self) -> np.ndarray:
        return self._expected(self._drawn.residual_covariance(self.group))

    def ECWRES(self) -> np.ndarray:
        return self._expected(self.group.residual_covariance(self._own))

    def NPD(self) -> np.ndarray:
        """A count or a censored value could lie anywhere in a range of probabilities, and is placed there at random."""
        group, density, below = self.group, self.group.density, self._drawn.below()
        (lower, upper), count = below.mean(-1), below.shape[-1]
        if "cens" in density.records.roles:
            lower, upper = (
                np.where(group.column("cens") == 1, 0 * lower, lower),
                np.where(group.column("cens") == -1, 0 * upper + 1, upper),
            )
        return _quantile((lower + self.rng.random(lower.shape) * (upper - lower)).clip(0.5 / count, 1 - 0.5 / count))

    def NPDE(self) -> np.ndarray:
        simulated, logged, y = self._drawn.outcomes(), self._drawn.logged, self.group.y
        if simulated.shape[2] <= simulated.shape[1]:
            raise ValueError(
                f"NPDE needs more replicates than a subject's {simulated.shape[1]} observations. Raise replicates=."
            )
        return npde(np.log(y, where=logged, out=y.copy()), np.log(simulated, where=logged[..., None], out=simulated))

    def item(self, name: str) -> np.ndarray:
        if name in ("RES", "IRES", "CRES", "ERES"):
            uncensored = "cens" not in self.group.density.records.roles or np.nan_to_num(self.group.column("cens")) == 0
            return np.where(uncensored, self.group.y - self.item(name[:-3] + "PRED"), np.nan)
        return getattr(self, name)()


def _class_groups(density: ModelDensity, members: np.ndarray, item: str, draws: int) -> Iterator[Group]:
    """The rows that have this item, each in its subject's class."""
    records = density.records
    for member in density.members:
        own = members[records.subject] == member.member
        if own.any():
            yield from groups(
                member, own & (records.scored if item in ANY_OUTCOME else weighted_rows(member, item)), draws
            )


def residuals(
    density: ModelDensity, u: Tensor, members: np.ndarray, method: str, names: list[str], replicates: int, seed: int
) -> dict[str, np.ndarray]:
    """Each item for every row of the file; NaN where it has no meaning.

    `u` holds each subject's random effects, in the table's order, and `members` its class, in the file's.
    """
    columns = {name: np.full(len(density.records), np.nan) for name in names}
    with torch.random.fork_rng(devices=[]):
        for family, simulated in itertools.product((ANY_OUTCOME, NORMAL_ONLY), (False, True)):
            wanted = [name for name in columns if name in family and (name in _SIMULATED) == simulated]
            if not wanted:
                continue
            for number, group in enumerate(_class_groups(density, members, wanted[0], replicates if simulated else 1)):
                # Seeded by the group alone, so that an item does not depend on which others are asked for.
                rng = np.random.default_rng([seed, number])
                items = _Items(group, u[group.subjects], method, replicates * simulated, rng)
                for name in wanted:
                    torch.default_generator.manual_seed(seed * 1_000_003 + number)
                    columns[name][group.rows] = items.item(name)
    if "NPD" in columns:
        columns["NPD"][given_rows(density)] = np.nan
    return columns
