"""The torch route: `vmap` over subjects of similar length and over their draws, with `torch.func` derivatives."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._model.table import Table
from .._native.control import jacobian, modes
from .compiled import Function
from .jobs import Job
from .session import available_threads

_PADDING = 1.5  # The longest subject of a group has at most this many times the rows of the shortest.
_VALUES_AT_ONCE = 1_500_000  # draws times rows times inputs
_WORTH_THREADS = 300_000


def with_gradients(function: Function, job: Job) -> Function:
    """The job's results, from a subject's cells and its vectors joined in one."""

    def results(cells: Tensor, joined: Tensor) -> Tensor:
        vectors = list(joined.unflatten(0, (job.vectors, len(joined) // job.vectors)).unbind())
        if not job.gradients:
            return function(cells, *vectors)

        def first(moving: Tensor) -> tuple[Tensor, Tensor]:
            moved = dict(zip(job.gradients, moving.unflatten(0, (len(job.gradients), len(vectors[0]))).unbind()))
            outputs = function(cells, *(moved.get(number, vector) for number, vector in enumerate(vectors)))
            return outputs[0], outputs

        _, gradient, outputs = jacobian(first, torch.cat([vectors[number] for number in job.gradients]))
        return torch.cat([outputs, gradient])

    return results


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

    def _batch(self, function: Function, cells: Tensor, draws: Tensor, at_once: int) -> Tensor:
        def one_subject(cells: Tensor, draws: Tensor) -> Tensor:
            if self.over_draws:
                return torch.vmap(lambda draw: function(cells, draw))(draws)
            return torch.stack([function(cells, draw) for draw in draws])

        def all_subjects(draws: Tensor) -> Tensor:
            if self.over_subjects:
                return torch.vmap(one_subject)(cells, draws)
            return torch.stack([one_subject(*each) for each in zip(cells, draws)])

        token, threads = modes.set(self.modes), torch.get_num_threads()
        torch.set_num_threads(available_threads() if cells.numel() * draws.shape[1] > _WORTH_THREADS else threads)
        try:
            # Without it, torch 2.13 takes a route to the gradient of `linalg.solve` that is wrong under vmap.
            with torch.enable_grad():
                return torch.cat([all_subjects(part).detach() for part in draws.split(at_once, 1)], 1)
        finally:
            modes.reset(token)
            torch.set_num_threads(threads)

    def __call__(self, function: Function, job: Job, draws: Tensor, subjects: Tensor) -> Tensor:
        """As `ModelDensity.run`, with the vectors joined in `draws`."""
        chosen, function = subjects.numpy(), with_gradients(function, job)
        lengths = self.table.lengths[chosen]
        groups, offsets = self.groups(lengths), np.cumsum(lengths) - lengths
        draws = draws.expand(len(chosen), -1, -1)
        width = max(draws.shape[2], 1) * (1 if "reverse" in self.modes else 4)
        parts, places = [], []
        for group in np.unique(groups):
            members = np.flatnonzero(groups == group)
            length = int(lengths[members].max())
            at_once = max(_VALUES_AT_ONCE // (length * width), 1)
            for piece in np.array_split(members, min(-(-len(members) * draws.shape[1] // at_once), len(members))):
                index = torch.from_numpy(piece).to(draws.device, non_blocking=True)
                result = self._batch(function, self.padded_cells(chosen[piece], length), draws[index], at_once)
                if job.by_row:
                    member, row = np.nonzero(np.arange(length) < lengths[piece, None])
                    result, piece = result[member, :, row], offsets[piece][member] + row
                parts.append(result)
                places.append(piece)
        order = torch.from_numpy(np.argsort(np.concatenate(places))).to(draws.device, non_blocking=True)
        return torch.cat(parts)[order]
