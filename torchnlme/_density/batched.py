"""The torch route: `vmap` over subjects of similar length and over their draws, with `torch.func` derivatives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._model.table import Table
from .._native.control import modes
from .._native.emit import Mode
from .density import weighted_average
from .session import available_threads

Function = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]

_PADDING = 1.5  # The longest subject of a group has at most this many times the rows of the shortest.
_VALUES_AT_ONCE = 1_500_000  # draws times rows times parameters
_WORTH_THREADS = 300_000


@dataclass
class Batched:
    table: Table
    cells: Tensor
    padded: bool = True
    over_subjects: bool = True  # Python code that branches on data or on parameters needs a loop instead of vmap.
    over_draws: bool = True
    modes: tuple[str, ...] = ("reverse", "forward")

    def groups(self, lengths: np.ndarray) -> np.ndarray:
        return np.floor(np.log(lengths) / np.log(_PADDING)) if self.padded else lengths

    def padded_cells(self, subjects: np.ndarray, length: int) -> Tensor:
        """`[subjects, length, columns]`. Padding repeats the last row, with nothing observed or dosed on it."""
        device, table = self.cells.device, self.table
        lengths, starts = (
            torch.from_numpy(values[subjects, None]).to(device, non_blocking=True)
            for values in (table.lengths, table.starts)
        )
        rows = torch.arange(length, device=device)
        cells = self.cells[starts + torch.minimum(rows, lengths - 1)]
        for column in table.zero_in_padding:
            cells[..., column] *= rows < lengths
        return cells

    def _batch(
        self, function: Function, theta: Tensor, cells: Tensor, own: Tensor, draws: Tensor, at_once: int
    ) -> Tensor:
        def one_subject(cells: Tensor, own: Tensor, draws: Tensor) -> Tensor:
            if self.over_draws:
                return torch.vmap(lambda draw: function(theta, cells, own, draw))(draws)
            return torch.stack([function(theta, cells, own, draw) for draw in draws])

        def all_subjects(draws: Tensor) -> Tensor:
            if self.over_subjects:
                return torch.vmap(one_subject)(cells, own, draws)
            return torch.stack([one_subject(*each) for each in zip(cells, own, draws)])

        token, threads = modes.set(self.modes), torch.get_num_threads()
        torch.set_num_threads(available_threads() if cells.numel() * draws.shape[1] > _WORTH_THREADS else threads)
        try:
            # Without it, torch 2.13 takes a route to the gradient of `linalg.solve` that is wrong under vmap.
            with torch.enable_grad():
                return torch.cat([all_subjects(part).detach() for part in draws.split(at_once, 1)], 1)
        finally:
            modes.reset(token)
            torch.set_num_threads(threads)

    def __call__(
        self, function: Function, mode: Mode, theta: Tensor, own: Tensor, draws: Tensor, subjects: Tensor
    ) -> Tensor:
        chosen = subjects.numpy()
        lengths = self.table.lengths[chosen]
        groups, offsets = self.groups(lengths), np.cumsum(lengths) - lengths
        draws = draws.expand(len(chosen), -1, -1)
        parts, places = [], []
        for group in np.unique(groups):
            members = np.flatnonzero(groups == group)
            length = int(lengths[members].max())
            at_once = max(_VALUES_AT_ONCE // (length * max(len(theta), 1) ** (1 if "reverse" in self.modes else 2)), 1)
            for piece in np.array_split(members, min(-(-len(members) * draws.shape[1] // at_once), len(members))):
                index = torch.from_numpy(piece).to(own.device, non_blocking=True)
                result = self._batch(
                    function, theta, self.padded_cells(chosen[piece], length), own[index], draws[index], at_once
                )
                if mode == "rows":
                    member, row = np.nonzero(np.arange(length) < lengths[piece, None])
                    result, piece = result[member, :, row], offsets[piece][member] + row
                parts.append(weighted_average(result) if mode == "average" else result)
                places.append(piece)
        order = torch.from_numpy(np.argsort(np.concatenate(places))).to(own.device, non_blocking=True)
        return torch.cat(parts)[order]
