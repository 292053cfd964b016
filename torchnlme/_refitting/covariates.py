"""`search_covariates`, and what it returns."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from .._data import Data, Source, as_records
from .._density.prior_terms import Priors
from .._errors import DataWarning, FitWarning, listed, warn
from .._estimators.estimate import INTERRUPTED
from .._fitting import evaluate, fit
from .._model.model import Model
from .._native.state import leaving_torch_as_found
from .._results.display import METHODS
from .._results.fit import Fit
from .candidates import Candidate, read_candidates
from .family import refitting
from .judging import Rule
from .shown import Page, Shown
from .stepwise import Stepwise, Tried

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HIGHER, _SIGNIFICANT = 0.5, 4.0  # The last fit beats its refit by this in log likelihood, and so many errors.


class CovariateSearch(Shown):
    """Print it for a summary.

    fit: that of the chosen model.
    steps: a row for each candidate in each step. `change` is in -2LL, with any priors, and has the Monte Carlo
        `error`. `how` is "refitted"; "screened", where `change` and `p` are the score test's; or "skipped".
    partial: whether Ctrl-C cut it short. `fit` is then at the last step's estimates.
    """

    _title = "Covariate search"

    def __init__(self, base: Fit, chosen: Fit, tried: list[Tried], rule: Rule, partial: bool) -> None:
        self._base, self.fit, self._rule, self.partial = base, chosen, rule, partial
        self.steps = pd.DataFrame(tried, columns=Tried._fields).astype({"chosen": bool})
        self.steps = self.steps.sort_values(["step", "chosen", "p"], ascending=[True, False, True], ignore_index=True)
        self._notes: list[str] = []

    def plot(self) -> "Figure":
        """The path: the objective after each step, and what the other candidates would have given."""
        from .._plots.refits import search_path

        return search_path(self.steps, self._base.ofv)

    def _files(self) -> dict[str, pd.DataFrame]:
        return {"covariates.csv": self.steps, "chosen.csv": self.fit.estimates}

    def _page(self) -> Page:
        summary, rule, steps = self._base._summary, self._rule, self.steps
        levels = f"In at p < {rule.forward:g}, out at p > {rule.backward:g}" if rule.criterion == "lrt" else "By BICc"
        counts = steps["how"].value_counts()
        heading = [f"Covariate search on {summary.title} by {METHODS[summary.method]}"]
        heading.append(f"{levels}. {counts.get('refitted', 0)} refitted, {counts.get('screened', 0)} screened out")
        heading.append(f"OFV {self._base.ofv:.2f} to {self.fit.ofv:.2f}")
        path = steps[steps["chosen"]].reset_index(drop=True)
        columns = {"Step": path["step"], "": path["phase"].map({"forward": "added", "backward": "removed"})}
        columns |= {"Parameter": path["parameter"], "Term": path["term"], "df": path["df"]}
        columns |= {"Change in -2LL": path["change"].map("{:+.2f}".format), "p": path["p"].map("{:.2g}".format)}
        return Page(heading, pd.DataFrame(columns), ["No candidate was added."] * path.empty + self._notes)


def _check_rule(rule: Rule) -> None:
    if rule.criterion not in ("lrt", "bicc"):
        raise ValueError(f"criterion must be 'lrt' or 'bicc'; it is {rule.criterion!r}.")
    if not (0 < rule.forward < 1 and 0 < rule.backward <= 1):
        raise ValueError(f"forward and backward are p-values, such as 0.05; they are {listed(rule[:2])}.")


def _tell(search: CovariateSearch) -> None:
    noted = search.steps[search.steps["note"] != ""]
    for (how, note), rows in noted.groupby(["how", "note"], sort=False):
        names = listed(dict.fromkeys(f"{row.term} on {row.parameter}" for row in rows.itertuples()))
        search._notes.append(f"{'Not tried' if how == 'skipped' else 'In doubt'}: {names}. {note}")
        warn(search._notes[-1], DataWarning if how == "skipped" else FitWarning)


@leaving_torch_as_found
def search_from(
    base: Fit,
    candidates: list[Candidate],
    rule: Rule,
    seed: int,
    progress: bool | None,
    checkpoint: str | os.PathLike[str] | None,
    distributed: bool | None,
) -> CovariateSearch:
    _check_rule(rule)
    task = "covariates", [each[:2] for each in candidates], rule
    with refitting(base, task, seed, progress, checkpoint, distributed) as (family, jobs):
        stepwise = Stepwise(family, jobs, candidates, rule)
        partial = jobs.were_stopped(stepwise.run)
    place, origin, chosen = stepwise.place, base._origin, base
    if place.terms:
        options: dict[str, Any] = {"priors": origin.priors, "seed": seed, "progress": progress, "distributed": False}
        chosen = (evaluate if partial else fit)(place.model, Data(origin.records), family.method, **options)
        chosen._summary.usual_kind = base._summary.usual_kind
    search = CovariateSearch(base, chosen, stepwise.tried, rule, partial)
    _tell(search)
    last, prior = stepwise.refits[place.terms], place.density.prior
    gain = chosen.loglik + prior.nonmems_constant() - chosen._summary.penalty / 2 - last.height
    if gain > _HIGHER + _SIGNIFICANT * (chosen.loglik_se + last.height_se):
        found = f"The chosen model has a maximum {gain:.1f} higher than its refit, so the search followed a lower one."
        search._notes.append(f"{found} Search again, from a model without covariates at the chosen fit's values.")
        warn(search._notes[-1], FitWarning)
    return search


def search_covariates(
    model: Model,
    data: Source,
    candidates: Mapping[str, Sequence[str]],
    *,
    forward: float = 0.05,
    backward: float = 0.01,
    criterion: Literal["lrt", "bicc"] = "lrt",
    method: str = "saem",
    priors: Priors | None = None,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    distributed: bool | None = None,
) -> CovariateSearch:
    """Add the best candidate while any has p < `forward`; then take out the worst while any has p > `backward`.

    `candidates` maps a parameter or a mixture to covariate terms. With `criterion="bicc"`, a step must lower the BICc
    instead. The model's own covariates stay. Score tests spare the refits of candidates that cannot win.

    The other arguments are those of `fit`. Ctrl-C gives the search so far, marked as `partial`.

    >>> search = nlme.search_covariates(model, data, {"CL": ["log(wt/70)", "sex"], "V": ["sex"]})  # doctest: +SKIP
    >>> search.fit, search.steps  # doctest: +SKIP
    """
    rule, records = Rule(forward, backward, criterion), as_records(data)
    _check_rule(rule)
    read = read_candidates(model, records, candidates)
    base = fit(model, Data(records), method, priors=priors, seed=seed, progress=progress, distributed=False)
    if base._summary.failure.startswith(INTERRUPTED):
        return CovariateSearch(base, base, [], rule, partial=True)
    return search_from(base, read, rule, seed, progress, checkpoint, distributed)
