"""What a fit says about a mixture's classes: whose they are, and whether one is empty or two coincide."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from .._density.coordinates import AT_BOUND, AT_EDGE, UNIDENTIFIED
from .._density.jobs import Job
from .._density.mixture_density import AnyModelDensity
from .._density.model_density import ModelDensity
from .._density.population import Inputs, Population
from .._density.shares import Shares
from .._density.subject import ModelSubject
from .._estimators.estimate import Estimate
from .summary import Summary

_EMPTY = 0.5  # subjects, in expectation
# Of the variance of who is in which of two classes, the share that the data explains. Below the first they are the same
# class. Below the second, which normal ones have at about an SD apart, they are if their shares cannot be estimated.
_SAME, _CLOSE = 1e-4, 0.15
_UNUSED = 1e-8  # Of its SD: the mode of a random effect that the data does not depend on.
_VAGUE = 2.0  # A standard error of log odds.


def by_mixture(population: Population, probabilities: Tensor) -> Iterator[tuple[Shares, Tensor]]:
    """From `[subjects, the whole model's classes]`, each mixture's own probabilities."""
    table = probabilities.view(-1, *(shares.size for shares in population.mixtures))
    for axis, shares in enumerate(population.mixtures, 1):
        yield shares, table.movedim(axis, 1).reshape(len(table), shares.size, -1).sum(2)


def class_columns(population: Population, members: np.ndarray) -> dict[str, np.ndarray]:
    """From positions in `population.classes`, the class in each mixture."""
    classes = np.array(population.classes, dtype=int)[members]
    return {shares.name: classes[..., number] for number, shares in enumerate(population.mixtures)}


def likeliest(population: Population, summary: Summary) -> np.ndarray:
    """The reverse, for the subjects of a fit. Without a mixture, all are in class 0."""
    members = np.zeros(len(summary.ids), dtype=int)
    for shares in population.mixtures:
        members = members * shares.size + summary.individual[shares.name]
    return members


def _log_share(subject: ModelSubject, inputs: Inputs) -> Tensor:
    return subject.with_class(inputs.own.new_zeros(1), inputs)


def class_shares(density: ModelDensity, subjects: Tensor) -> np.ndarray:
    """`[subjects, classes]`: their probabilities before any of their outcomes are seen, at the model's own values."""
    population = density.coordinates
    if not population.mixtures:
        return np.ones((len(subjects), 1))
    inputs = population.means(population.start, subjects).expand(len(subjects), -1)
    if any(shares.method for shares in population.mixtures):
        logs = [member.run(Job(_log_share), inputs[:, None], subjects=subjects)[:, 0, 0] for member in density.members]
    else:
        logs = [population.log_share(inputs, k) for k in range(len(population.classes))]
    return torch.stack(logs, 1).exp().numpy()


def drawn_from(probabilities: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`[subjects, count]` classes. If there is only one, no random number is used."""
    if probabilities.shape[1] == 1:
        return np.zeros((len(probabilities), count), dtype=int)
    ends = probabilities.cumsum(1)
    return (rng.random((len(ends), count, 1)) * ends[:, None, -1:] >= ends[:, None, :-1]).sum(2)


def draw_classes(density: ModelDensity, subjects: Tensor, count: int, rng: np.random.Generator) -> np.ndarray:
    return drawn_from(class_shares(density, subjects), count, rng)


def picked(members: np.ndarray, each: Iterable[np.ndarray]) -> np.ndarray:
    """From an array for each class in turn, the elements of the classes that `members` names."""
    arrays = iter(each)
    chosen = next(arrays)
    for member, values in enumerate(arrays, 1):
        chosen = np.where(members == member, values, chosen)
    return chosen


def uses_effect(summary: Summary, name: str) -> np.ndarray:
    """Which subjects to judge this parameter's random effect by. A class may have no use for it."""
    eta, omega = summary.individual[f"eta_{name}"], summary.history[-1][summary.names.index(f"omega_{name}")]
    used = np.abs(eta) > _UNUSED * omega
    return used if summary.is_mixture and used.any() else np.ones_like(used)


def _explained(density: AnyModelDensity, before: Tensor, after: Tensor) -> float:
    """For two classes' `[subjects, 2]` probabilities, before and after a subject's data is seen."""
    both, expected = after.sum(1), before[:, 0] / before.sum(1)
    gaps = (after[:, 0] - both * expected) ** 2 / both
    found, in_all = density.total(torch.stack([gaps, both * expected * (1 - expected)], 1).nan_to_num(0.0))
    return float(found / in_all)


def _about(density: AnyModelDensity, estimate: Estimate, shares: Shares, probabilities: Tensor) -> dict[int, str]:
    """Phrases, by class."""
    population = density.coordinates
    empty = np.flatnonzero(density.total(probabilities).cpu().numpy() < _EMPTY).tolist()
    found = {k: f"{AT_BOUND}, 0, as class {k} is empty" for k in empty}
    found |= {k: f"is fixed, but class {k} is empty" for k in empty if population.entries[shares.slots[k]].fixed}

    positions = [population.free_positions.index(slot) for slot in shares.odds_slots]
    lost = any(each in estimate.problems or not estimate.covariance[each, each] < _VAGUE**2 for each in positions)
    inputs = population.means(estimate.theta, None).expand(len(probabilities), -1)
    before = torch.stack([shares.log_share(inputs, k) for k in range(shares.size)], 1).exp()
    filled = [k for k in range(shares.size) if k not in empty]
    for pair in map(list, itertools.combinations(filled, 2)):
        if _explained(density, before[:, pair], probabilities[:, pair]) < (_CLOSE if lost and not empty else _SAME):
            found |= dict.fromkeys(pair, "{}, as classes {} and {} coincide".format(UNIDENTIFIED, *pair))
    if empty and len(filled) == 1 and not population.entries[shares.slots[filled[0]]].fixed:
        found[filled[0]] = f"{AT_BOUND}, 1"
    return found


def with_classes(density: AnyModelDensity, estimate: Estimate, problems: dict[str, str]) -> dict[str, str]:
    """The problems, with those of the shares' coordinates told in terms of the classes."""
    if estimate.probabilities is None or estimate.interrupted:
        return problems
    population, problems = density.coordinates, dict(problems)
    for shares, probabilities in by_mixture(population, estimate.probabilities):
        entries = [population.entries[slot] for slot in shares.slots]
        if not entries:  # The parameters that the model computes them from speak for themselves.
            continue
        found = {entries[k].name: phrase for k, phrase in _about(density, estimate, shares, probabilities).items()}
        own = {entry.name: problems.pop(entry.name) for entry in entries if entry.name in problems}
        estimated = [entry.name for entry in entries if not entry.fixed]
        if own and (not found or len(estimated) == 2):  # What holds for one of two shares holds for the other.
            phrase = AT_EDGE if AT_EDGE in own.values() else UNIDENTIFIED
            found = dict.fromkeys(own if phrase == AT_EDGE and len(estimated) > 2 else estimated, phrase) | found
        problems |= found
    return problems
