"""Before a fit: whether the data suits the model, and the likelihood can be computed at the start."""

from typing import Any

import numpy as np
import torch

from .._data.records import Endpoint, Records
from .._dosing.doubts import warn_of_dosing
from .._errors import DataError, DataWarning, ModelError, listed, warn
from .._model.correlated import Correlated
from .._model.hazard import Events
from .._model.model import Model
from .memory_checks import check_memory, check_transitions
from .model_density import ModelDensity
from .networks import find_networks
from .outcomes import in_support, is_gaussian, prediction, row_log_density

_MOST_WEIGHTS = 1000
_DRAWS, _SPREAD = 64, 2.0  # Of the random effects, in their SDs, where a subject has no likelihood at 0.


def require_observations(records: Records) -> None:
    if "y" not in records.roles:
        names = listed((column.name for column in records.columns.values()), 40)
        raise DataError(f"{records.source} has no outcome column. Name one with read_data(..., y=); it has {names}.")
    if not records.scored.any():
        raise DataError(
            f"{records.source} has no observations: on every row the outcome is missing, or EVID, MDV or AMT marks "
            "the row as something else. Check those columns; print(read_data(...)) shows how they were read."
        )


def check_method(density: ModelDensity, method: str) -> None:
    """FO and FOCE linearise normal observations. Without random effects there is nothing to approximate."""
    censored = density.censored
    truncated = any(getattr(each, "positive", False) for each in density.distributions.values())
    if method in ("fo", "foce", "focei") and density.dimension and (censored or truncated or not density.gaussian):
        kinds = listed({type(each).__name__ for each in density.distributions.values()})
        found = f"the model returns {kinds}" if not density.gaussian else "these are censored or truncated"
        raise ModelError(
            f"method={method!r} needs normal observations, but {found}. Use 'laplace', "
            "or 'saem' for the exact likelihood."
        )


def check_networks(model: Model, method: str) -> None:
    """NONMEM's objectives take Newton's steps in every weight."""
    for path, network in find_networks(model).items() if method != "saem" else ():
        if (count := sum(each.numel() for each in network.parameters() if each.requires_grad)) > _MOST_WEIGHTS:
            raise ModelError(
                f"The network {path} has {count:,} weights, and method={method!r} can take {_MOST_WEIGHTS}. Use 'saem'."
            )


def check_start(density: ModelDensity) -> None:
    """A subject needs a likelihood in some class, and a class for some subject."""
    members = density.members
    warn_of_dosing(density.table)
    for member in members:
        _check_same_outcomes(members[0], member)
        check_memory(member, transitions=len(members) == 1)
        for endpoint, distribution in member.distributions.items():
            _check_rows(member, endpoint, distribution)
    impossible = np.stack([_impossible(member) for member in members])
    for member, own in zip(members, impossible):
        failed = own & (impossible.all(0) | own.all() | _unpredicted(member, own))
        if failed.any():
            position = int(np.flatnonzero(failed)[density.table.subjects[failed].argmin()])
            rows = density.records.subject == density.table.subjects[position]
            check_transitions(members, rows)
            check_transitions([member], rows)
            _explain(member, position)
    warn_of_gaps(density, np.zeros(len(density.records), dtype=bool))


def _check_same_outcomes(first: ModelDensity, other: ModelDensity) -> None:
    """A probability cannot be weighed against a density."""

    def kinds(density: ModelDensity) -> dict[Any, tuple[bool, bool]]:
        return {
            key: (isinstance(each, Events), getattr(each.support, "is_discrete", False))
            for key, each in density.returned.items()
        }

    if list(kinds(first).items()) != list(kinds(other).items()):
        found = (listed(type(each).__name__ for each in density.returned.values()) for density in (first, other))
        raise ModelError(
            "forward returns {} for one class and {} for another. Every class needs the same endpoints in the same "
            "order, each discrete, continuous or events in all.".format(*found)
        )


def _impossible(density: ModelDensity) -> np.ndarray:
    """The subjects that have no likelihood at the start."""
    start = density.coordinates.start
    failed = density.log_joint(start, density.zeros(1, 1, density.dimension))[:, 0].isinf().cpu().numpy()
    if failed.any() and density.dimension and not _unpredicted(density, failed):
        failed[failed] = ~_explicable(density, density.everyone[failed])
    return failed


def _unpredicted(density: ModelDensity, among: np.ndarray) -> bool:
    """Whether one of these subjects' typical curves has a gap. The model is then more likely wrong than the start."""
    if not (among.any() and density.has_curves):
        return False
    subjects = density.everyone[among]
    typical = density.coordinates.means(density.coordinates.start, subjects)[:, None]
    return bool(density.predictions(typical, subjects).isnan().any())


def _explicable(density: ModelDensity, subjects: torch.Tensor) -> np.ndarray:
    """Whether each has a likelihood at some random effects. The typical subject need not explain every row."""
    start, generator = density.coordinates.start, torch.Generator(density.device).manual_seed(0)
    shape = 1, _DRAWS, density.dimension
    u = _SPREAD * torch.randn(shape, generator=generator, dtype=density.dtype, device=density.device)
    chunks = density.chunks(subjects, _DRAWS * density.coordinates.width)
    return torch.cat([density.log_joint(start, u, chunk).isfinite().any(1) for chunk in chunks]).cpu().numpy()


def warn_of_gaps(density: ModelDensity, undefined: np.ndarray) -> None:
    """Name missing values that the model reads (a comparison with one is simply false), and rows with no prediction."""
    records = density.records
    if undefined.any():
        message = (
            "the prediction is NaN. Look for a missing value, "
            "a division by zero or an equation that cannot be solved or has no steady state."
        )
        warn(f"{records.where(int(undefined.argmax()))}: {message} {undefined.sum()} rows have none.", DataWarning)
    for column in (records.columns[name] for name in sorted(density.table.used - set(records.roles.values()))):
        if (missing := np.isnan(column.values) & (records.scored if records.scored.any() else records.evid == 0)).any():
            message = (
                f"{column.name} is missing there and on {missing.sum() - 1} more rows, and the model reads it as NaN."
            )
            warn(
                f"{records.where(int(missing.argmax()))}: {message} Fill it in, unless forward allows for that.",
                DataWarning,
            )


def _check_rows(density: ModelDensity, endpoint: Endpoint, distribution: Any) -> None:
    records = density.records
    scored = records.endpoints[endpoint]
    correlated = getattr(distribution, "correlation_time", None) is not None
    if isinstance(distribution, Events) or correlated:
        time, y = records.role("time"), records.role("y")
        rows = np.flatnonzero(scored)[np.argsort(records.subject[scored], kind="stable")]
        first, earlier = np.zeros_like(scored), np.arange(len(records))
        first[rows], earlier[rows] = np.diff(records.subject[rows], prepend=-1) != 0, np.roll(rows, 1)
        gap = np.where(scored & ~first, time - time[earlier], np.inf)
        if correlated:
            records.refuse(
                gap <= 0, "correlated residuals need times that increase. Sort the rows, and average any replicates."
            )
        else:
            records.refuse(
                first & (y != 0),
                "a subject's first event row is its entry, where y must be 0. Add a row for the entry time.",
            )
            records.refuse(
                (gap < 0) | (time < time[records.previous]),
                "the time is before the subject's entry or its row before. Sort the rows by time.",
            )
            if distribution.repeated is False:
                later = np.isfinite(gap) & (y[earlier] > 0)
                records.refuse(
                    later | (scored & (y > 1)),
                    "the subject has already had its event. Pass repeated=True, or drop the row.",
                )
            return
    if "cens" in records.roles:
        cens = records.role("cens")
        records.refuse(scored & ~np.isin(cens, (-1, 0, 1)), "CENS must be -1, 0 or 1. Correct it, or pass cens=False.")
        backwards = scored & (cens != 0) & (cens * (records.role("y") - records.role("limit", np.nan)) <= 0)
        records.refuse(backwards, "LIMIT must lie below the outcome where CENS is 1, and above it where CENS is -1.")


def _explain(density: ModelDensity, position: int) -> None:
    """Run one subject in plain torch, and name the first row that has no likelihood."""
    records, table = density.records, density.table
    span = slice(*table.starts[position : position + 2])
    subject, inputs = density.subject(position, density.coordinates.start, density.zeros(density.dimension))
    for distribution, rows in subject.independent_parts(subject.distributions(inputs)):
        for index in torch.nonzero(~row_log_density(distribution, rows).isfinite())[:1, 0].tolist():
            row = table.rows[span][index]
            where, y, name = records.where(row), float(rows.y[index]), type(distribution).__name__
            if not in_support(distribution, rows.y)[index]:
                kind = type(distribution.error).__name__ if hasattr(distribution, "error") else name
                raise DataError(
                    f"{where}: the outcome {y:g} cannot occur under the model's {kind}, whose support is "
                    f"{_support(distribution)}. Correct the row, or choose another distribution."
                )
            for column in (records.columns[used] for used in sorted(table.used)):
                for gap in table.rows[span][np.isnan(column.values[table.rows[span]])][:1]:
                    raise DataError(
                        f"{records.where(gap)}: {column.name} is missing, and the model needs it. Fill it in."
                    )
            if isinstance(distribution, Correlated) and (distribution.loc + distribution.scale)[index].isfinite():
                raise ModelError(
                    f"{where}: at the starting values its loadings are zero, or follow from those of the earlier rows "
                    "with the same by=. Give the row a loading of its own, or another value of by=."
                )
            if is_gaussian(distribution):
                value = float(prediction(distribution).expand(len(rows.y))[index])
                if value <= 0 and np.isfinite(value) and hasattr(distribution, "error"):
                    raise ModelError(
                        f"{where}: the prediction at the starting values is {value:g}, where "
                        f"{type(distribution.error).__name__} has no spread. Use CombinedError, set MDV to 1 on such "
                        "rows, or start from other values."
                    )
                name = f"the prediction at the starting values is {value:g}" + ", but its SD is not positive" * bool(
                    np.isfinite(value)
                )
            else:
                name = f"the outcome {y:g} has no likelihood under {name} at the starting values"
            raise ModelError(
                f"{where}: {name}. Look in forward for a division by zero (such as ka = k), the log or root of a "
                "negative number, or a differential equation that cannot be solved, and start from other values."
            )
    raise ModelError(
        f"Subject {density.labels[position]} has no likelihood at the starting values. Start from other values."
    )


def _support(distribution: Any) -> str:
    if isinstance(distribution, torch.distributions.Categorical):
        return f"the categories 0 to {distribution.param_shape[-1] - 1}"
    if getattr(distribution, "positive", False):
        return "the numbers from 0 up"
    kind = type(distribution.support).__name__.strip("_")
    lower = getattr(distribution.support, "lower_bound", None)
    return {
        "Boolean": "0 and 1",
        "IntegerGreaterThan": f"the whole numbers from {lower} up",
        "IntegerInterval": "the whole numbers from 0 to its total",
        "GreaterThan": f"the numbers above {lower}",
    }.get(kind, str(distribution.support))
