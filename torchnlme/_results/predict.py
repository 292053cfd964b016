"""Predictions from a model at its present values."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._data import Records, Source, as_records
from .._data.records import endpoint_name
from .._density.checks import warn_of_gaps
from .._density.jobs import PREDICTIONS
from .._density.memory_checks import check_memory
from .._density.model_density import ModelDensity
from .._density.session import running
from .._dosing.doubts import warn_of_dosing
from .._errors import DataError, listed
from .._model.model import Model, as_model
from .._native.state import leaving_torch_as_found
from .classes import class_shares

CPU = torch.device("cpu")


def by_file_row(density: ModelDensity, values: Tensor) -> np.ndarray:
    """From the table's rows to the file's."""
    ordered = np.empty((len(density.records), *values.shape[1:]))
    ordered[density.table.rows] = values.cpu().numpy()
    return ordered


def row_endpoints(density: ModelDensity) -> np.ndarray:
    """For each row of the file, the position of its distribution among those the model returns, or -1."""
    records, keys = density.records, list(density.returned)
    column = records.columns.get(records.roles.get("endpoint", ""))
    if keys == [None] or (column is None and len(keys) == 1):
        return np.zeros(len(records), dtype=int)
    if column is None:
        raise DataError(
            f"The model returns the endpoints {listed(map(repr, keys))}, but {records.source} does not say which each "
            "row is. Add a DVID column, or name one with read_data(..., endpoint=)."
        )
    which = np.full(len(records), -1 if len(keys) > 1 else 0)
    for value in np.unique(column.values[~np.isnan(column.values)]):
        name, rows = endpoint_name(column, value), column.values == value
        if name in keys:
            which[rows] = keys.index(name)
        else:
            records.refuse(
                rows & (records.evid == 0), f"forward returns no endpoint {name!r}, only {listed(map(repr, keys))}."
            )
    return which


def predictions(density: ModelDensity, theta: Tensor, u: Tensor) -> np.ndarray:
    """`[rows of the file, draws]`."""
    values = by_file_row(density, density.run(PREDICTIONS, density.coordinates.inputs(theta, u)))
    which = row_endpoints(density)
    return np.where(which[:, None] >= 0, values[np.arange(len(which)), :, which], np.nan)


def row_index(records: Records) -> pd.Index:
    """A DataFrame's own index, so that a result lines up with it; for a file, 0, 1, 2..."""
    return pd.Index(records.rows) if records.source == "the DataFrame" else pd.RangeIndex(len(records))


@leaving_torch_as_found
def predict(model: Model, data: Source) -> pd.Series:
    """The population prediction (random effects at zero) for each row of the data, in order.

    A prediction is the value passed to the error model, or else the distribution's mean. Where the model has several
    endpoints, a row that names none gets NaN. A mixture gives the mean of its classes' predictions, by their shares.
    """
    records = as_records(data)
    with running():
        density = ModelDensity(as_model(model), records, CPU, scoring=False)
        members, typical = density.members, (density.coordinates.start, density.zeros(1, 1, density.dimension))
        for member in members:
            check_memory(member, observed=bool(records.scored.any()), transitions=len(members) == 1)
        shares = class_shares(density, density.everyone)[np.argsort(density.table.subjects)][records.subject]
        values = (np.hstack([predictions(member, *typical) for member in members]) * shares).sum(1)
    warn_of_dosing(density.table)
    warn_of_gaps(density, np.isnan(values) & (records.evid == 0) & (row_endpoints(density) >= 0))
    return pd.Series(values, index=row_index(records), name="PRED")
