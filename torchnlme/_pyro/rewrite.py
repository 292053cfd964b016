"""Changes to the torch calls inside a model. They slow every call, so only a model that needs them gets them."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

Values = Mapping[Any, Tensor]  # Those of the `pyro.param`s: by name, or for a module's weight by its id.

_BLANKS = (torch.zeros, torch.ones, torch.empty, torch.full, torch.zeros_like, torch.empty_like, Tensor.new_zeros)
_CHECKED: dict[Any, Any] = {torch.linalg.cholesky: torch.linalg.cholesky_ex}
_CHECKED |= dict.fromkeys((torch.linalg.inv, torch.inverse, Tensor.inverse), torch.linalg.inv_ex)
_READ_DATA = vars(torch._C.TensorBase)["data"].__get__


class Rewrite(TorchFunctionMode):
    """Puts `values` in place of modules' weights, and lets `vmap` batch a few idioms over the latent values `z`."""

    def __init__(self, values: Values, z: Tensor | None = None) -> None:
        super().__init__()
        self._values, self._z = values, z

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(getattr(func, "__self__", None), "__name__", "") in ("requires_grad", "_cdata"):
            return func(*args)  # pyro.module asks these of the weight itself.
        if func == _READ_DATA:  # Pyro's own handlers read this, which vmap forbids.
            return args[0].detach()
        # A module reads its weights directly, whatever pyro.param returns, and may be out of reach in a closure.
        kwargs = kwargs or {}
        if self._values:
            args, kwargs = tree_map_only(torch.nn.Parameter, lambda p: self._values.get(id(p), p), (args, kwargs))
        if func in _CHECKED:  # One failure must not be an error for every subject and draw.
            matrix, failed = _CHECKED[func](*args, **kwargs)
            return torch.where(failed[..., None, None] > 0, torch.nan, matrix)
        if func is Tensor.__setitem__ and isinstance(args[1], Tensor) and isinstance(args[2], int | float):
            target, mask, number = args
            if mask.dtype == torch.bool and mask.ndim == target.ndim:  # As in Multinomial.
                target.masked_fill_(mask, number)
                return None
        result = func(*args, **kwargs)
        if func in _BLANKS and self._z is not None and result.is_floating_point():
            # A blank tensor that is then filled in, as in OrderedLogistic, needs room for every draw.
            return result + torch.zeros_like(self._z[0], dtype=result.dtype)
        return result
