"""One run of a Pyro function: on a tape, or for the values of its log density."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..density import is_normal
from ..intercepting import Intercepting
from ..rewrite import Values
from ..sites import Site, listed_values, turn_of
from .effects import check_arguments, is_plain, law_of
from .operations import Untranslatable
from .outcomes import TERM, Family, family_of
from .tape import NOBODY, Kind, Tape

Source = Literal["observed", "effect", "class"]


class Rows(NamedTuple):
    """The terms that one site adds to the log density."""

    site: str
    name: str  # The same for each turn of a loop.
    source: Source
    family: Family
    arguments: list[np.ndarray]  # Their numbers on the tape. Without a tape, the terms' values.
    y: np.ndarray
    position: np.ndarray  # Among the site's elements.
    subject: np.ndarray  # As the plate has it, or NOBODY outside it.


class Slots:
    """Something that every subject has as many of. In a loop, sites are matched by their order."""

    def __init__(self) -> None:
        self.values: list[np.ndarray] = []  # For each slot, a row for each subject.
        self._names: list[list[str]] = []
        self._suffixes: list[str] = []
        self._filled: np.ndarray | None = None

    def add(self, name: str, subjects: np.ndarray, size: int, *values: np.ndarray) -> np.ndarray:
        """Gives the slot of each element, whose subjects these are."""
        filled = self._filled = np.zeros(size, dtype=int) if self._filled is None else self._filled
        if len(subjects) == 1:  # A loop comes here for each site of each subject.
            present, order = subjects, np.zeros((1, 1), dtype=int)
        else:
            present = np.unique(subjects)
            order = subjects.argsort(kind="stable").reshape(len(present), -1)
        first, count = int(filled[present[0]]), order.shape[1]
        if (filled[present] != first).any():
            raise _unequal()
        filled[present] += count
        slots = np.empty_like(subjects)
        for at, elements in enumerate(order.T):
            if first + at == len(self.values):
                self.values.append(np.zeros((size, len(values)), dtype=int))
                self._names.append([])
                self._suffixes.append(f"[{at}]" * (count > 1))
            for column, each in enumerate(values):
                self.values[first + at][present, column] = each[elements]
            self._names[first + at].append(name)
            slots[elements] = first + at
        return slots

    @property
    def names(self) -> list[str]:
        if self._filled is not None and (self._filled != len(self.values)).any():
            raise _unequal()
        stems = [own[0] if len(own) == 1 else _stem(own) for own in self._names]
        names = [stem + suffix for stem, suffix in zip(stems, self._suffixes)]
        return [
            f"{name}[{names[:slot].count(name)}]" if names.count(name) > 1 else name for slot, name in enumerate(names)
        ]


def _stem(names: list[str]) -> str:
    shared = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*names))
    return "".join(letters[0] for letters in shared).rstrip("_-.[(/ ") or "latent"


def _unequal() -> Untranslatable:
    return Untranslatable("the subjects differ in their latent sites. Give each the same ones")


def _size(site: Site, frame: Any) -> int:
    """A plate that is not told its size has that of its sites."""
    return frame.size if frame.size > 0 else site.shape[frame.dim - site.inner]


class Run(Intercepting):
    """`u` is the standardised effects, `[subjects, effects]`, and `classes` is `[subjects or 1, discrete sites]`.

    A site beyond those is in class 0. The `changing` sites give a term for every element, which is 0 if it is masked.
    """

    def __init__(
        self,
        plate: str,
        values: Values,
        classes: np.ndarray,
        changing: frozenset[str],
        tape: Tape | None,
        u: Tensor | None,
    ) -> None:
        super().__init__(values)
        self._plate, self._tape, self._u = plate, tape, u
        self._given_classes, self._changing = classes, changing
        self.size = 0  # subjects
        self.rows: list[Rows] = []
        self.effects = Slots()  # The numbers of the mean and the SD.
        self.latents = Slots()  # Those of the sites' values.
        self.vectors = Slots()  # Of a multivariate normal site: the slot, the mean, the value and the root's row.
        self.classes = Slots()  # How many there are.
        self.outcomes: list[np.ndarray] = []  # Every observed value,
        self.n_normal = 0  # and how many are normal.

    def _visit(self, site: Site, message: Any) -> None:
        name = site.name
        if self._tape is not None and self._tape.is_live(site.mask):
            raise Untranslatable(f"the mask of {name!r} depends on a parameter or a latent value. Use torch.where")
        if site.observed:
            if not message["infer"].get("_deterministic"):
                self._observe(site)
        elif name.endswith("_unobserved") and name.removesuffix("unobserved") + "observed" in self._seen:
            message["value"] = self._missing(site)
        else:
            self._check_latent(site)
            message["value"] = self._discrete(site) if site.fn.support.is_discrete else self._continuous(site)

    def _frame(self, site: Site) -> Any:
        return next((frame for frame in site.plates if frame.name == self._plate), None)

    def _subjects(self, site: Site, shape: Sequence[int], events: int = 0) -> np.ndarray:
        """That of each element of a tensor that has the site's dimensions, and then `events` more."""
        frame = self._frame(site)
        if frame is None or not frame.vectorized:
            return np.full(math.prod(shape), NOBODY if frame is None else turn_of(frame))
        to_the_right = site.inner + events - frame.dim - 1
        return np.broadcast_to(np.arange(_size(site, frame)).reshape(-1, *[1] * to_the_right), shape).ravel()

    def _note(self, tensor: Tensor) -> np.ndarray:
        if self._tape is None:
            return tensor.detach().double().flatten().numpy()
        return self._tape.numbers(tensor)

    def _add_rows(self, site: Site, source: Source, family: Family, arguments: Sequence[Tensor], y: Tensor) -> None:
        shape = np.broadcast_shapes(site.shape, y.shape, *(each.shape for each in arguments))
        kept = np.flatnonzero(np.broadcast_to(np.asarray(site.name in self._changing or site.mask), shape))
        name = site.name.removesuffix("_observed")
        if any(not frame.vectorized for frame in site.plates):
            name = re.sub(r"[\W_]*\d+[\])]?", "", name) or "y"
        noted = [np.broadcast_to(self._note(each).reshape(each.shape), shape).ravel()[kept] for each in arguments]
        outcomes = np.broadcast_to(y.detach().numpy(), shape).ravel()[kept].astype(float)
        self.rows.append(
            Rows(site.name, name, source, family, noted, outcomes, kept, self._subjects(site, shape)[kept])
        )

    def _observe(self, site: Site) -> None:
        y = site.value = torch.as_tensor(site.value)
        if self._tape is not None:
            self._count(site, y)
        only_density = self._tape is None or self._tape.is_live(y) or site.name in self._changing
        found = None if only_density else family_of(site)
        if found is not None:
            self._add_rows(site, "observed", *found, y)
            return
        if self._tape is not None and site.mask is not True and not site.fn.event_shape:
            # What stands in for a masked outcome, such as -1, may be no index.
            kept = torch.as_tensor(site.mask)
            site.value = torch.where(kept, y, torch.zeros_like(y))
        self._add_rows(site, "observed", TERM, [site.score()], torch.zeros(()))

    def _count(self, site: Site, y: Tensor) -> None:
        values = np.broadcast_to(y.detach().numpy(), np.broadcast_shapes(y.shape, site.shape + site.fn.event_shape))
        kept = np.broadcast_to(np.asarray(site.mask), values.shape[: values.ndim - len(site.fn.event_shape)])
        self.outcomes.append(values[kept].astype(float).ravel())
        self.n_normal += len(self.outcomes[-1]) * is_normal(site)

    def _missing(self, site: Site) -> Tensor:
        """What `obs_mask` leaves out. Unless something reads it, it integrates to 1."""
        blank = torch.ones(site.shape + site.fn.event_shape)
        if self._tape is None:
            return blank
        return self._tape.unreadable(
            blank, f"it reads the values of {site.name!r}. Leave those rows out with poutine.mask"
        )

    def _check_latent(self, site: Site) -> None:
        frame = self._frame(site)
        if frame is None:
            raise Untranslatable(f"the latent site {site.name!r} lies outside the plate. Make it a pyro.param")
        if not np.all(np.asarray(site.mask)):
            raise Untranslatable(f"the latent site {site.name!r} is masked. Mask observed sites only")
        self.size = _size(site, frame)

    def _discrete(self, site: Site) -> Tensor:
        subjects = self._subjects(site, site.shape)
        if not site.fn.has_enumerate_support or site.fn.event_shape:
            raise Untranslatable(f"the latent site {site.name!r} has no short list of values. Use a Categorical")
        support = listed_values(site.name, site.fn)
        slots = self.classes.add(site.name, subjects, self.size, np.full(len(subjects), len(support)))
        given = np.pad(self._given_classes, ((0, 0), (0, len(self.classes.values))))
        site.value = support[torch.from_numpy(given[subjects % len(given), slots])].view(site.shape)
        # The model's own shares are equal.
        self._add_rows(site, "class", TERM, [site.score() + math.log(len(support))], torch.zeros(()))
        return site.value

    def _continuous(self, site: Site) -> Tensor:
        law = law_of(site)
        subjects = self._subjects(site, law.loc.shape, law.loc.ndim - len(site.shape))
        if self._tape is None:
            assert self._u is not None
            check_arguments(site)
            u = self._u[subjects.copy(), self.effects.add(site.name, subjects, self.size)]
            effects = law.loc + law.scale * u.view(law.loc.shape).to(law.loc.dtype)
        else:
            slots = self.effects.add(site.name, subjects, self.size, self._note(law.loc), self._note(law.scale))
            kinds = [Kind("effect", slot) for slot in range(slots.max() + 1)]
            effects = self._tape.unknowns(law.loc, kinds, slots, subjects)
        value = law.to_value(effects)
        if self._tape is not None:
            owners = self._subjects(site, value.shape, len(site.fn.event_shape))
            self.latents.add(site.name, owners, self.size, self._note(value))
            if is_plain(site.fn, torch.distributions.MultivariateNormal):
                parts = site.fn.loc, value, *site.fn.scale_tril.unbind(-1)
                numbers = (self._note(part.expand(value.shape)) for part in parts)
                self.vectors.add(site.name, owners, self.size, slots, *numbers)
                value = self._tape.kept_apart(value, slots)
        if law.log_weight is not None:
            self._add_rows(site, "effect", TERM, [law.log_weight(effects, value)], torch.zeros(()))
        return value
