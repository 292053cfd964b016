"""Simulation from a model that reads its earlier outcomes: row by row, with each draw fed back.

A categorical, binary or normal outcome is a simple function of its distribution and of a variate that is drawn in
advance. So it is drawn inside the model's own loop over the rows, in one pass.

Torch must draw any other. All its rows are drawn at once. That changes their distributions, so the draws are moved to
the new ones, and so on until none moves. A row's distribution depends on earlier rows alone, so the result is exactly
that of drawing row by row. Each pass settles at least one more row, and most of the rest if the process forgets.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as dist

from .._data import Records
from .._data.records import Endpoint
from .._density.copies import Copies, batches, extra_columns
from .._density.memory_checks import remembered
from .._density.model_density import ModelDensity
from .._density.outcomes import well_defined
from .._density.population import Inputs
from .._density.subject import ModelSubject
from .._errors import ModelError
from .._model.correlated import Correlated
from .._model.hazard import Events
from .._native.control import recurrence
from .censoring import SIDES, censoring, is_beyond
from .coupling import coupled
from .families import Arguments, arguments, normal_errors, rebuilt, refuse_undefined, sample, sample_plainly

_NORMAL = dist.Normal, dist.LogNormal
_EXTRA = 1 + 2 * len(SIDES)  # The columns that a draw needs: its variate, and each side's limit and reach.


def _family(distribution: Any) -> type | None:
    found = arguments(distribution)
    return found[0] if found else None


def _has_quantile(distribution: Any) -> bool:
    truncated = getattr(distribution, "positive", False)
    return _family(distribution) in (dist.Categorical, dist.Bernoulli, *_NORMAL) and not truncated


def _quantile(distribution: Any, variate: Tensor) -> Tensor:
    """The variate is standard normal for a normal outcome, and otherwise uniform."""
    if isinstance(distribution, _NORMAL):
        drawn = distribution.loc + distribution.scale * variate
        return drawn.exp() if isinstance(distribution, dist.LogNormal) else drawn
    if isinstance(distribution, dist.Bernoulli):
        drawn, total = variate < distribution.probs, distribution.probs
    else:
        # The total may round to less than 1, and the variate must not then reach a last state that is forbidden.
        cumulative = distribution.probs.cumsum(-1)
        total = cumulative[..., -1]
        drawn = (cumulative[..., :-1] <= (variate * total)[:, None]).sum(-1)
    return torch.where((total >= 0) & well_defined(distribution), drawn.to(variate.dtype), torch.nan)


def _valid(example: Any, values: Tensor) -> Tensor:
    """Of `[..., arguments]`. A normal outcome may have no spread, as with a proportional error before any dose."""
    defined = ~values.isnan().any(-1)
    return defined if _family(example) in _NORMAL else defined & well_defined(rebuilt(example, values))


def _limits(records: Records) -> np.ndarray:
    """`[2 * sides, rows of the file]`: each side's limit and reach."""
    limits = np.full((len(SIDES), 2, len(records)), np.nan)
    for rows in records.endpoints.values() if "cens" in records.roles else ():
        for own, side in zip(limits, SIDES):
            found = censoring(records, rows, side)
            own[:, rows] = found.limit[rows], found.reach[rows]
    return limits.reshape(-1, len(records))


def _censored(outcomes: Tensor, *limits: Tensor) -> Tensor:
    recorded = outcomes
    for side, limit, reach in zip(SIDES, limits[::2], limits[1::2]):
        recorded = torch.where(is_beyond(outcomes, side, limit, reach), limit, recorded)
    return recorded


def as_recorded(records: Records, rows: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """`[rows, replicates]` outcomes as the model would read them from a file: a censored one is its limit."""
    return _censored(torch.from_numpy(outcomes), *torch.from_numpy(_limits(records)[:, rows, None])).numpy()


@dataclass(frozen=True)
class _Draws:
    """A task that draws these endpoints together, each under its key, and gives each row's outcome."""

    endpoints: tuple[Endpoint, ...]
    keys: tuple[Any, ...]

    def __call__(self, subject: ModelSubject, inputs: Inputs) -> Tensor:
        variate, *limits = extra_columns(subject)
        scored = torch.stack([subject.observed(endpoint).scored for endpoint in self.endpoints], 1)

        def draw(last: Tensor) -> tuple[Tensor, Tensor]:
            subject.x._fed_back = dict(zip(self.endpoints, last.unbind(1)))
            distributions = subject.by_key(subject.forward(inputs))
            each = torch.stack([_quantile(distributions[key], variate) for key in self.keys], 1)
            drawn = torch.where(scored, each, 0.0).sum(1)
            return torch.where(scored, _censored(drawn, *limits)[:, None], last), drawn[:, None]

        return recurrence(draw, scored.to(variate.dtype))


class _Histories:
    """One batch of replicates, whose `outcomes` are `[rows, replicates]`."""

    def __init__(self, copies: Copies, limits: np.ndarray) -> None:
        self.copies, self.density, self.limits = copies, copies.density, limits[:, copies.rows, None]
        self.own = {endpoint: rows[copies.rows] for endpoint, rows in self.density.records.endpoints.items()}
        self.outcomes = np.full((len(copies.rows), copies.replicates), np.nan)
        self._arguments: dict[Endpoint, Tensor] = {}  # Those from which the present outcomes were drawn.

    def _example(self, endpoint: Endpoint) -> Any:
        return self.density.returned[self.density.key_of(endpoint)]

    def _set(self, endpoint: Endpoint, outcomes: np.ndarray) -> None:
        own = self.own[endpoint]
        self.outcomes[own] = outcomes
        recorded = _censored(torch.from_numpy(outcomes), *torch.from_numpy(self.limits[:, own]))
        self.copies.write(("y", endpoint), own, recorded.numpy())

    def _prepare(self, endpoint: Endpoint) -> None:
        """Fill in the extra columns."""
        copies, own, example = self.copies, self.own[endpoint], self._example(endpoint)
        like = torch.zeros(int(own.sum()), copies.replicates)
        if isinstance(example, _NORMAL):
            variates = normal_errors(self.density, example, like, like, copies.rows[own])
        else:
            variates = torch.rand_like(like)
        for number, values in enumerate([variates.numpy(), *self.limits[:, own]]):
            copies.write(("extra", number), own, values)

    def _redraw(self, endpoint: Endpoint, passes: int = 0) -> bool:
        """Bring the outcomes into line with their present distributions. Gives whether a later row may now be out."""
        copies, own, example = self.copies, self.own[endpoint], self._example(endpoint)
        key, outcomes = self.density.key_of(endpoint), self.outcomes[own]
        if arguments(example) is None:
            unsettled = (copies.turns[own] >= passes)[:, None]
            self._set(endpoint, np.where(unsettled, copies.each(partial(sample_plainly, key))[own], outcomes))
            return bool(unsettled.any())
        old, new = self._arguments.get(endpoint), copies.by_row(Arguments(key))[own]
        self._arguments[endpoint] = new
        if old is None:
            self._set(endpoint, self._sample(endpoint, new).numpy())
            return True
        changed = (old != new).any(-1)
        old, new, before = old[changed], new[changed], torch.from_numpy(outcomes)[changed]
        after, both = before.clone(), ~before.isnan() & _valid(example, new)
        after[both] = coupled(example, partial(self._sample, endpoint), old[both], new[both], before[both])
        after[~both] = self._sample(endpoint, new[~both])
        outcomes[changed.numpy()] = after.numpy()
        self._set(endpoint, outcomes)
        return not torch.allclose(after, before, 0, 0, equal_nan=True)

    def _sample(self, endpoint: Endpoint, values: Tensor) -> Tensor:
        """NaN where the arguments are invalid. That is no error yet: it may come from a draw that will be replaced."""
        example = self._example(endpoint)
        valid = _valid(example, values)
        if not valid.any():
            return torch.full(valid.shape, torch.nan)
        if not valid.all():
            values = torch.where(valid[..., None], values, values[valid][0])
        drawn = sample(self.density, example, values, self.copies.rows[self.own[endpoint]])
        return torch.where(valid, torch.from_numpy(drawn).to(values.dtype), torch.nan)

    def draw(self) -> np.ndarray:
        density, copies = self.density, self.copies
        wanted = [each for each, own in self.own.items() if own.any() and not isinstance(self._example(each), Events)]
        read = [each for each in remembered(density) if each in wanted]
        inside = tuple(each for each in read if _has_quantile(self._example(each)))
        for endpoint in inside:
            self._prepare(endpoint)
        for passes in range(copies.turns.max() + 2):
            if inside:
                drawn = copies.by_row(_Draws(inside, tuple(map(density.key_of, inside))))[..., 0].numpy()
                for endpoint in inside:
                    self._set(endpoint, drawn[self.own[endpoint]])
            moved = [self._redraw(endpoint, passes) for endpoint in read if endpoint not in inside]
            if not any(moved):
                break
        for endpoint in (each for each in wanted if each not in read):
            self._redraw(endpoint)
        rows = sum((self.own[each] for each in wanted), np.zeros(len(copies.rows))) > 0
        refuse_undefined(density.records, copies.rows[rows], self.outcomes[rows])
        return self.outcomes


def draw_with_feedback(density: ModelDensity, u: Tensor, subjects: Tensor) -> np.ndarray:
    """`[the subjects' rows, replicates]` outcomes, before any censoring. Events and other rows have NaN.

    `u` is `[subjects, replicates, dimension]`. All endpoints are drawn together, since each may read the others.
    """
    if any(isinstance(each, Correlated) for each in density.returned.values()):
        raise ModelError(
            "nlme.correlated cannot be simulated in a model that reads its earlier outcomes. Use an error model."
        )
    for endpoint in remembered(density):
        if density.returned[density.key_of(endpoint)].event_shape:
            raise ModelError(
                "A MultivariateNormal draws all its rows at once, so it cannot be simulated if the model reads them. "
                "Use an error model with correlation_time=."
            )
    limits = _limits(density.records)
    return np.hstack([_Histories(copies, limits).draw() for _, copies in batches(density, u, subjects, _EXTRA)])


def by_row_given(
    density: ModelDensity, task: Callable[..., Tensor], u: Tensor, subjects: Tensor, recorded: np.ndarray
) -> Tensor:
    """As `density.by_row`, where the model reads these `[the subjects' rows, replicates]` outcomes for the data's."""
    parts = []
    for replicates, copies in batches(density, u, subjects):
        for endpoint in remembered(density):
            own = density.records.endpoints[endpoint][copies.rows]
            copies.write(("y", endpoint), own, recorded[own, replicates])
        parts.append(copies.by_row(task))
    return torch.cat(parts, 1)
