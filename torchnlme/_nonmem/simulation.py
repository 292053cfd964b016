"""$SIMULATION. Unlike an estimation it takes Y as it is written, and runs the code for ICALL 4."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data import Records
from .._results.classes import drawn_from
from .dataset import Dataset
from .evaluation import Evaluation
from .events import as_records, level_two
from .execution import EXIT
from .layout import Layout
from .problem import Problem
from .table_records import read_tables


class Simulated(NamedTuple):
    records: Records
    variables: dict[str, np.ndarray]  # Those that tables show, and PRED.
    etas: np.ndarray  # For each subject.


def _normal(rng: np.random.Generator, covariance: np.ndarray, count: int) -> np.ndarray:
    variances, axes = np.linalg.eigh(covariance)
    return rng.standard_normal((count, len(covariance))) @ (axes * np.sqrt(variances.clip(min=0)) @ axes.T)


def _with_outcomes(problem: Problem, found: dict[str, np.ndarray]) -> Records:
    records = problem.records
    columns = {column.name: column.values for column in records.columns.values()}
    if "Y" in found:
        columns["DV"] = np.where(np.isfinite(found["Y"]) | records.scored, found["Y"], 0.0)
    for written, own in problem.items.columns.items():
        columns[own] = found.get(written, columns[own])
    records.refuse(found[EXIT] != 0, "the code reaches EXIT for a simulated subject. Keep its parameters in range.")
    records.refuse(records.scored & ~np.isfinite(columns["DV"]), "the simulated DV is not finite. Check the model.")
    dataset = Dataset(records.source, records.rows, columns, records.dropped)
    dosed = problem.compartments.dosed if problem.compartments else None
    return replace(as_records(dataset, dosed), notes=["The outcomes are simulated."])


def simulations(problem: Problem) -> Iterator[Simulated]:
    """The seed is the stream's, but the random numbers are not NONMEM's."""
    assert problem.simulation
    settings, records, values = problem.simulation, problem.records, Layout(problem.parameters).values({})
    needed = ["Y", EXIT, *problem.items.columns]
    shown = [item.source for table in read_tables(problem) for item in table.items]
    evaluation = Evaluation(problem, "simulation", dict.fromkeys([*needed, *shown]))
    for name in (name for name in needed if name in evaluation.refusals):
        raise evaluation.refusals[name]
    typical = Evaluation(problem, "tables", ["Y"] * ("PRED" in shown))
    shares = Evaluation(problem, "tables", [f"P({k})" for k in range(1, 100) if problem.code["MIX"]])(values)
    rng, subjects, groups = np.random.default_rng(settings.seed), len(records.ids), level_two(records)
    for number in range(1, settings.subproblems + 1):
        etas = _normal(rng, values.omega, subjects)
        by_row = {"eta": etas[records.subject], "eps": _normal(rng, values.sigma, groups[-1] + 1)[groups]}
        samplers = [rng.random if source in settings.uniform else rng.standard_normal for source in evaluation.sources]
        draws = [sample(len(records)) for sample in samplers]
        labels = {"IREP": np.array(number)}
        if shares:
            classes = drawn_from(np.stack([*shares.values()], 1)[records.first_rows], 1, rng)[:, 0]
            labels["MIXNUM"] = classes[records.subject] + 1.0
        found = evaluation(values, **by_row, **labels, random=np.array(draws).T)
        if "Y" in typical.names:
            found["PRED"] = typical(values, **labels)["Y"]
        yield Simulated(_with_outcomes(problem, found), found, etas)
