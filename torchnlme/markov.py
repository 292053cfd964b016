"""Markov chains over the states 0, 1, 2..., in discrete or in continuous time.

A chain is a dict from `(from, to)` to a number, a scalar tensor or a tensor with one value a row. A pair that is left
out is forbidden, and staying takes what remains. Both functions take two options:

- `first`: by default each subject's first observed state is taken as given, so it adds nothing to the likelihood and a
  simulation keeps it. A whole number is the state that every subject starts in. A list holds the probabilities of the
  first observed state.
- `endpoint`: if the model has several, the key under which it returns this chain.
"""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real

import numpy as np
import torch
from torch import Tensor

from ._data.records import Endpoint as _Endpoint
from ._errors import ModelError
from ._model import chain as _chain
from ._model import memory as _memory
from ._model import transitions as _transitions
from ._model.hazard import before as _before
from ._model.views import Columns as _Columns
from ._native import control as _control

__all__ = ["continuous", "discrete"]

_Value = Tensor | float
_Transitions = Mapping[tuple[int, int], _Value]
_First = int | Sequence[_Value] | None

_SLACK = 1e-6  # By which probabilities may miss a sum of 1, as they do in single precision.


def discrete(
    x: _Columns, probabilities: _Transitions, *, first: _First = None, endpoint: _Endpoint = None
) -> _chain.Chain:
    """A chain that takes one step from each observation to the next, with the later row's `probabilities`.

    `first=0` is the state one step before the first observation. If the probabilities of leaving the present state are
    negative or sum to more than 1, the row has no likelihood.

    >>> nlme.markov.discrete(x, {(0, 1): p.relapse, (1, 0): p.remission})  # doctest: +SKIP
    """
    past, size = _memory.past(x, endpoint), _size(probabilities, "probabilities")
    possible = _allowed(probabilities, size)
    for state in range(size):
        numbers = [value for (start, _), value in probabilities.items() if start == state and isinstance(value, Real)]
        if sum(numbers) > 1 + _SLACK:
            raise ModelError(f"The probabilities of leaving state {state} sum to {sum(numbers):g}. Keep that within 1.")
        possible[state, state] = 1 - sum(numbers) > np.finfo(float).eps * size
    rules = _rules(endpoint, False, possible, first)
    present = torch.where(past.seen, past.last, rules.start or 0)
    moves = [torch.zeros_like(past.y)] * size
    for (start, end), value in _by_row(probabilities, past).items():
        moves[end] = torch.where(present == start, value, moves[end])
    leaving = torch.stack(moves, -1)
    staying = 1 - leaving.sum(-1, keepdim=True)
    valid = (leaving >= 0).all(-1, keepdim=True) & (staying >= -_SLACK)
    following = leaving + _one_hot(present, size) * staying.clamp(min=0.0)
    return _opened(torch.where(valid, following, torch.nan), past, rules, first)


def continuous(x: _Columns, rates: _Transitions, *, first: _First = None, endpoint: _Endpoint = None) -> _chain.Chain:
    """A chain that can jump at any time and is seen only at visits, however spaced: P(t) = exp(Q t).

    It may pass through several states between two visits. A row's `rates` hold since the row before, whatever kind of
    row either is. `first=0` is the state at the time of the subject's first row. A negative rate has no likelihood.

    >>> nlme.markov.continuous(x, {(0, 1): p.onset, (1, 0): p.recovery, (1, 2): p.death})  # doctest: +SKIP
    """
    past, size = _memory.past(x, endpoint), _size(rates, "rates")
    steps = _allowed(rates, size) | np.eye(size, dtype=bool)
    rules = _rules(endpoint, True, np.linalg.matrix_power(steps, size), first)
    time = _memory.forward_time(x, "a chain in continuous time")
    interval = time - _before(time)
    # Elsewhere a rate does not count, and may be infinite, as a Weibull rate is at time 0.
    running = (interval > 0) if rules.start is not None else (interval > 0) & past.seen
    amounts = {pair: torch.where(running, rate, 0.0) * interval for pair, rate in _by_row(rates, past).items()}

    def step(state: _control.Tensors, row: _control.Tensors) -> tuple[_control.Tensors, Tensor]:
        (carried, just_seen), (last, scored, *now) = state, row
        start = torch.where(just_seen, _one_hot(last, size), carried)
        end = (start[:, None] * _transitions.transition_matrix(dict(zip(amounts, now)), size)).sum(0)
        return (end, scored), end

    initial = _one_hot(time.new_full((), rules.start or 0), size), past.scored.new_zeros(())
    return _opened(_control.scan(step, initial, (past.last, past.scored, *amounts.values())), past, rules, first)


def _one_hot(state: Tensor, size: int) -> Tensor:
    return torch.stack([state == each for each in range(size)], -1).to(state.dtype)


def _is_state(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def _is_zero(value: object) -> bool:
    return isinstance(value, Real) and value == 0


def _size(transitions: _Transitions, name: str) -> int:
    """The number of states."""
    if not isinstance(transitions, Mapping) or not transitions:
        raise ModelError(f"{name} must be a dict of the allowed transitions, such as {{(0, 1): p.up, (1, 0): p.down}}.")
    for pair, value in transitions.items():
        if not (isinstance(pair, tuple) and len(pair) == 2 and all(map(_is_state, pair))):
            raise ModelError(f"{name} has the key {pair!r}. Write (from, to), with the states numbered from 0.")
        if pair[0] == pair[1]:
            raise ModelError(f"{name} has the key {pair!r}, but staying takes what the others leave. Drop it.")
        if isinstance(value, Real) and not 0 <= value < np.inf:
            raise ModelError(f"{name} has {value!r} for {pair!r}. Give a number from 0 up.")
    return int(max(map(max, transitions))) + 1


def _allowed(transitions: _Transitions, size: int) -> np.ndarray:
    allowed = np.zeros((size, size), dtype=bool)
    for pair, value in transitions.items():
        allowed[pair] = not _is_zero(value)
    return allowed


def _by_row(transitions: _Transitions, past: _memory.Past) -> dict[tuple[int, int], Tensor]:
    return {pair: _memory.by_row(value, past.y, f"The transition {pair}") for pair, value in transitions.items()}


def _rules(endpoint: _Endpoint, in_continuous_time: bool, possible: np.ndarray, first: _First) -> _chain.Rules:
    rules, size = _chain.Rules(endpoint, in_continuous_time, possible, None, None), len(possible)
    if first is None:
        return rules
    if isinstance(first, Sequence) and len(first) == size:
        numbers = [float(each) for each in first if isinstance(each, Real)]
        if len(numbers) == size and (min(numbers) < 0 or abs(sum(numbers) - 1) > _SLACK):
            raise ModelError(f"first={first!r} are not probabilities that sum to 1. Correct them.")
        return rules._replace(opening=np.array([not _is_zero(each) for each in first]))
    if isinstance(first, Integral) and _is_state(first) and int(first) < size:
        return rules._replace(start=int(first))
    found = "a tensor" if isinstance(first, Tensor) else repr(first)
    raise ModelError(
        f"first must be None, a state from 0 to {size - 1}, or a list of {size} probabilities; it is {found}. "
        "To start from a column, give each subject a first observation that holds it."
    )


def _opened(following: Tensor, past: _memory.Past, rules: _chain.Rules, first: _First) -> _chain.Chain:
    """The chain, with what `first` says of the rows up to the first observation."""
    known = torch.ones_like(past.seen)
    if rules.start is not None:
        return _chain.Chain(following, known, rules)
    if isinstance(first, Sequence):
        opening = torch.stack([_memory.by_row(each, past.y, "Each of first") for each in first], -1)
        valid = (opening >= 0).all(-1, keepdim=True) & ((opening.sum(-1, keepdim=True) - 1).abs() <= _SLACK)
        opening = torch.where(valid, opening, torch.nan)
    else:
        opening, known = _one_hot(torch.where(past.scored, past.y, 0.0), len(rules.possible)), past.seen | past.scored
    return _chain.Chain(torch.where(past.seen[:, None], following, opening), known, rules)
