"""Residuals that are correlated between rows, because the rows share their normal variates."""

from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch import distributions as dist

from .._errors import ModelError
from .memory import by_row
from .views import Text


class Correlated(dist.Normal):
    """`loc` and `scale` describe each row on its own. `loadings` is `[rows, variates]`, and `by` has a value a row."""

    def __init__(self, mean: Tensor, loadings: Tensor, by: Tensor) -> None:
        variance = (loadings * loadings).sum(1)
        # A row that is not scored often has no spread, and the root has no derivative there.
        scale = torch.where(variance == 0, 0.0, torch.where(variance == 0, 1.0, variance).sqrt())
        super().__init__(mean, scale, validate_args=False)
        self.loadings, self.by = loadings, by

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        """Both depend on which rows are scored, which only the data tells."""
        raise ModelError(
            "nlme.correlated has no density or draws of its own, so it cannot be wrapped in another distribution. "
            "Return it from forward as it is, and transform the outcomes in the data."
        )

    log_prob = sample = rsample = _refuse


def correlated(mean: Tensor | float, loadings: Sequence[Tensor | float], by: Any) -> dist.Distribution:
    """y = mean + Σ_k loadings[k] e_k, where consecutive observations with the same `by` share the standard normal e_k.

    This is NONMEM's L2. `mean` and each loading is a number, a scalar or has one value a row, and `by` is a column.
    Rows that are not scored are skipped, and one where `by` is missing shares with no other. Returned on its own, it
    covers all the data's endpoints. A parent and its metabolite, measured in one sample with correlation r:

    >>> first = x.dvid == 1  # doctest: +SKIP
    >>> shared = torch.where(first, p.a, p.r * p.b)  # doctest: +SKIP
    >>> own = torch.where(first, 0.0, (1 - p.r**2).sqrt() * p.b)  # doctest: +SKIP
    >>> nlme.correlated(torch.where(first, parent, metabolite), [shared, own], by=x.sample)  # doctest: +SKIP
    """
    by = by._codes if isinstance(by, Text) else by
    if not isinstance(by, Tensor) or by.ndim != 1:
        raise ModelError("by= must have one value a row. Pass a column, as in by=x.L2.")
    if not isinstance(loadings, Sequence) or not loadings:
        raise ModelError("loadings must be a list with a value for each shared variate, as in [p.a, p.b * mean].")
    floats = [each for each in (by, mean, *loadings) if isinstance(each, Tensor) and each.is_floating_point()]
    by = by.to(floats[0].dtype if floats else torch.get_default_dtype())
    columns = [by_row(each, by, "Each loading") for each in loadings]
    return Correlated(by_row(mean, by, "The mean"), torch.stack(columns, 1), by)
