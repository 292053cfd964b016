"""The covariate terms that a search may add, and models with some of them."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from .._data import Records
from .._errors import DataError, ModelError, listed
from .._model.mixture import Mixture
from .._model.model import Model, individual_parameters, mixtures
from .._model.parameters import Individual, fixed
from .._model.terms import Term

_COLLINEAR = 1e-7  # What is left of a term beside the others, as a share of its spread.


class Candidate(NamedTuple):
    parameter: str
    text: str
    terms: dict[str, np.ndarray]  # Its value for each subject; or a category's, for each level but the first.
    levels: dict[str, list[str]]
    coefficients: list[str]  # The rows that it adds to the estimates.
    unusable: str  # Why it can never be tried, or nothing.


def _owners(model: Model) -> dict[str, Individual | Mixture]:
    return {**individual_parameters(model), **{name: each for name, each in mixtures(model).items() if not each.method}}


def _by_subject(text: str, records: Records, levels: dict[str, list[str]]) -> dict[str, np.ndarray]:
    terms = Term(text).expand(records, levels)
    for values in terms.values():
        changes = values != values[records.first_rows][records.subject]
        records.refuse(changes, f"{text!r} changes within the subject. Give it one value, such as the first.")
    return {name: values[records.first_rows] for name, values in terms.items()}


def _candidate(name: str, owner: Individual | Mixture, text: str, records: Records) -> Candidate:
    for column in Term(text).columns:  # A slip in a name is an error, where a gap in a column is only named.
        records.column(column)
    levels = copy.deepcopy(owner._levels)
    try:
        terms = _by_subject(text, records, levels)
    except DataError as error:
        return Candidate(name, text, {}, {}, [], str(error))
    prefixes = [f"{name}[{k}]" for k in range(1, len(owner.shares))] if isinstance(owner, Mixture) else [name]
    coefficients = [f"beta_{prefix}_{term}" for prefix in prefixes for term in terms]
    constant = any(np.ptp(values) == 0 for values in terms.values())
    return Candidate(name, text, terms, levels, coefficients, "It is the same for every subject." * constant)


def read_candidates(model: Model, records: Records, given: Mapping[str, Sequence[str]]) -> list[Candidate]:
    owners = _owners(model)
    if not isinstance(given, Mapping) or not given:
        raise TypeError(f"candidates maps parameters to terms, as in {{'CL': ['log(wt/70)', 'sex']}}; it is {given!r}.")
    for name in given.keys() - owners.keys():
        raise ModelError(f"candidates has {name!r}, which takes no covariates. Choose from {listed(owners, 40)}.")
    pairs = [(name, text) for name, texts in given.items() for text in ([texts] if isinstance(texts, str) else texts)]
    return [_candidate(name, owners[name], text, records) for name, text in dict.fromkeys(pairs)]


def collinear(candidate: Candidate, model: Model, records: Records) -> str:
    """Why it adds nothing to the terms that its parameter has, or nothing."""
    owner = _owners(model)[candidate.parameter]
    present: dict[str, np.ndarray] = {}
    for text in owner.covariates:
        present |= _by_subject(text, records, copy.deepcopy(owner._levels))
    columns = np.stack([*present.values(), *candidate.terms.values()], 1)
    columns = columns - columns.mean(0)
    columns /= np.linalg.norm(columns, axis=0).clip(min=1e-300)
    old, new = np.split(columns, [len(present)], 1)
    weights = np.linalg.pinv(old, _COLLINEAR) @ new
    _, sizes, combinations = np.linalg.svd(new - old @ weights, full_matrices=False)
    if not len(redundant := combinations[sizes < _COLLINEAR]):
        return ""
    involved = [name for name, row in zip(present, weights @ redundant.T) if np.abs(row).max() > 1e-4]
    return f"It is collinear with {listed(involved)}, which {candidate.parameter} has."


def with_terms(model: Model, added: Iterable[Candidate]) -> Model:
    """A copy, in which their coefficients are 0."""
    model = copy.deepcopy(model)
    for candidate in added:
        owner = _owners(model)[candidate.parameter]
        start = [0.0] * (len(owner.shares) - 1) if isinstance(owner, Mixture) else 0.0
        owner.covariates = owner.covariates | dict.fromkeys(candidate.terms, start)  # type: ignore[assignment]
        owner._levels = owner._levels | candidate.levels
    return model


def without_terms(model: Model, removed: Iterable[Candidate]) -> Model:
    """A copy, in which their mean effects have gone into the typical values."""
    model = copy.deepcopy(model)
    for candidate in removed:
        owner = _owners(model)[candidate.parameter]
        coefficients = [owner.covariates.pop(term) for term in candidate.terms]
        if isinstance(owner, Individual) and not isinstance(owner.value, fixed):
            shift = np.dot(coefficients, [values.mean() for values in candidate.terms.values()])
            moved = float(owner._link.to_natural(torch.tensor(owner._link.to_line(owner.value) + shift)))
            lower, upper = max(owner.bounds[0], owner._link.lower), min(owner.bounds[1], owner._link.upper)
            owner.value = moved if lower < moved < upper else owner.value
        columns = {term.partition("=")[0] for term in owner.covariates}
        owner._levels = {name: levels for name, levels in owner._levels.items() if name in columns}
    return model
