"""Doses that take their F, rate and duration from the row at which they enter, as NONMEM's do.

That is the first row at or after the dose's entry. The doses of one train that enter in one interval between rows all
take the later row's values, so they are a train themselves: a *part* of the whole.
"""

import torch
from torch import Tensor

from .._model.views import Columns
from .regimen import Dosing, Features, Train, begun, delivery, dose_column, nudge_of, per_row, rate_column, shortened

_NAMES = "F", "rate", "duration"


def changes_by_row(dosing: Dosing) -> bool:
    given = (*dosing.fraction.values(), *dosing.rate.values(), *dosing.duration.values())
    return any(isinstance(value, Tensor) and value.ndim for value in given)


def _at(table: Tensor, row: Tensor) -> Tensor:
    return table.index_select(0, row.long()[None])[0]


class Entries:
    """`values` is `[rows, F or rate or duration, dosed compartments]`. Rows are given by their numbers."""

    def __init__(self, x: Columns, features: Features, dosing: Dosing, doses: Train) -> None:
        self._time, self._compartments = x.time, features.compartments
        by_name = zip(_NAMES, (dosing.fraction, dosing.rate, dosing.duration))
        self.values = torch.stack(
            [
                torch.stack([per_row(given.get(n, 1.0), self._time, name) for n in self._compartments], 1)
                for name, given in by_name
            ],
            1,
        )
        recorded = dose_column(x, "amt"), rate_column(x, features, doses.compartment), dose_column(x, "duration")
        self._records = torch.stack([*recorded, nudge_of(self._time, doses.compartment)], 1)

    def _chosen(self, train: Train, values: Tensor, used: Tensor) -> tuple[Tensor, ...]:
        """The F, rate and duration of the train's compartment. Where no dose enters, a row need not have valid ones."""
        chosen = torch.ones_like(values[:, 0])
        for position, compartment in enumerate(self._compartments):
            chosen = torch.where(used & (train.compartment == compartment), values[:, position], chosen)
        return chosen.unbind()

    def fraction(self, train: Train, values: Tensor, used: Tensor) -> Tensor:
        """The F of the train's doses, if they enter at the row that has these values."""
        return self._chosen(train, values, used)[0]

    def part(self, train: Train, row: Tensor, entry: Tensor) -> Train:
        """Those doses of this row's train that enter at the row `entry`, which is no earlier."""
        later = entry > row
        before = _at(self._time, (entry - 1).clamp(min=0))
        lowest = torch.where(later, begun(train, train.start, before), train.lowest)
        total = begun(train, train.start, _at(self._time, entry))
        amount, given, stated, nudge = _at(self._records, row).unbind()
        fraction, rate, duration = self._chosen(train, _at(self.values, entry), later & (total > lowest))
        rate, duration = torch.where(given == -1, rate, 1.0), torch.where(given == -2, duration, 1.0)
        bolus, flow, length = delivery(amount * fraction, given, stated, rate, duration)
        return train._replace(
            lowest=lowest,
            total=total,
            bolus=torch.where(later, torch.where(length < 0, torch.nan, bolus), train.bolus),
            rate=torch.where(later, flow, train.rate),
            duration=torch.where(later, shortened(length, nudge), train.duration),
        )
