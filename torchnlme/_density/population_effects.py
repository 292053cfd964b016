"""The `NormalEffects` of an `nlme.Model`."""

import torch

from .effects import NormalEffects
from .population import Population


def normal_effects(population: Population, with_priors: set[int]) -> NormalEffects:
    """The entries that have priors have no closed form."""
    position = {slot: position for position, slot in enumerate(population.free_positions) if slot not in with_priors}
    names, correlations = list(population.declared), population.correlations
    coefficients = [
        (position[slot], effect, term)
        for effect, (name, occasion) in enumerate(population.effects)
        for term, slot in population.coefficient_slots[names.index(name)].items()
        if occasion is None and slot in position
    ]

    # Nor has a block in which any entry is fixed or has a prior, or one that is repeated.
    pairs = dict(zip(correlations.pairs, correlations.slots))
    held = {
        effect
        for pair, slot in pairs.items()
        for effect in pair
        if slot not in position or population.sd_slots[effect] not in position
    }
    held |= {effect for pair, original in correlations.copies.items() for effect in (*pair, *original)}
    held |= {effect for pair in pairs if held.intersection(pair) for effect in pair}
    sds = sorted(position.keys() & set(population.sd_slots) - {population.sd_slots[effect] for effect in held})
    members = population.tensor([float(own == slot) for slot in sds for own in population.sd_slots])
    open_pairs = [(number, position[slot]) for number, (pair, slot) in enumerate(pairs.items()) if pair[0] not in held]
    numbers, angles = population.index(open_pairs).reshape(-1, 2).T
    blocks = torch.eye(len(population.effects), dtype=torch.float64, device=population.device)
    for first, second in pairs:
        blocks[first, second] = blocks[second, first] = 1.0

    in_theta, effects, terms = population.index(coefficients).reshape(-1, 3).T
    return NormalEffects(
        at=population.effects_at,
        terms_of=population.terms_of,
        coefficients=in_theta,
        coefficient_effects=effects,
        coefficient_terms=terms,
        sds=population.index([position[slot] for slot in sds]),
        sd_members=members.reshape(len(sds), len(population.sd_slots)),
        blocks=blocks,
        angles=angles,
        angles_of=lambda correlation: correlations.angles(correlation)[numbers],
        coordinates=frozenset(
            [each[0] for each in coefficients] + [position[slot] for slot in sds] + [each[1] for each in open_pairs]
        ),
    )
