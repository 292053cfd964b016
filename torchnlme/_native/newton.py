"""Newton's method in a trust region on f(mean + B u) - |u|² / 2, with a search in each lane.

This is `_samplers.modes.climb` step for step, which explains it. It is written again because a search is hundreds of
tiny operations, and because here the size of u is known only at run time, so that no model is compiled for it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .kernel import COMMON, Data, Group, Kernel, Pace, launch, nothing_loaded, strided, strided_parameters
from .routine import Array, Built, Routine, Value
from .target import Target

_VECTORS = ("u", "trial", "step", "gradient", "whitened")
_MATRICES = ("scale", "precision", "root")
PARAMETERS = COMMON | strided_parameters("mean") | strided_parameters("start") | strided_parameters("out")
PARAMETERS |= {"factor": "double", "slots": "i64", "settings": "double"}
PARAMETERS |= dict.fromkeys(["size", "gradient_kernel", "product_kernel"], "integer")
PARAMETERS |= dict.fromkeys([*_VECTORS, *_MATRICES, "product"], "vectors")


class Settings(NamedTuple):
    tolerance: float
    most_steps: float
    first_radius: float
    least_precision: float
    difference: float  # The step in u, where the curvature comes from differences of the gradient.


class _Search:
    """The kernels' input vectors are the point, a direction, and the mean. Row i of B is that of input `slots[i]`."""

    def __init__(self, code: Routine, given: Any, group: Group) -> None:
        self.code, self.given, self.group, self.size = code, given, group, given.size
        self.settings = Settings(*(given.settings[number] for number in range(len(Settings._fields))))
        self.point, self.direction, self.mean = (given.lane_inputs.after(given.width * number) for number in range(3))

    def total(self, start: Value | int, stop: Value, term: Callable[[Value], Value]) -> Value:
        total = self.code.variable(0.0)
        for index in self.code.range(start, stop):
            total.value = total.value + term(index)
        return total.value

    def square(self, vector: Array) -> Value:
        return self.total(0, self.size, lambda i: vector[i] * vector[i])

    def factor(self, row: Value, column: Value) -> Value:
        return self.given.factor[row * self.size + column]

    def pulled_back(self, results: Array, column: Value) -> Value:
        """A kernel's gradient, along a column of B."""
        return self.total(column, self.size, lambda i: self.factor(i, column) * results[self.given.slots[i] + 1])

    def evaluate(self, results: Array) -> None:
        given = self.given
        self.group.run(given.gradient_kernel, given.lane_inputs, results, given.width + 1)

    def height_at_trial(self) -> Value:
        given = self.given
        for i in self.code.range(0, self.size):
            effect = self.total(0, i + 1, lambda j, i=i: self.factor(i, j) * given.trial[j])  # type: ignore[misc]
            self.point[given.slots[i]] = self.mean[given.slots[i]] + effect
        self.evaluate(given.lane_out)
        for j in self.code.range(0, self.size):
            given.gradient[j] = self.pulled_back(given.lane_out, j) - given.trial[j]
        return given.lane_out[0] - 0.5 * self.square(given.trial)

    def measure_precision(self) -> None:
        """Its upper triangle, a row at a time."""
        code, given, size, difference = self.code, self.given, self.size, self.settings.difference
        for row in code.range(0, size):
            for i in code.range(0, size):
                self.direction[given.slots[i]] = self.factor(i, row)
            with code.when(given.product_kernel > 0):
                self.group.run(given.product_kernel, given.lane_inputs, given.product, given.width + 1, 1)
            with code.when(given.product_kernel <= 0):
                for i in code.range(0, size):
                    given.whitened[i] = self.point[given.slots[i]]
                    self.point[given.slots[i]] = given.whitened[i] + difference * self.factor(i, row)
                self.evaluate(given.product)
                for i in code.range(0, size):
                    slot = given.slots[i]
                    self.point[slot] = given.whitened[i]
                    given.product[slot + 1] = (given.lane_out[slot + 1] - given.product[slot + 1]) / difference
            for column in code.range(row, size):
                given.precision[row * size + column] = self.pulled_back(given.product, column)
            given.precision[row * size + row] = given.precision[row * size + row] + 1.0

    def invert_root(self) -> None:
        """As `inverse_root`. It uses up the precision."""
        code, size, precision, root = self.code, self.size, self.given.precision, self.given.root
        bound = code.variable(1.0)
        for row in code.range(0, size):
            for column in code.range(0, size):
                root[row * size + column] = 0.0
            root[row * size + row] = 1.0
            for column in code.range(row, size):
                bound.value = bound.value.at_least(abs(precision[row * size + column]))
        for done in code.range(0, size):
            last = size - 1 - done
            pivot = precision[last * size + last]
            raised = code.variable(abs(pivot).at_least(1.0))
            for row in code.range(0, last):
                above = precision[row * size + last]
                raised.value = raised.value.at_least(above * above / bound.value)
            reciprocal = 1.0 / (pivot > self.settings.least_precision).where(pivot, raised.value)
            for column in code.range(0, last):
                ratio = precision[column * size + last] * reciprocal
                for row in code.range(0, column + 1):
                    at = row * size + column
                    precision[at] = precision[at] - precision[row * size + last] * ratio
                for row in code.range(last, size):
                    at = row * size + column
                    root[at] = root[at] - root[row * size + last] * ratio
            for row in code.range(last, size):
                root[row * size + last] = root[row * size + last] * reciprocal.sqrt()

    def begin(self) -> None:
        code, given, size = self.code, self.given, self.size
        mean, start = self.group.place("mean"), self.group.place("start")
        for item in code.range(0, given.width):
            self.point[item] = self.mean[item] = given.mean[mean(item)]
            self.direction[item] = 0.0
        for row in code.range(0, size):
            given.u[row], given.step[row] = given.start[start(row)], 0.0
            for column in code.range(0, size):
                given.scale[row * size + column] = 0.0
            given.scale[row * size + row] = 1.0

    def accept(self, better: Value) -> None:
        given, size = self.given, self.size
        for row in self.code.range(0, size):
            step = self.total(0, row + 1, lambda j, row=row: given.root[row * size + j] * given.whitened[j])  # type: ignore[misc]
            given.u[row] = better.where(given.trial[row], given.u[row])
            given.step[row] = better.where(step, given.step[row])
        for item in self.code.range(0, size * size):
            given.scale[item] = better.where(given.root[item], given.scale[item])

    def run(self) -> None:
        code, given, size, settings = self.code, self.given, self.size, self.settings
        self.begin()
        value, gain, radius, count = map(code.variable, (-math.inf, math.inf, settings.first_radius, 0.0))
        with code.repeat() as go_on_if:
            length = self.square(given.step).sqrt()
            share = (length > radius.value).where(radius.value / length, 1.0)
            going = (gain.value * share > settings.tolerance) & (count.value < settings.most_steps) & (radius.value > 0)
            go_on_if(going.any())
            for i in code.range(0, size):
                given.trial[i] = given.u[i] + going.where(share * given.step[i], 0.0)
            height = self.height_at_trial()
            better = code.variable(going & (height >= value.value) & (height < math.inf))
            with code.when(better.value.any()):
                self.measure_precision()
                self.invert_root()
                for j in code.range(0, size):
                    given.whitened[j] = self.total(j, size, lambda i, j=j: given.root[i * size + j] * given.gradient[i])  # type: ignore[misc]
                remaining = self.square(given.whitened)
                better.value = better.value & (remaining < math.inf)
                self.accept(better.value)
                value.value = better.value.where(height, value.value)
                gain.value = better.value.where(remaining, gain.value)
            following = better.value.where(radius.value.at_least(2 * share * length), share * length / 4)
            radius.value, count.value = going.where(following, radius.value), count.value + 1
        close, place = gain.value <= settings.tolerance, self.group.place("out")
        for i in code.range(0, size):
            given.out[place(i)] = given.u[i] + close.where(given.step[i], 0.0)
        for item in code.range(0, size * size):
            given.out[place(size + item)] = given.scale[item]
        given.out[place(size + size * size)] = value.value + close.where(gain.value / 2, 0.0)


def search(code: Routine, given: Any) -> Value:
    loaded = nothing_loaded(code)
    for number in code.range(given.begin, given.end):
        _Search(code, given, Group(code, given, number, loaded, n_kernels=2)).run()
    return given.end


@functools.cache
def _searching(target: Target) -> Built:
    return Built(search, PARAMETERS, target)


def climb(
    gradient: Kernel,
    product: Kernel | None,
    data: Data,
    subjects: Tensor,
    mean: Tensor,
    slots: Tensor,
    factor: Tensor,
    starts: Tensor,
    settings: Settings,
    threads: int,
) -> Tensor:
    """For each of `starts`, `[subjects, searches, size]`: the maximum, its curvature's inverse root, and its height.

    `gradient` gives f and its gradient. `product` gives a number, then minus f's curvature times the direction; without
    it, differences serve. B is zero but for its rows `slots`, which are the lower triangular `factor`.
    """
    units, count, size = starts.shape
    width, out = mean.shape[1], starts.new_empty(units, count, size + size * size + 1)
    arguments = {
        "gradient_kernel": gradient.compiled.address,
        "product_kernel": product.compiled.address if product else 0,
        "width": width,
        "size": size,
        "factor": factor.contiguous(),
        "slots": slots,
        "settings": torch.tensor(settings, dtype=torch.float64),
        **strided("mean", mean[:, None].expand(-1, count, -1)),
        **strided("start", starts),
        **strided("out", out),
    }
    sizes = dict.fromkeys(_VECTORS, size) | dict.fromkeys(_MATRICES, size * size)
    sizes |= {"lane_inputs": 3 * width, "lane_out": width + 1, "product": width + 1}
    pace = Pace(gradient.pace.seconds * min(settings.most_steps, 4) * (1 + size))
    launch(
        _searching(gradient.target),
        [gradient, product or gradient],
        data,
        subjects,
        count,
        arguments,
        sizes,
        pace,
        threads,
    )
    return out
