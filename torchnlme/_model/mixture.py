"""Classes of subjects."""

from collections.abc import Mapping, Sequence

from .._errors import ModelError, listed
from .parameters import Declaration, fixed, number
from .terms import Term

_ROUNDING = 1e-6  # of the sum of the shares


class Mixture(Declaration):
    """Classes of subjects, with their starting shares, any of which may be `fixed`. No subject's class is known.

    In `forward`, `p.name` is the subject's class: 0, 1, and so on. The model is traced once for each, so it may be used
    in a Python `if` or as an index, as well as in `torch.where`.

    `covariates` maps a term to its starting coefficient: one for every class but the first, or one for all of those.
    A subject's odds of a class, against class 0, are multiplied by exp(sum(coefficient * term)).

    For any other rule, give `classes` and `method` alone. That names a method of the model, `(p, x)`, which returns a
    list of the subject's shares. Its `p` has only the parameters without random effects.

    >>> self.group = nlme.Mixture(0.7, 0.3)  # doctest: +SKIP
    >>> CL = torch.where(p.group == 1, p.slow * p.CL, p.CL)  # doctest: +SKIP
    """

    _fields = ("shares", "covariates", "_levels")

    def __init__(
        self,
        *shares: float,
        covariates: Mapping[str, float | Sequence[float]] | None = None,
        classes: int | None = None,
        method: str | None = None,
    ) -> None:
        super().__init__()
        self.method = method
        if classes is not None or method is not None:
            if shares or covariates or not (isinstance(classes, int) and classes > 0 and isinstance(method, str)):
                raise ModelError("Give a Mixture either its shares, or a number of classes= and the name of a method=.")
            shares = (fixed(1 / classes),) * classes
        self.shares = [number(share, f"The share of class {k}", 0) for k, share in enumerate(shares)]
        if abs(sum(self.shares) - 1) > _ROUNDING:
            raise ModelError(
                f"A Mixture takes a share for every class, and they must sum to 1; ({listed(self.shares)}) sum to "
                f"{sum(self.shares):g}. Write a third as 1 / 3."
            )
        if not isinstance(covariates, Mapping | None):
            raise ModelError(f"covariates maps each term to its start, as in {{'sex': 0.0}}; it is {covariates!r}.")
        self.covariates = {Term(term).text: self._starts(term, start) for term, start in (covariates or {}).items()}
        self._levels: dict[str, list[str]] = {}  # As in `Individual`.

    def _starts(self, term: str, start: float | Sequence[float]) -> list[float]:
        others = len(self.shares) - 1
        starts = list(start) if isinstance(start, Sequence) else [start] * others
        if len(starts) != others:
            raise ModelError(
                f"{term} needs a coefficient for each class but the first, {others} in all; it has {start}."
            )
        return [number(each, f"The coefficient of {term}") for each in starts]
