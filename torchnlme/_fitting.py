"""`fit` and `evaluate`."""

import torch

from ._data import Source, as_records
from ._density.checks import check_start, require_observations
from ._density.model_density import ModelDensity
from ._density.session import resolve_device, running
from ._errors import FitWarning, warn
from ._estimators.approximate import Approximated
from ._estimators.run import run_saem, score_exactly, seeded
from ._estimators.settings import SAEM
from ._model.model import Model, individual_parameters
from ._progress import Progress
from ._results.display import METHODS
from ._results.fit import Fit
from ._results.individual import summarise
from ._results.origin import Origin
from ._results.summary import Summary


def method_name(method: str | SAEM) -> str:
    name = "saem" if isinstance(method, SAEM) else method.lower() if isinstance(method, str) else None
    if name not in METHODS:
        raise ValueError(f"method must be one of {list(METHODS)}, or nlme.SAEM(...); it is {method!r}.")
    return name


def announce(summary: Summary) -> None:
    if summary.failure:
        warn(f"The fit has not converged: {summary.failure}. Do not rely on its numbers.", FitWarning)
    for sentence in summary.problem_sentences():
        warn(f"{sentence} The other estimates stand; consider fixing it or taking it out of the model.", FitWarning)


def _run(
    model: Model,
    data: Source,
    method: str | SAEM,
    seed: int,
    device: str | torch.device | None,
    progress: bool | None,
    move: bool,
) -> Fit:
    individual_parameters(model)
    name, where, records = method_name(method), resolve_device(device), as_records(data)
    require_observations(records)
    with running(torch.float64, where), Progress(progress) as bar:
        density = ModelDensity(model, records, where)
        check_start(density)
        if name != "saem":
            estimate = Approximated(density, name).run(move, seeded(density, seed), bar)
        elif move:
            estimate = run_saem(density, method if isinstance(method, SAEM) else SAEM(), seed, bar)
        else:
            estimate = score_exactly(density, seed, bar)
        summary = summarise(density, estimate, name, seed, move)
        origin = Origin(density.coordinates.fitted(estimate.theta), records)
    if move:
        announce(summary)
    return Fit(summary, origin)


def fit(
    model: Model,
    data: Source,
    method: str | SAEM = "saem",
    *,
    seed: int = 0,
    device: str | torch.device | None = None,
    progress: bool | None = None,
) -> Fit:
    """Find the maximum of the likelihood, starting from the model's values. The model itself is not changed.

    `data` is a path, a DataFrame or the result of `read_data`. `progress` shows a bar; by default, only for a long fit
    in a terminal or a notebook. A `FitWarning` says if the fit has not converged, or a parameter is at a bound or is
    not identified.
    """
    return _run(model, data, method, seed, device, progress, move=True)


def evaluate(
    model: Model,
    data: Source,
    method: str | SAEM = "saem",
    *,
    seed: int = 0,
    device: str | torch.device | None = None,
    progress: bool | None = None,
) -> Fit:
    """A `Fit` at the model's present values, which are not moved. With "saem" its likelihood is the exact one."""
    return _run(model, data, method, seed, device, progress, move=False)
