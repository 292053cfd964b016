"""The options of `torchnlme fit` that take many more fits."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import ModelError
from .._results.fit import Fit

if TYPE_CHECKING:
    from .._refitting.shown import Shown


def _options(arguments: Namespace, task: str) -> dict[str, Any]:
    checkpoint = arguments.checkpoint and Path(f"{arguments.checkpoint}.{task}")
    return {"seed": arguments.seed, "progress": None, "checkpoint": checkpoint, "distributed": None}


def _candidates(given: list[str]) -> dict[str, list[str]]:
    candidates: dict[str, list[str]] = {}
    for each in given:
        names, _, term = each.partition("=")
        if not term:
            raise ModelError(f"--covariate takes PARAMETERS=TERM, such as CL,V=log(wt/70); it got {each!r}.")
        for name in names.split(","):
            candidates.setdefault(name.strip(), []).append(term)
    return candidates


def refits(fit: Fit, arguments: Namespace) -> Iterator["Shown"]:
    """Each as soon as it is done. After a covariate search, the others are of the chosen model."""
    if arguments.covariate:
        from .._refitting.candidates import read_candidates
        from .._refitting.covariates import search_from
        from .._refitting.judging import Rule

        candidates = read_candidates(fit._origin.model, fit._origin.records, _candidates(arguments.covariate))
        rule = Rule(arguments.forward, arguments.backward, arguments.criterion)
        search = search_from(fit, candidates, rule, **_options(arguments, "covariates"))
        yield search
        fit = search.fit
    if arguments.profile is not None:
        yield fit.profile(*arguments.profile, **_options(arguments, "profile"))
    if arguments.bootstrap is not None:
        yield fit.bootstrap(arguments.bootstrap, by=arguments.by, **_options(arguments, "bootstrap"))
    if arguments.resample is not None:
        yield fit.resample(arguments.resample, **_options(arguments, "resample"))
