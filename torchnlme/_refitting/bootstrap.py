"""The nonparametric bootstrap over subjects (Efron and Tibshirani 1993, chapters 6 and 13)."""

import functools
import os
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._data import Records
from .._density.coordinates import UNIDENTIFIED
from .._density.mixture_density import over_classes
from .._errors import FitWarning, check_count, listed, warn
from .._estimators.candidates import CLEARLY_HIGHER, lies_at_twin
from .._estimators.estimate import Estimate
from .._estimators.twins import find_twins
from .._native.state import leaving_torch_as_found
from .._results.display import METHODS
from .._results.fit import Fit
from .._results.summary import problems_by_name
from .climbing import climb, height, refit
from .family import Family, refitting
from .sample import Bootstrap

_TWIN = "ended at a twin"
_SMALL_STRATUM = 5  # Subjects. The variance within one of n is too small by a share of 1 / n.
_RIVAL = 1.0  # A rival may win if it is within CLEARLY_HIGHER and so many times the root of the number of subjects.


class Replicate(NamedTuple):
    values: np.ndarray
    failure: str
    at_a_twin: bool
    problems: dict[str, str]


def _strata(records: Records, by: str | list[str] | None) -> list[np.ndarray]:
    """The subjects of each, by their place in the records. They are sorted, so the file's order does not matter."""
    order, keys = np.argsort(records.ids, kind="stable"), [np.zeros(len(records.ids))]
    for name in [by] if isinstance(by, str) else by or ():
        column = records.column(name)
        records.refuse(np.isnan(column.values), f"{column.name} is missing, and the strata need it. Fill it in.")
        keys.append(column.values[records.first_rows])
        changes = column.values != keys[-1][records.subject]
        records.refuse(changes, f"{column.name} changes within the subject. Stratify by a column that does not.")
    labels = np.unique(keys, axis=1, return_inverse=True)[1].reshape(-1)[order]
    strata = [order[labels == label] for label in range(labels.max() + 1)]
    if by and (small := sum(len(each) for each in strata if len(each) < _SMALL_STRATUM)) > len(order) / 10:
        warn(f"{small} subjects are in strata of under {_SMALL_STRATUM}, so the intervals are too narrow.", FitWarning)
    return strata


def _counts(strata: list[np.ndarray], seed: int, replicate: int) -> np.ndarray:
    rng = np.random.default_rng([seed % 2**63, replicate])
    drawn = np.concatenate([rng.choice(stratum, len(stratum)) for stratum in strata])
    return np.bincount(drawn, minlength=len(drawn))


class _Replicates:
    def __init__(self, family: Family, strata: list[np.ndarray]) -> None:
        self._family, self._strata = family, strata
        self._twins = find_twins(family.density, family.footing.theta)
        self._rivals = self._near_rivals()

    def _is_twin(self, theta: Tensor) -> bool:
        coordinates, parent = self._family.density.coordinates, self._family.footing.theta
        return any(lies_at_twin(coordinates, theta, parent, twin) for twin in self._twins)

    def _near_rivals(self) -> list[Tensor]:
        """The fit's other maxima, of which one may be a replicate's highest. Between twins, the start decides."""
        family, summary = self._family, self._family.fit._summary
        margin = CLEARLY_HIGHER + _RIVAL * summary.n_subjects**0.5
        near = [row[1:] for row in summary.rivals if row[0] > summary.loglik - margin]
        models = [family.density.coordinates.holding(values.tolist()) for values in near]
        thetas = [family.densities(model)[1].coordinates.start for model in models]
        return [theta for theta in thetas if not self._is_twin(theta)]

    def _highest(self, number: int) -> Estimate:
        family, generator = self._family, self._family.generator(number)
        counts = _counts(self._strata, family.seed, number)[family.first.table.subjects]
        subjects = torch.from_numpy(np.repeat(np.arange(len(counts)), counts))
        density = over_classes(family.first.of_subjects(subjects))
        density.prior = family.density.prior
        known = family.footing.of(family.density, subjects)
        found = [refit(density, family.method, known, generator).estimate]
        for rival in self._rivals:
            found.append(climb(density, family.method, known._replace(sampler=None), generator, rival).estimate)
        return max(found, key=lambda each: (each is found[0] or not each.failure, height(density, each)))

    def __call__(self, number: int) -> Replicate:
        coordinates, estimate = self._family.density.coordinates, self._highest(number)
        problems, values = problems_by_name(coordinates, estimate), coordinates.natural(estimate.theta).numpy()
        for position in np.flatnonzero(estimate.information.diagonal() == 0):  # Its value would be just the fit's.
            if problems.get(coordinates.free[position].name) == UNIDENTIFIED:
                values[coordinates.free_positions[position]] = np.nan
        return Replicate(values, estimate.failure, self._is_twin(estimate.theta), problems)


def _mark(replicate: Replicate) -> str:
    failure = [f"not converged: {replicate.failure}"] * bool(replicate.failure)
    problems = [f"{name} {phrase}" for name, phrase in replicate.problems.items()]
    return "; ".join([*failure, *[_TWIN] * replicate.at_a_twin, *problems])


def _notes(replicates: list[Replicate]) -> tuple[list[str], list[str]]:
    """On those that are not used, and on the others."""
    counts = {
        "did not converge": sum(bool(each.failure) for each in replicates),
        _TWIN: sum(each.at_a_twin and not each.failure for each in replicates),
    }
    unused = [f"{count} {what}" for what, count in counts.items() if count]
    left_out = [f"Of {len(replicates)} replicates, {listed(unused)}. The intervals leave those out; see `marks`."]
    problems = Counter(pair for each in replicates if not each.failure for pair in each.problems.items())
    others = [f"In {count} of the replicates, {name} {phrase}." for (name, phrase), count in problems.items()]
    return left_out * bool(unused), others


@leaving_torch_as_found
def bootstrap(
    fit: Fit,
    replicates: int,
    by: str | list[str] | None,
    seed: int,
    progress: bool | None,
    checkpoint: str | os.PathLike[str] | None,
    distributed: bool | None,
) -> Bootstrap:
    numbers, strata = range(check_count(replicates, "replicates", 1)), _strata(fit._origin.records, by)
    with refitting(fit, ("bootstrap", by), seed, progress, checkpoint, distributed) as (family, jobs):
        partial = jobs.were_stopped(lambda: jobs.map(_Replicates(family, strata), numbers, "bootstrap"))
    done: list[Replicate] = [jobs.done[number] for number in numbers if number in jobs.done]
    summary, (left_out, problems) = fit._summary, _notes(done)
    within = f", within strata of {by if isinstance(by, str) else listed(by)}" if by else ""
    heading = [f"Bootstrap of {summary.title} by {METHODS[summary.method]}"]
    heading.append(f"{len(done)} replicates of {summary.n_subjects} subjects{within}")
    result = Bootstrap(fit, np.array([each.values for each in done]), heading, left_out + problems, partial)
    result.converged = pd.Series([not each.failure for each in done], result.used.index, bool, "converged")
    result.used &= result.converged & ~np.array([each.at_a_twin for each in done], dtype=bool)
    result.marks = pd.Series(map(_mark, done), result.used.index, str, "marks")
    result._counts_of = functools.partial(_counts, strata, family.seed)
    for note in left_out:
        warn(note, FitWarning)
    return result
