"""From a data set's columns to `Records`, with the items that NM-TRAN adds."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._data import Records
from .._data.cells import Column
from .._data.events import check
from .dataset import Dataset

_ROLES = {"id": "ID", "y": "DV", "time": "TIME", "mdv": "MDV"}
_DOSE_ROLES = {name.lower(): name for name in ("EVID", "AMT", "RATE", "SS", "II", "ADDL", "CMT")}


def _subjects(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An identifier that comes back is a new subject."""
    begins = np.diff(ids, prepend=np.nan) != 0
    own = ids[begins]
    labels = own.astype(np.int64) if (own % 1 == 0).all() and np.abs(own).max() < 2**53 else own
    turns = pd.Series(labels).groupby(labels).cumcount().to_numpy() + 1
    if turns.max() > 1:
        labels = np.array([str(label) + f" ({turn})" * int(turn > 1) for label, turn in zip(labels, turns)], object)
    return begins.cumsum() - 1, labels


def as_records(dataset: Dataset, dosed: int | None) -> Records:
    """`dosed` is the compartment of a dose that names none. Without one the model is a $PRED, which knows no doses."""
    columns, zero = dict(dataset.columns), np.zeros(len(dataset.lines))
    missing, evid, roles = columns.get("MDV", zero) != 0, zero, _ROLES
    if dosed is not None:
        gives = np.any([columns.get(name, zero) != 0 for name in ("AMT", "RATE", "SS")], axis=0)
        evid = columns.setdefault("EVID", np.where(gives, 1.0, 2.0 * missing))
        roles = _ROLES | _DOSE_ROLES
        if "CMT" in columns or dosed != 1:
            cmt = columns.get("CMT", zero)
            columns["CMT"] = np.where(np.isin(evid, (1, 4)) & (cmt == 0), dosed, cmt)
    columns.setdefault("MDV", 1.0 * (evid != 0))
    subject, ids = _subjects(columns["ID"])
    records = Records(
        source=dataset.source,
        rows=dataset.lines,
        columns={name.lower(): Column(name, values) for name, values in columns.items()},
        roles={role: name.lower() for role, name in roles.items() if name in columns},
        ids=ids,
        subject=subject,
        evid=evid,
        scored=(evid == 0) & ~missing,
        dropped=dataset.dropped,
        notes=[],
    )
    check(records)
    return records


def level_two(records: Records) -> np.ndarray:
    """Numbers the runs of rows, observations or not, that have one L2. The rows of a run share their EPSs."""
    if "l2" not in records.columns:
        return np.arange(len(records))
    keys = np.stack([records.subject, records.columns["l2"].values])
    return (np.diff(keys, prepend=np.nan) != 0).any(0).cumsum() - 1


def with_columns(records: Records, columns: dict[str, np.ndarray]) -> Records:
    added = {name.lower(): Column(name, values) for name, values in columns.items()}
    return replace(records, columns=records.columns | added)
