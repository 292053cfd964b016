"""A table of several fits of the same data."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch

from .._errors import FitWarning, warn
from .fit import Fit


def _nested(small: Fit, large: Fit) -> list[str] | None:
    """What the larger fit estimates besides, if it estimates all that the smaller does."""
    fewer, more = (fit.estimates.index[fit._summary.free | fit._summary.weights] for fit in (small, large))
    return list(more.difference(fewer)) if fewer.isin(more).all() and len(more) > len(fewer) else None


def chi_square_tail(statistic: float, degrees: int) -> float:
    half = torch.tensor([degrees / 2, max(statistic, 0.0) / 2], dtype=torch.float64)
    return float(torch.special.gammaincc(*half)) if degrees else float(statistic <= 0)


def _p_value(statistic: float, added: list[str]) -> float:
    # A variance of zero lies on a boundary, where the statistic is an even mixture (Stram and Lee 1994).
    variances = sum(name.startswith(("omega_", "iov_")) for name in added)
    degrees = [len(added), len(added) - 1] if variances == 1 else [len(added)]
    return sum(chi_square_tail(statistic, each) for each in degrees) / len(degrees)


def _shares(fit: Fit) -> list[int]:
    """The number of classes of each mixture that has several."""
    names = (name for name, kind in zip(fit._summary.names, fit._summary.kinds) if kind == "share")
    return sorted(count for count in Counter(name.rpartition("[")[0] for name in names).values() if count > 1)


def _why_untested(small: Fit, large: Fit) -> str:
    if small._summary.prior_digest != large._summary.prior_digest:
        return "their priors differ, so they maximise different functions"
    if _shares(small) != _shares(large):
        return (
            "their numbers of classes differ. Without a class, its share is at a bound and its parameters are not "
            "identified, so the statistic is not χ². Compare their BIC, or simulate from the smaller"
        )
    return ""


def _test(names: tuple[str, str], earlier: Fit, later: Fit) -> dict[str, object]:
    """The columns of the likelihood-ratio test; none if the fits are not nested."""
    small, large = sorted((earlier, later), key=lambda fit: fit._n_free)
    # A model with more classes holds one with fewer, whatever their parameters are called.
    if not (added := _nested(small, large) or []) and _shares(small) == _shares(large):
        return {}
    if reason := _why_untested(small, large):
        warn(f"{names[1]!r} is not tested against {names[0]!r}: {reason}.", FitWarning)
        return {"note": f"No test against {names[0]}: {reason}."}
    statistic = 2 * (large.loglik - small.loglik) + small._summary.penalty - large._summary.penalty
    if statistic < -0.1 - 8 * (large.loglik_se + small.loglik_se):
        message = "the larger fits worse: they are not nested, or it is at a local maximum."
        warn(f"Of {names[0]!r} and {names[1]!r} {message}", FitWarning)
    return {"against": names[0], "lrt": statistic, "df": len(added), "p": _p_value(statistic, added)}


def _check_comparable(name: str, fit: Fit, first_name: str, first: Fit) -> None:
    ours, theirs = fit._summary, first._summary
    if (ours.data_digest, ours.n_subjects) != (theirs.data_digest, theirs.n_subjects):
        raise ValueError(
            f"{name!r} and {first_name!r} are fits of different observations, "
            "so their likelihoods cannot be compared. Fit both to the same rows."
        )
    if ours.method != theirs.method:
        raise ValueError(
            f"{name!r} used {ours.method} and {first_name!r} used {theirs.method}, whose likelihoods differ by "
            "their approximations. Score both exactly first, with nlme.evaluate(fit.model, data)."
        )
    if ours.moved and not fit.converged:
        warn(f"{name!r} has not converged, so its likelihood may be too low.", FitWarning)


def compare(*fits: Fit | Mapping[str, Fit]) -> pd.DataFrame:
    """A row for each fit, with its likelihood and information criteria. Give the fits, or one dict that names them.

    A fit is tested against the last one before it whose free parameters are a subset or a superset of its own. `lrt`
    is the fall in -2LL, with any priors' term, from the smaller to the larger. Whether the smaller model really is a
    special case of the larger is yours to judge. Fits whose priors or numbers of classes differ get no test; a warning
    and a column `note` say why.
    """
    named: dict[str, Fit] = {}
    for number, each in enumerate(fits, 1):
        if not all(isinstance(fit, Fit) for fit in (each.values() if isinstance(each, Mapping) else [each])):
            raise TypeError(f"compare takes fits, or a dict of them; argument {number} is {type(each).__name__}.")
        named |= each if isinstance(each, Mapping) else {f"{number}: {each._summary.title}": each}
    rows: dict[str, dict[str, object]] = {}
    for name, fit in named.items():
        _check_comparable(name, fit, *next(iter(named.items())))
        row = {
            "parameters": fit._n_free,
            "-2LL": -2 * fit.loglik,
            "-2LL error": 2 * fit.loglik_se,
            "ofv": fit.ofv,
            "aic": fit.aic,
            "bic": fit.bic,
            "bicc": fit.bicc,
        }
        tests = (_test((earlier, name), named[earlier], fit) for earlier in reversed(rows))
        rows[name] = row | {"against": None, "lrt": np.nan, "df": np.nan, "p": np.nan} | next(filter(None, tests), {})
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("fit")
