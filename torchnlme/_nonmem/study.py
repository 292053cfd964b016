"""`read_nonmem`, and what it returns."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from .._data import Data, Records
from .._errors import FitWarning, listed
from .._fitting import evaluate, fit
from .._model.model import Model
from .._results.fit import Fit
from .estimation import Step, read_covariance
from .problem import Problem, read_problem
from .simulation import Simulated, simulations
from .source import defined_by
from .translation import translate


class Study:
    """A control stream and its data.

    model: an `nlme.Model` at the initial estimates.
    data: the data after $INPUT, IGNORE and ACCEPT.
    method: that of the last $ESTIMATION, as `nlme.fit` names it.
    priors: those of $PRIOR, as `nlme.fit` takes them; or None.
    source: the model and its priors as Python text.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._translation = problem, translate(problem)
        names = defined_by(self._translation.source)
        self.model: Model = names["model"]
        self.priors: dict[Any, Any] | None = names.get("priors")
        self.data, self.source = Data(self._translation.records), self._translation.source
        self.method = problem.steps[-1].method

    def _notes(self) -> list[str]:
        ignored, unused = self._problem.stream.ignored, self._translation.unused
        notes = [f"Ignored, as they do not change the model: {listed(ignored, 100)}."] * bool(ignored)
        return notes + [f"The likelihood does not depend on {listed(unused, 40)}, left at the initial values."] * bool(
            unused
        )

    def _on(self, records: Records) -> "Study":
        """The same stream, estimating from these records."""
        return Study(replace(self._problem, records=records, simulation=None))

    def _steps(self, method: Any, options: dict[str, Any]) -> Iterator[tuple[Step, Fit]]:
        """Each starts where the one before ended. One exact fit serves for a run of SAEM, IMP and ITS."""
        model, steps, result = self.model, self._problem.steps, None
        if method is not None:
            steps = [replace(steps[-1], evaluations=1, expectation_only=False, posthoc=True)]
        for before, step in zip([None, *steps], steps):
            last, own = step is steps[-1], {"priors": self.priors if step.priors else None} | options
            repeats = (
                before and before.moves and before.method == step.method == "saem" and before.priors == step.priors
            )
            if result is None or not repeats:
                if not (step.moves and step is next(each for each in reversed(steps) if each.moves)):
                    own.pop("checkpoint", None)
                with warnings.catch_warnings():
                    if not last and any(
                        each.moves and each.method != "saem" for each in steps[steps.index(step) + 1 :]
                    ):
                        warnings.simplefilter("ignore", FitWarning)
                    result = (fit if step.moves else evaluate)(model, self.data, method or step.method, **own)
                result._summary.notes += self._notes()
                result._summary.usual_kind = read_covariance(self._problem.stream, result._summary.method) or "hessian"
            model = result.model
            yield step, result
            if result._summary.failure.startswith("it was interrupted"):
                return

    def _runs(
        self, method: Any, options: dict[str, Any]
    ) -> Iterator[tuple["Study", Simulated | None, list[tuple[Step, Fit]]]]:
        """For each subproblem: the study of its data, what was simulated, and its fits."""
        if self._problem.simulation is None:
            yield self, None, list(self._steps(method, options))
            return
        for simulated in simulations(self._problem):
            study = self._on(simulated.records) if self._estimates else self
            yield study, simulated, list(study._steps(method, options)) if self._estimates else []

    @property
    def _estimates(self) -> bool:
        simulation = self._problem.simulation
        return simulation is None or not (simulation.only or self._problem.steps[-1].record is None)

    def fit(self, method: Any = None, **options: Any) -> Fit:
        """Do what the stream says: each $ESTIMATION in turn, with its priors, and $COVARIANCE's standard errors.

        With `method`, fit by that one instead. The options are those of `nlme.fit`. After $SIMULATION, this is the fit
        of its first subproblem.
        """
        if not self._estimates:
            raise self._problem.stream.required("SIMULATION").error("the stream only simulates. Call simulate().")
        return next(self._runs(method, options))[2][-1][1]

    def simulate(self) -> pd.DataFrame:
        """The data that $SIMULATION makes, with `replicate` for the subproblem."""
        self._problem.stream.required("SIMULATION")
        frames = (each.records.frame().assign(replicate=k) for k, each in enumerate(simulations(self._problem), 1))
        return pd.concat(frames, ignore_index=True)

    def __repr__(self) -> str:
        return "\n".join([f"{self._problem.stream.path}, by {self.method}", repr(self.data), *self._notes()])


def read_nonmem(path: str | os.PathLike[str], *, data: str | os.PathLike[str] | pd.DataFrame | None = None) -> Study:
    """Read a NONMEM control stream and its data. What is not supported is a `ModelError` that names the line.

    `data` replaces the file that $DATA names. A DataFrame's columns are taken in order, as a file's would be.

    >>> study = nlme.read_nonmem("run1.ctl")  # doctest: +SKIP
    >>> study.fit().ofv, study.fit("saem").loglik  # doctest: +SKIP
    """
    if not isinstance(data, str | os.PathLike | pd.DataFrame | None):
        raise TypeError(f"data must be a path or a DataFrame; it is {type(data).__name__}.")
    source = Path(data).expanduser() if isinstance(data, str | os.PathLike) else data
    return Study(read_problem(Path(path).expanduser(), source))
