"""`fit` and `evaluate`."""

import hashlib
import os
from pathlib import Path
from typing import Any

import torch

from ._data import Records, Source, as_records
from ._density import ranks
from ._density.checks import check_method, check_networks, check_start, require_observations
from ._density.mixture_density import AnyModelDensity, over_classes
from ._density.model_density import ModelDensity
from ._density.prior import Prior
from ._density.prior_terms import Priors
from ._density.session import resolve_device, running
from ._errors import DataError
from ._estimators.checkpoint import Checkpoint
from ._estimators.run import run_approximation, run_saem, score_exactly, seeded
from ._estimators.settings import SAEM
from ._estimators.training import finish, train
from ._estimators.weight_errors import with_weights_unknown
from ._model.model import Model, individual_parameters
from ._native.state import leaving_torch_as_found
from ._progress import Progress
from ._results.display import METHODS
from ._results.fit import Fit
from ._results.hazard_check import check_quadrature
from ._results.individual import summarise
from ._results.origin import Origin
from ._results.summary import announce


def _method_name(method: str | SAEM) -> str:
    name = "saem" if isinstance(method, SAEM) else method.lower() if isinstance(method, str) else ""
    if name not in METHODS:
        raise ValueError(f"method must be one of {list(METHODS)}, or nlme.SAEM(...); it is {method!r}.")
    return name


def _digest(records: Records) -> str:
    digest = hashlib.sha256(repr((records.roles, records.ids.tolist())).encode())
    for name, column in records.columns.items():
        digest.update(repr((name, column.levels)).encode() + column.values.tobytes())
    return digest.hexdigest()


def _share(records: Records, device: torch.device) -> slice:
    """Processes that hold the same data deal its subjects out. Otherwise, what each holds is its share."""
    rank, count = torch.distributed.get_rank(), torch.distributed.get_world_size()
    if not ranks.all_equal(_digest(records), device):
        if ranks.all_equal(sorted(map(str, records.ids)), device):
            raise DataError(
                "The processes hold the same subjects with different data. Give each the same data, "
                "or its own subjects."
            )
        return slice(None)
    if len(records.ids) < count:
        raise DataError(f"{records.source} has {len(records.ids)} subjects for {count} processes. Use fewer processes.")
    return slice(rank, None, count)


def identity(density: AnyModelDensity, records: Records, method: SAEM | str, seed: int) -> dict[str, Any]:
    """What must be the same for a checkpoint to be resumed."""
    start = density.coordinates.start
    heights = density.log_joint(start, density.zeros(1, 1, density.dimension) + 0.1).double()
    return {
        "data set": _digest(records),
        "number of processes": torch.distributed.get_world_size() if density.distributed else 1,
        "device or dtype": f"{density.device.type} {density.dtype}",
        "model or starting values": (
            [entry.name for entry in density.coordinates.free],
            start.tolist(),
            f"{heights[heights.isfinite()].sum():.9g}",
        ),
        "set of priors": density.prior.digest(),
        "method": repr(method),
        "seed": int(seed),
    }


@leaving_torch_as_found
def _run(
    model: Model,
    data: Source,
    method: str | SAEM,
    priors: Priors | None,
    move: bool,
    seed: int,
    device: str | torch.device | None,
    dtype: torch.dtype,
    progress: bool | None,
    distributed: bool | None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Fit:
    if dtype not in (torch.float64, torch.float32):
        raise ValueError(f"dtype must be torch.float64 or torch.float32; it is {dtype!r}.")
    name, where = _method_name(method), resolve_device(device)
    settings, shared = method if isinstance(method, SAEM) else SAEM(), ranks.join(distributed, where)
    speaks = not shared or ranks.is_first()
    with ranks.failing_together(shared, where), running(dtype, where), Progress(progress if speaks else False) as bar:
        individual_parameters(model)
        records = as_records(data)
        require_observations(records)
        share = _share(records, where) if shared else None
        check_networks(model, name)

        def densities(model: Model) -> tuple[ModelDensity, AnyModelDensity]:
            """That of one class, and that of the whole model."""
            first = ModelDensity(model, records, where, dtype, share=share, networks=name == "saem")
            density = over_classes(first)
            density.prior = Prior(density.coordinates, priors)
            return first, density

        first, density = densities(model)
        check_start(first)
        for member in first.members:
            check_method(member, name)
        keep = None
        if checkpoint is not None:
            described = identity(density, records, settings if name == "saem" else name, seed)
            keep = Checkpoint(Path(checkpoint).expanduser(), density, described)
        if name != "saem":
            estimate = run_approximation(density, name, move, seed, bar, keep)
        elif not move:
            estimate = with_weights_unknown(density, score_exactly(density, seed, bar), seeded(density, seed))
        elif density.coordinates.networks:
            trained = train(density, settings, seed, bar, keep)
            first, density = densities(first.fitted(trained.path[-1]))
            estimate = finish(density, trained, settings, seed, bar)
        else:
            estimate = run_saem(density, settings, seed, bar, keep)
        summary = summarise(density, first, estimate, name, seed, move)
        check_quadrature(first, estimate)
        origin = Origin(first.fitted(estimate.theta), records, priors and dict(priors))
    if move and speaks:
        announce(summary)
    return Fit(summary, origin)


def fit(
    model: Model,
    data: Source,
    method: str | SAEM = "saem",
    *,
    priors: Priors | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    dtype: torch.dtype = torch.float64,
    progress: bool | None = None,
    distributed: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Fit:
    """Find the highest maximum of the likelihood, from the model's values and others. The model is not changed.

    data: a path, a DataFrame or the result of `read_data`.
    method: "saem" or `SAEM(...)` for the exact likelihood; "fo", "foce", "focei" or "laplace" for NONMEM's objectives.
    priors: torch or Pyro distributions on the natural scale, with which the fit is the posterior's mode. A key is a row
        of `Fit.estimates`, a tuple of rows, or the name of a sub-module, whose prior covers each of its weights.
    dtype: `torch.float32` suits a GPU that is slow in double precision. Sums are always taken in float64.
    progress: show a bar. By default, only for a long fit in a terminal or a notebook.
    distributed: share the subjects between the processes of `torch.distributed`. By default, if there are several.
    checkpoint: a file that the fit keeps its state in, and resumes from if it exists.

    A `FitWarning` says if the fit has not converged, or a parameter is at a bound or is not identified. Ctrl-C gives
    the fit so far, marked as not converged.
    """
    return _run(model, data, method, priors, True, seed, device, dtype, progress, distributed, checkpoint)


def evaluate(
    model: Model,
    data: Source,
    method: str | SAEM = "saem",
    *,
    priors: Priors | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    dtype: torch.dtype = torch.float64,
    progress: bool | None = None,
    distributed: bool | None = None,
) -> Fit:
    """A `Fit` at the model's present values, which are not moved. The arguments are those of `fit`.

    With "saem" its likelihood is the exact one, so `evaluate(fit.model, data)` shows what an approximation cost.
    """
    return _run(model, data, method, priors, False, seed, device, dtype, progress, distributed)
