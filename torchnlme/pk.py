"""Pharmacokinetic models in closed form."""

from torch import Tensor

from ._dosing import regimen as _regimen
from ._dosing.compartments import Compartments as _Compartments
from ._dosing.doubts import NEEDS_DOSES as _NEEDS_DOSES
from ._dosing.scheduler import follow as _follow
from ._dosing.switches import refuse_switches as _refuse_switches
from ._errors import DataError, ModelError
from ._model.views import Columns as _Columns

__all__ = ["linear"]


def linear(
    x: _Columns,
    *,
    CL: _regimen.Value,
    V: _regimen.Value,
    ka: _regimen.Value | None = None,
    Q: _regimen.Value | None = None,
    Vp: _regimen.Value | None = None,
    Q2: _regimen.Value | None = None,
    Vp2: _regimen.Value | None = None,
    lag: _regimen.ByCompartment = 0,
    F: _regimen.ByCompartment = 1,
    rate: _regimen.ByCompartment | None = None,
    duration: _regimen.ByCompartment | None = None,
    at_entry: bool = False,
    zero_order: bool = False,
) -> Tensor:
    """The central concentration at each row, from the subject's dose records, for one to three compartments.

    `ka` adds a depot; `Q` and `Vp`, then `Q2` and `Vp2`, add peripheral compartments. They are numbered as in NONMEM,
    the depot first. Each value is a scalar or has one value a row.

    `lag`, `F`, `rate` and `duration` are read at the dose's row. They apply to compartment 1, or are given as
    `{compartment: value}`. `rate` serves where RATE is -1, and `duration` where it is -2. With `at_entry`, an
    additional or lagged dose takes the last three from the first row at or after its entry, as in NONMEM.

    With `zero_order`, `duration` also serves doses that have no rate or duration in the data, as Monolix's Tk0 does.

    >>> conc = nlme.pk.linear(x, ka=p.ka, CL=p.CL * (x.wt / 70) ** 0.75, V=p.V, lag=p.lag)  # doctest: +SKIP
    """
    if (Q is None) != (Vp is None) or (Q2 is None) != (Vp2 is None) or (Q is None and Q2 is not None):
        raise ModelError(
            "A peripheral compartment needs both its values: Q and Vp for the first, Q2 and Vp2 for the second."
        )
    given = {"CL": CL, "V": V, "ka": ka, "Q": Q, "Vp": Vp, "Q2": Q2, "Vp2": Vp2}

    def system(time: Tensor) -> _Compartments:
        records = x._table.records
        if "amt" not in records.roles:
            raise DataError(
                f"{records.source} has no doses for pk.linear. Add an AMT column, or name that column with amt=."
            )
        x._table.memo[_NEEDS_DOSES] = True
        _refuse_switches(x._table)
        rows = {name: _regimen.per_row(value, time, name) for name, value in given.items() if value is not None}
        peripheral = [(rows[flow], rows[volume]) for flow, volume in (("Q", "Vp"), ("Q2", "Vp2")) if flow in rows]
        return _Compartments(rows["CL"], rows["V"], rows.get("ka"), peripheral)

    amounts = _follow(x, system, lag, F, rate, duration, at_entry=at_entry, zero_order=zero_order)
    return amounts[:, int(ka is not None)] / V
