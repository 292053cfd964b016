"""`torchnlme fit`."""

import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from .._atomic import check_replaceable
from .._density import ranks
from .._errors import ModelError
from .._estimators.estimate import INTERRUPTED
from .._fitting import fit
from .._results.fit import Fit
from .arguments import NOT_CONVERGED
from .inputs import is_stream, load_data, load_model, priors_in, read_stream, refuse_reading_options, run_file
from .refitting import refits

if TYPE_CHECKING:
    from .._refitting.shown import Shown

_TABLES = ("estimates", "individual", "history", "covariance", "residuals")
_RESULTS = ("model.fit", "report.html", *(f"{name}.csv" for name in _TABLES))


def _folder(arguments: Namespace) -> Path | None:
    """Where this process writes. It is checked first, so that no fit is run in vain."""
    out = arguments.out if ranks.is_first() else None
    if out:
        if not arguments.overwrite and any((out / name).exists() for name in _RESULTS):
            raise FileExistsError(f"{out} already holds results. Choose another folder, or pass --overwrite.")
        for path in (*(out / name for name in _RESULTS), *out.glob("refits/*.csv")):
            check_replaceable(path)
        out.mkdir(parents=True, exist_ok=True)
    return out


def _options(arguments: Namespace) -> dict[str, Any]:
    options = {name: getattr(arguments, name) for name in ("seed", "device", "checkpoint")}
    return options | {"dtype": getattr(torch, arguments.dtype)}


def _say(text: object) -> None:
    if not ranks.is_first():
        return
    try:
        print(text, flush=True)
    except BrokenPipeError:  # The reader has left, as `head` does. The results are still owed, and a quiet exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _finish(result: Fit, arguments: Namespace, out: Path | None) -> None:
    """Show the fit, run what is to follow it, and write all that is done, however that ends."""
    done: list[Shown] = []
    try:
        _say(result)
        for each in () if result._summary.failure.startswith(INTERRUPTED) else refits(result, arguments):
            done.append(each)
            chosen = getattr(each, "fit", result)
            _say(f"\n{each}" + f"\n\n{chosen}" * (chosen is not result))
            if each.partial:
                break
    except ValueError as error:
        raise ModelError(str(error)) from None
    finally:
        if out:
            from .._report import write_report

            result.save(out / "model.fit")
            write_report(result, out, done)


def _fit_model(arguments: Namespace, out: Path | None) -> list[Fit]:
    names = run_file(arguments.model)
    model, priors = load_model(arguments.model, names), priors_in(names, arguments.model, arguments.priors)
    data = load_data(arguments.data, arguments.read)
    result = fit(model, data, arguments.method or "saem", priors=priors, **_options(arguments))
    _finish(result, arguments, out)
    return [result]


def _run_stream(arguments: Namespace, out: Path | None) -> list[Fit]:
    """Gives the fits that have not converged. The report is that of the first subproblem."""
    from .._nonmem.output import Output

    refuse_reading_options(arguments.read)
    study, failed = read_stream(arguments.model, arguments.data), []
    output = Output(study, out, _RESULTS, arguments.overwrite) if out else None
    try:
        for number, run in enumerate(study._runs(arguments.method, _options(arguments)), 1):
            if output:
                output.add(run)
            for _, result in run.fits[-1:]:
                failed += [result] * (not result.converged)
                if number == 1:
                    _finish(result, arguments, out)
                else:
                    _say(f"Subproblem {number}: OFV {result.ofv:.3f}")
            if run.interrupted:
                break
    finally:
        if output:
            output.write()
    if not study._estimates:
        _say(f"Simulated {number:,} subproblems.")
    if not arguments.out and study._problem.stream.all("TABLE"):
        _say("Pass --out DIR for the tables and the other files.")
    return failed


def fit_command(arguments: Namespace) -> int:
    fits = (_run_stream if is_stream(arguments.model) else _fit_model)(arguments, _folder(arguments))
    # An evaluation, as with MAXEVAL=0, is not meant to be at a maximum.
    return NOT_CONVERGED if any(each._summary.moved and not each.converged for each in fits) else 0
