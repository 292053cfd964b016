"""A table of several fits of the same data."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch

from .._errors import FitWarning, warn
from .fit import Fit


def _nested(small: Fit, large: Fit) -> list[str] | None:
    """What the larger fit estimates besides, if it estimates all that the smaller does."""
    fewer, more = (fit.estimates.index[~fit.estimates["fixed"]] for fit in (small, large))
    return list(more.difference(fewer)) if fewer.isin(more).all() and len(more) > len(fewer) else None


def _p_value(statistic: float, added: list[str]) -> float:
    def tail(degrees: int) -> float:
        half = torch.tensor([degrees / 2, max(statistic, 0.0) / 2], dtype=torch.float64)
        return float(torch.special.gammaincc(*half)) if degrees else float(statistic <= 0)

    # A variance of zero lies on a boundary, where the statistic is an even mixture (Stram and Lee 1994).
    variances = sum(name.startswith(("omega_", "iov_")) for name in added)
    return (tail(len(added)) + tail(len(added) - 1)) / 2 if variances == 1 else tail(len(added))


def compare(*fits: Fit | Mapping[str, Fit]) -> pd.DataFrame:
    """A row for each fit, with its likelihood and information criteria. Give the fits, or one dict that names them.

    A fit is tested against the last one before it whose free parameters are a subset or a superset of its own. `lrt`
    is the fall in -2LL from the smaller to the larger. Whether the smaller model really is a special case of the
    larger is yours to judge.
    """
    named: dict[str, Fit] = {}
    for number, each in enumerate(fits, 1):
        if not all(isinstance(fit, Fit) for fit in (each.values() if isinstance(each, Mapping) else [each])):
            raise TypeError(f"compare takes fits, or a dict of them; argument {number} is {type(each).__name__}.")
        named |= each if isinstance(each, Mapping) else {f"{number}: {each._summary.title}": each}
    rows: dict[str, dict[str, object]] = {}
    for name, fit in named.items():
        first_name, first = next(iter(named.items()))
        if (fit._summary.data_digest, fit._summary.n_subjects) != (
            first._summary.data_digest,
            first._summary.n_subjects,
        ):
            raise ValueError(
                f"{name!r} and {first_name!r} are fits of different observations, "
                "so their likelihoods cannot be compared. Fit both to the same rows."
            )
        if fit._summary.method != first._summary.method:
            raise ValueError(
                f"{name!r} used {fit._summary.method} and {first_name!r} used "
                f"{first._summary.method}, whose likelihoods differ by "
                "their approximations. Score both exactly first, with nlme.evaluate(fit.model, data)."
            )
        if fit._summary.moved and not fit.converged:
            warn(f"{name!r} has not converged, so its likelihood may be too low.", FitWarning)
        row = {
            "parameters": fit._n_free,
            "-2LL": -2 * fit.loglik,
            "-2LL error": 2 * fit.loglik_se,
            "ofv": fit.ofv,
            "aic": fit.aic,
            "bic": fit.bic,
            "bicc": fit.bicc,
        }
        test: dict[str, object] = {"against": None, "lrt": np.nan, "df": np.nan, "p": np.nan}
        for earlier in rows:
            for small, large in ((named[earlier], fit), (fit, named[earlier])):
                if added := _nested(small, large):
                    statistic = 2 * (large.loglik - small.loglik)
                    if statistic < -0.1 - 8 * (large.loglik_se + small.loglik_se):
                        warn(
                            (
                                f"Of {earlier!r} and {name!r} the larger fits worse: they are not nested, "
                                "or it is at a local maximum."
                            ),
                            FitWarning,
                        )
                    test = {"against": earlier, "lrt": statistic, "df": len(added), "p": _p_value(statistic, added)}
        rows[name] = {**row, **test}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("fit")
