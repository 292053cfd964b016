"""The text of a stream's tables."""

import itertools
import re

import numpy as np

from .._data import Records
from .._errors import FitWarning, listed, warn
from .._results.fit import Fit
from .._results.origin import ITEMS
from .evaluation import Evaluation
from .layout import Layout
from .problem import Problem
from .program import set_only_when
from .simulation import Simulated
from .table_records import Table

_INDIVIDUAL = ("CIPRED", "CIPREDI")  # NONMEM's names for Y at the ETAs' modes,
_TYPICAL = ("PRED", "PREDI", "NPRED", "IPRD", "IPREDI")  # and at 0.
_RESIDUALS = {name: name for name in ITEMS if "IPRED" not in name}
_RESIDUALS |= dict.fromkeys(["CIRES", "CIRESI"], "IRES") | dict.fromkeys(["IRS", "IRESI"], "RES")
_RESIDUALS |= dict.fromkeys(["CIWRES", "CIWRESI"], "IWRES")

Columns = dict[str, np.ndarray]


def modes(layout: Layout, fit: Fit) -> np.ndarray:
    """`[subjects, ETAs]`."""
    etas = np.zeros((len(fit.individual), len(layout.parameters.entries("ETA"))))
    for eta, name in layout.effects.items():
        etas[:, eta] = fit.individual[f"eta_{name}"]
    return etas


def _from_data(problem: Problem, records: Records, etas: np.ndarray) -> Columns:
    columns = {column.name: column.values for column in records.columns.values()}
    columns |= {name: columns[own] for name, own in problem.items.columns.items() if own in columns}
    return columns | {f"ETA{k + 1}": own[records.subject] for k, own in enumerate(etas.T)}


def _residual(fit: Fit, records: Records, name: str, table: Table) -> np.ndarray | None:
    """As in NONMEM, 0 on a row that has none."""
    values = np.zeros(len(records))
    if name == "OBJI":
        values[records.scored] = fit.table(name)[name]
        each = np.bincount(records.subject, values) / np.bincount(records.subject, records.scored).clip(1)
        return each[records.subject]
    try:
        if fit._summary.n_normal:
            values[records.scored] = fit.table(name, replicates=table.replicates, seed=table.seed)[name]
    except ValueError:
        return None
    return np.nan_to_num(values)


def after_a_fit(problem: Problem, layout: Layout, fit: Fit, tables: list[Table], posthoc: bool) -> Columns:
    """Without `posthoc`, as after FO alone, the ETAs are 0."""
    records, etas = problem.records, modes(layout, fit) * posthoc
    columns, values = _from_data(problem, records, etas), layout.values(fit.estimates["estimate"].to_dict())
    wanted = {item.source: table for table in tables for item in table.items if item.source not in columns}
    evaluation = Evaluation(problem, "tables", dict.fromkeys(["Y", *wanted]))
    classes = {"MIXNUM": fit.individual["group"].to_numpy()[records.subject] + 1.0} if problem.code["MIX"] else {}
    # NONMEM passes through the code twice for its tables, and COMACT says whether the ETAs are still 0.
    typical = evaluation(values, COMACT=np.array(1), **classes)
    columns |= evaluation(values, COMACT=np.array(2), eta=etas[records.subject], **classes)
    kept = set_only_when([*itertools.chain(*problem.code.values())], "COMACT")
    columns |= {name: typical[name] for name in kept if name in typical}
    columns |= {name: columns["Y"] for name in _INDIVIDUAL if "Y" in columns and name not in columns}
    columns |= {name: typical["Y"] for name in _TYPICAL if "Y" in typical}
    for name, table in wanted.items():
        if name in _RESIDUALS and name not in columns:
            values_by_row = _residual(fit, records, _RESIDUALS[name], table)
            columns |= {} if values_by_row is None else {name: values_by_row}
    return columns


def after_a_simulation(problem: Problem, simulated: Simulated) -> Columns:
    """Nothing is estimated, so there are no weighted residuals."""
    records = simulated.records
    columns = simulated.variables | _from_data(problem, records, simulated.etas)
    unweighted = {"RES": (columns["DV"] - columns["PRED"]) * records.scored} if "PRED" in columns else {}
    return unweighted | {"WRES": np.zeros(len(records))} | columns


def _rows(table: Table, records: Records) -> np.ndarray:
    first = np.isin(np.arange(len(records)), records.first_rows)
    chosen = {"FIRSTONLY": first, "LASTONLY": np.roll(first, -1), "FIRSTLASTONLY": first | np.roll(first, -1)}
    return next((rows for switch, rows in chosen.items() if switch in table.switches), np.ones_like(first))


def table_text(table: Table, columns: Columns, records: Records, again: bool) -> str:
    """`again` says that it follows another subproblem's."""
    if (missing := [item.heading for item in table.items if item.source not in columns]) and not again:
        problem = table.record.error(f"{listed(missing)} cannot be computed, and {table.file} is without it.")
        warn(str(problem), FitWarning)
    items = [item for item in table.items if item.source in columns]
    spaced, width = table.separator == " ", int(table.format.partition(".")[0])
    headings = [re.sub(r"[^\w()]", "_", item.heading).ljust(width * spaced) for item in items]
    headed = "NOHEADER" not in table.switches and not (again and table.switches & {"ONEHEADERALL", "ONEHEADERPERFILE"})
    lines = [f"TABLE NO.{table.number:3}"] * (headed and "NOTITLE" not in table.switches)
    lines += [" " * spaced + table.separator.join(headings).rstrip()] * (headed and "NOLABEL" not in table.switches)
    pattern = " " * spaced + table.separator.join([f"%{table.format}"] * len(items))
    rows = np.array([columns[item.source] + 0.0 for item in items]).T[_rows(table, records)] if items else []
    return "".join(f"{line}\n" for line in [*lines, *(pattern % tuple(row) for row in rows)])
