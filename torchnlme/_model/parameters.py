"""Declarations of individual parameters."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, SupportsFloat

from torch import nn

from .._errors import ModelError
from .links import IDENTITY, LOG, LOGIT, PROBIT, Link
from .terms import Term


class fixed(float):
    """In place of any starting value, holds the parameter there: `LogNormal(fixed(1.5), omega=fixed(0.3))`."""

    def __repr__(self) -> str:
        return f"fixed({float(self)!r})"


def number(
    value: SupportsFloat, what: str, lower: float = -math.inf, upper: float = math.inf, closed: bool = False
) -> float:
    """A starting value as a float that stays `fixed` if it was. The range includes its ends only if `closed`."""
    if not isinstance(value, SupportsFloat):
        raise ModelError(f"{what} must be a number or nlme.fixed(number); it is {value!r}.")
    result = value if isinstance(value, fixed) else float(value)
    if not (math.isfinite(result) and (lower < result < upper or (closed and result in (lower, upper)))):
        limits = f"between {lower:g} and {upper:g}" if upper < math.inf else "0 or more" if closed else "above 0"
        raise ModelError(f"{what} must be {'finite' if lower == -math.inf else limits}; it is {result:g}.")
    return result


def _checked_bounds(bounds: Any, value: float) -> tuple[float, float]:
    try:
        lower, upper = map(float, bounds)
    except (TypeError, ValueError):
        raise ModelError(f"bounds must be two numbers, such as (-1, math.inf); it is {bounds!r}.") from None
    if not (lower < value < upper or (isinstance(value, fixed) and lower <= value <= upper)):
        raise ModelError(f"The value {value:g} must lie between its bounds, {lower:g} and {upper:g}.")
    return lower, upper


class Declaration(nn.Module):
    """A module whose parameters are plain numbers on their natural scale. They go into `state_dict` all the same."""

    _fields: tuple[str, ...]

    def get_extra_state(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: plain(item) for name, item in value.items()}
            if isinstance(value, list):
                return [plain(item) for item in value]
            return {"fixed": float(value)} if isinstance(value, fixed) else value

        return {name: plain(getattr(self, name)) for name in self._fields}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, restored(value))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in self._fields if name[0] != "_")


def restored(value: Any) -> Any:
    if isinstance(value, list):
        return [restored(item) for item in value]
    if not isinstance(value, dict):
        return value
    return fixed(value["fixed"]) if list(value) == ["fixed"] else {name: restored(item) for name, item in value.items()}


class Individual(Declaration):
    """A parameter that each subject has its own value of.

        transform(p) = transform(value) + sum(coefficient * term) + eta + kappa[occasion]

    `value` is the starting typical value on the natural scale. `omega` and `iov` are the starting standard deviations
    of eta and kappa; 0 means none. `covariates` maps a term, such as `"log(wt/70)"`, to its starting coefficient.

    `omega` may instead name another parameter, whose omega this one then shares, as with NONMEM's SAME. The estimate of
    `value` stays within `bounds`, which do not limit the subjects' own values.
    """

    _link: ClassVar[Link]
    _fields = ("value", "omega", "covariates", "iov", "_levels")

    def __init__(
        self,
        value: float,
        omega: float | str = 1.0,
        covariates: Mapping[str, float] | None = None,
        iov: float = 0,
        *,
        bounds: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        super().__init__()
        kind = type(self).__name__
        self.value = number(value, f"The value of a {kind} parameter", self._link.lower, self._link.upper)
        self.omega = omega if isinstance(omega, str) else number(omega, "omega, a standard deviation,", 0, closed=True)
        self.bounds = _checked_bounds(bounds, self.value)
        self.iov = number(iov, "iov, a standard deviation,", 0, closed=True)
        if not isinstance(covariates, Mapping | None):
            raise ModelError(
                f"covariates maps each term to its start, as in {{'log(wt/70)': 0.75}}; it is {covariates!r}."
            )
        self.covariates = {
            Term(term).text: number(start, f"The coefficient of {term}") for term, start in (covariates or {}).items()
        }
        self._levels: dict[str, list[str]] = {}  # After a fit: the levels that each text covariate had.


class Normal(Individual):
    """An individual parameter on the whole line: p = value + covariates + eta."""

    _link = IDENTITY


class LogNormal(Individual):
    """A positive individual parameter: p = value * exp(covariates + eta)."""

    _link = LOG


class LogitNormal(Individual):
    """An individual parameter between 0 and 1: logit(p) = logit(value) + covariates + eta."""

    _link = LOGIT


class ProbitNormal(Individual):
    """An individual parameter between 0 and 1: probit(p) = probit(value) + covariates + eta."""

    _link = PROBIT


for _kind in (Normal, LogNormal, LogitNormal, ProbitNormal):
    _kind.__doc__ = f"{_kind.__doc__}\n\n{Individual.__doc__}"
