"""Error models: modules from predictions to a distribution."""

from typing import Any, Literal

import torch
from torch import Tensor
from torch import distributions as dist

from .._errors import ModelError
from .links import IDENTITY, LOG, Link
from .parameters import Declaration, fixed, number


class Residual(dist.Normal):
    """A normal distribution of the outcome or of its logarithm, and what the likelihood needs to know about it."""

    def __init__(self, prediction: Tensor, scale: Any, error: "ErrorModel") -> None:
        super().__init__(prediction, scale, validate_args=False)
        self.prediction, self.error = prediction, error
        self.correlation_time, self.positive = error.correlation_time, error.positive


class LogResidual(dist.LogNormal):
    def __init__(self, prediction: Tensor, scale: Any, error: "ErrorModel") -> None:
        super().__init__(torch.log(prediction), scale, validate_args=False)
        self.prediction, self.error = prediction, error
        self.correlation_time, self.positive = error.correlation_time, False


class ErrorModel(Declaration):
    """Two options serve every error model.

    `correlation_time` is the start of tau in corr(e_j, e_k) = exp(-|t_j - t_k| / tau), which correlates a subject's
    residuals. `positive=True` truncates the distribution at zero: with a CENS column, that is the M4 method.
    """

    _factor: str | None = None  # The parameter that multiplies the whole standard deviation, if one does.

    def __init__(self, values: dict[str, float], correlation_time: float | None, positive: bool) -> None:
        super().__init__()
        self.correlation_time, self.positive = correlation_time, positive
        if correlation_time is not None:
            if positive:
                raise ModelError(
                    "Correlated residuals cannot be truncated at zero. Use ExponentialError, or drop one option."
                )
            values["correlation_time"] = correlation_time
        self._fields = tuple(values)
        for name, value in values.items():
            may_be_zero = isinstance(value, fixed) and self._factor is None and name != "correlation_time"
            lower = self._link_of(name).lower
            setattr(self, name, number(value, f"{name} of {type(self).__name__}", lower, closed=may_be_zero))

    def _link_of(self, name: str) -> Link:
        return IDENTITY if name == "power" else LOG

    def _sd(self, prediction: Tensor) -> Any:
        raise NotImplementedError

    def _slope(self, prediction: Tensor) -> Any:
        """The derivative, in the prediction, of the part of the SD that grows with it: NONMEM's interaction term."""
        power = getattr(self, "power", 1.0)
        return getattr(self, "b", 0.0) * power * prediction.abs() ** (power - 1)

    def forward(self, prediction: Tensor) -> dist.Distribution:
        return Residual(prediction, self._sd(prediction), self)


class AdditiveError(ErrorModel):
    """y = f + a e, with e standard normal."""

    _factor = "a"
    a: float

    def __init__(self, a: float, *, correlation_time: float | None = None, positive: bool = False) -> None:
        super().__init__({"a": a}, correlation_time, positive)

    def _sd(self, prediction: Tensor) -> Any:
        return self.a


class ProportionalError(ErrorModel):
    """y = f + b |f| e, with e standard normal."""

    _factor = "b"
    b: float

    def __init__(self, b: float, *, correlation_time: float | None = None, positive: bool = False) -> None:
        super().__init__({"b": b}, correlation_time, positive)

    def _sd(self, prediction: Tensor) -> Any:
        return self.b * prediction.abs()


class CombinedError(ErrorModel):
    """y = f + sd e, where sd² = a² + (b f)² for `form="variance"` and sd = a + b |f| for `form="sd"`."""

    a: float
    b: float

    def __init__(
        self,
        a: float,
        b: float,
        form: Literal["variance", "sd"] = "variance",
        *,
        correlation_time: float | None = None,
        positive: bool = False,
    ) -> None:
        if form not in ("variance", "sd"):
            raise ModelError(f"form must be 'variance' or 'sd'; it is {form!r}.")
        super().__init__({"a": a, "b": b}, correlation_time, positive)
        self.form = form

    def _sd(self, prediction: Tensor) -> Any:
        if self.form == "sd":
            return self.a + self.b * prediction.abs()
        return torch.sqrt(self.a**2 + (self.b * prediction) ** 2)


class PowerError(ErrorModel):
    """y = f + b |f|^power e, with e standard normal."""

    _factor = "b"
    b: float
    power: float

    def __init__(
        self, b: float, power: float, *, correlation_time: float | None = None, positive: bool = False
    ) -> None:
        super().__init__({"b": b, "power": power}, correlation_time, positive)

    def _sd(self, prediction: Tensor) -> Any:
        return self.b * prediction.abs() ** self.power


class ExponentialError(ErrorModel):
    """log y = log f + a e, with e standard normal. The data holds y itself, not its logarithm."""

    _factor = "a"
    a: float

    def __init__(self, a: float, *, correlation_time: float | None = None) -> None:
        super().__init__({"a": a}, correlation_time, False)

    def _sd(self, prediction: Tensor) -> Any:
        return self.a

    def forward(self, prediction: Tensor) -> dist.Distribution:
        return LogResidual(prediction, self.a, self)


for _kind in (AdditiveError, ProportionalError, CombinedError, PowerError, ExponentialError):
    _kind.__doc__ = f"{_kind.__doc__}\n\n{ErrorModel.__doc__}"
