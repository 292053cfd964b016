"""Reads a Pyro function: its rows of data, and an expression for everything in each class."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..networks import Net
from ..parameters import Parameters
from ..rewrite import Rewrite, Values
from ..summing import MOST_CLASSES
from .columns import Columns, Reader, unused
from .expressions import Expressions
from .networks import MOST_UNROLLED, Flat, standing_in
from .operations import Untranslatable
from .outcomes import Family
from .run import Rows, Run, Source
from .tape import NOBODY, Elements, Kind, Tape


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function.forward if isinstance(function, torch.nn.Module) else function)
    except (TypeError, ValueError):
        return inspect.signature(lambda *args, **kwargs: None)


def title_of(function: Callable[..., Any]) -> str:
    return getattr(function, "__name__", type(function).__name__)


class Call(NamedTuple):
    function: Callable[..., Any]
    args: tuple
    kwargs: dict
    plate: str
    parameters: Parameters
    ids: np.ndarray | None  # The subjects', unless those are their positions.
    nets: Sequence[Net] = ()  # Those that are kept out of the parameters.
    changing: frozenset[str] = frozenset()  # The observed sites whose family or mask depends on the class.

    def run(
        self, theta: Tensor, weights: Values, classes: np.ndarray, tape: Tape | None = None, u: Tensor | None = None
    ) -> Run:
        values = {**self.parameters.values(theta), **weights}
        rewrites = any(isinstance(key, int) for key in values)
        with (
            Rewrite(values) if rewrites else nullcontext(),
            Run(self.plate, values, classes, self.changing, tape, u) as run,
        ):
            self.function(*self.args, **self.kwargs)
        return run

    def named_tensors(self) -> Iterator[tuple[str, Tensor]]:
        """Those among the arguments, and in any dict among them."""
        for name, value in signature_of(self.function).bind(*self.args, **self.kwargs).arguments.items():
            for key, each in value.items() if isinstance(value, dict) else [(name, value)]:
                if isinstance(each, Tensor) and isinstance(key, str):
                    yield key, each


class Endpoint(NamedTuple):
    name: str
    source: Source
    family: Family
    rows: np.ndarray


class Vector(NamedTuple):
    """A multivariate normal site, whose values are its mean plus its root times standard normal effects."""

    effects: list[int]
    locs: list[int]
    values: list[int]
    root: list[list[int]]  # Each row up to the diagonal.


class Form(NamedTuple):
    """The expressions of one class."""

    arguments: list[list[int]]  # For each endpoint.
    locs: list[int]  # For each effect,
    scales: list[int]  # likewise.
    latents: list[int]
    vectors: list[Vector]


class Reading(NamedTuple):
    """The rows are in order of their subjects."""

    call: Call
    expressions: Expressions
    columns: Columns
    subject: np.ndarray
    y: np.ndarray
    position: np.ndarray  # Among the elements of the row's site.
    owners: np.ndarray  # The subject of each term of a run, in the run's order.
    endpoints: list[Endpoint]
    effects: list[str]
    latents: list[str]
    mixtures: dict[str, int]  # Their numbers of classes.
    forms: list[Form]
    labels: dict[str, str]  # The names of the columns that have the roles "id", "y" and "endpoint".
    outcomes: np.ndarray  # Every observed value,
    n_normal: int  # and how many are normal.
    single: bool  # Whether the function works in single precision.
    flats: list[Flat]  # For each of the call's `nets`.


class _Recorded(NamedTuple):
    run: Run
    elements: Elements
    single: bool


def _record(call: Call, flats: list[Flat], member: Sequence[int]) -> _Recorded:
    tape, start = Tape(), call.parameters.start
    for name, tensor in call.named_tensors():
        tape.name(tensor, name)
    theta = tape.unknowns(start, [Kind("theta", at) for at in range(len(start))], np.arange(len(start)))
    complaint = "it reads the weights of {} other than by calling that as a whole. Give them a prior with priors="
    weights = {
        id(weight): tape.unreadable(weight, complaint.format(net.title))
        for net in call.nets
        for weight in net.weights.values()
    }
    with tape, standing_in(tape, call.nets, flats):
        run = call.run(theta, weights, np.array([member], dtype=int), tape)
    return _Recorded(run, tape.finish(), tape.single)


def _owners(rows: Sequence[Rows], tapes: Sequence[Elements]) -> np.ndarray:
    """The subject of each of one site's terms, from that site in each class."""
    read = [(tape, numbers) for own, tape in zip(rows, tapes) for numbers in own.arguments]
    owner = np.max([tape.highest[numbers] for tape, numbers in read], 0)
    if any(((tape.lowest[numbers] != owner) & (tape.lowest[numbers] != NOBODY)).any() for tape, numbers in read):
        raise Untranslatable(
            f"an element of {rows[0].name!r} depends on the latent values of several subjects. Index them by subject"
        )
    # A class leaves no mark on the tape, so only the plate can say whose such a term is.
    if len(tapes) > 1 and (np.maximum(owner, rows[0].subject) == NOBODY).any():
        raise Untranslatable(f"nothing says which subject {rows[0].name!r} belongs to. Put it in the plate")
    return np.where(owner == NOBODY, rows[0].subject.clip(min=0), owner)


def _changing(first: Run, other: Run) -> set[str]:
    """The observed sites that differ between two classes in more than their arguments."""

    def outline(run: Run) -> Any:
        return [each.site for each in run.rows], run.effects.names, run.latents.names, run.classes.names

    if outline(first) != outline(other):
        raise Untranslatable("its sites come and go with a discrete site. Keep them all, and use poutine.mask")
    pairs = zip(first.rows, other.rows)
    return {a.site for a, b in pairs if a.family != b.family or not np.array_equal(a.position, b.position)}


def _form(recorded: _Recorded, read: Reader, groups: list[list[int]], rows: list[np.ndarray], subject: Any) -> Form:
    run, elements, everywhere = recorded.run, recorded.elements, np.arange(len(subject))

    def by_subject(numbers: np.ndarray) -> int:
        for ends in (elements.lowest[numbers], elements.highest[numbers]):
            if ((ends != NOBODY) & (ends != np.arange(len(numbers)))).any():
                raise Untranslatable("a latent site depends on another subject's. Keep the subjects independent")
        return read(numbers[subject], everywhere)

    locs, scales = ([by_subject(slot[:, column]) for slot in run.effects.values] for column in (0, 1))
    vectors, width = list[Vector](), 0
    for slot in run.vectors.values:
        effect, loc, value, *row = slot.T
        if not vectors or len(vectors[-1].effects) == width:
            vectors.append(Vector([], [], [], []))
        vector, width = vectors[-1], len(row)
        vector.effects.append(int(effect[0]))
        vector.locs.append(by_subject(loc))
        vector.values.append(by_subject(value))
        vector.root.append([by_subject(each) for each in row[: len(vector.effects)]])
    # These come last, so that they find the columns that hold on all rows.
    arguments = [
        [read(np.concatenate(parts), own) for parts in zip(*(run.rows[site].arguments for site in group))]
        for group, own in zip(groups, rows)
    ]
    return Form(arguments, locs, scales, [by_subject(slot[:, 0]) for slot in run.latents.values], vectors)


def read_function(call: Call) -> Reading:
    flats = [Flat(net) for net in call.nets]
    recorded = [_record(call, flats, ())]
    first = recorded[0].run
    if not first.size or not any(each.source == "observed" and len(each.y) for each in first.rows):
        raise Untranslatable("it has no latent site in the plate, or no observation. Add one")
    mixtures = {name: int(sizes.max()) for name, sizes in zip(first.classes.names, first.classes.values)}
    if math.prod(mixtures.values()) > MOST_CLASSES:
        raise Untranslatable(f"a subject's discrete sites have more than {MOST_CLASSES} joint values. Sum some out")
    if mixtures and any(net.size > MOST_UNROLLED for net in call.nets):
        raise Untranslatable("it has a discrete latent site. Sum that out in the function")
    recorded += [_record(call, flats, member) for member in list(itertools.product(*map(range, mixtures.values())))[1:]]
    if changing := {site for each in recorded[1:] for site in _changing(first, each.run)}:
        if call.changing:
            raise Untranslatable("its sites change shape with a discrete site. Keep the shapes, and use poutine.mask")
        return read_function(call._replace(changing=frozenset(changing)))

    tapes = [each.elements for each in recorded]
    owners = [_owners(site, tapes) for site in zip(*(each.run.rows for each in recorded))]
    observed = np.concatenate([own for own, site in zip(owners, first.rows) if site.source == "observed"])
    unobserved = np.setdiff1d(np.arange(first.size), observed)  # Each gets a row that is not scored.
    subject = np.concatenate([*owners, unobserved])
    order = subject.argsort(kind="stable")
    rows_of_site = np.split(order.argsort(), np.cumsum([len(own) for own in owners]))
    y = np.concatenate([*(site.y for site in first.rows), np.full(len(unobserved), np.nan)])
    position = np.concatenate([*(site.position for site in first.rows), np.zeros_like(unobserved)])

    groups: dict[tuple[str, Source, Family], list[int]] = {}
    for number, site in enumerate(first.rows):
        if len(site.y):
            groups.setdefault((site.name, site.source, site.family), []).append(number)
    endpoints: list[Endpoint] = []
    for (name, source, family), group in groups.items():
        rows = np.concatenate([rows_of_site[site] for site in group])
        endpoints.append(Endpoint(unused(name, [each.name for each in endpoints]), source, family, rows))

    outcomes = [each.name for each in endpoints if each.source == "observed"]
    labels = {"id": "id", "y": unused(outcomes[0] if len(outcomes) == 1 else "y", ["id"])}
    labels["endpoint"] = unused("site", labels.values())
    expressions, subject = Expressions(), subject[order]
    columns = Columns(expressions, subject, list(labels.values()))
    own_rows = [each.rows for each in endpoints]
    return Reading(
        call=call,
        expressions=expressions,
        columns=columns,
        subject=subject,
        y=y[order],
        position=position[order],
        owners=np.concatenate(owners),
        endpoints=endpoints,
        effects=first.effects.names,
        latents=first.latents.names,
        mixtures=mixtures,
        forms=[
            _form(each, Reader(each.elements, expressions, columns), list(groups.values()), own_rows, subject)
            for each in recorded
        ],
        labels=labels,
        outcomes=np.concatenate(first.outcomes),
        n_normal=first.n_normal,
        single=any(each.single for each in recorded),
        flats=flats,
    )
