"""Rewrites effects that are not centred, such as `mean + omega * eta` or `typical * eta.exp()`, as centred ones.

While an effect is read in only one place, where it is shifted or stretched, the result is as good a normal effect. Its
mean and SD then hold the parameters, which so get closed-form M-steps.
"""

from typing import NamedTuple

from .expressions import Expressions, Node, plain
from .reading import Form, Reading


class _Growth(NamedTuple):
    """`node` is shift + stretch * effect; or if it has a `factor`, the exponential of that, times the factor."""

    node: int
    shift: int
    stretch: int
    factor: int | None = None


def _factors(expressions: Expressions, node: int) -> list[int]:
    op, _, operands = expressions[node]
    return [each for operand in operands for each in _factors(expressions, operand)] if op == "mul" else [node]


def _times(expressions: Expressions, node: int, stretch: int) -> int:
    """A zero must not seem to read the stretch."""
    return node if node == expressions.zero else expressions.apply("mul", node, stretch)


def _is_shift(reading: Reading, node: int) -> bool:
    """Whether it has one value a subject, and reads no effect."""
    leaves = [reading.expressions[each] for each in reading.expressions.needed([node])]
    steady = (reading.columns.complete(each.detail)[1] for each in leaves if each.op == "column")
    return all(each.op != "effect" for each in leaves) and all(steady)


def _grown(reading: Reading, growth: _Growth, parent: int) -> _Growth | None:
    expressions, apply = reading.expressions, reading.expressions.apply
    op, detail, operands = expressions[parent]
    other = next((each for each in operands if each != growth.node), None)
    if op == "exp" and growth.factor is None:
        return growth._replace(node=parent, factor=expressions.one)
    if other is None or detail != plain(2):
        return None
    if op == "mul" and growth.factor is not None:
        shift, factor = growth.shift, growth.factor
        for each in _factors(expressions, other):
            if expressions[each].op == "exp" and _is_shift(reading, each):
                shift = apply("add", shift, apply("log", each))
            elif _is_shift(reading, each):
                factor = apply("mul", factor, each)
            else:
                return None
        return _Growth(parent, shift, growth.stretch, factor)
    if growth.factor is not None or not _is_shift(reading, other):
        return None
    if op == "add":
        return _Growth(parent, apply("add", growth.shift, other), growth.stretch)
    if op == "mul" and expressions[other].op in ("exp", "sqrt"):
        return _Growth(parent, _times(expressions, growth.shift, other), apply("mul", growth.stretch, other))
    return None


def _absorbed(reading: Reading, form: Form, effect: int) -> Form:
    expressions, apply = reading.expressions, reading.expressions.apply
    leaf = expressions.add(Node("effect", effect))
    roots = [*form.locs, *form.scales, *(root for own in form.arguments for root in own)]
    needed, growth = expressions.needed(roots), _Growth(leaf, expressions.zero, expressions.one)
    has_mean = bool(expressions.unknowns[form.locs[effect]])
    while not has_mean and growth.node not in roots:
        parents = [node for node in needed if growth.node in expressions[node].operands]
        if len(parents) != 1 or (grown := _grown(reading, growth, parents[0])) is None:
            break
        growth = grown
        has_mean = growth.factor is not None and bool(expressions.unknowns[growth.shift])
    if not (expressions.unknowns[growth.shift] or expressions.unknowns[growth.stretch]):
        return form

    forward = {growth.node: leaf if growth.factor is None else apply("mul", growth.factor, apply("exp", leaf))}
    backward = {leaf: apply("div", apply("sub", leaf, growth.shift), growth.stretch)}
    locs, scales = ([expressions.substituted(root, forward) for root in own] for own in (form.locs, form.scales))
    locs[effect] = apply("add", growth.shift, _times(expressions, locs[effect], growth.stretch))
    scales[effect] = apply("mul", growth.stretch, scales[effect])
    return Form(
        [[expressions.substituted(root, forward) for root in own] for own in form.arguments],
        locs,
        scales,
        [expressions.substituted(root, backward) for root in form.latents],
        form.vectors,
    )


def centred(reading: Reading, in_blocks: set[int]) -> Reading:
    """With several classes, each might absorb something else, so none does."""
    if len(reading.forms) > 1:
        return reading
    (form,) = reading.forms
    for effect in sorted(set(range(len(reading.effects))) - in_blocks):
        form = _absorbed(reading, form, effect)
    return reading._replace(forms=[form])
