"""`read_nonmem`, and what it returns."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .._data import Data, Records
from .._errors import FitWarning, ModelError, listed
from .._estimators.estimate import INTERRUPTED
from .._fitting import evaluate, fit
from .._model.model import Model
from .._results.fit import Fit
from .estimation import Step, read_covariance
from .problem import Problem, read_problem
from .simulation import Simulated, simulations
from .source import defined_by
from .translation import Translation, translate


class Study:
    """A control stream and its data.

    model: an `nlme.Model` at the initial estimates.
    data: the data after $INPUT, IGNORE and ACCEPT.
    method: that of the last $ESTIMATION, as `nlme.fit` names it.
    priors: those of $PRIOR, as `nlme.fit` takes them; or None.
    source: the model and its priors as Python text.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self.method = problem, problem.steps[-1].method
        if self._estimates:  # A stream that only simulates need have no likelihood.
            _ = self.model

    @cached_property
    def _translation(self) -> Translation:
        return translate(self._problem)

    @cached_property
    def _defined(self) -> dict[str, Any]:
        source = self.source
        try:
            return defined_by(source)
        except ModelError as error:
            raise self._problem.stream.error(str(error)) from None

    @property
    def source(self) -> str:
        return self._translation.source

    @property
    def model(self) -> Model:
        return self._defined["model"]

    @property
    def priors(self) -> dict[Any, Any] | None:
        return self._defined.get("priors")

    @cached_property
    def data(self) -> Data:
        return Data(self._translation.records)

    def _notes(self) -> list[str]:
        notes = []
        if ignored := self._problem.stream.ignored:
            notes.append(f"Ignored, as they do not change the model: {listed(ignored, 100)}.")
        if self._estimates and (unused := self._translation.unused):
            notes.append(f"The likelihood does not depend on {listed(unused, 40)}, left at the initial values.")
        return notes

    def _on(self, records: Records) -> "Study":
        """The same stream, estimating from these records."""
        return Study(replace(self._problem, records=records, simulation=None))

    def _step(self, model: Model, step: Step, method: Any, options: dict[str, Any], quiet: bool) -> Fit:
        options = {"priors": self.priors if step.priors else None} | options
        with warnings.catch_warnings(action="ignore" if quiet else None, category=FitWarning):
            result = (fit if step.moves else evaluate)(model, self.data, method or step.method, **options)
        summary = result._summary
        summary.notes += self._notes()
        summary.usual_kind = read_covariance(self._problem.stream, summary.method) or "hessian"
        return result

    def _steps(self, method: Any, options: dict[str, Any]) -> list[tuple[Step, Fit]]:
        """Each starts where the one before ended. One exact fit serves for a run of SAEM, IMP and ITS."""
        steps, done = self._problem.steps, list[tuple[Step, Fit]]()
        if method is not None:
            steps = [replace(steps[-1], evaluations=1, expectation_only=False, posthoc=True)]
        needed = [k for k, step in enumerate(steps) if not (k and step.repeats(steps[:k]))]
        last_to_move = max((k for k in needed if steps[k].moves), default=-1)
        model = self.model
        for k, step in enumerate(steps):
            if k in needed:
                own = {name: value for name, value in options.items() if name != "checkpoint" or k == last_to_move}
                result = self._step(model, step, method, own, quiet=k < last_to_move)
            done.append((step, result))
            model = result.model
            if result._summary.failure.startswith(INTERRUPTED):
                break
        return done

    def _runs(self, method: Any, options: dict[str, Any]) -> Iterator["Run"]:
        """One for each subproblem."""
        if self._problem.simulation is None:
            yield Run(self, None, self._steps(method, options))
            return
        for simulated in simulations(self._problem):
            study = self._on(simulated.records) if self._estimates else self
            yield Run(study, simulated, study._steps(method, options) if self._estimates else [])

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
        return next(self._runs(method, options)).fits[-1][1]

    def simulate(self) -> pd.DataFrame:
        """The data that $SIMULATION makes, with `replicate` for the subproblem."""
        self._problem.stream.required("SIMULATION")
        frames = (each.records.frame().assign(replicate=k) for k, each in enumerate(simulations(self._problem), 1))
        return pd.concat(frames, ignore_index=True)

    def __repr__(self) -> str:
        return "\n".join(
            [f"{self._problem.stream.path}, by {self.method}", repr(Data(self._problem.records)), *self._notes()]
        )


class Run(NamedTuple):
    study: Study  # That of its own data.
    simulated: Simulated | None
    fits: list[tuple[Step, Fit]]

    @property
    def interrupted(self) -> bool:
        return any(result._summary.failure.startswith(INTERRUPTED) for _, result in self.fits)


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
