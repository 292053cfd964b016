"""Whether the data suits a model that reads its earlier outcomes."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._data.records import Endpoint, Records
from .._errors import DataError, ModelError, listed
from .._model.chain import Chain, Rules
from .._model.hazard import Events
from .._model.memory import in_data
from .model_density import ModelDensity


def remembered(density: ModelDensity) -> list[Endpoint]:
    """The data's endpoints whose outcomes the model reads. The answer is final: the model may then read no other."""
    table = density.members[0].table  # All the classes must have been traced.
    table.recalled = frozenset(table.recalled)
    read = {endpoint for asked in table.recalled for endpoint in in_data(table, asked)}
    return [endpoint for endpoint in density.records.endpoints if endpoint in read]


def check_memory(
    density: ModelDensity, *, observed: bool = True, simulating: bool = False, transitions: bool = True
) -> None:
    """`observed` is false for a design, which has no outcomes. A simulation replaces all but the given first states.

    One class of a mixture may forbid `transitions` that another allows.
    """
    _check_endpoints(density)
    for rules, rows in _chains(density):
        if not observed and rules.first_is_given:
            raise DataError(
                f"{density.records.source} has no outcomes, but the chain takes each subject's first state from the "
                "data. Add those states, or give the chain first=: a state, or the probability of each."
            )
        if observed:
            _check_states(density.records, rules, rows, simulating)
            if transitions and not simulating:
                _check_transitions(density.records, rules, rows)


def check_transitions(members: Sequence[ModelDensity], among: np.ndarray) -> None:
    """Refuse what none of these classes allows, on these rows, which are whole subjects'."""
    each = [list(_chains(member)) for member in members]
    for chains in zip(*each):
        rules, rows = chains[0]
        if all(other.possible.shape == rules.possible.shape and (own == rows).all() for other, own in chains):
            possible = np.any([other.possible for other, _ in chains], axis=0)
            opening = rules.opening if len(chains) == 1 else None
            _check_transitions(members[0].records, rules._replace(possible=possible, opening=opening), rows & among)


def given_rows(density: ModelDensity) -> np.ndarray:
    """The observations that a chain takes as given, and so does not predict."""
    records = density.records
    given = np.zeros(len(records), dtype=bool)
    for rules, rows in _chains(density):
        given |= rules.first_is_given & rows & (_earlier(records, rows) < 0)
    return given


def _chains(density: ModelDensity) -> Iterator[tuple[Rules, np.ndarray]]:
    """Each chain that the model returns, and its observations."""
    for each in density.returned.values():
        if isinstance(each, Chain):
            for endpoint in in_data(density.table, each.rules.endpoint):
                yield each.rules, density.records.endpoints[endpoint]


def _earlier(records: Records, rows: np.ndarray) -> np.ndarray:
    """For each of these rows, the position of the same subject's one before it; otherwise -1."""
    order = np.flatnonzero(rows)[np.argsort(records.subject[rows], kind="stable")]
    earlier = np.full(len(records), -1)
    earlier[order[1:]] = np.where(np.diff(records.subject[order]) == 0, order[:-1], -1)
    return earlier


def _check_endpoints(density: ModelDensity) -> None:
    """An endpoint that the data lacks has no earlier outcome, so a misspelt one would pass unseen."""
    returned = density.returned
    keys = list(density.records.endpoints if None in returned else returned)
    for asked in density.table.recalled:
        if keys != [None] and asked not in keys and (asked is not None or len(keys) > 1):
            raise ModelError(
                f"The model reads the earlier outcomes of endpoint={asked!r}, but its endpoints are "
                f"{listed(map(repr, keys))}. Pass one of those as endpoint=."
            )
        if isinstance(returned[density.key_of(asked)], Events):
            raise ModelError(
                "The earlier outcomes of an events endpoint cannot be read, because a simulation moves its rows. "
                "Model the events as counts or as a chain, or name another endpoint=."
            )
    for key, each in returned.items():
        if isinstance(each, Chain) and key is not None and each.rules.endpoint not in (None, key):
            raise ModelError(
                f"The chain that forward returns as {key!r} has endpoint={each.rules.endpoint!r}. "
                f"Pass endpoint={key!r}."
            )


def _check_states(records: Records, rules: Rules, rows: np.ndarray, simulating: bool) -> None:
    y, earlier, size = records.role("y"), _earlier(records, rows), len(rules.possible)
    first = rows & (earlier < 0)
    outside = (first & rules.first_is_given if simulating else rows) & ~np.isin(y, range(size))
    records.refuse(
        outside,
        f"the outcome {y[outside.argmax()]:g} is not one of the chain's states, 0 to {size - 1}. "
        "Correct the row, or give the chain a transition to that state.",
    )
    records.refuse(rows & (records.role("cens") != 0), "a chain's state cannot be censored. Set CENS to 0.")


def _check_transitions(records: Records, rules: Rules, rows: np.ndarray) -> None:
    earlier, state = _earlier(records, rows), np.where(rows, records.role("y"), 0).astype(int)
    first = rows & (earlier < 0)
    if rules.opening is not None:
        barred = first & ~rules.opening[state]
        records.refuse(
            barred, f"first= gives the state {state[barred.argmax()]} no probability. Correct the row, or first=."
        )
    moved = rows & ~first if rules.start is None else rows
    origin = np.where(first, rules.start or 0, state[earlier])

    def refuse(wrong: np.ndarray, problem: str) -> None:
        row = wrong.argmax()
        source = "first=" if first[row] else f"row {records.rows[earlier[row]]}"
        records.refuse(wrong, f"the state goes from {origin[row]} ({source}) to {state[row]}, {problem}")

    barred = moved & ~rules.possible[origin, state]
    pair = int(origin[barred.argmax()]), int(state[barred.argmax()])
    if rules.continuous:
        refuse(barred, f"but no path of the chain's rates leads there. Correct the row, or give {pair} a rate.")
        time = records.role("time")
        since = time[np.where(first, records.first_rows[records.subject], earlier)]
        refuse(
            moved & (time == since) & (origin != state),
            "but no time has passed. Correct the row; or, if the chain starts earlier, add a row with no outcome then.",
        )
    else:
        remedy = "leave it a chance to stay" if pair[0] == pair[1] else f"give {pair} a probability"
        refuse(barred, f"which the chain forbids. Correct the row, or {remedy}.")
