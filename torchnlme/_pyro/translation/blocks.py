"""A multivariate normal site whose covariance is free, as a block of correlated effects with closed-form M-steps.

The model then estimates SDs and correlations. The function's own parameters follow from those by Newton's method,
whichever way it builds its matrix.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from .expressions import Expressions, Node
from .reading import Form, Reading, Vector

_STEPS, _DIFFERENCE, _SOLVED = 40, 1e-6, 1e-12


class NeedsOwnParameters(Exception):
    """A block has a prior, or ends at a bound. Both are in terms of the function's own parameters."""


class Block(NamedTuple):
    expressions: Expressions
    effects: list[int]
    root: list[list[int]]  # The rows of the covariance's lower triangular root, each up to the diagonal.
    positions: list[int]  # The coordinates of the function's theta that it reads.

    def root_at(self, own: Tensor) -> Tensor:
        """From `[..., positions]` to `[..., effects, effects]`."""
        nodes = [node for row in self.root for node in row]
        values = self.expressions.evaluate(nodes, lambda node: own[..., self.positions.index(node.detail)])
        root = own.new_zeros(*own.shape[:-1], len(self.root), len(self.root))
        for number, row in enumerate(self.root):
            for column, node in enumerate(row):
                root[..., number, column] = values[node]
        return root

    def solve(self, root: Tensor, start: Tensor) -> Tensor:
        """The coordinates that give this root's covariance; NaN if none are found."""
        target = _on_the_line(root * root.diagonal(0, -2, -1).sign()[..., None, :])
        own, shifts = start.expand(target.shape), _DIFFERENCE * torch.eye(len(start), dtype=start.dtype)
        for _ in range(_STEPS):
            here = _on_the_line(self.root_at(own))
            solved = (target - here).abs().amax(-1, keepdim=True) < _SOLVED
            if solved.all():
                break
            slopes = (_on_the_line(self.root_at(own[..., None, :] + shifts)) - here[..., None, :]).mT / _DIFFERENCE
            step = torch.linalg.solve_ex(slopes, target - here)[0]
            # A step may at most double a coordinate, or move it by 1.
            own = own + step / (step.abs() / own.abs().clamp(min=1)).amax(-1, keepdim=True).clamp(min=1)
        return torch.where(solved, own, torch.nan)


def _on_the_line(root: Tensor) -> Tensor:
    """Numbers without units, in which the usual ways to build a root are close to linear."""
    diagonal = root.diagonal(0, -2, -1)
    rows, columns = torch.tril_indices(root.shape[-1], root.shape[-1], -1)
    return torch.cat([diagonal.log(), (root / diagonal[..., None])[..., rows, columns].asinh()], -1)


def _centred(expressions: Expressions, form: Form, vector: Vector) -> tuple[Form, Block] | None:
    forward = {value: expressions.add(Node("effect", effect)) for value, effect in zip(vector.values, vector.effects)}

    def written(roots: list[int]) -> list[int]:
        return [expressions.substituted(root, forward) for root in roots]

    locs = [vector.locs[vector.effects.index(at)] if at in vector.effects else loc for at, loc in enumerate(form.locs)]
    arguments = [written(own) for own in form.arguments]
    centred = Form(arguments, written(locs), written(form.scales), written(form.latents), form.vectors)
    elsewhere = expressions.needed(itertools.chain(*arguments, centred.locs, centred.scales, centred.latents))
    entries = list(itertools.chain(*vector.root))
    read = [node for node in expressions.needed(entries) if not expressions[node].operands]
    leaves = [node for node in read if expressions[node].op != "number"]
    if len(leaves) != len(entries) or any(expressions[leaf].op != "theta" or leaf in elsewhere for leaf in leaves):
        return None
    return centred, Block(expressions, vector.effects, vector.root, [expressions[leaf].detail for leaf in leaves])


def in_blocks(reading: Reading) -> tuple[Reading, list[Block]]:
    if len(reading.forms) > 1:
        return reading, []
    (form,), blocks = reading.forms, []
    for vector in form.vectors:
        # Its mean must read no effect, since an earlier block gives those another meaning.
        independent = all(reading.expressions[node].op != "effect" for node in reading.expressions.needed(vector.locs))
        if independent and len(vector.effects) > 1 and (found := _centred(reading.expressions, form, vector)):
            form = found[0]
            blocks.append(found[1])
    return reading._replace(forms=[form]), blocks
