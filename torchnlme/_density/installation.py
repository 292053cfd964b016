"""Lends a subject's inputs to the model's error models, weights and networks, for as long as it runs."""

import functools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from torch import Tensor, nn

from .._native.trace import Placeholder
from .networks import Network, replaced, traceable_linear
from .population import Inputs, Population


def _outputs(population: Population, inputs: Inputs) -> Iterator[tuple[Network, Tensor]]:
    """Each dense network's."""
    first = len(population.by_occasion)
    for network in population.dense:
        if network.by_row and inputs.by_row is not None:
            yield network, inputs.by_row[:, first : (first := first + network.n_outputs)]
        else:
            yield network, inputs.own[network.inputs]


def _values(population: Population, inputs: Inputs, entries: slice, weight: Tensor) -> object:
    network = next((each for each in population.networks if each.slots[0] <= entries.start <= each.slots[-1]), None)
    if network is None:
        vector, shift = inputs.own, population.shift
    elif network.signature is not None or network is population.concealed:
        return object()  # Any use of it is an error, by which a network is found not to be dense.
    else:
        vector, shift = inputs.unmoved, network.slots[0] - network.inputs.start
    return vector[entries.start - shift : entries.stop - shift].reshape(weight.shape)


@contextmanager
def installed(population: Population, inputs: Inputs) -> Iterator[None]:
    changes: list[tuple[dict, str, object]] = [
        (vars(module), name, population.entries[slot].link.to_natural(inputs.own[slot - population.shift]))
        for (module, name), slot in population.errors.items()
    ]
    changes += [
        (owner, name, _values(population, inputs, entries, weight))
        for owner, name, entries, weight in population.weight_owners
    ]
    originals = [owner[name] for owner, name, _ in changes]
    whole = {network.module for network in population.dense} | {population.concealed and population.concealed.module}
    try:
        for owner, name, value in changes:
            owner[name] = value
        with ExitStack() as stack:
            for network, outputs in _outputs(population, inputs):
                stack.enter_context(replaced(network.module, network.answering(outputs)))
            for layer in population.model.modules() if isinstance(inputs.own, Placeholder) else ():
                if type(layer) is nn.Linear and layer not in whole:  # Those have a stand-in already.
                    stack.enter_context(replaced(layer, functools.partial(traceable_linear, layer)))
            yield
    finally:
        for (owner, name, _), original in zip(changes, originals):
            owner[name] = original
