"""Doses and a model that do not quite fit together. It can be computed, but is seldom what the user meant."""

import numpy as np

from .._errors import DataWarning, listed, warn
from .._model.table import Table

NEEDS_DOSES, _UNUSED = "needs doses", "unused"  # In a table's memo.


def note_unused(table: Table, name: str, compartments: frozenset[int], used: np.ndarray, zero_order: bool) -> None:
    """`used` has the compartment of each dose that takes the model's rate, or its duration."""
    if unused := sorted(compartments.difference(used.tolist())):
        if name == "rate":
            code, other = "-1", ""
        elif zero_order:
            code, other = "-2, or none", ""
        else:
            code, other = "-2", ", or pass zero_order=True to give it to plain doses"
        problem = f"The model's {name} for compartment {listed(unused)} has no effect"
        cause = f"no dose into it in {table.records.source} has RATE = {code}"
        table.memo.setdefault(_UNUSED, []).append(f"{problem}, since {cause}. Set that on the doses{other}.")


def warn_of_dosing(table: Table, observed: bool = True) -> None:
    """Once the model has run. A design that is to be simulated is not `observed`, and may well have a placebo."""
    records = table.records
    for message in dict.fromkeys(table.memo.get(_UNUSED, ())):
        warn(message, DataWarning)
    if not (observed and table.memo.get(NEEDS_DOSES)):
        return
    if len(undosed := np.setdiff1d(records.subject[records.scored], records.subject[records.is_dose])):
        who = f"subject{'s' * (len(undosed) > 1)} {listed(records.ids[undosed])}"
        remedy = "Add the doses. For a placebo, add a row with EVID 1 and AMT 0."
        warn(f"{records.source} has observations but no dose for {who}. {remedy}", DataWarning)
