"""The neural networks that a Pyro function calls."""

import copy
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

from pyro.nn import PyroModule
from pyro.poutine.messenger import Messenger
from torch import nn
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook

from .._density.networks import find_networks
from .parameters import Found


class Net(NamedTuple):
    module: nn.Module  # The user's own.
    weights: dict[str, nn.Parameter]  # By their Pyro names, in the module's order.

    @property
    def size(self) -> int:
        return sum(each.numel() for each in self.weights.values())

    @property
    def title(self) -> str:
        """The name that Pyro has for the module."""
        own = next(name for name, each in self.module.named_parameters() if each.requires_grad)
        return next(iter(self.weights)).removesuffix(own).rstrip(".$")


class Calls(Messenger):
    """Notes the modules that are called, each before those inside it, and which of them hold a sample site."""

    def __init__(self) -> None:
        super().__init__()
        self._called: dict[nn.Module, None] = {}
        self._running: list[nn.Module] = []
        self._sampling: set[nn.Module] = set()
        self._hooks = ExitStack()

    def __enter__(self) -> "Calls":
        self._hooks.enter_context(register_module_forward_pre_hook(self._begin))
        self._hooks.enter_context(register_module_forward_hook(self._end, always_call=True))
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        self._hooks.close()
        super().__exit__(*error)

    def _begin(self, module: nn.Module, _: Any) -> None:
        self._called[module] = None
        self._running.append(module)

    def _end(self, *_: Any) -> None:
        self._running.pop()

    def _pyro_sample(self, message: Any) -> None:
        self._sampling.update(self._running)

    def networks(self, found: Found) -> list[Net]:
        """The outermost modules that a `Model` would take for networks, if all their weights are to be fitted."""
        names = {id(value): name for name, (value, _) in found.items()}
        nets = []
        for module in self._called:
            weights = [each for each in module.parameters() if each.requires_grad]
            is_plain = module not in self._sampling and not any(map(_has_pyro_params, module.modules()))
            if is_plain and all(id(each) in names for each in weights) and find_networks(nn.ModuleList([module])):
                nets.append(Net(module, {names.pop(id(each)): each for each in weights}))
        return nets


def _has_pyro_params(module: nn.Module) -> bool:
    return isinstance(module, PyroModule) and bool(module._pyro_params)


def outside_pyro(module: nn.Module) -> nn.Module:
    """A copy in which a `PyroModule` reads its own weights, not those of the parameter store."""
    twin = copy.deepcopy(module)
    plain: dict[str, Callable[..., Any]] = {
        name: getattr(nn.Module, name)
        for name in ("__call__", "__getattr__", "__setattr__", "__delattr__", "__reduce__")
    }
    for each in twin.modules():
        if isinstance(each, PyroModule):
            object.__setattr__(each, "__class__", type(type(each).__name__, (type(each),), plain))
    return twin
