"""Extra rows in a data set, to follow a model between its own rows."""

from dataclasses import replace

import numpy as np

from .._data import Records
from .._data.cells import Column
from .._data.roles import DOSE_DETAILS
from .._density.model_density import ModelDensity
from .._dosing.switches import ADDED_ROW


def on_records(density: ModelDensity, records: Records) -> ModelDensity:
    """The same model and class on other records, whose outcomes are not scored."""
    return ModelDensity(density.coordinates.model, records, density.device, scoring=False, member=density.member)


def with_times(records: Records, subjects: np.ndarray, times: np.ndarray) -> tuple[Records, np.ndarray, np.ndarray]:
    """Records with an unscored row at each of these subjects' times; each row's source row; and whether it is new.

    A new row copies the subject's next row, whose covariates apply until then, or else its last. It follows any rows at
    its own time. Where a subject's clock restarts, the new rows go into its first stretch.
    """
    order = np.argsort(records.subject, kind="stable")
    owner, time = records.subject[order], records.role("time")[order]
    starts = np.searchsorted(owner, np.arange(len(records.ids) + 1))
    span = np.ptp(np.concatenate([time, times])) + 1
    following = np.searchsorted(np.maximum.accumulate(owner * span + time), subjects * span + times, "right")
    following = np.clip(following, starts[subjects], starts[subjects + 1])
    tied = (following > starts[subjects]) & (time[following - 1] == times)
    source = np.concatenate([order, order[np.minimum(following - tied, starts[subjects + 1] - 1)]])
    new, time = np.arange(len(source)) >= len(order), np.concatenate([time, times])
    placed = np.lexsort((time, np.concatenate([np.arange(len(order)), following - 0.5]), records.subject[source]))
    source, new, time = source[placed], new[placed], time[placed]
    blank: dict[str, np.ndarray | float] = {role: 0.0 for role in ("amt", *DOSE_DETAILS) if role != "cmt"}
    blank.update(time=time, y=np.nan, evid=2.0, mdv=1.0)
    columns = {
        name: replace(column, values=column.values[source], stray=None) for name, column in records.columns.items()
    }
    for role in blank.keys() & records.roles.keys():
        column = columns[records.roles[role]]
        column.values = np.where(new, blank[role], column.values)
    if "cmt" in records.roles:
        columns[ADDED_ROW] = Column(ADDED_ROW, 1.0 * new)
    changed = {
        "rows": records.rows[source],
        "subject": records.subject[source],
        "scored": records.scored[source] & ~new,
    }
    return replace(records, columns=columns, evid=np.where(new, 2.0, records.evid[source]), **changed), source, new
