"""The population model: from theta and a subject's standardised random effects u to its parameters.

On the transformed scale, phi = coefficients(theta) @ terms + factor(theta) @ u, with u standard normal.
"""

import copy
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from .._errors import DataError, ModelError
from .._model.links import IDENTITY, LOG, Link
from .._model.model import Model, check_correlated, individual_parameters
from .._model.parameters import fixed
from .._model.residual import ErrorModel
from .._model.table import Table
from .._model.terms import Term
from .._model.views import Columns, internal
from .._native.control import hold
from .coordinates import AT_BOUND, Coordinate, Coordinates, Kind
from .correlation import Correlations

_NEAR_BOUND = 0.1  # standard errors


class Population(Coordinates):
    def __init__(self, model: Model, table: Table, device: torch.device) -> None:
        self.model, self._table = model, table
        self.declared = individual_parameters(model)
        self._entries: list[Coordinate] = []
        self._declare_means()
        self._declare_variances()
        self._declare_modules()
        super().__init__(self._entries, device)
        self._last: tuple[Tensor, Tensor, Tensor] | None = None
        absent = len(self.entries)
        slots = [[row.get(term, absent) for term in range(len(self._terms))] for row in self.coefficient_slots]
        self._coefficients = self.index(slots).reshape(-1)
        self._sds = self.index(self.sd_slots)
        self.owners = self.index([list(self.declared).index(name) for name, _ in self.effects])
        self.terms = torch.from_numpy(np.stack(list(self._terms.values()), 1)).to(device)
        self._between = self.tensor([occasion is None for _, occasion in self.effects])

    def _add(self, name: str, kind: Kind, value: float, link: Link = IDENTITY, random: bool = False) -> int:
        start = link.to_line(value) if value > link.lower else -math.inf
        self._entries.append(Coordinate(name, kind, start, isinstance(value, fixed), link, random))
        return len(self._entries) - 1

    def _declare_means(self) -> None:
        table = self._table
        self._terms = {"": np.ones(len(table.subjects))}
        self.coefficient_slots: list[dict[int, int]] = []
        for name, declared in self.declared.items():
            random = bool(declared.omega)
            slots = {0: self._add(name, "typical", declared.value, declared._link, random)}
            expanded = {}
            for text, start in declared.covariates.items():
                for term, values in Term(text).expand(table.records, declared._levels).items():
                    if term not in self._terms:
                        remedy = (
                            "A covariate term needs one value a subject: use it in forward instead, "
                            f"as a factor of p.{name}."
                        )
                        self._terms[term] = table.by_subject(values, f"the term {text!r}", remedy)
                        table.add(("term", term), values)
                    expanded[term] = declared.covariates.get(term, start)
            for term, start in expanded.items():
                slots[list(self._terms).index(term)] = self._add(
                    f"beta_{name}_{term}", "coefficient", start, random=random
                )
            declared.covariates = expanded
            self.coefficient_slots.append(slots)

    def _declare_variances(self) -> None:
        table, pairs = self._table, self.model._correlations
        for name in itertools.chain(*pairs):
            check_correlated(name, self.declared)
        # A standard deviation has a sign here, so that zero is an ordinary point that Newton's method can reach.
        # Beside a fixed correlation a change of sign would change the model, so there it is on the log scale.
        signless = {name for pair, value in pairs.items() if isinstance(value, fixed) and value for name in pair}
        self.effects: list[tuple[str, int | None]] = []  # The parameter, and the occasion if it is not an eta.
        self.sd_slots: list[int] = []
        for name, declared in self.declared.items():
            if declared.omega:
                self.effects.append((name, None))
                link = LOG if name in signless else IDENTITY
                self.sd_slots.append(self._add(f"omega_{name}", "omega", declared.omega, link, random=True))
        self._logged = [effect for effect, (name, _) in enumerate(self.effects) if name in signless]
        varying = {name: declared.iov for name, declared in self.declared.items() if declared.iov}
        if varying:
            if "occasion" not in table.records.roles:
                raise DataError(
                    f"{next(iter(varying))} has iov, but {table.records.source} has no occasion column. "
                    "Name one with read_data(..., occasion=)."
                )
            occasions = table.occasions()
            table.add(("occasion",), occasions)
            for name, start in varying.items():
                self.effects += [(name, occasion) for occasion in range(int(occasions.max()) + 1)]
                self.sd_slots += [self._add(f"iov_{name}", "iov", start, random=True)] * (int(occasions.max()) + 1)
        numbered = {(self.effects.index((a, None)), self.effects.index((b, None))): r for (a, b), r in pairs.items()}
        self.correlations = Correlations(len(self.effects), numbered, len(self._entries))
        for (first, second), value, start in zip(pairs, pairs.values(), self.correlations.starts):
            name = f"corr_{first}_{second}"
            self._entries.append(Coordinate(name, "correlation", start, isinstance(value, fixed), random=True))

    def _declare_modules(self) -> None:
        self.errors: dict[tuple[ErrorModel, str], int] = {}
        self._weights: dict[int, slice] = {}
        for path, module in self.model.named_modules():
            if isinstance(module, ErrorModel):
                for name in module._fields:
                    self.errors[module, name] = self._add(
                        f"{path}.{name}", "error", getattr(module, name), module._link_of(name)
                    )
        for path, weight in self.model.named_parameters():
            if weight.requires_grad:
                first = len(self._entries)
                for index, value in zip(np.ndindex(*weight.shape), weight.detach().reshape(-1).tolist()):
                    self._add(path + (f"[{','.join(map(str, index))}]" if index else ""), "other", value)
                self._weights[id(weight)] = slice(first, len(self._entries))
        names = [entry.name for entry in self._entries]
        if len(set(names)) < len(names):
            raise ModelError(f"Two estimates would be called {max(names, key=names.count)}. Rename one parameter.")

    def coefficients(self, values: Tensor) -> Tensor:
        """`[parameters, terms]`, from the complete vector. The first term is the constant."""
        return values.index_select(0, self._coefficients).reshape(len(self.declared), len(self._terms))

    def sds(self, values: Tensor) -> Tensor:
        sds = values.index_select(-1, self._sds)
        if not self._logged:
            return sds
        return torch.stack([sd.exp() if effect in self._logged else sd for effect, sd in enumerate(sds.unbind(-1))], -1)

    def factor(self, values: Tensor) -> Tensor:
        """The lower triangular root of the random effects' covariance."""
        return self.sds(values)[:, None] * self.correlations.root(values)

    def effect_coefficients(self, values: Tensor) -> Tensor:
        """`[effects, terms]`: the mean that each effect varies around is this times the subject's terms."""
        return self.coefficients(values).index_select(0, self.owners) * self._between.to(values.dtype)[:, None]

    def effects_at(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """`effect_coefficients` and `factor`. An iteration asks for one theta's several times, so the last is kept."""
        if self._last is None or self._last[0] is not theta:
            values = self.complete(theta)
            self._last = theta, self.effect_coefficients(values), self.factor(values)
        return self._last[1:]

    def individual(
        self, values: Tensor, u: Tensor, x: Columns, centred: Sequence[bool] = ()
    ) -> tuple[dict[str, Tensor], Tensor, Tensor]:
        """A subject's parameters for `forward`; the same as a vector, without occasions; and the log density of u.

        `centred` changes no value, only the derivatives in theta. They hold a centred effect's phi still, which keeps
        the model out of them. For the others they hold u still, which stays accurate as a variance goes to zero.
        """
        terms = torch.stack(
            [torch.ones_like(values[0])] + [internal(x, ("term", term))[0] for term in list(self._terms)[1:]]
        )
        means, factor = self.coefficients(values) @ terms, self.factor(values)
        phi = dict(zip(self.declared, means.unbind()))
        log_density = values.new_full((), -0.5 * len(self.effects) * math.log(2 * math.pi))
        if any(centred):
            held = hold(factor) @ u
            matrix, still = self._frame(factor, centred), self._frame(hold(factor), centred)
            drift = self.effect_coefficients(hold(values) - values) @ terms
            drift = (
                torch.stack([each * is_held for each, is_held in zip(drift.unbind(), centred)])
                if not all(centred)
                else drift
            )
            u = torch.linalg.solve_triangular(matrix, (still @ u + drift)[:, None], upper=False)[:, 0]
            log_density = log_density + (still.diagonal().abs().log() - matrix.diagonal().abs().log()).sum()
        moving = factor @ u
        kappas: dict[str, list[Tensor]] = {}
        for effect, (name, occasion) in enumerate(self.effects):
            is_held = any(centred) and centred[effect]
            if occasion is None:
                phi[name] = hold(phi[name]) + held[effect] if is_held else phi[name] + moving[effect]
            else:
                kappas.setdefault(name, []).append(held[effect] if is_held else moving[effect])
        natural = {name: declared._link.to_natural(phi[name]) for name, declared in self.declared.items()}
        vector = torch.stack(list(natural.values())) if natural else values[:0]
        for name, each in kappas.items():
            kappa = torch.stack(each).gather(0, internal(x, ("occasion",)).long())
            natural[name] = self.declared[name]._link.to_natural(phi[name] + kappa)
        return natural, vector, log_density - 0.5 * (u * u).sum()

    def _frame(self, factor: Tensor, centred: Sequence[bool]) -> Tensor:
        """From u to what is held still: eta for a centred effect, u for any other."""
        if all(centred):
            return factor
        identity = torch.eye(len(centred), dtype=factor.dtype, device=factor.device)
        return torch.stack([(factor if held else identity)[effect] for effect, held in enumerate(centred)])

    def transport(self, old: Tensor, new: Tensor, centred: Sequence[bool]) -> tuple[Tensor, Tensor]:
        (before, source), (after, target) = self.effects_at(old), self.effects_at(new)
        drift = before - after
        if not all(centred):
            drift = drift * self.tensor(centred)[:, None]
        source, target = self._frame(source, centred), self._frame(target, centred)
        solved = torch.linalg.solve_triangular(target, torch.cat([source, drift], 1), upper=False)
        return solved[:, : len(centred)], self.terms @ solved[:, len(centred) :].T

    @functools.cached_property
    def _weight_owners(self) -> list[tuple[dict, str, Tensor]]:
        return [
            (module._parameters, name, weight)
            for module in self.model.modules()
            for name, weight in module._parameters.items()
            if weight is not None and id(weight) in self._weights
        ]

    @contextmanager
    def installed(self, values: Tensor) -> Iterator[None]:
        """While it lasts, the model's error models and weights read their values from this complete vector."""
        changes = [
            (vars(module), name, self.entries[slot].link.to_natural(values[slot]))
            for (module, name), slot in self.errors.items()
        ]
        changes += [
            (owner, name, values[self._weights[id(old)]].reshape(old.shape)) for owner, name, old in self._weight_owners
        ]
        originals = [owner[name] for owner, name, _ in changes]
        try:
            for owner, name, value in changes:
                owner[name] = value
            yield
        finally:
            for (owner, name, _), original in zip(changes, originals):
                owner[name] = original

    def natural(self, theta: Tensor) -> Tensor:
        natural = super().natural(theta)
        if self.correlations.pairs:
            values = self.complete(theta)
            natural[..., self.correlations.slots] = self.correlations.natural(values, self.sds(values))
        natural[..., self._sds] = natural[..., self._sds].abs()
        return natural

    def dependents(self, position: int) -> list[int]:
        entry = self.free[position]
        names = (f"omega_{entry.name}", f"iov_{entry.name}") if entry.kind == "typical" else ()
        return [other for other, each in enumerate(self.free) if each.name in names]

    def bounds(self, theta: Tensor, se: Tensor) -> dict[int, str]:
        found = super().bounds(theta, se)
        natural = self.natural(theta)[self.free_positions].tolist()
        for position, (entry, value, error) in enumerate(zip(self.free, theta.tolist(), se.tolist())):
            if entry.kind in ("omega", "iov") and entry.link is IDENTITY and abs(value) < _NEAR_BOUND * error:
                found[position] = f"{AT_BOUND}, 0"
            elif entry.kind == "correlation" and abs(math.cos(value)) < _NEAR_BOUND * min(error, 3.0):
                whole = abs(natural[position]) > 0.99
                found[position] = (
                    f"{AT_BOUND}, {natural[position]:+.0f}" if whole else f"{AT_BOUND}, where its block is singular"
                )
        return found

    def fitted(self, theta: Tensor) -> Model:
        """A copy of the model that holds these values."""
        natural = [fixed(v) if entry.fixed else v for entry, v in zip(self.entries, self.natural(theta).tolist())]
        named = {entry.name: value for entry, value in zip(self.entries, natural)}
        twins: dict[int, object] = {}
        model = copy.deepcopy(self.model, twins).to("cpu", torch.float64)
        for name, declared in individual_parameters(model).items():
            declared.value = min(
                max(named[name], math.nextafter(declared._link.lower, 1)), math.nextafter(declared._link.upper, 0)
            )
            declared.value = fixed(self.declared[name].value) if isinstance(named[name], fixed) else declared.value
            declared.omega, declared.iov = named.get(f"omega_{name}", 0.0), named.get(f"iov_{name}", 0.0)
            declared.covariates = {term: named[f"beta_{name}_{term}"] for term in declared.covariates}
        for pair, value in model._correlations.items():
            model._correlations[pair] = value if isinstance(value, fixed) else named["corr_{}_{}".format(*pair)]
        for (module, name), slot in self.errors.items():
            if not self.entries[slot].fixed:
                setattr(twins[id(module)], name, natural[slot])
        for original, weight in zip(self.model.parameters(), model.parameters()):
            if id(original) in self._weights:
                weight.data = weight.new_tensor(natural[self._weights[id(original)]]).reshape(weight.shape)
        return model
