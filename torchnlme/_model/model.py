"""The base class of models."""

import copy
import itertools
from collections.abc import Mapping
from types import FunctionType
from typing import Any, TypeVar

import torch
from torch import nn

from .._errors import ModelError, listed
from .mixture import Mixture
from .parameters import Declaration, Individual, fixed, number, restored

Declared = TypeVar("Declared", bound=Declaration)

_MODULE_INTERNALS = frozenset(vars(nn.Module()))
_FORGOT_INIT = "{}.__init__ must call super().__init__() first, before it declares any parameter."


class Model(nn.Module):
    """A nonlinear mixed-effects model, written for one subject.

    Declare parameters in `__init__`. `forward(p, x)` gets the subject's parameters as `p.name` and its columns as
    `x.name`, and returns a distribution over the rows, or a dict of them keyed by endpoint.

    >>> class Decay(nlme.Model):  # doctest: +SKIP
    ...     def __init__(self):
    ...         super().__init__()
    ...         self.V, self.k = nlme.LogNormal(10.0), nlme.LogNormal(0.1)
    ...         self.error = nlme.AdditiveError(1.0)
    ...
    ...     def forward(self, p, x):
    ...         return self.error(x.dose / p.V * torch.exp(-p.k * x.time))
    """

    def __init__(self) -> None:
        super().__init__()
        self._correlations: dict[tuple[str, str], float] = {}
        self._repeats: dict[Any, bool] = {}  # After a fit: whether each event endpoint's events could repeat.

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, (nn.Module, nn.Parameter)):
            if "_modules" not in self.__dict__:
                raise ModelError(_FORGOT_INIT.format(type(self).__name__))
            if hasattr(type(self), name) or name == "training":
                raise ModelError(
                    f"A parameter cannot be called {name!r}: the model has a method of that name. Rename it."
                )
        super().__setattr__(name, value)

    def correlate(self, *names: str, start: Mapping[tuple[str, str], float] | None = None) -> None:
        """Give these parameters' random effects a full covariance block.

        `start` maps a pair of names to its starting correlation, which may be `fixed`. The others start at 0. A
        block that borrows all its omegas from another shares that one's correlations too.
        """
        declared = individual_parameters(self)
        if len(set(names)) < max(len(names), 2):
            raise ModelError(f"correlate needs the names of two or more different parameters; it got {names}.")
        for name in names:
            check_correlated(name, declared)
            if any(name in pair for pair in self._correlations):
                raise ModelError(
                    f"{name} is already in a correlated block. Name the whole block in one call to correlate."
                )
        ordered = [name for name in declared if name in names]
        block = dict.fromkeys(itertools.combinations(ordered, 2), 0.0)
        for given, value in (start or {}).items():
            pair = next((pair for pair in block if given in (pair, pair[::-1])), None)
            if pair is None:
                raise ModelError(f"start= has {given!r}, which is not a pair of the correlated names {names}.")
            block[pair] = number(value, f"The correlation of {pair[0]} and {pair[1]}", -1, 1, closed=True)
        self._correlations |= block

    def get_extra_state(self) -> dict[str, list[list[Any]]]:
        pairs = [[*pair, {"fixed": float(r)} if isinstance(r, fixed) else r] for pair, r in self._correlations.items()]
        return {"correlations": pairs, "repeats": [list(item) for item in self._repeats.items()]}

    def set_extra_state(self, state: dict[str, list[list[Any]]]) -> None:
        self._correlations = {(first, second): restored(value) for first, second, value in state["correlations"]}
        self._repeats = {pair[0]: pair[1] for pair in state["repeats"]}


def check_correlated(name: str, declared: dict[str, Individual]) -> None:
    if name not in declared:
        raise ModelError(f"correlate names {name!r}, which is not declared before it. Choose from {listed(declared)}.")
    if not declared[name].omega:
        raise ModelError(f"{name} has no random effect (omega=0), so it cannot be correlated. Give it an omega.")


def lender(name: str, declared: dict[str, Individual]) -> str:
    """The parameter whose omega this one has: itself, or the one that it names."""
    other = declared[name].omega
    if not isinstance(other, str):
        return name
    if other not in declared or isinstance(declared[other].omega, str) or not declared[other].omega:
        raise ModelError(f"{name} has omega={other!r}, which must name a parameter that has an omega of its own.")
    return other


def check_copies(copies: dict[tuple[str, str], tuple[str, str]], pairs: dict[tuple[str, str], float]) -> None:
    """`copies` are the correlated pairs that borrow an omega, with their lenders; `pairs` are the rest."""
    for pair, original in copies.items():
        block = {name for each in copies if {*each} & {*pair} for name in each}
        lent = {name for each in pairs if {*each} & {*original} for name in each}
        if original not in pairs or len(block) != len(lent) or block & lent:
            raise ModelError(
                f"The block of {pair[0]} and {pair[1]} borrows omegas, so it must borrow those of one whole "
                "correlated block, in that block's order."
            )


def _declared(model: Model, kind: type[Declared], what: str) -> dict[str, Declared]:
    declared: dict[str, Declared] = {}
    for name, module in model.named_modules(remove_duplicate=False):
        if isinstance(module, kind):
            if "." in name:
                raise ModelError(f"{name} is inside a sub-module. Declare {what} on the model itself.")
            if module in declared.values():
                raise ModelError(f"{name} shares its declaration with another parameter. Give each its own.")
            declared[name] = module
    return declared


def individual_parameters(model: Model) -> dict[str, Individual]:
    """The model's individual parameters, in order of declaration."""
    if isinstance(model, type) and issubclass(model, Model):
        raise ModelError(f"Pass an instance, {model.__name__}(), not the class.")
    if not isinstance(model, Model):
        raise ModelError(f"The model must be an instance of a subclass of nlme.Model; it is {type(model).__name__}.")
    if "_correlations" not in model.__dict__:
        raise ModelError(_FORGOT_INIT.format(type(model).__name__))
    return _declared(model, Individual, "individual parameters")


def as_model(model: Any) -> Model:
    """The fitted function of a Pyro fit stands for the model that it was compiled as."""
    return model._as_model() if hasattr(model, "_as_model") else model


def mixtures(model: Model) -> dict[str, Mixture]:
    return _declared(model, Mixture, "mixtures")


def _held(value: Any) -> list[Any]:
    """What a plain attribute refers to: a container's items, or a function's closure."""
    if isinstance(value, (dict, list, tuple)):
        return [
            each for item in (value.values() if isinstance(value, dict) else value) for each in (item, *_held(item))
        ]
    cells = value.__closure__ or () if isinstance(value, FunctionType) else ()
    return [cell.cell_contents for cell in cells if "empty" not in repr(cell)]


def _is_estimable(value: Any) -> bool:
    parts = [*value.modules(), *value.parameters()] if isinstance(value, nn.Module) else [value]
    return any(
        isinstance(part, Declaration) or (isinstance(part, nn.Parameter) and part.requires_grad) for part in parts
    )


def working_copy(model: Model, device: torch.device, dtype: torch.dtype) -> Model:
    """A copy on this device and dtype, in eval mode. Parameters that the copy would not estimate are refused."""
    individual_parameters(model)
    known = {id(each) for each in (*model.modules(), *model.parameters())}
    for path, module in model.named_modules():
        for name, value in vars(module).items():
            if name in _MODULE_INTERNALS:
                continue
            where, held = f"self.{path}{'.' * bool(path)}{name}", _held(value)
            if isinstance(value, FunctionType) and any(id(each) in known for each in held):
                raise ModelError(
                    f"{where} is a function that refers to the model, "
                    "and would not see its fitted values. Make it a method."
                )
            if not isinstance(value, FunctionType) and any(
                _is_estimable(each) and id(each) not in known for each in held
            ):
                raise ModelError(
                    f"{where} is a plain {type(value).__name__}, "
                    "whose parameters would not be estimated. Give each its "
                    "own attribute, or use nn.ModuleList or nn.ParameterList."
                )
    copied = copy.deepcopy(model).to(device, dtype).eval()
    for module in copied.modules():
        for name, value in vars(module).items():
            if isinstance(value, torch.Tensor):
                vars(module)[name] = value.to(device, dtype if value.is_floating_point() else value.dtype)
    return copied
