"""All that a stream and its data say, before any of it is translated."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from .._data import Records
from .abbreviations import Abbreviations, read_abbreviations
from .compartments import DIFFERENTIAL, Compartments, read_compartments
from .dataset import Items, read_dataset, read_items
from .estimation import Simulation, Step, read_covariance, read_simulation, read_steps
from .events import as_records
from .parameters import Parameters
from .priors import Priors, read_parameters
from .stream import Stream, read_stream
from .syntax import Statement, statements
from .timing import without_timing

_CODE = ("PRED", "PK", "DES", "ERROR", "MIX", "INFN")


@dataclass
class Problem:
    stream: Stream
    items: Items
    parameters: Parameters
    priors: Priors
    abbreviations: Abbreviations
    compartments: Compartments | None  # None for a $PRED.
    code: dict[str, list[Statement]]
    calls: dict[str, int]  # CALLFL, for each block of code.
    steps: list[Step]
    covariance: str | None
    simulation: Simulation | None
    records: Records


def _check_blocks(stream: Stream, compartments: Compartments | None) -> None:
    if compartments is None:
        unwanted = ["PK", "DES", "ERROR"]
    else:
        differential = compartments.advan in DIFFERENTIAL
        unwanted = [] if differential else ["DES"]
        for name in ["PK", "ERROR", *["DES"] * differential]:
            stream.required(name)
    for record in (record for name in unwanted for record in stream.all(name)):
        raise record.error(f"${record.name} has no place beside this $PRED or ADVAN. Take one of them out.")


def read_problem(path: Path, data: Path | pd.DataFrame | None) -> Problem:
    stream = read_stream(path)
    items, abbreviations, (parameters, priors) = read_items(stream), read_abbreviations(stream), read_parameters(stream)
    if stream.all("PRED"):
        for record in (each for each in stream.all("SUBROUTINES") if any(line.text.strip() for line in each.lines)):
            raise record.error("a user's subroutine is not supported. Write it as abbreviated code.")
    compartments = None if stream.all("PRED") else read_compartments(stream)
    _check_blocks(stream, compartments)
    for kind in ("THETA", "ETA", "EPS"):
        for number, entry in enumerate(parameters.entries(kind), 1):
            abbreviations.subscripts.setdefault((kind, entry.name), [number])
    for name, number in compartments.names.items() if compartments else ():
        abbreviations.subscripts.setdefault(("A", name), [number])
    code, calls = {}, {}
    for name in _CODE:
        lines, calls[name] = without_timing(stream.lines(name), name)
        code[name] = statements(lines, abbreviations.replaced)
    steps = read_steps(stream, has_effects=any(block.covariance.any() for block in parameters.omegas))
    covariance, simulation = read_covariance(stream, steps[-1].method), read_simulation(stream)
    for name in ["DV", *["TIME"] * bool(compartments)]:
        if name not in items.columns:
            raise items.line.error(f"there is no {name}. Name that column.")
    records = as_records(read_dataset(stream, items, data), compartments.dosed if compartments else None)
    return Problem(
        stream=stream,
        items=items,
        parameters=parameters,
        priors=priors if steps[-1].priors else Priors(),
        abbreviations=abbreviations,
        compartments=compartments,
        code=code,
        calls=calls,
        steps=steps,
        covariance=covariance,
        simulation=simulation,
        records=records,
    )
