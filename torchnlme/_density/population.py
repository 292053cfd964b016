"""The population model: from theta and a subject's standardised random effects u to the model's inputs.

The inputs are the individual parameters on their transformed scale, the error parameters, any weights, what gives any
mixture's shares, any network's weights or outputs, the effects of each occasion in turn, and any network's outputs
by row. They are coefficients(theta) @ terms + loadings(theta) @ u, with u standard normal.
"""

import copy
import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._model.model import Model, individual_parameters, mixtures
from .._model.parameters import fixed
from .._model.table import Table
from .._model.views import Columns, internal
from .coordinates import AT_BOUND, Coordinate, Coordinates
from .declarations import Declarations
from .networks import Network

_NEAR_BOUND = 0.1  # standard errors
_INFORMED = 0.05  # Where the data says more than this about an effect, the likelihood is far from quadratic in its SD.


class Inputs(NamedTuple):
    """One subject's: those that hold on all its rows, and each row's own, of its occasion and of networks."""

    own: Tensor
    by_row: Tensor | None
    unmoved: Tensor  # `own`, for the weights of networks. No direction has a part in those.

    def moved(self, step: Tensor, direction: "Inputs") -> "Inputs":
        by_row = None if self.by_row is None or direction.by_row is None else self.by_row + step * direction.by_row
        return Inputs(self.own + step * direction.own, by_row, self.unmoved)


class Values(NamedTuple):
    """The population at one theta."""

    coefficients: Tensor  # `[inputs, terms]`. The first term is the constant.
    factor: Tensor  # The lower triangular root of the random effects' covariance,
    loadings: Tensor  # and the same with a row for each input.


class Population(Declarations, Coordinates):
    """Without `networks`, every weight is an ordinary element of theta."""

    def __init__(self, model: Model, table: Table, device: torch.device, networks: bool = True) -> None:
        Declarations.__init__(self, model, table, networks)
        Coordinates.__init__(self, self._entries, device)
        self.weight_slots = self.index([slot for network in self.networks for slot in network.slots])
        self.concealed: Network | None = None  # One whose weights the model is not given, as if it were dense.
        self.lay_out()

    def lay_out(self) -> None:
        """Place the inputs. It is done again once it is known which networks are dense."""
        self._last: tuple[Tensor, Values] | None = None
        self.dense = [network for network in self.networks if network.signature is not None]
        given, terms, one = list(self.coefficient_slots), list(self._terms.values()), len(self.entries) + 1
        firsts = dict(zip(self.dense, itertools.accumulate((each.width for each in self.dense), initial=len(terms))))
        terms += [np.zeros(len(self._table.subjects))] * sum(network.width for network in self.dense)

        def place(network: Network) -> None:
            """A dense one's outputs are terms, whose coefficient is 1."""
            network.inputs = slice(len(given), len(given) + network.width)
            if network in firsts:
                given.extend({firsts[network] + number: one} for number in range(network.width))
            else:
                given.extend({0: slot} for slot in network.slots)

        for network in (each for each in self.networks if not each.by_row):
            place(network)
        self.n_own = len(given)
        given += [{}] * (self.n_occasions * len(self.by_occasion))
        for network in (each for each in self.networks if each.by_row):
            place(network)
        self.width = len(given)
        names = list(self.declared)
        self.effect_inputs = [
            names.index(name)
            if occasion is None
            else self.n_own + occasion * len(self.by_occasion) + self.by_occasion.index(name)
            for name, occasion in self.effects
        ]
        slots = np.full((self.width, len(terms)), len(self.entries))  # That entry is a zero.
        for number, own in enumerate(given):
            slots[number, list(own)] = list(own.values())
        self._coefficients = torch.from_numpy(slots).to(self.device)
        self._sds, self._effects = self.index(self.sd_slots), self.index(self.effect_inputs)
        self.terms = torch.from_numpy(np.stack(terms, 1)).to(self.device)
        constants = [self.entries[own.get(0, max(own.values()))] for own in self.coefficient_slots]
        constants += [Coordinate("", "weight", 0.0)] * (self.n_own - len(constants))
        constants += [constants[names.index(name)] for name in self.by_occasion] * self.n_occasions
        constants += [Coordinate("", "weight", 0.0)] * (self.width - len(constants))
        self.unit_free = self.tensor([entry.link.unit_free for entry in constants]) > 0
        self.input_starts = self.tensor([abs(entry.start) for entry in constants])

    def of_subjects(self, chosen: Tensor) -> "Population":
        other = copy.copy(self)
        other.terms = self.terms[chosen]
        return other

    @property
    def weights(self) -> Tensor:
        """The networks', one after another."""
        return self._held[self._order[self.weight_slots] - len(self.free)]

    def network_inputs(self, weights: Tensor) -> list[Tensor]:
        """For each network, `[subjects or 1, its inputs]`."""
        parts = weights.split([len(network.slots) for network in self.networks])
        return [own[None] if each.signature is None else each.outputs(own) for each, own in zip(self.networks, parts)]

    def set_weights(self, weights: Tensor, inputs: list[Tensor]) -> None:
        """With their `network_inputs`."""
        self._held = self._held.index_copy(0, self._order[self.weight_slots] - len(self.free), weights)
        outputs = [own for network, own in zip(self.networks, inputs) if network.signature is not None]
        self.terms, self._last = torch.cat([self.terms[:, : len(self._terms)], *outputs], 1), None

    def sds(self, values: Tensor) -> Tensor:
        sds = values.index_select(-1, self._sds)
        if not self._logged:
            return sds
        return torch.stack([sd.exp() if effect in self._logged else sd for effect, sd in enumerate(sds.unbind(-1))], -1)

    def factor(self, values: Tensor) -> Tensor:
        """The lower triangular root of the random effects' covariance, from the complete vector."""
        return self.sds(values)[..., None] * self.correlations.root(values)

    def at(self, theta: Tensor) -> Values:
        """An iteration asks for one theta's several times, so the last is kept."""
        last = self._last
        if last is None or last[0] is not theta:
            values = self.complete(theta)
            factor = self.factor(values)
            loadings = factor.new_zeros(self.width, len(factor)).index_copy_(0, self._effects, factor)
            with_one = torch.nn.functional.pad(values, (0, 1), value=1.0)
            last = self._last = theta, Values(with_one[self._coefficients], factor, loadings)
        return last[1]

    def effects_at(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """`[effects, terms]` coefficients of the means that the effects vary around, and the factor."""
        coefficients, factor, _ = self.at(theta)
        return coefficients.index_select(0, self._effects), factor

    def terms_of(self, subjects: Tensor | None) -> Tensor:
        return self.terms if subjects is None else self.terms[subjects.to(self.device, non_blocking=True)]

    def means(self, theta: Tensor, subjects: Tensor | None) -> Tensor:
        """`[subjects, inputs]`; without covariates, one row serves for all."""
        coefficients = self.at(theta).coefficients
        if coefficients.shape[1] == 1:
            return coefficients.T
        return torch.addmm(coefficients[:, 0], self.terms_of(subjects)[:, 1:], coefficients[:, 1:].T)

    def inputs(self, theta: Tensor, u: Tensor, subjects: Tensor | None = None) -> Tensor:
        """`[subjects or 1, draws, inputs]`."""
        return self.means(theta, subjects)[:, None] + u.double() @ self.at(theta).loadings.T

    def individual(self, inputs: Tensor, only_random: bool = False) -> Tensor:
        """The individual parameters on their natural scale, without occasions."""
        parts = [
            declared._link.to_natural(inputs[None, ..., number])
            for number, declared in enumerate(self.declared.values())
            if declared.omega or not only_random
        ]
        return torch.cat([inputs[..., :0].movedim(-1, 0), *parts]).movedim(0, -1)

    def unpack(self, vector: Any, x: Columns) -> Inputs:
        """A subject's inputs, from a tensor or from what stands for one in a trace."""
        blocks = [(internal(x, each.column), each.n_outputs) for each in self.dense if each.by_row]
        if size := len(self.by_occasion):
            blocks.insert(0, (self.n_own + size * internal(x, ("occasion",)), size))
        own = vector[: self.n_own]
        if not blocks:
            return Inputs(own, None, own)
        positions = [first.long()[:, None] + torch.arange(size, device=first.device) for first, size in blocks]
        return Inputs(own, vector[torch.cat(positions, 1)], own)

    def parameters(self, inputs: Inputs) -> dict[str, Tensor]:
        """For `forward`."""
        phi = dict(zip(self.declared, inputs.own[: len(self.declared)].unbind()))
        for name, kappa in zip(self.by_occasion, () if inputs.by_row is None else inputs.by_row.unbind(1)):
            phi[name] = phi[name] + kappa
        return {name: declared._link.to_natural(phi[name]) for name, declared in self.declared.items()}

    def class_of(self, member: int) -> dict[str, int]:
        """In each mixture, for one of `classes`."""
        return {shares.name: k for shares, k in zip(self.mixtures, self.classes[member])}

    def log_share(self, inputs: Tensor, member: int) -> Tensor:
        """Of one of `classes`, for `[..., inputs]`. The model must have a mixture."""
        parts = [shares.log_share(inputs, k) for shares, k in zip(self.mixtures, self.classes[member])]
        return sum(parts[1:], parts[0])

    def shares(self, theta: Tensor) -> Tensor:
        natural = self.natural(theta)
        each = (natural[own.slots] if own.slots else theta.new_ones(own.size) / own.size for own in self.mixtures)
        return functools.reduce(torch.kron, each, theta.new_ones(1))

    def _positions_of(self, slots: list[int]) -> list[int]:
        return [self.free_positions.index(slot) for slot in slots]

    def with_shares(self, theta: Tensor, sizes: Tensor) -> Tensor:
        table = sizes.view([shares.size for shares in self.mixtures])
        for axis, shares in enumerate(self.mixtures):
            own = table.movedim(axis, 0).reshape(shares.size, -1).sum(1)
            theta = theta.index_copy(0, self.index(self._positions_of(shares.odds_slots)), shares.odds(own))
        return theta

    @property
    def plain_shares(self) -> list[int]:
        plain = (each for each in self.mixtures if each.tilt_inputs.start == each.tilt_inputs.stop)
        return self._positions_of([slot for each in plain for slot in each.odds_slots])

    def transport(self, old: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
        (before, source), (after, target) = self.effects_at(old), self.effects_at(new)
        solved = torch.linalg.solve_triangular(target, torch.cat([source, before - after], 1), upper=False)
        return solved[:, : len(source)], self.terms @ solved[:, len(source) :].T

    def natural(self, theta: Tensor) -> Tensor:
        natural = super().natural(theta)
        if self.correlations.pairs:
            values = self.complete(theta)
            natural[..., self.correlations.slots] = self.correlations.natural(values, self.sds(values))
        natural[..., self._sds] = natural[..., self._sds].abs()
        for shares in (each for each in self.mixtures if each.slots):
            natural[..., shares.slots] = shares.log_shares(self.complete(theta)[..., shares.odds_slots]).exp()
        return natural

    def solutions(self, theta: Tensor, slot: int, value: float) -> list[tuple[int, float]]:
        for shares in (each for each in self.mixtures if slot in each.slots):
            return [(self.free_positions.index(own), odds) for own, odds in shares.solutions(slot, value)]
        entry, position = self.entries[slot], self.free_positions.index(slot)
        if entry.kind == "correlation":
            values = self.complete(theta)
            return [(position, angle) for angle in self.correlations.solutions(values, self.sds(values), slot, value)]
        return [(position, value), (position, -value)] if entry.is_signed_sd else super().solutions(theta, slot, value)

    @property
    def correlated_sds(self) -> dict[tuple[int, int], int]:
        pairs = zip(self.correlations.pairs, self.correlations.slots)
        return {(self.sd_slots[first], self.sd_slots[second]): slot for (first, second), slot in pairs}

    def widened(self, theta: Tensor, least: float) -> Tensor:
        theta = theta.clone()
        for (name, occasion), slot in zip(self.effects, self.sd_slots):
            entry = self.entries[slot]
            if occasion is None and not entry.fixed and self.declared[name]._link.unit_free:
                theta[self.free_positions.index(slot)].clamp_(min=entry.link.to_line(least))
        return theta

    def canonical(self, theta: Tensor) -> Tensor:
        values = self.complete(theta)[:-1]
        if self.correlations.pairs:
            root = self.correlations.root(values) * torch.where(self.sds(values) < 0, -1.0, 1.0)[:, None]
            values = values.index_copy(0, self.index(self.correlations.slots), self.correlations.angles(root @ root.T))
        signed = self.tensor([entry.is_signed_sd for entry in self.entries]) > 0
        return torch.where(signed, values.abs(), values)[self.free_positions]

    def reach_at(self, theta: Tensor, informed: np.ndarray) -> np.ndarray:
        """An SD that the data says much about must not come near zero in one step."""
        reach = self.reach.cpu().numpy().copy()
        for slot, known in zip(self.sd_slots, informed):
            if known > _INFORMED and self.entries[slot].is_signed_sd and not self.entries[slot].fixed:
                position = self.free_positions.index(slot)
                reach[position] = 0.5 * abs(float(theta[position]))
        return reach

    def dependents(self, position: int) -> list[int]:
        typical = {name: own[0] for name, own in zip(self.declared, self.coefficient_slots)}
        sds = {
            sd for (name, _), sd in zip(self.effects, self.sd_slots) if typical[name] == self.free_positions[position]
        }
        return [other for other, slot in enumerate(self.free_positions) if slot in sds]

    def bounds(self, theta: Tensor, se: Tensor) -> dict[int, str]:
        found = super().bounds(theta, se)
        for position, (entry, value, error) in enumerate(zip(self.free, theta.tolist(), se.tolist())):
            if entry.is_signed_sd and abs(value) < _NEAR_BOUND * error:
                found[position] = f"{AT_BOUND}, 0"
            elif entry.kind == "correlation" and abs(math.cos(value)) < _NEAR_BOUND * min(error, 3.0):
                natural = float(self.natural(theta)[self.free_positions[position]])
                where = f"{natural:+.0f}" if abs(natural) > 0.99 else "where its block is singular"
                found[position] = f"{AT_BOUND}, {where}"
        return found

    def fitted(self, theta: Tensor) -> Model:
        """A copy of the model that holds these values."""
        return self.holding(self.natural(theta).tolist())

    def holding(self, values: list[float]) -> Model:
        """The same from each entry's natural value."""
        natural = [fixed(v) if entry.fixed else v for entry, v in zip(self.entries, values)]
        named = {entry.name: value for entry, value in zip(self.entries, natural)}
        twins: dict[int, object] = {}
        model = copy.deepcopy(self.model, twins).to("cpu", torch.float64)
        for name, declared in individual_parameters(model).items():
            declared.value = min(
                max(named[name], math.nextafter(declared._link.lower, 1)), math.nextafter(declared._link.upper, 0)
            )
            declared.value = fixed(self.declared[name].value) if isinstance(named[name], fixed) else declared.value
            declared.omega = declared.omega if isinstance(declared.omega, str) else named.get(f"omega_{name}", 0.0)
            declared.iov = named.get(f"iov_{name}", 0.0)
            declared.covariates = {term: named[f"beta_{name}_{term}"] for term in declared.covariates}
        for (name, mixture), shares in zip(mixtures(model).items(), self.mixtures):
            given = zip(mixture.shares, (max(natural[slot], math.ulp(0.0)) for slot in shares.slots))
            mixture.shares = [
                start if isinstance(start, fixed) else float(share) for start, share in given
            ] or mixture.shares
            mixture.covariates = {
                term: [named[f"beta_{name}[{k}]_{term}"] for k in range(1, shares.size)] for term in mixture.covariates
            }
        for pair, value in model._correlations.items():
            model._correlations[pair] = value if isinstance(value, fixed) else named.get("corr_{}_{}".format(*pair), 0)
        for (module, name), slot in self.errors.items():
            if not self.entries[slot].fixed:
                setattr(twins[id(module)], name, natural[slot])
        for original, weight in zip(self.model.parameters(), model.parameters()):
            if id(original) in self.weight_entries:
                weight.data = weight.new_tensor(natural[self.weight_entries[id(original)]]).reshape(weight.shape)
        return model
