"""What the plots need to know of a fit's data: its endpoints and their kinds, and parts of it."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from .._data import Records
from .._data.records import Endpoint
from .._density.memory_checks import remembered
from .._model.given import Given
from .._model.hazard import Events, is_repeated
from .._results.fit import Fit
from .._results.origin import Origin
from .canvas import plain


@dataclass(frozen=True)
class Outcome:
    """One endpoint. `rows` marks its observations among the records, and `title` is empty if it is the only one."""

    endpoint: Endpoint
    rows: np.ndarray
    distribution: Any
    name: str
    title: str
    repeated: bool  # Whether it is an event that can happen again.

    @property
    def kind(self) -> Literal["continuous", "discrete", "events"]:
        if isinstance(self.distribution, Events):
            return "events"
        return "discrete" if getattr(self.distribution.support, "is_discrete", False) else "continuous"


def require_fit(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise TypeError(f"A plot takes a Fit, not {type(fit).__name__}. Get one from nlme.fit or nlme.evaluate.")


def origin_of(fit: Fit) -> Origin:
    require_fit(fit)
    return fit._origin


def role_name(records: Records, role: str) -> str:
    return plain(records.columns[records.roles[role]].name)


def outcomes(fit: Fit) -> list[Outcome]:
    """Without those for which the model gives only a likelihood."""
    records = origin_of(fit).records
    distributions = fit._origin.compute(lambda density: density.distributions)
    several = len(distributions) > 1
    if all(isinstance(each, Given) for each in distributions.values()):
        raise ValueError("The model gives only a likelihood, so it has no predictions to plot. Return a distribution.")
    return [
        Outcome(
            endpoint,
            records.endpoints[endpoint],
            each,
            role_name(records, "y"),
            f"{role_name(records, 'endpoint')} {plain(endpoint)}" if several else "",
            isinstance(each, Events) and is_repeated(each, records, endpoint),
        )
        for endpoint, each in distributions.items()
        if not isinstance(each, Given)
    ]


def population_item(fit: Fit) -> str:
    """The population prediction that owes nothing to the outcomes.

    PRED does, where the model reads earlier ones, or takes each subject's likeliest class.
    """
    return "EPRED" if fit._as_declared._summary.is_mixture or fit._origin.compute(remembered) else "PRED"


def joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def only(fit: Fit, subjects: np.ndarray) -> Fit:
    """The fit as it concerns the subjects at these positions, in the file's order, at the same estimates.

    Others are added where the model needs them: one with a dose, and one with the most occasions, since the number of
    random effects follows that.
    """
    records, summary = fit._origin.records, fit._as_declared._summary
    if "iov" in summary.kinds:
        occasion = records.columns[records.roles["occasion"]].values
        pairs = np.unique(np.stack([records.subject, occasion])[:, ~np.isnan(occasion)], axis=1)
        counts = np.bincount(pairs[0].astype(int))
        if counts[subjects].max() < counts.max():
            subjects = np.append(subjects, counts.argmax())
    if len(dosed := records.subject[records.is_dose]) and not np.isin(subjects, dosed).any():
        subjects = np.append(subjects, dosed[0])
    subjects = np.unique(subjects)
    rows = np.isin(records.subject, subjects)
    fewer = replace(
        records,
        columns={name: replace(each, values=each.values[rows], stray=None) for name, each in records.columns.items()},
        ids=records.ids[subjects],
        subject=np.searchsorted(subjects, records.subject[rows]),
        rows=records.rows[rows],
        evid=records.evid[rows],
        scored=records.scored[rows],
    )
    theirs = replace(
        summary,
        n_subjects=len(subjects),
        ids=summary.ids[subjects],
        individual={name: values[subjects] for name, values in summary.individual.items()},
        each_loglik=summary.each_loglik[subjects],
        modes=summary.modes[subjects],
    )
    return Fit(theirs, Origin(fit._origin.model, fewer))
