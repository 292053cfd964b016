"""Declares each of a Pyro function's parameters and effects in a `Model`, and writes its expressions in those."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import distributions as dist

from ..._model.mixture import Mixture
from ..._model.model import individual_parameters
from ..._model.parameters import LogitNormal, LogNormal, Normal, fixed
from ..._model.residual import AdditiveError, ExponentialError
from ..parameters import Parameters
from .blocks import Block
from .columns import unused
from .expressions import Node
from .model import Outcome, Translated
from .reading import Reading
from .roles import Centring, Spread, find_roles

_NOT_A_NETWORK = 24  # parameters. Among more, the unconstrained ones are weights, which a search does not restart.


class Place(NamedTuple):
    """Where a coordinate of the function's theta is among the model's estimates."""

    name: str
    power: float = 1.0  # The model's coordinate is this times the function's,
    is_sd: bool = False  # or else the exponential of that, with either sign.


class Declared(NamedTuple):
    model: Translated
    places: list[Place]
    latents: list[list[int]]  # For each class, the expressions of the latent sites' values.
    blocks: list[Block]


class _Declaring:
    def __init__(self, reading: Reading, parameters: Parameters) -> None:
        self._reading, self._parameters, self._expressions = reading, parameters, reading.expressions
        self._roles = find_roles(reading)
        self.model = Translated(reading.expressions, {})
        self._taken = [*dir(self.model), "weights"]
        self._places: dict[int, Place] = {}
        self._names: dict[int, str] = {}  # Those of the centred effects.
        self._shared: dict[int, int] = {}  # What stands for a leaf in the model's terms, in every class.

    def _attach(self, wanted: str, declaration: torch.nn.Module) -> str:
        wanted = wanted.replace(".", "_")
        name = unused(wanted, [*self._taken, *(each.removeprefix("omega_") for each in self._taken)])
        self._taken += [name, f"omega_{name}"]
        setattr(self.model, name, declaration)
        return name

    def _input(self, name: str | int, to_line: str = "") -> int:
        node = self._expressions.add(Node("input", name))
        return self._expressions.apply(to_line, node) if to_line else node

    def _position(self, leaf: int) -> int:
        return self._expressions[leaf].detail

    def _start(self, leaf: int) -> float:
        return self._parameters.free[self._position(leaf)].start

    def _term(self, factor: int) -> str:
        """A formula, which serves new data too; or else the name of a column that holds its values."""
        columns = self._reading.columns
        if text := self._expressions.text(factor):
            return text
        values = self._expressions.evaluate([factor], lambda node: torch.from_numpy(columns.complete(node.detail)[0]))
        rows = np.arange(len(self._reading.subject))
        return columns.add("", rows, values[factor].expand(len(rows)).numpy())

    def _centred(self, effect: int, centring: Centring) -> list[int]:
        expressions, reading = self._expressions, self._reading
        leaf = expressions.add(Node("effect", effect))
        form, exponential = reading.forms[0], expressions.apply("exp", leaf)
        read = expressions.needed([*form.latents, *(root for own in form.arguments for root in own)])
        logged = leaf not in form.latents and exponential in read
        typical = next((each.node for each in centring.mean if each.factor == expressions.one), None)
        terms = {self._term(each.factor): each.node for each in centring.mean if each.node != typical}
        start = 0.0 if typical is None else self._start(typical)
        value, sd = math.exp(start) if logged else start, centring.sd
        declaration = (LogNormal if logged else Normal)(
            fixed(value) if typical is None else value,
            math.exp(sd.power * self._start(sd.leaf)) if isinstance(sd, Spread) else fixed(sd),
            {term: self._start(node) for term, node in terms.items()},
        )
        has_rest = any(each.node != expressions.zero for own in centring.rest for each in own)
        is_the_site = not has_rest and (exponential if logged else leaf) in form.latents
        name = self._attach(reading.effects[effect] + "_effect" * (not is_the_site), declaration)
        self._names[effect] = name

        self._places |= {self._position(node): Place(f"beta_{name}_{term}") for term, node in terms.items()}
        if typical is not None:
            self._places[self._position(typical)] = Place(name)
        if isinstance(sd, Spread):
            self._places[self._position(sd.leaf)] = Place(f"omega_{name}", sd.power, is_sd=True)
        by_class = []
        for rest in centring.rest:
            total = self._input(name, "log" * logged)
            for each in rest:
                total = expressions.apply("add", total, expressions.apply("mul", *each))
            by_class.append(total)
        return by_class

    def _standardised(self, effect: int) -> list[int]:
        apply = self._expressions.apply
        z = self._input(self._attach(f"{self._reading.effects[effect]}_effect", Normal(fixed(0.0), fixed(1.0))))
        return [apply("add", form.locs[effect], apply("mul", form.scales[effect], z)) for form in self._reading.forms]

    def _correlate(self, block: Block) -> None:
        """The block's coordinates take its places in any order: `Naming` works out each from all of them."""
        root = block.root_at(self._parameters.start[block.positions])
        names, sds = [self._names[effect] for effect in block.effects], root.norm(dim=1)
        for name, sd in zip(names, sds.tolist()):
            individual_parameters(self.model)[name].omega = sd
        correlation = root @ root.T / torch.outer(sds, sds)
        pairs = {(names[a], names[b]): float(correlation[a, b]) for a, b in itertools.combinations(range(len(sds)), 2)}
        self.model.correlate(*names, start=pairs)
        rows = [*(f"omega_{name}" for name in names), *(f"corr_{a}_{b}" for a, b in pairs)]
        self._places |= dict(zip(block.positions, map(Place, rows)))

    def _error(self, spread: Spread, logged: bool) -> str:
        position, expressions = self._position(spread.leaf), self._expressions
        if position not in self._places:
            start = math.exp(spread.power * self._start(spread.leaf))
            name = self._attach("error", (ExponentialError if logged else AdditiveError)(start))
            self._places[position] = Place(f"{name}.a", spread.power)
            self._shared[spread.leaf] = expressions.apply(
                "div", self._input(name, "log"), expressions.number(spread.power)
            )
        return self._places[position].name.removesuffix(".a")

    def _others(self) -> None:
        """Each gets the link that has its range's ends, so that the search knows when it is at one."""
        weights: list[float] = []
        for position, entry in enumerate(self._parameters.free):
            leaf, (lower, upper) = self._expressions.add(Node("theta", position)), entry.range
            if position in self._places:
                continue
            if (lower, upper) == (0, math.inf) and leaf in self._roles.in_spreads:
                self._error(Spread(leaf, 1.0), logged=False)
            elif lower == -math.inf and len(self._parameters.free) > _NOT_A_NETWORK:
                self._places[position], self._shared[leaf] = (
                    Place(f"weights[{len(weights)}]"),
                    self._input(len(weights)),
                )
                weights.append(entry.start)
            else:
                kind, to_line = (LogitNormal, "logit") if upper < math.inf else (LogNormal, "log")
                declared, to_line = (Normal, "") if lower == -math.inf else (kind, to_line)
                start = float(declared._link.to_natural(torch.tensor(entry.start, dtype=torch.float64)))
                is_the_row = math.isclose(start, float(self._parameters.natural(self._parameters.start)[position]))
                name = self._attach(entry.name + "_scaled" * (not is_the_row), declared(start, omega=0))
                self._places[position], self._shared[leaf] = Place(name), self._input(name, to_line)
        if weights:
            self.model.weights = torch.nn.Parameter(torch.tensor(weights, dtype=torch.float64))

    def declare(self, blocks: list[Block]) -> Declared:
        reading, expressions, model = self._reading, self._expressions, self.model
        for flat in reading.flats:
            self._attach("network", flat)
        for name, size in reading.mixtures.items():
            model._mixtures[self._attach(name, Mixture(*[fixed(1 / size)] * size))] = size
        effects = [
            self._standardised(effect) if centring is None else self._centred(effect, centring)
            for effect, centring in enumerate(self._roles.centrings)
        ]
        errors = {
            at: self._error(spread, logged=reading.endpoints[at].family.kind is dist.LogNormal)
            for at, spread in self._roles.residuals.items()
        }
        for block in blocks:
            self._correlate(block)
        self._others()

        replacements = [dict(self._shared) for _ in reading.forms]
        for effect, by_class in enumerate(effects):  # An effect reads only earlier ones.
            for own, node in zip(replacements, by_class):
                own[expressions.add(Node("effect", effect))] = expressions.substituted(node, own)

        def written(by_class: list[list[int]]) -> list[list[int]]:
            return [
                [expressions.substituted(root, own) for root in roots] for roots, own in zip(by_class, replacements)
            ]

        for at, endpoint in enumerate(reading.endpoints):
            arguments = written([form.arguments[at] for form in reading.forms])
            model._outcomes[endpoint.name] = Outcome(endpoint.family, arguments, errors.get(at))
        model._steady = {name for name in reading.columns.found if reading.columns.complete(name)[1]}
        places = [self._places[position] for position in range(len(self._places))]
        return Declared(model, places, written([form.latents for form in reading.forms]), blocks)


def declare(reading: Reading, parameters: Parameters, blocks: list[Block]) -> Declared:
    return _Declaring(reading, parameters).declare(blocks)
