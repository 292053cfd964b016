"""The library's exceptions and warnings."""

import os
import warnings
from collections.abc import Iterable
from typing import Any

_PACKAGE = os.path.dirname(__file__)


class DataError(ValueError):
    """The data cannot be read as it stands, or does not suit the model."""


class ModelError(ValueError):
    """The model is declared wrongly, or cannot be computed."""


class UndefinedError(ModelError):
    """The model gives NaN for a simulated subject."""


class DataWarning(UserWarning):
    """The data could be read in more than one way. The message says which was taken."""


class FitWarning(UserWarning):
    """A fit has not converged, a parameter is at a bound or not identified, or a chain has stalled."""


class SpeedWarning(UserWarning):
    """The model takes a slow path. The answer is the same."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line."""
    import inspect

    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_count(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or more; it is {value!r}.")
    return int(value)


def listed(items: Iterable[object], most: int = 12) -> str:
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
