"""Which parameters have closed-form M-steps: an effect's mean, coefficients and SD, and a residual SD.

A parameter has such a role only if nothing else reads it. Any other is a parameter without a random effect.
"""

from collections import Counter
from typing import NamedTuple

from torch import distributions as dist

from .expressions import Expressions, plain
from .reading import Form, Reading

_POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "reciprocal": -1.0}


class Summand(NamedTuple):
    factor: int  # Of data alone.
    node: int


class Spread(NamedTuple):
    """An SD that is exp(power * leaf), for a coordinate of theta."""

    leaf: int
    power: float


class Centring(NamedTuple):
    """An effect is the sum of `rest` and of a normal variable with this mean and SD."""

    mean: list[Summand]
    sd: Spread | float
    rest: list[list[Summand]]  # For each class.


class Roles(NamedTuple):
    centrings: list[Centring | None]  # For each effect.
    residuals: dict[int, Spread]  # By endpoint.
    in_spreads: set[int]  # The leaves that only the SDs of normal observations read.


def _summands(expressions: Expressions, node: int, factor: int) -> list[Summand]:
    op, detail, operands = expressions[node]
    is_data = [not expressions.unknowns[each] for each in operands]

    def times(operand: int, op: str, *others: int) -> list[Summand]:
        return _summands(expressions, operand, expressions.apply(op, factor, *others))

    if expressions.unknowns[node] and detail == plain(len(operands)):
        match op, operands:
            case "add", (a, b):
                return _summands(expressions, a, factor) + _summands(expressions, b, factor)
            case "sub", (a, b):
                return _summands(expressions, a, factor) + times(b, "neg")
            case "neg", (a,):
                return times(a, "neg")
            case "mul" | "div", (a, b) if is_data[1]:
                return times(a, op, b)
            case "mul", (a, b) if is_data[0]:
                return times(b, op, a)
            case "where", (chosen, a, b) if is_data[0] and expressions[a].op == "theta":
                otherwise = expressions.apply("sub", expressions.one, chosen)
                return times(a, "mul", chosen) + times(b, "mul", otherwise)
    return [Summand(factor, node)]


def _spread(expressions: Expressions, node: int) -> Spread | None:
    op, _, operands = expressions[node]
    if op == "exp" and expressions[operands[0]].op == "theta":
        return Spread(operands[0], 1.0)
    inner = _spread(expressions, operands[0]) if op in _POWERS else None
    return inner and inner._replace(power=inner.power * _POWERS[op])


def _readers(expressions: Expressions, form: Form, summands: list[list[Summand]]) -> Counter[int]:
    """How many expressions read each leaf."""
    roots = [
        *form.scales,
        *(each.node for own in summands for each in own),
    ]
    roots += [root for own in form.arguments for root in own]
    return Counter(leaf for root in roots for leaf in expressions.unknowns[root])


def find_roles(reading: Reading) -> Roles:
    expressions, forms = reading.expressions, reading.forms
    summands = [[_summands(expressions, loc, expressions.one) for loc in form.locs] for form in forms]
    readers = [_readers(expressions, form, own) for form, own in zip(forms, summands)]

    def is_read(leaf: int, times: int = 1) -> bool:
        return all(counts[leaf] == times for counts in readers)

    def centring(effect: int) -> Centring | None:
        scale, *others = {form.scales[effect] for form in forms}
        spread, by_class = _spread(expressions, scale), [own[effect] for own in summands]
        is_number = expressions[scale].op == "number" and expressions[scale].detail > 0
        if others or not (is_number or (spread and is_read(spread.leaf))):
            return None
        linear = [each for each in by_class[0] if expressions[each.node].op == "theta" and is_read(each.node)]
        mean = list({each.factor: each for each in linear if all(each in own for own in by_class)}.values())
        rest = [[each for each in own if each not in mean] for own in by_class]
        return Centring(mean, spread or expressions[scale].detail, rest)

    normal = {at: each.family.kind for at, each in enumerate(reading.endpoints)}
    normal = {at: kind for at, kind in normal.items() if kind in (dist.Normal, dist.LogNormal)}
    spreads = {}
    for at in normal:
        scale, *others = {form.arguments[at][1] for form in forms}
        if not others and (spread := _spread(expressions, scale)):
            spreads[at] = spread
    sharing = Counter((spread, normal[at]) for at, spread in spreads.items())
    residuals = {at: spread for at, spread in spreads.items() if is_read(spread.leaf, sharing[spread, normal[at]])}

    in_scales = [
        Counter(leaf for at in normal for leaf in expressions.unknowns[form.arguments[at][1]]) for form in forms
    ]
    in_spreads = {
        leaf for leaf in sum(in_scales, Counter()) if all(a[leaf] == b[leaf] for a, b in zip(in_scales, readers))
    }
    return Roles([centring(effect) for effect in range(len(reading.effects))], residuals, in_spreads)
