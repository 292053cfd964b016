"""What a model declares, as the entries of the population's vector of parameters."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import DataError, ModelError
from .._model.links import IDENTITY, LOG, Link
from .._model.mixture import Mixture
from .._model.model import Model, check_copies, check_correlated, individual_parameters, lender, mixtures
from .._model.parameters import Individual, fixed
from .._model.residual import ErrorModel
from .._model.table import Table
from .._model.terms import Term
from .coordinates import Coordinate, Kind
from .correlation import Correlations
from .networks import Network, find_networks
from .shares import Shares


def elements(path: str, weight: Tensor) -> Iterator[tuple[str, float]]:
    """Each by its name among the estimates."""
    for index, value in zip(np.ndindex(*weight.shape), weight.detach().reshape(-1).tolist()):
        yield path + (f"[{','.join(map(str, index))}]" if index else ""), value


class Declarations:
    """A **slot** is a position among the entries."""

    def __init__(self, model: Model, table: Table, networks: bool) -> None:
        self.model, self._table = model, table
        self.declared = individual_parameters(model)
        self._entries: list[Coordinate] = []
        self._declare_means()
        self._declare_variances()
        of_mixtures = self._declare_mixtures()
        self._declare_modules(find_networks(model) if networks else {})
        self._add_inputs(of_mixtures)

    def _add(self, name: str, kind: Kind, value: float, link: Link = IDENTITY, random: bool = False) -> int:
        start = link.to_line(value) if value > link.lower else -math.inf
        self._entries.append(Coordinate(name, kind, start, isinstance(value, fixed), link, random))
        return len(self._entries) - 1

    def _expanded(self, declared: Individual | Mixture, remedy: str) -> dict[str, Any]:
        """Its covariates with a term for each level of a category. The terms' values are kept."""
        table, expanded = self._table, {}
        for text, start in declared.covariates.items():
            for term, values in Term(text).expand(table.records, declared._levels).items():
                if term not in self._terms:
                    self._terms[term] = table.by_subject(values, f"the term {text!r}", remedy)
                expanded[term] = declared.covariates.get(term, start)
        return expanded

    def term_values(self, term: str) -> np.ndarray:
        return self._terms[term]

    def _add_coefficients(self, owner: str, starts: dict[str, float], random: bool) -> dict[int, int]:
        columns = {term: number for number, term in enumerate(self._terms)}
        return {
            columns[term]: self._add(f"beta_{owner}_{term}", "coefficient", start, random=random)
            for term, start in starts.items()
        }

    def _declare_means(self) -> None:
        self._terms = {"": np.ones(len(self._table.subjects))}
        self.coefficient_slots: list[dict[int, int]] = []  # For each input, the entry that multiplies each term.
        for name, declared in self.declared.items():
            random = bool(declared.omega)
            constant = self._add(name, "typical", declared.value, declared._link, random)
            self._entries[constant].bounds = declared.bounds
            remedy = f"A covariate term needs one value a subject: use it in forward instead, as a factor of p.{name}."
            declared.covariates = self._expanded(declared, remedy)
            self.coefficient_slots.append({0: constant} | self._add_coefficients(name, declared.covariates, random))

    def _declare_variances(self) -> None:
        table, pairs = self._table, self.model._correlations
        for name in itertools.chain(*pairs):
            check_correlated(name, self.declared)
        # A standard deviation has a sign here, so that zero is an ordinary point that Newton's method can reach.
        # Beside a fixed correlation a change of sign would change the model, so there it is on the log scale.
        lenders = {name: lender(name, self.declared) for name, declared in self.declared.items() if declared.omega}
        signless = {name for pair, value in pairs.items() if isinstance(value, fixed) and value for name in pair}
        own = {
            name: self._add(f"omega_{name}", "omega", declared.omega, LOG if name in signless else IDENTITY, True)
            for name, declared in self.declared.items()
            if declared.omega and not isinstance(declared.omega, str)
        }
        # The parameter, and the occasion if it is not an eta.
        self.effects: list[tuple[str, int | None]] = [(name, None) for name in lenders]
        self.sd_slots = [own[name] for name in lenders.values()]
        self._logged = [effect for effect, name in enumerate(lenders.values()) if name in signless]
        varying = {name: declared.iov for name, declared in self.declared.items() if declared.iov}
        self.by_occasion, self.n_occasions = list(varying), 0
        if varying:
            if "occasion" not in table.records.roles:
                raise DataError(
                    f"{next(iter(varying))} has iov, but {table.records.source} has no occasion column. "
                    "Name one with read_data(..., occasion=)."
                )
            occasions = table.occasions()
            table.add(("occasion",), occasions)
            self.n_occasions = int(occasions.max()) + 1
            for name, start in varying.items():
                self.effects += [(name, occasion) for occasion in range(self.n_occasions)]
                self.sd_slots += [self._add(f"iov_{name}", "iov", start, random=True)] * self.n_occasions
        copies = {pair: (lenders[pair[0]], lenders[pair[1]]) for pair in pairs if not own.keys() >= {*pair}}
        pairs = {pair: value for pair, value in pairs.items() if pair not in copies}
        check_copies(copies, pairs)

        def numbered(pair: tuple[str, str]) -> tuple[int, int]:
            return self.effects.index((pair[0], None)), self.effects.index((pair[1], None))

        self.correlations = Correlations(
            len(self.effects),
            {numbered(pair): value for pair, value in pairs.items()},
            len(self._entries),
            {numbered(pair): numbered(original) for pair, original in copies.items()},
        )
        for (first, second), value, start in zip(pairs, pairs.values(), self.correlations.starts):
            name = f"corr_{first}_{second}"
            self._entries.append(Coordinate(name, "correlation", start, isinstance(value, fixed), random=True))

    def _declare_mixtures(self) -> list[list[dict[int, int]]]:
        """Gives each one's coefficients for the classes after the first."""
        self.mixtures: list[Shares] = []
        tilts = []
        for name, mixture in mixtures(self.model).items():
            if mixture.method is not None and not callable(getattr(self.model, mixture.method, None)):
                raise ModelError(f"The shares of {name} come from {mixture.method}, but the model has no such method.")
            self.mixtures.append(Shares(name, mixture, len(self._entries)))
            self._entries += self.mixtures[-1].entries()
            terms = mixture.covariates = self._expanded(mixture, "A subject has one class, so give it one value.")
            by_class = [dict(zip(terms, starts)) for starts in zip(*terms.values())]
            tilts.append([self._add_coefficients(f"{name}[{k}]", starts, True) for k, starts in enumerate(by_class, 1)])
        # With several mixtures, a class of the whole model is one of each.
        self.classes = list(itertools.product(*(range(shares.size) for shares in self.mixtures)))
        return tilts

    def _add_inputs(self, tilts: list[list[dict[int, int]]]) -> None:
        inputs = self.coefficient_slots
        for shares, own in zip(self.mixtures, tilts):
            shares.odds_inputs = slice(len(inputs), len(inputs) + len(shares.odds_slots))
            shares.tilt_inputs = slice(shares.odds_inputs.stop, shares.odds_inputs.stop + len(own))
            inputs += [{0: slot} for slot in shares.odds_slots] + own

    def _declare_modules(self, networks: dict[str, torch.nn.Module]) -> None:
        self.errors: dict[tuple[ErrorModel, str], int] = {}
        self.weight_entries: dict[int, slice] = {}  # By the tensor's id.
        for path, module in self.model.named_modules():
            if isinstance(module, ErrorModel):
                for name in module._fields:
                    self.errors[module, name] = self._add(
                        f"{path}.{name}", "error", getattr(module, name), module._link_of(name)
                    )
        owned = {path: [each for each in net.parameters() if each.requires_grad] for path, net in networks.items()}
        uses = Counter(id(each) for own in owned.values() for each in own)
        for path in (path for path, own in owned.items() if any(uses[id(each)] > 1 for each in own)):
            raise ModelError(f"The network {path} shares weights with another. Put both in one nn.ModuleDict.")
        for path, weight in self.model.named_parameters():
            if weight.requires_grad and id(weight) not in uses:
                self._add_weights(path, weight, "other")
        self.networks: list[Network] = []
        for path, module in networks.items():
            first = len(self._entries)
            for name, weight in module.named_parameters(path):
                if weight.requires_grad:
                    self._add_weights(name, weight, "weight")
            self.networks.append(Network(path, module, list(range(first, len(self._entries)))))
        self.weight_owners = [
            (module._parameters, name, self.weight_entries[id(weight)], weight)
            for module in self.model.modules()
            for name, weight in module._parameters.items()
            if weight is not None and id(weight) in self.weight_entries
        ]
        shared = [slot for slot, entry in enumerate(self._entries) if entry.kind in ("error", "other")]
        self.shift = min(shared, default=0) - len(self.coefficient_slots)  # From one of these entries to its input.
        self.coefficient_slots += [{0: slot} for slot in shared]
        names = [entry.name for entry in self._entries]
        if len(set(names)) < len(names):
            raise ModelError(f"Two estimates would be called {max(names, key=names.count)}. Rename one parameter.")

    def _add_weights(self, path: str, weight: Tensor, kind: Kind) -> None:
        first = len(self._entries)
        for name, value in elements(path, weight):
            self._entries.append(Coordinate(name, kind, value, derived=kind == "weight"))
        self.weight_entries[id(weight)] = slice(first, len(self._entries))
